"""Local normalised cross-correlation."""

import functools
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.image.filters import box_sum
from jaxreg.metrics.base import Metric, Values, Weights
from jaxreg.metrics.ncc import NCC
from jaxreg.optim import trees
from jaxreg.optim.struct import require_positive, static

_MIXED, _ALIKE = 0.9, 0.97
"""The mean sign of the windows' correlations below which contrasts differ, and above which they are the same."""


class LNCC(Metric):
    """One minus the mean squared correlation in a window around each sample.

    It tolerates shading, and contrasts that differ or are reversed. Interleaved lattices share their windows.

    Attributes:
        radius: the window reaches this many samples to each side. The default is 2, or 1 on staggered lattices.
        noise: a variance added to each image's, so that flat regions do not count. Intensities span about [0, 1].
        global_weight: the weight of an added `NCC` term, which matches whole tissues where windows see only edges. It
            applies only as far as the windows show that the images have the same contrast.
    """

    radius: int | None = static(default=None)
    noise: float = 2e-4
    global_weight: float | None = None

    def __post_init__(self) -> None:
        require_positive(self, "radius", "noise")
        require_positive(self, "global_weight", or_zero=True)

    def __call__(self, fixed: Array, warped: Array, weights: Array, spacing: Array) -> Array:
        fixed, warped, weights = fixed[None, None], warped[None, None], weights[None]
        return self.adapt(fixed, warped, weights, spacing).bind(fixed, weights, spacing)(warped)

    def _windows(self, fixed: Values, weights: Weights) -> Callable[[Values], tuple[Array, Array]]:
        """Return a function that gives each window's covariance, and the factor from its square to its share of the score."""
        radii = (self.radius or (2 if len(weights) == 1 else 1),) * (weights.ndim - 1)

        def window_sum(values: Values) -> Array:
            return box_sum(functools.reduce(jnp.add, jnp.unstack(values * weights[None], axis=1)), radii)

        share = trees.divide(1.0, window_sum(jnp.ones_like(fixed)))
        fixed_mean = share * window_sum(fixed)
        fixed_variance = jnp.maximum(share * window_sum(fixed**2) - fixed_mean**2, 0)
        importance = trees.divide(weights.sum(0)[None], len(fixed) * weights.sum()) / (fixed_variance + self.noise)

        def statistics(warped: Values) -> tuple[Array, Array]:
            mean, square, product = (share * window_sum(x) for x in (warped, warped**2, warped * fixed))
            return product - mean * fixed_mean, importance / (jnp.maximum(square - mean**2, 0) + self.noise)

        return statistics

    def adapt(self, fixed: Values, warped: Values, weights: Weights, spacing: Array) -> Self:
        if self.global_weight is None:
            return self
        covariance, factor = self._windows(fixed, weights)(warped)
        scores = factor * covariance**2
        polarity = trees.divide(jnp.sum(jnp.sign(covariance) * scores), jnp.sum(scores))
        gate = jnp.clip((polarity - _MIXED) / (_ALIKE - _MIXED), 0, 1)
        return self.replace(global_weight=self.global_weight * jax.lax.stop_gradient(gate))

    def bind(self, fixed: Values, weights: Weights, spacing: Array) -> Callable[[Values], Array]:
        statistics, whole = self._windows(fixed, weights), NCC().bind(fixed, weights, spacing)

        def cost(warped: Values) -> Array:
            covariance, factor = statistics(warped)
            local = 1 - jnp.sum(factor * covariance**2)
            return local if self.global_weight is None else local + self.global_weight * whole(warped)

        return cost
