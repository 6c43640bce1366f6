"""The shapes with which a stack of frames is aligned at once. They follow from the grid alone."""

import math
from typing import NamedTuple

import numpy as np

from jaxreg.cohort.series.windows import window_shape
from jaxreg.image.image import Image
from jaxreg.image.pyramid import shrink_factors
from jaxreg.image.volume import Layout
from jaxreg.objective.models.parametric import ControlGrid
from jaxreg.planning.defaults import Preset
from jaxreg.planning.stage import DEGREES

MOST_FRAMES = 32
"""So many frames are aligned at once. The cost compares every two."""
_VOXELS = {2: 100_000, 3: 1_000_000}
_SAMPLES = 12_000_000
"""A frame is reduced to so many voxels, and all that are aligned at once to so many together."""
_COARSEST, _LEAST = 13, 8
"""The first level has at least so many voxels along its mean side, and along any side."""
_CONTROL_SPACING = {3: 4, 1: 2}
"""In voxels of the level, by the degree of the spline."""


class GroupLevel(NamedTuple):
    """One resolution.

    Attributes:
        shrink: the size of its voxels, in those of the reduced frames.
        factors: the same along each axis.
        window: the voxels of a window along each axis.
        power: of the correlations, in `rank_cost`.
        grid: the control points of a deformable model.
    """

    shrink: int
    factors: tuple[int, ...]
    window: tuple[int, ...]
    power: int
    iterations: int
    grid: ControlGrid | None


class GroupPlan(NamedTuple):
    model: str
    layout: Layout
    levels: tuple[GroupLevel, ...]


def plan_group(like: Image, count: int, model: str, preset: Preset) -> GroupPlan:
    """Plan for `count` frames on the grid of an image."""
    ndim, layout = like.ndim, Layout.of(like, coarse=False)
    room = min(_VOXELS[ndim], _SAMPLES / min(count, MOST_FRAMES)) * preset.room / 4**preset.skipped
    while math.prod(shape := layout.extent(like)) > room:
        finest = int(np.argmin(np.where(np.array(shape) >= 2 * _LEAST, layout.spacing(like), np.inf)))
        close = layout.spacing(like) < 1.2 * layout.spacing(like)[finest]
        layout = layout._replace(factors=tuple((np.array(layout.factors) * (1 + close)).tolist()))
    spacing, degree = layout.spacing(like), DEGREES.get(model)
    unit, side = spacing.prod() ** (1 / ndim), math.prod(shape) ** (1 / ndim)

    def level(shrink: int) -> GroupLevel:
        factors = shrink_factors(spacing.tolist(), shape, shrink * unit, _LEAST) if shrink > 1 else (1,) * ndim
        window = window_shape([-(-n // f) for n, f in zip(shape, factors, strict=True)], (spacing * factors).tolist())
        # The coarse levels cost little, and must find the large motion. A linear fit soon ends by its own rule, and
        # one that is cut short leaves its faintest frame wherever rounding took it.
        iterations = preset.iterations[0] * (3 if shrink > 2 or degree is None else 1)
        own = GroupLevel(shrink, factors, window, 4 if shrink <= 2 else 2, iterations, None)
        if degree is None:
            return own
        steps = np.maximum(1, np.round(_CONTROL_SPACING[degree] * unit / spacing + 0.01)).astype(int) * shrink
        return own._replace(grid=ControlGrid(shape, tuple(steps.tolist()), degree))

    depth = max(math.floor(math.log2(side / _COARSEST)), 1)
    levels = tuple(level(1 << k) for k in range(depth, -1, -1))
    return GroupPlan(model, layout._replace(shape=shape), levels)
