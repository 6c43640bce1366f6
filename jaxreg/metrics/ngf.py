"""Normalised gradient fields."""

from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.backend.fusion import fuse_outputs
from jaxreg.core.struct import require_positive
from jaxreg.image.filters import central_gradient
from jaxreg.metrics.base import LeastSquares, Values, Weights, weighted_mean


class NGF(LeastSquares):
    """The mean of (1 - r²) / 2, with r = (∇F·∇M + ϱτ) / (‖∇F‖_ϱ ‖∇M‖_τ) (Rühaak et al. 2017, Section 2.2).

    It aligns edges whatever their contrast. Gradients are central differences with the border sample repeated. The
    Gauss-Newton Hessian is +Σ ∇r ∇rᵀ; the paper's intermediate formula has the opposite sign.

    Attributes:
        fixed_edge: ϱ, below which a gradient of the fixed image counts as noise, in intensity per mean voxel size.
            None takes the image's mean gradient magnitude on each level.
        moving_edge: τ, the same for the moving image.
    """

    fixed_edge: float | None = None
    moving_edge: float | None = None

    def __post_init__(self) -> None:
        require_positive(self, "fixed_edge", "moving_edge")

    def adapt(self, fixed: Values, warped: Values, weights: Weights, spacing: Array) -> Self:
        def edge(given: float | None, values: Values) -> Array | float:
            if given is not None:
                return given
            magnitude = jnp.sqrt(_dot(*[central_gradient(values, spacing)] * 2) + 1e-12)
            return weighted_mean(magnitude.mean(0), weights) + 1e-6

        return self.replace(fixed_edge=edge(self.fixed_edge, fixed), moving_edge=edge(self.moving_edge, warped))

    def __call__(self, fixed: Array, warped: Array, weights: Array, spacing: Array) -> Array:
        adapted = self.adapt(fixed[None], warped[None], weights, spacing)
        return LeastSquares.__call__(adapted, fixed, warped, weights, spacing)

    def alignment(self, fixed: Sequence[Array], warped: Sequence[Array]) -> tuple[Array, list[Array]]:
        """Return r, and its derivative by each component of the warped image's gradient."""
        assert self.fixed_edge is not None and self.moving_edge is not None
        own, length, inner = fuse_outputs(
            [
                _dot(fixed, fixed) + self.fixed_edge**2,
                _dot(warped, warped) + self.moving_edge**2,
                _dot(fixed, warped) + self.fixed_edge * self.moving_edge,
            ]
        )
        scale = jax.lax.rsqrt(own) * jax.lax.rsqrt(length)
        return inner * scale, [(f - inner / length * w) * scale for f, w in zip(fixed, warped, strict=True)]

    def residual(self, fixed: Array, warped: Array, spacing: Array) -> Array:
        return self.alignment(central_gradient(fixed, spacing), central_gradient(warped, spacing))[0]

    def penalty(self, residual: Array) -> tuple[Array, Array, Array]:
        return (1 - residual**2) / 2, -residual, jnp.ones_like(residual)


def _dot(a: Sequence[Array], b: Sequence[Array]) -> Array:
    first, *rest = [x * y for x, y in zip(a, b, strict=True)]
    return sum(rest, first)
