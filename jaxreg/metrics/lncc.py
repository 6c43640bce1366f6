"""Local normalised cross-correlation."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.image.filters import box_sum
from jaxreg.image.kernels import together
from jaxreg.metrics.base import Metric, Values, Weights
from jaxreg.metrics.ncc import NCC
from jaxreg.optim import trees
from jaxreg.optim.struct import require_positive, static

_ONE_CONTRAST = (0.9, 0.97)
"""The mean sign of the windows' correlations is over 0.99 for one contrast, and under 0.8 for T1 against T2."""
_PERFECT = (0.98, 0.995)
"""The mean squared correlation at which windows start, and finish, counting as a perfect match."""


class _Windows(NamedTuple):
    """`factor` takes a window's squared covariance to its share of the score."""

    covariance: Array
    fixed_variance: Array
    variance: Array
    factor: Array


class LNCC(Metric):
    """One minus the mean squared correlation in a window around each sample.

    It tolerates shading, and contrasts that differ or are reversed. Interleaved lattices share their windows.

    Attributes:
        radius: the window reaches this many samples to each side. The default is 2, or 1 on staggered lattices.
        noise: a variance added to each image's, so that flat regions do not count. Intensities span about [0, 1].
        global_weight: the weight of an added `NCC` term, which matches whole tissues where windows see only edges. It
            applies only as far as the windows show that the images have the same contrast.
        flat_score: the squared correlation of a window in which the warped image is flat. At 0, `noise` rewards
            sharpening the image, which helps noisy pairs but moves an image off itself; at 1 there is no such bias.
            None takes 1 where the windows already match almost perfectly, and otherwise 0.
    """

    radius: int | None = static(default=None)
    noise: float = 2e-4
    global_weight: float | None = None
    flat_score: float | None = None

    def __post_init__(self) -> None:
        require_positive(self, "radius", "noise")
        require_positive(self, "global_weight", "flat_score", or_zero=True)

    def __call__(self, fixed: Array, warped: Array, weights: Array, spacing: Array) -> Array:
        fixed, warped, weights = fixed[None, None], warped[None, None], weights[None]
        return self.adapt(fixed, warped, weights, spacing).bind(fixed, weights, spacing)(warped)

    def _windows(self, fixed: Values, weights: Weights) -> Callable[[Values], _Windows]:
        radii = (self.radius or (2 if len(weights) == 1 else 1),) * (weights.ndim - 1)

        def window_sums(*values: Values) -> list[Array]:
            return [box_sum(x, radii) for x in together([_pool(x * weights[None]) for x in values])]

        count, total, squares = window_sums(jnp.ones_like(fixed), fixed, fixed**2)
        share = trees.divide(1.0, count)
        fixed_mean = share * total
        fixed_variance = jnp.maximum(share * squares - fixed_mean**2, 0)
        importance = trees.divide(weights.sum(0)[None], len(fixed) * weights.sum()) / (fixed_variance + self.noise)

        def statistics(warped: Values) -> _Windows:
            mean, square, product = (share * x for x in window_sums(warped, warped**2, warped * fixed))
            variance = jnp.maximum(square - mean**2, 0)
            return _Windows(product - mean * fixed_mean, fixed_variance, variance, importance / (variance + self.noise))

        return statistics

    def adapt(self, fixed: Values, warped: Values, weights: Weights, spacing: Array) -> Self:
        covariance, fixed_variance, variance, factor = self._windows(fixed, weights)(warped)
        scores = factor * covariance**2
        polarity = trees.divide(jnp.sum(jnp.sign(covariance) * scores), jnp.sum(scores))
        quality = trees.divide(jnp.sum(scores), jnp.sum(factor * fixed_variance * variance))
        return self.replace(
            global_weight=None if self.global_weight is None else self.global_weight * _ramp(polarity, *_ONE_CONTRAST),
            flat_score=_ramp(quality, *_PERFECT) if self.flat_score is None else self.flat_score,
        )

    def bind(self, fixed: Values, weights: Weights, spacing: Array) -> Callable[[Values], Array]:
        statistics, whole = self._windows(fixed, weights), NCC().bind(fixed, weights, spacing)
        prior = 0.0 if self.flat_score is None else self.flat_score * self.noise

        def cost(warped: Values) -> Array:
            covariance, fixed_variance, _, factor = statistics(warped)
            local = 1 - jnp.sum(factor * (covariance**2 + prior * fixed_variance))
            return local if self.global_weight is None else local + self.global_weight * whole(warped)

        return cost


@jax.custom_jvp
def _pool(values: Values) -> Array:
    """Sum over the lattices. Added slices fuse with what makes them, and a sum's adjoint with what uses it."""
    return functools.reduce(jnp.add, jnp.unstack(values, axis=1))


_pool.defjvp(lambda primals, tangents: (_pool(*primals), tangents[0].sum(1)))


def _ramp(value: Array, low: float, high: float) -> Array:
    return jnp.clip((value - low) / (high - low), 0, 1)
