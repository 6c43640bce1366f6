"""Helper processes for whole jobs, whose threads would queue for Python's lock.

A helper is a new interpreter, so it needs no fork and does not import the user's script. It only saves time: the
calling process works too, and takes over whatever a helper fails to do.
"""

import atexit
import contextlib
import functools
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import jax

from jaxreg.backend import cache, stored, workers
from jaxreg.backend.fingerprint import BUILD, jax_settings
from jaxreg.backend.workers import Item, Value

MEMORY = 450 << 20
"""About how many bytes a process takes with JAX and the programs loaded."""
_IDLE = 60.0
"""The seconds after which a helper without work ends."""
_VARIABLES = {"JAX_PLATFORMS": "cpu", "OPENBLAS_NUM_THREADS": "1", "JAX_CPU_ENABLE_ASYNC_DISPATCH": "false"}
"""A helper keeps off any accelerator. The cores are all busy, so handing work to another thread would add a wait."""
_SCRIPT = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"

_resting: list["_Helper"] = []


def serve() -> None:
    """Be a helper: say which code this is, take the caller's settings of JAX, and answer each call."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever a job prints must not pass for an answer.
    answer = BUILD
    while True:
        pickle.dump(answer, answers)
        answers.flush()
        (timer := threading.Timer(_IDLE, os._exit, [0])).start()
        try:
            function, *arguments = pickle.load(sys.stdin.buffer)
        finally:
            timer.cancel()
        answer = function(*arguments)


def _adopt(settings: dict[str, Any]) -> None:
    """Take another process's settings, and import what registers."""
    for name, value in settings.items():
        if name in jax.config.values and jax.config.values[name] != value:
            jax.config.update(name, value)
    __import__("jaxreg.job")


def _surroundings() -> tuple[dict[str, str], list[str], dict[str, Any]]:
    """Return what a helper must share with this process: some variables, the import path and JAX's settings."""
    variables = {name: value for name, value in os.environ.items() if name.startswith(("JAX", "XLA", "XDG_CACHE"))}
    return variables, [str(Path(path).absolute()) for path in sys.path], jax_settings()


class _Helper:
    """A process. `ready` says whether it has started, with the same code as this one."""

    def __init__(self) -> None:
        _, path, settings = self.surroundings = _surroundings()
        self.process = subprocess.Popen(
            [sys.executable, "-c", _SCRIPT, *path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | _VARIABLES,
            start_new_session=True,  # Ctrl-C is for the caller, which then ends it.
        )
        self.ready = workers.in_background(lambda: self._answer() == BUILD and self._ask(_adopt, settings) is None)

    def _answer(self) -> Any:
        assert self.process.stdout is not None
        return pickle.load(self.process.stdout)

    def _ask(self, *call: Any) -> Any:
        assert self.process.stdin is not None
        pickle.dump(call, self.process.stdin, pickle.HIGHEST_PROTOCOL)
        self.process.stdin.flush()
        return self._answer()

    def run(self, function: Callable[[Item], Value], item: Item) -> Value:
        """Return `function(item)`. Any failure or interruption ends the helper."""
        call = workers.on_cores, workers.own_cores(), function, item
        try:
            return workers.outcome(workers.in_background(lambda: self._ask(*call)))
        except BaseException:
            self.end()
            raise

    def end(self) -> None:
        self.process.kill()
        with contextlib.suppress(OSError), self.process:  # It closes the pipes, and waits.
            pass

    @property
    def is_fit(self) -> bool:
        return self.process.poll() is None and self.surroundings == _surroundings()


@atexit.register
def end_helpers() -> None:
    """End those that have no work."""
    while _resting:
        _resting.pop().end()


def _hire(count: int) -> list[_Helper]:
    """Return some helpers, resting ones first. There are fewer if the system will not start them."""
    found: list[_Helper] = []
    with contextlib.suppress(OSError):
        while len(found) < count:
            try:
                helper = _resting.pop()
            except IndexError:
                found.append(_Helper())
            else:
                (found.append if helper.is_fit else _Helper.end)(helper)
    return found


def can_share(jobs: Any) -> bool:
    """Whether a helper could start, and would find the programs for a pytree of jobs in the cache."""
    is_python = Path(sys.executable or "").name.lower().startswith("python")  # It may be a program that embeds Python.
    return is_python and bool(cache.folder()) and stored.note_name("jobs", jax.tree.structure(jobs)) is not None


def in_order(function: Callable[[Item], Value], items: Sequence[Item], count: int) -> Generator[Value, None, None]:
    """Yield `function(item)` for each item, from this process and from `count - 1` helpers as they become ready."""
    free: queue.SimpleQueue[_Helper | None] = queue.SimpleQueue()
    free.put(None)  # It stands for this process.
    helpers = _hire(count - 1)

    def join(helper: _Helper, ready: Future[bool]) -> None:
        if not ready.exception() and ready.result():
            free.put(helper)

    for helper in helpers:
        helper.ready.add_done_callback(functools.partial(join, helper))

    def run(item: Item) -> Value:
        while True:
            workers.check_stop()
            try:
                helper = free.get(timeout=workers.PATIENCE)
            except queue.Empty:
                continue
            if helper is None:
                try:
                    return function(item)
                finally:
                    free.put(None)
            with contextlib.suppress(Exception):  # If the fault is the job's, this process will meet it too.
                value = helper.run(function, item)
                free.put(helper)
                return value

    try:
        yield from workers.in_order(run, items, count)
    finally:
        _resting.extend(helpers)
