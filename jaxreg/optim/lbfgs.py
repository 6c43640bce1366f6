"""Limited-memory BFGS."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.optim import trees
from jaxreg.optim.linesearch import weak_wolfe
from jaxreg.optim.preconditioners import FixedPreconditioner, Natural
from jaxreg.optim.problem import Operator, Optimizer, Problem, Solution, Trace
from jaxreg.optim.stopping import Stopping
from jaxreg.optim.struct import Struct, require_positive, static
from jaxreg.optim.trees import Params


class _Memory(Struct, eq=False):
    """A ring of steps s, gradient changes y and 1 / sᵀy. A pair without positive curvature has weight zero."""

    steps: Params
    changes: Params
    weights: Array
    count: Array

    @classmethod
    def empty(cls, params: Params, size: int) -> "_Memory":
        ring = jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), params)
        return cls(ring, ring, jnp.full(size, trees.full(params, 0)), jnp.int32(0))

    def push(self, step: Params, change: Params, curvature: Array) -> "_Memory":
        slot = self.count % len(self.weights)
        steps, changes = jax.tree.map(
            lambda ring, x: jax.lax.dynamic_update_index_in_dim(ring, x, slot, 0),
            (self.steps, self.changes),
            (step, change),
        )
        weights = self.weights.at[slot].set(trees.divide(1.0, curvature))
        return _Memory(steps, changes, weights, self.count + (curvature > 0).astype(jnp.int32))

    def apply(self, gradient: Params, initial: Operator) -> Params:
        """The two-loop recursion. Unlike optax's, it starts from any operator and skips the empty slots."""
        size = len(self.weights)
        used = jnp.minimum(self.count, size)

        def pair(age: Array) -> tuple[Array, Params, Params]:
            slot = (self.count - 1 - age) % size
            step, change = jax.tree.map(lambda ring: ring[slot], (self.steps, self.changes))
            return slot, step, change

        def descend(age: Array, carry: tuple[Params, Array]) -> tuple[Params, Array]:
            vector, alphas = carry
            slot, step, change = pair(age)
            alpha = self.weights[slot] * trees.dot(step, vector)
            return trees.add(vector, change, -alpha), alphas.at[slot].set(alpha)

        def ascend(index: Array, vector: Params) -> Params:
            slot, step, change = pair(used - 1 - index)
            return trees.add(vector, step, alphas[slot] - self.weights[slot] * trees.dot(change, vector))

        vector, alphas = jax.lax.fori_loop(jnp.int32(0), used, descend, (gradient, jnp.zeros_like(self.weights)))
        return jax.lax.fori_loop(jnp.int32(0), used, ascend, initial(vector))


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

    Example:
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
        precondition = self.preconditioner.operator(problem)
        value_and_grad = jax.value_and_grad(problem.value)

        # The first pass searches along a zero direction. That evaluates the start, and the cost compiles once.
        def iterate(old: _State) -> _State:
            first = old.trace.iterations < 0
            slope = trees.dot(old.gradient, old.direction)
            reference = jnp.where(first, jnp.inf, old.recent.max())
            trial = weak_wolfe(value_and_grad, old.params, old.direction, old.value, slope, reference, self.trials)
            accepted = trial.decreased | first
            step = trees.where(accepted, trees.scale(trial.step, old.direction), trees.zeros_like(params))
            value, gradient = trees.where(accepted, (trial.value, trial.gradient), (old.value, old.gradient))
            new = trees.add(old.params, step)

            change = trees.subtract(gradient, old.gradient)
            curvature = trees.dot(step, change)
            memory = old.memory.push(step, change, curvature)
            scale = jnp.where(
                curvature > 0, trees.divide(curvature, trees.dot(change, precondition(change))), old.scale
            )
            direction = memory.apply(gradient, lambda vector: trees.scale(scale, precondition(vector)))
            rescale = jnp.where(memory.count == 0, trees.divide(self.first_step, problem.length(direction)), 1)

            norm = trees.norm(gradient)
            first_slope = jnp.where(first, norm, old.first_slope)
            trace = old.trace.record(value, accepted, trial.passes)
            met = self.stopping.met(old.value - value, trace.costs[0], problem.length(step), norm, first_slope)
            trace = trace.decide(
                limit,
                finite=jnp.isfinite(value + norm),
                converged=jnp.where(first, norm == 0, accepted & met),
                stuck=~accepted,
            )
            recent = jnp.where(first, value, jnp.roll(old.recent, 1).at[0].set(value))
            best = trees.where(first | (value <= old.best_value), (new, value), (old.best, old.best_value))
            direction = trees.scale(-rescale, direction)
            return _State(
                new, value, gradient, direction, memory, scale * rescale, recent, first_slope, best[0], best[1], trace
            )

        zero, zeros = trees.full(params, 0), trees.zeros_like(params)
        memory = _Memory.empty(params, self.memory)
        recent = jnp.full(self.window, zero)
        trace = Trace.empty(params, capacity)
        start = _State(params, zero, zeros, zeros, memory, zero + 1, recent, zero, params, zero, trace)
        end = jax.lax.while_loop(lambda state: state.trace.running, iterate, start)
        return Solution(end.best, end.best_value, end.trace)
