"""FPSGD and its rivals (Qiao et al. 2019): estimate a preconditioner, then step, all in one compiled loop."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxreg.backend.loops import while_loop
from jaxreg.backend.ops import select
from jaxreg.core import trees
from jaxreg.core.struct import require_positive, static
from jaxreg.core.trees import Params
from jaxreg.optim import banded, estimation, linear
from jaxreg.optim.problem import Operator, Optimizer, Problem, Sampling, Solution, Trace
from jaxreg.optim.sensitivity import Sensitivity
from jaxreg.optim.stepping import descend, scale_by_accumulated_gradient, scale_by_preconditioner

_PERTURBATIONS = 2
_EXACT_SAMPLES = 100_000
_LARGEST_FACTOR = 1 << 28
_ESTIMATION_DRAWS = 1 << 30
"""Draws for estimation are numbered from here, apart from those of the iterations."""


class Tuning(NamedTuple):
    """What a method estimates before it steps.

    Attributes:
        direction: turns a gradient into the direction of a step.
        precondition: the P that weighs the noise in η.
        step: the first step size, before it is multiplied by η.
        is_linear: whether the direction is P g with a constant P, so that too long a step diverges.
    """

    direction: optax.GradientTransformation
    precondition: Operator
    step: Array | float
    is_linear: bool = False


class _State(NamedTuple):
    """For the stopping rule's window: `start` is its first iterate, `path` its squared steps, `total` its mean."""

    params: Params
    inner: optax.OptState
    value: Array
    start: Params
    path: Array
    total: Params
    trace: Trace


def _by_diagonal(diagonal: Params) -> Tuning:
    return Tuning(scale_by_preconditioner(diagonal), functools.partial(trees.multiply, diagonal), 1.0, True)


def _units(sensitivity: Sensitivity) -> Params:
    """Return for each parameter the change that moves the image by about a voxel."""
    columns = jax.tree.map(jnp.sqrt, sensitivity.column_squares())
    return jax.tree.map(lambda c: jnp.ones_like(c) if sensitivity.local else trees.divide(1.0, c), columns)


class StochasticOptimizer(Optimizer):
    """What the five methods share.

    Attributes:
        displacement: δ, how far a step may move a point, in voxels of the level.
        decay: A, the time over which the step size halves.
        estimation_samples: N_sp, how many samples the gradient for the estimate has.
        probe: no entry of that gradient is taken as smaller than its change over this many δ. Near an optimum the
            paper's steps, δ over the gradient, would otherwise be unstable. Zero gives the paper's rule.
        patience: stop when, over this many steps, the parameters got no further than a random walk of the same steps
            would, and return their mean. None runs to the limit, as the paper does.
        refresh: estimate again after this many steps. None estimates once for a level, as the paper does.
    """

    displacement: float = 1.0
    decay: float = 20.0
    estimation_samples: int = 50_000
    probe: float = 0.5
    patience: int | None = static(default=None)
    refresh: int | None = static(default=None)

    def __post_init__(self) -> None:
        require_positive(self, "displacement", "decay", "estimation_samples", "patience", "refresh")

    def tune(self, gradient: Params, sensitivity: Sensitivity, sampling: Sampling) -> Tuning:
        raise TypeError(f"{type(self).__name__} must define tune(gradient, sensitivity, sampling).")

    def _along(self, precondition: Operator, gradient: Params, sensitivity: Sensitivity) -> Tuning:
        step = estimation.displacement_step(precondition(gradient), sensitivity, self.displacement)
        return Tuning(scale_by_preconditioner(precondition), precondition, step, True)

    def transformation(
        self, sampling: Sampling, params: Params, epoch: Array | int = 0
    ) -> optax.GradientTransformation:
        """Estimate at `params`, and return the steps as an optax transformation."""
        sensitivity = sampling.sensitivity(params)
        gradient, exact, noisy = self._gradients(sampling, params, sensitivity, epoch)
        tuning = self.tune(gradient, sensitivity, sampling)
        step = tuning.step * estimation.noise_factor(exact, noisy, tuning.precondition)
        step, longest = self._stable(step, tuning, sampling, params, sensitivity)
        return descend(tuning.direction, step, self.decay, longest)

    def _stable(
        self, step: Array, tuning: Tuning, sampling: Sampling, params: Params, sensitivity: Sensitivity
    ) -> tuple[Array, Params | None]:
        """Return the step size and the longest step, both limited so that the penalties do not diverge."""
        if not (sampling.penalties and tuning.is_linear):
            return step, None

        def penalty(params: Params) -> Array:
            return functools.reduce(jnp.add, [term(params) for term in sampling.penalties])

        reach = trees.scale(self.displacement, _units(sensitivity))
        curvature = estimation.largest_curvature(penalty, params, tuning.precondition, reach, sampling.key)
        return step / jnp.maximum(1, step * curvature / 2), sampling.longest

    def _gradients(
        self, sampling: Sampling, params: Params, sensitivity: Sensitivity, epoch: Array | int
    ) -> tuple[Params, Params, Params]:
        """Return the gradient to tune on, and exact and noisy ones at random points near `params`, for η.

        A gradient of many samples is the mean over several draws, so that one sample size is compiled.
        """
        sizes = [self.estimation_samples] * 3 + [_EXACT_SAMPLES] * _PERTURBATIONS
        draws = jnp.array([1 if sampling.size is None else -(-n // sampling.size) for n in sizes], jnp.int32)
        first = _ESTIMATION_DRAWS + (epoch * len(sizes) << 12)

        # A spline's control points all move alike, which is its stiffest direction.
        units = _units(sensitivity)
        keys = jax.random.split(jax.random.fold_in(sampling.key, first), _PERTURBATIONS + 1)
        noise = jax.vmap(lambda key: trees.random_normal(key, params))(keys)
        probe, spread = self.probe * self.displacement, self.displacement / jnp.sqrt(sensitivity.bound())
        moves = jax.tree.map(
            lambda unit, z: jnp.concatenate(
                [probe * jnp.stack([0 * unit, unit, jnp.sign(z[0]) * unit]), spread * z[1:]]
            ),
            units,
            noise,
        )

        def measure(task: tuple[Params, Array, Array]) -> tuple[Params, Params]:
            move, count, number = task
            point = trees.add(params, move)

            def add(index: Array, sums: tuple[Params, Params]) -> tuple[Params, Params]:
                gradient = jax.grad(sampling.cost(point, number + index))(point)
                return trees.add(
                    sums[0], gradient, jnp.where(index < count, 1 / trees.full(params, count), 0)
                ), gradient

            return jax.lax.fori_loop(jnp.int32(0), count + 1, add, (trees.zeros_like(params),) * 2)

        # The probes share the first draws, so that they differ by the move alone.
        numbers = first + (jnp.array([0, 0, 0, *range(1, _PERTURBATIONS + 1)], jnp.int32) << 12)
        means, singles = jax.lax.map(measure, (moves, draws, numbers))
        gradient = jax.tree.map(
            lambda g: jnp.copysign(jnp.maximum(jnp.abs(g[0]), jnp.abs(g[1:3] - g[:1]).max(0)), g[0]), means
        )
        exact, noisy = jax.tree.map(lambda g: g[3:], (means, singles))
        return gradient, exact, noisy

    def run(self, problem: Problem, params: Params, limit: Array | int, capacity: int) -> Solution:
        sampling = problem.sampling
        if sampling is None:
            raise ValueError(
                f"{type(self).__name__} needs a Problem that has `sampling`. Or use preconditioned_sgd in "
                "your own loop."
            )

        def iterate(transformation: optax.GradientTransformation, old: _State) -> _State:
            value, gradient = jax.value_and_grad(sampling.cost(old.params, old.trace.evaluations))(old.params)
            update, inner = transformation.update(gradient, old.inner, old.params)
            trace, finite = old.trace.record(value), jnp.isfinite(value + trees.dot(update, update))
            state = old._replace(inner=inner, value=value, trace=trace.decide(limit, finite=finite, converged=False))
            state = state._replace(params=select(state.trace.running, trees.add(old.params, update), old.params))
            return state if self.patience is None else self._check_window(state, update, problem, limit, finite)

        def epoch(state: _State) -> _State:
            begun = state.trace.evaluations
            transformation = self.transformation(sampling, state.params, begun // (self.refresh or 1))
            return while_loop(
                lambda s: s.trace.running & (self.refresh is None or s.trace.evaluations - begun < self.refresh),
                lambda s: iterate(transformation, s),
                state,
                problem._watch(lambda old, _: old.params),
            )

        inner = jax.eval_shape(lambda: self.transformation(sampling, params).init(params))
        zero, zeros = trees.full(params, 0), trees.zeros_like(params)
        state = _State(params, trees.zeros_like(inner), zero, params, zero, zeros, Trace.empty(params, capacity))
        if self.refresh is None:
            state = epoch(state)
        elif problem._on_iteration is None:
            state = jax.lax.while_loop(lambda s: s.trace.running, epoch, state)
        while problem._on_iteration is not None and state.trace.running:
            state = epoch(state)
        return Solution(state.params, state.value, state.trace)

    def _check_window(
        self, state: _State, update: Params, problem: Problem, limit: Array | int, finite: Array
    ) -> _State:
        """Apply the stopping rule at the end of each window."""
        assert self.patience is not None

        def square(step: Params) -> Array:
            scaled = step if problem.scales is None else jax.tree.map(jnp.divide, step, problem.scales)
            return trees.dot(scaled, scaled)

        path, total = state.path + square(update), trees.add(state.total, state.params, 1 / self.patience)
        full = state.trace.evaluations % self.patience == 0
        settled = full & (square(trees.subtract(state.params, state.start)) <= path)
        start, path, kept = select(full, (state.params, 0 * path, trees.zeros_like(total)), (state.start, path, total))
        trace = state.trace.decide(limit, finite=finite, converged=settled)
        return _State(select(settled, total, state.params), state.inner, state.value, start, path, kept, trace)


class FPSGD(StochasticOptimizer):
    """Fast preconditioned stochastic gradient descent: each parameter's step moves points by about δ (Algorithm 2).

    Attributes:
        regularization: τ, from 0 to 1.
        condition: κ, the largest ratio between entries of a spline's preconditioner.
    """

    regularization: float = 0.6
    condition: float = 4.0

    def _diagonal(self, gradient: Params, sensitivity: Sensitivity) -> Params:
        return estimation.displacement_preconditioner(
            gradient, sensitivity, self.displacement, self.regularization, self.condition
        )

    def tune(self, gradient: Params, sensitivity: Sensitivity, sampling: Sampling) -> Tuning:
        return _by_diagonal(self._diagonal(gradient, sensitivity))

    def _estimate(self, sampling: Sampling, params: Params) -> tuple[Params, Array, Params | None]:
        """Return P, the step size and the longest step, which unlike `transformation` can leave a compiled program."""
        sensitivity = sampling.sensitivity(params)
        gradient, exact, noisy = self._gradients(sampling, params, sensitivity, 0)
        diagonal = self._diagonal(gradient, sensitivity)
        tuning = _by_diagonal(diagonal)
        step = estimation.noise_factor(exact, noisy, tuning.precondition)
        return diagonal, *self._stable(step, tuning, sampling, params, sensitivity)


class FASGD(StochasticOptimizer):
    """Fast adaptive stochastic gradient descent, the paper's baseline: one step size for all parameters.

    Attributes:
        matrix_scale: the steps of angles and matrix entries are divided by this, in squared voxels. The paper has
            10⁵ mm². None takes the squared diagonal of the image, which is about that for a head or a chest.
    """

    matrix_scale: float | None = None

    def tune(self, gradient: Params, sensitivity: Sensitivity, sampling: Sampling) -> Tuning:
        if sensitivity.local:
            return self._along(lambda vector: vector, gradient, sensitivity)
        squares = sensitivity.column_squares()
        least = -trees.largest(trees.scale(-1.0, squares))
        scale = 24 * trees.largest(squares) / least if self.matrix_scale is None else self.matrix_scale
        diagonal = jax.tree.map(
            lambda square: jnp.where(square < 1.001 * least, 1, 1 / trees.full(square, scale)), squares
        )
        return self._along(lambda vector: trees.multiply(diagonal, vector), gradient, sensitivity)


class JacobiPSGD(StochasticOptimizer):
    """PSGD-J: each parameter is scaled by how far it moves the image (eq. 6).

    Attributes:
        power: of the mean squared displacement. The paper has 1/2; the units call for 1.
        condition: κ, for splines.
    """

    power: float = 1.0
    condition: float = 4.0

    def tune(self, gradient: Params, sensitivity: Sensitivity, sampling: Sampling) -> Tuning:
        diagonal = estimation.jacobi_preconditioner(sensitivity, self.power, self.condition)
        return self._along(lambda vector: trees.multiply(diagonal, vector), gradient, sensitivity)


class AdaGrad(StochasticOptimizer):
    """AdaGrad (eq. 7), in parameters that move the image equally far, with a first step of δ."""

    def tune(self, gradient: Params, sensitivity: Sensitivity, sampling: Sampling) -> Tuning:
        scales = estimation.jacobi_preconditioner(sensitivity, power=0.5)
        first = trees.multiply(scales, jax.tree.map(jnp.sign, gradient))
        step = estimation.displacement_step(first, sensitivity, self.displacement)
        return Tuning(
            scale_by_accumulated_gradient(scales), lambda v: trees.multiply(scales, trees.multiply(scales, v)), step
        )


class HessianPSGD(StochasticOptimizer):
    """PSGD-H: the Hessian that SSD would have if the images matched, which the fixed image alone gives. For SSD only.

    The Hessian is factored once for a level. Where a spline's Cholesky factor would take more than about a gigabyte,
    conjugate gradients solve instead.

    Attributes:
        damping: for a spline, this fraction of the mean diagonal is added. Without it, the noise of a draw is
            amplified wherever the fixed image is flat.
        solver_iterations: the most conjugate-gradient iterations in a step.
    """

    damping: float = 1.0
    solver_iterations: int = static(default=6)

    def tune(self, gradient: Params, sensitivity: Sensitivity, sampling: Sampling) -> Tuning:
        if sampling.hessian is None:
            raise ValueError("PSGD-H needs the Hessian of SSD. Use metric='ssd', or the optimizer 'fpsgd'.")
        hessian = damped = sampling.hessian()
        if sensitivity.local:
            diagonal = linear.diagonal(hessian, gradient)
            ridge = self.damping * jnp.mean(diagonal)
            damped = hessian._replace(
                product=lambda v: hessian.product(v) + ridge * v, solver=lambda: lambda v: v / (diagonal + ridge)
            )
            if hessian.reach is not None and banded.factor_size(gradient.shape, hessian.reach) <= _LARGEST_FACTOR:
                solve = banded.cholesky_solver(damped.product, gradient, hessian.reach)
                return Tuning(scale_by_preconditioner(lambda v: self._within_reach(solve(v), sensitivity)), solve, 1.0)
        tuning = self._along(linear.solver(damped, gradient, 0.1, self.solver_iterations), gradient, sensitivity)
        return tuning._replace(step=jnp.minimum(tuning.step, 1), is_linear=False)

    def _within_reach(self, step: Params, sensitivity: Sensitivity) -> Params:
        """Shorten a Newton step that goes beyond δ. The Hessian holds only near a match, and knows of no constraint."""
        return trees.scale(jnp.minimum(estimation.displacement_step(step, sensitivity, self.displacement), 1), step)
