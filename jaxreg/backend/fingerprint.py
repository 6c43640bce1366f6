"""The name under which a compiled program is kept: a hash of all that its machine code depends on."""

import functools
import hashlib
import importlib.metadata
import os
import platform
import re
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxreg.backend.limits import visible_cores
from jaxreg.version import __version__

_PACKAGE = __name__.partition(".")[0]
_LIBRARIES = ("jax", "jaxlib", "numpy", "optax", "scipy")
_IRRELEVANT = re.compile("cache|_log|traceback|_dump|async_dispatch|platform")
"""The settings of JAX that change no code. The platform is taken from the device."""
_PROCESSOR = re.compile(r"^(?:vendor_id|model name|flags|Features|CPU part|CPU implementer|cpu|isa)\s*:.*", re.M)


def _hash_source() -> str | None:
    root, total = Path(__file__).parents[1], hashlib.sha256()
    files = sorted(root.rglob("*.py"))
    for file in files:
        total.update(f"{file.relative_to(root).as_posix()}\0".encode() + file.read_bytes())
    return total.hexdigest() if files else None


_SOURCE = _hash_source()
"""Taken on import, so that it describes the code that runs even if jaxreg is upgraded meanwhile. None in an archive."""

BUILD = __version__ + (f"+{_SOURCE[:8]}" if _SOURCE else "")
"""Tells this code from any other, also between releases."""


class _Foreign(Exception):
    """A value brings code from outside jaxreg, which may change without its name changing."""


def _describe(value: Any) -> Any:
    """Return a value's structure in plain terms, whose repr is the same in every process."""
    if value is None or type(value) in (bool, int, float, str) or isinstance(value, np.dtype | np.generic):
        return value
    if isinstance(value, jax.tree_util.PyTreeDef):
        return [_describe(value.node_data()), *map(_describe, value.children())]
    if isinstance(value, tuple | list):
        return [_describe(type(value)), *map(_describe, value)]
    if isinstance(value, type):
        module, name = value.__module__, value.__name__
        if module == "builtins" or (
            module.partition(".")[0] == _PACKAGE and getattr(sys.modules.get(module), name, None) is value
        ):
            return f"{module}.{name}"
    raise _Foreign


@functools.cache
def _machine() -> list[Any]:
    info = Path("/proc/cpuinfo")
    processor = sorted(set(_PROCESSOR.findall(info.read_text("utf-8")))) if info.exists() else platform.processor()
    versions = [importlib.metadata.version(name) for name in _LIBRARIES]
    return [_SOURCE, versions, sys.version_info[:2], platform.system(), platform.machine(), processor]


def jax_settings() -> dict[str, Any]:
    """Return the settings of JAX that can change a program."""
    return {key: value for key, value in jax.config.values.items() if not _IRRELEVANT.search(key)}


def fingerprint(name: str, signature: Any, device: Any, threaded: bool) -> str | None:
    """Return the name of a program's entry, or None if it must not outlive this process.

    Args:
        signature: the static arguments, and the structure and types of the others.
        threaded: whether the program's loops are split by the number of cores.
    """
    if _SOURCE is None:
        return None
    try:
        described = [name, _describe(signature), _machine()]
    except (_Foreign, OSError, importlib.metadata.PackageNotFoundError):
        return None
    settings = sorted((key, str(value)) for key, value in jax_settings().items())
    threads = threaded and (os.environ.get("PJRT_NPROC") or visible_cores())
    target = [device.platform, device.client.platform_version, device.device_kind, device.id, threads]
    text = repr([described, settings, target, os.environ.get("XLA_FLAGS", "")])
    return f"{name.rpartition('.')[2].strip('_')}-{hashlib.sha256(text.encode()).hexdigest()}-cache"
