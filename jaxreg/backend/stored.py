"""Compiled programs, to and from the cache. Loading one takes tens of milliseconds, so it can be done ahead."""

import contextlib
import functools
import pickle
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxreg.backend import cache, workers
from jaxreg.backend.choice import default_device
from jaxreg.backend.fingerprint import fingerprint

_ahead: dict[str, Callable[[], Any]] = {}
_used: dict[str, None] | None = None
"""The names that were asked for within `as_last_time`, in order."""


@functools.cache
def _bind_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call to one. A loaded program would jump to nowhere."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))


def _read(name: str, device: Any) -> Any:
    if (payload := cache.read(name)) is None:
        return None
    try:
        code, arguments, results = pickle.loads(payload)
        if b"lapack_" in code:
            _bind_lapack()
        return serialize_executable.deserialize_and_load(code, arguments, results, device.client, [device])
    except Exception:  # The format is experimental. Compiling replaces the entry.
        return None


def load(name: str, device: Any) -> Any:
    """Return a program, or None if the cache has none that works."""
    if _used is not None:
        _used[name] = None
    return _ahead.pop(name, functools.partial(_read, name, device))()


def save(name: str, program: Any) -> None:
    try:
        payload = pickle.dumps(serialize_executable.serialize(program))
    except Exception:  # Not every back end can write a program out.
        return
    cache.write(name, payload)


def note_name(name: str, signature: Any) -> str | None:
    """Return a name in the cache for a note about the small programs. It changes whenever theirs do."""
    return fingerprint(name, signature, default_device(), False)


@contextlib.contextmanager
def as_last_time(signature: Any) -> Iterator[None]:
    """Load in the background the programs that the last block of this signature asked for, and note this one's."""
    global _used
    note, device = note_name("recent", signature), default_device()
    names = ((note and cache.read(note)) or b"").decode().split()
    loaders = {name: workers.once(functools.partial(_read, name, device)) for name in names}
    _ahead.update(loaders)
    used: dict[str, None] = {}
    _used = used
    try:
        with workers.side_by_side(1) as submit:
            for loader in loaders.values():
                submit(loader)
            yield
    finally:
        _used = None
        _ahead.clear()
    if note and set(used) != set(names):
        cache.write(note, " ".join(used).encode())
