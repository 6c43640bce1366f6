"""Linear transforms: translation, rigid, similarity and affine."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxreg.image.geometry import float_type, homogeneous, invert, is_traced, map_points
from jaxreg.image.image import check_affine
from jaxreg.transforms.base import Transform, as_points

_map_points = jax.jit(map_points)  # Called outside `jit`, it would compile each of its operations apart.


class Affine(Transform):
    """The map x -> A x + b. Every linear model gives one.

    Attributes:
        matrix: the homogeneous 3 by 3 or 4 by 4 matrix, from fixed to moving RAS millimetres.

    Example:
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
        offset = as_points(offset)
        return cls(homogeneous(jnp.eye(len(offset), dtype=offset.dtype), offset))

    @classmethod
    def rigid(cls, rotation: Any, offset: Any, center: Any = None) -> "Affine":
        """Rotate about `center`, then translate.

        `rotation` is an angle in 2D and a rotation vector in 3D, in radians.
        """
        return cls.similarity(rotation, offset, 1.0, center)

    @classmethod
    def similarity(cls, rotation: Any, offset: Any, scale: Any, center: Any = None) -> "Affine":
        """Rotate and scale about `center`, then translate."""
        offset = as_points(offset)
        center = jnp.zeros_like(offset) if center is None else jnp.asarray(center, offset.dtype)
        linear = scale * rotation_matrix(jnp.asarray(rotation, offset.dtype).reshape(-1))
        return cls(homogeneous(linear, offset + center - jnp.sum(linear * center[None], 1)))

    @property
    def ndim(self) -> int:
        return self.matrix.shape[-1] - 1

    def __call__(self, points: Float[ArrayLike, "*n d"]) -> Float[Array, "*n d"]:
        points = as_points(points, self.ndim)
        return _map_points(jnp.asarray(self.matrix, points.dtype), points)

    def inverse(self) -> "Affine":
        if is_traced(self.matrix):
            return Affine(invert(jnp.asarray(self.matrix, float_type(self.matrix))))
        return Affine(np.linalg.inv(np.asarray(self.matrix, np.float64)))

    def _guess_inverse(self, points: Array) -> Array:
        return self.inverse()(points)


def rotation_matrix(vector: Array) -> Array:
    """Return the rotation by one angle in 2D, or by a rotation vector in 3D (Rodrigues' formula)."""
    if len(vector) == 1:
        cos, sin = jnp.cos(vector[0]), jnp.sin(vector[0])
        return jnp.array([[cos, -sin], [sin, cos]])
    square = jnp.sum(vector**2)
    small = square < 1e-6
    angle = jnp.sqrt(jnp.where(small, 1, square))
    first = jnp.where(small, 1 - square / 6, jnp.sin(angle) / angle)
    second = jnp.where(small, 0.5 - square / 24, 2 * (jnp.sin(angle / 2) / angle) ** 2)
    cross = jnp.sum(jnp.asarray(_GENERATORS, vector.dtype) * vector[None, None], -1)
    return (1 - second * square) * jnp.eye(3, dtype=vector.dtype) + first * cross + second * jnp.outer(vector, vector)


_GENERATORS = np.cross(np.eye(3)[:, None], np.eye(3)[None]).transpose(2, 1, 0)


class Family(NamedTuple):
    """A linear model. Its parameters are those of the matrix, then the translation; zeros give the identity."""

    count: Callable[[int], int]
    linear: Callable[[Array, int], Array]

    def size(self, ndim: int) -> int:
        return self.count(ndim) + ndim

    def matrix(self, params: Array, ndim: int) -> Array:
        return homogeneous(self.linear(params[:-ndim], ndim), params[-ndim:])


FAMILIES = {
    "translation": Family(lambda d: 0, lambda p, d: jnp.eye(d, dtype=p.dtype)),
    "rigid": Family(lambda d: d * (d - 1) // 2, lambda p, d: rotation_matrix(p)),
    "similarity": Family(lambda d: d * (d - 1) // 2 + 1, lambda p, d: jnp.exp(p[-1]) * rotation_matrix(p[:-1])),
    "affine": Family(lambda d: d * d, lambda p, d: jnp.eye(d, dtype=p.dtype) + p.reshape(d, d)),
}
