"""Everything about a registration that must be known before it is compiled."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxreg.constraints import Constraint
from jaxreg.image.geometry import is_traced
from jaxreg.image.image import Image
from jaxreg.optim.stochastic import StochasticOptimizer
from jaxreg.optim.struct import Struct, static
from jaxreg.registration.level import Shapes
from jaxreg.registration.models import ControlGrid
from jaxreg.registration.pyramid import shrink_factors
from jaxreg.registration.samplers import GridSampler
from jaxreg.registration.stage import DEGREES, Level, Search, Stage
from jaxreg.registration.volume import Layout

_LEAST_FIXED, _LEAST_MOVING = 8, 16
"""An axis is not shrunk below this many voxels."""
_LARGEST_HOST, _MOST_WASTE = 2_500_000, 1 / 3
"""Levels that run in a finer one's arrays take at most so many voxels in all, and this share of the finest level's."""
_FREE = 100_000
"""So many voxels may always be taken."""


class LevelPlan(NamedTuple):
    """How a level runs.

    Attributes:
        filtered: whether its images differ from the volumes.
        zooms: for the fixed and the moving volume, how many voxels along each axis count as one in `shapes`. A coarse
            level can so run in a corner of a finer one's arrays, and use its compiled code.
    """

    shapes: Shapes
    filtered: bool
    zooms: tuple[tuple[int, ...], tuple[int, ...]]

    @property
    def grid(self) -> ControlGrid | None:
        """The control grid, in the fixed volume's own voxels."""
        return None if self.shapes.grid is None else self.shapes.grid.zoomed(self.zooms[0])


class Plan(Struct):
    """The stages of a registration with every default filled in, and every static shape.

    It is a pytree, and hashable while its settings are Python numbers. It serves any pair of images that has the same
    axis order and fits its padded shapes.

    Attributes:
        stages: in the order that they run.
    """

    stages: tuple[Search | Stage, ...]
    fixed: Layout = static()
    moving: Layout = static()
    levels: tuple[tuple[LevelPlan, ...], ...] = static()


def mean_voxel(image: Image) -> float:
    """Return the geometric mean of the voxel sizes."""
    return float(np.prod(np.asarray(image.spacing, np.float64)) ** (1 / image.ndim))


def _control_spacings(
    levels: Sequence[Level], factors: Sequence[tuple[int, ...]], spacing: np.ndarray, degree: int
) -> list[tuple[int, ...]]:
    """Return each level's control spacing in voxels. Spacings in a whole ratio stay in it, so refinement is exact."""
    found: list[tuple[int, ...]] = []
    finer = None
    for level, shrink in zip(levels[::-1], factors[::-1], strict=True):
        wanted = level.control_spacing
        if wanted is None:
            steps = np.array(shrink) * (4 if degree == 3 else 1)
        elif finer is not None and abs(wanted / finer - round(wanted / finer)) < 1e-3 and wanted >= finer:
            steps = np.array(found[0]) * round(wanted / finer)
        else:
            steps = np.maximum(1, np.round(wanted / spacing + 0.01))
        found.insert(0, tuple(map(int, steps)))
        finer = wanted
    return found


def _hosted(guest: LevelPlan, host: Shapes) -> LevelPlan | None:
    """Return a level as it would run in the arrays of a finer one, if it is a zoomed copy of that."""
    own = guest.shapes
    assert own.grid is not None and host.grid is not None
    zooms = np.divide([own.fixed, own.moving], [host.fixed, host.moving])
    if np.any(zooms % 1) or np.any(zooms[0] * host.grid.spacing != own.grid.spacing) or own.strides != host.strides:
        return None
    return LevelPlan(host, True, (tuple(map(int, zooms[0])), tuple(map(int, zooms[1]))))


def _share_code(levels: list[LevelPlan], shape: tuple[int, ...]) -> list[LevelPlan]:
    """Run the coarsest levels in the arrays of a finer one. That wastes a little time, and saves compiling each."""
    voxels = [math.prod(shape) / math.prod(level.shapes.fixed) for level in levels]
    budget = max(_FREE, min(_LARGEST_HOST, _MOST_WASTE * voxels[-1]))
    host = max((n for n in range(len(levels) - 1) if n * voxels[n] <= budget), default=0)
    return [_hosted(level, levels[host].shapes) or level for level in levels[:host]] + levels[host:]


def _plan_levels(stage: Stage, fixed: Image, moving: Image, layouts: tuple[Layout, Layout]) -> tuple[LevelPlan, ...]:
    levels, unit, shape = stage.levels or (), mean_voxel(fixed), layouts[0].shape
    spacing, moving_spacing = (
        np.array(layout.permute(np.asarray(image.spacing)))
        for layout, image in zip(layouts, (fixed, moving), strict=True)
    )

    def factors_of(level: Level) -> tuple[int, ...]:
        if isinstance(level.shrink, int):
            return (
                (1,) * fixed.ndim
                if level.shrink == 1
                else shrink_factors(spacing.tolist(), shape, level.shrink * unit, _LEAST_FIXED)
            )
        if len(level.shrink) != fixed.ndim:
            raise ValueError(f"Level: shrink is {level.shrink}, but the images are {fixed.ndim}D.")
        return layouts[0].permute(level.shrink)

    factors = [factors_of(level) for level in levels]
    degree = DEGREES.get(stage.name)
    controls = _control_spacings(levels, factors, spacing, degree or 3)
    found = []
    for index, (level, own) in enumerate(zip(levels, factors, strict=True)):
        voxel = spacing * own
        mean = float(np.prod(voxel) ** (1 / fixed.ndim))
        if isinstance(level.shrink, tuple):
            other = tuple(max(1, round(ratio)) for ratio in voxel / moving_spacing)
        else:
            other = shrink_factors(moving_spacing.tolist(), layouts[1].shape, float(voxel.min()), _LEAST_MOVING)
        strides = (1,) * fixed.ndim
        if isinstance(level.sampler, GridSampler) and level.sampler.stride > 1:
            strides = shrink_factors(
                voxel.tolist(), np.divide(shape, own).tolist(), level.sampler.stride * mean, _LEAST_FIXED
            )
        grid = None if degree is None else ControlGrid(shape, controls[index], degree)
        enforce = isinstance(stage.constraint, Constraint) and index == len(levels) - 1
        blurred = is_traced(level.smoothing) or bool(level.smoothing)
        filtered = blurred or math.prod(own + other) > 1 or stage.interpolation == "cubic"
        shapes = Shapes(own, other, strides, grid, max(x.iterations for x in levels), enforce)
        found.append(LevelPlan(shapes, filtered, ((1,) * fixed.ndim,) * 2))
    # Random samples, and the step sizes that are estimated from them, are sized by the arrays.
    gridded = all(isinstance(level.sampler, GridSampler) for level in levels)
    shares = stage.name == "bspline" and gridded and not isinstance(stage.optimizer, StochasticOptimizer)
    return tuple(_share_code(found, shape) if shares else found)


def make_plan(fixed: Image, moving: Image, stages: Sequence[Search | Stage]) -> Plan:
    """Fix the shapes of complete stages."""
    layouts = Layout.of(fixed, coarse=False), Layout.of(moving, coarse=True)
    levels = tuple(() if isinstance(stage, Search) else _plan_levels(stage, fixed, moving, layouts) for stage in stages)
    return Plan(tuple(stages), *layouts, levels)
