"""From an image and its mask to the volume that the solver works on."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.backend.arrays import float_type, is_traced, runs_on_host
from jaxreg.backend.loops import for_each
from jaxreg.image import geometry
from jaxreg.image.image import Image
from jaxreg.image.intensities import normalize
from jaxreg.image.pyramid import LevelImage, shrink, shrink_labels
from jaxreg.image.volume import Layout, Volume
from jaxreg.objective.level import Contrast, ranges_of
from jaxreg.planning.plan import Plan
from jaxreg.registration.sides import Subject, same_grid
from jaxreg.transforms.affine import Affine
from jaxreg.transforms.warping import warp


def weights_on(mask: Image, image: Image) -> Any:
    """Return a mask on an image's grid, scaled so that its largest value is 1."""
    data = mask.data.reshape(mask.shape)
    xp: Any = jnp if is_traced(data) else np
    data = xp.asarray(data).astype(np.float32)
    data = xp.where(xp.isfinite(data) & (data > 0), data, 0)
    # Whole numbers are labels, which all count fully. Fractions are weights.
    data = xp.where(xp.all(data == xp.round(data)), xp.minimum(data, 1), data / xp.maximum(data.max(), 1e-30))
    if same_grid(image, mask):
        return data
    return warp(Image(data, mask.affine), Affine.identity(image.ndim), image, "nearest").data


def arrange(image: Image, mask: Image | None, layout: Layout, dtype: np.dtype) -> Volume:
    """Reorient an image and its mask: on the host if they are concrete, so that nothing is compiled."""
    ndim, extent = image.ndim, layout.permute(image.shape)
    if any(n > room for n, room in zip(extent, layout.shape, strict=True)):
        raise ValueError(
            f"An image of shape {image.shape} does not fit this plan. Make the plan from the largest images."
        )
    flips = tuple(slice(None, None, -1 if flip else 1) for _, flip in layout.axes)

    def place(array: Any) -> Any:
        array = array if is_traced(array) else np.asarray(array)
        array = array.reshape(*image.shape, -1).transpose(ndim, *layout.permute(range(ndim)))[:, *flips]
        if is_traced(array):
            return array.astype(dtype)
        with np.errstate(over="ignore"):
            return np.ascontiguousarray(array).astype(dtype, copy=False)

    reindex = np.zeros((ndim + 1, ndim + 1))
    reindex[-1, -1] = 1
    for new, (old, flip) in enumerate(layout.axes):
        reindex[old, new], reindex[old, -1] = (-1, image.shape[old] - 1) if flip else (1, 0)
    if is_traced(image.affine):
        affine: Any = geometry.product(image.affine, jnp.asarray(reindex, image.affine.dtype))
    else:
        affine = np.asarray(image.affine, np.float64) @ reindex

    data, weights = place(image.data), None if mask is None else place(weights_on(mask, image))[0]
    has_holes = image.data.dtype.kind not in "biu" and (is_traced(data) or not np.isfinite(data).all())
    volume = Volume(data, weights, affine.astype(dtype), np.array(extent, dtype), has_holes=bool(has_holes))  # type: ignore[arg-type]
    return volume if runs_on_host(volume) else volume.padded(layout.shape)


def arrange_sides(
    sides: Sequence[Subject[Image]], masks: Sequence[Image | None], layouts: Sequence[Layout]
) -> list[Subject[Volume]]:
    """Arrange the fixed subject and the moving one."""
    dtype = float_type(*(side.image.data for side in sides))

    def arrange_side(parts: tuple[Subject[Image], Image | None, Layout]) -> Subject[Volume]:
        side, mask, layout = parts
        found = side.map(lambda x: arrange(x, mask, layout, dtype), lambda x: arrange(x, None, layout, dtype))
        return found if runs_on_host(found) else found.map(lambda volume: volume.padded(layout.shape))

    return for_each(arrange_side, list(zip(sides, masks, layouts, strict=True)))


def padded_sides(sides: Sequence[Subject[Volume]], plan: Plan) -> list[Subject[Volume]]:
    shapes = plan.fixed.shape, plan.moving.shape
    return [side.map(functools.partial(Volume.padded, shape=shape)) for side, shape in zip(sides, shapes, strict=True)]


def normalized(sides: Sequence[Subject[Volume]], detect_padding: bool) -> list[Subject[Volume]]:
    return for_each(lambda side: side.map(lambda x: normalize(x, detect_padding), lambda labels: labels), sides)


def shrunk(side: Subject[Volume], factors: tuple[int, ...], sigma: Array) -> Subject[LevelImage]:
    return side.map(lambda volume: shrink(volume, factors, sigma), lambda labels: shrink_labels(labels, factors))


def further_images(
    images: Sequence[Subject[LevelImage]], sides: Sequence[Subject[Volume]]
) -> tuple[tuple[Contrast, ...], Any]:
    """Return the `others` and the `labels` of a level's `LevelData`, from its images and the volumes that they show."""
    (fixed, moving), ranges = images, map(ranges_of, *(side.others for side in sides))
    labels = None if fixed.labels is None or moving.labels is None else (fixed.labels.values, moving.labels.values)
    return tuple(map(Contrast, fixed.others, moving.others, ranges)), labels
