"""The derivative of a level's result, from the condition that its gradient is zero.

If ∇f(μ*, θ) = 0 then H dμ* = -∂∇f/∂θ dθ. Nothing of the optimiser's path is stored, so memory does not grow with its
iterations; in return the derivative is right only where the level has converged.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.backend.arrays import cast, is_traced, namespace, stop_gradient
from jaxreg.backend.batching import member_by_member
from jaxreg.backend.kernels import kernel
from jaxreg.core import trees
from jaxreg.core.notices import warn
from jaxreg.core.trees import Params
from jaxreg.objective.constrained import inequalities
from jaxreg.objective.level import LevelData, make_objectives, pose, restricted
from jaxreg.objective.minimize import Outcome
from jaxreg.optim import Problem, linear
from jaxreg.optim.problem import Curvature

_ITERATIONS = 1000
_FAR = 0.1
"""A gradient is not returned in silence above this `stationarity`. It is then about half wrong, or worse."""


def _problem(level: LevelData, outcome: Outcome) -> Problem:
    level = cast(level, level.dtype)
    objectives = [dataclasses.replace(x, moving=x.moving.replace(curved=True)) for x in make_objectives(level)]
    problem = pose(level, objectives, outcome.start)[0]
    problem = problem if outcome.penalty is None else outcome.penalty.augment(problem, inequalities(level))
    return restricted(level, problem, outcome.params)


@kernel()
def _tangent(level: LevelData, change: LevelData, outcome: Outcome) -> Params:
    params, problem = outcome.params, _problem(level, outcome)
    _, pull = jax.jvp(lambda moved: jax.grad(_problem(moved, outcome).value)(params), (level,), (change,))
    product = jax.linearize(jax.grad(problem.value), params)[1]

    def solve(product: Any, target: Params) -> Params:
        def preconditioner() -> Any:
            inverse = problem.inverse_regularizer
            return (lambda vector: vector) if inverse is None else lambda vector: inverse(vector, 0.3)

        tolerance = jnp.finfo(trees.full(params, 0).dtype).eps ** 0.4
        return linear.solver(Curvature(product, solver=preconditioner), params, tolerance, _ITERATIONS)(target)

    step = jax.lax.custom_linear_solve(product, trees.scale(-1.0, pull), solve, symmetric=True)
    if level.restriction is None:
        return step
    # What is allowed depends on the earlier stages too.
    return jax.jvp(lambda moved, params: moved.restriction.onto(params), (level, params), (change, step))[1]


@jax.custom_jvp
def optimum(level: LevelData, outcome: Outcome) -> Params:
    """Return the outcome's parameters, as a differentiable function of the level."""
    return outcome.params


@optimum.defjvp
def _optimum_jvp(primals: Any, tangents: Any) -> tuple[Params, Params]:
    level, outcome = primals
    distance = stop_gradient(outcome.findings.stationarity)
    trust = member_by_member(functools.partial(_trust, level.setting.model), distance)
    return optimum(level, outcome), trees.scale(trust, _tangent(level, tangents[0], outcome))


def _trust(model: str, distance: Array) -> Array:
    """Return the factor of a gradient: 1, with a warning if the optimum is far. A program cannot warn, so there NaN."""
    one = namespace(distance).ones_like(distance)
    if is_traced(distance):
        return jnp.where(distance > _FAR, jnp.nan, one)
    if distance > _FAR:
        warn(
            f"This gradient may be far off: the {model} stage stopped about {float(distance):.2g} voxels short of its "
            "optimum, and the gradient holds only there. Give its last level more iterations. Under jit such a "
            "gradient is NaN."
        )
    return one
