"""Line searches."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.backend.arrays import namespace
from jaxreg.backend.loops import while_loop
from jaxreg.core import trees
from jaxreg.core.trees import Params

SUFFICIENT_DECREASE = 1e-4
_CURVATURE = 0.9
_HALVINGS = 40


class Trial(NamedTuple):
    """The last point that a line search tried, and its bracket."""

    step: Array
    value: Array
    gradient: Params
    decreased: Array
    done: Array
    passes: Array
    low: Array
    high: Array
    proposal: Array


def weak_wolfe(
    value_and_grad: Callable[[Params], tuple[Array, Params]],
    params: Params,
    direction: Params,
    value: Array,
    slope: Array,
    reference: Array,
    trials: int,
) -> Trial:
    """Bracket a step that meets the weak Wolfe conditions, in Lemaréchal's way, starting from 1.

    The decrease is measured from `reference`. With the largest of several recent costs there, the search is
    non-monotone. `slope` is the derivative along `direction` at `params`, where the cost is `value`.
    """
    xp = namespace(params)

    def attempt(last: Trial) -> Trial:
        step = last.proposal
        new_value, gradient = value_and_grad(trees.add(params, direction, step))
        new_slope = trees.dot(gradient, direction)
        decreased = (new_value <= reference + SUFFICIENT_DECREASE * step * slope) & xp.isfinite(new_slope)
        low, high = xp.where(decreased, step, last.low), xp.where(decreased, last.high, step)
        parabola = -slope * step**2 / (2 * (new_value - value - slope * step))
        parabola = xp.where(xp.isnan(parabola), 0, parabola)
        inside = xp.minimum(xp.maximum(xp.where(decreased, high, parabola), low + 0.1 * (high - low)), (low + high) / 2)
        done = (decreased & (new_slope >= _CURVATURE * slope)) | (last.passes + 1 >= trials) | (slope == 0)
        proposal = xp.where(xp.isfinite(high), inside, 4 * step)
        return Trial(step, new_value, gradient, decreased, done, last.passes + 1, low, high, proposal)

    zero, no = xp.zeros_like(value), xp.array(False)
    start = Trial(zero, value, direction, no, no, xp.int32(0), zero, zero + xp.inf, zero + 1)
    return while_loop(lambda trial: ~trial.done, attempt, start)


def backtrack(
    value_fn: Callable[[Params], Array],
    params: Params,
    direction: Params,
    value: Array,
    slope: Array,
    step: Array,
    fraction: float,
) -> Array:
    """Halve `step` until f(x - step d) ≤ f(x) - fraction step slope, where slope = ∇f·d, to within rounding.

    It also ends at a step too short to change x. Where rounding hides every decrease, repeated searches would otherwise
    shrink the step until it underflows.
    """
    eps = jnp.finfo(value.dtype).eps
    allowance, shortest = 4 * eps * jnp.abs(value), trees.divide(eps * trees.norm(params), trees.norm(direction))

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step = state[0] / 2
        found = jnp.asarray(value_fn(trees.add(params, direction, -step)), value.dtype)
        enough = found <= value - fraction * step * slope + allowance
        return step, enough | (step <= shortest), state[2] + 1

    start = (2 * step, jnp.array(False), jnp.int32(0))
    return jax.lax.while_loop(lambda state: ~state[1] & (state[2] < _HALVINGS), attempt, start)[0]
