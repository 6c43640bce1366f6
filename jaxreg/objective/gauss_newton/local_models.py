"""The Gauss-Newton models of a least-squares objective."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.backend.separable import along
from jaxreg.core import trees
from jaxreg.core.trees import Params
from jaxreg.image import geometry
from jaxreg.metrics import NGF, SSD
from jaxreg.metrics.base import LeastSquares
from jaxreg.objective.gauss_newton.moments import affine_sums
from jaxreg.objective.models.parametric import LinearModel, SplineModel
from jaxreg.objective.objective import Batch, Objective
from jaxreg.optim.problem import Curvature, LocalModel, linearize
from jaxreg.regularizers import Quadratic


def by_moments(objective: Objective, batch: Batch, params: Array) -> LocalModel:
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
    return lambda params: metric.residual(batch.fixed, objective.warp(params, batch), objective.spacing), weights


def _translations(params: Array) -> list[Array]:
    """Return the fields that move every point by one unit along one axis."""
    return [
        jnp.broadcast_to(along(axis, 0, params.ndim), params.shape) for axis in jnp.eye(len(params), dtype=params.dtype)
    ]


def _collect(objective: Objective, batch: Batch, values: list[Array], power: int) -> Array:
    """Sum one array of samples for each component into the control points."""
    assert isinstance(objective.model, SplineModel)
    return objective.model.collect(jnp.stack(values).sum(1), batch.sites, power)


def by_products(objective: Objective, batch: Batch, params: Params) -> LocalModel:
    """Linearise the residuals once; each product with the Hessian then costs no interpolation."""
    residuals, weights = _residuals(objective, batch)
    residual, forward, backward = linearize(residuals, params)
    cost, force, curvature = batch.metric.penalty(residual)  # type: ignore[attr-defined]
    value, gradient, stiffness = jnp.sum(weights * cost), backward(weights * force), weights * curvature

    def data_product(vector: Params) -> Params:
        return backward(stiffness * forward(vector))

    model, regularizer = objective.model, objective.regularizer
    if not isinstance(model, SplineModel):
        return LocalModel(value, gradient, Curvature(data_product))
    (energy, pull), bend = jax.linearize(jax.value_and_grad(objective.energy), params)

    def diagonal() -> Array:
        data = _collect(objective, batch, [stiffness * forward(move) ** 2 for move in _translations(params)], 2)
        if not isinstance(regularizer, Quadratic):
            return data
        eigenvalues = regularizer.eigenvalues(model.counts, model.spacing)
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


def majorizer(objective: Objective, batch: Batch, params: Array) -> Array:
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
