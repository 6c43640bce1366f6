"""Random deformations with a closed form (Sdika 2008, Appendix III)."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.backend.arrays import cast, to_device, to_host
from jaxreg.backend.chunks import in_chunks
from jaxreg.backend.kernels import kernel
from jaxreg.image.geometry import map_points
from jaxreg.image.image import Image
from jaxreg.transforms import Transform
from jaxreg.transforms.base import as_points

_INVERTIBLE = math.sqrt(2 * math.e)
"""A bump is invertible while the length of a is below this."""


class GaussianBumps(Transform):
    """The composition of the maps x + (r/2) a exp(-‖x - c‖² / r²)."""

    centres: Array
    radii: Array
    amplitudes: Array

    def __call__(self, points: Any) -> Array:
        points = as_points(points, self.centres.shape[-1])
        return to_device(in_chunks(_push, self, points))


@kernel(small=True)
def _push(bumps: GaussianBumps, points: Array) -> Array:
    def apply(x: Array, bump: tuple[Array, Array, Array]) -> tuple[Array, None]:
        centre, radius, amplitude = bump
        square = sum((x[axis] - centre[axis]) ** 2 for axis in range(len(x)))
        return x + radius / 2 * amplitude[:, None] * jnp.exp(-square / radius**2)[None], None

    bumps, flat = cast(bumps, points.dtype), points.reshape(-1, points.shape[-1])
    return jax.lax.scan(apply, flat.T, (bumps.centres, bumps.radii, bumps.amplitudes))[0].T.reshape(points.shape)


@kernel("count", "ndim", small=True)
def _draw(key: Array | None, count: int, ndim: int) -> tuple[Array, Array]:
    uniform, normal = jax.random.split(jax.random.key(0) if key is None else key)
    return jax.random.uniform(uniform, (count, ndim + 1), jnp.float32), jax.random.normal(
        normal, (count, ndim), jnp.float32
    )


def random_deformation(
    like: Image,
    key: Array | None = None,
    *,
    count: int = 12,
    strength: float = 0.2,
    radius: tuple[float, float] = (0.12, 0.3),
) -> Transform:
    """Return a composition of Gaussian bumps within an image.

    `warp(image, deformation, like=image)` is then a fixed image whose true transform to `image` is the deformation.

    Args:
        like: the image that it deforms.
        key: a JAX random key. The default is fixed.
        count: how many bumps.
        strength: each bump's amplitude, as a fraction of the largest that is invertible. Above 1 they fold.
        radius: the range of their radii, as fractions of the image's mean side.

    Returns:
        A `Transform` with a closed form.

    Examples:
        >>> deformation = jaxreg.evaluation.random_deformation(moving, jax.random.key(1))
        >>> jaxreg.warp(moving, deformation, like=moving).shape
        (64, 56)
    """
    draws, directions = map(np.asarray, _draw(key, count, like.ndim))
    index = (0.2 + 0.6 * draws[:, 1:]) * (np.array(like.shape) - 1)
    side = np.prod(np.asarray(like.spacing) * like.shape) ** (1 / like.ndim)
    radii = side * (radius[0] + (radius[1] - radius[0]) * draws[:, 0])
    amplitudes = strength * _INVERTIBLE * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    return to_device(GaussianBumps(map_points(to_host(like.affine), index), radii, amplitudes))
