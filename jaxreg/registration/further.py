"""Further images of a subject, other contrasts and labels, on the grid of its first."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxreg.backend.arrays import concrete, is_traced, namespace
from jaxreg.backend.ops import isin
from jaxreg.image.image import Image
from jaxreg.transforms.affine import Affine
from jaxreg.transforms.antialiasing import box_averaged
from jaxreg.transforms.warping import warp, warp_labels

_EXACT = 16_777_213
"""The largest prime that single precision holds. Labels are compared by their remainders."""
_FINER = 1.3
"""An image with this many voxels to one of the new grid is averaged before it is resampled."""


def same_grid(image: Image, other: Image) -> bool:
    """Whether two grids are known to agree within a quarter of a voxel."""
    if image.shape != other.shape or is_traced(image.affine, other.affine):
        return False
    drift = np.abs(np.linalg.solve(image.affine, other.affine) - np.eye(image.ndim + 1)) @ np.r_[image.shape, 1]
    return bool(drift.max() < 0.25)


def _averaged(image: Image, like: Image) -> Image:
    """Average an image over the voxels of a coarser grid, so that resampling keeps all its signal."""
    if is_traced(image.affine, like.affine):
        return image
    widths = np.linalg.norm(np.linalg.solve(image.affine, like.affine)[:-1, :-1], axis=1)
    return image if widths.max() < _FINER else image.replace(data=box_averaged(image.data, np.maximum(widths, 1)))


def contrast_on(image: Image, like: Image) -> Image:
    """Return another contrast on a subject's grid, with NaN where it was not scanned."""
    if same_grid(image, like) and np.allclose(image.affine, like.affine, rtol=0, atol=1e-3 * min(like.spacing)):
        return like.replace(data=image.data)
    return warp(_averaged(image, like), Affine.identity(like.ndim), like, fill=np.nan)


def labels_on(maps: Sequence[Image], likes: Sequence[Image]) -> list[Image]:
    """Return two label maps on their subjects' grids. A label that only one has becomes background."""
    placed = [
        (own if same_grid(own, like) else warp_labels(own, Affine.identity(like.ndim), like, 0)).data
        for own, like in zip(maps, likes, strict=True)
    ]
    first, second = (_numbered(concrete(data)) for data in placed)
    return [
        like.replace(data=namespace(own, other).where(isin(own, other), own, 0).reshape(like.shape))
        for like, own, other in zip(likes, (first, second), (second, first), strict=True)
    ]


def _numbered(labels: Any) -> Any:
    if labels.dtype.kind == "f":
        labels = namespace(labels).nan_to_num(labels).round()
    return (labels % _EXACT if labels.dtype.itemsize >= 4 else labels).astype(np.int32)
