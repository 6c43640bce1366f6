"""One level of one stage, as one compiled function."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.constraints import Constraint
from jaxreg.image import geometry
from jaxreg.image.interpolation import DEGREES
from jaxreg.image.kernels import kernel
from jaxreg.metrics import Landmarks
from jaxreg.optim import Problem, Trace, trees
from jaxreg.optim.lagrangian import Penalty
from jaxreg.optim.struct import Struct
from jaxreg.optim.trees import Params
from jaxreg.registration.constrained import minimize_constrained
from jaxreg.registration.models import ControlGrid, CustomModel, FieldModel, Frame, LinearModel, Model
from jaxreg.registration.objective import Objective
from jaxreg.registration.problems import make_problem
from jaxreg.registration.pyramid import Scaled, as_interpolant, too_small
from jaxreg.registration.samplers import Sites
from jaxreg.registration.sampling import make_sampling
from jaxreg.registration.stage import Stage
from jaxreg.registration.volume import Volume
from jaxreg.regularizers import Regularizer
from jaxreg.transforms import Certificate, Transform, compose
from jaxreg.transforms.affine import FAMILIES


class Shapes(NamedTuple):
    """What `plan` fixes about a level. Levels that agree in it share their compiled code.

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
    """The small quantities that every level needs. Computed apart, they are compiled once and not for each level.

    Attributes:
        to_moving: from the world to indices of the moving volume.
        ranges: the offset and scale of the fixed volume's intensities, then those of the moving one.
    """

    frame: Frame
    to_moving: Array
    ranges: tuple[Any, Any, Any, Any]


@kernel()
def describe_pair(fixed: Volume, moving: Volume, zooms: Any) -> Pair:
    """Describe the volumes as they are with their voxels taken so many at a time: see `LevelPlan`."""
    ranges = (fixed.offset, fixed.scale, moving.offset, moving.scale)
    to_moving = geometry.invert(geometry.zoomed(moving.affine, zooms[1]))
    return Pair(Frame.of(fixed.affine, fixed.extent, zooms[0]), to_moving, ranges)


class Inputs(Struct, eq=False):
    """What a level's cost depends on.

    Attributes:
        stage: with this level's sampler and regulariser, and no levels.
        voxel: the level's mean voxel size, in the frame's unit.
        smoothing: the level's blur, likewise.
        key: the words of the random key.
        number: tells the level's random draws from those of the others.
    """

    stage: Stage
    fixed: Scaled
    moving: Scaled
    pair: Pair
    previous: Transform
    voxel: Any
    smoothing: Any
    key: Any
    number: Any


class Outcome(NamedTuple):
    params: Params
    trace: Trace
    overlap: Array
    penalty: Penalty | None
    certificate: Certificate | None


def make_model(name: str | None, grid: ControlGrid | None, frame: Frame) -> Model:
    """Return the model of that name. None stands for a user's transform."""
    if name is None:
        return CustomModel(frame)
    return LinearModel(FAMILIES[name], frame) if grid is None else FieldModel(grid, frame)


def _intensities(inputs: Inputs) -> tuple[Scaled, Scaled]:
    """Return both images in the intensities that the metric expects."""
    stage, fixed, moving = inputs.stage, inputs.fixed, inputs.moving
    offset, scale, moving_offset, moving_scale = inputs.pair.ranges
    if not stage.normalize:
        fixed = fixed.replace(values=offset + scale * fixed.values)
        return fixed, moving.replace(values=moving_offset + moving_scale * moving.values)
    if stage.metric.shared_range:
        return fixed, moving.replace(values=trees.divide(moving_offset - offset + moving_scale * moving.values, scale))
    return fixed, moving


def make_objective(inputs: Inputs, shapes: Shapes) -> Objective:
    stage, frame = inputs.stage, inputs.pair.frame
    fixed, moving = _intensities(inputs)
    if stage.widen_mask and fixed.weights is not None:
        detail = jnp.maximum(1, (2 * inputs.smoothing / inputs.voxel) ** frame.ndim)
        fixed = fixed.replace(
            weights=jnp.where(too_small(fixed.coverage(), jnp.prod(fixed.extent), detail), 1, fixed.weights)
        )
    model = (DEGREES[stage.interpolation], stage.image_smoothing, stage.outside == "zero")
    if stage.image_smoothing is not None:
        spline, index = as_interpolant(fixed, *model), geometry.index_axes(fixed.values.shape[1:], fixed.values.dtype)
        fixed = fixed.replace(values=spline.at([x + spline.border for x in geometry.mesh(index)]))
    moving = as_interpolant(moving, *model)
    return Objective(
        fixed,
        moving,
        frame,
        make_model(None if isinstance(stage.model, Transform) else stage.name, shapes.grid, frame),
        inputs.previous,
        moving.to_level @ inputs.pair.to_moving,
        stage.metric,
        stage.regularizer if isinstance(stage.regularizer, Regularizer) else None,
        frame.spacing * jnp.asarray(np.multiply(shapes.fixed, shapes.strides), frame.affine.dtype),
    )


def _misses(objective: Objective, landmarks: Landmarks, params: Params) -> Array:
    """Return the landmarks' residuals, scaled so that half the sum of their squares is the term of the cost."""
    frame = objective.frame
    index = geometry.map_points(geometry.invert(frame.affine), landmarks.fixed)
    moved = objective.model.displace(params, Sites(geometry.split(index[None]), False))
    points = objective.previous(geometry.join(geometry.map_coordinates(frame.affine, moved))[0])
    return jnp.sqrt(landmarks.weight / len(points)) * (points - landmarks.moving) / frame.unit


def pose(inputs: Inputs, shapes: Shapes, objective: Objective, start: Params) -> tuple[Problem, Array]:
    """Return the level's problem without its constraint, and the overlap of the images."""
    stage, seed = inputs.stage, [*inputs.key, inputs.number]
    assert stage.sampler is not None
    draw = stage.sampler.prepare(objective.fixed, shapes.strides)
    batch = objective.weigh(draw(seed), start)
    voxel = jnp.maximum(inputs.voxel, 2 * inputs.smoothing)
    sampling = make_sampling(objective, draw, getattr(stage.sampler, "count", None), seed, start)
    problem = dataclasses.replace(make_problem(objective, batch, start, voxel), sampling=sampling)
    if stage.landmarks is not None:
        problem = problem.plus_squares(functools.partial(_misses, objective, stage.landmarks))
    return problem, batch.overlap


@kernel("shapes")
def run_level(inputs: Inputs, start: Params, limit: Any, shapes: Shapes) -> Outcome:
    """Take at most `limit` steps from `start`."""
    inputs = geometry.cast(inputs, inputs.fixed.values.dtype)
    stage, objective = inputs.stage, make_objective(inputs, shapes)
    problem, overlap = pose(inputs, shapes, objective, start)
    penalty = certificate = None
    if isinstance(stage.constraint, Constraint):
        assert isinstance(objective.model, FieldModel)
        solution, penalty, certificate = minimize_constrained(
            problem,
            stage.constraint,
            objective.model,
            shapes.fixed,
            start,
            stage.optimizer,
            limit,
            shapes.capacity,
            shapes.enforce,
        )
    else:
        solution = stage.optimizer.run(problem, start, limit, shapes.capacity)
    return Outcome(solution.params, solution.trace, overlap, penalty, certificate)


@kernel("coarse", "fine")
def refine(params: Array, coarse: ControlGrid, fine: ControlGrid) -> Array:
    return fine.refine(params, coarse)


@kernel("name", "grid")
def assemble(params: Params, previous: Transform, frame: Frame, name: str, grid: ControlGrid | None) -> Transform:
    """Return the whole transform after a stage."""
    own = params if isinstance(params, Transform) else make_model(name, grid, frame).transform(params)
    return compose(own, geometry.cast(previous, frame.affine.dtype))
