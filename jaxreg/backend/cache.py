"""The folder of compiled programs.

Loading an entry runs its code, so one is used only if nobody else could have written it and its checksum holds. The
cache never fails a run: whatever goes wrong, the program is compiled instead and its entry is replaced.
"""

import contextlib
import hashlib
import os
import re
import stat
import tempfile
import time
import warnings
from pathlib import Path

VARIABLE = "JAXREG_CACHE"
_OFF = ("off", "0", "false", "no", "none")
_LIMIT = 256 << 20
"""The most bytes in the folder. The entries that were used longest ago go first."""
_ABANDONED = 3600
"""A partly written file that is this many seconds old belongs to a process that was killed."""
_HEADER = b"jaxreg-program 1\n"
_ENTRY, _PARTIAL = re.compile(r"\w+-[0-9a-f]{64}-cache"), ".partial-"

_unwritable: set[Path] = set()


def folder() -> Path | None:
    """Return where the entries are kept, or None if the cache is off."""
    chosen = os.environ.get(VARIABLE, "").strip()
    if chosen.lower() in _OFF:
        return None
    try:
        root = chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxreg"
        return Path(root).expanduser() / "programs"
    except RuntimeError:  # The user has no home.
        return None


def _checksum(name: str, payload: bytes) -> bytes:
    return hashlib.sha256(name.encode() + payload).digest()


def _trusted(status: os.stat_result) -> bool:
    """Whether only this user, or the administrator who built a container's image, could have written a file."""
    if not hasattr(os, "geteuid"):
        return True  # Windows keeps a user's folders private by access lists.
    return status.st_uid in (os.geteuid(), 0) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def read(name: str) -> bytes | None:
    """Return what was written under a name, or None if it is missing, damaged or not to be trusted."""
    if (parent := folder()) is None:
        return None
    try:
        with (parent / name).open("rb") as file:
            if not _trusted(os.fstat(file.fileno())):
                return None
            header, checksum, payload = file.read(len(_HEADER)), file.read(32), file.read()
    except OSError:
        return None
    if header != _HEADER or checksum != _checksum(name, payload):
        return None
    with contextlib.suppress(OSError):
        os.utime(parent / name)
    return payload


def _prepare(parent: Path) -> None:
    """Make the folder, for this user alone."""
    parent.parent.mkdir(0o700, parents=True, exist_ok=True)
    parent.mkdir(0o700, exist_ok=True)


def _advice(parent: Path, error: OSError) -> str:
    return (
        f"Compiled programs cannot be kept in {parent} ({error.strerror}). Set {VARIABLE} to a folder that can be "
        "written, or to 'off'."
    )


def check_writable(parent: Path) -> None:
    try:
        _prepare(parent)
        tempfile.TemporaryFile(dir=parent).close()
    except OSError as error:
        raise OSError(_advice(parent, error)) from error


def write(name: str, payload: bytes) -> None:
    """Add or replace an entry, by one rename. Processes that write the same one at once each leave a whole copy."""
    if (parent := folder()) is None:
        return
    try:
        _prepare(parent)
        handle, partial = tempfile.mkstemp(prefix=_PARTIAL, dir=parent)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_HEADER + _checksum(name, payload) + payload)
            Path(partial).replace(parent / name)
        finally:
            Path(partial).unlink(missing_ok=True)
        _trim(parent)
    except OSError as error:
        if os.environ.get(VARIABLE) and parent not in _unwritable:  # A home that is read-only is nobody's mistake.
            _unwritable.add(parent)
            warnings.warn(_advice(parent, error), stacklevel=2)


def entries(parent: Path) -> dict[Path, os.stat_result]:
    """Return the entries, the most recently used first."""
    found = {}
    for path in parent.iterdir():
        if _ENTRY.fullmatch(path.name):
            with contextlib.suppress(FileNotFoundError):  # Another process may be trimming too.
                found[path] = path.stat()
    return dict(sorted(found.items(), key=lambda entry: -entry[1].st_mtime_ns))


def _trim(parent: Path) -> None:
    total = 0
    for path, status in entries(parent).items():
        total += status.st_size
        if total > _LIMIT:
            path.unlink(missing_ok=True)
    for path in parent.glob(f"{_PARTIAL}*"):
        with contextlib.suppress(FileNotFoundError):
            if time.time() - path.stat().st_mtime > _ABANDONED:
                path.unlink()
