"""An objective as a `Problem`: its cost, and its natural scaling."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxreg.backend.arrays import namespace
from jaxreg.backend.long_rows import by_rows
from jaxreg.core import trees
from jaxreg.core.trees import Params
from jaxreg.image import geometry
from jaxreg.image.filters import gaussian
from jaxreg.metrics import NGF, SSD
from jaxreg.metrics.base import LeastSquares
from jaxreg.objective.gauss_newton import local_models
from jaxreg.objective.models.parametric import LinearModel, SplineModel, point_jacobians
from jaxreg.objective.objective import Batch, Objective
from jaxreg.optim.linear import absolute_inverse
from jaxreg.optim.problem import Problem
from jaxreg.transforms import Affine

_PROBES = 1000
WHITENING_LIMIT = 512
"""A user's transform with more parameters than this is not rescaled."""


def probe_jacobians(objective: Objective, params: Params) -> Array:
    """Return ∂T/∂μ at points spread over the box that has the mean and variance of the fixed image's weights."""
    fixed, ndim = objective.fixed, objective.frame.ndim
    xp = namespace(fixed)
    unit = xp.asarray(geometry.spread_points(_PROBES, ndim) - 0.5, fixed.values.dtype)
    centre, width = (fixed.extent - 1) / 2, fixed.extent
    if fixed.weights is not None:
        coverage, moments = fixed.coverage(), []
        for axis, index in enumerate(geometry.index_axes(coverage.shape, coverage)):
            marginal = trees.divide(coverage.sum(tuple(a for a in range(ndim) if a != axis)), coverage.sum())
            moments.append((marginal @ index, marginal @ (index - marginal @ index) ** 2))
        centre, variance = xp.array(moments).T
        width = xp.sqrt(12 * variance + 1)
    points = geometry.map_points(xp.asarray(np.linalg.inv(fixed.to_level)), centre[None] + unit * width[None])
    return point_jacobians(objective.model, objective.frame, params, points)


def _ravel(params: Params) -> tuple[Array, Callable[[Array], Params]]:
    return (params, lambda flat: flat) if isinstance(params, np.ndarray) and params.ndim == 1 else ravel_pytree(params)  # type: ignore[return-value]


def _few_parameters(objective: Objective, problem: Problem, params: Params, voxel: Array) -> Problem:
    """Measure a step by the root mean square displacement that it causes."""
    if trees.size(params) > WHITENING_LIMIT:
        return problem
    jacobians = probe_jacobians(objective, params).reshape(-1, trees.size(params))
    gram = jacobians.T @ jacobians / _PROBES
    xp, inverse, unravel = namespace(gram), absolute_inverse(gram), _ravel(params)[1]

    def length(step: Params) -> Array:
        flat = _ravel(step)[0]
        return xp.sqrt(xp.maximum(flat @ gram @ flat, 0)) / voxel

    scales = unravel(voxel / xp.sqrt(xp.maximum(gram.diagonal(), 1e-12 * gram.max())))
    return dataclasses.replace(
        problem, length=length, precondition=lambda v: unravel(inverse @ _ravel(v)[0]), scales=scales
    )


def _field(objective: Objective, problem: Problem, voxel: Array) -> Problem:
    """Measure a step by the largest move of a control point, and smooth the gradient."""
    model = objective.model
    regularizer = None if objective.regularizer is None else objective.regularizer._near_identity()
    assert isinstance(model, SplineModel)

    def smooth(field: Array, sigma: Array | float) -> Array:
        return by_rows(lambda rows: gaussian(rows, sigma, objective.frame.ndim), field)

    def inverse_regularizer(field: Array, shift: Array | float) -> Array:
        assert regularizer is not None
        mean = regularizer.eigenvalues(model.counts, model.spacing).mean()
        return mean * regularizer.cosine_inverse(field, model.spacing, shift * mean)

    return dataclasses.replace(
        problem,
        length=lambda step: abs(step).max() / voxel,
        precondition=lambda field: smooth(field, 1.0 if model.degree == 3 else 2.0),
        smooth=smooth,
        scales=voxel,
        inverse_regularizer=None if regularizer is None else inverse_regularizer,
    )


def make_problem(objective: Objective, batch: Batch, params: Params, voxel: Array) -> Problem:
    """Return the problem of a level. Steps are measured in `voxel`, the level's resolution in the frame's unit."""
    problem, is_field = Problem(objective.cost(batch)), isinstance(objective.model, SplineModel)
    if isinstance(batch.metric, LeastSquares):
        separable = (
            isinstance(objective.model, LinearModel) and isinstance(objective.previous, Affine) and batch.sites.gridded
        )
        form = local_models.by_moments if separable and type(batch.metric) in (SSD, NGF) else local_models.by_products
        problem = dataclasses.replace(
            problem,
            gauss_newton=functools.partial(form, objective, batch),
            majorizer=functools.partial(local_models.majorizer, objective, batch) if is_field else None,
        )
    return with_scaling(objective, problem, params, voxel)


def with_scaling(objective: Objective, problem: Problem, params: Params, voxel: Array) -> Problem:
    """Return a problem with the model's measure of a step, and its preconditioners."""
    if isinstance(objective.model, SplineModel):
        return _field(objective, problem, voxel)
    return _few_parameters(objective, problem, params, voxel)
