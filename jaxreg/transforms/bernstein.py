"""Lower bounds on det J in each cell of a spline deformation.

Everything here is in units of the control spacing, so J = I + ∂u/∂x. Three bounds are tried in turn, each on the
cells that the one before did not clear:

1. A derivative of a spline lies between the least and the greatest difference of its coefficients, so interval
   arithmetic bounds the determinant.
2. In a cell det J is a polynomial, which lies above the least of its Bernstein coefficients.
3. The same holds on each piece of a subdivided cell, where the gap shrinks with the square of the piece's size.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxreg.image.geometry import cofactors, determinant
from jaxreg.image.kernels import apply_along
from jaxreg.transforms.fields import spline_jacobian

_BEZIER = {1: np.eye(2), 3: np.array([[1, 4, 1, 0], [0, 4, 2, 0], [0, 2, 4, 0], [0, 1, 4, 1]]) / 6}
_CHUNK = {1: 1024, 3: 128}
_SLACK = 0.005
"""A cell is cleared once its bound is positive and within this of the least determinant seen."""


class CellBounds(NamedTuple):
    lower: Array
    upper: Array


def _binomials(degree: int) -> np.ndarray:
    return np.array([math.comb(degree, k) for k in range(degree + 1)], np.float64)


def _permanent_cofactors(rows: Any) -> list[list[Any]]:
    """Return the cofactors with every sign positive."""
    if len(rows) == 2:
        return [[rows[1][1], rows[1][0]], [rows[0][1], rows[0][0]]]
    return [
        [rows[i - 2][j - 2] * rows[i - 1][j - 1] + rows[i - 2][j - 1] * rows[i - 1][j - 2] for j in range(3)]
        for i in range(3)
    ]


def _weighted_sum(a: Any, b: Any) -> Any:
    return sum(jnp.abs(x) * jnp.abs(y) for row, other in zip(a, b, strict=True) for x, y in zip(row, other, strict=True))


def _interval_bounds(coefficients: Array, degree: int, error: Array) -> tuple[Array, Array, Array]:
    """Return a central value of det J in each cell, its radius, and an allowance for rounding."""
    ndim = len(coefficients)
    middle, radius = [], []
    for column in range(ndim):
        differences = jnp.diff(coefficients, axis=column + 1)
        extremes = jnp.concatenate([differences, -differences])
        for axis in range(ndim):
            window = [degree + int(axis != column) if a == axis + 1 else 1 for a in range(ndim + 1)]
            extremes = jax.lax.reduce_window(extremes, -jnp.inf, jax.lax.max, window, (1,) * (ndim + 1), "VALID")
        middle.append([(extremes[i] - extremes[ndim + i]) / 2 + float(i == column) for i in range(ndim)])
        radius.append([(extremes[i] + extremes[ndim + i]) / 2 for i in range(ndim)])
    minors = _permanent_cofactors(radius)
    spread = _weighted_sum(cofactors(middle), radius) + _weighted_sum(radius, minors) / ndim
    if ndim == 3:
        spread = spread + _weighted_sum(middle, minors)

    # Each entry of J is uncertain by `error`, and fewer than 512 roundings lie between them and a coefficient.
    largest = [[jnp.abs(m) + r + error for m, r in zip(*pair, strict=True)] for pair in zip(middle, radius, strict=True)]
    share = 512 * jnp.finfo(coefficients.dtype).eps / ndim
    allowance = _weighted_sum([[error + share * x for x in row] for row in largest], _permanent_cofactors(largest))
    return determinant(middle), spread, allowance


def _multiply(a: Array, b: Array, combine: Callable[[Array, Array], Array]) -> Array:
    """Multiply polynomials of shape (component, *powers, cell), with `combine` as the product of their components."""
    powers = a.shape[1:-1]
    single = (len(a), *(1,) * len(powers), a.shape[-1])
    part = jax.eval_shape(combine, jax.ShapeDtypeStruct(single, a.dtype), b).shape
    shape = (part[0], *(m + n - 1 for m, n in zip(powers, b.shape[1:-1], strict=True)), part[-1])
    starts = jnp.asarray(np.pad(np.array(list(np.ndindex(powers)), np.int32), [(0, 0), (1, 1)]))

    def add_term(index: Array, total: Array) -> Array:
        start = tuple(starts[index])
        term = combine(jax.lax.dynamic_slice(a, start, single), b)
        return jax.lax.dynamic_update_slice(total, jax.lax.dynamic_slice(total, start, part) + term, start)

    return jax.lax.fori_loop(0, len(starts), add_term, jnp.zeros(shape, a.dtype))


def _cross(a: Array, b: Array) -> Array:
    return jnp.stack([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(len(a))]) if len(a) == 3 else (a[:1] * b[1:] - a[1:] * b[:1])


def _inner(a: Array, b: Array) -> Array:
    return a[:1] * b[:1] + a[1:2] * b[1:2] + a[2:] * b[2:]


def determinant_coefficients(windows: Float[Array, "d *window cell"], degree: int) -> Float[Array, "*powers cell"]:
    """Return the Bernstein coefficients of det J in each cell, from the control displacements that act on it."""
    ndim, dtype = len(windows), windows.dtype
    positions = windows + jnp.asarray(np.indices(windows.shape[1:-1])[..., None], dtype)
    # Times their binomials, Bernstein coefficients multiply as those of a power series do.
    value = _binomials(degree)[:, None] * _BEZIER[degree]
    slope = _binomials(degree - 1)[:, None] * degree * np.diff(_BEZIER[degree], axis=0)
    columns = []
    for j in range(ndim):
        column = apply_along(jnp.asarray(slope, dtype), positions, j + 1)
        for axis in set(range(ndim)) - {j}:
            column = apply_along(jnp.asarray(value, dtype), column, axis + 1)
        columns.append(column)
    product = _multiply(columns[-2], columns[-1], _cross)
    if ndim == 3:
        product = _multiply(columns[0], product, _inner)
    scale = functools.reduce(np.multiply.outer, [_binomials(ndim * degree - 1)] * ndim)
    return product[0] / jnp.asarray(scale[..., None], dtype)


@functools.cache
def _subdivision(degree: int, pieces: int) -> np.ndarray:
    """Return the matrix from Bernstein coefficients on [0, 1] to those on each of its pieces (de Casteljau)."""
    rows = []
    for piece, k in np.ndindex(pieces, degree + 1):
        points = np.eye(degree + 1)
        for t in [piece / pieces] * (degree - k) + [(piece + 1) / pieces] * k:
            points = (1 - t) * points[:-1] + t * points[1:]
        rows.append(points[0])
    return np.array(rows)


def _indices_of(selected: Array) -> Array:
    """Return the indices of the true entries, followed by the first cell over and over."""
    slots = jnp.where(selected, jnp.cumsum(selected, dtype=jnp.int32) - 1, len(selected))
    return jnp.zeros(len(selected), jnp.int32).at[slots].set(jnp.arange(len(selected), dtype=jnp.int32), mode="drop")


def cell_bounds(coefficients: Float[Array, "d *grid"], degree: int, error: Array, pieces: int) -> CellBounds:
    """Bound det J in every cell. `error` is how far rounding may have moved a difference of two coefficients."""
    ndim, dtype = len(coefficients), coefficients.dtype
    centre, spread, allowance = _interval_bounds(coefficients, degree, error)
    cells, chunk = centre.shape, _CHUNK[degree]
    middles = [np.arange(n)[None] + 0.5 + degree // 2 for n in cells]
    least = determinant(spline_jacobian(coefficients, middles, degree)).min()
    lower, allowance = (centre - spread - allowance).reshape(-1), allowance.reshape(-1)

    def target(least: Array) -> Array:
        return jnp.maximum(least - _SLACK, 0)

    doubtful = lower <= target(least)
    order = jnp.pad(_indices_of(doubtful), (0, chunk))
    split = jnp.asarray(_subdivision(ndim * degree - 1, pieces), dtype)
    corners = (slice(None, None, ndim * degree - 1),) * ndim

    def window(*cell: Array) -> Array:
        return jax.lax.dynamic_slice(coefficients, (jnp.int32(0), *cell), (ndim, *(degree + 1,) * ndim))

    def tighten(step: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        lower, least = carry
        index = jax.lax.dynamic_slice_in_dim(order, step * chunk, chunk)
        polynomials = determinant_coefficients(jax.vmap(window, out_axes=-1)(*jnp.unravel_index(index, cells)), degree)
        least = jnp.minimum(least, polynomials[corners].min())
        bounds = polynomials.reshape(-1, chunk).min(0) - allowance[index]
        still = bounds <= target(least)
        queue = _indices_of(still)

        def subdivide(position: Array, bounds: Array) -> Array:
            cell = queue[position]
            polynomial = polynomials[..., cell]
            for axis in reversed(range(ndim)):
                polynomial = apply_along(split, polynomial, axis)
            return bounds.at[cell].set(polynomial.min() - allowance[index[cell]])

        bounds = jax.lax.fori_loop(jnp.int32(0), still.sum(dtype=jnp.int32), subdivide, bounds)
        return lower.at[index].max(bounds), least

    steps = -(-doubtful.sum(dtype=jnp.int32) // chunk)
    lower, _ = jax.lax.fori_loop(jnp.int32(0), steps, tighten, (lower, least))
    lower = jnp.where(jnp.isnan(lower), -jnp.inf, lower)
    return CellBounds(lower.reshape(cells), centre + spread + allowance.reshape(cells))
