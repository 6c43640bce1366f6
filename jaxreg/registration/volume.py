"""An image in the form that the solver works on: reoriented, and padded to a common size."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxreg.image import geometry
from jaxreg.image.image import Image, orientation
from jaxreg.optim.struct import Struct, static
from jaxreg.transforms.affine import Affine
from jaxreg.transforms.warping import warp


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
