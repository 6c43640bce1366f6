"""Reading an image between its voxels."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxreg.backend.adjoints import transposable
from jaxreg.backend.arrays import cast, float_type, may_hold, namespace
from jaxreg.backend.kernels import portable
from jaxreg.backend.ops import with_numpy_form
from jaxreg.image import geometry
from jaxreg.image.image import Image
from jaxreg.image.interpolation import cubic_coefficients, inside
from jaxreg.image.packed import channel_reader


def _coefficients(channels: Array) -> Array:
    return cubic_coefficients(channels, channels.ndim - 1)


def _prefiltered(channels: Array) -> Array:
    """Return the cubic coefficients. The prefilter alone would spread one missing voxel over the whole image."""
    xp = namespace(channels)
    finite = xp.isfinite(channels)
    if not may_hold(~finite.all()):
        return _coefficients(channels)
    mean = xp.where(finite, channels, 0).sum() / finite.sum().astype(channels.dtype)
    return xp.where(finite, _coefficients(xp.where(finite, channels, mean)), np.nan)


_prefilter = with_numpy_form(_prefiltered)(transposable(_prefiltered, _coefficients))


def reader(image: Image, degree: int, fill: Any) -> Callable[[geometry.Coordinates], Array]:
    """Return the function from voxel indices to the image's values, with all its channels along one last axis."""
    xp, dtype = namespace(image), float_type(image.data)
    channels = xp.moveaxis(image.data.reshape(*image.shape, -1), -1, 0)
    if degree == 3:
        channels = _prefilter(channels.astype(dtype))
    read_channels = channel_reader(channels, dtype, degree, None)

    def read(voxels: geometry.Coordinates) -> Array:
        values = xp.moveaxis(read_channels(voxels), 0, -1)
        return xp.where(inside(image.shape, voxels)[..., None], values, xp.asarray(fill, dtype))

    return read


@portable("degree")
def at_points(image: Image, points: Array, fill: Array, degree: int) -> Array:
    """Return an image's values at points of the world."""
    affine, flat = cast((image.affine, points.reshape(-1, image.ndim)), float_type(image.data))
    values = reader(image, degree, fill)(geometry.map_coordinates(geometry.invert(affine), geometry.split(flat)))
    return values.reshape((*points.shape[:-1], *image.data.shape[image.ndim :]))
