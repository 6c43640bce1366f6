"""Normalised cross-correlation."""

from typing import ClassVar

import jax
from jax import Array

from jaxreg.metrics.base import Metric, weighted_mean


class NCC(Metric):
    """One minus Pearson's correlation, for images whose intensities are related by a rising line."""

    pointwise: ClassVar[bool] = True

    def __call__(self, fixed: Array, warped: Array, weights: Array, spacing: Array) -> Array:
        fixed, warped = fixed - weighted_mean(fixed, weights), warped - weighted_mean(warped, weights)
        variances = weighted_mean(fixed**2, weights) * weighted_mean(warped**2, weights)
        return 1 - weighted_mean(fixed * warped, weights) * jax.lax.rsqrt(variances + 1e-16)
