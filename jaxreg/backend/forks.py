"""A process that was forked after JAX started has none of its threads, and would wait for them for ever."""

import functools
import os


@functools.cache
def _starter() -> int:
    return os.getpid()


def is_forked() -> bool:
    """Whether JAX started in another process. Only code that is about to start it may ask."""
    return _starter() != os.getpid()


def refuse_fork() -> None:
    if is_forked():
        raise RuntimeError(
            "This process was forked from one that had already used JAX, which cannot run here. Start workers with "
            'multiprocessing.get_context("spawn"), or use register_batch or register_cohort, which need none.'
        )
