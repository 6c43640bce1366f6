"""One writer at a time in an output folder."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import filelock

from jaxreg.core.notices import warn

LOCK = ".jaxreg-lock"


@contextlib.contextmanager
def locked(folder: Path, patience: float = 0) -> Iterator[None]:
    """Hold a folder, waiting some seconds for it. The system frees the lock of a process that is killed."""
    lock = filelock.FileLock(folder / LOCK, patience)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise BlockingIOError(
            f"{folder} is in use by another run of jaxreg. Wait for it to end, or choose another output."
        ) from None
    except (OSError, NotImplementedError) as error:
        warn(f"{folder} cannot be locked ({error}). See that no other run writes to it.")
    try:
        yield
    finally:
        if lock.is_locked:
            with contextlib.suppress(OSError):  # Windows keeps an open file, and there filelock removes it.
                (folder / LOCK).unlink()
            lock.release()
