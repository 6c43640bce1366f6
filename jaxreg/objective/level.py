"""One level: its plan, its setting and its data, and the cost that they define."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.backend.arrays import cast, namespace, stop_gradient
from jaxreg.backend.kernels import portable
from jaxreg.constraints import Constraint
from jaxreg.core import trees
from jaxreg.core.struct import Struct, static, unchecked
from jaxreg.core.trees import Params
from jaxreg.image import geometry
from jaxreg.image.interpolation import DEGREES
from jaxreg.image.pyramid import LevelImage, as_interpolant, too_small, upsampled
from jaxreg.image.subject import Subject
from jaxreg.metrics import Landmarks, Metric
from jaxreg.metrics.overlap import Overlap
from jaxreg.objective.models.parametric import ControlGrid, CustomModel, FieldModel, Frame, LinearModel, Model
from jaxreg.objective.objective import Objective
from jaxreg.objective.problems import make_problem
from jaxreg.objective.restrictions import Along, AlongOrAffine, Restriction, Tied, restriction_of
from jaxreg.objective.samplers import Sampler, Sites
from jaxreg.objective.stochastic import make_sampling, redrawn
from jaxreg.optim import Optimizer, Problem
from jaxreg.regularizers import Regularizer
from jaxreg.transforms import Affine, Composed, Transform
from jaxreg.transforms.affine import FAMILIES
from jaxreg.transforms.composed import parts_of

_LABELS = 12.0
"""The weight of the labels' overlap. At a boundary their pull then outweighs the images', and inside they have none."""


class LevelPlan(NamedTuple):
    """What `plan` fixes about a level.

    Attributes:
        fixed: the shrink factor along each axis of the fixed volume.
        moving: the same for the moving one.
        strides: the distance between samples of a `GridSampler`, in level voxels.
        grid: the control grid of a deformable model.
        capacity: the most iterations of any level of the stage.
        enforce: whether a constraint must hold at the end.
        shrink: the level's own `shrink`, which names it in the history.
        filtered: whether its images differ from the volumes.
        cells: the size of the grid of a discrete search that starts it.
        zoom: by how much the moving image is upsampled along each axis, or None.
        reduction: that of the fixed image's `Layout`.
    """

    fixed: tuple[int, ...]
    moving: tuple[int, ...]
    strides: tuple[int, ...]
    grid: ControlGrid | None = None
    capacity: int = 0
    enforce: bool = False
    shrink: int | tuple[int, ...] = 1
    filtered: bool = False
    cells: tuple[int, ...] | None = None
    zoom: tuple[int, ...] | None = None
    reduction: float = 1.0


class LevelSetting(Struct, eq=False):
    """A stage as it stands on one of its levels. `Stage` and `Level` describe most fields.

    Attributes:
        model: its name. Any but a built-in one stands for a user's transform.
        stiffness: multiplies the whole regulariser.
        falls_back: whether the `fallback` replaces the metric.
    """

    model: str = static()
    metric: Metric
    optimizer: Optimizer
    sampler: Sampler
    regularizer: Regularizer | None = None
    constraint: Constraint | None = None
    landmarks: Landmarks | None = None
    iterations: Any = 0
    smoothing: Any = 0.0
    stiffness: Any = 1.0
    fallback: Metric | None = None
    falls_back: Any = None
    image_smoothing: float | None = None
    interpolation: str = static(default="linear")
    outside: str = static(default="ignore")
    normalize: bool = static(default=True)
    widen_mask: bool = static(default=False)


class LevelData(Struct, eq=False):
    """All that a level's cost depends on.

    Attributes:
        frame: the geometry of the fixed volume.
        to_moving: from the world to indices of the moving volume.
        previous: what the earlier stages found. It acts after the model.
        seed: the words of the random key, and one that tells this level's draws from those of the others.
        directions: orthonormal columns in fixed space, along which alone the model may move points.
        tied: the control points of the regions that move as rigid bodies.
        mends_affine: whether a field with `directions` follows a free affine stage, which it may correct across them.
    """

    plan: LevelPlan = static()
    setting: LevelSetting
    fixed: Subject[LevelImage]
    moving: Subject[LevelImage]
    frame: Frame
    to_moving: Array
    previous: Transform
    seed: Sequence[Any] = ()
    directions: Array | None = None
    tied: Tied | None = None
    mends_affine: bool = static(default=False)

    def with_setting(self, **changes: Any) -> "LevelData":
        return self.replace(setting=self.setting.replace(**changes))

    @property
    def contrasts(self) -> list["LevelData"]:
        """The level with each pair of images alone."""
        pairs = zip(*((x.image, *x.others) for x in (self.fixed, self.moving)), strict=True)
        return [self.replace(fixed=Subject(fixed), moving=Subject(moving)) for fixed, moving in pairs]

    @property
    def plain(self) -> "LevelData":
        """The level with the simplest image model."""
        level = self.replace(plan=self.plan._replace(zoom=None))
        return level.with_setting(interpolation="linear", image_smoothing=None, outside="ignore", normalize=True)

    @property
    def dtype(self) -> np.dtype:
        return self.fixed.image.values.dtype

    @property
    def voxel(self) -> float:
        """The mean voxel size, in the frame's unit."""
        return self.plan.reduction * float(np.prod(self.plan.fixed) ** (1 / len(self.plan.fixed)))

    @property
    def resolution(self) -> Array:
        """The size of the finest detail, in which steps are measured."""
        return namespace(self.setting.smoothing).maximum(self.voxel, 2 * self.setting.smoothing)

    @property
    def model(self) -> Model:
        return _model(self.setting.model, self.plan.grid, self.frame, self.directions)

    @property
    def restriction(self) -> Restriction | None:
        return restriction_of(self.model, self.directions, self.tied, self.previous, self.mends_affine)

    def transform(self, params: Params) -> Transform:
        """Return the whole transform: the model with these parameters, and then what the earlier stages found."""
        return _assemble(
            params, self.previous, self.frame, self.directions, self.setting.model, self.plan.grid, self.mends_affine
        )


@portable()
def geometry_of(
    fixed_affine: Array, fixed_extent: Array, moving_affine: Array, reduction: float = 1.0
) -> tuple[Frame, Array]:
    """Return the `frame` and the `to_moving` of every level of a pair."""
    return Frame.of(fixed_affine, fixed_extent, reduction), geometry.invert(moving_affine)


def _model(name: str, grid: ControlGrid | None, frame: Frame, directions: Array | None) -> Model:
    if grid is not None:
        return FieldModel(grid, frame)
    return LinearModel(FAMILIES[name], frame, directions) if name in FAMILIES else CustomModel(frame)


@portable("name", "grid", "mends_affine")
def _assemble(
    params: Params,
    previous: Transform,
    frame: Frame,
    directions: Any,
    name: str,
    grid: ControlGrid | None,
    mends_affine: bool,
) -> Transform:
    model: Any = _model(name, grid, frame, directions)
    own = AlongOrAffine(Along.of(directions, frame), model).split(params) if mends_affine else model.transform(params)
    (*fields, last), (first, *rest) = parts_of(own), parts_of(cast(previous, frame.affine.dtype))
    if isinstance(last, Affine) and isinstance(first, Affine):
        links: tuple[Transform, ...] = (*fields, unchecked(Affine, first.matrix @ last.matrix), *rest)
    else:
        links = (*fields, last, first, *rest)
    return links[0] if len(links) == 1 else Composed(links)


def _intensities(level: LevelData) -> tuple[LevelImage, LevelImage]:
    """Return both images in the intensities that the metric expects."""
    fixed, moving = level.fixed.image, level.moving.image
    offset, scale, moving_offset, moving_scale = fixed.offset, fixed.scale, moving.offset, moving.scale
    if offset is None or scale is None or moving_offset is None or moving_scale is None:
        return fixed, moving
    if not level.setting.normalize:
        fixed = fixed.replace(values=offset + scale * fixed.values)
        return fixed, moving.replace(values=moving_offset + moving_scale * moving.values)
    if level.setting.metric.shared_range:
        return fixed, moving.replace(values=trees.divide(moving_offset - offset + moving_scale * moving.values, scale))
    return fixed, moving


def make_objective(level: LevelData, *, upsample: bool = True) -> Objective:
    """Return the first pair of images' term of the cost, with the regulariser.

    Without `upsample`, the moving image only notes its zoom, and `packed` applies it.
    """
    xp, setting, frame = namespace(level.fixed), level.setting, level.frame
    fixed, moving = _intensities(level)
    if setting.widen_mask and fixed.weights is not None:
        detail = xp.maximum(1, (2 * setting.smoothing / level.voxel) ** frame.ndim)
        fixed = fixed.replace(
            weights=xp.where(too_small(fixed.coverage(), xp.prod(fixed.extent), detail), 1, fixed.weights)
        )
    model = (DEGREES[setting.interpolation], setting.image_smoothing, setting.outside == "zero")
    if setting.image_smoothing is not None:
        spline, index = as_interpolant(fixed, *model), geometry.index_axes(fixed.values.shape[1:], fixed.values)
        fixed = fixed.replace(values=spline.at([x + spline.border for x in geometry.mesh(index)]))
    if (zoom := level.plan.zoom) is None:
        moving = as_interpolant(moving, *model)
    else:
        moving = upsampled(moving, zoom) if upsample else moving.replace(zoom=zoom)
    if not setting.sampler.gridded:
        fixed, moving = fixed.replace(scattered=True), moving.replace(scattered=True)
    return Objective(
        fixed,
        moving,
        frame,
        level.model,
        level.previous,
        moving.to_level @ level.to_moving,
        setting.metric,
        setting.regularizer,
        frame.spacing * xp.asarray(np.multiply(level.plan.fixed, level.plan.strides), frame.affine.dtype),
        1 / (1 + len(level.fixed.others)),
        setting.stiffness,
    )


def make_objectives(level: LevelData, *, upsample: bool = True) -> list[Objective]:
    """Return that term, then those of the other contrasts, which share its weight, and that of the labels."""
    weighted = [(own, 1 / (1 + len(level.fixed.others))) for own in level.contrasts[1:]]
    if level.fixed.labels is not None and level.moving.labels is not None:
        fixed = Subject(level.fixed.image.replace(values=level.fixed.labels.values, degree=0))
        moving = Subject(level.moving.image.replace(values=level.moving.labels.values))
        weighted.append((level.plain.with_setting(metric=Overlap()).replace(fixed=fixed, moving=moving), _LABELS))
    make = functools.partial(make_objective, upsample=upsample)
    return [make(level), *(dataclasses.replace(make(own), regularizer=None, weight=weight) for own, weight in weighted)]


def restricted(level: LevelData, problem: Problem, params: Params) -> Problem:
    """Return a problem on the fields that a level allows, for steps that start at `params`."""
    own = level.restriction
    return problem if own is None else problem._restricted(own.onto, own.tangent(stop_gradient(params)))


def landmark_residuals(objective: Objective, landmarks: Landmarks, params: Params) -> Array:
    """Return the landmarks' residuals, scaled so that half the sum of their squares is the term of the cost."""
    frame = objective.frame
    index = geometry.map_points(geometry.invert(frame.affine), landmarks.fixed)
    moved = objective.model.displace(params, Sites(geometry.split(index[None]), False))
    points = objective.previous(geometry.join(geometry.map_coordinates(frame.affine, moved))[0])
    return jnp.sqrt(landmarks.weight / len(points)) * (points - landmarks.moving) / frame.unit


def pose(level: LevelData, objectives: Sequence[Objective], start: Params) -> tuple[Problem, dict[str, Problem], Array]:
    """Return the level's problem without its constraint, its terms for labels and landmarks, and the overlap."""
    setting, problems, overlaps = level.setting, [], []
    for objective in objectives:
        draw = setting.sampler.prepare(objective.fixed, level.plan.strides)
        batch, count = objective.weigh(draw(level.seed), start), getattr(setting.sampler, "count", None)
        sampling = make_sampling(objective, redrawn(objective, draw, level.seed), count, level.seed, start)
        problems.append(dataclasses.replace(make_problem(objective, batch, start, level.resolution), sampling=sampling))
        overlaps.append(batch.overlap)
    named = {"labels": problems[-1]} if objectives[-1].compares_labels else {}
    if setting.landmarks is not None:
        problems.append(Problem.least_squares(functools.partial(landmark_residuals, objectives[0], setting.landmarks)))
        named["landmarks"] = problems[-1]
    return functools.reduce(Problem._plus, problems), named, overlaps[0]
