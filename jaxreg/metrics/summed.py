"""Metrics that are sums over regions of the samples, so that one definition serves a whole grid and its tiles."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxreg.core import trees
from jaxreg.core.struct import Struct
from jaxreg.image.filters import box_sum
from jaxreg.metrics.base import LeastSquares, Metric, Values, Weights


class Region(Struct, eq=False):
    """Some samples of the fixed image. It counts its own, and may hold a margin of others for the windows to reach.

    Attributes:
        counted: one over the sum of the weights that all regions count, and zero in the margin.
    """

    fixed: Values
    weights: Weights
    counted: Float[Array, " *grid"]

    @staticmethod
    def whole(fixed: Values, weights: Weights, own: Array | None = None) -> "Region":
        """Return the region of all samples. `own` is 1 at those that count, if not all do."""
        own = jnp.ones(weights.shape[1:], weights.dtype) if own is None else own
        return Region(fixed, weights, own * trees.divide(1.0, jnp.sum(weights * own[None])))

    @property
    def shares(self) -> Weights:
        """Each sample's weight in a mean over all regions."""
        return self.weights * self.counted[None]

    def means(self, *values: Values) -> Float[Array, "value channel"]:
        """Return this region's part of some weighted means."""
        return jnp.stack([jnp.sum(self.shares[None] * x, range(1, x.ndim)) for x in values])

    def window_sums(self, values: Sequence[Float[Array, "channel *grid"]], radius: int) -> Sequence[Array]:
        return [box_sum(x, (radius,) * self.counted.ndim) for x in values]


class Summed(Metric):
    """A metric of the form `_total(Σ _sums(region)) + Σ _local(region)`. Only one with windows has the second term."""

    @property
    def _is_local(self) -> bool:
        """Whether it has no `_sums`, so that a region's forces need nothing from the others."""
        return False

    def _constants(self, fixed: Values, weights: Weights) -> Any:
        """Return what `_sums` and `_total` need to know of the whole fixed image. NumPy in gives NumPy out."""
        return None

    def _centred(self, constants: Any, warped: Values, weights: Weights) -> Any:
        """Return the constants with which rounding is least for about these warped samples. The cost is the same."""
        return constants

    def _sums(self, constants: Any, region: Region, warped: Values) -> Array:
        raise TypeError(f"{type(self).__name__} must define _sums(constants, region, warped).")

    def _total(self, constants: Any, sums: Array) -> Array:
        return sums

    def _reach(self, lattices: int) -> int:
        """Return the width of the margin that a region needs."""
        return 0

    def _prepare(self, region: Region, start: Values | None = None) -> Any:
        """Return what `_local` and `_survey` need of the fixed image, and of the warped one at a level's start."""
        return None

    def _local(self, prepared: Any, region: Region, warped: Values) -> Array:
        return jnp.zeros((), warped.dtype)

    def _survey(self, prepared: Any, region: Region, warped: Values) -> Array:
        """Return this region's part of the sums from which `_adapted` estimates the settings."""
        return jnp.zeros(0, warped.dtype)

    def _adapted(self, survey: Array) -> Self:
        return self

    def _over(self, region: Region, start: Values | None = None) -> Callable[[Values], Array]:
        """Return the cost of one region that stands for all, as a function of its warped samples."""
        constants, prepared = self._constants(region.fixed, region.shares), self._prepare(region, start)

        def cost(warped: Values) -> Array:
            own = self._centred(constants, warped, region.shares)
            return self._total(own, self._sums(own, region, warped)) + self._local(prepared, region, warped)

        return cost


class SummedSquares(LeastSquares, Summed):
    """A least-squares metric whose residual at a sample depends on no other sample."""

    def _sums(self, constants: Any, region: Region, warped: Values) -> Array:
        spacing = jnp.ones(region.counted.ndim, warped.dtype)
        return region.means(self.penalty(self.residual(region.fixed, warped, spacing))[0]).mean()
