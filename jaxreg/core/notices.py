"""Warnings about inputs, which a job can also collect for its own report."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterator

_COLLECTED: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("collected", default=None)


def warn(message: str) -> None:
    collected = _COLLECTED.get()
    if collected is not None and message not in collected:
        collected.append(message)
    warnings.warn(message, stacklevel=2)


@contextlib.contextmanager
def collecting() -> Iterator[list[str]]:
    """Give a list of what this job warns of. `warnings.catch_warnings` would mix up the jobs of several threads."""
    collected: list[str] = []
    token = _COLLECTED.set(collected)
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)
