"""The weighted average of registered images, in their mean shape and pose. It holds a few images at a time."""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxreg.backend import workers
from jaxreg.backend.limits import cores
from jaxreg.image.image import Image
from jaxreg.registration.arrangement import weights_on
from jaxreg.transforms import Affine, DisplacementField, Transform, compose
from jaxreg.transforms.affine import FAMILIES
from jaxreg.transforms.warping import displacement_field, warp

_MASKED = 1e-3
"""The weight of a voxel outside its image's mask. So it shows only where no image has a better one."""
_AT_ONCE = 4

Member = tuple[Image, Image | None]
"""An image and its mask."""


def scaled(member: Member) -> Image:
    """Return an image with its intensities in about [0, 1]."""
    image, mask = member
    data = np.asarray(image.data, np.float32)
    values = data if mask is None else data[np.asarray(weights_on(mask, image)) > 0]
    values = values[np.isfinite(values)]
    low = np.percentile(values, 0.5)
    high = np.percentile(values[values > low], 99) if np.any(values > low) else low + 1
    return image.replace(data=(data - np.float32(low)) / np.float32(high - low))


def _each(function: Callable[[int], Any], weights: Mapping[int, float]) -> Iterator[tuple[float, Any]]:
    """Yield each image's weight and a function of its number. A few are computed side by side."""
    numbers = iter(weights)
    while some := list(itertools.islice(numbers, min(cores(), _AT_ONCE))):
        yield from zip(map(weights.get, some), workers.each(function, some), strict=True)  # type: ignore[misc]


def _centring(
    template: Image,
    transform: Callable[[int], Transform],
    weights: Mapping[int, float],
    matrices: Mapping[int, np.ndarray],
) -> tuple[Transform, np.ndarray]:
    """Return the map from the mean shape to the template, and the mean pose.

    Poses are averaged apart from shapes, since the plain mean of several rotations would shrink the template.
    """
    affine = np.asarray(template.affine, np.float64)
    centre = affine[:-1] @ np.r_[(np.array(template.shape) - 1) / 2, 1]
    nearest: Any = functools.partial(FAMILIES["rigid"].nearest, centre=centre)
    poses = {n: nearest(matrices[n]) for n in weights}

    def shape(n: int) -> np.ndarray:
        return np.asarray(displacement_field(compose(transform(n), Affine(poses[n]).inverse()), template).data)

    mean = sum(weight * field for weight, field in _each(shape, weights)) / sum(weights.values())
    back = displacement_field(DisplacementField(np.asarray(mean), affine).inverse(), template)
    return DisplacementField(back.data, affine), nearest(np.average(list(poses.values()), 0, list(weights.values())))


def average(
    template: Image,
    member: Callable[[int], Member],
    transform: Callable[[int], Transform],
    weights: Mapping[int, float],
    matrices: Mapping[int, np.ndarray] | None,
) -> Image:
    """Average the images that have a weight, resampling each once. Where none has data, it is NaN.

    Given the `matrices` of their affines, it moves by the inverse of the mean transform. Without, it stays in place.
    """
    back, pose = (
        (Affine.identity(template.ndim), None)
        if matrices is None
        else _centring(template, transform, weights, matrices)
    )

    def resampled(n: int) -> tuple[np.ndarray, np.ndarray]:
        (image, mask), chain = member(n), compose(back, transform(n))
        values = np.asarray(warp(scaled((image, mask)), chain, template, "cubic", np.nan, antialias=True).data)
        counts = np.isfinite(values).astype(np.float32)
        if mask is not None:
            inside = np.asarray(warp(Image(weights_on(mask, image), image.affine), chain, template).data)
            counts *= np.maximum(inside, _MASKED).reshape(inside.shape + (1,) * (values.ndim - inside.ndim))
        return np.nan_to_num(values) * counts, counts

    total, count = np.zeros((2, *template.data.shape), np.float32)
    for weight, (values, counts) in _each(resampled, weights):
        total += weight * values
        count += weight * counts
    data = np.divide(total, count, out=np.full_like(total, np.nan), where=count > 0)
    return template.replace(data=data) if pose is None else Image(data, pose @ np.asarray(template.affine))
