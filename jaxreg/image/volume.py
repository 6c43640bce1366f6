"""An image in the form that the solver works on: reoriented, with its channels first."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxreg.backend.arrays import namespace
from jaxreg.core.struct import Struct, static
from jaxreg.image.image import Image, orientation


class Layout(NamedTuple):
    """How an image is arranged.

    Attributes:
        axes: for each new axis, the image's axis and whether it is reversed. Turning every image towards RAS makes
            the result independent of how it was stored.
        shape: a rounded size. Control grids cover it, and programs for a whole level take arrays padded to it.
        factors: along each new axis, how many of the image's voxels are averaged into one. Each is a power of two.
    """

    axes: tuple[tuple[int, bool], ...]
    shape: tuple[int, ...]
    factors: tuple[int, ...]

    @classmethod
    def of(cls, image: Image, *, coarse: bool, factors: tuple[int, ...] | None = None) -> "Layout":
        """The fixed image is padded little, as every voxel of it costs time. The moving one can be padded more."""
        layout = cls(orientation(image.affine), (), factors or (1,) * image.ndim)
        return layout._replace(shape=tuple(_round_up(size, coarse) for size in layout.extent(image)))

    @classmethod
    def as_stored(cls, image: Image) -> "Layout":
        """Return the layout that neither turns nor pads, and so reads no affine."""
        return cls(tuple((axis, False) for axis in range(image.ndim)), image.shape, (1,) * image.ndim)

    def extent(self, image: Image) -> tuple[int, ...]:
        """Return an image's size when it is arranged, before padding."""
        return tuple(-(-size // factor) for size, factor in zip(self.permute(image.shape), self.factors, strict=True))

    def spacing(self, image: Image) -> np.ndarray:
        """Return an image's voxel size when it is arranged."""
        return np.multiply(self.permute(np.asarray(image.spacing)), self.factors)

    @property
    def reduction(self) -> float:
        """The mean voxel when it is arranged, over the image's own."""
        return math.prod(self.factors) ** (1 / len(self.factors))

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

    def padded(self, shape: tuple[int, ...]) -> "Volume":
        """Return it in arrays of another size, which must hold its extent."""
        if self.data.shape[1:] == shape:
            return self

        def resized(array: Array) -> Array:
            array = array[..., *map(slice, shape)]
            return namespace(array).pad(
                array,
                [(0, room - n) for room, n in zip((*array.shape[: -self.ndim], *shape), array.shape, strict=True)],
            )

        return self.replace(data=resized(self.data), weights=None if self.weights is None else resized(self.weights))
