"""Averaging an image before it is resampled onto a coarser grid, which would otherwise skip some of its voxels."""

from typing import Any

import numpy as np
from jax import Array

from jaxreg.backend.adjoints import transposable
from jaxreg.backend.arrays import cast, float_type, may_hold, namespace, to_host
from jaxreg.backend.kernels import portable
from jaxreg.backend.loops import apply_if
from jaxreg.backend.ops import with_numpy_form
from jaxreg.backend.separable import separable
from jaxreg.core.struct import altered
from jaxreg.image import geometry
from jaxreg.image.filters import averaging_matrices, mean_where
from jaxreg.image.image import Image
from jaxreg.transforms.affine import Affine
from jaxreg.transforms.base import Transform
from jaxreg.transforms.composed import parts_of

_SOFT = 0.3
"""The blur of a box's edges, in voxels."""


def _boxes(channels: Array, widths: Array) -> Array:
    xp, shape = namespace(channels, widths), channels.shape[1:]
    centres = [np.arange(n, dtype=channels.dtype) for n in shape]
    return separable(averaging_matrices(shape, shape, centres, widths, _SOFT * xp.minimum(widths - 1, 1)), channels)


def _means(channels: Array, widths: Array) -> Array:
    xp = namespace(channels, widths)
    known = xp.isfinite(channels)
    if not may_hold(~known.all()):
        return _boxes(channels, widths)
    return xp.where(known, mean_where(lambda x: _boxes(x, widths), channels, known)[0], np.nan)


_box_means = with_numpy_form(_means)(transposable(_means, _boxes))


@portable()
def box_averaged(data: Array, widths: Array) -> Array:
    """Average the finite voxels in a box around each, of at least one voxel along each of the first axes."""
    xp, dtype = namespace(data, widths), float_type(data)
    channels = xp.moveaxis(data.reshape(*data.shape[: len(widths)], -1), -1, 0).astype(dtype)
    means = apply_if((widths > 1).any(), _box_means, channels, widths.astype(dtype))
    return xp.moveaxis(means, 0, -1).reshape(data.shape)


@portable()
def _widths(matrices: list[Array], source: Array, target: Array) -> Array:
    """Return the width of the boxes, from how many voxels a step of the new grid spans along each of the image's axes.

    Linear interpolation misses none while that is under 2. The boxes grow from 1.5, so that a result changes smoothly.
    """
    xp, linear = namespace(matrices, source, target), target[:-1, :-1]
    for matrix in matrices:
        linear = matrix[:-1, :-1] @ linear
    steps = 1 / xp.linalg.norm(geometry.invert_linear(linear) @ source[:-1, :-1], axis=0)
    return xp.fmax(xp.minimum(2 * steps - 2, steps), 1)


def antialiased(image: Image, transform: Transform, like: Image) -> Image:
    """Return an image that is ready to be pulled onto the grid of `like`. Of a transform, only its affines count."""
    matrices = [part.matrix for part in parts_of(transform) if isinstance(part, Affine)]
    widths: Any = to_host(_widths(*cast((matrices, image.affine, like.affine), float_type(image.data))))
    return altered(image, data=box_averaged(image.data, widths)) if may_hold((widths > 1).any()) else image
