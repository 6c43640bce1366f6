"""An objective as stochastic optimisers see it."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.backend.separable import along, separable_each
from jaxreg.core import trees
from jaxreg.core.trees import Params
from jaxreg.image import geometry, splines
from jaxreg.metrics import SSD
from jaxreg.objective.models import parametric
from jaxreg.objective.models.parametric import CustomModel, SplineModel
from jaxreg.objective.objective import Objective
from jaxreg.objective.problems import WHITENING_LIMIT, make_problem, probe_jacobians
from jaxreg.objective.samplers import Draw, GridSampler
from jaxreg.optim.problem import Curvature, Sampling
from jaxreg.optim.sensitivity import DenseSensitivity, LocalSensitivity, Sensitivity
from jaxreg.regularizers.sums import is_built_in
from jaxreg.transforms import Affine

Drawn = Callable[[Params, Array], Callable[[Params], Array]]

_CELL_SHARE = 0.4
"""Control points that move less than this share of their spacing cannot fold a spline (Choi and Lee 2000)."""
_HESSIAN_SAMPLES = 100_000
_REGULARIZER_REACH = 2
"""No built-in regulariser takes more than second differences."""


def _sensitivity(objective: Objective, params: Params) -> Sensitivity:
    """Return it with lengths in voxels of the level."""
    model, fixed = objective.model, objective.fixed
    voxel = (math.prod(fixed.factors) * objective.frame.spacing.prod()) ** (1 / len(fixed.factors))
    if not isinstance(model, SplineModel):
        if trees.size(params) > WHITENING_LIMIT:
            raise ValueError(
                f"Qiao's optimisers compare every pair of a transform's parameters, and {trees.size(params)} are too "
                "many. Use a built-in field, or an optimiser such as optax.adam."
            )
        return DenseSensitivity(probe_jacobians(objective, params) / voxel, params)
    degree, ndim = model.degree, objective.frame.ndim
    knots = [degree // 2 + np.arange(0.25, count - degree, 0.5, dtype=params.dtype)[None] for count in model.counts]
    bases = [splines.basis(x, count, degree) for x, count in zip(knots, model.counts, strict=True)]
    to_level = jnp.asarray(fixed.to_level) @ model.knots_to_index
    counted = fixed.weight_at(geometry.map_coordinates(to_level, geometry.mesh(knots))) > 0

    def displace(step: Array) -> Array:
        return jnp.sqrt(jnp.sum(separable_each(bases, step) ** 2, 1)) / voxel

    def collect(values: Array, power: int) -> Array:
        return jnp.broadcast_to(parametric.collect(bases, values[None], power) / voxel**power, params.shape)

    # The squares of the cubic basis functions sum to at most 1/2 along each axis.
    peak = trees.full(params, 0.5**ndim * (ndim + math.sqrt(8 * ndim)) / voxel**2)
    return LocalSensitivity(displace, collect, counted.astype(params.dtype), peak)


def _matched_hessian(objective: Objective, params: Params) -> Curvature:
    """Return the Gauss-Newton Hessian of the fixed image against itself, at the identity."""
    fixed, frame = objective.fixed, objective.frame
    identity = Affine(jnp.eye(frame.ndim + 1, dtype=frame.affine.dtype))
    matched = dataclasses.replace(
        objective, moving=fixed, previous=identity, to_moving=fixed.to_level @ geometry.invert(frame.affine)
    )
    stride = max(1, round((fixed.values[0].size / _HESSIAN_SAMPLES) ** (1 / frame.ndim)))
    samples = GridSampler().prepare(fixed, (stride,) * frame.ndim)(())
    start = params if isinstance(objective.model, CustomModel) else trees.zeros_like(params)
    local_model = make_problem(matched, matched.weigh(samples, start), start, trees.full(params, 1)).gauss_newton
    assert local_model is not None
    curvature, model, regularizer = local_model(start).curvature, objective.model, objective.regularizer
    if isinstance(model, SplineModel) and (regularizer is None or is_built_in(regularizer)):
        return curvature._replace(reach=max(model.degree, _REGULARIZER_REACH))
    return curvature


def redrawn(objective: Objective, draw: Draw, seed: Sequence[Array]) -> Drawn:
    """Return the cost on the draw of each number, with its weights taken at the given parameters."""
    return lambda params, number: objective.cost(objective.weigh(draw([*seed, number]), jax.lax.stop_gradient(params)))


def make_sampling(
    objective: Objective, cost: Drawn, count: int | None, seed: Sequence[Array], params: Params
) -> Sampling:
    key = jax.random.wrap_key_data(jnp.stack([seed[0], seed[1] + seed[-1]]), impl="threefry2x32")
    hessian = (lambda: _matched_hessian(objective, params)) if isinstance(objective.metric, SSD) else None
    penalties = () if objective.regularizer is None else (objective.energy,)
    model = objective.model
    longest = _CELL_SHARE * along(model.spacing, 0, params.ndim) if isinstance(model, SplineModel) else None
    return Sampling(cost, count, key, lambda params: _sensitivity(objective, params), hessian, penalties, longest)
