"""Scaling a volume's intensities to about [0, 1], whatever their units and outliers."""

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxreg.backend.arrays import namespace
from jaxreg.backend.kernels import portable
from jaxreg.backend.loops import apply_if
from jaxreg.backend.ops import largest, take
from jaxreg.backend.separable import along, separable
from jaxreg.core import trees
from jaxreg.image import geometry
from jaxreg.image.filters import averaging_matrix, gaussian
from jaxreg.image.interpolation import inside, nearest_offsets
from jaxreg.image.padding import without_padding
from jaxreg.image.pyramid import too_small
from jaxreg.image.volume import Volume

_QUANTILE = 0.005
_SAMPLES, _FEWEST = 8192, 8
_MARGIN = 0.5
"""Intensities are clipped this far beyond [0, 1]."""
_EXTREME = 20
"""A voxel this many ranges away is no measurement, and takes its neighbours' value."""

Ranges = Float[Array, "2 channel"]


def _within(volume: Volume) -> Array:
    return inside(volume.extent, geometry.mesh(geometry.index_axes(volume.data.shape[1:], volume.data)))


def _finite(volume: Volume) -> Array | bool:
    return namespace(volume).isfinite(volume.data).all(0) if volume.has_holes else True


@portable("turned")
def _sample(volume: Volume, turned: bool) -> Float[Array, "channel sample"]:
    """Return voxels from all over the volume, with infinity for those that are not finite."""
    xp = namespace(volume)
    unit = geometry.spread_points(_SAMPLES, volume.ndim).astype(volume.data.dtype)
    if not turned:  # The same voxels, whichever way they are stored.
        unit = (unit - 0.5) @ geometry.towards_ras(volume.affine) + 0.5
    offsets = nearest_offsets(volume.data.shape[1:], [x * n - 0.5 for x, n in zip(unit.T, volume.extent, strict=True)])
    samples = take(volume.data.reshape(len(volume.data), -1), offsets)
    return xp.where(xp.isfinite(samples).all(0, keepdims=True), samples, xp.inf)


@portable()
def _quantiles(samples: Array) -> tuple[Ranges, Array]:
    """Return a low quantile, and a high quantile of what lies above it, so that a wide background does not matter.

    Also return whether a channel has too few samples above the low one. Its range is then NaN.
    """
    xp = namespace(samples)
    finite, ends = samples < xp.inf, int(_QUANTILE * _SAMPLES) + 1

    def count(condition: Array) -> Array:
        return xp.sum(condition, 1, samples.dtype, keepdims=True)

    def ranked(values: Array, rank: Array) -> Array:
        return xp.take_along_axis(largest(values, ends), rank.astype(xp.int32), 1)

    low = -ranked(-samples, _QUANTILE * count(finite))
    above = count(finite & (samples > low))
    high = ranked(xp.where(finite, samples, -xp.inf), _QUANTILE * above)
    ranges = xp.where(above >= _FEWEST, xp.concatenate([low, high], 1), xp.nan).T
    return ranges, xp.isnan(ranges).any()


@portable()
def _extremes(ranges: Ranges, volume: Volume) -> Ranges:
    """Fill in the missing ranges with the least and the greatest voxel."""
    xp = namespace(volume)
    counted, axes = (_within(volume) & _finite(volume))[None], tuple(range(1, volume.data.ndim))
    least = xp.min(volume.data, axes, where=counted, initial=xp.inf)
    most = xp.max(volume.data, axes, where=counted, initial=-xp.inf)
    return xp.where(xp.isnan(ranges), xp.where((most >= least)[None], xp.stack([least, most]), 0), ranges)


def _without_holes(volume: Volume) -> tuple[Array, Array | None]:
    """Return the data and the weights, with zeros in both where a voxel is not finite."""
    if not volume.has_holes:
        return volume.data, volume.weights
    xp, finite = namespace(volume), _finite(volume)
    weights = xp.ones((), volume.data.dtype) if volume.weights is None else volume.weights
    return xp.where(xp.expand_dims(finite, 0), volume.data, 0), xp.where(finite, weights, 0)


def _scale(data: Array, ranges: Ranges) -> tuple[Array, Array, Array]:
    offset, scale = (along(x, 0, data.ndim) for x in (ranges[0], ranges[1] - ranges[0]))
    return (data - offset) * trees.divide(1.0, scale), offset, scale


@portable()
def _rescale(volume: Volume, ranges: Ranges) -> tuple[Volume, Array, Array]:
    """Return the scaled volume, which of its voxels are known, and whether any is not."""
    xp = namespace(volume)
    (data, weights), within, finite = _without_holes(volume), _within(volume), _finite(volume)
    data, offset, scale = _scale(data, ranges)
    known = within & finite & xp.all(xp.abs(data) < _EXTREME, 0)
    data = xp.where(known[None], xp.clip(data, -_MARGIN, 1 + _MARGIN), 0)
    return Volume(data, weights, volume.affine, volume.extent, offset, scale), known, xp.any(within & ~known)


@portable()
def _fill(data: Array, known: Array) -> Array:
    """Replace unknown voxels by an average of the known ones nearby, so that their borders do not look like edges."""
    xp, dtype = namespace(data), data.dtype
    # At half the resolution, which is several times faster and as good for values that have no weight.
    axes = [(np.arange(n, dtype=dtype), np.arange(0.5, n, 2, dtype=dtype)) for n in known.shape]
    down = [averaging_matrix(len(x), len(x), halves, 2, 0.5) for x, halves in axes]  # type: ignore[arg-type]
    up = [averaging_matrix(len(halves), len(halves), x / 2 - 0.25, 1, 0.3) for x, halves in axes]  # type: ignore[arg-type]
    near = xp.concatenate([separable(down, data), separable(down, known.astype(dtype))[None]])
    blend = near + 1e-3 * gaussian(near, 3.0, known.ndim)
    return xp.where(known[None], data, separable(up, blend[:-1] / (blend[-1:] + 1e-12)))


@portable()
def _masked_as_holes(volume: Volume) -> Volume:
    assert volume.weights is not None
    xp = namespace(volume)
    hidden = (volume.weights <= 0) & ~too_small(volume.weights, volume.extent.prod(), np.inf)
    return volume.replace(data=xp.where(hidden[None], xp.nan, volume.data), has_holes=True)


def _ranges(volume: Volume, turned: bool) -> Ranges:
    ranges, sparse = _quantiles(_sample(volume, turned))
    return apply_if(sparse, _extremes, ranges, volume)


@portable()
def rescaled(volume: Volume) -> Array:
    """Return the voxels of a volume in any orientation as `normalize` scales them, with nothing hidden or filled in."""
    xp, ranges = namespace(volume), _ranges(volume if volume.weights is None else _masked_as_holes(volume), False)
    finite = xp.isfinite(volume.data)
    return xp.where(finite, xp.clip(_scale(xp.where(finite, volume.data, 0), ranges)[0], -_MARGIN, 1 + _MARGIN), np.nan)


@portable()
def as_measured(volume: Volume) -> Volume:
    """In place of `normalize`: keep the intensities, and give no weight to what is not finite."""
    xp, unit = namespace(volume), np.ones((1,) * volume.data.ndim, volume.data.dtype)
    return Volume(*_without_holes(volume), volume.affine, volume.extent, xp.asarray(0 * unit), xp.asarray(unit))


def normalize(volume: Volume, detect_padding: bool, *, turned: bool = True) -> Volume:
    """Scale each channel to about [0, 1], and hide what is masked, not finite or padding from every later step.

    A very small mask hides nothing, as the coarse alignment needs what surrounds it. `turned` says that the volume
    lies along the RAS axes.
    """
    volume = without_padding(volume) if detect_padding else volume
    if volume.weights is not None:
        volume = _masked_as_holes(volume)
    scaled, known, gaps = _rescale(volume, _ranges(volume, turned))
    return scaled.replace(data=apply_if(gaps, _fill, scaled.data, known))


@portable()
def hidden_share(before: Volume, after: Volume) -> Array:
    """Return the share of a volume that counted before some step, and has no weight after it."""
    if after.weights is None:
        return namespace(before, after).zeros((), after.extent.dtype)
    hidden = (after.weights <= 0) & _within(after) & _finite(before)
    hidden &= True if before.weights is None else before.weights > 0
    return hidden.sum(dtype=after.extent.dtype) / after.extent.prod()
