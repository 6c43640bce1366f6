"""Normalised cross-correlation."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxreg.backend.arrays import stop_gradient
from jaxreg.backend.separable import along
from jaxreg.core import trees
from jaxreg.metrics.base import Values, Weights
from jaxreg.metrics.summed import Region, Summed


class Moments(NamedTuple):
    """The sums are taken about the fixed image's mean and about `centre`, or rounding would swamp a small variance."""

    fixed_mean: Float[Array, " channel"]
    fixed_variance: Float[Array, " channel"]
    centre: Float[Array, " channel"]


def _mean(values: Values, weights: Weights) -> Float[Array, " channel"]:
    return trees.divide((values * weights[None]).reshape(len(values), -1).sum(1), weights.sum())


class NCC(Summed):
    """One minus Pearson's correlation, for images whose intensities are related by a rising line."""

    pointwise: ClassVar[bool] = True

    def __call__(self, fixed: Array, warped: Array, weights: Array, spacing: Array) -> Array:
        return self.bind(fixed[None, None], weights[None], spacing)(warped[None, None])

    def bind(self, fixed: Values, weights: Weights, spacing: Array) -> Callable[[Values], Array]:
        return self._over(Region.whole(fixed, weights))

    def _constants(self, fixed: Values, weights: Weights) -> Moments:
        mean = _mean(fixed, weights)
        return Moments(mean, _mean((fixed - along(mean, 0, fixed.ndim)) ** 2, weights), mean)

    def _centred(self, constants: Moments, warped: Values, weights: Weights) -> Moments:
        return constants._replace(centre=stop_gradient(_mean(warped, weights)))

    def _sums(self, constants: Moments, region: Region, warped: Values) -> Array:
        fixed = region.fixed - along(constants.fixed_mean, 0, warped.ndim)
        warped = warped - along(constants.centre, 0, warped.ndim)
        return region.means(warped, warped**2, warped * fixed)

    def _total(self, constants: Moments, sums: Array) -> Array:
        mean, square, covariance = sums
        variances = constants.fixed_variance * jnp.maximum(square - mean**2, 0)
        return 1 - jnp.mean(covariance * jax.lax.rsqrt(variances + 1e-16))
