"""The resolution at which a large image is kept: as coarse as its finest level allows, until it is large no more."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from jaxreg.image.image import Image, channels
from jaxreg.image.volume import Layout

MOST_VALUES = {2: 7_000_000, 3: 1 << 24}
"""An image with more, in all its channels, is large. Registering one of this size takes up to about 2 GB."""
_ALIKE = 0.9
"""Axes whose voxels are within this ratio are halved together."""

Factors = tuple[int, ...]
"""By how much an image is reduced along each axis of its `Layout`."""


def is_large(image: Image) -> bool:
    return math.prod(image.shape) * channels(image) > MOST_VALUES[image.ndim]


def reduction(image: Image, levels: Iterable[Sequence[int]] = (), room: float = 1) -> Factors:
    """Halve the finest axes while the image is over `room` times `MOST_VALUES`, and no level's factors forbid it."""
    layout = Layout.of(image, coarse=False)
    spacing, shape = (np.array(layout.permute(x)) for x in (np.asarray(image.spacing), image.shape))
    limits, factors = np.min([shape // 8, *levels], 0), np.ones_like(shape)
    most = room * MOST_VALUES[image.ndim] / channels(image)
    while math.prod(-(-shape // factors)) > most and (free := 2 * factors <= limits).any():
        voxel = spacing * factors
        factors[free & (_ALIKE * voxel < voxel[free].min())] *= 2
    return tuple(factors.tolist())
