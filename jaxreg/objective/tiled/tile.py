"""A tile of samples, and the programs that evaluate a metric on one. Every image and level shares them."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxreg.backend.fusion import fuse_outputs
from jaxreg.backend.kernels import kernel
from jaxreg.image.filters import flat_box_sums
from jaxreg.image.packed import PackedImage
from jaxreg.metrics import LNCC, MI, NCC, SSD, Metric
from jaxreg.metrics.base import Values
from jaxreg.metrics.lncc import pool
from jaxreg.metrics.overlap import Overlap
from jaxreg.metrics.summed import Region, Summed

THINNEST = 8
"""A plane across a tile's first axis holds at most one in so many of the samples that the tile has room for."""
_WIDEST_RADIUS = 4
"""With wider windows a tile would be mostly margin."""


def can_tile(metric: Metric) -> bool:
    """Types are exact, as a subclass may have changed the cost."""
    return type(metric) in (SSD, NCC, MI, Overlap) or (type(metric) is LNCC and (metric.radius or 0) <= _WIDEST_RADIUS)


class Tile(Region):
    """A box of the sample grid, flattened. Room that the box does not fill has no weight.

    Attributes:
        strides: the distance between neighbours along each axis of the box.
    """

    strides: Array

    def means(self, *values: Values) -> Float[Array, "value channel"]:
        return jnp.stack([pooled @ self.counted for pooled in pool(self.weights, *values)])

    def window_sums(self, values: Sequence[Float[Array, "channel sample"]], radius: int) -> Sequence[Array]:
        sums = flat_box_sums([row for x in values for row in x], self.strides, radius, len(self.counted) // THINNEST)
        return [jnp.stack(sums[n : n + len(values[0])]) for n in range(0, len(sums), len(values[0]))]


@kernel(small=True)
def prepare(metric: Summed, tile: Tile, warped: Array) -> tuple[Any, Array]:
    prepared = metric._prepare(tile, warped)
    return prepared, metric._survey(prepared, tile, warped)


@kernel(small=True)
def sums(metric: Summed, constants: Any, tile: Tile, warped: Array) -> Array:
    return metric._sums(constants, tile, warped)


@kernel(small=True, hot=True)
def warp(
    metric: Summed, constants: Any, tile: Tile, moving: PackedImage, positions: Array
) -> tuple[Array, list[Array], Array]:
    """Return the warped samples, their slopes along each axis, and the metric's sums."""
    channels = moving.with_gradient(jnp.unstack(positions), tile.fixed[0] if isinstance(metric, Overlap) else None)
    warped, *slopes = map(jnp.stack, zip(*channels, strict=True))
    return warped, slopes, metric._sums(constants, tile, warped)


@kernel(small=True, hot=True)
def forces(
    metric: Summed, constants: Any, tile: Tile, prepared: Any, warped: Array, slopes: list[Array], all_sums: Array
) -> tuple[Array, Sequence[Array]]:
    """Given the sums of all tiles, return the whole's cost and this one's, and the force on each of its positions."""
    total, pull = jax.value_and_grad(lambda x: metric._total(constants, x))(all_sums)

    def parts(warped: Array) -> tuple[Array, Array]:
        return metric._local(prepared, tile, warped), metric._sums(constants, tile, warped)

    (local, _), backward = jax.vjp(parts, warped)
    (force,) = backward((jnp.ones_like(local), pull))
    return jnp.stack([total, local]), fuse_outputs([sum(x[1:], x[0]) for x in (force * slope for slope in slopes)])


@kernel(small=True, hot=True)
def local_forces(
    metric: Summed, constants: Any, tile: Tile, prepared: Any, moving: PackedImage, positions: Array
) -> tuple[Array, Sequence[Array]]:
    """`warp` and `forces` in one call, for a metric that needs no sums of other tiles.

    It takes one channel after another, so that its arrays stay in the cache.
    """
    nothing = jnp.zeros((), positions.dtype)

    def add_channel(channel: Any, so_far: tuple[Array, Sequence[Array]]) -> tuple[Array, Sequence[Array]]:
        def own(array: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(array, channel, 1) if len(array) > 1 else array

        ((warped, *slopes),) = moving.with_gradient(jnp.unstack(positions), channels=[channel])
        part = tile.replace(fixed=own(tile.fixed)), jax.tree.map(own, prepared)
        costs, found = forces(metric, constants, *part, warped[None], [x[None] for x in slopes], nothing)
        return costs.at[1].add(so_far[0][1]), list(map(jnp.add, found, so_far[1]))

    start = jnp.zeros(2, positions.dtype), list(jnp.zeros_like(positions))
    return add_channel(0, start) if moving.channels == 1 else jax.lax.fori_loop(0, moving.channels, add_channel, start)
