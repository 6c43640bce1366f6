"""Lower bounds on det J in each cell of a spline deformation.

Everything here is in units of the control spacing, so J = I + ∂u/∂x. Four bounds are tried in turn, each on the
cells that the one before did not clear:

1. A derivative of a spline lies between the least and the greatest difference of its coefficients, so interval
   arithmetic bounds the determinant.
2. Relative to its mean over a cell, J has a positive definite symmetric part, whose Bernstein coefficients bound det J.
3. In a cell det J is a polynomial, which lies above the least of its Bernstein coefficients.
4. The same holds on each piece of a subdivided cell, where the gap shrinks with the square of the piece's size.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxreg.backend.arrays import namespace
from jaxreg.backend.chunks import pack
from jaxreg.backend.fusion import fuse_outputs
from jaxreg.backend.kernels import kernel
from jaxreg.backend.loops import update_where
from jaxreg.backend.ops import take
from jaxreg.backend.separable import apply_along
from jaxreg.image.geometry import cofactors, determinant

_BEZIER = {1: np.eye(2), 3: np.array([[1, 4, 1, 0], [0, 4, 2, 0], [0, 2, 4, 0], [0, 1, 4, 1]]) / 6}
_CHUNK = {1: 8000, 3: 2000}
"""How many cells are bounded at once by intervals. The other bounds hold more for a cell, and take fewer."""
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
    return sum(abs(x) * abs(y) for row, other in zip(a, b, strict=True) for x, y in zip(row, other, strict=True))


def _permanent(rows: Any) -> Array:
    """Return the determinant's expansion with every term positive."""
    sizes = [[abs(x) for x in row] for row in rows]
    return _weighted_sum(sizes[:1], _permanent_cofactors(sizes)[:1])


def _interval_bounds(windows: Windows, degree: int, error: Array) -> Sequence[Array]:
    """Return a lower and an upper bound on det J in each cell, and the allowance for rounding that they include."""
    ndim = len(windows)
    middle, radius = [], []
    for column in range(ndim):
        blocks = windows.reshape(ndim, *(degree + 1,) * ndim, -1)
        differences = jnp.diff(blocks, axis=column + 1).reshape(ndim, -1, windows.shape[-1])
        high, low = differences.max(1), differences.min(1)
        middle.append(list((high + low) / 2))
        radius.append(list((high - low) / 2))
    # The terms of det(M + E) of first, second and third order in E, where |E| ≤ radius.
    spread = _weighted_sum(cofactors(middle), radius) + _permanent(radius)
    spread = spread + (_weighted_sum(middle, _permanent_cofactors(radius)) if ndim == 3 else 0)

    # Each entry of J is uncertain by `error`, and fewer than 512 roundings lie between them and a coefficient.
    largest = [[abs(m) + r + error for m, r in zip(*pair, strict=True)] for pair in zip(middle, radius, strict=True)]
    share = 512 * np.finfo(windows.dtype).eps / ndim
    allowance = _weighted_sum([[error + share * x for x in row] for row in largest], _permanent_cofactors(largest))
    centre = determinant(middle)
    return fuse_outputs([centre - spread - allowance, centre + spread + allowance, allowance])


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
    """Bound det J from below where the symmetric part S of P J is positive definite. Elsewhere -inf.

    There det P J ≥ det S (Ostrowski and Taussky 1951), and log det S is concave. S is a convex combination of its
    Bernstein coefficients, so its determinant is at least the least of theirs. That holds for any P. With the adjugate
    of the cell's mean J, P J is nearly symmetric however the cell turns or shears, and the bound is tight.
    """
    ndim, rounding = len(windows), 16 * np.finfo(windows.dtype).eps
    # Raising a derivative's degree by one gives all the columns one basis.
    shares = np.linspace(0, 1, degree + 1)[:, None]
    elevation = (1 - shares) * np.eye(degree + 1, degree) + shares * np.eye(degree + 1, degree, -1)
    factors = [[elevation @ m if len(m) == degree else m for m in _to_bernstein(degree, ndim, j)] for j in range(ndim)]
    columns = [_bezier_column(windows, own).reshape(ndim, -1, windows.shape[-1]) for own in factors]
    means = apply_along(np.array([functools.reduce(np.kron, own).mean(0) for own in factors]), windows, 1)
    stored = fuse_outputs([minor[None] for row in cofactors(means.swapaxes(0, 1)) for minor in row])
    adjugate = [stored[i * ndim : (i + 1) * ndim] for i in range(ndim)]

    product = [[sum(map(operator.mul, row, column)) for column in columns] for row in adjugate]
    # Lowering the diagonal by more than the products' rounding can only lower det S.
    margin = rounding * sum(map(abs, stored)) * sum(abs(entry) for column in columns for entry in column)
    strain = [
        [product[i][i] - margin if i == j else (product[i][j] + product[j][i]) / 2 for j in range(ndim)]
        for i in range(ndim)
    ]
    corners = [[row[:size] for row in strain[:size]] for size in range(2, ndim + 1)]
    minors = [strain[0][0], *(determinant(corner) - rounding * _permanent(corner) for corner in corners)]
    bounds = jnp.where(functools.reduce(jnp.minimum, minors) > 0, minors[-1], -np.inf).min(0)
    volume, doubt = determinant(adjugate)[0], rounding * _permanent(adjugate)[0]
    return jnp.where(volume > doubt, bounds / (volume + doubt), -np.inf)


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
        product = _multiply(columns[0], product, operator.mul)
    scale = functools.reduce(np.multiply.outer, [_binomials(ndim * degree - 1)] * ndim)
    return functools.reduce(operator.add, list(product)) / scale[..., None].astype(dtype)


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


class _Cells(NamedTuple):
    """Some cells of a field, in a form whose shapes do not depend on the field's.

    Attributes:
        flat: the packed coefficients.
        offsets: from a cell's first coefficient to each of its others, with shape (d, point).
        first: the place of that one, for each cell.
    """

    flat: Array
    offsets: Array
    first: Array

    def windows(self, degree: int) -> Windows:
        points = np.indices((degree + 1,) * len(self.offsets)).reshape(*self.offsets.shape, 1)
        return take(self.flat, self.offsets[..., None] + self.first[None, None]) + points.astype(self.flat.dtype)


@kernel("degree", small=True, products=True)
def _by_intervals(cells: _Cells, degree: int, error: Array) -> list[Array]:
    """Return `_interval_bounds`, and det J at the first corner of each cell."""
    windows, ndim = cells.windows(degree), len(cells.offsets)
    rows = [functools.reduce(np.kron, [m[0] for m in _to_bernstein(degree, ndim, along)]) for along in range(ndim)]
    return [*_interval_bounds(windows, degree, error), determinant(apply_along(np.array(rows), windows, 1))]


@kernel("degree", small=True, products=True)
def _by_strain(cells: _Cells, degree: int) -> Array:
    return _strain_bound(cells.windows(degree), degree)


@kernel("degree", "pieces", small=True, products=True)
def _by_polynomial(cells: _Cells, degree: int, pieces: int, goals: Array) -> Array:
    """Return the least Bernstein coefficient of det J, after subdividing each cell in which that misses its goal."""
    polynomials, ndim = _determinant_coefficients(cells.windows(degree), degree), len(cells.offsets)
    split = _subdivision(ndim * degree - 1, pieces)

    def subdivide(state: tuple[Array, Array]) -> tuple[Array, Array]:
        bounds, waiting = state
        cell = jnp.argmax(waiting)
        polynomial = polynomials[..., cell]
        for axis in reversed(range(ndim)):
            polynomial = apply_along(split, polynomial, axis)
        return bounds.at[cell].set(polynomial.min()), waiting.at[cell].set(False)

    bounds = polynomials.reshape(-1, len(goals)).min(0)
    return jax.lax.while_loop(lambda state: state[1].any(), subdivide, (bounds, bounds <= goals))[0]


def cell_bounds(
    coefficients: Float[Array, "d *grid"],
    degree: int,
    error: Array,
    pieces: int,
    goal: float = 0.0,
    known: CellBounds | None = None,
) -> CellBounds:
    """Bound det J in every cell.

    Args:
        error: how far rounding may have moved a difference of two coefficients.
        pieces: into how many a cell is subdivided along each axis.
        goal: every bound at or below this is tightened as far as possible.
        known: bounds that need no more work, with a lower one of NaN for the other cells.
    """
    xp, ndim, dtype = namespace(coefficients), len(coefficients), coefficients.dtype
    grid, flat, chunk = coefficients.shape[1:], pack(coefficients), _CHUNK[degree]
    cells, points = tuple(n - degree for n in grid), np.indices((ndim, *(degree + 1,) * ndim))
    offsets = np.ravel_multi_index(tuple(points), coefficients.shape).reshape(ndim, -1).astype(np.uint32)
    firsts = xp.arange(math.prod(grid), dtype=np.uint32).reshape(grid)[*map(slice, cells)].ravel()

    def chosen(index: Array) -> _Cells:
        return _Cells(flat, offsets, take(firsts, index.astype(np.uint32)))

    def by_intervals(index: Array) -> list[Array]:
        return _by_intervals(chosen(index), degree, error)

    blank = xp.full(math.prod(cells), np.nan, dtype)
    lower, upper = (xp.array(x).reshape(-1) for x in known or (blank, blank))
    fresh = xp.isnan(lower)
    lower, upper, allowance, corners = update_where(fresh, by_intervals, [lower, upper, blank, xp.array(lower)], chunk)
    # Any value of det J says how far the bounds are worth tightening. Constraints act at the centres, so take corners.
    target = xp.maximum(corners.min() - _SLACK, goal)

    def tighten(lower: Array, bound: Callable[[Array], Array], chunk: int) -> Array:
        found = update_where(fresh & (lower <= target), bound, xp.full_like(lower, -np.inf), chunk)
        return xp.where(fresh, xp.maximum(lower, found - allowance), lower)

    if degree == 3:
        lower = tighten(lower, lambda index: _by_strain(chosen(index), degree), chunk // 4)
    goals = target + allowance
    lower = tighten(lower, lambda index: _by_polynomial(chosen(index), degree, pieces, goals[index]), chunk // 16)
    return CellBounds(xp.where(xp.isnan(lower), -np.inf, lower).reshape(cells), upper.reshape(cells))
