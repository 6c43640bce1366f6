"""Pictures with colour or opacity, as a pair that can be compared."""

from typing import Any

import numpy as np

from jaxreg.backend.arrays import concrete, is_traced, namespace
from jaxreg.image.image import Image

_SHARP = 0.9
"""A fourth channel is opacity if this share of it is at its greatest value or zero. No stain or dye is."""


def is_picture(image: Image) -> bool:
    """Whether it is grey, or has red, green and blue, with or without a fourth channel."""
    return image.ndim == 2 and image.data.shape[2:] in ((), (1,), (3,), (4,))


def _floats(image: Image) -> Any:
    data = concrete(image.data).reshape(*image.shape, -1)
    return data if data.dtype.kind == "f" else data.astype(np.float32)


def split_opacity(image: Image) -> tuple[Image, Any]:
    """Return a picture without its opacity, and that as weights from 0 to 1. They are None if all count."""
    if image.ndim != 2 or image.data.shape[2:] != (4,):
        return image, None
    xp, data = namespace(concrete(image.data)), _floats(image)
    fourth, top = data[..., 3], data[..., 3].max()
    is_opacity = (top > 0) & (((fourth == 0) | (fourth == top)).mean() > _SHARP)
    if not is_traced(is_opacity) and not is_opacity:
        return image, None
    weights = xp.where(is_opacity, fourth / xp.where(is_opacity, top, 1), 1)
    # Under a trace the number of channels cannot depend on their values, so the brightness takes its place.
    data = xp.concatenate([data[..., :3], xp.where(is_opacity, data[..., :3].mean(-1), fourth)[..., None]], -1)
    data = xp.where(weights[..., None] > 0, data, 0)
    return image.replace(data=data), weights if is_traced(weights) or weights.min() < 1 else None


def with_common_channels(fixed: Image, moving: Image) -> list[Image]:
    """Return two pictures in colour if both have it, and otherwise in grey."""
    counts = [int(np.prod(image.data.shape[image.ndim :])) for image in (fixed, moving)]
    if counts[0] == counts[1]:
        return [fixed, moving]
    if min(counts) == 3:
        return [image.replace(data=image.data[..., :3]) for image in (fixed, moving)]
    return [x if n == 1 else x.replace(data=_floats(x).mean(-1)) for x, n in zip((fixed, moving), counts, strict=True)]
