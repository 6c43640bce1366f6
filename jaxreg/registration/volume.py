"""An image in the form that the solver works on: reoriented, padded to a common size, and scaled."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxreg.image import geometry
from jaxreg.image.filters import gaussian
from jaxreg.image.image import Image, orientation
from jaxreg.image.interpolation import inside
from jaxreg.image.kernels import kernel
from jaxreg.optim import trees
from jaxreg.optim.struct import Struct, static
from jaxreg.transforms.affine import Affine
from jaxreg.transforms.warping import warp

_QUANTILE = 0.005
_QUANTILE_SAMPLES = 8192
_MARGIN = 0.5
"""Intensities are clipped this far beyond [0, 1]."""
_EXTREME = 20
"""A voxel this many ranges away is no measurement, and takes its neighbours' value."""


class Layout(NamedTuple):
    """How an image is arranged.

    Attributes:
        axes: for each new axis, the image's axis and whether it is reversed. Turning every image towards RAS makes
            the result independent of how it was stored.
        shape: the padded size. Images of similar sizes share it, and so share compiled code.
    """

    axes: tuple[tuple[int, bool], ...]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, image: Image, *, coarse: bool) -> "Layout":
        """The fixed image is padded little, as every voxel of it costs time. The moving one can be padded more."""
        axes = orientation(image.affine)
        return cls(axes, tuple(_round_up(image.shape[axis], coarse) for axis, _ in axes))

    def permute(self, values: Any) -> tuple[Any, ...]:
        """Reorder something that is given for each of the image's axes."""
        return tuple(values[axis] for axis, _ in self.axes)


def _round_up(size: int, coarse: bool) -> int:
    if coarse:
        step = 16 if size <= 16 else 64 if size <= 64 else max(32, 1 << (size.bit_length() - 4))
    else:
        step = 4 if size <= 16 else 8 if size <= 64 else max(16, 1 << (size.bit_length() - 5))
    return -(-size // step) * step


class Volume(Struct, eq=False):
    """An arranged image.

    Attributes:
        data: the voxels, with channels first.
        weights: from 0 to 1, how much each voxel counts. None if all count.
        affine: from an index of `data` to the world.
        extent: the size before padding. Nothing beyond it is ever read.
        offset: with `scale`, gives the original intensities as offset + scale * data. `normalize` sets them.
        has_holes: whether `data` may hold values that are not finite.
    """

    data: Float[Array, "channel *shape"]
    weights: Float[Array, " *shape"] | None
    affine: Array
    extent: Array
    offset: Array | None = None
    scale: Array | None = None
    has_holes: bool = static(default=False)

    @property
    def ndim(self) -> int:
        return self.extent.shape[-1]


def weights_on(mask: Image, image: Image) -> Any:
    """Return a mask on an image's grid, scaled so that its largest value is 1."""
    data = mask.data.reshape(mask.shape)
    xp: Any = jnp if geometry.is_traced(data) else np
    data = xp.asarray(data).astype(np.float32)
    data = xp.where(xp.isfinite(data) & (data > 0), data, 0)
    # Whole numbers are labels, which all count fully. Fractions are weights.
    data = xp.where(xp.all(data == xp.round(data)), xp.minimum(data, 1), data / xp.maximum(data.max(), 1e-30))
    if mask.shape == image.shape and not geometry.is_traced(mask.affine, image.affine):
        corners = np.abs(np.linalg.solve(image.affine, mask.affine) - np.eye(image.ndim + 1)) @ np.r_[image.shape, 1]
        if corners.max() < 0.25:
            return data
    return warp(Image(data, mask.affine), Affine.identity(image.ndim), image, "nearest").data


def arrange(image: Image, mask: Image | None, layout: Layout, dtype: np.dtype) -> Volume:
    """Reorient and pad an image and its mask: on the host if they are concrete, so that nothing is compiled."""
    ndim, extent = image.ndim, layout.permute(image.shape)
    if any(n > room for n, room in zip(extent, layout.shape, strict=True)):
        raise ValueError(
            f"An image of shape {image.shape} does not fit this plan. Make the plan from the largest images."
        )
    flips = tuple(slice(None, None, -1 if flip else 1) for _, flip in layout.axes)

    def place(array: Any) -> Any:
        array = array if geometry.is_traced(array) else np.asarray(array)
        array = array.reshape(*image.shape, -1).transpose(ndim, *layout.permute(range(ndim)))[:, *flips]
        if geometry.is_traced(array):
            return jnp.pad(
                array.astype(dtype), [(0, 0), *((0, m - n) for m, n in zip(layout.shape, extent, strict=True))]
            )
        padded = np.zeros((len(array), *layout.shape), dtype)
        with np.errstate(over="ignore"):
            padded[:, *map(slice, extent)] = array
        return padded

    reindex = np.zeros((ndim + 1, ndim + 1))
    reindex[-1, -1] = 1
    for new, (old, flip) in enumerate(layout.axes):
        reindex[old, new], reindex[old, -1] = (-1, image.shape[old] - 1) if flip else (1, 0)
    if geometry.is_traced(image.affine):
        affine: Any = jnp.matmul(image.affine, jnp.asarray(reindex, image.affine.dtype), precision="highest")
    else:
        affine = np.asarray(image.affine, np.float64) @ reindex

    data, weights = place(image.data), None if mask is None else place(weights_on(mask, image))[0]
    has_holes = image.data.dtype.kind not in "biu" and (geometry.is_traced(data) or not np.isfinite(data).all())
    return Volume(data, weights, affine.astype(dtype), np.array(extent, dtype), has_holes=bool(has_holes))  # type: ignore[arg-type]


def spread_points(count: int, ndim: int) -> np.ndarray:
    """Return points that cover the unit cube evenly: the additive recurrence on the generalised golden ratio."""
    ratio = 2.0
    for _ in range(64):
        ratio = (1 + ratio) ** (1 / (ndim + 1))
    return (0.5 + np.arange(count)[:, None] * ratio ** -np.arange(1.0, ndim + 1)) % 1


def _intensity_range(data: Array, counted: Array, extent: Array) -> tuple[Array, Array]:
    """Return a low quantile, and a high quantile of what lies above it, so that a wide background does not matter."""
    index = jnp.asarray(spread_points(_QUANTILE_SAMPLES, data.ndim), data.dtype) * extent[None]
    where = tuple(geometry.split(index.astype(jnp.int32)))
    samples = jnp.sort(jnp.where(counted[where], data[where], jnp.inf))
    count = jnp.sum(samples < jnp.inf).astype(data.dtype)
    low = samples[(_QUANTILE * count).astype(jnp.int32)]
    above = jnp.sum((samples > low) & (samples < jnp.inf)).astype(data.dtype)
    high = samples[jnp.maximum(count - 1 - jnp.floor(_QUANTILE * above), 0).astype(jnp.int32)]

    def extremes() -> tuple[Array, Array]:
        least, most = jnp.min(data, where=counted, initial=jnp.inf), jnp.max(data, where=counted, initial=-jnp.inf)
        return jnp.where(most >= least, least, 0), jnp.where(most >= least, most, 0)

    return jax.lax.cond(above >= 8, lambda: (low, high), extremes)


def _fill(data: Array, known: Array) -> Array:
    """Replace unknown voxels by an average of the known ones nearby, so that their borders do not look like edges."""
    stack = jnp.concatenate([data, known[None].astype(data.dtype)])
    near, far = jax.lax.map(lambda sigma: gaussian(stack, sigma, known.ndim), jnp.array([0.7, 6], data.dtype))
    blend = near + 1e-3 * far
    return jnp.where(known[None], data, blend[:-1] / (blend[-1:] + 1e-12))


@kernel()
def normalize(volume: Volume) -> Volume:
    """Scale each channel to about [0, 1], and turn voxels that are not finite into masked ones."""
    data, weights, shape = volume.data, volume.weights, volume.data.shape[1:]
    known = within = inside(volume.extent, geometry.mesh(geometry.index_axes(shape, data.dtype)))
    if volume.has_holes:
        finite = jnp.isfinite(data).all(0)
        known, data = within & finite, jnp.where(finite[None], data, 0)
        weights = jnp.where(finite, jnp.ones((), data.dtype) if weights is None else weights, 0)
    low, high = jax.lax.map(lambda channel: _intensity_range(channel, known, volume.extent), data)
    offset, scale = (x.reshape(-1, *(1,) * len(shape)) for x in (low, high - low))
    data = (data - offset) * trees.divide(1.0, scale)
    known = known & jnp.all(jnp.abs(data) < _EXTREME, 0)
    data = jnp.where(known[None], jnp.clip(data, -_MARGIN, 1 + _MARGIN), 0)
    data = jax.lax.cond(jnp.any(within & ~known), _fill, lambda data, known: data, data, known)
    return Volume(data, weights, volume.affine, volume.extent, offset, scale)
