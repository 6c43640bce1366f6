"""The overlap of two label maps."""

from typing import ClassVar

from jax import Array

from jaxreg.backend.arrays import namespace
from jaxreg.metrics.summed import SummedSquares


class Overlap(SummedSquares):
    """The mean of (1 - a)² / 2, where a is the share of the moving map's voxels around a sample that have its label.

    A sample asks about its own label alone, so no array has an axis for the labels. The objective passes a in place of
    the warped image.
    """

    pointwise: ClassVar[bool] = True

    def residual(self, fixed: Array, warped: Array, spacing: Array) -> Array:
        return 1 - warped

    def penalty(self, residual: Array) -> tuple[Array, Array, Array]:
        return residual**2 / 2, residual, namespace(residual).ones_like(residual)
