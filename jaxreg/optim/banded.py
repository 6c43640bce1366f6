"""An exact solve with a matrix that couples only near neighbours on a grid, as a spline's Hessian does.

Ordered plane by plane along the grid's longest axis, such a matrix is banded in blocks, and so is its Cholesky factor.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxreg.optim.problem import Operator


def factor_size(shape: Sequence[int], reach: int) -> int:
    """Return how many numbers the factor holds, for vectors of shape (component, *grid)."""
    planes = max(shape[1:])
    return planes * (reach + 1) * (math.prod(shape) // planes) ** 2


def _panels(product: Operator, shape: tuple[int, ...], dtype: np.dtype, reach: int) -> Callable[[Array], Array]:
    """Return the function from a plane's number to its columns of the matrix, from the diagonal down to the band's end.

    Points that are 2 `reach` + 1 apart share no row, so one product reads all their columns at once.
    `shape` is (plane, component, *rest).
    """
    periods = [n if axis == 1 else min(n, 2 * reach + 1) for axis, n in enumerate(shape)]
    colours = np.ravel_multi_index(tuple(np.indices(shape)), periods, mode="wrap").astype(np.int32)
    probes = jax.lax.map(
        lambda colour: product((colour == colours).astype(dtype)).reshape(shape[0], -1),
        jnp.arange(math.prod(periods), dtype=jnp.int32),
    )
    probes = jnp.pad(probes, ((0, 0), (0, reach), (0, 0)))
    places = jnp.indices(shape[1:], jnp.int32).reshape(len(shape) - 1, -1)[1:]
    near = (jnp.abs(places[:, :, None] - places[:, None]) <= reach).all(0)

    def panel(plane: Array) -> Array:
        columns = jax.lax.dynamic_slice_in_dim(probes, plane, reach + 1, 1)[jnp.asarray(colours)[plane].reshape(-1)]
        return jnp.where(near[:, None], columns, 0).reshape(len(near), -1).T

    return panel


def cholesky_solver(product: Operator, like: Array, reach: int) -> Operator:
    """Factor a positive definite matrix, and return v -> H⁻¹ v.

    Args:
        product: v -> H v.
        like: a vector, of shape (component, *grid).
        reach: H couples no two points that are further apart than this along any axis.
    """
    axis = 1 + int(np.argmax(like.shape[1:]))
    shape, block = jnp.moveaxis(like, axis, 0).shape, like.size // like.shape[axis]
    panel = _panels(lambda v: jnp.moveaxis(product(jnp.moveaxis(v, 0, axis)), axis, 0), shape, like.dtype, reach)

    def eliminate(pending: Array, plane: Array) -> tuple[Array, tuple[Array, Array]]:
        pending = jnp.pad(pending, (0, block))
        columns = panel(plane) - pending[:, :block]
        inverse = solve_triangular(jnp.linalg.cholesky(columns[:block]), jnp.eye(block, dtype=like.dtype), lower=True)
        below = columns[block:] @ inverse.T
        return pending[block:, block:] + below @ below.T, (inverse, below)

    def forward(pending: Array, plane: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        inverse, below, target = plane
        found = inverse @ (target - pending[:block])
        return jnp.pad(pending[block:], (0, block)) + below @ found, found

    def backward(later: Array, plane: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        inverse, below, target = plane
        found = (target - later @ below) @ inverse
        return jnp.concatenate([found, later[:-block]]), found

    band = jnp.zeros(reach * block, like.dtype)
    factor = jax.lax.scan(eliminate, jnp.outer(band, band), jnp.arange(shape[0], dtype=jnp.int32))[1]

    def solve(vector: Array) -> Array:
        halfway = jax.lax.scan(forward, band, (*factor, jnp.moveaxis(vector, axis, 0).reshape(shape[0], -1)))[1]
        return jnp.moveaxis(jax.lax.scan(backward, band, (*factor, halfway), reverse=True)[1].reshape(shape), 0, axis)

    return solve
