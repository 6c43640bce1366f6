"""The interface of a metric."""

from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxreg.core import trees
from jaxreg.core.struct import Struct

Values = Float[Array, "channel lattice *grid"]
Weights = Float[Array, "lattice *grid"]


class Metric(Struct):
    """A dissimilarity, lower for a better match.

    To write your own, subclass it and define `__call__`; JAX differentiates it. Fields are traced, so a registration
    can be differentiated with respect to them.

    Examples:
        >>> import jax.numpy as jnp
        >>> class AbsoluteDifference(Metric):
        ...     pointwise = True
        ...     def __call__(self, fixed, warped, weights, spacing):
        ...         return jnp.sum(weights * jnp.abs(warped - fixed)) / jnp.sum(weights)
    """

    pointwise: ClassVar[bool] = False
    """Whether it ignores the order of the samples, and so works on scattered points as well as on a grid."""

    shared_range: ClassVar[bool] = False
    """Whether both images must be scaled alike. Otherwise each is scaled to about [0, 1] on its own."""

    def __call__(self, fixed: Array, warped: Array, weights: Array, spacing: Array) -> Array:
        """Return the weighted mean dissimilarity of one channel.

        Args:
            fixed: the fixed image's samples: a 2D or 3D grid, or a vector for a pointwise metric.
            warped: the moving image at the same places.
            weights: from 0 where a sample is masked or outside either image, to 1.
            spacing: the distance between samples along each axis, in mean voxel sizes.
        """
        raise TypeError(f"{type(self).__name__} must define __call__(fixed, warped, weights, spacing).")

    def adapt(self, fixed: Values, warped: Values, weights: Weights, spacing: Array) -> Self:
        """Return the metric with any settings that it estimates from the images at the start of a level."""
        return self

    def bind(self, fixed: Values, weights: Weights, spacing: Array) -> Callable[[Values], Array]:
        """Return the cost as a function of the warped samples: the mean over channels and interleaved lattices.

        Override it to compute once what depends on the fixed image alone.
        """

        def channel(fixed: Array, warped: Array) -> Array:
            if self.pointwise:
                return self(fixed.reshape(-1), warped.reshape(-1), weights.reshape(-1), spacing)
            return jnp.mean(jax.vmap(self, (0, 0, 0, None))(fixed, warped, weights, spacing))

        return lambda warped: (
            channel(fixed[0], warped[0]) if len(fixed) == 1 else jax.vmap(channel)(fixed, warped).mean()
        )


class LeastSquares(Metric):
    """A metric with a Gauss-Newton Hessian, Σ w c ∇r ∇rᵀ / Σ w, for a residual r at each sample."""

    def residual(self, fixed: Array, warped: Array, spacing: Array) -> Array:
        raise TypeError(f"{type(self).__name__} must define residual(fixed, warped, spacing).")

    def penalty(self, residual: Array) -> tuple[Array, Array, Array]:
        """Return each sample's cost, its derivative by the residual, and the curvature c."""
        raise TypeError(f"{type(self).__name__} must define penalty(residual).")

    def __call__(self, fixed: Array, warped: Array, weights: Array, spacing: Array) -> Array:
        return weighted_mean(self.penalty(self.residual(fixed, warped, spacing))[0], weights)


def weighted_mean(values: Array, weights: Array) -> Array:
    """Return the weighted mean, which is zero where nothing has weight."""
    return trees.divide(jnp.sum(weights * values), jnp.sum(weights))
