"""What an optimiser is given, and what it gives back."""

import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxreg.backend.arrays import namespace
from jaxreg.core import trees
from jaxreg.core.struct import Struct
from jaxreg.core.trees import Params
from jaxreg.optim.sensitivity import Sensitivity

Operator = Callable[[Params], Params]
PROBES = 16
"""How many random vectors estimate a diagonal."""
_FEW = 256


class Curvature(NamedTuple):
    """A symmetric matrix that stands for the Hessian, known by its products.

    Attributes:
        product: v -> H v.
        diagonal: returns the diagonal of H, shaped like the parameters. None has it computed or estimated.
        solver: returns a cheap approximation of v -> H⁻¹ v, which preconditions conjugate gradients.
        reach: for parameters of shape (component, *grid), H couples no points that are further apart than this along
            an axis. None where that is not known.
    """

    product: Operator
    diagonal: Callable[[], Params] | None = None
    solver: Callable[[], Operator] | None = None
    reach: int | None = None

    def plus(self, other: "Curvature") -> "Curvature":
        """Return the sum of two matrices. It keeps this one's `solver`, which only preconditions."""
        own, added = self.diagonal, other.diagonal
        diagonal = None if own is None or added is None else lambda: trees.add(own(), added())
        reach = None if self.reach is None or other.reach is None else max(self.reach, other.reach)
        return Curvature(lambda v: trees.add(self.product(v), other.product(v)), diagonal, self.solver, reach)


class LocalModel(NamedTuple):
    """The value, gradient and curvature of a cost at one point."""

    value: Array
    gradient: Params
    curvature: Curvature


class Sampling(NamedTuple):
    """What stochastic optimisers need of a problem.

    Attributes:
        cost: (params, number) -> the cost on the draw of that number, whose weights are taken at `params`.
        size: the samples in a draw, or None if every draw is the same.
        key: for the optimiser's own randomness.
        sensitivity: how far the parameters move the image's points, in the unit of δ.
        hessian: returns the Hessian that the cost would have at a perfect match, where that is known.
        penalties: the terms of the cost that compare no images, such as a regulariser. Their gradients have no bound,
            so too long a step diverges.
        longest: the most that one step may change each parameter, if there are penalties. A constraint's penalty is
            flat until it is violated, so no estimate at the start finds how steep it is.
    """

    cost: Callable[[Params, Array], Callable[[Params], Array]]
    size: int | None
    key: Array
    sensitivity: Callable[[Params], Sensitivity]
    hessian: Callable[[], Curvature] | None = None
    penalties: tuple[Callable[[Params], Array], ...] = ()
    longest: Params | None = None


def linearize(function: Operator, params: Params) -> tuple[Params, Operator, Operator]:
    """Return a function's value, v -> J v and w -> Jᵀ w. It need only have a reverse derivative."""
    value, backward = jax.vjp(function, params)
    return value, lambda v: jax.linear_transpose(backward, value)((v,))[0], lambda w: backward(w)[0]


def exact_model(cost: Callable[[Params], Array], params: Params) -> LocalModel:
    """Return the local model with the true Hessian."""
    (value, gradient), tangent = jax.linearize(jax.value_and_grad(cost), params)
    return LocalModel(value, gradient, Curvature(lambda v: tangent(v)[1]))


def _column_squares(forward: Operator, backward: Operator, params: Params, residual: Params) -> Params:
    """Return the diagonal of JᵀJ. It is exact if J has few rows or few columns, and else the mean of (Jᵀ z)²."""
    (flat, unravel), (rows, as_residual) = ravel_pytree(params), ravel_pytree(residual)
    if flat.size <= min(rows.size, _FEW):
        return unravel(
            jax.lax.map(lambda v: trees.norm(forward(unravel(v))) ** 2, jnp.eye(flat.size, dtype=flat.dtype))
        )
    exact = rows.size <= _FEW

    def add_probe(number: Array, total: Params) -> Params:
        if exact:
            probe = (jnp.arange(rows.size, dtype=jnp.int32) == number).astype(rows.dtype)
        else:
            probe = jax.random.rademacher(jax.random.key(number), rows.shape, rows.dtype) / PROBES**0.5
        return jax.tree.map(lambda so_far, x: so_far + x**2, total, backward(as_residual(probe)))

    return jax.lax.fori_loop(
        jnp.int32(0), jnp.int32(rows.size if exact else PROBES), add_probe, trees.zeros_like(params)
    )


def _unchanged(vector: Params) -> Params:
    return vector


@dataclasses.dataclass(frozen=True)
class Problem:
    """A cost to minimise, and whatever more is known about it.

    Attributes:
        value: the cost, a differentiable function of a pytree.
        precondition: a fixed positive definite operator that evens out the scales of the parameters.
        length: the size of a step, in the units that step tolerances use.
        gauss_newton: the local model with the Gauss-Newton (Fisher) Hessian, for least squares.
        majorizer: the diagonal that lifts the Gauss-Newton Hessian above the true one. None has it computed from
            the two dense matrices.
        inverse_regularizer: (v, shift) -> (R + shift)⁻¹ v, for a cost with a quadratic regulariser R.
        smooth: (v, sigma) -> v filtered by a Gaussian, for parameters that lie on a grid.
        scales: for each parameter, the change that has unit `length` on its own.
        sampling: estimates of the cost from random samples.
    """

    value: Callable[[Params], Array]
    precondition: Operator = _unchanged
    length: Callable[[Params], Array] = trees.norm
    gauss_newton: Callable[[Params], LocalModel] | None = None
    majorizer: Callable[[Params], Params] | None = None
    inverse_regularizer: Callable[[Params, Array | float], Params] | None = None
    smooth: Callable[[Params, Array | float], Params] | None = None
    scales: Params | None = None
    sampling: Sampling | None = None
    _on_iteration: Callable[[Params, Array], None] | None = dataclasses.field(default=None, repr=False)

    def _watch(self, params_of: Callable[[Any, Any], Params]) -> Callable[[Any, Any], None] | None:
        """Return the `watch` for an optimiser's loop. `params_of` finds the iterate from the states around a step."""
        if (notify := self._on_iteration) is None:
            return None

        def watch(old: Any, new: Any) -> None:
            if new.trace.iterations > max(old.trace.iterations, 0):
                notify(params_of(old, new), new.value)

        return watch

    @classmethod
    def least_squares(cls, residuals: Callable[[Params], Params]) -> "Problem":
        """Return the problem of minimising half the sum of squared residuals."""

        def value(params: Params) -> Array:
            residual = residuals(params)
            return trees.dot(residual, residual) / 2

        def gauss_newton(params: Params) -> LocalModel:
            residual, forward, backward = linearize(residuals, params)
            curvature = Curvature(
                lambda v: backward(forward(v)), lambda: _column_squares(forward, backward, params, residual)
            )
            return LocalModel(trees.dot(residual, residual) / 2, backward(residual), curvature)

        return cls(value, gauss_newton=gauss_newton)

    def plus_squares(self, residuals: Callable[[Params], Params], constant: Array | float = 0.0) -> "Problem":
        """Return this problem with half the sum of some squared residuals, and a constant, added to its cost."""
        return self._plus(Problem.least_squares(residuals), constant)

    def _restricted(self, onto: Operator, project: Operator) -> "Problem":
        """Return this problem on the parameters that `onto` gives. `project` keeps the part of a step along those."""

        def after(function: Any) -> Any:
            return function and (lambda params: function(onto(params)))

        def within(operator: Any) -> Any:
            return operator and (lambda vector, *more: project(operator(project(vector), *more)))

        def gauss_newton(params: Params) -> LocalModel:
            value, gradient, curvature = after(self.gauss_newton)(params)
            solver = curvature.solver
            curvature = Curvature(within(curvature.product), curvature.diagonal, solver and (lambda: within(solver())))
            return LocalModel(value, project(gradient), curvature)

        own = self.sampling
        return dataclasses.replace(
            self,
            value=after(self.value),
            gauss_newton=self.gauss_newton and gauss_newton,
            majorizer=after(self.majorizer),
            sampling=own
            and own._replace(
                cost=lambda params, number: after(own.cost(onto(params), number)),
                penalties=tuple(map(after, own.penalties)),
            ),
            **{name: within(getattr(self, name)) for name in ("precondition", "smooth", "inverse_regularizer")},
        )

    def _plus(self, term: "Problem", constant: Array | float = 0.0) -> "Problem":
        """Return this problem with the cost of another added. It keeps its own scaling and preconditioners."""
        sampling, bounds = self.sampling, (self.majorizer, term.majorizer)

        def add(cost: Callable[[Params], Array], other: Callable[[Params], Array]) -> Callable[[Params], Array]:
            return lambda params: cost(params) + other(params) + constant

        def drawn(params: Params, number: Array) -> Callable[[Params], Array]:
            assert sampling is not None
            other = term.value if term.sampling is None else term.sampling.cost(params, number)
            return add(sampling.cost(params, number), other)

        def majorizer(params: Params) -> Params:
            return functools.reduce(trees.add, [bound(params) for bound in bounds if bound is not None])

        def gauss_newton(params: Params) -> LocalModel:
            assert self.gauss_newton is not None and term.gauss_newton is not None
            own, added = self.gauss_newton(params), term.gauss_newton(params)
            curvature = own.curvature.plus(added.curvature)
            return LocalModel(own.value + added.value + constant, trees.add(own.gradient, added.gradient), curvature)

        penalties = (term.value,) if term.sampling is None else term.sampling.penalties
        return dataclasses.replace(
            self,
            value=add(self.value, term.value),
            majorizer=None if self.majorizer is None else majorizer,
            gauss_newton=None if self.gauss_newton is None or term.gauss_newton is None else gauss_newton,
            sampling=sampling and sampling._replace(cost=drawn, penalties=sampling.penalties + penalties),
        )


class Stop(enum.IntEnum):
    """Why an optimiser stopped."""

    RUNNING = 0
    CONVERGED = 1
    ITERATIONS = 2
    NO_PROGRESS = 3
    """The line search found no lower cost; near a minimum, rounding does this."""
    NOT_FINITE = 4
    INFEASIBLE = 5


class Trace(Struct, eq=False):
    """The record of one minimisation.

    Attributes:
        costs: the cost at the start and after each iteration, then NaN.
        iterations: how many steps were taken.
        evaluations: how many times the cost was evaluated.
        stop: why it ended, as the value of a `Stop`.
    """

    costs: Array
    iterations: Array
    evaluations: Array
    stop: Array

    @classmethod
    def empty(cls, like: Params, capacity: int) -> "Trace":
        """Return a record that has not yet seen the starting point."""
        xp = namespace(like)
        costs = xp.full(capacity + 1, trees.full(like, np.nan))
        return cls(costs, xp.int32(-1), xp.int32(0), xp.int32(Stop.RUNNING))

    def record(self, cost: Array, accepted: Array | bool = True, evaluations: Array | int = 1) -> "Trace":
        """Count some evaluations and, if they led to a new iterate, its cost."""
        xp, index = namespace(self.costs, cost), self.iterations + 1
        costs = xp.where(accepted & (xp.arange(len(self.costs), dtype=np.int32) == index), cost, self.costs)
        return Trace(costs, xp.where(accepted, index, self.iterations), self.evaluations + evaluations, self.stop)

    def decide(
        self, limit: Array | int, *, finite: Array, converged: Array | bool, stuck: Array | bool = False
    ) -> "Trace":
        """Set the reason for stopping, if there is one."""
        xp = namespace(self.costs)
        stop = xp.where(self.iterations >= limit, Stop.ITERATIONS.value, Stop.RUNNING.value)
        stop = xp.where(stuck, Stop.NO_PROGRESS.value, stop)
        stop = xp.where(converged, Stop.CONVERGED.value, stop)
        return self.replace(stop=xp.where(finite, stop, Stop.NOT_FINITE.value).astype(xp.int32))

    @property
    def running(self) -> Array:
        return self.stop == Stop.RUNNING.value


class Solution(Struct, eq=False):
    """The parameters that an optimiser reached, their cost, and how it got there."""

    params: Params
    value: Array
    trace: Trace


class Optimizer(Struct):
    """A method that minimises a `Problem` inside one compiled loop."""

    def minimize(self, problem: Problem | Callable[[Params], Array], params: Params, iterations: int = 100) -> Solution:
        """Minimise a function, a `Problem` or a `jaxreg.Cost`, starting from `params`: for a `Cost`, a transform."""
        if hasattr(problem, "problem"):
            return _minimize_cost(self, problem, params, iterations)
        problem = problem if isinstance(problem, Problem) else Problem(problem)
        return self.run(problem, jax.tree.map(jnp.asarray, params), iterations, iterations)

    def run(self, problem: Problem, params: Params, limit: Array | int, capacity: int) -> Solution:
        """Take at most `limit` steps, which may be traced, and record the first `capacity` costs."""
        raise TypeError(f"{type(self).__name__} must define run(problem, params, limit, capacity).")


@functools.partial(jax.jit, static_argnums=3)
def _minimize_cost(optimizer: Optimizer, cost: Any, transform: Params, iterations: int) -> Solution:
    with jax.default_matmul_precision("highest"):
        problem, start, to_transform = cost.problem(transform)
        found = optimizer.run(problem, start, iterations, iterations)
        return found.replace(params=to_transform(found.params))
