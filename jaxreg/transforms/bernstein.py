"""Lower bounds on det J in each cell of a spline deformation.

Everything here is in units of the control spacing, so J = I + ∂u/∂x. Four bounds are tried in turn, each on the
cells that the one before did not clear:

1. A derivative of a spline lies between the least and the greatest difference of its coefficients, so interval
   arithmetic bounds the determinant.
2. Unless the cell turns far, the symmetric part of J is positive definite, and its Bernstein coefficients bound det J.
3. In a cell det J is a polynomial, which lies above the least of its Bernstein coefficients.
4. The same holds on each piece of a subdivided cell, where the gap shrinks with the square of the piece's size.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxreg.image.geometry import cofactors, determinant
from jaxreg.image.kernels import apply_along, compact, together
from jaxreg.transforms.fields import spline_jacobian

_BEZIER = {1: np.eye(2), 3: np.array([[1, 4, 1, 0], [0, 4, 2, 0], [0, 2, 4, 0], [0, 1, 4, 1]]) / 6}
_CHUNK = {1: 1024, 3: 128}
_SLACK = 0.005
"""A cell is cleared once its bound is above the goal and within this of the least determinant seen."""


Windows = Float[Array, "d point cell"]
"""The deformed positions of the control points that act on each of some cells."""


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
    return sum(
        jnp.abs(x) * jnp.abs(y) for row, other in zip(a, b, strict=True) for x, y in zip(row, other, strict=True)
    )


def _permanent(rows: Any) -> Array:
    """Return the determinant's expansion with every term positive."""
    sizes = [[jnp.abs(x) for x in row] for row in rows]
    return _weighted_sum(sizes[:1], _permanent_cofactors(sizes)[:1])


def _interval_bounds(coefficients: Array, degree: int, error: Array) -> Sequence[Array]:
    """Return a lower and an upper bound on det J in each cell, and the allowance for rounding that they include."""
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
    # The terms of det(M + E) of first, second and third order in E, where |E| ≤ radius.
    spread = _weighted_sum(cofactors(middle), radius) + _permanent(radius)
    spread = spread + (_weighted_sum(middle, _permanent_cofactors(radius)) if ndim == 3 else 0)

    # Each entry of J is uncertain by `error`, and fewer than 512 roundings lie between them and a coefficient.
    largest = [
        [jnp.abs(m) + r + error for m, r in zip(*pair, strict=True)] for pair in zip(middle, radius, strict=True)
    ]
    share = 512 * jnp.finfo(coefficients.dtype).eps / ndim
    allowance = _weighted_sum([[error + share * x for x in row] for row in largest], _permanent_cofactors(largest))
    centre = determinant(middle)
    return together([centre - spread - allowance, centre + spread + allowance, allowance])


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
    return (
        jnp.stack([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(len(a))])
        if len(a) == 3
        else (a[:1] * b[1:] - a[1:] * b[:1])
    )


def _bezier_column(windows: Windows, factors: Sequence[np.ndarray]) -> Float[Array, "d *powers cell"]:
    """Apply a matrix along each axis of the windows."""
    return apply_along(functools.reduce(np.kron, factors), windows, 1).reshape(len(windows), *map(len, factors), -1)


def _to_bernstein(degree: int, ndim: int, along: int) -> list[np.ndarray]:
    """Return the matrix for each axis that takes a window to the Bernstein coefficients of one column of J."""
    return [degree * np.diff(_BEZIER[degree], axis=0) if axis == along else _BEZIER[degree] for axis in range(ndim)]


def _strain_bound(windows: Windows, degree: int) -> Array:
    """Bound det J from below where its symmetric part S is positive definite. Elsewhere -inf.

    There det J ≥ det S (Ostrowski and Taussky 1951), and log det S is concave. S is a convex combination of its
    Bernstein coefficients, so its determinant is at least the least of theirs.
    """
    ndim, rounding = len(windows), 16 * jnp.finfo(windows.dtype).eps
    # Raising a derivative's degree by one gives all the columns one basis.
    shares = np.linspace(0, 1, degree + 1)[:, None]
    elevation = (1 - shares) * np.eye(degree + 1, degree) + shares * np.eye(degree + 1, degree, -1)
    columns = [
        _bezier_column(windows, [elevation @ m if len(m) == degree else m for m in _to_bernstein(degree, ndim, along)])
        for along in range(ndim)
    ]
    strain = [[(columns[j][i] + columns[i][j]) / 2 for j in range(ndim)] for i in range(ndim)]
    corners = [[row[:size] for row in strain[:size]] for size in range(2, ndim + 1)]
    minors = [strain[0][0], *(determinant(corner) - rounding * _permanent(corner) for corner in corners)]
    bounds = jnp.where(functools.reduce(jnp.minimum, minors) > 0, minors[-1], -jnp.inf)
    return bounds.reshape(-1, windows.shape[-1]).min(0)


def _determinant_coefficients(windows: Windows, degree: int) -> Float[Array, "*powers cell"]:
    """Return the Bernstein coefficients of det J. Times their binomials, they multiply as a power series does."""
    ndim, dtype = len(windows), windows.dtype
    columns = [
        _bezier_column(windows, [_binomials(len(m) - 1)[:, None] * m for m in _to_bernstein(degree, ndim, along)])
        for along in range(ndim)
    ]
    product = _multiply(columns[-2], columns[-1], _cross)
    if ndim == 3:
        # The components are summed afterwards: inside the loop, the sum would not be vectorised.
        product = _multiply(columns[0], product, jnp.multiply)
    scale = functools.reduce(np.multiply.outer, [_binomials(ndim * degree - 1)] * ndim)
    return functools.reduce(jnp.add, jnp.unstack(product)) / jnp.asarray(scale[..., None], dtype)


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


def cell_bounds(
    coefficients: Float[Array, "d *grid"],
    degree: int,
    error: Array,
    pieces: int,
    goal: float = 0.0,
    known: Array | None = None,
) -> CellBounds:
    """Bound det J in every cell.

    Args:
        error: how far rounding may have moved a difference of two coefficients.
        pieces: into how many a cell is subdivided along each axis.
        goal: every bound at or below this is tightened as far as possible.
        known: lower bounds that need no more work, and NaN for the other cells.
    """
    ndim, dtype = len(coefficients), coefficients.dtype
    lower, upper, allowance = _interval_bounds(coefficients, degree, error)
    cells, chunk = lower.shape, _CHUNK[degree]
    # Any value of det J says how far the bounds are worth tightening. Constraints act at the centres, so take corners.
    corners = [np.arange(n, dtype=float)[None] + degree // 2 for n in cells]
    least = determinant(spline_jacobian(coefficients, corners, degree))
    least = least.min() if known is None else jnp.fmin(least[0], known).min()
    lower, allowance = lower.reshape(-1), allowance.reshape(-1)

    def target(least: Array) -> Array:
        return jnp.maximum(least - _SLACK, goal)

    fresh = jnp.ones(lower.shape, bool) if known is None else jnp.isnan(known.reshape(-1))
    lower = lower if known is None else jnp.fmax(lower, known.reshape(-1))
    split = jnp.asarray(_subdivision(ndim * degree - 1, pieces), dtype)
    vertices = (slice(None, None, ndim * degree - 1),) * ndim

    points = np.indices((degree + 1,) * ndim).reshape(ndim, -1)
    offsets = np.array(np.ravel_multi_index(tuple(points), coefficients.shape[1:]), np.uint32)

    def windows_of(index: Array) -> Windows:
        first = jnp.ravel_multi_index(jnp.unravel_index(index, cells), coefficients.shape[1:], mode="clip")
        flat = first.astype(jnp.uint32)[None] + offsets[:, None]
        found = coefficients.reshape(ndim, -1).at[:, flat].get(mode="promise_in_bounds")
        return found + jnp.asarray(points[..., None], dtype)

    def tighten(bound: Callable[[Array, Array, Array], tuple[Array, Array]], lower: Array, least: Array) -> Array:
        """Apply a bound to the cells that are still in doubt, a chunk at a time."""
        doubtful = fresh & (lower <= target(least))
        order, count = compact(doubtful)
        order = jnp.pad(order, (0, chunk))

        def step(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            index = jax.lax.dynamic_slice_in_dim(order, number * chunk, chunk)
            found, least = bound(windows_of(index), allowance[index], carry[1])
            return carry[0].at[index].max(found), least

        return jax.lax.fori_loop(jnp.int32(0), -(-count // chunk), step, (lower, least))[0]

    def by_strain(windows: Array, allowance: Array, least: Array) -> tuple[Array, Array]:
        return _strain_bound(windows, degree) - allowance, least

    def by_polynomial(windows: Array, allowance: Array, least: Array) -> tuple[Array, Array]:
        polynomials = _determinant_coefficients(windows, degree)
        least = jnp.minimum(least, polynomials[vertices].min())

        def subdivide(state: tuple[Array, Array]) -> tuple[Array, Array]:
            bounds, waiting = state
            cell = jnp.argmax(waiting)
            polynomial = polynomials[..., cell]
            for axis in reversed(range(ndim)):
                polynomial = apply_along(split, polynomial, axis)
            return bounds.at[cell].set(polynomial.min() - allowance[cell]), waiting.at[cell].set(False)

        bounds = polynomials.reshape(-1, chunk).min(0) - allowance
        return jax.lax.while_loop(lambda state: state[1].any(), subdivide, (bounds, bounds <= target(least)))[0], least

    lower = tighten(by_polynomial, tighten(by_strain, lower, least) if degree == 3 else lower, least)
    return CellBounds(jnp.where(jnp.isnan(lower), -jnp.inf, lower).reshape(cells), upper)
