"""Inequality constraints by the method of multipliers."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.optim import trees
from jaxreg.optim.lbfgs import LBFGS
from jaxreg.optim.problem import LocalModel, Optimizer, Problem, Solution, Stop, Trace
from jaxreg.optim.struct import Struct, require_positive, static
from jaxreg.optim.trees import Params

Inequalities = Callable[[Params], Params]
Audit = Callable[[Params, Params], tuple[Array, Params, Any]]


class ConstrainedSolution(Solution):
    """A `Solution` that also says how well the constraints hold.

    Attributes:
        multipliers: the Lagrange multipliers, shaped like the constraints.
        violation: the largest g, or zero.
        rounds: how many unconstrained problems were solved.
        penalty: the last r.
        margins: what an audit added to each constraint.
        findings: what the last audit found.
    """

    multipliers: Params
    violation: Array
    rounds: Array
    penalty: Array
    margins: Params
    findings: Any


class _Round(NamedTuple):
    solution: ConstrainedSolution
    feasible: Array


def augment(problem: Problem, constraints: Inequalities, multipliers: Params, penalty: Array) -> Problem:
    """Return the problem of minimising the augmented Lagrangian, with the multipliers held."""

    def excess(params: Params) -> Params:
        shifted = trees.add(constraints(params), multipliers, 1 / penalty)
        return jax.tree.map(lambda g: jnp.sqrt(penalty) * jnp.maximum(g, 0), shifted)

    term, offset = Problem.least_squares(excess), trees.dot(multipliers, multipliers) / (2 * penalty)

    def gauss_newton(params: Params) -> LocalModel:
        assert problem.gauss_newton is not None and term.gauss_newton is not None
        own, added = problem.gauss_newton(params), term.gauss_newton(params)
        curvature = own.curvature._replace(product=lambda v: trees.add(own.curvature.product(v), added.curvature.product(v)))
        return LocalModel(own.value + added.value - offset, trees.add(own.gradient, added.gradient), curvature)

    return dataclasses.replace(
        problem,
        value=lambda params: problem.value(params) + term.value(params) - offset,
        gauss_newton=None if problem.gauss_newton is None else gauss_newton,
    )


class AugmentedLagrangian(Struct):
    """Minimise f(x) subject to g(x) ≤ 0 (Sdika 2008, Algorithm 1).

    Each round minimises f + Σ (max(0, μ + r g)² - μ²) / 2r, sets μ ← max(0, μ + r g), and raises r unless the violation
    fell fast enough. The paper's r₀ = 10⁴ and growth of 1000 suit its intensities and double precision; the defaults
    suit a cost near 1 in single precision.

    Attributes:
        penalty: r₀, in units of `scale`.
        growth: the factor by which r rises (C_incr).
        progress: r rises unless the violation shrinks by this factor (C_speed).
        rounds: the most rounds.

    Example:
        >>> import jax.numpy as jnp
        >>> solution = AugmentedLagrangian().minimize(lambda x: jnp.sum(x**2), lambda x: 1 - x[:1], jnp.zeros(2))
        >>> solution.params.round(2).tolist(), round(float(solution.multipliers[0]), 1)
        ([1.0, 0.0], 2.0)
    """

    penalty: float = 10.0
    growth: float = 4.0
    progress: float = 0.4
    rounds: int = static(default=20)

    def __post_init__(self) -> None:
        require_positive(self, "penalty", "growth", "progress", "rounds")

    def minimize(
        self,
        problem: Problem | Callable[[Params], Array],
        constraints: Inequalities,
        params: Params,
        *,
        inner: Optimizer = LBFGS(),  # noqa: B008
        iterations: int = 100,
        tolerance: Array | float = 1e-4,
    ) -> ConstrainedSolution:
        """Solve from `params`, with at most `iterations` steps of `inner` in each round.

        It ends when no constraint is violated, nor slack while its multiplier is positive, by more than `tolerance`.
        """
        problem = problem if isinstance(problem, Problem) else Problem(problem)
        limits = (iterations, iterations)
        params = jax.tree.map(jnp.asarray, params)
        return self.run(problem, constraints, params, inner, limits, iterations * self.rounds, tolerance, exact=True)

    def run(
        self,
        problem: Problem,
        constraints: Inequalities,
        params: Params,
        inner: Optimizer,
        limits: tuple[Array | int, Array | int],
        capacity: int,
        tolerance: Array | float,
        *,
        exact: bool = False,
        scale: Array | float = 1.0,
        audit: Audit | None = None,
    ) -> ConstrainedSolution:
        """Like `minimize`, with the iteration limits of the first and of later rounds.

        Args:
            exact: also wait for complementary slackness. The paper waits for feasibility alone.
            scale: multiplies r₀.
            audit: replaces the test for feasibility. From the parameters and the margins m of g + m ≤ 0, it returns
                whether they pass, the margins of the next round, and its findings.
        """

        def solve_round(state: _Round) -> _Round:
            old = state.solution
            first = old.rounds == 0

            def tightened(params: Params) -> Params:
                return trees.add(constraints(params), old.margins)

            lagrangian = augment(problem, tightened, old.multipliers, old.penalty)
            found = inner.run(lagrangian, old.params, jnp.where(first, *limits), capacity)
            values = tightened(found.params)
            violation = jnp.maximum(trees.largest(values), 0)
            multipliers = jax.tree.map(lambda m, g: jnp.maximum(m + old.penalty * g, 0), old.multipliers, values)
            added = trees.dot(multipliers, multipliers) - trees.dot(old.multipliers, old.multipliers)
            value = found.value - added / (2 * old.penalty)

            error = trees.largest(jax.tree.map(jnp.abs, trees.subtract(multipliers, old.multipliers))) / old.penalty
            feasible, margins, findings = (error if exact else violation) <= tolerance, old.margins, None
            if audit is not None:
                feasible, margins, findings = audit(found.params, old.margins)
            penalty = jnp.where(violation > self.progress * old.violation, self.growth * old.penalty, old.penalty)
            trace = _join(old.trace, found.trace)
            return _Round(
                ConstrainedSolution(found.params, value, trace, multipliers, violation, old.rounds + 1, penalty, margins, findings),
                feasible,
            )

        def unfinished(state: _Round) -> Array:
            failed = state.solution.trace.stop == Stop.NOT_FINITE.value
            return ~state.feasible & ~failed & (state.solution.rounds < self.rounds)

        zero, zeros = trees.full(params, 0), trees.zeros_like(jax.eval_shape(constraints, params))
        findings = None if audit is None else trees.zeros_like(jax.eval_shape(audit, params, zeros)[2])
        penalty, trace = trees.full(params, self.penalty * scale), Trace.empty(params, capacity)
        start = ConstrainedSolution(params, zero, trace, zeros, zero + jnp.inf, jnp.int32(0), penalty, zeros, findings)
        end, feasible = jax.lax.while_loop(unfinished, solve_round, _Round(start, jnp.array(False)))
        kept = feasible | (end.trace.stop == Stop.NOT_FINITE.value)
        return end.replace(trace=end.trace.replace(stop=jnp.where(kept, end.trace.stop, Stop.INFEASIBLE.value)))


def _join(before: Trace, after: Trace) -> Trace:
    """Continue a record with that of the next round, whose start is the last one's end."""
    taken = jnp.maximum(before.iterations, 0)
    position = jnp.arange(len(before.costs), dtype=jnp.int32)
    costs = jnp.where(position <= before.iterations, before.costs, after.costs[jnp.maximum(position - taken, 0)])
    return Trace(costs, taken + after.iterations, before.evaluations + after.evaluations, after.stop)
