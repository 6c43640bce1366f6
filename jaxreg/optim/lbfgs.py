"""Limited-memory BFGS."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.backend.arrays import namespace
from jaxreg.backend.long_rows import plus_rows, row_products
from jaxreg.backend.loops import cond, while_loop
from jaxreg.backend.ops import put, select
from jaxreg.core import trees
from jaxreg.core.struct import Struct, require_positive, static
from jaxreg.core.trees import Params
from jaxreg.optim.linesearch import weak_wolfe
from jaxreg.optim.preconditioners import FixedPreconditioner, Natural
from jaxreg.optim.problem import Optimizer, Problem, Solution, Stop, Trace
from jaxreg.optim.stopping import Stopping


class _Point(NamedTuple):
    """A gradient g, and P g for the preconditioner P."""

    gradient: Params
    smoothed: Params


class _Memory(Struct, eq=False):
    """Rings of steps s, and of P y for the gradient's changes y. A pair without positive curvature counts as none.

    It is the compact form of Byrd, Nocedal and Schnabel (1994), which needs P only once in an iteration.

    Attributes:
        products: those of the two rings with the latest gradient.
        curvatures: D, the sᵀy of each pair.
        inverse: that of the triangle R, whose entries are sᵢᵀyⱼ where pair i is no newer than pair j.
        gram: the yᵢᵀ P yⱼ.
        scale: the factor γ of the matrix γ P that the updates start from.
    """

    steps: Params
    changes: Params
    products: Array
    curvatures: Array
    inverse: Array
    gram: Array
    scale: Array
    count: Array

    @classmethod
    def empty(cls, params: Params, size: int) -> "_Memory":
        xp, zero = namespace(params), trees.full(params, 0)
        steps, changes = (jax.tree.map(lambda x: xp.zeros((size, x.size), x.dtype), params) for _ in range(2))
        small = (xp.full(shape, zero) for shape in ((2, size), size, (size, size), (size, size)))
        return cls(steps, changes, *small, zero + 1, xp.int32(0))  # type: ignore[call-arg]

    def push(self, step: Params, old: _Point, new: _Point) -> "_Memory":
        xp, slot = namespace(step), self.count % len(self.curvatures)
        change, smoothed = map(trees.subtract, new, old)
        steps, changes = (
            trees.each(lambda rows, x: put(rows, slot, x.reshape(-1)), *pair)
            for pair in ((self.steps, step), (self.changes, smoothed))
        )
        curvature, square = trees.dot(step, change), trees.dot(smoothed, change)
        products = xp.stack([_products(ring, new.gradient) for ring in (steps, changes)])
        with_steps, with_changes = products - self.products  # The older pairs' products with the change.
        newest, counts = xp.arange(len(self.curvatures), dtype=xp.int32) == slot, curvature > 0
        crossing = newest[:, None] | newest[None]
        # Dropping the oldest pair drops a row and a column of the inverse, and the newest adds a column.
        kept = xp.where(crossing, 0, self.inverse)
        column = trees.divide(xp.where(newest, 1, -kept @ with_steps), curvature)
        row = xp.where(newest, square, with_changes)
        return _Memory(
            steps,
            changes,
            products,
            xp.where(newest, curvature, self.curvatures),
            xp.where(newest[None], column[:, None], kept),
            xp.where(newest[None], row[:, None], xp.where(crossing, row[None], self.gram)),
            xp.where(counts, trees.divide(curvature, square), self.scale),
            self.count + counts.astype(xp.int32),
        )

    def direction(self, smoothed: Params, scale: Array) -> Params:
        """Return -H g for the latest gradient, from P g. Unlike optax's recursion, it starts from any operator."""
        alphas = self.inverse @ self.products[0]
        betas = (scale * (self.products[1] - self.gram @ alphas) - self.curvatures * alphas) @ self.inverse
        vector = _plus_combination(trees.scale(-scale, smoothed), self.changes, scale * alphas)
        return _plus_combination(vector, self.steps, betas)


def _products(rings: Params, vector: Params) -> Array:
    each = trees.each(lambda ring, x: row_products(ring, x.reshape(-1)), rings, vector)
    return functools.reduce(operator.add, jax.tree.leaves(each))


def _plus_combination(vector: Params, rings: Params, shares: Array) -> Params:
    return trees.each(lambda x, ring: plus_rows(x.reshape(-1), ring, shares).reshape(x.shape), vector, rings)


class _State(NamedTuple):
    params: Params
    value: Array
    point: _Point
    direction: Params
    memory: _Memory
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

        def first_scale(point: _Point) -> Array:
            return trees.full(params, trees.divide(self.first_step, problem.length(point.smoothed)))

        # The first pass searches along a zero direction. That evaluates the start, and the cost compiles once.
        def iterate(old: _State) -> _State:
            first = old.trace.iterations < 0
            slope = trees.dot(old.point.gradient, old.direction)
            reference = xp.where(first, xp.inf, old.recent.max())
            trial = weak_wolfe(value_and_grad, old.params, old.direction, old.value, slope, reference, self.trials)
            accepted = trial.decreased | first
            step = select(accepted, trees.scale(trial.step, old.direction), zeros)
            value, gradient = select(accepted, (trial.value, trial.gradient), (old.value, old.point.gradient))
            new = trees.add(old.params, step)

            point = _Point(gradient, precondition(gradient))
            memory = old.memory.push(step, old.point, point)
            scale = cond(memory.count == 0, functools.partial(first_scale, point), lambda: memory.scale)
            direction = memory.direction(point.smoothed, scale)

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
            return _State(new, value, point, direction, memory, recent, first_slope, best[0], best[1], trace)

        zero, zeros = trees.full(params, 0), trees.zeros_like(params)
        memory = _Memory.empty(params, self.memory)
        recent = xp.full(self.window, zero)
        trace = Trace.empty(params, capacity)
        start = _State(params, zero, _Point(zeros, zeros), zeros, memory, recent, zero, params, zero, trace)
        end = while_loop(lambda state: state.trace.running, iterate, start, problem._watch(lambda _, new: new.params))
        stuck = end.trace.stop == Stop.NO_PROGRESS.value
        return Solution(end.best, end.best_value, end.trace), select(stuck, zeros, end.direction)
