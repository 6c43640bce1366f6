"""One level of aligning a stack: the cost of all frames' transforms together, and its least."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.backend.kernels import kernel
from jaxreg.backend.separable import along, separable
from jaxreg.cohort.series.plan import GroupLevel
from jaxreg.cohort.series.windows import Frames, Likeness, in_windows, rank_cost
from jaxreg.core import trees
from jaxreg.core.struct import Struct, static
from jaxreg.image import geometry
from jaxreg.image.filters import gaussian
from jaxreg.image.pyramid import LevelImage, shrink
from jaxreg.image.volume import Volume
from jaxreg.objective.models.parametric import FieldModel, Frame, LinearModel, point_jacobians
from jaxreg.objective.restrictions import Tied, restriction_of
from jaxreg.objective.samplers import jittered
from jaxreg.optim import LBFGS, Problem, Solution, Stopping
from jaxreg.planning.defaults import FIELD_BLUR
from jaxreg.regularizers import Bending, Hyperelastic, Regularizer, TotalVariation
from jaxreg.transforms.affine import FAMILIES

_STEADINESS, _JITTER = 0.003, 0.5
"""The weight of the term in time, and its δ in voxels of the level."""
_OPTIMIZER = LBFGS(stopping=Stopping(1e-5, 5e-3, math.inf), memory=6)


class Group(Struct, eq=False):
    """A stack of frames on one grid, and what is known of their motion.

    Attributes:
        values: normalised intensities.
        weights: how much each voxel of each frame counts.
        mask: where the `anchor` counts, or None.
        anchor: weights of the frames that sum to 1. They give the space of the mask and of the result.
        sources: for each frame, the one whose transform it shares. A still frame has the reference's.
        usable: whether each frame has anything to align.
        directions: as in `LevelData`.
        left_out: as in `Result`, for each frame.
        timed: so many frames come first, in the order of time. The others only help to align those.
        cyclic: whether the first of those follows the last.
    """

    values: Frames
    weights: Frames
    mask: Array | None
    frame: Frame
    anchor: Array
    sources: Array
    usable: Array
    directions: Array | None
    left_out: dict[str, Array]
    model: str = static()
    timed: int = static()
    cyclic: bool = static()

    def model_at(self, level: GroupLevel) -> LinearModel | FieldModel:
        if level.grid is None:
            return LinearModel(FAMILIES[self.model], self.frame, self.directions)
        return FieldModel(level.grid, self.frame)


def shares_of(usable: Array, dtype: Any) -> Array:
    """Return the frames' weights in their mean position. A blank frame has none, unless all are blank."""
    counts = (usable | ~usable.any()).astype(dtype)
    return counts / counts.sum()


class Fit(NamedTuple):
    """The end of a level. `metric` is that term of the cost, and `stationarity` is as in `Result`, for each frame."""

    solution: Solution
    likeness: Likeness
    metric: Array
    stationarity: Array


def _positions(model: LinearModel | FieldModel, image: LevelImage) -> Callable[[Array], geometry.Coordinates]:
    """Return the function from one frame's parameters to where a level's voxels go, as indices of that level."""
    axes = [np.arange(size, dtype=image.values.dtype) for size in image.values.shape[-model.frame.ndim :]]
    if isinstance(model, LinearModel):
        axes = jittered(axes)
        to_level, back = image.to_level, np.linalg.inv(image.to_level)
        return lambda params: geometry.map_coordinates(to_level @ model.matrix(params) @ back, geometry.mesh(axes))
    bases = model.grid.bases([(x + 0.5) * factor - 0.5 for x, factor in zip(axes, image.factors, strict=True)])

    def positions(params: Array) -> geometry.Coordinates:
        moves = zip(geometry.mesh(axes), jnp.unstack(model.in_voxels(params)), image.factors, strict=True)
        return [x + separable(bases, u / factor) for x, u, factor in moves]

    return positions


def _regularizer(level: GroupLevel, stiffness: Any) -> Regularizer:
    """The terms of a pair's default. The stiffness acts on the bending, and a little on changes of volume."""
    assert level.grid is not None
    volume = 0.072 * stiffness**0.25 / level.shrink**0.5
    bending = Bending((0.6 if level.grid.degree == 1 else 0.2 * min(level.shrink, 2)) * level.shrink**2 * stiffness)
    return TotalVariation(0.0135, 0.2) + Hyperelastic(volume, 0.0, 0.5) + bending


def _unsteadiness(group: Group, fields: Array, voxel: float) -> Array:
    """Return the mean of log(1 + ‖acceleration‖² / δ²). It smooths a jitter in time, and lets a jerk pass."""
    fields, usable = fields[: group.timed], group.usable[: group.timed]
    if group.cyclic:
        fields, usable = (jnp.concatenate([x[-1:], x, x[:1]]) for x in (fields, usable))
    if len(fields) < 3:
        return trees.full(fields, 0)
    squares = ((fields[2:] + fields[:-2] - 2 * fields[1:-1]) ** 2).sum(1)
    known = along(usable[2:] & usable[:-2] & usable[1:-1], 0, squares.ndim)
    return _STEADINESS * jnp.where(known, jnp.log1p(squares / (_JITTER * voxel) ** 2), 0).mean()


def _scaled(model: LinearModel | FieldModel, cost: Callable[[Array], Array], start: Array, voxel: float) -> Problem:
    """Measure a step by about the furthest that it moves any point, and even out the parameters."""
    frame = model.frame
    if isinstance(model, FieldModel):
        return Problem(cost, lambda x: gaussian(x, 0.65, frame.ndim), lambda step: abs(step).max() / voxel)
    points = geometry.spread_points(64, frame.ndim).astype(start.dtype) * frame.extent[None]
    squares = (point_jacobians(model, frame, 0 * start[0], points) ** 2).sum(1).mean(0)[None]
    return Problem(cost, lambda x: x / squares, lambda step: (abs(step) * jnp.sqrt(squares)).max() / voxel)


@kernel("level")
def fit_level(
    group: Group, level: GroupLevel, tied: Tied | None, start: Array, stiffness: Array, overall: Array
) -> Fit:
    """Minimise the cost over transforms from the frames' mean position. Their parameters have a mean of zero."""
    model, frame = group.model_at(level), group.frame
    restriction, shares = restriction_of(model, group.directions, tied), shares_of(group.usable, start.dtype)

    def reduced(values: Array, weights: Array) -> LevelImage:
        volume = Volume(values[None], weights, frame.affine, frame.extent)
        return shrink(volume, level.factors, FIELD_BLUR * level.shrink * frame.unit)

    def centred(params: Array) -> Array:
        params = params[group.sources]
        params = params - params[:1]  # If all frames share one transform, no rounding of the mean must be left.
        params = params - jnp.tensordot(shares, params, 1)[None]
        return params if restriction is None else jax.vmap(restriction.onto)(params)

    images, start = jax.vmap(reduced)(group.values, group.weights), centred(start)
    positions = _positions(model, images)
    # As for a pair, the weights are held, so that nothing is gained by changing the overlap.
    weights = jax.vmap(lambda image, params: image.weight_at(positions(params)))(images, start)
    if group.mask is not None:
        weights *= reduced(group.mask, group.mask).mask_at(positions(jnp.tensordot(group.anchor, start, 1)))[None]  # type: ignore[index]
    weights = in_windows(weights, level.window)

    def warped(params: Array) -> Array:
        return in_windows(jax.vmap(lambda image, own: image.at(positions(own))[0])(images, params), level.window)

    def cost(params: Array) -> Array:
        params = centred(params)
        value = rank_cost(warped(params), weights, level.power, overall)
        if isinstance(model, LinearModel):
            return value
        own = _regularizer(level, stiffness)
        energy = functools.partial((own if tied is None else tied.sparing(own)).energy, spacing=model.spacing)
        return value + model.share * (shares @ jax.vmap(energy)(params)) + _unsteadiness(group, params, level.shrink)

    problem = _scaled(model, cost, start, level.shrink)
    if restriction is not None:
        problem = problem._restricted(lambda x: x, jax.vmap(restriction.tangent(0 * start[0])))
    solution, step = _OPTIMIZER._descend(jax.value_and_grad(cost), problem, start, level.iterations, level.iterations)
    params = centred(solution.params)
    values = warped(params)
    lengths = jax.vmap(trees.norm)(step) / step[0, 0].size ** 0.5 / level.shrink
    distances = lengths if isinstance(model, FieldModel) else jax.vmap(lambda x: problem.length(x[None]))(step)
    return Fit(
        solution.replace(params=params),
        Likeness.of(values, weights),
        rank_cost(values, weights, level.power, overall),
        distances,
    )
