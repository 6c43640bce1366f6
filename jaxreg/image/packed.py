"""Arrays of any shape in buffers of a few sizes, so that one compiled program reads them all."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxreg.backend.arrays import aligned, to_device
from jaxreg.backend.chunks import pack
from jaxreg.backend.fusion import fuse_outputs
from jaxreg.backend.kernels import kernel
from jaxreg.backend.ops import map_channels, take, with_numpy_form
from jaxreg.core.struct import Struct, static
from jaxreg.image.geometry import Coordinates
from jaxreg.image.interpolation import cubic_values, interpolate, lookup, nearest_offsets

_CHUNK = 33_040


class PackedImage(Struct, eq=False):
    """The channels of an image, one after another in a buffer.

    Attributes:
        shape: of a channel.
        last: the coordinates beyond which the edge is read.
        zoom: how many voxels make one step of the coordinates that the methods take.
    """

    flat: Array
    shape: Array
    last: Array
    zoom: Array
    channels: int = static()

    @classmethod
    def of(cls, channels: Any, dtype: Any, last: Any = None, zoom: Any = 1) -> "PackedImage":
        shape = np.array(channels.shape[1:], np.uint32)
        last = np.asarray(shape - 1 if last is None else last * np.asarray(zoom), dtype)
        return cls(pack(channels, dtype), *to_device((shape, last, np.full(len(shape), zoom, dtype))), len(channels))  # type: ignore[call-arg]

    def with_gradient(self, coordinates: Coordinates, equal: Array | None = None) -> list[Sequence[Array]]:
        """Under a trace, return each channel's linear interpolant and its derivative along each axis. See `lookup`."""
        starts = [np.uint32(channel) * math.prod(list(self.shape)) for channel in range(self.channels)]
        zooms = list(self.zoom)
        zoomed = list(map(operator.mul, coordinates, zooms))
        found = [lookup(self.flat, self.shape, start, zoomed, 1, self.last, equal) for start in starts]
        return [fuse_outputs([value, *map(operator.mul, slopes, zooms)]) for value, *slopes in found]

    def at(self, coordinates: Coordinates, degree: int = 1) -> Any:
        """Return the channels at any number of concrete points, as a NumPy array."""
        shape, points = np.asarray(self.shape).tolist(), np.broadcast_arrays(*coordinates)
        if degree == 0:  # Labels have no zoom.
            channels = np.asarray(self.flat)[: self.channels * math.prod(shape)].reshape(self.channels, -1)
            return take(channels, nearest_offsets(shape, points))  # type: ignore[arg-type]
        flat = [x.reshape(-1) for x in points]
        values = np.empty((self.channels, len(flat[0])), self.flat.dtype)
        chunk, zooms = aligned((len(flat), _CHUNK), values.dtype), np.asarray(self.zoom)
        for start in range(0, len(flat[0]), _CHUNK):
            found = values[:, start : start + _CHUNK]
            for row, x, zoom in zip(chunk, flat, zooms, strict=True):
                np.multiply(x[start : start + _CHUNK], zoom, out=row[: found.shape[1]])
            for channel, row in enumerate(found):
                offset = np.uint32(channel * math.prod(shape))
                row[:] = np.asarray(_read(self.flat, self.shape, offset, self.last, chunk, degree))[: len(row)]
        return values.reshape(self.channels, *points[0].shape)


@kernel("degree", small=True, hot=True)
def _read(flat: Array, shape: Array, start: Array, last: Array, points: Array, degree: int) -> Array:
    if degree == 3:
        return cubic_values(flat, shape, start, jax.numpy.unstack(points), last)
    return fuse_outputs(lookup(flat, shape, start, jax.numpy.unstack(points), degree, last)[:1])[0]


def _packed_reader(channels: Any, dtype: Any, degree: int, last: Any) -> Callable[[Coordinates], Array]:
    return functools.partial(PackedImage.of(channels, dtype, last).at, degree=degree)


@with_numpy_form(_packed_reader)
def channel_reader(channels: Any, dtype: Any, degree: int, last: Any) -> Callable[[Coordinates], Array]:
    """Return the function that interpolates each channel at many points, by a compiled program even for NumPy's."""
    return lambda points: map_channels(interpolate, channels.astype(dtype), points, degree, last)
