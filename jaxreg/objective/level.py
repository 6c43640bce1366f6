"""What defines the cost of one level, and that cost as a `Problem`."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.backend.arrays import cast, namespace
from jaxreg.backend.kernels import portable
from jaxreg.constraints import Constraint
from jaxreg.core import trees
from jaxreg.core.struct import Struct, static, unchecked
from jaxreg.core.trees import Params
from jaxreg.image import geometry
from jaxreg.image.interpolation import DEGREES
from jaxreg.image.pyramid import LevelImage, as_interpolant, too_small
from jaxreg.image.volume import Volume
from jaxreg.metrics import Landmarks, Metric
from jaxreg.metrics.overlap import Overlap
from jaxreg.objective.models.parametric import ControlGrid, CustomModel, FieldModel, Frame, LinearModel, Model
from jaxreg.objective.objective import Objective
from jaxreg.objective.problems import make_problem
from jaxreg.objective.samplers import Sampler, Sites
from jaxreg.objective.stochastic import make_sampling, redrawn
from jaxreg.optim import Optimizer, Problem
from jaxreg.regularizers import Regularizer
from jaxreg.transforms import Affine, Composed, Transform
from jaxreg.transforms.affine import FAMILIES
from jaxreg.transforms.composed import parts_of

_LABELS = 12.0
"""The weight of the labels' overlap. At a boundary their pull then outweighs the images', and inside they have none."""


class Shapes(NamedTuple):
    """What `plan` fixes about a level.

    Attributes:
        fixed: the shrink factor along each axis of the fixed volume.
        moving: the same for the moving one.
        strides: the distance between samples of a `GridSampler`, in level voxels.
        grid: the control grid of a deformable model.
        capacity: the most iterations of any level of the stage.
        enforce: whether a constraint must hold at the end.
    """

    fixed: tuple[int, ...]
    moving: tuple[int, ...]
    strides: tuple[int, ...]
    grid: ControlGrid | None
    capacity: int
    enforce: bool


class Pair(NamedTuple):
    """The small quantities that every level needs.

    Attributes:
        to_moving: from the world to indices of the moving volume.
        ranges: the offset and scale of the fixed volume's intensities, then those of the moving one.
    """

    frame: Frame
    to_moving: Array
    ranges: tuple[Any, Any, Any, Any]


@portable()
def describe_pair(fixed: Volume, moving: Volume) -> Pair:
    return Pair(Frame.of(fixed.affine, fixed.extent), geometry.invert(moving.affine), ranges_of(fixed, moving))


def ranges_of(fixed: Volume, moving: Volume) -> tuple[Any, Any, Any, Any]:
    return fixed.offset, fixed.scale, moving.offset, moving.scale


class Terms(Struct, eq=False):
    """A stage as it stands on one of its levels. `Stage` describes the fields.

    Attributes:
        model: its name, or None for a user's transform.
    """

    model: str | None = static()
    metric: Metric
    optimizer: Optimizer
    sampler: Sampler
    regularizer: Regularizer | None
    constraint: Constraint | None
    landmarks: Landmarks | None
    image_smoothing: float | None
    interpolation: str = static()
    outside: str = static()
    normalize: bool = static()
    widen_mask: bool = static()


class Contrast(NamedTuple):
    """Another pair of images, on the grids of the first. `Pair` describes `ranges`."""

    fixed: LevelImage
    moving: LevelImage
    ranges: tuple[Any, Any, Any, Any]


class LevelData(Struct, eq=False):
    """What a level's cost depends on.

    Attributes:
        voxel: the level's mean voxel size, in the frame's unit.
        smoothing: the level's blur, likewise.
        key: the words of the random key.
        number: tells the level's random draws from those of the others.
        labels: the fixed and the moving label map, with the shapes of the images' values.
        stiffness: multiplies the regulariser.
        in_parts: whether the level takes the tiled form when its arrays are concrete.
    """

    terms: Terms
    fixed: LevelImage
    moving: LevelImage
    pair: Pair
    previous: Transform
    voxel: Any
    smoothing: Any
    key: Any
    number: Any
    others: tuple[Contrast, ...] = ()
    labels: tuple[Array, Array] | None = None
    stiffness: Any = 1.0
    in_parts: bool = static(default=False)

    @property
    def contrasts(self) -> list["LevelData"]:
        """The inputs of each pair of images alone."""
        alone = self.replace(others=(), labels=None)
        return [
            alone,
            *(
                alone.replace(fixed=x.fixed, moving=x.moving, pair=self.pair._replace(ranges=x.ranges))
                for x in self.others
            ),
        ]

    @property
    def plain(self) -> "LevelData":
        """The same, with the simplest image model, which the shared programs can read."""
        terms = self.terms.replace(interpolation="linear", image_smoothing=None, outside="ignore", normalize=True)
        return self.replace(terms=terms)

    @property
    def seed(self) -> list[Array]:
        return [*self.key, self.number]

    @property
    def resolution(self) -> Array:
        """The size of the finest detail, in which steps are measured."""
        return namespace(self.voxel, self.smoothing).maximum(self.voxel, 2 * self.smoothing)


def make_model(name: str | None, grid: ControlGrid | None, frame: Frame) -> Model:
    """Return the model of that name. None stands for a user's transform."""
    if name is None:
        return CustomModel(frame)
    return LinearModel(FAMILIES[name], frame) if grid is None else FieldModel(grid, frame)


def _intensities(inputs: LevelData) -> tuple[LevelImage, LevelImage]:
    """Return both images in the intensities that the metric expects."""
    terms, fixed, moving = inputs.terms, inputs.fixed, inputs.moving
    offset, scale, moving_offset, moving_scale = inputs.pair.ranges
    if not terms.normalize:
        fixed = fixed.replace(values=offset + scale * fixed.values)
        return fixed, moving.replace(values=moving_offset + moving_scale * moving.values)
    if terms.metric.shared_range:
        return fixed, moving.replace(values=trees.divide(moving_offset - offset + moving_scale * moving.values, scale))
    return fixed, moving


def make_objective(inputs: LevelData, shapes: Shapes) -> Objective:
    xp, terms, frame = namespace(inputs.fixed), inputs.terms, inputs.pair.frame
    fixed, moving = _intensities(inputs)
    if terms.widen_mask and fixed.weights is not None:
        detail = xp.maximum(1, (2 * inputs.smoothing / inputs.voxel) ** frame.ndim)
        fixed = fixed.replace(
            weights=xp.where(too_small(fixed.coverage(), xp.prod(fixed.extent), detail), 1, fixed.weights)
        )
    model = (DEGREES[terms.interpolation], terms.image_smoothing, terms.outside == "zero")
    if terms.image_smoothing is not None:
        spline, index = as_interpolant(fixed, *model), geometry.index_axes(fixed.values.shape[1:], fixed.values)
        fixed = fixed.replace(values=spline.at([x + spline.border for x in geometry.mesh(index)]))
    moving = as_interpolant(moving, *model)
    if not terms.sampler.gridded:
        fixed, moving = fixed.replace(scattered=True), moving.replace(scattered=True)
    return Objective(
        fixed,
        moving,
        frame,
        make_model(terms.model, shapes.grid, frame),
        inputs.previous,
        moving.to_level @ inputs.pair.to_moving,
        terms.metric,
        terms.regularizer,
        frame.spacing * xp.asarray(np.multiply(shapes.fixed, shapes.strides), frame.affine.dtype),
        1 / (1 + len(inputs.others)),
        inputs.stiffness,
    )


def further_objectives(inputs: LevelData, shapes: Shapes) -> list[Objective]:
    """Return the other terms of the cost: the contrasts, which share the metric's weight, and the labels."""
    weighted = [(own, 1 / (1 + len(inputs.others))) for own in inputs.contrasts[1:]]
    if inputs.labels is not None:
        plain = inputs.plain.terms.replace(metric=Overlap())
        fixed, moving = (
            inputs.fixed.replace(values=inputs.labels[0], degree=0),
            inputs.moving.replace(values=inputs.labels[1]),
        )
        weighted.append((inputs.replace(terms=plain, fixed=fixed, moving=moving), _LABELS))
    return [dataclasses.replace(make_objective(own, shapes), regularizer=None, weight=w) for own, w in weighted]


def landmark_residuals(objective: Objective, landmarks: Landmarks, params: Params) -> Array:
    """Return the landmarks' residuals, scaled so that half the sum of their squares is the term of the cost."""
    frame = objective.frame
    index = geometry.map_points(geometry.invert(frame.affine), landmarks.fixed)
    moved = objective.model.displace(params, Sites(geometry.split(index[None]), False))
    points = objective.previous(geometry.join(geometry.map_coordinates(frame.affine, moved))[0])
    return jnp.sqrt(landmarks.weight / len(points)) * (points - landmarks.moving) / frame.unit


def _pose_term(inputs: LevelData, shapes: Shapes, objective: Objective, start: Params) -> tuple[Problem, Array]:
    terms, seed = inputs.terms, inputs.seed
    draw = terms.sampler.prepare(objective.fixed, shapes.strides)
    batch = objective.weigh(draw(seed), start)
    sampling = make_sampling(
        objective, redrawn(objective, draw, seed), getattr(terms.sampler, "count", None), seed, start
    )
    problem = dataclasses.replace(make_problem(objective, batch, start, inputs.resolution), sampling=sampling)
    return problem, batch.overlap


def pose(inputs: LevelData, shapes: Shapes, objective: Objective, start: Params) -> tuple[Problem, Array]:
    """Return the level's problem without its constraint, and the overlap of the images."""
    problem, overlap = _pose_term(inputs, shapes, objective, start)
    for other in further_objectives(inputs, shapes):
        other = dataclasses.replace(other, moving=other.moving.replace(curved=objective.moving.curved))
        problem = problem._plus(_pose_term(inputs, shapes, other, start)[0])
    if inputs.terms.landmarks is not None:
        problem = problem.plus_squares(functools.partial(landmark_residuals, objective, inputs.terms.landmarks))
    return problem, overlap


@portable("coarse", "fine")
def refine(params: Array, coarse: ControlGrid, fine: ControlGrid) -> Array:
    return fine.refine(params, coarse)


@portable("name", "grid")
def assemble(params: Params, previous: Transform, frame: Frame, name: str, grid: ControlGrid | None) -> Transform:
    """Return the whole transform after a stage."""
    own = params if isinstance(params, Transform) else make_model(name, grid, frame).transform(params)
    first, *rest = parts_of(cast(previous, frame.affine.dtype))
    if isinstance(own, Affine) and isinstance(first, Affine):
        links: tuple[Transform, ...] = (unchecked(Affine, first.matrix @ own.matrix), *rest)
    else:
        links = (*parts_of(own), first, *rest)
    return links[0] if len(links) == 1 else Composed(links)
