"""What this process may use: the cores and the memory of its machine, its container or its job."""

import contextlib
import ctypes
import functools
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

_PROCESS, _MACHINE, _GROUPS = Path("/proc/self"), Path("/proc/meminfo"), Path("/sys/fs/cgroup")
_WORTH_CHECKING = 1 << 25
"""Smaller needs are not looked up."""


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="ascii", errors="replace")
    except OSError:
        return ""


def _numbers(path: Path) -> list[int]:
    """Return those of a file that sets a limit. It has none if there is no such file, or if it says "max" or -1."""
    words = _text(path).split()
    return [int(word) for word in words] if all(map(str.isdecimal, words)) else []


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's control groups, of both versions, and of all the groups above them."""
    for controllers, group in re.findall(r"(?m)^\d+:([^:]*):/(.*)$", _text(_PROCESS / "cgroup")):
        if not controllers or controller in controllers.split(","):
            root = _GROUPS / controller if controllers else _GROUPS
            yield from (root / own for own in (Path(group), *Path(group).parents))


@functools.cache
def _cpu_quota() -> float:
    quotas = [
        _numbers(group / "cpu.max") or _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        for group in _groups("cpu")
    ]
    return min((math.ceil(quota[0] / quota[1]) for quota in quotas if len(quota) == 2), default=math.inf)


def visible_cores() -> int:
    """Return how many cores the process may be placed on, which is what XLA counts."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def cores() -> int:
    """Return how many cores' time the process may take."""
    return int(max(1, min(visible_cores(), _cpu_quota())))


def _bytes(text: str, name: str, default: float) -> float:
    found = re.search(rf"(?m)^{name}:\s*(\d+) kB", text)
    return 1024 * int(found[1]) if found else default


def total_memory(*, swap: bool = False) -> float:
    """Return the bytes of the machine, or of the container if that has fewer. They are infinite but on Linux."""
    machine, groups = _text(_MACHINE), list(_groups("memory"))

    def least(own: float, *names: str) -> float:
        return min([own, *(limit for group in groups for name in names for limit in _numbers(group / name))])

    total = least(_bytes(machine, "MemTotal", math.inf), "memory.max", "memory.limit_in_bytes")
    if not swap:
        return total
    return least(total + least(_bytes(machine, "SwapTotal", 0), "memory.swap.max"), "memory.memsw.limit_in_bytes")


def free_memory() -> float:
    """Return how many more bytes this process could have, if no other wanted any."""
    status = _text(_PROCESS / "status")
    rooms = [total_memory(swap=True) - _bytes(status, "RssAnon", 0)]
    for limit, used in (("address space", "VmSize"), ("data size", "VmData")):
        if found := re.search(rf"Max {limit}\s+(\d+)", _text(_PROCESS / "limits")):
            rooms.append(int(found[1]) - _bytes(status, used, 0))
    return max(0, min(rooms))


def give_back_memory() -> None:
    """Return to the system the freed memory that glibc keeps for reuse."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


class TooLarge(MemoryError):
    """A lack of memory whose message has the size and a remedy."""


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.{1 if size >= 1e9 else 2}f} GB"


@contextlib.contextmanager
def needing(size: float, what: str, remedy: str) -> Iterator[None]:
    """Refuse work that takes at least `size` bytes if they cannot be had, and explain it if memory runs out later."""
    if size > _WORTH_CHECKING and size > (free := free_memory()):
        raise TooLarge(f"{what} needs {gigabytes(size)} of memory or more, and {gigabytes(free)} are free. {remedy}")
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        exhausted = isinstance(error, MemoryError) or re.search("RESOURCE_EXHAUSTED|allocate memory", str(error))
        if isinstance(error, TooLarge) or not exhausted:
            raise
        raise TooLarge(f"{what} ran out of memory. It needs over {gigabytes(size)}. {remedy}") from error
