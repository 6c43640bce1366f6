"""Separable filters on the last axes of an array."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erf

from jaxreg.image.kernels import separable


def box_sum(array: Array, radii: Sequence[int]) -> Array:
    """Sum over a box around each voxel, with zeros beyond the edges."""
    for axis, radius in enumerate(radii, array.ndim - len(radii)):
        if radius > 0:
            window = [2 * radius + 1 if a == axis else 1 for a in range(array.ndim)]
            array = jax.lax.reduce_window(array, 0.0, jax.lax.add, window, (1,) * array.ndim, "SAME")
    return array


def gaussian(array: Array, sigma: Array | float, ndim: int) -> Array:
    """Filter by a Gaussian, as a symmetric positive definite operator that does not fade at the edges."""

    def matrix(size: int) -> Array:
        index = jnp.arange(size, dtype=array.dtype)
        distance = (index[:, None] - index[None]) / sigma
        kernel = jnp.where(jnp.abs(distance) < 6, jnp.exp(-(distance**2) / 2), 0)
        scale = jax.lax.rsqrt(kernel.sum(1))
        return kernel * jnp.outer(scale, scale)

    return separable([matrix(size) for size in array.shape[-ndim:]], array)


def averaging_matrix(size: int, extent: Array, centres: Array, width: Any, sigma: Any) -> Array:
    """Return the matrix that averages the first `extent` of `size` voxels around each of `centres`.

    The kernel is a box of `width` voxels blurred by a Gaussian. A centre beyond the extent repeats the edge.
    """
    index = jnp.arange(size, dtype=centres.dtype)[None]
    distance = index - jnp.minimum(centres, extent - 1)[:, None]
    scale = 2**0.5 * jnp.maximum(sigma, 1e-3)
    kernel = erf((distance + width / 2) / scale) - erf((distance - width / 2) / scale)
    kernel = jnp.where((index < extent) & (jnp.abs(distance) < width / 2 + 3 * scale), kernel, 0)
    return kernel / kernel.sum(1, keepdims=True)


def neighbours(array: Array, axis: int) -> tuple[Array, Array]:
    """Return each voxel's previous and next neighbour along an axis, with the border sample repeated."""
    axis %= array.ndim
    padded = jnp.pad(array, [(int(a == axis),) * 2 for a in range(array.ndim)], mode="edge")
    return jax.lax.slice_in_dim(padded, 0, -2, axis=axis), jax.lax.slice_in_dim(padded, 2, None, axis=axis)


def central_gradient(array: Array, spacing: Array) -> list[Array]:
    """Return the central differences along the last `len(spacing)` axes."""
    pairs = [neighbours(array, axis - len(spacing)) for axis in range(len(spacing))]
    return [(after - before) / (2 * step) for (before, after), step in zip(pairs, spacing, strict=True)]
