"""Everything about a registration that must be known before it is traced."""

import math
import operator
from collections.abc import Sequence

import numpy as np

from jaxreg.backend.arrays import is_traced
from jaxreg.constraints import Constraint
from jaxreg.core.struct import Struct, static
from jaxreg.image.image import Image
from jaxreg.image.pyramid import shrink_factors
from jaxreg.image.volume import Layout
from jaxreg.metrics import MIND
from jaxreg.objective.level import LevelPlan
from jaxreg.objective.models.parametric import ControlGrid
from jaxreg.objective.samplers import GridSampler
from jaxreg.planning.resolution import Factors
from jaxreg.planning.stage import DEGREES, Level, Search, Stage
from jaxreg.start import discrete
from jaxreg.transforms import Transform

_LEAST_FIXED, _LEAST_MOVING = 8, 16
"""An axis is not shrunk below this many voxels."""
_MOST_UPSAMPLED = 32_000_000


class Plan(Struct):
    """The stages of a registration with every default filled in, and every static shape.

    It is a pytree, and hashable while its settings are Python numbers. It serves any pair of images that has the same
    axis order and fits its padded shapes.

    Attributes:
        stages: in the order that they run.
        detect_padding: whether padding, and tissue that only one image has, count as missing.
        back: for the symmetric model, the plan of the linear stages from the moving image to the fixed one.
        midpoint: for the symmetric model, the shapes of its steps on the grid between the images.
    """

    stages: tuple[Search | Stage, ...]
    fixed: Layout = static()
    moving: Layout = static()
    levels: tuple[tuple[LevelPlan, ...], ...] = static()
    detect_padding: bool = static(default=True)
    back: "Plan | None" = None
    midpoint: "Plan | None" = None

    def _searches(self, initial: Transform | None) -> bool:
        return initial is None and isinstance(self.stages[0], Search)

    @property
    def _deforms(self) -> bool:
        return getattr(self.stages[-1], "name", None) in DEGREES

    def _with_stages_of(self, other: "Plan") -> "Plan":
        back = self.back and other.back and self.back._with_stages_of(other.back)
        return self.replace(stages=other.stages, back=back)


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


def _search_cells(spacing: np.ndarray, shape: tuple[int, ...], factors: tuple[int, ...]) -> tuple[int, ...]:
    """Return a grid of about cubic cells. They are larger where the level that is searched has too few voxels."""
    sides, root = spacing * shape, 1 / len(shape)
    least = 2.5 * np.prod(spacing * factors) ** root
    width = max(np.prod(sides) ** root / discrete.CELLS[len(shape)], least)
    return tuple(max(2, round(side / width)) for side in sides)


def _can_upsample(stage: Stage) -> bool:
    """MIND's many channels would take too much memory."""
    return (stage.interpolation, stage.outside) == ("linear", "ignore") and not isinstance(stage.metric, MIND)


def _zoom(voxel: np.ndarray, count: float) -> tuple[int, ...] | None:
    """Return 2 for as many axes as there is room for, the thickest first. Axes of about one size go together."""
    zooms = [np.where(voxel > 0.9 * size, 2, 1) for size in sorted(voxel)]
    return next((tuple(zoom.tolist()) for zoom in zooms if count * zoom.prod() <= _MOST_UPSAMPLED), None)


def _strides(voxel: np.ndarray, shape: np.ndarray, stride: int, *, sparing: bool) -> tuple[int, ...]:
    """Return strides that put samples about equally far apart along each axis.

    Rounding each axis on its own can leave twice the samples that were asked for. A coarse level can afford those, and
    a `sparing` one drops them.
    """
    target = stride * float(np.prod(voxel) ** (1 / len(voxel)))
    strides = list(shrink_factors(voxel.tolist(), shape.tolist(), target, _LEAST_FIXED))
    densest = np.argmin(voxel * strides)
    excess = 2 * math.prod(strides) <= stride ** len(voxel)
    if sparing and excess and strides[densest] == 1 and shape[densest] >= 2 * _LEAST_FIXED:
        strides[densest] = 2
    return tuple(strides)


def _plan_levels(stage: Stage, fixed: Image, moving: Image, layouts: tuple[Layout, Layout]) -> tuple[LevelPlan, ...]:
    levels, unit, shape = stage.levels or (), mean_voxel(fixed), layouts[0].shape
    spacing, moving_spacing = layouts[0].spacing(fixed), layouts[1].spacing(moving)

    def factors_of(level: Level) -> tuple[int, ...]:
        if isinstance(level.shrink, int):
            return (
                (1,) * fixed.ndim
                if level.shrink == 1
                else shrink_factors(spacing.tolist(), shape, level.shrink * unit, _LEAST_FIXED)
            )
        if len(level.shrink) != fixed.ndim:
            raise ValueError(f"Level: shrink is {level.shrink}, but the images are {fixed.ndim}D.")
        return tuple(map(operator.floordiv, layouts[0].permute(level.shrink), layouts[0].factors))

    factors = [factors_of(level) for level in levels]
    degree = DEGREES.get(stage.name)
    controls = _control_spacings(levels, factors, spacing, degree or 3)
    found = []
    for index, (level, own) in enumerate(zip(levels, factors, strict=True)):
        voxel = spacing * own
        if isinstance(level.shrink, tuple):
            other = tuple(max(1, round(ratio)) for ratio in voxel / moving_spacing)
        else:
            other = shrink_factors(moving_spacing.tolist(), layouts[1].shape, float(voxel.min()), _LEAST_MOVING)
        strides = (1,) * fixed.ndim
        if isinstance(level.sampler, GridSampler) and level.sampler.stride > 1:
            sparing = level is levels[-1] and stage.name != "elastic"  # Its nodes are as close as its samples.
            strides = _strides(voxel, np.divide(shape, own), level.sampler.stride, sparing=sparing)
        grid = None if degree is None else ControlGrid(shape, controls[index], degree)
        enforce = isinstance(stage.constraint, Constraint) and index == len(levels) - 1
        blurred = is_traced(level.smoothing) or bool(level.smoothing) or stage.faint_smoothing is not None
        filtered = blurred or math.prod(own + other) > 1 or stage.interpolation == "cubic"
        cells = _search_cells(spacing, shape, factors[1]) if stage.discrete and not index else None
        capacity = max(x.iterations for x in levels)
        count = math.prod(layouts[1].extent(moving)) / math.prod(other)
        zoom = _zoom(moving_spacing * other, count) if level.upsample and _can_upsample(stage) else None
        plan = LevelPlan(own, other, strides, grid, capacity, enforce, level.shrink, filtered, cells, zoom)
        found.append(plan._replace(reduction=layouts[0].reduction))
    return tuple(found)


def make_plan(
    fixed: Image,
    moving: Image,
    stages: Sequence[Search | Stage],
    detect_padding: bool,
    factors: Sequence[Factors | None] = (None, None),
    *,
    alike: bool = False,
) -> Plan:
    """Fix the shapes of complete stages, for images that are reduced by `factors`.

    `alike` pads both images in the same way, so that they can change places.
    """
    layouts = (
        Layout.of(fixed, coarse=False, factors=factors[0]),
        Layout.of(moving, coarse=not alike, factors=factors[1]),
    )
    levels = tuple(() if isinstance(stage, Search) else _plan_levels(stage, fixed, moving, layouts) for stage in stages)
    return Plan(tuple(stages), *layouts, levels, detect_padding)


def coarsest_factors(plan: Plan) -> tuple[list[Sequence[int]], list[Sequence[int]]]:
    """Return factors beyond which the fixed image, and the moving one, may not be reduced for a plan's levels."""
    levels = [level for stage in plan.levels for level in stage]
    divisors: list[Sequence[int]] = [[factor & -factor for factor in level.fixed] for level in levels]
    return divisors + [x.grid.spacing for x in levels if x.grid], [level.moving for level in levels]
