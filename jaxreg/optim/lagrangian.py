"""Inequality constraints by the method of multipliers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.backend.arrays import namespace
from jaxreg.backend.loops import blank_result, while_loop
from jaxreg.core import trees
from jaxreg.core.struct import Struct, require_positive, static
from jaxreg.core.trees import Params
from jaxreg.optim.lbfgs import LBFGS
from jaxreg.optim.problem import Optimizer, Problem, Solution, Stop, Trace

Inequalities = Callable[[Params], Params]
Audit = Callable[[Params, Params], tuple[Array, Params, Params, Any]]


class Penalty(NamedTuple):
    """What one round holds fixed: the multipliers μ, the factor r, and the margins m of g + m ≤ 0."""

    multipliers: Params
    factor: Array
    margins: Params

    def augment(self, problem: Problem, constraints: Inequalities) -> Problem:
        """Return the problem of minimising the augmented Lagrangian."""
        shift = self.shift
        return problem.plus_squares(lambda params: self.residuals(trees.add(constraints(params), shift)), self.constant)

    @property
    def shift(self) -> Params:
        """What is added to g before it is penalised: m + μ / r."""
        return trees.add(self.margins, self.multipliers, 1 / self.factor)

    @property
    def constant(self) -> Array:
        return -trees.dot(self.multipliers, self.multipliers) / (2 * self.factor)

    def residuals(self, shifted: Params) -> Params:
        """The penalty is `constant` plus half the sum of their squares."""
        xp = namespace(shifted, self.factor)
        return jax.tree.map(lambda g: xp.sqrt(self.factor) * xp.maximum(g, 0), shifted)


class ConstrainedSolution(Solution):
    """A `Solution` that also says how well the constraints hold.

    Attributes:
        multipliers: the Lagrange multipliers, shaped like the constraints.
        violation: the largest g, or zero.
        rounds: how many unconstrained problems were solved.
        penalty: that of the last round, whose problem the parameters minimise.
        findings: what the last audit found.
    """

    multipliers: Params
    violation: Array
    rounds: Array
    penalty: Penalty
    findings: Any


class _Round(NamedTuple):
    solution: ConstrainedSolution
    feasible: Array
    factor: Array
    margins: Params
    note: Any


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

    Examples:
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
                whether they pass, the parameters to go on from, the margins of the next round, and its findings.
        """
        params = jax.tree.map(jnp.asarray, params)

        def solve(penalty: Penalty, start: Params, limit: Array | int) -> tuple[Solution, None]:
            return inner.run(penalty.augment(problem, constraints), start, limit, capacity), None

        zeros = trees.zeros_like(jax.eval_shape(constraints, params))
        return self._rounds(solve, constraints, params, zeros, limits, capacity, tolerance, exact, scale, audit)[0]

    def _rounds(
        self,
        solve: Callable[[Penalty, Params, Any], tuple[Solution, Any]],
        constraints: Inequalities,
        params: Params,
        zeros: Params,
        limits: tuple[Array | int, Array | int],
        capacity: int,
        tolerance: Array | float,
        exact: bool = False,
        scale: Array | float = 1.0,
        audit: Audit | None = None,
    ) -> tuple[ConstrainedSolution, Any]:
        """Like `run`, with each round left to `solve`, which also returns a pytree. The last of those is passed on.

        `zeros` has the shape of the constraints. From NumPy parameters, Python runs the rounds.
        """
        xp = namespace(params)

        def solve_round(state: _Round) -> _Round:
            old, factor = state.solution, state.factor
            penalty = Penalty(old.multipliers, factor, state.margins)
            found, note = solve(penalty, old.params, xp.where(old.rounds == 0, *limits))
            values = trees.add(constraints(found.params), state.margins)
            violation = xp.maximum(trees.largest(values), 0)
            multipliers = jax.tree.map(lambda m, g: xp.maximum(m + factor * g, 0), old.multipliers, values)
            value = found.value - (
                trees.dot(multipliers, multipliers) - trees.dot(old.multipliers, old.multipliers)
            ) / (2 * factor)

            error = trees.largest(jax.tree.map(xp.abs, trees.subtract(multipliers, old.multipliers))) / factor
            verdict = ((error if exact else violation) <= tolerance, found.params, state.margins, None)
            feasible, params, margins, findings = verdict if audit is None else audit(found.params, state.margins)
            trace = _join(old.trace, found.trace)
            solution = ConstrainedSolution(
                params, value, trace, multipliers, violation, old.rounds + 1, penalty, findings
            )
            return _Round(
                solution,
                feasible,
                xp.where(violation > self.progress * old.violation, self.growth * factor, factor),
                margins,
                note,
            )

        def unfinished(state: _Round) -> Array:
            failed = state.solution.trace.stop == Stop.NOT_FINITE.value
            return ~state.feasible & ~failed & (state.solution.rounds < self.rounds)

        zero, findings = trees.full(params, 0), audit and blank_result(lambda *x: audit(*x)[3], params, zeros)
        penalty, trace = Penalty(zeros, trees.full(params, self.penalty * scale), zeros), Trace.empty(params, capacity)
        start = ConstrainedSolution(params, zero, trace, zeros, zero + xp.inf, xp.int32(0), penalty, findings)
        note = blank_result(lambda *x: solve(*x)[1], penalty, params, xp.where(start.rounds == 0, *limits))
        end, feasible, *_, note = while_loop(
            unfinished, solve_round, _Round(start, xp.array(False), penalty.factor, zeros, note)
        )
        kept = feasible | (end.trace.stop == Stop.NOT_FINITE.value)
        return end.replace(trace=end.trace.replace(stop=xp.where(kept, end.trace.stop, Stop.INFEASIBLE.value))), note


def _join(before: Trace, after: Trace) -> Trace:
    """Continue a record with that of the next round, whose start is the last one's end."""
    xp = namespace(before, after)
    taken = xp.maximum(before.iterations, 0)
    position = xp.arange(len(before.costs), dtype=xp.int32)
    costs = xp.where(position <= before.iterations, before.costs, after.costs[xp.maximum(position - taken, 0)])
    return Trace(costs, taken + after.iterations, before.evaluations + after.evaluations, after.stop)
