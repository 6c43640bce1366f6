"""From an image and its mask to the volume that the solver works on."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.backend.arrays import concrete, float_type, is_traced, namespace, stop_gradient
from jaxreg.backend.loops import for_each
from jaxreg.backend.ops import contiguous, matmul, shape_to_compile
from jaxreg.image.geometry import zoomed
from jaxreg.image.image import Image
from jaxreg.image.intensities import hidden_share, normalize
from jaxreg.image.pattern import without_pattern
from jaxreg.image.reduction import block_means, block_middles
from jaxreg.image.subject import Subject
from jaxreg.image.volume import Layout, Volume
from jaxreg.registration.further import same_grid
from jaxreg.transforms.affine import Affine
from jaxreg.transforms.warping import warp

_WORTH_PADDING = 2


def weights_on(mask: Image, image: Image) -> Any:
    """Return a mask on an image's grid, scaled so that its largest value is 1. Booleans stand for 0 and 1."""
    data = concrete(mask.data).reshape(mask.shape)
    xp = namespace(data)
    if data.dtype.kind in "biu":
        data = data.astype(bool) if data.dtype.kind != "i" else data > 0
    else:
        data = data.astype(np.float32, copy=False)
        data = xp.where(xp.isfinite(data) & (data > 0), data, 0)
        # Whole numbers are labels, which all count fully. Fractions are weights.
        data = xp.minimum(data / xp.where(xp.all(data == xp.round(data)), 1, xp.maximum(data.max(), 1e-30)), 1)
    if same_grid(image, mask):
        return data
    return warp(Image(data, mask.affine), Affine.identity(image.ndim), image, "nearest").data


def arrange(image: Image, mask: Image | None, layout: Layout, dtype: np.dtype, *, labels: bool = False) -> Volume:
    """Reorient and reduce an image and its mask: on the host if they are concrete, so that nothing is compiled."""
    ndim, extent = image.ndim, layout.extent(image)
    if any(n > room for n, room in zip(extent, layout.shape, strict=True)):
        raise ValueError(
            f"An image of shape {image.shape} does not fit this plan. Make the plan from the largest images."
        )
    flips = tuple(slice(None, None, -1 if flip else 1) for _, flip in layout.axes)

    def turned(array: Any) -> Any:
        return concrete(array).reshape(*image.shape, -1).transpose(*layout.permute(range(ndim)), ndim)[flips]

    def channels_first(array: Any) -> Any:
        with np.errstate(over="ignore"):
            return contiguous(array.transpose(ndim, *range(ndim))).astype(dtype, copy=False)

    reindex = np.zeros((ndim + 1, ndim + 1))
    reindex[-1, -1] = 1
    for new, (old, flip) in enumerate(layout.axes):
        reindex[old, new], reindex[old, -1] = (-1, image.shape[old] - 1) if flip else (1, 0)
    reindex = zoomed(reindex, np.array(layout.factors, float))  # type: ignore[arg-type, assignment]
    if is_traced(image.affine):
        affine: Any = matmul(image.affine, jnp.asarray(reindex, image.affine.dtype))
    else:
        affine = np.asarray(image.affine, np.float64) @ reindex

    data, weights = turned(image.data), None if mask is None else turned(weights_on(mask, image))
    if layout.reduction > 1:
        data = block_middles(data, layout.factors) if labels else block_means(data, weights, layout.factors, dtype)
        weights = None if weights is None else block_means(weights, None, layout.factors, dtype)
    data, weights = channels_first(data), None if weights is None else channels_first(weights)[0]
    has_holes = image.data.dtype.kind not in "biu" and (is_traced(data) or not np.isfinite(data).all())
    return Volume(data, weights, affine.astype(dtype), np.array(extent, dtype), has_holes=bool(has_holes))  # type: ignore[arg-type]


def arrange_subjects(
    subjects: Sequence[Subject[Image]], masks: Sequence[Image | None], layouts: Sequence[Layout]
) -> list[Subject[Volume]]:
    """Arrange the fixed subject and the moving one."""
    dtype = float_type(*(subject.image.data for subject in subjects))

    def arrange_one(parts: tuple[Subject[Image], Image | None, Layout]) -> Subject[Volume]:
        subject, mask, layout = parts
        found = subject.map(
            lambda x: arrange(x, mask, layout, dtype), lambda x: arrange(x, None, layout, dtype, labels=True)
        )
        return padded(found, shape_to_compile(layout.shape, found))

    return for_each(arrange_one, list(zip(subjects, masks, layouts, strict=True)))


def padded(subject: Subject[Volume], shape: tuple[int, ...] | None) -> Subject[Volume]:
    return subject if shape is None else subject.map(lambda volume: volume.padded(shape))


def normalized(
    subjects: Sequence[Subject[Volume]], detect_padding: bool
) -> tuple[list[Subject[Volume]], dict[str, Any]]:
    """Return both subjects with their intensities scaled, and what was left out of their images."""

    def normalize_one(subject: Subject[Volume]) -> tuple[Subject[Volume], Array]:
        found = subject.map(lambda x: normalize(x, detect_padding), lambda x: x)
        return found, hidden_share(*stop_gradient((subject.image, found.image)))

    (fixed, own), (moving, other) = for_each(normalize_one, _one_shape(subjects))
    images, pattern = (
        without_pattern([fixed.image, moving.image]) if detect_padding else ([fixed.image, moving.image], 0 * own)
    )
    return [fixed._replace(image=images[0]), moving._replace(image=images[1])], left_out_of(own, other, pattern)


def left_out_of(fixed_padding: Any, moving_padding: Any, pattern: Any) -> dict[str, Any]:
    """Return the `left_out` of a `Result`, before anything is found to be unshared."""
    shares = {"fixed_padding": fixed_padding, "moving_padding": moving_padding, "sensor_pattern": pattern}
    return shares | {"unshared": 0 * pattern}


def scaled(image: Image, mask: Image | None, layout: Layout, dtype: Any, detect_padding: bool) -> tuple[Volume, Array]:
    """Return one image as a normalised volume, and the share of it that is padding."""
    volume = normalize(arranged := arrange(image, mask, layout, dtype), detect_padding)
    return volume, hidden_share(*stop_gradient((arranged, volume)))


def _one_shape(subjects: Sequence[Subject[Volume]]) -> Sequence[Subject[Volume]]:
    """Pad two traced subjects of similar shapes alike, so that what is done to each is compiled once."""
    shapes = [subject.image.data.shape[1:] for subject in subjects]
    common = tuple(map(max, *shapes))
    if not all(map(is_traced, subjects)) or math.prod(common) > _WORTH_PADDING * min(map(math.prod, shapes)):
        return subjects
    return [padded(subject, common) for subject in subjects]
