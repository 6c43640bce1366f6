"""Uniform B-splines of degree 1 and 3 in one dimension."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.backend import bands
from jaxreg.backend.arrays import namespace
from jaxreg.backend.bands import Matrix
from jaxreg.backend.fusion import as_index, fuse_outputs

_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
_SMOOTHING_REACH = 160


def weights(t: Any, degree: int, derivative: int = 0) -> list[Any]:
    """Return the `degree + 1` basis functions of a cell, or a derivative of them, at the offset t in [0, 1]."""
    s = 1 - t
    if degree == 1:
        return [[s, t], [-1.0, 1.0], [0.0, 0.0]][derivative]
    if derivative == 0:
        return [s * s * s / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - s * s * (1 - s / 2), t * t * t / 6]
    if derivative == 1:
        return [-s * s / 2, t * (1.5 * t - 2), s * (2 - 1.5 * s), t * t / 2]
    return [s, 3 * t - 2, 3 * s - 2, t]


def powers(degree: int) -> np.ndarray:
    """Return the basis functions of a cell as columns, of the coefficients of rising powers of the offset."""
    if degree == 1:
        return np.array([[1.0, 0], [-1, 1]])
    return np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


def polynomial(coefficients: np.ndarray, offset: Array) -> Array:
    """Evaluate columns such as those of `powers` at offsets of shape (n, 1).

    One loop over all of a window's entries is vectorised. A stack of one vector for each entry is not.
    """
    rows = coefficients.astype(offset.dtype)[:, None]
    return functools.reduce(lambda higher, row: higher * offset + row, rows[::-1])


def locate(x: Array, count: int, degree: int) -> tuple[Array, Array]:
    """Return the first of the coefficients that act at x, and the offset of x in its cell.

    Coefficient k belongs to x = k. The `count - degree` cells start at x = `degree // 2`.
    """
    x = x - degree // 2
    cell = jnp.clip(jnp.floor(x), 0, count - degree - 1)
    cell, offset = fuse_outputs([cell, x - cell])
    return as_index(jnp.where(cell > 0, cell, 0)).astype(jnp.int32), offset


def basis(x: Any, count: int, degree: int, derivative: int = 0) -> Matrix:
    """Return the matrix that takes `count` coefficients to the spline at x. NumPy in gives NumPy out.

    Beyond the ends, the end coefficients repeat.
    """
    xp = namespace(x)
    cell = xp.floor(x)
    cell, offset = fuse_outputs([cell, x - cell])
    shares = xp.stack([share + 0 * x for share in weights(offset, degree, derivative)])
    taps = np.arange(degree + 1, dtype=x.dtype).reshape(-1, *(1,) * x.ndim) - degree // 2
    places = xp.clip(cell[None] + taps, 0, count - 1)

    def entries(columns: Any) -> Array:
        return xp.where(places[..., None] == columns.astype(x.dtype)[None], shares[..., None], 0).sum(0)

    if bands.is_large(x.shape[-1], count):
        return bands.banded(entries, places[0], degree + 1, count)
    return entries(np.arange(count).reshape(*(1,) * x.ndim, -1))


def knot_coordinates(index: Any, spacing: int, degree: int) -> Any:
    """Return where voxel indices fall among knots that are `spacing` voxels apart and start at the image's edge."""
    return (index + 0.5) / spacing + degree // 2


def knot_count(size: int, spacing: float, degree: int) -> int:
    return max(1, math.ceil(size / spacing - 1e-6)) + degree


def fitting(x: np.ndarray, count: int, degree: int, weights: np.ndarray) -> Matrix:
    """Return the matrix from values at x to the coefficients that fit them best, by weighted least squares."""
    design, roots = basis(x, count, degree), np.sqrt(weights)
    if not bands.is_dense(design):
        return bands.least_squares(design, weights)
    return np.linalg.pinv(roots[:, None] * design) * roots[None]


@functools.cache
def refinement(size: int, coarse: int, coarse_count: int, fine: int, degree: int) -> Matrix:
    """Return the matrix from `coarse_count` coefficients at one knot spacing to those at another, over `size` voxels.

    It is exact when `fine` divides `coarse`, and otherwise the least-squares fit.
    """
    count = knot_count(size, fine, degree)
    index = (np.arange(4 * (count - degree)) + 0.5) / 4 * fine - 0.5
    source = basis(knot_coordinates(index, coarse, degree), coarse_count, degree)
    target = basis(knot_coordinates(index, fine, degree), count, degree)
    if not (bands.is_dense(source) and bands.is_dense(target)):
        return bands.least_squares(target, np.ones(len(index)), source)
    matrix = np.linalg.solve(target.T @ target, target.T @ source)
    return np.where(np.abs(matrix) < 1e-9, 0, matrix)


def _toeplitz(band: list[int], size: int) -> np.ndarray:
    return np.r_[band, np.zeros(size)][np.abs(np.subtract.outer(range(size), range(size)))]


def prefilter(size: int, dtype: Any, *, mirror: bool, smoothing: Array | float | None = None) -> Matrix:
    """Return the matrix from samples to cubic coefficients, which are mirrored or zero beyond the ends.

    With `smoothing` (θ) the spline approximates: it minimises ‖B c - samples‖² + θ ∫ s''² (Modersitzki 2009).
    """
    # An entry falls by 2 + √3 with each place from the diagonal. With θ it falls by e in √2 θ^¼ places.
    reach = 4 * np.dtype(dtype).itemsize if smoothing is None else _SMOOTHING_REACH
    return bands.stretched(lambda size: _prefilter(size, dtype, mirror, smoothing), size, reach)


def _nodal(size: int, mirror: bool) -> np.ndarray:
    nodal = _toeplitz([4, 1], size) / 6
    if mirror:
        nodal[0, min(1, size - 1)] += 1 / 6
        nodal[-1, max(size - 2, 0)] += 1 / 6
    return nodal


@functools.lru_cache(6)
def _interpolating(size: int, dtype: Any, mirror: bool) -> np.ndarray:
    inverse = np.linalg.inv(_nodal(size, mirror))
    return np.where(np.abs(inverse) < 1e-18, 0, inverse).astype(dtype)


def _prefilter(size: int, dtype: Any, mirror: bool, smoothing: Array | float | None) -> Any:
    if smoothing is None:
        return _interpolating(size, np.dtype(dtype), mirror)
    nodal = _nodal(size, mirror)
    bending = _toeplitz([96, -54, 0, 6], size) / 36
    if mirror:
        second = basis(
            np.arange(size - 1)[:, None].repeat(2, 1).ravel() + 1 + np.tile(_GAUSS, size - 1), size + 2, 3, 2
        )
        second = second @ np.eye(size)[np.clip(np.r_[1, np.arange(size), size - 2], 0, size - 1)]
        bending = second.T @ second / 2
    normal = jnp.asarray(nodal.T @ nodal, dtype) + smoothing * jnp.asarray(bending, dtype)
    return jnp.linalg.solve(normal, jnp.asarray(nodal.T, dtype))
