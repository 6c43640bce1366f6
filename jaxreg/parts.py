"""What the driver does to one image, as pure functions of `Image`s."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxreg.backend.arrays import cast, float_type, is_traced, namespace, to_device, to_host
from jaxreg.backend.kernels import portable
from jaxreg.core.names import choose
from jaxreg.image import geometry, intensities, sampling
from jaxreg.image.filters import mean_where
from jaxreg.image.image import Image, check_single
from jaxreg.image.interpolation import DEGREES
from jaxreg.image.pyramid import average, block_centres, level_blur
from jaxreg.image.volume import Layout, Volume
from jaxreg.io.images.formats import as_image, as_mask
from jaxreg.registration import checks
from jaxreg.registration.arrangement import arrange
from jaxreg.transforms.base import as_points

_VOXEL_VARIANCE = 1 / 12
"""That of a voxel's own box, which is part of every blur."""


def _one_image(source: Any) -> Image:
    image = as_image(source, "image")
    check_single(image, "image")
    return image


def _volume(image: Image, mask: Image | None = None) -> Volume:
    return to_host(arrange(image, mask, Layout.as_stored(image), float_type(image.data)))


def _channels_last(channels: Any, image: Image) -> Array:
    shape = (*channels.shape[1:], *image.data.shape[image.ndim :])
    return to_device(namespace(channels).moveaxis(channels, 0, -1).reshape(shape))


def sample(image: Any, points: Any, interpolation: str = "linear", fill: float = 0.0) -> Array:
    """Read an image at any points. It is differentiable in the points, the voxels and the affine.

    Args:
        image: an `Image`, or anything that `register` takes for one.
        points: shape (..., d), in RAS millimetres.
        interpolation: "nearest", "linear" or "cubic".
        fill: the value more than half a voxel beyond the outermost voxels' centres.

    Returns:
        Floating-point values, with the leading axes of `points` and then any channel axes of the image.

    Examples:
        >>> image = jaxreg.Image(np.array([[0, 10], [20, 30]]), np.diag([2, 2, 1]))
        >>> jaxreg.sample(image, [[1, 1], [2, 0], [9, 9]], fill=-1).tolist()
        [15.0, 20.0, -1.0]
    """
    image = _one_image(image)
    degree = choose("interpolation", interpolation, DEGREES)
    return to_device(sampling.at_points(image, as_points(points, image.ndim), fill, degree))


@portable("factors")
def _averaged(volume: Volume, factors: tuple[int, ...], sigma: Array) -> Array:
    """Average blocks of the finite voxels. A block is missing if less than half of it is finite."""
    xp, (centres, widths) = namespace(volume, sigma), block_centres(volume, factors)

    def blurred(data: Array, sigma: Array = sigma) -> Array:
        return average(volume.replace(data=data), centres, widths, sigma)[0]

    if not volume.has_holes:
        return blurred(volume.data)
    finite = xp.isfinite(volume.data)
    kept = finite if max(factors) == 1 else blurred(finite.astype(volume.data.dtype), 0 * sigma) > 0.499
    return xp.where(kept, mean_where(blurred, volume.data, finite)[0], np.nan)


def smooth(image: Any, sigma: Any) -> Image:
    """Blur an image by a Gaussian. It does not fade at the edges, and NaN voxels neither spread nor fill in.

    Args:
        image: an `Image`, or anything that `register` takes for one.
        sigma: the standard deviation in millimetres: one number, or one for each of the image's axes.

    Returns:
        A floating-point `Image` on the same grid.

    Examples:
        >>> spike = np.zeros((31, 31))
        >>> spike[15, 15] = 1
        >>> blurred = jaxreg.smooth(jaxreg.Image(spike, np.diag([0.5, 1, 1])), 1.5).data
        >>> round(float(blurred.sum(1) @ (0.5 * np.arange(-15, 16)) ** 2) ** 0.5, 2)
        1.5
    """
    image = _one_image(image)
    volume, xp = _volume(image), namespace(to_host(sigma))
    sigma = xp.asarray(to_host(sigma), volume.data.dtype)
    if sigma.shape not in ((), (image.ndim,)) or not (is_traced(sigma) or np.all((sigma >= 0) & np.isfinite(sigma))):
        raise ValueError(f"sigma must be one length or {image.ndim}, none of them negative, not {sigma}.")
    rest = sigma**2 - _VOXEL_VARIANCE * geometry.spacing_of(volume.affine) ** 2
    xp = namespace(rest)
    rest = xp.where(rest > 0, xp.sqrt(xp.where(rest > 0, rest, 1)), 0)
    return image.replace(data=_channels_last(_averaged(volume, (1,) * image.ndim, rest), image))


def normalize(image: Any, mask: Any = None) -> Image:
    """Scale each channel to about [0, 1], whatever its units and outliers, as `register` does and the metrics expect.

    0 and 1 are the 0.5 % and 99.5 % quantiles, with a flat background left out of the second. Values are clipped to
    [-0.5, 1.5]. A constant image becomes zero.

    Args:
        image: an `Image`, or anything that `register` takes for one.
        mask: take the quantiles where this is above zero. One under 3 % of the image is too small to count.

    Returns:
        A floating-point `Image` on the same grid. Voxels that were not finite are NaN.

    Examples:
        >>> ramp = np.linspace(-1000, 3000, 10_000).reshape(100, 100)
        >>> np.round(jaxreg.normalize(ramp).data[10::40, 0].tolist(), 1).tolist()
        [0.1, 0.5, 0.9]
    """
    image = _one_image(image)
    mask = as_mask(mask, image, "mask")
    checks.check_mask(mask, image, "mask")
    checks.check_mask_covers(mask, image, "the image", "mask")
    return image.replace(data=_channels_last(intensities.rescaled(_volume(image, mask)), image))


def pyramid(image: Any, shrinks: Sequence[int | Sequence[int]]) -> list[Image]:
    """Return coarser copies of an image, each in the same place in the world, as the levels of a registration have.

    Blocks of voxels are averaged, with a slight blur against aliasing. No axis is shrunk to fewer than two voxels.

    Args:
        image: an `Image`, or anything that `register` takes for one.
        shrinks: for each level, a whole factor for all axes, or a tuple with one for each. For thick slices give
            tuples, such as (4, 4, 1): under `jit` a shape cannot depend on the voxel sizes.

    Returns:
        A floating-point `Image` for each level, in the order of `shrinks`.

    Examples:
        >>> jaxreg.pyramid(np.ones((64, 50, 12)), [4, (2, 2, 1)])
        [Image(16×13×3 float32, voxels 4×4×4 mm, axes RAS), Image(32×25×12 float32, voxels 2×2×1 mm, axes RAS)]
    """
    image = _one_image(image)
    if isinstance(shrinks, str) or not np.iterable(shrinks):
        raise TypeError(f"shrinks must be a list with a factor for each level, such as [4, 2, 1], not {shrinks!r}.")
    volume, levels = _volume(image), []
    for shrink in shrinks:
        wanted = np.asarray(shrink)
        if wanted.shape not in ((), (image.ndim,)) or np.any((wanted < 1) | (wanted % 1 != 0)):
            raise ValueError(f"A shrink must be one whole factor or {image.ndim}, of at least 1, not {shrink}.")
        factors = np.minimum(wanted, np.maximum(np.array(image.shape) - 1, 1)).astype(int)
        sigma = cast(level_blur(factors), volume.data.dtype) * geometry.spacing_of(volume.affine)
        data = _averaged(volume, tuple(factors.tolist()), sigma) if factors.max() > 1 else volume.data
        placement = image.placement
        if placement is not None:
            placement = geometry.zoomed(placement, np.r_[factors, 1.0])
        affine = geometry.zoomed(image.affine, factors.astype(float))
        levels.append(image.replace(data=_channels_last(data, image), affine=affine, placement=placement))
    return levels
