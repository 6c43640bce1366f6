"""Local normalised cross-correlation."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxreg.image.filters import box_sum
from jaxreg.metrics.base import Metric, Values, Weights
from jaxreg.optim import trees
from jaxreg.optim.struct import require_positive, static


class LNCC(Metric):
    """One minus the mean squared correlation in a window around each sample.

    It tolerates shading, and contrasts that differ or are reversed. Interleaved lattices share their windows.

    Attributes:
        radius: the window reaches this many samples to each side.
        noise: a variance added to each image's, so that flat regions do not count. Intensities span about [0, 1].
    """

    radius: int = static(default=1)
    noise: float = 1e-4

    def __post_init__(self) -> None:
        require_positive(self, "radius", "noise")

    def __call__(self, fixed: Array, warped: Array, weights: Array, spacing: Array) -> Array:
        return self.bind(fixed[None, None], weights[None], spacing)(warped[None, None])

    def bind(self, fixed: Values, weights: Weights, spacing: Array) -> Callable[[Values], Array]:
        radii = (self.radius,) * (weights.ndim - 1)

        def window_sums(*terms: Values) -> tuple[Array, ...]:
            pooled = [functools.reduce(jnp.add, jnp.unstack(term * weights[None], axis=1)) for term in terms]
            return tuple(box_sum(x, radii) for x in pooled)

        count, first, second = window_sums(jnp.ones_like(fixed), fixed, fixed**2)
        share = trees.divide(1.0, count)
        fixed_mean = share * first
        fixed_variance = jnp.maximum(share * second - fixed_mean**2, 0)
        importance = trees.divide(weights.sum(0)[None], len(fixed) * weights.sum()) / (fixed_variance + self.noise)

        def cost(warped: Values) -> Array:
            mean, square, product = (share * x for x in window_sums(warped, warped**2, warped * fixed))
            variance = jnp.maximum(square - mean**2, 0) + self.noise
            return 1 - jnp.sum(importance * (product - mean * fixed_mean) ** 2 / variance)

        return cost
