"""Homogeneous matrices, and determinants written out so that they fuse."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxreg.backend.arrays import is_traced, namespace, stop_gradient
from jaxreg.backend.ops import matmul, unstack

Coordinates = Sequence[Array]
"""Points as one array for each axis; the arrays broadcast against each other."""


def homogeneous(linear: Float[Array, "d d"], offset: Float[Array, " d"]) -> Float[Array, "d+1 d+1"]:
    xp = namespace(linear, offset)
    last_row = xp.eye(len(offset) + 1, dtype=linear.dtype)[-1:]
    return xp.concatenate([xp.concatenate([linear, offset[:, None]], 1), last_row])


def with_last_row(matrix: Array) -> Array:
    """Return a homogeneous matrix with its last row as a constant, so that a gradient step cannot change that row."""
    return homogeneous(matrix[:-1, :-1], matrix[:-1, -1])


def scaling(factors: ArrayLike | Sequence[float], offset: ArrayLike | Sequence[float], dtype: Any) -> Array:
    """Return the matrix of x -> factors * x + offset."""
    xp = namespace(factors, offset)
    return homogeneous(xp.diag(xp.asarray(factors, dtype)), xp.asarray(offset, dtype))


def towards_ras(affine: Any) -> Array:
    """Return the signed permutation from the world's axes to the nearest array axes, closest pair first."""
    xp, linear = namespace(affine), stop_gradient(affine[:-1, :-1])
    closeness, found = abs(linear) / spacing_of(stop_gradient(affine))[None], xp.zeros_like(linear)
    for _ in linear:
        best = xp.arange(linear.size, dtype=xp.int32).reshape(linear.shape) == closeness.argmax().astype(xp.int32)
        found = xp.where(best, xp.where(linear < 0, -1, 1).astype(linear.dtype), found)
        closeness = xp.where(best.any(0, keepdims=True) | best.any(1, keepdims=True), -1, closeness)
    return found


def zoomed(affine: Array, zoom: Array) -> Array:
    """Return the affine of a grid with the same corner, whose voxels are `zoom` times as large along each axis."""
    return matmul(affine, scaling(zoom, (zoom - 1) / 2, affine.dtype))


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
    rows = [unstack(row) for row in unstack(rows)] if getattr(rows, "ndim", 0) == 2 else rows
    first, *rest = [rows[0][j] * cofactor for j, cofactor in enumerate(cofactors(rows)[0])]
    return sum(rest, first)


def invert_linear(linear: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """Invert in closed form, by a few operations on whole arrays. Any other way takes far longer to compile."""
    xp = namespace(linear)
    scale = xp.max(xp.abs(linear))
    rows = linear / scale
    if len(rows) == 2:
        minors = rows[::-1, ::-1] * np.array([[1, -1], [-1, 1]], rows.dtype)
    else:
        twice = xp.tile(rows, (2, 2))
        minors = twice[1:4, 1:4] * twice[2:5, 2:5] - twice[1:4, 2:5] * twice[2:5, 1:4]
    return minors.T / ((rows[0] * minors[0]).sum() * scale)


def invert(matrix: Float[Array, "d+1 d+1"]) -> Float[Array, "d+1 d+1"]:
    linear = invert_linear(matrix[:-1, :-1])
    return homogeneous(linear, -(linear * matrix[None, :-1, -1]).sum(1))


def orthonormal(columns: Float[Array, "d k"]) -> Float[Array, "d k"]:
    """Return orthonormal columns with the same span, by Gram and Schmidt's method."""
    xp, found = namespace(columns), []  # type: ignore[var-annotated]
    for column in columns.T:
        column = column - sum((column @ other) * other for other in found)
        found.append(column / xp.sqrt(column @ column))
    return xp.stack(found, 1)


def nearest_rotations(matrices: Float[Array, "n d d"], sign: Any = 1) -> Float[Array, "n d d"]:
    """Return the orthogonal matrix nearest to each, whose determinant has some sign."""
    xp, size = namespace(matrices, sign), matrices.shape[-1]
    left, _, right = xp.linalg.svd(stop_gradient(matrices))
    flips = xp.where(np.arange(size)[None] == size - 1, sign * xp.linalg.det(left @ right)[:, None], 1)
    found = (left * flips[:, None]) @ right
    if not is_traced(matrices):
        return found
    # A step of Newton's iteration leaves it in place, and gives a derivative that equal singular values do not break.
    stretch = found.mT @ matrices
    values, axes = xp.linalg.eigh(stop_gradient(stretch))
    sums = xp.maximum(values[:, None] + values[:, :, None], 1e-6 * abs(values).max(1)[:, None, None] + 1e-30)
    skew = stretch - stretch.mT
    return found + found @ axes @ (axes.mT @ (skew - stop_gradient(skew)) @ axes / sums) @ axes.mT


def spacing_of(affine: Float[Array, "d+1 d+1"]) -> Float[Array, " d"]:
    return namespace(affine).sqrt((affine[:-1, :-1] ** 2).sum(0))


def map_coordinates(matrix: Float[Array, "d+1 d+1"], coordinates: Coordinates) -> list[Array]:
    """Apply a homogeneous matrix to points."""
    return [sum((row[j] * x for j, x in enumerate(coordinates)), row[-1]) for row in map(unstack, unstack(matrix)[:-1])]


def map_points(matrix: Float[Array, "d+1 d+1"], points: Float[Array, "*n d"]) -> Float[Array, "*n d"]:
    return join(map_coordinates(matrix, split(points)))


def split(points: Float[Array, "*n d"]) -> list[Array]:
    return list(unstack(points, -1))


def join(coordinates: Coordinates) -> Float[Array, "*n d"]:
    xp = namespace(*coordinates)
    return xp.stack(xp.broadcast_arrays(*coordinates), -1)


def mesh(axes: Sequence[Any]) -> list[Array]:
    """Return the coordinates of the tensor-product grid of some vectors. Leading axes are kept."""
    return [
        x.reshape(*x.shape[:-1], *(-1 if a == axis else 1 for a in range(len(axes)))) for axis, x in enumerate(axes)
    ]


def index_axes(shape: Sequence[int], like: Array) -> list[Array]:
    """Return the indices along each axis, in the type of `like`."""
    return [namespace(like).arange(n, dtype=like.dtype) for n in shape]


@functools.cache
def spread_points(count: int, ndim: int) -> np.ndarray:
    """Return points that cover the unit cube evenly: the additive recurrence on the generalised golden ratio."""
    ratio = 2.0
    for _ in range(64):
        ratio = (1 + ratio) ** (1 / (ndim + 1))
    points = (0.5 + np.arange(count)[:, None] * ratio ** -np.arange(1.0, ndim + 1)) % 1
    points.flags.writeable = False
    return points
