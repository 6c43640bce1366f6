"""Linear transforms: translation, rigid, similarity and affine."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxreg.backend.arrays import cast, float_type, is_traced, namespace, to_device, to_host
from jaxreg.backend.kernels import portable
from jaxreg.image.geometry import homogeneous, invert, map_points, nearest_rotations
from jaxreg.image.image import check_affine
from jaxreg.transforms.base import Transform, as_points


@portable()
def _map_points(matrix: Array, points: Array) -> Array:
    return map_points(cast(matrix, points.dtype), points)


class Affine(Transform):
    """The map x -> A x + b. Every linear model gives one.

    Attributes:
        matrix: the homogeneous 3 by 3 or 4 by 4 matrix, from fixed to moving RAS millimetres.

    Examples:
        >>> Affine.translation([1, 2]).inverse()([1, 2]).tolist()
        [0.0, 0.0]
    """

    matrix: Any

    def __post_init__(self) -> None:
        matrix = self.matrix if is_traced(self.matrix) else np.array(self.matrix, np.float64)
        check_affine(matrix, "The transform's matrix")
        self._set(matrix=matrix)

    @classmethod
    def identity(cls, ndim: int) -> "Affine":
        return cls(np.eye(ndim + 1))

    @classmethod
    def translation(cls, offset: Any) -> "Affine":
        offset = to_host(as_points(offset))
        return cls(homogeneous(namespace(offset).eye(len(offset), dtype=offset.dtype), offset))

    @classmethod
    def rigid(cls, rotation: Any, offset: Any, center: Any = None) -> "Affine":
        """Rotate about `center`, then translate.

        `rotation` is an angle in 2D and a rotation vector in 3D, in radians.
        """
        return cls.similarity(rotation, offset, 1.0, center)

    @classmethod
    def similarity(cls, rotation: Any, offset: Any, scale: Any, center: Any = None) -> "Affine":
        """Rotate and scale about `center`, then translate."""
        rotation, offset, scale, center = to_host((rotation, as_points(offset), scale, center))
        xp = namespace(rotation, offset, scale, center)
        center = xp.zeros_like(offset) if center is None else xp.asarray(center, offset.dtype)
        linear = scale * rotation_matrix(xp.asarray(rotation, offset.dtype).reshape(-1))
        return cls(homogeneous(linear, offset + center - xp.sum(linear * center[None], 1)))

    @property
    def ndim(self) -> int:
        return self.matrix.shape[-1] - 1

    def __call__(self, points: Float[ArrayLike, "*n d"]) -> Float[Array, "*n d"]:
        points = as_points(points, self.ndim)
        return to_device(_map_points(self.matrix, points))

    def inverse(self) -> "Affine":
        if is_traced(self.matrix):
            return Affine(invert(jnp.asarray(self.matrix, float_type(self.matrix))))
        return Affine(np.linalg.inv(np.asarray(self.matrix, np.float64)))

    def _guess_inverse(self, points: Array) -> Array:
        return self.inverse()(points)

    def _packed(self, dtype: Any) -> Transform:
        return cast(self, dtype)


def rotation_matrix(vector: Array) -> Array:
    """Return the rotation by one angle in 2D, or by a rotation vector in 3D (Rodrigues' formula). Stacks work too."""
    xp = namespace(vector)
    if not vector.shape[-1]:  # A line cannot turn.
        return xp.ones((1, 1), vector.dtype)
    if vector.shape[-1] == 1:
        cos, sin = xp.cos(vector), xp.sin(vector)
        return xp.stack([xp.concatenate([cos, -sin], -1), xp.concatenate([sin, cos], -1)], -2)
    square = xp.sum(vector**2, -1)[..., None, None]
    small = square < 1e-6
    angle = xp.sqrt(xp.where(small, 1, square))
    first = xp.where(small, 1 - square / 6, xp.sin(angle) / angle)
    second = xp.where(small, 0.5 - square / 24, 2 * (xp.sin(angle / 2) / angle) ** 2)
    stacked = (None,) * (vector.ndim - 1)
    cross = xp.sum(_GENERATORS.astype(vector.dtype)[stacked] * vector[..., None, None, :], -1)
    outer = vector[..., None] * vector[..., None, :]
    return (1 - second * square) * np.eye(3, dtype=vector.dtype)[stacked] + first * cross + second * outer


_GENERATORS = np.cross(np.eye(3)[:, None], np.eye(3)[None]).transpose(2, 1, 0)


class Family(NamedTuple):
    """A linear model. Its parameters are those of the matrix, then the translation; zeros give the identity.

    Given orthonormal `directions`, it moves points within their line or plane alone. It is then the same model in
    fewer dimensions, except that one which `shears` may move each parallel line or plane differently.
    """

    count: Callable[[int], int]
    linear: Callable[[Array, int], Any]
    shears: bool = False

    def size(self, ndim: int, directions: Float[Array, "d k"] | None = None) -> int:
        rank = ndim if directions is None else directions.shape[1]
        return rank + (rank * ndim if self.shears else self.count(rank))

    def matrix(self, params: Array, ndim: int, directions: Float[Array, "d k"] | None = None) -> Array:
        if directions is None:
            return homogeneous(self.linear(params[:-ndim], ndim), params[-ndim:])
        rank, eye = directions.shape[1], np.eye(ndim, dtype=params.dtype)
        own = params[:-rank]
        change = own.reshape(rank, ndim) if self.shears else (self.linear(own, rank) - eye[:rank, :rank]) @ directions.T
        return homogeneous(eye + directions @ change, directions @ params[-rank:])

    def nearest(self, matrix: Array, centre: Array, directions: Float[Array, "d k"] | None = None) -> Array:
        """Return the model's matrix that is nearest to another around a centre."""
        xp, eye = namespace(matrix, centre, directions), np.eye(len(centre), dtype=matrix.dtype)
        basis: Any = eye if directions is None else directions
        rank, rows = basis.shape[1], basis.T @ matrix[:-1, :-1]
        if not self.shears:
            turns = rank * (rank - 1) // 2
            turn = nearest_rotations((rows @ basis)[None])[0] if 0 < turns <= self.count(rank) else eye[:rank, :rank]
            size = xp.maximum(xp.trace(turn.T @ rows @ basis) / rank, 0.1) if self.count(rank) > turns else 1
            rows = size * turn @ basis.T
        change = basis @ (rows - basis.T)
        shift = basis @ basis.T @ (map_points(matrix, centre) - centre)
        return homogeneous(eye + change, shift - change @ centre)


FAMILIES = {
    "translation": Family(lambda d: 0, lambda p, d: np.eye(d, dtype=p.dtype)),
    "rigid": Family(lambda d: d * (d - 1) // 2, lambda p, d: rotation_matrix(p)),
    "similarity": Family(
        lambda d: d * (d - 1) // 2 + 1, lambda p, d: namespace(p).exp(p[-1]) * rotation_matrix(p[:-1])
    ),
    "affine": Family(lambda d: d * d, lambda p, d: np.eye(d, dtype=p.dtype) + p.reshape(d, d), shears=True),
}
