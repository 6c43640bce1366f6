"""Any number of concrete points through a program that is compiled for one number of them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxreg.backend.loops import map_slabs

_CHUNK = 4096


def in_chunks(program: Callable[[Any, Any], Array], transform: Any, points: Any, size: int = _CHUNK) -> Any:
    """Return `program(transform, points)`, for a program that treats each of `size` points on its own."""
    points = np.asarray(points)
    flat = points.reshape(-1, points.shape[-1])

    def run(chunk: np.ndarray) -> np.ndarray:
        full = np.empty((size, chunk.shape[1]), chunk.dtype)
        full[: len(chunk)], full[len(chunk) :] = chunk, chunk[-1] if len(chunk) else 0
        return np.asarray(program(transform, full))[: len(chunk)]

    found = map_slabs(run, flat, rows=size)
    return found.reshape((*points.shape[:-1], *found.shape[1:]))
