"""Pictures with colour or opacity, as a pair that can be compared."""

from typing import Any

import numpy as np

from jaxreg.backend.arrays import concrete, is_traced, may_hold, namespace
from jaxreg.image.image import Image, channels

_SHARP = 0.9
"""A fourth channel is opacity if this share of it is at its greatest value or zero. No stain or dye is."""


def is_picture(image: Image) -> bool:
    """Whether it is grey, or has red, green and blue, with or without a fourth channel."""
    return image.ndim == 2 and image.data.shape[2:] in ((), (1,), (3,), (4,))


def _brightness(data: Any) -> Any:
    """Return the mean of the channels, with no floating-point copy of them all."""
    return data.mean(-1, data.dtype if data.dtype.kind == "f" else np.float32)


def split_opacity(image: Image) -> tuple[Image, Any]:
    """Return a picture without its opacity, in its own type, and that as weights. They are None if all count."""
    if image.ndim != 2 or image.data.shape[2:] != (4,):
        return image, None
    data = concrete(image.data)
    xp, fourth, top = namespace(data), data[..., 3], data[..., 3].max()
    is_opacity = (top > 0) & (((fourth == 0) | (fourth == top)).mean() > _SHARP)
    if not is_traced(is_opacity) and not is_opacity:
        return image, None
    # Under a trace the number of channels cannot depend on their values, so the brightness takes its place.
    last = xp.where(is_opacity, _brightness(data[..., :3]).astype(data.dtype), fourth)
    data = xp.concatenate([data[..., :3], last[..., None]], -1)
    if not may_hold(is_opacity & (fourth < top).any()):
        return image.replace(data=data), None
    weights = xp.where(is_opacity, fourth.astype(np.float32) / xp.where(is_opacity, top, 1).astype(np.float32), 1)
    return image.replace(data=xp.where(weights[..., None] > 0, data, xp.zeros((), data.dtype))), weights


def with_common_channels(fixed: Image, moving: Image) -> list[Image]:
    """Return two pictures in colour if both have it, and otherwise in grey."""
    counts = [channels(fixed), channels(moving)]
    if counts[0] == counts[1]:
        return [fixed, moving]
    if min(counts) == 3:
        return [image.replace(data=image.data[..., :3]) for image in (fixed, moving)]
    return [x if channels(x) == 1 else x.replace(data=_brightness(concrete(x.data))) for x in (fixed, moving)]
