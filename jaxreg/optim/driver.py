"""Running an optax transformation in one compiled loop."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxreg.backend.loops import while_loop
from jaxreg.backend.ops import select
from jaxreg.core import trees
from jaxreg.core.struct import static
from jaxreg.core.trees import Params
from jaxreg.optim.problem import Optimizer, Problem, Solution, Trace
from jaxreg.optim.stopping import Stopping


class _State(NamedTuple):
    params: Params
    inner: optax.OptState
    value: Array
    moved: Array
    first_slope: Array
    best: Params
    best_value: Array
    trace: Trace


def drive(
    transformation: optax.GradientTransformation,
    problem: Problem,
    params: Params,
    stopping: Stopping,
    limit: Array | int,
    capacity: int,
    scales: Params | None = None,
) -> Solution:
    """Step until the rules are met, and return the best iterate. The transformation sees `params / scales`.

    If the problem draws random samples, costs cannot be compared: it runs to the limit and returns the last iterate.
    """
    transformation, sampling = optax.with_extra_args_support(transformation), problem.sampling
    noisy = sampling is not None and sampling.size is not None

    def expand(inner: Params) -> Params:
        return inner if scales is None else trees.multiply(inner, scales)

    def iterate(old: _State) -> _State:
        first = old.trace.iterations < 0
        cost = sampling.cost(expand(old.params), old.trace.evaluations) if noisy and sampling else problem.value

        def value_fn(inner: Params) -> Array:
            return cost(expand(inner))

        value, gradient = jax.value_and_grad(value_fn)(old.params)
        update, inner = transformation.update(
            gradient, old.inner, old.params, value=value, grad=gradient, value_fn=value_fn
        )
        norm, trace = trees.norm(gradient), old.trace.record(value)
        first_slope = jnp.where(first, norm, old.first_slope)
        met = stopping.met(old.value - value, trace.costs[0], old.moved, norm, first_slope)
        converged = False if noisy else jnp.where(first, norm == 0, met)
        trace = trace.decide(limit, finite=jnp.isfinite(value + norm), converged=converged)
        best = select(first | noisy | (value <= old.best_value), (old.params, value), (old.best, old.best_value))
        inner = jax.tree.map(lambda new, last: jnp.asarray(new).astype(last.dtype), inner, old.inner)
        moved = problem.length(expand(update))
        return _State(
            optax.apply_updates(old.params, update), inner, value, moved, first_slope, best[0], best[1], trace
        )

    params, zero = params if scales is None else jax.tree.map(jnp.divide, params, scales), trees.full(params, 0)
    inner = jax.tree.map(jnp.asarray, transformation.init(params))
    start = _State(params, inner, zero, zero, zero, params, zero, Trace.empty(params, capacity))
    end = while_loop(lambda x: x.trace.running, iterate, start, problem._watch(lambda old, _: expand(old.params)))
    return Solution(expand(end.best), end.best_value, end.trace)


class Optax(Optimizer):
    """Any optax transformation as an `Optimizer`. A `Stage` wraps one by itself.

    In a registration the parameters are scaled so that a change of 1 moves the image by about one voxel of the level,
    which makes 0.1 a good learning rate for Adam. Line searches get `value`, `grad` and `value_fn`.

    Attributes:
        transformation: reuse the same object, or each call compiles again.
        stopping: the convergence rules, which apply unless the samples are random.
    """

    transformation: optax.GradientTransformation = static()
    stopping: Stopping = Stopping()

    def run(self, problem: Problem, params: Params, limit: Array | int, capacity: int) -> Solution:
        return drive(self.transformation, problem, params, self.stopping, limit, capacity, problem.scales)
