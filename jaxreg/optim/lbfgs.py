"""Limited-memory BFGS."""

import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.backend.arrays import namespace
from jaxreg.backend.long_rows import plus_rows, row_products
from jaxreg.backend.loops import while_loop
from jaxreg.backend.ops import put, select
from jaxreg.core import trees
from jaxreg.core.struct import Struct, require_positive, static
from jaxreg.core.trees import Params
from jaxreg.optim.linesearch import weak_wolfe
from jaxreg.optim.preconditioners import FixedPreconditioner, Natural
from jaxreg.optim.problem import Operator, Optimizer, Problem, Solution, Stop, Trace
from jaxreg.optim.stopping import Stopping


class _Memory(Struct, eq=False):
    """A ring of steps s and gradient changes y. A pair without positive curvature counts as none.

    Attributes:
        curvatures: D, the sᵀy of each pair.
        inverse: that of the triangle R, whose entries are sᵢᵀyⱼ where pair i is no newer than pair j.
    """

    steps: Params
    changes: Params
    curvatures: Array
    inverse: Array
    count: Array

    @classmethod
    def empty(cls, params: Params, size: int) -> "_Memory":
        xp, zero = namespace(params), trees.full(params, 0)
        steps, changes = (jax.tree.map(lambda x: xp.zeros((size, x.size), x.dtype), params) for _ in range(2))
        return cls(steps, changes, xp.full(size, zero), xp.full((size, size), zero), xp.int32(0))

    def push(self, step: Params, change: Params, curvature: Array) -> "_Memory":
        xp, slot = namespace(step), self.count % len(self.curvatures)
        steps, changes = jax.tree.map(
            lambda ring, x: put(ring, slot, x.reshape(-1)), (self.steps, self.changes), (step, change)
        )
        # Dropping the oldest pair drops a row and a column of the inverse, and the newest adds a column.
        newest = xp.arange(len(self.curvatures), dtype=xp.int32) == slot
        kept = xp.where(newest[:, None] | newest[None], 0, self.inverse)
        column = trees.divide(xp.where(newest, 1, -kept @ _products(steps, change)), curvature)
        inverse, curvatures = (
            xp.where(newest[None], column[:, None], kept),
            xp.where(newest, curvature, self.curvatures),
        )
        return _Memory(steps, changes, curvatures, inverse, self.count + (curvature > 0).astype(xp.int32))

    def apply(self, gradient: Params, initial: Operator) -> Params:
        """The two-loop recursion, with each loop as a triangular solve. Unlike optax's, it starts from any operator."""
        alphas = self.inverse @ _products(self.steps, gradient)
        vector = initial(_plus_combination(gradient, self.changes, -alphas))
        shares = (self.curvatures * alphas - _products(self.changes, vector)) @ self.inverse
        return _plus_combination(vector, self.steps, shares)


def _products(rings: Params, vector: Params) -> Array:
    return jax.tree.reduce(operator.add, jax.tree.map(lambda ring, x: row_products(ring, x.reshape(-1)), rings, vector))


def _plus_combination(vector: Params, rings: Params, shares: Array) -> Params:
    return jax.tree.map(lambda x, ring: plus_rows(x.reshape(-1), ring, shares).reshape(x.shape), vector, rings)


class _State(NamedTuple):
    params: Params
    value: Array
    gradient: Params
    direction: Params
    memory: _Memory
    scale: Array
    recent: Array
    first_slope: Array
    best: Params
    best_value: Array
    trace: Trace


class LBFGS(Optimizer):
    """L-BFGS with a non-monotone weak Wolfe line search (Sdika 2008, Section III-B).

    It returns the best iterate, which need not be the last.

    Attributes:
        preconditioner: the inverse Hessian that the updates start from, up to a factor.
        stopping: the convergence rules.
        first_step: the length of the first trial step.
        memory: how many update pairs are kept.
        window: a step must fall below the largest of this many recent costs; 1 makes the search monotone.
        trials: the most evaluations in one line search.

    Examples:
        >>> import jax.numpy as jnp
        >>> LBFGS().minimize(lambda x: jnp.sum((x - 2) ** 2), jnp.zeros(2)).params.round(3).tolist()
        [2.0, 2.0]
    """

    preconditioner: FixedPreconditioner = Natural()
    stopping: Stopping = Stopping()
    first_step: float = 0.5
    memory: int = static(default=8)
    window: int = static(default=3)
    trials: int = static(default=12)

    def __post_init__(self) -> None:
        require_positive(self, "first_step", "memory", "window", "trials")

    def run(self, problem: Problem, params: Params, limit: Array | int, capacity: int) -> Solution:
        params = jax.tree.map(jnp.asarray, params)
        return self._descend(jax.value_and_grad(problem.value), problem, params, limit, capacity)[0]

    def _descend(
        self,
        value_and_grad: Callable[[Params], tuple[Array, Params]],
        problem: Problem,
        params: Params,
        limit: Array | int,
        capacity: int,
    ) -> tuple[Solution, Params]:
        """Like `run`, with the cost evaluated by the given function. From NumPy parameters, Python takes the steps.

        Also return the step that it would try next, which is zero if the last line search found no lower cost.
        """
        xp, precondition = namespace(params), self.preconditioner.operator(problem)

        # The first pass searches along a zero direction. That evaluates the start, and the cost compiles once.
        def iterate(old: _State) -> _State:
            first = old.trace.iterations < 0
            slope = trees.dot(old.gradient, old.direction)
            reference = xp.where(first, xp.inf, old.recent.max())
            trial = weak_wolfe(value_and_grad, old.params, old.direction, old.value, slope, reference, self.trials)
            accepted = trial.decreased | first
            step = select(accepted, trees.scale(trial.step, old.direction), zeros)
            value, gradient = select(accepted, (trial.value, trial.gradient), (old.value, old.gradient))
            new = trees.add(old.params, step)

            change = trees.subtract(gradient, old.gradient)
            curvature = trees.dot(step, change)
            memory = old.memory.push(step, change, curvature)
            scale = xp.where(curvature > 0, trees.divide(curvature, trees.dot(change, precondition(change))), old.scale)
            direction = memory.apply(gradient, lambda vector: trees.scale(scale, precondition(vector)))
            rescale = xp.where(memory.count == 0, trees.divide(self.first_step, problem.length(direction)), 1)

            norm = trees.norm(gradient)
            first_slope = xp.where(first, norm, old.first_slope)
            trace = old.trace.record(value, accepted, trial.passes)
            met = self.stopping.met(old.value - value, trace.costs[0], problem.length(step), norm, first_slope)
            trace = trace.decide(
                limit,
                finite=xp.isfinite(value + norm),
                converged=xp.where(first, norm == 0, accepted & met),
                stuck=~accepted,
            )
            recent = xp.where(first, value, xp.concatenate([value[None], old.recent[:-1]]))
            best = select(first | (value <= old.best_value), (new, value), (old.best, old.best_value))
            direction = trees.scale(-rescale, direction)
            return _State(
                new, value, gradient, direction, memory, scale * rescale, recent, first_slope, best[0], best[1], trace
            )

        zero, zeros = trees.full(params, 0), trees.zeros_like(params)
        memory = _Memory.empty(params, self.memory)
        recent = xp.full(self.window, zero)
        trace = Trace.empty(params, capacity)
        start = _State(params, zero, zeros, zeros, memory, zero + 1, recent, zero, params, zero, trace)
        end = while_loop(lambda state: state.trace.running, iterate, start, problem._watch(lambda _, new: new.params))
        stuck = end.trace.stop == Stop.NO_PROGRESS.value
        return Solution(end.best, end.best_value, end.trace), select(stuck, zeros, end.direction)
