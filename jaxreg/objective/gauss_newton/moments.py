"""Rühaak's matrix-free Gauss-Newton sums for an affine map, a tile at a time.

One pass gives the value, the gradient and the Hessian with respect to the entries of the matrix. No array has an
entry for every sample, so the working memory does not grow with the image. Other linear models follow by the chain
rule.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.backend.fusion import fuse_outputs
from jaxreg.backend.ops import select
from jaxreg.backend.separable import along
from jaxreg.core import trees
from jaxreg.image import geometry
from jaxreg.image.pyramid import LevelImage
from jaxreg.metrics import NGF, SSD

_TILE = 1 << 16
_LANES = 2
"""How many tiles a pass of the loop takes. XLA's CPU back end runs them side by side, whereas sharing one tile's short
loops among the cores gains little. Separate loops would not overlap, since it gives them the same scratch memory."""
_WORTH_LANES = 8
"""With fewer tiles, a second lane costs more to compile than it saves."""


class Sums(NamedTuple):
    """Weighted sums over the samples. The derivatives are by the d (d + 1) entries of the matrix, row by row."""

    value: Array
    gradient: Array
    hessian: Array


class _Tile(NamedTuple):
    channel: Array
    start: Sequence[Array]
    weights: Array


def _tile_shape(shape: Sequence[int]) -> tuple[int, ...]:
    """Split the leading axes evenly until a tile fits in the cache. Rows stay long, for the vector units."""
    parts = [1] * len(shape)

    def tile() -> list[int]:
        return [-(-n // p) for n, p in zip(shape, parts, strict=True)]

    while math.prod(tile()) > _TILE:
        parts[int(np.argmax([*tile()[:-1], tile()[-1] / 16]))] += 1
    return tuple(tile())


def affine_sums(
    metric: SSD | NGF,
    fixed: Array,
    weights: Array,
    moving: LevelImage,
    matrix: Array,
    axes: Sequence[Array],
    spacing: Array,
) -> Sums:
    """Sum a metric and its Gauss-Newton derivatives over a lattice and over the channels.

    Args:
        fixed: the samples, with shape (channel, *lattice).
        matrix: from the lattice's coordinates to indices of `moving`.
        axes: those coordinates. They should be centred and of order one, for the sake of float32.
        spacing: the distance between samples, which NGF's gradients use.
    """
    shape, size = weights.shape, _tile_shape(weights.shape)
    counts = (len(fixed), *(-(-n // t) for n, t in zip(shape, size, strict=True)))
    tiles = math.prod(counts)
    lanes = _LANES if tiles >= _WORTH_LANES else 1
    passes = -(-tiles // lanes)

    def add_tile(index: Array, total: Sums) -> Sums:
        channel, *cell = jnp.unravel_index(jnp.minimum(index, tiles - 1), counts)
        # The last tile along an axis is moved back inside, and what it repeats gets no weight.
        start = [jnp.minimum(c * t, n - t) for c, t, n in zip(cell, size, shape, strict=True)]
        tile_weights = jax.lax.dynamic_slice(weights, start, size)
        for axis, (c, t) in enumerate(zip(cell, size, strict=True)):
            fresh = along(start[axis] + jnp.arange(t, dtype=jnp.int32) >= c * t, axis, len(size))
            tile_weights = jnp.where(fresh, tile_weights, 0)
        tile = _Tile(channel if len(fixed) > 1 else jnp.int32(0), start, tile_weights)
        if isinstance(metric, NGF):
            sums = _ngf_tile(metric, fixed, moving, matrix, axes, spacing, tile)
        else:
            sums = _ssd_tile(metric, fixed, moving, matrix, axes, tile)
        return select(index < tiles, trees.add(total, sums), total)

    def add_tiles(number: Array, totals: list[Sums]) -> list[Sums]:
        return [add_tile(lane * passes + number, total) for lane, total in enumerate(totals)]

    entries, zero = len(shape) * (len(shape) + 1), jnp.zeros((), fixed.dtype)
    empty = Sums(zero, jnp.full(entries, zero), jnp.full((entries, entries), zero))
    return functools.reduce(trees.add, jax.lax.fori_loop(jnp.int32(0), jnp.int32(passes), add_tiles, [empty] * lanes))


def _stored(coordinates: Array) -> Array:
    """Keep the arithmetic that finds a tile out of the loop over its samples, which it can stop being vectorised."""
    return fuse_outputs([coordinates, -coordinates])[0]


def _ssd_tile(metric: SSD, fixed: Array, moving: LevelImage, matrix: Array, axes: Sequence[Array], tile: _Tile) -> Sums:
    """Every entry is the sum of a product of two image terms times a monomial, and such sums are separable."""
    size, ndim = tile.weights.shape, len(axes)
    axes = [
        _stored(jax.lax.dynamic_slice_in_dim(x, start, n)) for x, start, n in zip(axes, tile.start, size, strict=True)
    ]
    value, *slopes = moving.with_gradient(tile.channel, geometry.map_coordinates(matrix, geometry.mesh(axes)))
    cost, force, curvature = metric.penalty(
        value - jax.lax.dynamic_slice(fixed, (tile.channel, *tile.start), (1, *size))[0]
    )
    pairs = list(itertools.combinations_with_replacement(range(ndim), 2))
    terms = [*(curvature * slopes[i] * slopes[j] for i, j in pairs), *(force * slope for slope in slopes), cost]

    powers = [jnp.stack([jnp.ones_like(x), x, x * x], 1) for x in axes]
    terms = [tile.weights * term for term in terms]
    # In 3D one loop for all ten terms is vectorised for some shapes of tile and not for others.
    moments = jnp.stack(
        [term.reshape(-1, size[-1]) @ powers[-1] for term in (fuse_outputs(terms) if ndim == 2 else terms)]
    )
    moments = moments.reshape(len(terms), *size[:-1], 3)
    for axis in reversed(range(ndim - 1)):
        moments = jnp.moveaxis(jnp.tensordot(moments, powers[axis], (axis + 1, 0)), -1, axis + 1)

    exponents = np.eye(ndim + 1, ndim, dtype=int)
    rows, columns = np.divmod(np.arange(ndim * (ndim + 1)), ndim + 1)
    term_of = np.array([[pairs.index((min(i, j), max(i, j))) for j in rows] for i in rows])
    hessian = moments[term_of, *np.moveaxis(exponents[columns][:, None] + exponents[columns][None], -1, 0)]
    return Sums(moments[-1, *(0,) * ndim], moments[len(pairs) + rows, *exponents[columns].T], hessian)


def _ngf_tile(
    metric: NGF, fixed: Array, moving: LevelImage, matrix: Array, axes: Sequence[Array], spacing: Array, tile: _Tile
) -> Sums:
    """A residual depends on its 2d neighbours, so the tile is read with a margin of one sample (eqs. 19 to 23)."""
    size, ndim = tile.weights.shape, len(axes)
    index = [
        jnp.clip(start + jnp.arange(-1, n + 1, dtype=jnp.int32), 0, len(x) - 1)
        for x, start, n in zip(axes, tile.start, size, strict=True)
    ]
    points = geometry.mesh([_stored(x[i]) for x, i in zip(axes, index, strict=True)])
    value, *slopes = moving.with_gradient(tile.channel, geometry.map_coordinates(matrix, points))
    flat = tile.channel
    for n, i in zip(fixed.shape[1:], geometry.mesh(index), strict=True):
        flat = flat * n + i
    reference = fixed.reshape(-1).at[flat.astype(jnp.uint32)].get(mode="promise_in_bounds")

    def shifted(array: Array, axis: int, step: int) -> Array:
        offsets = [step * (a == axis) for a in range(ndim)]
        return array[
            *(slice(1 + o, n - 1 + o) if n > 1 else slice(None) for o, n in zip(offsets, array.shape, strict=True))
        ]

    def gradient(array: Array) -> list[Array]:
        return [(shifted(array, axis, 1) - shifted(array, axis, -1)) / (2 * spacing[axis]) for axis in range(ndim)]

    cosine, unweighted = metric.alignment(gradient(reference), gradient(value))
    cost, force, _ = metric.penalty(cosine)
    root = jnp.sqrt(tile.weights)
    pulls = fuse_outputs([root * pull for pull in unweighted])
    # A column is Σ pull · ∂(slope · x). By the product rule it is x times the translation's, plus one term of its own.
    shifts = fuse_outputs([functools.reduce(jnp.add, map(jnp.multiply, pulls, gradient(slope))) for slope in slopes])
    columns = []
    for slope, shift in zip(slopes, shifts, strict=True):
        for axis, x in enumerate(points):
            here = shifted(x, axis, 0)
            ahead, behind = ((shifted(x, axis, step) - here) * shifted(slope, axis, step) for step in (1, -1))
            columns.append(shift * here + pulls[axis] * (ahead - behind) / (2 * spacing[axis]))
        columns.append(shift)
    rows = jnp.stack([*columns, root * force], -2).reshape(-1, len(columns) + 1, size[-1])
    gram = (rows @ rows.swapaxes(1, 2)).sum(0)
    return Sums(jnp.sum(tile.weights * cost), gram[-1, :-1], gram[:-1, :-1])
