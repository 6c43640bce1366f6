"""The weighted average of registered images, in their mean shape and pose. It holds a few images at a time."""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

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


class Centring(NamedTuple):
    """The rigid part of each image's affine, and their mean. The plain mean of several rotations would shrink."""

    poses: Mapping[int, np.ndarray]
    mean: np.ndarray
    back: Affine

    @classmethod
    def of(cls, template: Image, matrices: Mapping[int, np.ndarray], weights: Mapping[int, float]) -> "Centring":
        """`back` leads from the next template to this one, as far as the affines tell."""
        centre = np.asarray(template.affine, np.float64)[:-1] @ np.r_[(np.array(template.shape) - 1) / 2, 1]
        nearest: Any = functools.partial(FAMILIES["rigid"].nearest, centre=centre)
        poses, shares = {n: np.asarray(nearest(matrices[n])) for n in weights}, list(weights.values())
        mean = np.asarray(nearest(np.average(list(poses.values()), 0, shares)))
        shape = np.average([np.linalg.solve(pose, matrices[n]) for n, pose in poses.items()], 0, shares)
        return cls(poses, mean, Affine(np.linalg.inv(mean @ shape)))


def _each(function: Callable[[int], Any], weights: Mapping[int, float]) -> Iterator[tuple[float, Any]]:
    """Yield each image's weight and a function of its number. A few are computed side by side."""
    numbers = iter(weights)
    while some := list(itertools.islice(numbers, min(cores(), _AT_ONCE))):
        yield from zip(map(weights.get, some), workers.each(function, some), strict=True)  # type: ignore[misc]


def average(
    template: Image,
    member: Callable[[int], Member],
    transform: Callable[[int], Transform],
    weights: Mapping[int, float],
    centring: Centring | None,
) -> Image:
    """Average the images that have a weight, resampling each once. Where none has data, it is NaN.

    With a `centring`, it moves by the inverse of the mean transform. Without, it stays where the template is.
    """
    affine, back = np.asarray(template.affine, np.float64), Affine.identity(template.ndim)
    if centring is not None:

        def shape(n: int) -> np.ndarray:
            return np.asarray(
                displacement_field(compose(transform(n), Affine(centring.poses[n]).inverse()), template).data
            )

        mean = sum(weight * field for weight, field in _each(shape, weights)) / sum(weights.values())
        inverse = DisplacementField(np.asarray(mean), affine).inverse()
        back = DisplacementField(displacement_field(inverse, template).data, affine)  # type: ignore[assignment]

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
    return template.replace(data=data) if centring is None else Image(data, centring.mean @ affine)
