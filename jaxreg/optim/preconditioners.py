"""The matrices P of the step θ - P ∇f(θ).

Gradient descent, Gauss-Newton, Newton and their relatives differ in P alone. Those that do not depend on θ are
`FixedPreconditioner`s, and also serve L-BFGS and Nesterov's schemes.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.core import trees
from jaxreg.core.struct import Struct, require_positive, static
from jaxreg.core.trees import Params
from jaxreg.optim import linear
from jaxreg.optim.problem import Curvature, LocalModel, Operator, Problem, exact_model

Evaluation = tuple[Array, Params, Callable[[], Params]]


_GIVEN_FOR: dict[str | None, str] = {
    "gauss_newton": "a least-squares metric: 'ssd', 'ngf' or 'mind'",
    "smooth": "a field",
    "inverse_regularizer": "a field with a quadratic regulariser",
}


class Preconditioner(Struct):
    """The interchangeable part of `Descent`."""

    needs: ClassVar[str | None] = None
    """The attribute of `Problem` that it cannot do without."""

    def evaluate(self, problem: Problem, params: Params) -> Evaluation:
        """Return the cost, its gradient g, and a function that computes P g."""
        raise TypeError(f"{type(self).__name__} must define evaluate(problem, params).")

    def _part(self, problem: Problem) -> Callable:
        part = getattr(problem, self.needs or "")
        if part is None:
            raise ValueError(
                f"The {type(self).__name__} preconditioner needs a Problem that has `{self.needs}`. A jaxreg.Cost "
                f"gives that for {_GIVEN_FOR.get(self.needs, 'some transforms only')}."
            )
        return part


class FixedPreconditioner(Preconditioner):
    """A preconditioner that is the same at every point. Its scale does not matter."""

    def operator(self, problem: Problem) -> Operator:
        """Return v -> P v."""
        raise TypeError(f"{type(self).__name__} must define operator(problem).")

    def evaluate(self, problem: Problem, params: Params) -> Evaluation:
        value, gradient = jax.value_and_grad(problem.value)(params)
        return value, gradient, lambda: self.operator(problem)(gradient)


class Identity(FixedPreconditioner):
    """P = I: the plain gradient."""

    def operator(self, problem: Problem) -> Operator:
        return lambda vector: vector


class Natural(FixedPreconditioner):
    """The problem's own scaling: in a registration, equal steps then move the image equally far, and smoothly."""

    def operator(self, problem: Problem) -> Operator:
        return problem.precondition


class GaussianKernel(FixedPreconditioner):
    """The Hilbert gradient with a Gaussian kernel standing in for R⁻¹.

    Attributes:
        sigma: the kernel's standard deviation, in control points.
    """

    sigma: float = 1.0
    needs: ClassVar[str] = "smooth"

    def __post_init__(self) -> None:
        require_positive(self, "sigma")

    def operator(self, problem: Problem) -> Operator:
        smooth = self._part(problem)
        return lambda vector: smooth(vector, self.sigma)


class Hilbert(FixedPreconditioner):
    """The Hilbert gradient, P = (R + shift)⁻¹, where R is the regulariser's matrix (Beg et al. 2005).

    Attributes:
        shift: R is singular on constant fields, so this fraction of its mean eigenvalue is added.
    """

    shift: float = 0.02
    needs: ClassVar[str] = "inverse_regularizer"

    def __post_init__(self) -> None:
        require_positive(self, "shift")

    def operator(self, problem: Problem) -> Operator:
        inverse = self._part(problem)
        return lambda vector: inverse(vector, self.shift)


class Fisher(Preconditioner):
    """P = (JᵀJ + R)⁻¹: Gauss-Newton, or Fisher's scoring.

    Attributes:
        tolerance: the relative residual at which conjugate gradients stop. A few parameters are solved exactly.
        iterations: the most conjugate-gradient iterations in a step.
        progress: they also stop after one that gains less than this share of the mean gain so far, since the model is
            only a model (Nash and Sofer 1990). Zero solves to the tolerance.
    """

    tolerance: float = 0.1
    iterations: int = static(default=30)
    progress: float = dataclasses.field(default=0.5, kw_only=True)
    needs: ClassVar[str | None] = "gauss_newton"

    def model(self, problem: Problem, params: Params) -> LocalModel:
        return self._part(problem)(params)

    def added_diagonal(self, problem: Problem, params: Params, curvature: Curvature) -> Params | None:
        """Return what this variant adds to the diagonal of the curvature."""
        return None

    def evaluate(self, problem: Problem, params: Params) -> Evaluation:
        value, gradient, curvature = self.model(problem, params)

        def direction() -> Params:
            extra, matrix = self.added_diagonal(problem, params, curvature), curvature
            if extra is not None:
                matrix = matrix._replace(product=lambda v: trees.add(curvature.product(v), trees.multiply(extra, v)))
            return linear.solver(matrix, params, self.tolerance, self.iterations, self.progress)(gradient)

        return value, gradient, direction


class Newton(Fisher):
    """P = H⁻¹, with the true Hessian. Negative curvature is turned round, so the step still descends."""

    needs: ClassVar[None] = None

    def model(self, problem: Problem, params: Params) -> LocalModel:
        found = exact_model(problem.value, params)
        return found._replace(curvature=found.curvature._replace(solver=lambda: problem.precondition))


class Majorizer(Fisher):
    """P = (JᵀJ + diag(|S| 1) + R)⁻¹, where S is the term of the Hessian that Gauss-Newton drops.

    By Gershgorin's theorem the matrix is above the true Hessian in Loewner's order.
    """

    def added_diagonal(self, problem: Problem, params: Params, curvature: Curvature) -> Params:
        if problem.majorizer is not None:
            return problem.majorizer(params)
        hessian = Newton().model(problem, params).curvature
        dropped, unravel = linear.dense(lambda v: trees.subtract(hessian.product(v), curvature.product(v)), params)
        return unravel(jnp.abs(dropped).sum(1))


class Levenberg(Fisher):
    """P = (JᵀJ + R + λ I)⁻¹.

    Attributes:
        damping: λ, as a fraction of the mean of the diagonal, so that it has no units.
    """

    damping: float = 0.01

    def added_diagonal(self, problem: Problem, params: Params, curvature: Curvature) -> Params:
        ones = jax.tree.map(jnp.ones_like, params)
        mean = trees.dot(linear.diagonal(curvature, params), ones) / trees.size(params)
        return trees.scale(self.damping * mean, ones)


class Marquardt(Fisher):
    """P = (H + λ diag H)⁻¹, with H = JᵀJ + R.

    Attributes:
        damping: λ.
    """

    damping: float = 0.01

    def added_diagonal(self, problem: Problem, params: Params, curvature: Curvature) -> Params:
        return trees.scale(self.damping, jax.tree.map(jnp.abs, linear.diagonal(curvature, params)))


class Jacobi(Preconditioner):
    """P = diag(H)⁻¹, with the Gauss-Newton Hessian where the problem has one, and otherwise the true one."""

    def evaluate(self, problem: Problem, params: Params) -> Evaluation:
        value, gradient, curvature = (Newton() if problem.gauss_newton is None else Fisher()).model(problem, params)

        def direction() -> Params:
            diagonal = jax.tree.map(jnp.abs, linear.diagonal(curvature, params))
            floor = 1e-8 * trees.largest(diagonal)
            return jax.tree.map(lambda g, d: trees.divide(g, d + floor), gradient, diagonal)

        return value, gradient, direction
