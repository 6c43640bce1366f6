"""Giving a program the same shapes whatever the size of its data, so that it is compiled once."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.backend.arrays import aligned, concrete, to_device
from jaxreg.backend.choice import runs_on_host
from jaxreg.backend.loops import map_slabs

_SMALLEST, _GROWTH = 1 << 25, 4
"""A buffer has room for 33 million values, or for a power of four times as many. Unused room is address space alone."""


_CHUNK = 4096


def buffer_for(size: int, dtype: Any) -> np.ndarray:
    capacity = _SMALLEST
    while capacity < size:
        capacity *= _GROWTH
    return aligned((capacity,), dtype)


def pack(array: Any, dtype: Any = None) -> Array:
    """Return an array's values at the start of a buffer. Under a trace no program is shared, so it has no more room."""
    if not runs_on_host(array):
        return array.reshape(-1).astype(dtype or array.dtype)
    buffer = buffer_for(array.size, dtype or array.dtype)
    buffer[: array.size].reshape(array.shape)[...] = array
    return to_device(buffer)


def in_chunks(program: Callable[[Any, Any], Array], transform: Any, points: Any, size: int = _CHUNK) -> Any:
    """Return `program(transform, points)`, `size` points at a time, for a program that treats each on its own."""

    def filled_up(chunk: np.ndarray) -> np.ndarray:
        full = np.empty((size, chunk.shape[1]), chunk.dtype)
        full[: len(chunk)], full[len(chunk) :] = chunk, chunk[-1] if len(chunk) else 0
        return np.asarray(program(transform, full))[: len(chunk)]

    if runs_on_host(transform, points):
        found = map_slabs(filled_up, concrete(points).reshape(-1, points.shape[-1]), rows=size)
    else:
        found = map_slabs(lambda x: program(transform, x), jnp.reshape(points, (-1, points.shape[-1])), rows=size)
    return found.reshape((*points.shape[:-1], *found.shape[1:]))
