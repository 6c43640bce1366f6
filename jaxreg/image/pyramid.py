"""The images of one level."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxreg.backend.arrays import namespace
from jaxreg.backend.kernels import portable
from jaxreg.backend.ops import map_channels
from jaxreg.backend.separable import apply_along, separable
from jaxreg.core.struct import Struct, static
from jaxreg.image import geometry
from jaxreg.image.filters import averaging_matrices, halving_matrix, neighbours
from jaxreg.image.interpolation import cubic_coefficients, interpolate, value_and_gradient
from jaxreg.image.packed import PackedImage, channel_reader
from jaxreg.image.volume import Volume

_SMALL_SHARE, _FEW_DETAILS = 0.03, 1000
LEVEL_BLUR = 0.2
_BORDER = 2
"""How many zeros surround an image that fades to zero outside."""


def shrink_factors(spacing: Sequence[float], shape: Sequence[int], target: float, least: int) -> tuple[int, ...]:
    """Return the power of two that brings each axis's voxels near `target`, erring fine, and leaves `least`."""
    wanted = [round(math.log2(target / step) - 0.15) for step in spacing]
    allowed = [math.floor(math.log2(size / least)) for size in shape]
    return tuple(1 << max(0, min(pair)) for pair in zip(wanted, allowed, strict=True))


class LevelImage(Struct, eq=False):
    """A volume at the resolution of one level. Its methods take coordinates that index `values`.

    Attributes:
        values: intensities, or their spline coefficients.
        weights: how much each voxel counts, or None.
        extent: the size of the image within `values`, in level voxels. It need not be whole.
        factors: how many of the volume's voxels make one of these, along each axis.
        offset: with `scale`, as in `Volume`. None if the values are not intensities.
        degree: of the interpolation.
        border: how many zeros were put around `values`.
        curved: give linear interpolation the second derivative that its kinks have on average.
        scattered: it is read at points that are far apart, for which another form of lookup is faster.
        finer: the values at `zoom` times as many places along each axis, or None. Intensities are read from these.
    """

    values: Float[Array, "channel *shape"]
    weights: Float[Array, " *shape"] | None
    extent: Array
    factors: tuple[int, ...] = static()
    offset: Array | None = None
    scale: Array | None = None
    degree: int = static(default=1)
    border: int = static(default=0)
    curved: bool = static(default=False)
    scattered: bool = static(default=False)
    finer: Array | None = None
    zoom: tuple[int, ...] = static(default=())

    @property
    def to_level(self) -> np.ndarray:
        """The matrix from the volume's indices to those of `values`."""
        matrix = np.diag([*(1 / np.array(self.factors)), 1])
        matrix[:-1, -1] = matrix.diagonal()[:-1] / 2 - 0.5 + self.border
        return matrix.astype(self.values.dtype)

    @property
    def last(self) -> Array:
        """The image's last voxel. Points are kept out of the padding beyond it, whose size must not matter."""
        return namespace(self.extent).ceil(self.extent) - 1

    def _zoomed(self, coordinates: geometry.Coordinates) -> tuple["LevelImage", geometry.Coordinates]:
        image = self.replace(
            values=self.finer, extent=self.last * np.array(self.zoom, self.extent.dtype) + 1, finer=None
        )
        return image, [x * zoom for x, zoom in zip(coordinates, self.zoom, strict=True)]

    def packed(self, dtype: Any, *, compact: bool = False) -> PackedImage:
        """Return what `at` reads, for the programs that all sizes share. It needs the `zoom`, and not `finer`."""
        zoom = self.zoom or (1,) * len(self.extent)
        return PackedImage.upsampled(self.values.astype(dtype, copy=False), self.last, zoom, compact=compact)

    def at(self, coordinates: geometry.Coordinates) -> Float[Array, "channel *n"]:
        if self.finer is not None:
            return LevelImage.at(*self._zoomed(coordinates))
        last = None if self.border else self.last

        def read(channel: Array, coordinates: geometry.Coordinates) -> Array:
            value = interpolate(channel, coordinates, self.degree, last, self.scattered)
            for axis, x in enumerate(coordinates if self.curved and self.degree == 1 else ()):
                # This term and its first derivative are zero.
                before, after = neighbours(channel, axis)
                bend = jax.lax.stop_gradient(interpolate(before - 2 * channel + after, coordinates, 1, last))
                within = x >= 0 if last is None else (x >= 0) & (x <= last[axis])
                value = value + jnp.where(within, bend, 0) * (x - jax.lax.stop_gradient(x)) ** 2 / 2
            return value

        return map_channels(read, self.values, coordinates)

    def with_gradient(self, channel: Array | int, coordinates: geometry.Coordinates) -> Sequence[Array]:
        """Return one channel's value and its derivative along each axis."""
        if self.finer is not None:
            image, coordinates = self._zoomed(coordinates)
            value, *slopes = image.with_gradient(channel, coordinates)
            return [value, *(slope * zoom for slope, zoom in zip(slopes, self.zoom, strict=True))]
        return value_and_gradient(self.values[channel], coordinates, self.degree, None if self.border else self.last)

    def fade_at(self, coordinates: geometry.Coordinates, end: float = 0.5) -> Array:
        """Return 1 within the field of view, fading over half a voxel to zero at `end` beyond the outermost centres."""
        xp = namespace(self.extent, *coordinates)
        if self.border:
            return xp.ones_like(sum(coordinates[1:], coordinates[0]))
        fades = [
            xp.clip(2 * xp.minimum(x + end, n - (1 - end) - x), 0, 1)
            for x, n in zip(coordinates, self.extent, strict=True)
        ]
        return math.prod(fades[1:], start=fades[0])

    def weight_at(self, coordinates: geometry.Coordinates) -> Array:
        """Return how much each point counts: its mask value, fading to zero at the edge of the field of view."""
        return self.fade_at(coordinates) * self.mask_at(coordinates)

    def mask_at(self, coordinates: geometry.Coordinates) -> Array | float:
        if self.weights is None:
            return 1.0
        return interpolate(self.weights, [x - self.border for x in coordinates], 1, self.last, self.scattered)

    def sampled(self, coordinates: geometry.Coordinates) -> tuple[Array, Array]:
        """Return the values, interpolated linearly, and the weights at many points. In NumPy it outruns `at`."""

        def read(channels: Array) -> Array:
            return channel_reader(channels, channels.dtype, 1, self.last)(coordinates)

        weights = self.fade_at(coordinates)
        return read(self.values), weights if self.weights is None else weights * read(self.weights[None])[0]

    def coverage(self) -> Array:
        """Return the weight of every voxel, which is zero in the padding."""
        xp, index = namespace(self), geometry.mesh(geometry.index_axes(self.values.shape[1:], self.values))
        weights = math.prod(xp.clip(size - i, 0, 1) for size, i in zip(self.extent, index, strict=True))
        return xp.asarray(weights if self.weights is None else weights * self.weights)


def average(volume: Volume, centres: Sequence[Array], widths: Any, sigma: Array) -> tuple[Array, Array | None]:
    """Average the data and weights in boxes around a grid of centres, blurred by `sigma` millimetres."""
    sigmas, shape = sigma / geometry.spacing_of(volume.affine), volume.data.shape[1:]
    matrices = averaging_matrices(shape, volume.extent, centres, widths, sigmas)
    return separable(matrices, volume.data), None if volume.weights is None else separable(matrices, volume.weights)


def level_blur(shrink: Any) -> Any:
    """Return the usual blur of a level that is shrunk by some factor, in voxels of the volume."""
    return LEVEL_BLUR * shrink * (shrink > 1)


def block_centres(volume: Volume, factors: tuple[int, ...]) -> tuple[list[Array], Array]:
    """Return the centres of the blocks of `factors` voxels along each axis, and their widths."""
    xp, shape, dtype = namespace(volume), volume.data.shape[1:], volume.data.dtype
    centres = [(np.arange(-(-n // f), dtype=dtype) + 0.5) * f - 0.5 for n, f in zip(shape, factors, strict=True)]
    return centres, xp.array(factors, dtype)


@portable("factors")
def shrink(volume: Volume, factors: tuple[int, ...], sigma: Array) -> LevelImage:
    """Average blocks of `factors` voxels, blurred by `sigma` millimetres."""
    centres, widths = block_centres(volume, factors)
    return LevelImage(
        *average(volume, centres, widths, sigma), volume.extent / widths, factors, volume.offset, volume.scale
    )


@portable("factors")
def shrink_labels(volume: Volume, factors: tuple[int, ...]) -> LevelImage:
    """Keep the label in the middle of each block of `factors` voxels."""
    xp, labels = namespace(volume), volume.data
    for axis, (factor, end) in enumerate(zip(factors, volume.extent, strict=True), 1):
        middles = np.arange(0, labels.shape[axis], factor, dtype=np.int32) + factor // 2
        labels = xp.take(labels, xp.minimum(middles, end.astype(np.int32) - 1), axis)
    return LevelImage(labels, None, volume.extent / xp.array(factors, labels.dtype), factors)


def unchanged(volume: Volume) -> LevelImage:
    return LevelImage(volume.data, volume.weights, volume.extent, (1,) * volume.ndim, volume.offset, volume.scale)


def too_small(weights: Array, voxels: Array | int, detail: Array | float) -> Array:
    """Return whether a mask holds too little of an image to align it by. `detail` is the volume of the blur."""
    total = weights.sum()
    return (total > 0) & (total < _SMALL_SHARE * voxels) & (total < _FEW_DETAILS * detail)


def upsampled(image: LevelImage, zoom: tuple[int, ...]) -> LevelImage:
    """Return an image that is read from voxels half as long, along the axes whose zoom is 2.

    Linear interpolation blurs between voxels and not at them, which pulls a fit by a fraction of a voxel. This leaves
    a quarter of that blur, and a lookup takes no more steps.
    """
    finer = image.values
    for axis in reversed(range(len(zoom))):
        if zoom[axis] > 1:
            finer = apply_along(halving_matrix(finer.shape[axis + 1], image.last[axis]), finer, axis + 1)
    return image.replace(finer=finer, zoom=zoom)


def as_interpolant(image: LevelImage, degree: int, smoothing: Array | float | None, zero_outside: bool) -> LevelImage:
    """Prepare an image to be read between its voxels."""
    values, ndim = image.values, len(image.extent)
    if zero_outside:
        values = jnp.where(image.replace(weights=None).coverage()[None] > 0, values, 0)
    if degree == 3:
        values = cubic_coefficients(values, ndim, mirror=not zero_outside, smoothing=smoothing)
    if not zero_outside:
        return image.replace(values=values, degree=degree)
    values = jnp.pad(values, [(0, 0)] + [(_BORDER, _BORDER)] * ndim)
    return image.replace(values=values, degree=degree, border=_BORDER)
