"""Writing atomically: files are made in a scratch folder, and replace the old ones only when they are whole."""

import contextlib
import errno
import os
import re
import shutil
import socket
import sys
import time
import uuid
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from jaxreg.io.files import PathLike

SCRATCH_PREFIX = ".jaxreg-partial-"
_ABANDONED = 24 * 3600
"""After so many seconds a scratch folder is taken to be dead, where no lock can tell."""
_PROBE = 1 << 12
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def _machine() -> str:
    return f"{zlib.crc32(socket.gethostname().encode(errors='replace')):08x}"


@contextlib.contextmanager
def _claim(folder: Path) -> Iterator[bool | None]:
    """Lock a folder until the end, or until this process dies. Give whether it was free, or None if none can say."""
    if sys.platform == "win32":
        yield None
        return
    import fcntl

    with contextlib.ExitStack() as stack:
        free: bool | None = True
        try:
            stack.callback(os.close, handle := os.open(folder, os.O_RDONLY))
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, FileNotFoundError):
            free = False
        except OSError:
            free = None
        yield free


def sweep(parent: Path) -> None:
    """Remove the scratch folders that killed processes left. A lock says nothing of another machine's."""
    for folder in parent.glob(f"{SCRATCH_PREFIX}*"):
        is_local = re.findall(r"-([0-9a-f]{8})\.", folder.name) in ([], [_machine()])
        with _claim(folder) as free, contextlib.suppress(OSError):
            if (free and is_local) or (free is not False and time.time() - folder.stat().st_mtime > _ABANDONED):
                shutil.rmtree(folder)


@contextlib.contextmanager
def scratch_folder(parent: Path, target: Path) -> Iterator[Path]:
    """Give a new folder in `parent`, whose contents are meant for the folder `target`. An error names that place."""
    sweep(parent)
    with contextlib.ExitStack() as stack:
        try:
            while True:  # Another process's sweep may take it before it is locked.
                folder = parent / f"{SCRATCH_PREFIX}{_machine()}.{uuid.uuid4().hex[:12]}"
                folder.mkdir(parents=True)
                if stack.enter_context(_claim(folder)) is not False and folder.exists():
                    break
            stack.callback(shutil.rmtree, folder, ignore_errors=True)
            yield folder
        except OSError as error:
            if error.errno is not None and (named := Path(str(error.filename or folder))).is_relative_to(folder):
                raise OSError(error.errno, error.strerror, str(target / named.relative_to(folder))) from error
            raise


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Give a scratch path of the same name. On success all that was written beside it moves into place, `path` last."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    try:
        with scratch_folder(path.parent, path.parent) as scratch:
            yield scratch / path.name
            written = sorted(scratch.iterdir(), key=lambda file: file.name == path.name)
            for file in written:  # Some file systems report a lack of room only now.
                with file.open("rb+") as handle:
                    os.fsync(handle.fileno())
            for file in written:
                file.replace(path.parent / file.name)
    except OSError as error:
        if error.filename != str(path.parent):
            raise
        advice = ". Nothing was replaced. Make room, or write elsewhere" * (error.errno in _NO_ROOM)
        raise OSError(error.errno, f"{os.strerror(error.errno or 0)}{advice}", str(path)) from error


def write_text(path: PathLike, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def write_bytes(path: PathLike, contents: bytes) -> None:
    with atomic(path) as scratch:
        scratch.write_bytes(contents)


def write_checked(path: Path, write: Callable[[], object], reads_back: Callable[[], bool]) -> None:
    """Call a writer that may fail in silence or without a cause, at a path from `atomic`."""
    try:
        try:
            write()
        finally:  # A file that was cut short cannot grow, and the system then says why.
            for file in list(path.parent.iterdir()) or [path]:
                with file.open("ab") as handle:
                    size = handle.tell()
                    handle.write(bytes(_PROBE))
                os.truncate(file, size)
        with contextlib.suppress(RuntimeError, ValueError):
            if reads_back():
                return
    except RuntimeError as error:
        raise ValueError(f"{path.name} cannot be written: {str(error).rpartition('ERROR:')[2].strip()}") from error
    raise OSError(errno.EIO, "It does not read back as it was written, so nothing was replaced", str(path))


def require_room(path: Path, size: int) -> None:
    """Refuse at once a file that is larger than what is left of its disk."""
    if size > (free := shutil.disk_usage(path.parent).free) > 0:  # Some mounts report nothing.
        message = f"It takes {size:,} bytes, and the disk has {free:,}. Make room, or compress it as .nii.gz"
        raise OSError(errno.ENOSPC, message, str(path))


def narrowed(data: np.ndarray, kind: str) -> np.ndarray:
    """Return values in 32 bits, for a kind of file that has no wider type. No integer may change."""
    found = data.astype(np.float32 if data.dtype.kind == "f" else np.int32)
    if data.dtype.kind != "f" and not np.array_equal(found, data):
        raise ValueError(f"{kind} cannot hold integers this large. Save as .nii.gz.")
    return found
