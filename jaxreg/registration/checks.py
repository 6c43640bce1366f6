"""Images, masks and labels that cannot be registered."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxreg.backend.arrays import is_traced
from jaxreg.image.colour import is_picture
from jaxreg.image.image import Image, channels, check_single
from jaxreg.image.subject import Subject
from jaxreg.registration.arrangement import weights_on
from jaxreg.transforms import Transform
from jaxreg.transforms.composed import dimension_of


def check_shapes(
    fixed: Image, moving: Image, names: tuple[str, str] = ("fixed", "moving"), *, multichannel: bool = True
) -> None:
    """Refuse images that cannot be compared. Volumes may have channels only where the user chose the metric."""
    for name, image in zip(names, (fixed, moving), strict=True):
        check_single(image, name)
        differ = channels(fixed) != channels(moving) and not (is_picture(fixed) and is_picture(moving))
        if channels(image) > 1 and (differ or (image.ndim == 3 and not multichannel)):
            kind = (
                "a 4D image where a volume is needed"
                if image.ndim == 3
                else "an image with other channels than its pair"
            )
            raise ValueError(
                f"{name} is {kind}: its shape is {image.data.shape}. Take one channel or time point; use "
                "`motion` for a series; or, for channels that both images have, name a metric such as 'ssd'."
            )
    if fixed.ndim != moving.ndim:
        raise ValueError(f"{names[0]} is {fixed.ndim}D but {names[1]} is {moving.ndim}D. Both must be 2D, or both 3D.")


def check_mask(mask: Image | None, image: Image, name: str) -> None:
    if mask is not None and (mask.ndim != image.ndim or channels(mask) > 1):
        raise ValueError(f"{name} has the shape {mask.data.shape}, but must be one {image.ndim}D image.")


def check_extras(fixed: Image, fixed_mask: Image | None, moving_mask: Image | None, initial: Transform | None) -> None:
    check_mask(fixed_mask, fixed, "fixed_mask")
    check_mask(moving_mask, fixed, "moving_mask")
    if initial is not None and dimension_of(initial) not in (None, fixed.ndim):
        raise ValueError(f"initial is a {dimension_of(initial)}D transform, but the images are {fixed.ndim}D.")


def _varies(data: np.ndarray, ndim: int) -> bool:
    """Whether a few voxels already show contrast, as nearly always. NumPy is slow to reduce a whole picture."""
    few = data[tuple(slice(None, None, size // 16 + 1) for size in data.shape[:ndim])]
    return bool(np.any(np.isfinite(few) & np.isfinite(first := few[(slice(1),) * ndim]) & (few != first)))


def check_contents(image: Image, mask: Image | None, name: str, mask_name: str) -> None:
    """Refuse an image with nothing to align, and a mask that selects nothing."""
    if not is_traced(image) and not _varies(np.asarray(image.data), image.ndim):
        data = np.asarray(image.data)
        axes = tuple(range(image.ndim))
        low, high = data.min(axes), data.max(axes)
        if not (np.isfinite(low).all() and np.isfinite(high).all()):
            finite = np.isfinite(data)
            if not finite.any():
                raise ValueError(f"{name} has no finite voxel. Check how it was made.")
            low, high = data.min(axes, where=finite, initial=np.inf), data.max(axes, where=finite, initial=-np.inf)
        if np.all(low >= high):
            raise ValueError(
                f"{name} is constant: every voxel is {np.min(low)}, so there is nothing to align. Check the image."
            )
    check_mask_covers(mask, image, name, mask_name)


def check_mask_covers(mask: Image | None, image: Image, name: str, mask_name: str) -> None:
    if mask is not None and not is_traced(mask, image.affine):
        if not np.any(np.asarray(mask.data) > 0):
            raise ValueError(
                f"{mask_name} is empty: no voxel is above zero. Pass a mask that covers the region to align."
            )
        if not np.any(np.asarray(weights_on(mask, image)) > 0):
            raise ValueError(
                f"{mask_name} is empty within {name}: it covers none of its voxels. Check that their headers agree."
            )


def as_pair(value: Any, name: str, parts: str) -> tuple[Any, Any]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise TypeError(f"{name} must be a pair, ({parts}), not {type(value).__name__}.")
    return value[0], value[1]


def check_labels(labels: Image, image: Image, name: str) -> None:
    if labels.ndim != image.ndim or channels(labels) > 1:
        raise ValueError(f"{name} has the shape {labels.data.shape}, but must be one {image.ndim}D map of labels.")
    if not is_traced(labels.data) and labels.data.dtype.kind == "f":
        data = np.asarray(labels.data)
        if np.any(np.abs(data - np.round(data)) > 1e-3):
            raise ValueError(
                f"{name} holds fractions, so it is no label map. Resample labels with warp_labels, and pass "
                "probabilities in `also`."
            )


def check_further(subjects: Sequence[Subject[Image]]) -> None:
    """Refuse other contrasts and labels that, on their subjects' grids, have nothing to align."""
    for subject, role in zip(subjects, ("fixed", "moving"), strict=True):
        for index, other in enumerate(subject.others):
            name = f"The {role} image of also[{index}]"
            if not is_traced(other.data) and not np.isfinite(np.asarray(other.data)).any():
                raise ValueError(f"{name} has no voxel within {role}. Their headers must put them in one space.")
            check_contents(other, None, name, "")
        if subject.labels is not None and not is_traced(subject.labels.data) and not np.any(subject.labels.data):
            raise ValueError(
                "The two label maps share no label within their images. Number the same structures alike, and check "
                "that each map's header agrees with its image's."
            )
