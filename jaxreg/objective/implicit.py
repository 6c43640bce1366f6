"""The derivative of a level's result, from the condition that its gradient is zero.

If ∇f(μ*, θ) = 0 then H dμ* = -∂∇f/∂θ dθ. Nothing of the optimiser's path is stored, so memory does not grow with its
iterations; in return the derivative is right only where the level has converged.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxreg.backend.arrays import cast
from jaxreg.backend.kernels import kernel
from jaxreg.constraints import Constraint
from jaxreg.core import trees
from jaxreg.core.trees import Params
from jaxreg.objective.constrained import inequalities
from jaxreg.objective.level import LevelData, Shapes, make_objective, pose
from jaxreg.objective.models.parametric import FieldModel
from jaxreg.optim import Problem, linear
from jaxreg.optim.lagrangian import Penalty
from jaxreg.optim.problem import Curvature

_ITERATIONS = 1000


def _problem(inputs: LevelData, shapes: Shapes, start: Params, penalty: Penalty | None) -> Problem:
    inputs = cast(inputs, inputs.fixed.values.dtype)
    objective = make_objective(inputs, shapes)
    objective = dataclasses.replace(objective, moving=objective.moving.replace(curved=True))
    problem, _ = pose(inputs, shapes, objective, start)
    if penalty is None:
        return problem
    assert isinstance(inputs.terms.constraint, Constraint) and isinstance(objective.model, FieldModel)
    return penalty.augment(problem, inequalities(inputs.terms.constraint, objective.model, shapes.fixed))


@kernel("shapes")
def _tangent(
    params: Params, inputs: LevelData, change: LevelData, start: Params, penalty: Penalty | None, shapes: Shapes
) -> Params:
    pull = jax.jvp(lambda moved: jax.grad(_problem(moved, shapes, start, penalty).value)(params), (inputs,), (change,))[
        1
    ]
    problem = _problem(inputs, shapes, start, penalty)
    product = jax.linearize(jax.grad(problem.value), params)[1]

    def solve(product: Any, target: Params) -> Params:
        def preconditioner() -> Any:
            inverse = problem.inverse_regularizer
            return (lambda vector: vector) if inverse is None else lambda vector: inverse(vector, 0.3)

        tolerance = jnp.finfo(trees.full(params, 0).dtype).eps ** 0.4
        return linear.solver(Curvature(product, solver=preconditioner), params, tolerance, _ITERATIONS)(target)

    return jax.lax.custom_linear_solve(product, trees.scale(-1.0, pull), solve, symmetric=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def optimum(shapes: Shapes, params: Params, inputs: LevelData, start: Params, penalty: Penalty | None) -> Params:
    """Return `params`, which minimise the level that began at `start`, as a differentiable function of `inputs`."""
    return params


@optimum.defjvp
def _optimum_jvp(shapes: Shapes, primals: Any, tangents: Any) -> tuple[Params, Params]:
    params, inputs, start, penalty = primals
    return optimum(shapes, *primals), _tangent(params, inputs, tangents[1], start, penalty, shapes)
