"""Nesterov's four accelerated schemes (Ueberberg 2014, Algorithms 1 to 4), as optax transformations.

The parameters that optax holds are the points y_k where the gradient is taken. The iterates x_k, for which the
O(1/k²) bound is proved, are `state.iterate`. Unless L is given, `update` needs the keyword arguments `value` and
`value_fn`, as optax's line searches do. Further keywords go to `value_fn`.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxreg.backend.ops import select
from jaxreg.core import trees
from jaxreg.core.struct import static
from jaxreg.core.trees import Params
from jaxreg.optim.driver import drive
from jaxreg.optim.linesearch import backtrack
from jaxreg.optim.preconditioners import FixedPreconditioner, Natural
from jaxreg.optim.problem import Operator, Optimizer, Problem, Solution
from jaxreg.optim.stopping import Stopping

Lipschitz = float | Array | Literal["backtracking", "power"]

_FIRST_POWER_STEPS, _POWER_STEPS = 20, 1


class NesterovState(NamedTuple):
    """The state of all four schemes.

    Attributes:
        iterate: x_k.
        anchor: v_k, in the schemes that have it.
        coefficient: a_k, γ_k or α_k, according to the scheme.
        lipschitz: the current L, or zero before the first step.
        eigenvector: of the power iteration.
        age: the steps since the momentum was last dropped.
    """

    iterate: Params
    anchor: Params
    coefficient: Array
    lipschitz: Array
    eigenvector: Params
    age: Array


class _Step(NamedTuple):
    """What a momentum rule sees: y_k, P ∇f(y_k), x_{k+1}, L and μ."""

    point: Params
    direction: Params
    iterate: Params
    lipschitz: Array
    convexity: Array | float


Momentum = Callable[[NesterovState, _Step], tuple[Params, Params, Array, Array | bool]]
"""Returns y_{k+1}, the anchor, the coefficient, and whether the scheme itself asks for a restart."""


def _extrapolate(state: NesterovState, step: _Step, factor: Array) -> Params:
    return trees.add(step.iterate, trees.subtract(step.iterate, state.iterate), factor)


def _positive_root(linear: Array, constant: Array) -> Array:
    """Solve α² + linear α = constant, without cancellation."""
    return 2 * constant / (linear + jnp.sqrt(linear**2 + 4 * constant))


def _momentum_1983(state: NesterovState, step: _Step) -> tuple[Params, Params, Array, Array]:
    old = jnp.where(state.age == 0, 1, state.coefficient)
    new = (1 + jnp.sqrt(4 * old**2 + 1)) / 2
    # With μ, the 1983 paper restarts once the bound has halved the error.
    halved = step.convexity * (state.age.astype(old.dtype) + 2) ** 2 >= 8 * step.lipschitz
    return _extrapolate(state, step, (old - 1) / new), state.anchor, new, halved


def _momentum_estimate_sequence(state: NesterovState, step: _Step) -> tuple[Params, Params, Array, bool]:
    lipschitz, mu = step.lipschitz, step.convexity

    def advance(gamma: Array) -> tuple[Array, Array]:
        alpha = _positive_root((gamma - mu) / lipschitz, gamma / lipschitz)
        return alpha, lipschitz * alpha**2

    gamma = jnp.where(state.age == 0, lipschitz, state.coefficient)
    alpha, after = advance(gamma)
    anchor = trees.add(trees.scale((1 - alpha) * gamma / after, state.anchor), step.point, alpha * mu / after)
    anchor = trees.add(anchor, step.direction, -alpha / after)
    alpha = advance(after)[0]
    point = trees.add(step.iterate, trees.subtract(anchor, step.iterate), alpha * after / (after + alpha * mu))
    return point, anchor, after, False


def _momentum_ratio(state: NesterovState, step: _Step) -> tuple[Params, Params, Array, bool]:
    ratio = step.convexity / step.lipschitz
    old = jnp.where(state.age == 0, _positive_root(1 - ratio, jnp.ones_like(ratio)), state.coefficient)
    new = _positive_root(old**2 - ratio, old**2)
    return _extrapolate(state, step, old * (1 - old) / (old**2 + new)), state.anchor, new, False


def _secant(value_fn: Callable, params: Params, gradient: Params, direction: Params, precondition: Operator) -> Array:
    """Estimate L from the gradient a short way downhill (eq. 3.1)."""
    reach = trees.divide(
        1e-2 * jnp.sqrt(1 + trees.dot(params, params) / max(trees.size(params), 1)),
        trees.largest(jax.tree.map(jnp.abs, direction)),
    )
    change = trees.subtract(jax.grad(value_fn)(trees.add(params, direction, -reach)), gradient)
    estimate = jnp.sqrt(
        trees.divide(trees.dot(change, precondition(change)), reach**2 * trees.dot(gradient, direction))
    )
    return jnp.where(estimate > 0, estimate, 1)


def _power(
    value_fn: Callable, params: Params, vector: Params, precondition: Operator, steps: Array
) -> tuple[Array, Params]:
    """Estimate the largest eigenvalue of P H in magnitude."""
    product = jax.linearize(jax.grad(value_fn), params)[1]

    def multiply(_: Array, state: tuple[Array, Params]) -> tuple[Array, Params]:
        image = precondition(product(state[1]))
        size = trees.norm(image)
        return size, select(size > 0, trees.scale(trees.divide(1.0, size), image), state[1])

    return jax.lax.fori_loop(jnp.int32(0), steps, multiply, (trees.full(params, 0), vector))


def _with_arguments(value_fn: Callable, extra: dict[str, Any]) -> Callable:
    """Bind those of `update`'s further keywords that the cost takes, as optax's line searches do."""
    _, *others = inspect.signature(value_fn).parameters.values()
    takes_all = any(other.kind is other.VAR_KEYWORD for other in others)
    names = extra.keys() - {"grad"} if takes_all else extra.keys() & {other.name for other in others}
    return functools.partial(value_fn, **{name: extra[name] for name in names})


def _scheme(
    momentum: Momentum,
    lipschitz: Lipschitz,
    convexity: Array | float,
    restart: bool,
    precondition: Operator | None,
    boldness: float = 1,
) -> optax.GradientTransformationExtraArgs:
    """A gradient step of at most `boldness` / L from y_k, then the momentum rule."""
    method = lipschitz if isinstance(lipschitz, str) else "given"
    if method not in ("given", "backtracking", "power"):
        raise ValueError(f"lipschitz must be a number, 'backtracking' or 'power', not {lipschitz!r}.")
    apply = precondition or (lambda vector: vector)

    def init(params: Params) -> NesterovState:
        vector = trees.random_normal(jax.random.key(0), params) if method == "power" else None
        iterate, anchor = (jax.tree.map(jnp.array, params) for _ in range(2))  # Copies, so that all can be donated.
        one, zero = (jnp.asarray(trees.full(params, x)) for x in (1, 0))
        return NesterovState(iterate, anchor, one, zero, vector, jnp.int32(0))

    def update(
        gradient: Params, state: NesterovState, params: Params, *, value: Any = None, value_fn: Any = None, **extra: Any
    ) -> tuple[Params, NesterovState]:
        searches = method != "given" or boldness > 1
        if params is None or (searches and (value is None or value_fn is None)):
            raise TypeError(
                "This scheme searches for its step: call update(grad, state, params, value=..., value_fn=...)."
            )
        value_fn = _with_arguments(value_fn, extra) if searches else None
        direction, vector, first = apply(gradient), state.eigenvector, state.lipschitz == 0
        if method == "given":
            constant = trees.full(params, lipschitz)  # type: ignore[arg-type]
        elif method == "power":
            steps = jnp.where(first, _FIRST_POWER_STEPS, _POWER_STEPS).astype(jnp.int32)
            constant, vector = _power(value_fn, params, vector, apply, steps)
            constant = jnp.where(constant > 0, constant, jnp.where(first, 1, state.lipschitz))
        else:
            # L only grows while the momentum lasts, as the proof needs. A restart is the time to try a smaller one.
            last = jnp.where(state.age == 0, state.lipschitz / 2, state.lipschitz)
            constant = jax.lax.cond(first, lambda: _secant(value_fn, params, gradient, direction, apply), lambda: last)
        length = boldness / constant
        if searches:
            length = backtrack(
                value_fn, params, direction, trees.full(length, value), trees.dot(gradient, direction), length, 0.5
            )
        constant = jnp.maximum(jnp.maximum(constant, 1 / length), convexity)

        iterate = trees.add(params, direction, -length)
        point, anchor, coefficient, reset = momentum(state, _Step(params, direction, iterate, constant, convexity))
        reset = jnp.logical_or(reset, restart and trees.dot(gradient, trees.subtract(iterate, state.iterate)) > 0)
        point, anchor = select(reset, (iterate, iterate), (point, anchor))
        age = jnp.where(reset, 0, state.age + 1)
        return trees.subtract(point, params), NesterovState(iterate, anchor, coefficient, constant, vector, age)

    return optax.GradientTransformationExtraArgs(init, update)


def nesterov_1983(
    lipschitz: Lipschitz = "backtracking",
    convexity: Array | float = 0.0,
    *,
    restart: bool = False,
    precondition: Operator | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Algorithm 1: x_k = y_k - β_k ∇f(y_k), y_{k+1} = x_k + (a_k - 1)(x_k - x_{k-1}) / a_{k+1}.

    Args:
        lipschitz: L, or how to find it: "backtracking", or "power" for a power iteration on Hessian products that
            starts from the last step's vector. Backtracking also guards the power iteration, which approaches L from
            below.
        convexity: μ. A positive one gives the linear rate (1 - √(μ/L))ᵏ.
        restart: drop the momentum whenever it points uphill (O'Donoghue and Candès 2015). Use it on non-convex costs.
        precondition: a positive definite operator P. The scheme then runs in that metric, to which L and μ refer.

    Returns:
        An optax transformation. Unless L is given, `update` needs `value` and `value_fn`, as optax's line searches do.

    Examples:
        >>> import jax, jax.numpy as jnp, optax
        >>> cost = lambda p: p[0] ** 2 / 2 + 2 * p[1] ** 2 + 10 * p.sum()
        >>> scheme, params = nesterov_1983(restart=True), jnp.zeros(2)
        >>> state = scheme.init(params)
        >>> for _ in range(25):
        ...     value, grad = jax.value_and_grad(cost)(params)
        ...     update, state = scheme.update(grad, state, params, value=value, value_fn=cost)
        ...     params = optax.apply_updates(params, update)
        >>> params.round(1).tolist()
        [-10.0, -2.5]
    """
    return _scheme(_momentum_1983, lipschitz, convexity, restart, precondition)


def nesterov_general(
    lipschitz: Lipschitz = "backtracking",
    convexity: Array | float = 0.0,
    *,
    restart: bool = False,
    precondition: Operator | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Algorithm 2: the estimate sequence (γ_k, v_k), with an Armijo step that may be longer than 1/L.

    The step descends from y_k. The thesis prints x_k, which would leave plain gradient descent.

    Args:
        lipschitz: as for `nesterov_1983`.
        convexity: as for `nesterov_1983`.
        restart: as for `nesterov_1983`.
        precondition: as for `nesterov_1983`.

    Returns:
        An optax transformation. Its `update` always needs `value` and `value_fn`.

    Examples:
        >>> scheme = jaxreg.optim.Optax(jaxreg.optim.nesterov_general())
        >>> scheme.minimize(lambda x: jnp.sum((x - 2) ** 2), jnp.zeros(2)).params.round(2).tolist()
        [2.0, 2.0]
    """
    return _scheme(_momentum_estimate_sequence, lipschitz, convexity, restart, precondition, boldness=4)


def nesterov_constant_1(
    lipschitz: Lipschitz = "backtracking",
    convexity: Array | float = 0.0,
    *,
    restart: bool = False,
    precondition: Operator | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Algorithm 3: the estimate sequence (γ_k, v_k) with the step 1/L, from γ₀ = L.

    Args:
        lipschitz: as for `nesterov_1983`.
        convexity: as for `nesterov_1983`.
        restart: as for `nesterov_1983`.
        precondition: as for `nesterov_1983`.

    Returns:
        An optax transformation. It is used as `nesterov_1983` is.

    Examples:
        >>> scheme = jaxreg.optim.Optax(jaxreg.optim.nesterov_constant_1())
        >>> scheme.minimize(lambda x: jnp.sum((x - 2) ** 2), jnp.zeros(2)).params.round(2).tolist()
        [2.0, 2.0]
    """
    return _scheme(_momentum_estimate_sequence, lipschitz, convexity, restart, precondition)


def nesterov_constant_2(
    lipschitz: Lipschitz = "backtracking",
    convexity: Array | float = 0.0,
    *,
    restart: bool = False,
    precondition: Operator | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Algorithm 4: y_{k+1} = x_{k+1} + β_k (x_{k+1} - x_k), with α²_{k+1} = (1 - α_{k+1}) α²_k + q α_{k+1} and q = μ/L.

    The thesis prints q α_k in the last term.

    Args:
        lipschitz: as for `nesterov_1983`.
        convexity: as for `nesterov_1983`.
        restart: as for `nesterov_1983`.
        precondition: as for `nesterov_1983`.

    Returns:
        An optax transformation. It is used as `nesterov_1983` is.

    Examples:
        >>> scheme = jaxreg.optim.Optax(jaxreg.optim.nesterov_constant_2())
        >>> scheme.minimize(lambda x: jnp.sum((x - 2) ** 2), jnp.zeros(2)).params.round(2).tolist()
        [2.0, 2.0]
    """
    return _scheme(_momentum_ratio, lipschitz, convexity, restart, precondition)


_SCHEMES = {
    "1983": nesterov_1983,
    "general": nesterov_general,
    "constant-1": nesterov_constant_1,
    "constant-2": nesterov_constant_2,
}


class Nesterov(Optimizer):
    """One of Nesterov's schemes as an `Optimizer`.

    Attributes:
        scheme: "1983", "general", "constant-1" or "constant-2".
        preconditioner: the metric that it runs in, such as the `Hilbert` gradient's.
        lipschitz: L, "backtracking" or "power".
        convexity: μ.
        restart: whether to drop the momentum when it points uphill.
        stopping: the convergence rules.
    """

    scheme: Literal["1983", "general", "constant-1", "constant-2"] = static(default="1983")
    preconditioner: FixedPreconditioner = Natural()
    lipschitz: float | Literal["backtracking", "power"] = static(default="backtracking")
    convexity: float = 0.0
    restart: bool = static(default=True)
    stopping: Stopping = Stopping()

    def __post_init__(self) -> None:
        if self.scheme not in _SCHEMES:
            raise ValueError(f"Nesterov: unknown scheme {self.scheme!r}. Choose from: {', '.join(_SCHEMES)}.")

    def run(self, problem: Problem, params: Params, limit: Array | int, capacity: int) -> Solution:
        precondition = self.preconditioner.operator(problem)
        scheme = _SCHEMES[self.scheme](self.lipschitz, self.convexity, restart=self.restart, precondition=precondition)
        return drive(scheme, dataclasses.replace(problem, sampling=None), params, self.stopping, limit, capacity)
