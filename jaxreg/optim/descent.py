"""Preconditioned descent with Armijo steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.backend.loops import while_loop
from jaxreg.backend.ops import select
from jaxreg.core import trees
from jaxreg.core.struct import require_positive, static
from jaxreg.core.trees import Params
from jaxreg.optim.linesearch import SUFFICIENT_DECREASE
from jaxreg.optim.preconditioners import Fisher, FixedPreconditioner, Natural, Preconditioner
from jaxreg.optim.problem import Optimizer, Problem, Solution, Trace
from jaxreg.optim.stopping import Stopping


class _State(NamedTuple):
    params: Params
    value: Array
    direction: Params
    slope: Array
    step: Array
    failures: Array
    first_slope: Array
    trace: Trace


class Descent(Optimizer):
    """The step θ ← θ - t P ∇f(θ), with t halved until Armijo's condition holds.

    Where P approximates the inverse Hessian, each search starts from t = 1. A fixed P has no scale, so there the
    first step has unit length and each later search starts from twice the last t.

    Attributes:
        preconditioner: P. The default gives gradient descent.
        stopping: the convergence rules.
        trials: the most evaluations in one line search.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxreg.optim import Newton
        >>> Descent(Newton()).minimize(lambda x: jnp.sum((x - 2) ** 2), jnp.zeros(2)).params.round(3).tolist()
        [2.0, 2.0]
    """

    preconditioner: Preconditioner = Natural()
    stopping: Stopping = Stopping()
    trials: int = static(default=16)

    def __post_init__(self) -> None:
        require_positive(self, "trials")

    def run(self, problem: Problem, params: Params, limit: Array | int, capacity: int) -> Solution:
        return self._descend(problem, params, limit, capacity, looks_ahead=False)[0]

    def _descend(
        self, problem: Problem, params: Params, limit: Array | int, capacity: int, *, looks_ahead: bool = True
    ) -> tuple[Solution, Params]:
        """Also return P ∇f, which is that at the solution if it `looks_ahead`. That takes one more solve."""

        # One pass is one trial, with its derivatives: most trials are accepted, and the cost compiles once.
        def attempt(old: _State) -> _State:
            first = old.trace.iterations < 0
            step = trees.scale(-old.step, old.direction)
            trial, length = trees.add(old.params, step), problem.length(step)
            value, gradient, solve = self.preconditioner.evaluate(problem, trial)
            norm = trees.norm(gradient)
            finite = jnp.isfinite(value + norm)
            accepted = first | (finite & (value < old.value - SUFFICIENT_DECREASE * old.step * old.slope))

            first_slope = jnp.where(first, norm, old.first_slope)
            failures = jnp.where(accepted, 0, old.failures + 1)
            trace = old.trace.record(value, accepted)
            met = self.stopping.met(old.value - value, trace.costs[0], length, norm, first_slope)
            trace = trace.decide(
                limit,
                finite=finite | ~first,
                converged=jnp.where(first, norm == 0, met),
                stuck=(failures >= self.trials) | (~accepted & (length <= self.stopping.step / 10)),
            )

            direction = jax.lax.cond(accepted & (trace.running | looks_ahead), solve, lambda: old.direction)
            opening = jnp.ones_like(old.step)
            if isinstance(self.preconditioner, FixedPreconditioner):
                opening = jnp.where(first, trees.divide(1.0, problem.length(direction)), 2 * old.step)
            moved = (trial, value, direction, trees.dot(gradient, direction), opening)
            stayed = (old.params, old.value, direction, old.slope, old.step / 2)
            return _State(*select(accepted, moved, stayed), failures, first_slope, trace)  # type: ignore[call-arg]

        zero = trees.full(params, 0)
        start = _State(
            params, zero, trees.zeros_like(params), zero, zero, jnp.int32(0), zero, Trace.empty(params, capacity)
        )
        end = while_loop(lambda state: state.trace.running, attempt, start, problem._watch(lambda _, new: new.params))
        return Solution(end.params, end.value, end.trace), end.direction


class GaussNewton(Descent):
    """`Descent` with the Gauss-Newton Hessian (Rühaak et al. 2017), for least-squares problems."""

    preconditioner: Preconditioner = Fisher()
    stopping: Stopping = Stopping(value=1e-4, step=1e-2, gradient=1e-1)
    trials: int = static(default=10)
