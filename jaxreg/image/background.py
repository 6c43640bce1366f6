"""The value that an image would have beyond its edges."""

import numpy as np

from jaxreg.image.image import Image

_CORNER, _SAMPLES = 3, 100_000
_NEAR = 0.15
"""Corners are background if they lie within this share of the range from one of its ends."""


def background(image: Image) -> np.ndarray:
    """Return the usual value of each channel in the corners, such as air or a slide's white.

    If the corners hold tissue, as in a crop, return the darkest value that is not rare.
    """
    data = np.asarray(image.data).reshape(*image.shape, -1)
    stride = max(1, round((np.prod(image.shape) / _SAMPLES) ** (1 / image.ndim)))
    ends = [np.r_[: min(_CORNER, size), max(size - _CORNER, 0) : size] for size in image.shape]
    corners, whole = (
        (values := part.reshape(-1, data.shape[-1]).astype(float))[np.isfinite(values).all(1)]
        for part in (data[np.ix_(*ends)], data[(slice(None, None, stride),) * image.ndim])
    )
    if not len(whole):
        return np.zeros(data.shape[-1])
    low, high = np.quantile(whole, [0.005, 0.995], axis=0, method="nearest")
    if not len(corners):
        return low
    usual = np.quantile(corners, 0.5, axis=0, method="lower")
    # Two corners of a bright crop are no white background: that needs nearly all of them.
    is_dark = (usual - low).sum() <= _NEAR * (high - low).sum()
    is_white = (high - np.quantile(corners, 0.25, axis=0)).sum() <= _NEAR * (high - low).sum()
    return usual if is_dark or is_white else low
