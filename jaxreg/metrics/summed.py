"""The built-in metrics as sums over tiles of samples, for programs that do not depend on an image's size.

A cost is `total(Σ sums(tile)) + Σ local(tile)`. A tile is a box of the sample grid, flattened. It counts its own
samples, and holds a margin of its neighbours' for the windows that reach them.
"""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxreg.core import trees
from jaxreg.core.arrays import cast
from jaxreg.core.struct import Struct, static
from jaxreg.image.filters import flat_box_sum
from jaxreg.metrics.base import Metric
from jaxreg.metrics.lncc import LNCC, Box, Reference, pool
from jaxreg.metrics.mi import MI, mutual_information
from jaxreg.metrics.ncc import NCC
from jaxreg.metrics.overlap import Overlap
from jaxreg.metrics.ssd import SSD

Values = Float[Array, "channel lattice sample"]

THINNEST = 8
"""A plane across a tile's first axis holds at most one in so many of the samples that the tile has room for."""
_WIDEST_RADIUS = 4
"""With wider windows a tile would be mostly margin."""


class Tile(NamedTuple):
    """The fixed image in one tile. Room that the box does not fill has no weight.

    Attributes:
        counted: one over the sum of all the level's weights at the tile's own samples, and zero in its margin.
        strides: the distance between neighbours along each axis of the box.
    """

    fixed: Values
    weights: Float[Array, "lattice sample"]
    counted: Float[Array, " sample"]
    strides: Array

    @property
    def shares(self) -> Float[Array, "lattice sample"]:
        return self.weights * self.counted[None]

    def means(self, *values: Values) -> Float[Array, "value channel"]:
        """Return this tile's part of some weighted means over the level."""
        return jnp.stack([pooled @ self.counted for pooled in pool(self.weights, *values)])


class Tiled(Struct, eq=False):
    """A metric that needs no neighbours, unless it overrides the methods after `total`."""

    def sums(self, tile: Tile, warped: Values) -> Array:
        raise TypeError(f"{type(self).__name__} must define sums(tile, warped).")

    def total(self, sums: Array) -> Array:
        raise TypeError(f"{type(self).__name__} must define total(sums).")

    def label(self, tile: Tile) -> Array | None:
        """The label that each sample looks for, if the images are label maps."""
        return None

    @property
    def reach(self) -> int:
        """The width of a tile's margin."""
        return 0

    def prepare(self, tile: Tile, warped: Values) -> tuple[Any, Any]:
        """At the start of a level, return what `local` needs of the fixed image, and the sums for `adapted`."""
        return None, None

    def adapted(self, survey: Any) -> Self:
        return self

    def local(self, tile: Tile, prepared: Any, warped: Values) -> Array:
        return jnp.zeros((), warped.dtype)


class _Differences(Tiled):
    metric: SSD

    def sums(self, tile: Tile, warped: Values) -> Array:
        return tile.means(self.metric.penalty(warped - tile.fixed)[0]).mean()

    def total(self, sums: Array) -> Array:
        return sums


class _Overlap(Tiled):
    def label(self, tile: Tile) -> Array:
        return tile.fixed[0]

    def sums(self, tile: Tile, warped: Values) -> Array:
        return tile.means(Overlap().penalty(1 - warped)[0]).mean()

    def total(self, sums: Array) -> Array:
        return sums


class _Histograms(Tiled):
    metric: MI

    def sums(self, tile: Tile, warped: Values) -> Array:
        return jnp.stack(
            [self.metric._joint(*channel, tile.shares) for channel in zip(tile.fixed, warped, strict=True)]
        )

    def total(self, sums: Array) -> Array:
        return -jax.vmap(mutual_information)(sums).mean()


class _Correlation(Tiled):
    """Its sums are taken about the means at the start of the level, or rounding would swamp a small variance."""

    fixed_mean: Float[Array, " channel"]
    fixed_variance: Float[Array, " channel"]
    centre: Float[Array, " channel"]

    @classmethod
    def of(cls, fixed: Any, warped: Any, weights: Any) -> "_Correlation":
        def mean(values: Any) -> Any:
            return trees.divide((values * weights[None]).reshape(len(values), -1).sum(1), weights.sum())

        centred = fixed - mean(fixed).reshape(-1, *(1,) * weights.ndim)
        return cls(mean(fixed), mean(centred**2), mean(warped))

    def sums(self, tile: Tile, warped: Values) -> Array:
        fixed, warped = tile.fixed - self.fixed_mean[:, None, None], warped - self.centre[:, None, None]
        return tile.means(warped, warped**2, warped * fixed)

    def total(self, sums: Array) -> Array:
        mean, square, covariance = sums
        return 1 - jnp.mean(covariance * jax.lax.rsqrt(self.fixed_variance * jnp.maximum(square - mean**2, 0) + 1e-16))


class _LocalCorrelation(Tiled):
    metric: LNCC
    whole: _Correlation
    radius: int = static()

    def sums(self, tile: Tile, warped: Values) -> Array:
        return self.whole.sums(tile, warped)

    def total(self, sums: Array) -> Array:
        return 1 + self.metric.global_weight * self.whole.total(sums)  # type: ignore[operator]

    @property
    def reach(self) -> int:
        return self.radius

    def _box(self, tile: Tile) -> Box:
        sums = functools.partial(
            flat_box_sum, strides=tile.strides, radius=self.radius, longest=len(tile.counted) // THINNEST
        )
        return lambda channels: jnp.stack([sums(channel) for channel in channels])

    def prepare(self, tile: Tile, warped: Values) -> tuple[Reference, Array]:
        reference = self.metric._reference(tile.fixed, tile.weights, tile.shares.sum(0), self._box(tile))
        return reference, self.metric._windows(reference, tile.fixed, warped, tile.weights, self._box(tile)).survey()

    def adapted(self, survey: Any) -> Self:
        return self.replace(metric=cast(self.metric._adapted(survey), survey.dtype))

    def local(self, tile: Tile, prepared: Reference, warped: Values) -> Array:
        return -self.metric._score(self.metric._windows(prepared, tile.fixed, warped, tile.weights, self._box(tile)))


def can_tile(metric: Metric) -> bool:
    """Whether `tiled` takes it. A subclass may have changed the cost."""
    return type(metric) in (SSD, NCC, MI, Overlap) or (type(metric) is LNCC and (metric.radius or 0) <= _WIDEST_RADIUS)


def tiled(metric: Metric, fixed: np.ndarray, warped: np.ndarray, weights: np.ndarray) -> Tiled:
    """Return a metric's tiled form, given all the samples at the start of a level."""
    if isinstance(metric, Overlap):
        return _Overlap()
    if isinstance(metric, SSD | MI):
        return _Differences(metric) if isinstance(metric, SSD) else _Histograms(metric)
    whole = _Correlation.of(fixed, warped, weights)
    if not isinstance(metric, LNCC):
        return whole
    # With a weight of zero in place of none, linear and deformable stages share their programs.
    metric = metric.replace(global_weight=0.0 if metric.global_weight is None else metric.global_weight)
    return _LocalCorrelation(cast(metric, fixed.dtype), whole, metric._radius(len(weights)))
