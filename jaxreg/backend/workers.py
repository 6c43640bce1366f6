"""Threads: the pieces of one computation side by side, whole jobs side by side, and stopping both."""

import contextlib
import contextvars
import functools
import itertools
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax
import threadpoolctl

from jaxreg.backend.limits import cores

Item = TypeVar("Item")
Value = TypeVar("Value")
Task = Callable[[], Callable[[], Any]]
"""It starts a program, and returns the function that waits for that and gives the result."""

_MOST_THREADS = 8
"""A piece holds Python's lock for about a tenth of its time, so more threads than this would only queue for it."""
PATIENCE = 0.1
"""The seconds between looks for an interruption, while waiting."""

_SETTINGS: list[Any] = [jax.enable_x64, jax.default_device, jax.debug_nans, jax.debug_infs]
_WIDTH: contextvars.ContextVar[int | None] = contextvars.ContextVar("width", default=None)
_STOPS: contextvars.ContextVar[tuple[threading.Event, ...]] = contextvars.ContextVar("stops", default=())


class Stopped(BaseException):
    """Ends a job whose result nobody waits for any more. Like KeyboardInterrupt, it is no failure of the job."""


def check_stop() -> None:
    """Raise in a job of `side_by_side` that has been abandoned. Only the main thread sees Ctrl-C itself."""
    for stop in _STOPS.get():
        if stop.is_set():
            raise Stopped


def _inheriting(function: Callable[..., Value], width: int, *stops: threading.Event) -> Callable[..., Value]:
    """Return a function for another thread, which runs with this one's context and its settings of JAX."""
    context, settings = contextvars.copy_context(), [(setting, setting.value) for setting in _SETTINGS]

    def run(*arguments: Any) -> Value:
        _WIDTH.set(width)
        _STOPS.set((*_STOPS.get(), *stops))
        with contextlib.ExitStack() as stack:
            for setting, value in settings:
                stack.enter_context(setting(value))
            return function(*arguments)

    return lambda *arguments: context.copy().run(run, *arguments)


def on_cores(width: int, function: Callable[..., Value], *arguments: Any) -> Value:
    """Call a function whose pieces may take so many threads."""
    return _inheriting(function, width)(*arguments)


def own_cores() -> int:
    """Return how many threads the pieces of this job may take."""
    return _WIDTH.get() or cores()


@functools.cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(2 * cores(), "jaxreg")


def _popped(waiting: list[Item]) -> Iterator[Item]:
    """Yield from the end of a list that other threads empty too."""
    while True:
        check_stop()
        try:
            item = waiting.pop()
        except IndexError:
            return
        yield item


def each(function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    """Return `[function(item) for item in items]`, computed by this thread and by helpers on the free cores."""
    waiting = list(enumerate(items))[::-1]
    results: list[Any] = [None] * len(waiting)

    def work() -> None:
        try:
            for index, item in _popped(waiting):
                results[index] = function(item)
        finally:
            waiting.clear()

    width = own_cores()
    helpers = [_helpers().submit(_inheriting(work, width)) for _ in range(min(width, _MOST_THREADS, len(waiting)) - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return results


def once(function: Callable[[], Value]) -> Callable[[], Value]:
    """Return a function that computes its result once, however many threads ask for it."""
    lock, cached = threading.Lock(), functools.cache(function)

    def call() -> Value:
        with lock:
            return cached()

    return call


def run_tasks(tasks: Sequence[Task], least: int = 1) -> list[Any]:
    """Return the result of each task.

    XLA runs the programs of one thread one after another, beside that thread. So each core gets a thread, which starts
    its next task before it waits for the one before. A thread is worth waking for `least` tasks.
    """
    waiting, results = list(enumerate(tasks))[::-1], [None] * len(tasks)

    def stream(thread: int) -> None:
        started = ((number, task()) for number, task in _popped(waiting))
        for (number, finish), _ in itertools.pairwise(itertools.chain(started, [(0, tuple)])):
            results[number] = finish()

    each(stream, range(max(1, min(own_cores(), _MOST_THREADS, len(tasks) // least))))
    return results


def in_streams(
    send: Callable[[Item], Any], receive: Callable[[Item, Any], Value], items: Sequence[Item]
) -> list[Value]:
    """Return `receive(item, send(item))` for each item, where `send` starts a program and `receive` waits for it."""
    return run_tasks([lambda item=item: functools.partial(receive, item, send(item)) for item in items])  # type: ignore[misc]


@contextlib.contextmanager
def side_by_side(threads: int, busy: int | None = None) -> Iterator[Callable[..., Future]]:
    """Give a `submit` for whole jobs, of which `busy` compute at once. Leaving stops those that are unfinished."""
    pool, stop = ThreadPoolExecutor(threads), threading.Event()
    width = max(1, own_cores() // (busy or threads))
    try:
        yield lambda function, *arguments: pool.submit(_inheriting(function, width, stop), *arguments)
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def in_order(function: Callable[[Item], Value], items: Sequence[Item], threads: int) -> Generator[Value, None, None]:
    """Yield `function(item)` for each item, from whole jobs that run side by side."""
    with side_by_side(min(threads, len(items))) as submit:
        for future in [submit(function, item) for item in items]:
            yield outcome(future)


def in_background(function: Callable[[], Value]) -> Future[Value]:
    """Start a call that cannot be interrupted, such as the compiler's, so that whoever waits for it can be."""
    future: Future[Value] = Future()

    def run() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=_inheriting(run, 1), name="jaxreg-background").start()
    return future


def outcome(future: Future[Value]) -> Value:
    """Wait for a future, unless this thread is interrupted or stopped first."""
    while not wait([future], PATIENCE).done:
        check_stop()
    return future.result()


class _SerialBlas:
    """Holds NumPy's BLAS to one thread while any of ours computes.

    Its idle threads spin, and would take the cores from XLA's. And its rounding would depend on their number.
    """

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.limit: Any = None

    @functools.cached_property
    def libraries(self) -> Any:
        return threadpoolctl.ThreadpoolController().select(user_api="blas")

    def _disown(self) -> None:
        """threadpoolctl 3.8 obeys only the thread that set a limit, but ours is lifted by whichever ends last."""
        for library in self.libraries.lib_controllers:
            if hasattr(library, "clear_controlling_thread"):
                library.clear_controlling_thread(force=True)

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self._disown()
                self.limit = self.libraries.limit(limits=1)
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self._disown()
                self.limit.restore_original_limits()
                self._disown()


serial_blas = _SerialBlas()
