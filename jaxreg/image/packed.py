"""Arrays of any shape in buffers of a few sizes, so that one compiled program reads them all."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.backend import workers
from jaxreg.backend.arrays import aligned, to_device
from jaxreg.backend.bands import some_rows
from jaxreg.backend.chunks import buffer_for, pack
from jaxreg.backend.fusion import fuse_outputs
from jaxreg.backend.kernels import kernel
from jaxreg.backend.loops import slab_rows
from jaxreg.backend.ops import map_channels, take, with_numpy_form
from jaxreg.backend.separable import apply_along
from jaxreg.core.struct import Struct, static
from jaxreg.image.filters import halving_matrix
from jaxreg.image.geometry import Coordinates
from jaxreg.image.interpolation import cubic_values, interpolate, lookup, nearest_offsets

_CHUNK, _SLAB = 33_040, 1 << 19
_TOP = 2**16 - 1


class PackedImage(Struct, eq=False):
    """The channels of an image, one after another in a buffer.

    Attributes:
        shape: of a channel.
        last: the coordinates beyond which the edge is read.
        zoom: how many voxels make one step of the coordinates that the methods take.
        coding: the offset and the step of a buffer of whole numbers, or None if it holds the values themselves.
    """

    flat: Array
    shape: Array
    last: Array
    zoom: Array
    channels: int = static()
    coding: Array | None = None

    @classmethod
    def of(cls, channels: Any, dtype: Any, last: Any = None) -> "PackedImage":
        shape = np.array(channels.shape[1:], np.uint32)
        last = np.asarray(shape - 1 if last is None else last, dtype)
        return cls(pack(channels, dtype), *to_device((shape, last, np.ones(len(shape), dtype))), len(channels))  # type: ignore[call-arg]

    @classmethod
    def upsampled(cls, channels: Any, last: Any, zoom: Sequence[int], *, compact: bool) -> "PackedImage":
        """Pack what `pyramid.upsampled` gives, a slab at a time.

        `compact` rounds it to 16 bits of twice its range, where fetching it takes longer than computing with it.
        """
        sizes, dtype = channels.shape[1:], channels.dtype
        matrices = {axis: halving_matrix(sizes[axis], last[axis]) for axis, x in enumerate(zoom) if x > 1}
        shape = [matrices[axis].shape[0] if axis in matrices else n for axis, n in enumerate(sizes)]
        if compact := compact and dtype == np.float32:
            low, corner = channels.min(), channels.flat[0]  # The first voxel is usually background, and stays exact.
            step = 2 * np.maximum(channels.max() - low, 1e-6) / _TOP
            offset = corner - step * np.round((corner - low) / step + _TOP / 4)
        buffer = buffer_for(len(channels) * math.prod(shape), np.uint16 if compact else dtype)
        finer = buffer[: len(channels) * math.prod(shape)].reshape(len(channels), *shape)

        def fill(rows: slice) -> None:
            values = channels[:, rows]
            if 0 in matrices:
                matrix, band = some_rows(jax.tree.map(lambda x: x[None], matrices[0]), rows, rows.stop - rows.start)
                values = apply_along(jax.tree.map(lambda x: x[0], matrix), channels[:, band], 1)
            values = (values - (offset - step / 2)) / step if compact else values
            for axis in sorted(matrices.keys() - {0}, reverse=True):
                values = apply_along(matrices[axis], values, axis + 1)
            finer[:, rows] = values.clip(0, _TOP, out=values) if compact else values

        count = slab_rows(shape, _SLAB)
        workers.each(fill, [slice(n, min(n + count, shape[0])) for n in range(0, shape[0], count)])
        numbers = np.array(shape, np.uint32), np.asarray(last * np.asarray(zoom), dtype), np.array(zoom, dtype)
        coding = np.array([offset, step], dtype) if compact else None
        return to_device(cls(buffer, *numbers, len(channels), coding))  # type: ignore[arg-type]

    def with_gradient(
        self, coordinates: Coordinates, equal: Array | None = None, channels: Sequence[Any] | None = None
    ) -> list[Sequence[Array]]:
        """Under a trace, return each channel's linear interpolant and its derivative along each axis. See `lookup`."""
        starts = [jnp.uint32(n) * math.prod(list(self.shape)) for n in channels or range(self.channels)]
        zooms = list(self.zoom)
        zoomed = list(map(operator.mul, coordinates, zooms))
        found = [lookup(self.flat, self.shape, start, zoomed, 1, self.last, equal) for start in starts]
        if self.coding is not None:
            offset, step = self.coding
            found, zooms = [[offset + step * value, *slopes] for value, *slopes in found], list(step * self.zoom)
        return [fuse_outputs([value, *map(operator.mul, slopes, zooms)]) for value, *slopes in found]

    def at(self, coordinates: Coordinates, degree: int = 1) -> Any:
        """Return the channels at any number of concrete points, as a NumPy array."""
        shape, points = np.asarray(self.shape).tolist(), np.broadcast_arrays(*coordinates)
        if degree == 0:  # Labels have no zoom.
            channels = np.asarray(self.flat)[: self.channels * math.prod(shape)].reshape(self.channels, -1)
            return take(channels, nearest_offsets(shape, points))  # type: ignore[arg-type]
        flat = [x.reshape(-1) for x in points]
        values = np.empty((self.channels, len(flat[0])), self.last.dtype)
        chunk, zooms = aligned((len(flat), _CHUNK), values.dtype), np.asarray(self.zoom)
        for start in range(0, len(flat[0]), _CHUNK):
            found = values[:, start : start + _CHUNK]
            for row, x, zoom in zip(chunk, flat, zooms, strict=True):
                np.multiply(x[start : start + _CHUNK], zoom, out=row[: found.shape[1]])
            for channel, row in enumerate(found):
                offset = np.uint32(channel * math.prod(shape))
                row[:] = np.asarray(_read(self.flat, self.shape, offset, self.last, chunk, degree))[: len(row)]
        if self.coding is not None:
            values = np.asarray(self.coding)[0] + np.asarray(self.coding)[1] * values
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
