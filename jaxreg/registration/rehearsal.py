"""Compiling the steps of a registration side by side, before it first runs.

XLA compiles one program mostly on one core, and a registration is a dozen programs that would otherwise wait for each
other's results. A rehearsal goes through them with shapes in place of arrays. JAX keeps what it compiled for the
real call.
"""

import contextlib
import ctypes
import gc
import platform
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxreg.image.geometry import is_traced
from jaxreg.image.kernels import UNDERSTUDY

_THREADS = 2
_rehearsed: set[Hashable] = set()
_one_at_a_time = threading.Lock()


def _signature(tree: Any) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((leaf.shape, leaf.dtype) if hasattr(leaf, "shape") else type(leaf) for leaf in leaves)


def _release_freed_memory() -> None:
    """Have glibc return the half gigabyte that the compiler freed, which the run's buffers could not reuse."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def _make_room() -> None:
    """Drop compiled code before Linux's limit on memory mappings is reached, at which LLVM ends the process.

    Each fused loop takes a few mappings, so some twenty different plans fill the default limit.
    """
    limit, mappings = Path("/proc/sys/vm/max_map_count"), Path("/proc/self/maps")
    if limit.exists() and mappings.exists() and mappings.read_bytes().count(b"\n") > 0.7 * int(limit.read_text()):
        jax.clear_caches()
        gc.collect()
        _rehearsed.clear()


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Pause Python's cycle collector, which tracing would set off again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def rehearse(function: Callable[..., Any], *arguments: Any) -> None:
    """Compile every kernel that the call would run, unless that has been done or the call is being traced."""
    signature = _signature(arguments)
    # Under an outer `jit`, even a constant becomes a tracer.
    if is_traced(arguments, jax.device_put(np.float32(0))) or signature in _rehearsed:
        return
    with _one_at_a_time:  # Threads that start the same plan together compile it once.
        if signature not in _rehearsed:
            _make_room()
            _compile_kernels(function, *arguments)
            _release_freed_memory()
            _rehearsed.add(signature)


def _compile_kernels(function: Callable[..., Any], *arguments: Any) -> None:
    started = {}
    with ThreadPoolExecutor(_THREADS) as pool, _without_collection():

        def understudy(compiled: Any, *args: Any, **kwargs: Any) -> Any:
            UNDERSTUDY.set(None)  # Kernels inside this one are traced as usual.
            traced = compiled.trace(*args, **kwargs)
            if id(traced.jaxpr) not in started:
                started[id(traced.jaxpr)] = traced, pool.submit(traced.lower().compile)
            UNDERSTUDY.set(understudy)
            return traced.out_info

        token = UNDERSTUDY.set(understudy)
        try:
            function(*arguments)
        finally:
            UNDERSTUDY.reset(token)
