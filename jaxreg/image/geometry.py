"""Homogeneous matrices, and determinants written out so that they fuse."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

Coordinates = Sequence[Array]
"""Points as one array for each axis; the arrays broadcast against each other."""


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def float_type(*arrays: Any) -> np.dtype:
    """Return float64 if an array has it and JAX allows it, and otherwise float32."""
    double = any(getattr(array, "dtype", None) == np.float64 for array in arrays)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if double else np.float32))


def cast(tree: Any, dtype: Any) -> Any:
    """Turn every leaf that is a floating-point number into an array of `dtype`."""

    def convert(leaf: Any) -> Any:
        return jnp.asarray(leaf, dtype) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else leaf

    return jax.tree.map(convert, tree)


def homogeneous(linear: Float[Array, "d d"], offset: Float[Array, " d"]) -> Float[Array, "d+1 d+1"]:
    last_row = jnp.eye(len(offset) + 1, dtype=linear.dtype)[-1:]
    return jnp.concatenate([jnp.concatenate([linear, offset[:, None]], 1), last_row])


def scaling(factors: ArrayLike | Sequence[float], offset: ArrayLike | Sequence[float], dtype: Any) -> Array:
    """Return the matrix of x -> factors * x + offset."""
    return homogeneous(jnp.diag(jnp.asarray(factors, dtype)), jnp.asarray(offset, dtype))


def zoomed(affine: Array, zoom: Array) -> Array:
    """Return the affine of a grid with the same corner, whose voxels are `zoom` times as large along each axis."""
    return affine @ scaling(zoom, (zoom - 1) / 2, affine.dtype)


def cofactors(rows: Any) -> list[list[Any]]:
    """Return the cofactors of a 2 by 2 or 3 by 3 matrix whose entries `rows[i][j]` are arrays."""
    if len(rows) == 2:
        return [[rows[1][1], -rows[1][0]], [-rows[0][1], rows[0][0]]]
    return [
        [rows[i - 2][j - 2] * rows[i - 1][j - 1] - rows[i - 2][j - 1] * rows[i - 1][j - 2] for j in range(3)]
        for i in range(3)
    ]


def determinant(rows: Any) -> Array:
    """Return the determinant of a 2 by 2 or 3 by 3 matrix whose entries `rows[i][j]` are arrays."""
    first, *rest = [rows[0][j] * cofactor for j, cofactor in enumerate(cofactors(rows)[0])]
    return sum(rest, first)


def invert_linear(linear: Float[Array, "d d"]) -> Float[Array, "d d"]:
    # In closed form: an LU factorisation takes several times as long to compile.
    scale = jnp.max(jnp.abs(linear))
    rows = linear / scale
    return jnp.array(cofactors(rows)).T / (determinant(rows) * scale)


def invert(matrix: Float[Array, "d+1 d+1"]) -> Float[Array, "d+1 d+1"]:
    linear = invert_linear(matrix[:-1, :-1])
    return homogeneous(linear, -jnp.sum(linear * matrix[None, :-1, -1], 1))


def spacing_of(affine: Float[Array, "d+1 d+1"]) -> Float[Array, " d"]:
    return jnp.sqrt(jnp.sum(affine[:-1, :-1] ** 2, 0))


def map_coordinates(matrix: Float[Array, "d+1 d+1"], coordinates: Coordinates) -> list[Array]:
    """Apply a homogeneous matrix to points."""
    return [sum((row[j] * x for j, x in enumerate(coordinates)), row[-1]) for row in matrix[:-1]]


def map_points(matrix: Float[Array, "d+1 d+1"], points: Float[Array, "*n d"]) -> Float[Array, "*n d"]:
    return join(map_coordinates(matrix, split(points)))


def split(points: Float[Array, "*n d"]) -> list[Array]:
    return [points[..., axis] for axis in range(points.shape[-1])]


def join(coordinates: Coordinates) -> Float[Array, "*n d"]:
    return jnp.stack(jnp.broadcast_arrays(*coordinates), -1)


def mesh(axes: Sequence[Any]) -> list[Array]:
    """Return the coordinates of the tensor-product grid of some vectors. Leading axes are kept."""
    return [
        x.reshape(*x.shape[:-1], *(-1 if a == axis else 1 for a in range(len(axes)))) for axis, x in enumerate(axes)
    ]


def index_axes(shape: Sequence[int], dtype: Any) -> list[Array]:
    return [jnp.arange(n, dtype=dtype) for n in shape]


def spread_points(count: int, ndim: int) -> np.ndarray:
    """Return points that cover the unit cube evenly: the additive recurrence on the generalised golden ratio."""
    ratio = 2.0
    for _ in range(64):
        ratio = (1 + ratio) ** (1 / (ndim + 1))
    return (0.5 + np.arange(count)[:, None] * ratio ** -np.arange(1.0, ndim + 1)) % 1
