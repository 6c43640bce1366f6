"""What the symmetric model plans: its steps, the way back, and the grid between the images."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxreg.backend.arrays import namespace
from jaxreg.image.image import Image, channels
from jaxreg.image.volume import Layout
from jaxreg.planning.stage import Search, Stage

_ROOM = 1.25
"""The grid is at most this many times as wide as the smaller field of view."""


def steps_of(stage: Stage) -> tuple[Stage, ...]:
    """Split a complete stage: the coarse levels, the last of those again, and the finest.

    It takes two levels to measure the stiffness or to search. Where there are no more, the first step has both.
    """
    levels = tuple(stage.levels or ())
    plain = stage.replace(adaptive=False, discrete=False)
    finest = plain.replace(levels=levels[-1:])
    if len(levels) == 1 or (len(levels) == 2 and (stage.adaptive or stage.discrete)):
        return stage, finest
    return stage.replace(levels=levels[:-1]), plain.replace(levels=levels[-2:-1]), finest


def reversed_stage(stage: Search | Stage) -> Search | Stage:
    if isinstance(stage, Search) or stage.landmarks is None:
        return stage
    return stage.replace(landmarks=stage.landmarks.replace(fixed=stage.landmarks.moving, moving=stage.landmarks.fixed))


def sizes_between(spacings: Sequence[Any], extents: Sequence[Any]) -> tuple[Any, Any]:
    """Return the grid's voxel size and its width."""
    xp, widths = namespace(*spacings), [spacing * extent for spacing, extent in zip(spacings, extents, strict=True)]
    return xp.sqrt(spacings[0] * spacings[1]), xp.minimum(xp.maximum(*widths), _ROOM * xp.minimum(*widths))


def factors_to(image: Image, spacing: np.ndarray) -> list[int]:
    """Return about how many of an image's voxels make one of the grid's, along each axis of its layout."""
    return np.rint(spacing / Layout.of(image, coarse=False).spacing(image)).astype(int).tolist()


def grid_between(fixed: Image, moving: Image) -> Image:
    """Return an empty image with the size and the voxels of the grid, for planning."""
    layouts = [(Layout.of(image, coarse=False), image) for image in (fixed, moving)]
    spacings = [layout.spacing(image) for layout, image in layouts]
    spacing, width = sizes_between(spacings, [np.array(layout.extent(image)) for layout, image in layouts])
    shape = tuple(max(2, round(count)) for count in width / spacing)
    return Image(np.broadcast_to(np.float32(0), (*shape, min(map(channels, (fixed, moving))))), np.diag([*spacing, 1]))
