"""Progress bars that say when the wait is for the compiler."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

from tqdm.auto import tqdm

from jaxreg.backend.context import setting
from jaxreg.backend.kernels import WHILE_COMPILING


@contextlib.contextmanager
def progress_bar(shown: bool, **options: Any) -> Iterator[Any]:
    """Give a `tqdm` bar, which ends in "compiling" while this thread or one that it started waits for a program."""
    lock, waiting = threading.Lock(), 0

    def count(change: int) -> None:
        nonlocal waiting
        with lock:
            waiting += change
            if waiting == max(change, 0):  # The first has begun to wait, or the last has ended.
                bar.set_postfix_str("compiling" if waiting else "")

    @contextlib.contextmanager
    def compiling() -> Iterator[None]:
        count(1)
        try:
            yield
        finally:
            count(-1)

    watcher = compiling if shown else WHILE_COMPILING.get()
    with tqdm(disable=not shown, **options) as bar, setting(WHILE_COMPILING, watcher):
        yield bar
