"""Scaling a volume's intensities to about [0, 1], whatever their units and outliers."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxreg.image import geometry
from jaxreg.image.filters import gaussian
from jaxreg.image.interpolation import inside, nearest_offsets
from jaxreg.image.kernels import along, kernel, rarely
from jaxreg.optim import trees
from jaxreg.registration.volume import Volume

_QUANTILE = 0.005
_SAMPLES, _FEWEST = 8192, 8
_MARGIN = 0.5
"""Intensities are clipped this far beyond [0, 1]."""
_EXTREME = 20
"""A voxel this many ranges away is no measurement, and takes its neighbours' value."""

Ranges = Float[Array, "2 channel"]


def _within(volume: Volume) -> Array:
    return inside(volume.extent, geometry.mesh(geometry.index_axes(volume.data.shape[1:], volume.data.dtype)))


def _finite(volume: Volume) -> Array | bool:
    return jnp.isfinite(volume.data).all(0) if volume.has_holes else True


@kernel()
def _sample(volume: Volume) -> Float[Array, "channel sample"]:
    """Return voxels from all over the volume, with infinity for those that are not finite."""
    unit = geometry.spread_points(_SAMPLES, volume.ndim).astype(volume.data.dtype)
    offsets = nearest_offsets(volume.data.shape[1:], [x * n - 0.5 for x, n in zip(unit.T, volume.extent, strict=True)])
    samples = volume.data.reshape(len(volume.data), -1).at[:, offsets].get(mode="promise_in_bounds")
    return jnp.where(jnp.isfinite(samples).all(0, keepdims=True), samples, jnp.inf)


@kernel()
def _quantiles(samples: Array) -> tuple[Ranges, Array]:
    """Return a low quantile, and a high quantile of what lies above it, so that a wide background does not matter.

    Also return whether a channel has too few samples above the low one. Its range is then NaN.
    """

    def channel(ordered: Array) -> Array:
        count = jnp.sum(ordered < jnp.inf, dtype=ordered.dtype)
        low = ordered[(_QUANTILE * count).astype(jnp.uint32)]
        above = count - jnp.sum(ordered <= low, dtype=ordered.dtype)
        high = ordered[jnp.maximum(count - 1 - jnp.floor(_QUANTILE * above), 0).astype(jnp.uint32)]
        return jnp.where(above >= _FEWEST, jnp.stack([low, high]), jnp.nan)

    ranges = jax.lax.map(channel, jnp.sort(samples)).T
    return ranges, jnp.isnan(ranges).any()


@kernel()
def _extremes(ranges: Ranges, volume: Volume) -> Ranges:
    """Fill in the missing ranges with the least and the greatest voxel."""
    counted, axes = (_within(volume) & _finite(volume))[None], range(1, volume.data.ndim)
    least = jnp.min(volume.data, axes, where=counted, initial=jnp.inf)
    most = jnp.max(volume.data, axes, where=counted, initial=-jnp.inf)
    return jnp.where(jnp.isnan(ranges), jnp.where((most >= least)[None], jnp.stack([least, most]), 0), ranges)


@kernel()
def _rescale(volume: Volume, ranges: Ranges) -> tuple[Volume, Array, Array]:
    """Return the scaled volume, which of its voxels are known, and whether any is not."""
    data, weights, within, finite = volume.data, volume.weights, _within(volume), _finite(volume)
    if volume.has_holes:
        data = jnp.where(jnp.expand_dims(finite, 0), data, 0)
        weights = jnp.where(finite, jnp.ones((), data.dtype) if weights is None else weights, 0)
    offset, scale = (along(x, 0, data.ndim) for x in (ranges[0], ranges[1] - ranges[0]))
    data = (data - offset) * trees.divide(1.0, scale)
    known = within & finite & jnp.all(jnp.abs(data) < _EXTREME, 0)
    data = jnp.where(known[None], jnp.clip(data, -_MARGIN, 1 + _MARGIN), 0)
    return Volume(data, weights, volume.affine, volume.extent, offset, scale), known, jnp.any(within & ~known)


@kernel()
def _fill(data: Array, known: Array) -> Array:
    """Replace unknown voxels by an average of the known ones nearby, so that their borders do not look like edges."""
    stack = jnp.concatenate([data, known[None].astype(data.dtype)])
    near, far = jax.lax.map(lambda sigma: gaussian(stack, sigma, known.ndim), jnp.array([0.7, 6], data.dtype))
    blend = near + 1e-3 * far
    return jnp.where(known[None], data, blend[:-1] / (blend[-1:] + 1e-12))


def normalize(volume: Volume) -> Volume:
    """Scale each channel to about [0, 1], and turn voxels that are not finite into masked ones."""
    ranges, sparse = _quantiles(_sample(volume))
    scaled, known, gaps = _rescale(volume, rarely(sparse, _extremes, ranges, volume))
    return scaled.replace(data=rarely(gaps, _fill, scaled.data, known))
