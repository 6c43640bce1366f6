"""The self-similarity context of the modality-independent neighbourhood descriptor."""

import itertools
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxreg.backend.arrays import namespace
from jaxreg.backend.loops import for_each
from jaxreg.backend.separable import separable
from jaxreg.core import trees
from jaxreg.core.struct import require_positive
from jaxreg.image import geometry
from jaxreg.image.filters import averaging_matrices
from jaxreg.image.interpolation import inside
from jaxreg.metrics.base import Metric, weighted_mean

_BLUR = 0.4
"""Neighbours are read through a blur of so many voxels, which smooths noise about equally on and between voxels."""


class MIND(Metric):
    """The mean squared difference of MIND-SSC descriptors (Heinrich et al. 2013). For any two modalities.

    A voxel's descriptor is exp(-D / V) for each pair of its neighbours that lie along different axes, where D is the
    squared difference of their patches, less the least of them, and V is the mean of D. That gives 12 channels in 3D.
    In 2D the two opposite pairs count too, which gives 6. The channels of a colour image share one descriptor.

    A registration describes both images once a level, along the fixed image's axes as the transform so far carries
    them, and then interpolates the descriptors.

    Attributes:
        distance: from a voxel to its neighbours, in the level's mean voxels.
        patch: the standard deviation of a patch's Gaussian weights, likewise.
        noise: added to V, as a share of its mean over the image, so that flat regions do not count.
    """

    distance: float = 1.5
    patch: float = 0.8
    noise: float = 0.1
    pointwise: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_positive(self, "distance", "patch", "noise")

    def _describe(self, values: Array, extent: Array, axes: Float[Array, "d d"]) -> Array:
        """Return the descriptors. The columns of `axes` are a mean voxel along each direction, as indices."""
        xp, shape = namespace(self, values, extent, axes), values.shape[1:]
        ndim, index = len(shape), geometry.index_axes(shape, axes)

        def filters(offset: Any, sigmas: Any) -> list[Array]:
            centres = [xp.maximum(x + step, 0) for x, step in zip(index, offset, strict=True)]
            return averaging_matrices(shape, extent, centres, [1] * ndim, sigmas)

        offsets = self.distance * xp.concatenate([axes.T, -axes.T])
        near = for_each(lambda offset: separable(filters(offset, [_BLUR] * ndim), values), list(offsets), values)
        patch = filters([0] * ndim, self.patch * xp.linalg.norm(axes, axis=1))
        pairs = [(a, b) for a, b in itertools.combinations(range(2 * ndim), 2) if ndim == 2 or b - a != ndim]
        compared = [(near[a], near[b]) for a, b in pairs]
        distances = xp.stack(for_each(lambda two: separable(patch, ((two[0] - two[1]) ** 2).sum(0)), compared))
        distances -= distances.min(0, keepdims=True)
        variance, within = distances.mean(0), inside(extent, geometry.mesh(index))
        usual = trees.divide(xp.where(within, variance, 0).sum(), within.sum(dtype=variance.dtype))
        distances /= -(variance + self.noise * usual + 1e-12)[None]
        return xp.exp(distances)

    def __call__(self, fixed: Array, warped: Array, weights: Array, spacing: Array) -> Array:
        extent, axes = np.array(fixed.shape, fixed.dtype), jnp.diag(jnp.exp(jnp.log(spacing).mean()) / spacing)
        first, second = (self._describe(image[None], extent, axes) for image in (fixed, warped))  # type: ignore[arg-type]
        return weighted_mean(jnp.mean((first - second) ** 2, 0), weights) / 2
