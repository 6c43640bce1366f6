"""Mutual information."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.core import trees
from jaxreg.core.struct import static
from jaxreg.image import splines
from jaxreg.metrics.base import Values
from jaxreg.metrics.summed import Region, Summed

_ROWS, _COLUMNS = splines.powers(1).repeat(4, 1), np.tile(splines.powers(3), 2)
"""The linear and the cubic B-splines in a 2 by 4 window."""


def _spread(values: Array) -> Array:
    """Repeat each value across a window. A broadcast's adjoint, a sum over so short an axis, is ten times as slow."""
    return jnp.matmul(values[:, None], np.ones((1, _ROWS.shape[1]), values.dtype), precision="highest")


class MI(Summed):
    """Minus the mutual information, in nats, from Parzen windows (Mattes et al. 2003). For any two modalities.

    The warped image's window is a cubic B-spline. The fixed image's is linear rather than Mattes's box, so that the
    result is differentiable in both images. Intensities are clipped to [0, 1]; `jaxreg.normalize` brings them there.

    Attributes:
        bins: the size of the joint histogram along each side.
    """

    bins: int = static(default=32)
    pointwise: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not 6 <= self.bins <= 1024:
            raise ValueError(f"MI: bins must be from 6 to 1024, not {self.bins}.")

    def __call__(self, fixed: Array, warped: Array, weights: Array, spacing: Array) -> Array:
        return self._over(Region.whole(fixed[None, None], weights[None]))(warped[None, None])

    def _sums(self, constants: None, region: Region, warped: Values) -> Array:
        return jnp.stack([self._joint(*channel, region.shares) for channel in zip(region.fixed, warped, strict=True)])

    def _total(self, constants: None, sums: Array) -> Array:
        return -jax.vmap(mutual_information)(sums).mean()

    def _joint(self, fixed: Array, warped: Array, weights: Array) -> Array:
        """Return the joint histogram."""
        bins = self.bins
        row, share = splines.locate(jnp.clip(fixed.reshape(-1), 0, 1) * (bins - 1), bins, 1)
        column, offset = splines.locate(jnp.clip(warped.reshape(-1), 0, 1) * (bins - 3) + 1, bins, 3)
        # One row of a table for each pair of bins, holding the 2 by 4 window, costs one scatter and not eight.
        rows, columns = (splines.polynomial(x, _spread(t)) for x, t in ((_ROWS, share), (_COLUMNS, offset)))
        windows = weights.reshape(-1, 1) * rows * columns
        cell = (row * bins + column).astype(jnp.uint32)
        table = jnp.zeros((bins * bins, 8), warped.dtype).at[cell].add(windows, mode="promise_in_bounds")
        targets = np.add.outer(np.arange(bins * bins), np.add.outer([0, bins], range(4)).ravel()) % (bins * bins)
        joint = table[np.argsort(targets, 0), np.arange(8)[None]].sum(1)
        return joint.reshape(bins, bins)


def mutual_information(counts: Array) -> Array:
    """Return the mutual information of a joint histogram."""
    joint = trees.divide(counts, counts.sum())

    def entropy(p: Array) -> Array:
        return -jnp.sum(p * jax.lax.log(jnp.where(p < 0, 0, p) + 1e-9))  # Rounding can leave an empty bin below zero.

    return entropy(joint.sum(0)) + entropy(joint.sum(1)) - entropy(joint)
