"""The steps of preconditioned stochastic gradient descent, as optax transformations."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxreg.core import trees
from jaxreg.core.trees import Params
from jaxreg.optim.problem import Operator

_RISE, _FALL, _SHARPNESS = 1.0, -0.8, 1e6


def scale_by_preconditioner(preconditioner: Params | Operator) -> optax.GradientTransformation:
    """Multiply the gradient by P.

    Args:
        preconditioner: P: a diagonal shaped like the parameters, or a function.

    Returns:
        An optax transformation.

    Examples:
        >>> scale = jaxreg.optim.scale_by_preconditioner(jnp.array([1.0, 0.25]))
        >>> scale.update(jnp.array([2.0, 2]), scale.init(jnp.zeros(2)))[0].tolist()
        [2.0, 0.5]
    """
    if callable(preconditioner) and jax.tree.leaves(preconditioner) == [preconditioner]:
        return optax.stateless(lambda gradient, _: preconditioner(gradient))
    return optax.stateless(lambda gradient, _: trees.multiply(preconditioner, gradient))


class AdaptiveTimeState(NamedTuple):
    time: Array
    previous: Params
    inner: optax.OptState


def scale_by_adaptive_time(
    direction: optax.GradientTransformation, decay: Array | float = 20.0
) -> optax.GradientTransformation:
    """Divide the output of `direction` by 1 + t/A, where t ← max(0, t + sigmoid(-g_kᵀ P g_{k-1})).

    This is eq. 4 of Qiao et al. (2019), who leave the sigmoid out. As in their code it is all but a sign: t rises by 1
    when successive gradients disagree and falls by 0.8 when they agree. It acts on their cosine, so the cost's scale
    does not matter.

    Args:
        direction: turns the gradient g into P g.
        decay: A.

    Returns:
        An optax transformation.

    Examples:
        >>> slow = jaxreg.optim.scale_by_adaptive_time(optax.identity(), decay=1.0)
        >>> _, state = slow.update(jnp.ones(1), slow.init(jnp.zeros(1)))
        >>> _, state = slow.update(-jnp.ones(1), state)  # The gradient turned round, so the next step is halved.
        >>> slow.update(jnp.ones(1), state)[0].round(3).tolist()
        [0.5]
    """

    def init(params: Params) -> AdaptiveTimeState:
        return AdaptiveTimeState(trees.full(params, 0), trees.zeros_like(params), direction.init(params))

    def update(gradient: Params, state: Any, params: Params = None) -> tuple[Params, AdaptiveTimeState]:
        scaled, inner = direction.update(gradient, state.inner, params)
        cosine = trees.divide(trees.dot(gradient, state.previous), trees.norm(gradient) * trees.norm(state.previous))
        change = _FALL + (_RISE - _FALL) * jax.nn.sigmoid(-_SHARPNESS * cosine - math.log(-_RISE / _FALL))
        time = jnp.maximum(0, state.time + jnp.where(cosine == 0, 0, change))
        return trees.scale(1 / (1 + state.time / decay), scaled), AdaptiveTimeState(time, scaled, inner)

    return optax.GradientTransformation(init, update)


def scale_by_step(step: Array | float) -> optax.GradientTransformation:
    """Multiply by -`step`. Unlike `optax.scale`, it keeps each leaf's type when the step is an array."""
    return optax.stateless(lambda direction, _: trees.scale(-step, direction))


def descend(
    direction: optax.GradientTransformation, step: Array | float, decay: Array | float, longest: Params | None = None
) -> optax.GradientTransformation:
    """Step against `direction`, with adaptive time. No parameter changes by more than its entry of `longest`."""

    def clip(vector: Params, _: Params) -> Params:
        return jax.tree.map(lambda x, most: jnp.clip(x, -most / step, most / step), vector, longest)

    direction = direction if longest is None else optax.chain(direction, optax.stateless(clip))
    return optax.chain(scale_by_adaptive_time(direction, decay), scale_by_step(step))


def scale_by_accumulated_gradient(scales: Params) -> optax.GradientTransformation:
    """AdaGrad's g / √Σg², times `scales`.

    Unlike optax's, it has no absolute constants, so the cost's scale does not matter.
    """

    def update(gradient: Params, total: Params, params: Params = None) -> tuple[Params, Params]:
        total = jax.tree.map(jnp.hypot, total, gradient)
        return trees.multiply(scales, jax.tree.map(trees.divide, gradient, total)), total

    return optax.GradientTransformation(trees.zeros_like, update)


def preconditioned_sgd(
    preconditioner: Params | Operator, step: Array | float = 1.0, decay: Array | float = 20.0
) -> optax.GradientTransformation:
    """The step μ ← μ - γ_k P g_k, with γ_k = `step` / (1 + t_k / A) (Qiao et al. 2019, eqs. 3 and 4).

    For FPSGD, P is the `displacement_preconditioner` and `step` is the `noise_factor` η.

    Args:
        preconditioner: P: a diagonal shaped like the parameters, or a function.
        step: the first step size.
        decay: A.

    Returns:
        An optax transformation. For a registration, `jaxreg.fpsgd` makes it and estimates its settings.

    Examples:
        >>> import jax.numpy as jnp, optax
        >>> sgd, params = preconditioned_sgd(jnp.array([1.0, 0.25])), jnp.array([4.0, 1.0])
        >>> update, state = sgd.update(jnp.array([1.0, 4.0]) * params, sgd.init(params))
        >>> optax.apply_updates(params, update).tolist()
        [0.0, 0.0]
    """
    return descend(scale_by_preconditioner(preconditioner), step, decay)
