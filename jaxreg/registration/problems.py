"""An objective as a `Problem`: its natural scaling, and its Gauss-Newton models."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxreg.image import geometry
from jaxreg.image.filters import gaussian
from jaxreg.image.kernels import along
from jaxreg.metrics import NGF, SSD
from jaxreg.metrics.base import LeastSquares
from jaxreg.optim import trees
from jaxreg.optim.linear import absolute_inverse
from jaxreg.optim.problem import Curvature, LocalModel, Problem, linearize
from jaxreg.optim.trees import Params
from jaxreg.registration.models import FieldModel, LinearModel, point_jacobians
from jaxreg.registration.moments import affine_sums
from jaxreg.registration.objective import Batch, Objective
from jaxreg.regularizers import Quadratic
from jaxreg.transforms import Affine

_PROBES = 1000
_WHITENING_LIMIT = 512
"""A user's transform with more parameters than this is not rescaled."""


def probe_jacobians(objective: Objective, params: Params) -> Array:
    """Return ∂T/∂μ at points spread over the box that has the mean and variance of the fixed image's weights."""
    fixed, ndim = objective.fixed, objective.frame.ndim
    unit = jnp.asarray(geometry.spread_points(_PROBES, ndim) - 0.5, fixed.values.dtype)
    centre, width = (fixed.extent - 1) / 2, fixed.extent
    if fixed.weights is not None:
        coverage, moments = fixed.coverage(), []
        for axis, index in enumerate(geometry.index_axes(coverage.shape, coverage.dtype)):
            marginal = trees.divide(coverage.sum([a for a in range(ndim) if a != axis]), coverage.sum())
            moments.append((marginal @ index, marginal @ (index - marginal @ index) ** 2))
        centre, variance = jnp.array(moments).T
        width = jnp.sqrt(12 * variance + 1)
    points = geometry.map_points(jnp.asarray(np.linalg.inv(fixed.to_level)), centre[None] + unit * width[None])
    return point_jacobians(objective.model, objective.frame, params, points)


def _few_parameters(objective: Objective, problem: Problem, params: Params, voxel: Array) -> Problem:
    """Measure a step by the root mean square displacement that it causes."""
    if trees.size(params) > _WHITENING_LIMIT:
        return problem
    jacobians = probe_jacobians(objective, params).reshape(-1, trees.size(params))
    gram = jacobians.T @ jacobians / _PROBES
    inverse, unravel = absolute_inverse(gram), ravel_pytree(params)[1]

    def length(step: Params) -> Array:
        flat = ravel_pytree(step)[0]
        return jnp.sqrt(jnp.maximum(flat @ gram @ flat, 0)) / voxel

    scales = unravel(voxel * jax.lax.rsqrt(jnp.maximum(gram.diagonal(), 1e-12 * gram.max())))
    return dataclasses.replace(
        problem, length=length, precondition=lambda v: unravel(inverse @ ravel_pytree(v)[0]), scales=scales
    )


def _field(objective: Objective, problem: Problem, voxel: Array) -> Problem:
    """Measure a step by the largest move of a control point, and smooth the gradient."""
    model, regularizer = objective.model, objective.regularizer
    assert isinstance(model, FieldModel)

    def smooth(field: Array, sigma: Array | float) -> Array:
        return gaussian(field, sigma, objective.frame.ndim)

    def inverse_regularizer(field: Array, shift: Array | float) -> Array:
        assert isinstance(regularizer, Quadratic)
        mean = regularizer.eigenvalues(model.grid.counts, model.spacing).mean()
        return mean * regularizer.cosine_inverse(field, model.spacing, shift * mean)

    return dataclasses.replace(
        problem,
        length=lambda step: jnp.abs(step).max() / voxel,
        precondition=lambda field: smooth(field, 1.0 if model.grid.degree == 3 else 2.0),
        smooth=smooth,
        scales=voxel,
        inverse_regularizer=inverse_regularizer if isinstance(regularizer, Quadratic) else None,
    )


def _by_moments(objective: Objective, batch: Batch, params: Array) -> LocalModel:
    model, frame, metric = objective.model, objective.frame, batch.metric
    assert isinstance(model, LinearModel) and isinstance(metric, SSD | NGF)
    half = frame.extent / 2
    to_index = geometry.scaling(half, half, half.dtype)

    def matrix(params: Array) -> Array:
        return objective.index_matrix @ model.matrix(params) @ to_index  # type: ignore[operator]

    lattices = [
        affine_sums(
            metric, batch.fixed[:, i], batch.weights[i], objective.moving, matrix(params),
            [x[i] / size - 1 for x, size in zip(batch.sites.axes, half, strict=True)], objective.spacing,
        )
        for i in range(len(batch.weights))
    ]  # fmt: skip
    scale = trees.divide(batch.share, len(batch.fixed) * batch.weights.sum())
    value, gradient, hessian = trees.scale(scale, functools.reduce(trees.add, lattices))
    chain = jax.jacfwd(lambda p: matrix(p)[:-1].reshape(-1))(params)
    hessian = chain.T @ hessian @ chain
    return LocalModel(value, gradient @ chain, Curvature(lambda v: hessian @ v))


def _residuals(objective: Objective, batch: Batch) -> tuple[Callable[[Params], Array], Array]:
    """Return the residuals as a function of the parameters, and the weight of each in the cost."""
    metric = batch.metric
    assert isinstance(metric, LeastSquares)
    weights = batch.weights[None] * trees.divide(batch.share, len(batch.fixed) * batch.weights.sum())
    return lambda params: metric.residual(batch.fixed, objective.warp(params, batch.sites), objective.spacing), weights


def _translations(params: Array) -> list[Array]:
    """Return the fields that move every point by one unit along one axis."""
    return [
        jnp.broadcast_to(along(axis, 0, params.ndim), params.shape) for axis in jnp.eye(len(params), dtype=params.dtype)
    ]


def _collect(objective: Objective, batch: Batch, values: list[Array], power: int) -> Array:
    """Sum one array of samples for each component into the control points."""
    assert isinstance(objective.model, FieldModel)
    return objective.model.collect(jnp.stack(values).sum(1), batch.sites, power)


def _by_products(objective: Objective, batch: Batch, params: Params) -> LocalModel:
    """Linearise the residuals once; each product with the Hessian then costs no interpolation."""
    residuals, weights = _residuals(objective, batch)
    residual, forward, backward = linearize(residuals, params)
    cost, force, curvature = batch.metric.penalty(residual)  # type: ignore[attr-defined]
    value, gradient, stiffness = jnp.sum(weights * cost), backward(weights * force), weights * curvature

    def data_product(vector: Params) -> Params:
        return backward(stiffness * forward(vector))

    model, regularizer = objective.model, objective.regularizer
    if not isinstance(model, FieldModel):
        return LocalModel(value, gradient, Curvature(data_product))
    (energy, pull), bend = jax.linearize(jax.value_and_grad(objective.energy), params)

    def diagonal() -> Array:
        data = _collect(objective, batch, [stiffness * forward(move) ** 2 for move in _translations(params)], 2)
        if not isinstance(regularizer, Quadratic):
            return data
        eigenvalues = regularizer.eigenvalues(model.grid.counts, model.spacing)
        return data + objective.control_share * eigenvalues.mean(range(1, params.ndim), keepdims=True)

    def solver() -> Callable[[Array], Array]:
        # The data term is replaced by its mean, which the cosine transform diagonalises along with the regulariser.
        assert isinstance(regularizer, Quadratic)
        mean = jnp.sum(stiffness * forward(jnp.ones_like(params)) ** 2) / params.size / objective.control_share
        return lambda field: regularizer.cosine_inverse(field, model.spacing, mean + 1e-20)

    curvature = Curvature(
        lambda vector: data_product(vector) + bend(vector)[1],
        diagonal if batch.sites.gridded else None,
        solver if isinstance(regularizer, Quadratic) else None,
    )
    return LocalModel(value + energy, gradient + pull, curvature)


def _majorizer(objective: Objective, batch: Batch, params: Array) -> Array:
    """Bound the row sums of |Σ ρ' ∇²r|, sample by sample: the basis functions are positive and sum to one."""
    residuals, weights = _residuals(objective, batch)
    force = weights * batch.metric.penalty(residuals(params))[1]  # type: ignore[attr-defined]

    def second(first: Array, other: Array) -> Array:
        return jax.jvp(lambda p: linearize(residuals, p)[1](first), (params,), (other,))[1]

    moves = jnp.stack(_translations(params))
    rows = jax.lax.map(
        lambda first: jnp.abs(jax.lax.map(lambda other: force * second(first, other), moves)).sum(0), moves
    )
    return _collect(objective, batch, list(rows), 1)


def make_problem(objective: Objective, batch: Batch, params: Params, voxel: Array) -> Problem:
    """Return the problem of a level. Steps are measured in `voxel`, the level's resolution in the frame's unit."""
    problem, is_field = Problem(objective.cost(batch)), isinstance(objective.model, FieldModel)
    if isinstance(batch.metric, LeastSquares):
        separable = (
            isinstance(objective.model, LinearModel) and isinstance(objective.previous, Affine) and batch.sites.gridded
        )
        form = _by_moments if separable and type(batch.metric) in (SSD, NGF) else _by_products
        problem = dataclasses.replace(
            problem,
            gauss_newton=functools.partial(form, objective, batch),
            majorizer=functools.partial(_majorizer, objective, batch) if is_field else None,
        )
    return _field(objective, problem, voxel) if is_field else _few_parameters(objective, problem, params, voxel)
