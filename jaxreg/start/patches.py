"""Small patches of the source at every scale, and what they meet in the target under a map."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxreg.backend.arrays import namespace, to_host
from jaxreg.backend.fusion import fuse_outputs, fused_sums
from jaxreg.backend.kernels import kernel
from jaxreg.backend.loops import for_each, map_alike
from jaxreg.backend.ops import unstack
from jaxreg.core import trees
from jaxreg.image import geometry
from jaxreg.image.interpolation import inside, interpolate, lookup
from jaxreg.start.views import BLUR, COUNT, FLAT, SIDE, Thumbnail, View

WIDTH = {2: 6, 3: 4}
"""The samples along each side of a patch: enough for a correlation, which needs a few dozen."""
_TOGETHER = 32
"""So many neighbouring patches are read at once. What they touch of an image then stays in the cache."""
_REACH = 2.0
"""A scale leaves out, as shading, what a blur of so many samples keeps. A patch's neighbours lie as far away."""


def scale_count(ndim: int) -> int:
    """Return how many octaves lie between patches half as wide as a thumbnail and samples as fine as its cells."""
    return 1 + int(np.log2(SIDE[ndim] / (2 * WIDTH[ndim])))


class Patches(NamedTuple):
    """The source's patches and the whole target, at each scale from coarse to fine.

    Each scale of each image is divided by the deviation of its usual patch. NaN is what does not count.

    Attributes:
        origin: the middle of the source's detail.
        radius: the root mean square distance of the patches from it.
        centres: of the patches, from the origin.
        steps: the distance between a patch's samples.
        values: of each patch, and of its two neighbours along the direction in which it changes least.
        target: one flattened view after another.
        places: points that are spread over the target's detail.
    """

    origin: Array
    radius: Array
    centres: Float[Array, "d patch"]
    steps: Float[Array, " scale"]
    values: Float[Array, "scale 3 sample patch"]
    target: Array
    to_target: Array
    places: Float[Array, "d patch"]

    @property
    def from_origin(self) -> Array:
        return geometry.scaling([1.0] * len(self.origin), self.origin, self.origin.dtype)

    @property
    def points(self) -> Float[Array, "d patch"]:
        return self.centres + self.origin[:, None]

    def moves(self, changes: Array) -> tuple[Array, Array]:
        """Return how far some changes of a map move the patches: about their middle, and with it. Both are in radii."""
        xp, changes = namespace(self, changes), changes[:, :-1] @ self.from_origin
        linear, spread = changes[..., :-1], self.centres @ self.centres.T / COUNT
        about = xp.sqrt(xp.maximum(xp.sum(linear @ spread * linear, (1, 2)), 0))
        return about / self.radius, xp.sqrt(xp.sum(changes[..., -1] ** 2, 1)) / self.radius

    def distances(self, matrices: Array, matrix: Array) -> Array:
        """Return how far each of some maps takes the patches from where one does, in radii."""
        return namespace(self, matrices, matrix).hypot(*self.moves(matrices - matrix[None]))


def _samples(to_index: Array, centres: Array, step: Array) -> Sequence[Array]:
    """Return the indices of the patches' samples, in groups of neighbouring patches."""
    ndim, linear = len(centres), to_index[:-1, :-1]
    offsets = (np.indices((WIDTH[ndim],) * ndim).reshape(ndim, -1) - (WIDTH[ndim] - 1) / 2).astype(centres.dtype)
    places = (linear @ centres + to_index[:-1, -1:]).reshape(ndim, -1, 1, _TOGETHER)
    return [x.ravel() for x in fuse_outputs(list(places + (step * linear @ offsets)[:, None, :, None]))]


def _by_sample(values: Sequence[Array]) -> list[Float[Array, "sample patch"]]:
    """Undo the order of `_samples`."""
    blocks = [x.reshape(COUNT // _TOGETHER, -1, _TOGETHER).swapaxes(0, 1) for x in fuse_outputs(values)]
    return [x.reshape(-1, COUNT) for x in fuse_outputs(blocks)]


def cell_means(samples: Array, ndim: int, across: int | None = None) -> Array:
    """Return the mean in each cell between the samples of some patches, or the difference `across` one axis."""
    samples = samples.reshape(*(WIDTH[ndim],) * ndim, -1)
    for axis in range(ndim):
        low, high = (jax.lax.slice_in_dim(samples, n, n + WIDTH[ndim] - 1, axis=axis) for n in (0, 1))
        samples = high - low if axis == across else (high + low) / 2
    return samples.reshape(-1, samples.shape[-1])


@kernel(small=True)
def _read(band: Array, to_index: Array, centres: Array, step: Array) -> tuple[Array, Array, Array]:
    """Return patches, the deviation of the usual one, and the direction in which each changes least."""
    ndim = len(centres)
    index = _samples(to_index, centres, step)
    (values,) = _by_sample([jnp.where(inside(band.shape, index), interpolate(band, index), jnp.nan)])
    slopes = jnp.nan_to_num(jnp.stack([cell_means(values, ndim, axis) for axis in range(ndim)]))
    tensors = jnp.einsum("isp,jsp->pij", slopes, slopes)
    # The inverse of a structure tensor is largest along that direction, and so is its longest column.
    rows = [unstack(row) for row in unstack(jnp.moveaxis(tensors, 0, -1))]
    inverse = jnp.array(geometry.cofactors(rows))
    longest = jnp.take_along_axis(inverse, jnp.argmax((inverse**2).sum(1), 0)[None, None], 0)[0]
    deviation = jnp.nan_to_num(jnp.nanmean(jnp.nanstd(values, 0))) + jnp.finfo(values.dtype).eps ** 0.5 / 16
    return values, deviation, trees.divide(longest, jnp.linalg.norm(longest, axis=0, keepdims=True))


def patches_of(source: Thumbnail, target: Thumbnail) -> Patches:
    xp, ndim, count = namespace(source, target), source.view.values.ndim, scale_count(source.view.values.ndim)
    centres, places = source.places, target.places
    # Any finer, and the samples' own blur would be less than that of a voxel.
    finest = xp.maximum(source.resolution, target.resolution) / (12**0.5 * BLUR)
    # About half of an image is detail, and the coarsest patches are half as wide as it.
    coarsest = xp.maximum((2 * source.detail.volume) ** (1 / ndim) / (2 * WIDTH[ndim]), 2 * finest)
    finest = xp.maximum(finest, coarsest / 2 ** (count - 1))
    steps = coarsest * (finest / coarsest) ** xp.linspace(0, 1, count, dtype=centres.dtype)

    def bands_of(view: View) -> Array:
        return xp.stack(map_alike(lambda step: view.blurred(BLUR * step, _REACH * step), unstack(steps)))

    seen, bands = for_each(bands_of, [source.view, target.view])
    to_source, to_target = (geometry.invert(x.view.affine) for x in (source, target))

    def read_scale(scale: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        own, other, step = scale
        read = functools.partial(_read_each, step=step)
        (values, deviation, along), (_, usual, _) = read([(own, to_source, centres), (other, to_target, places)])
        sides = read([(own, to_source, centres + sign * _REACH * step * along) for sign in (1, -1)])
        return xp.stack([values, *(side[0] for side in sides)]) / deviation, other / usual

    found = for_each(read_scale, list(zip(unstack(seen), unstack(bands), unstack(steps), strict=True)))
    values, bands = map(xp.stack, zip(*found, strict=True))
    centres = centres - (origin := centres.mean(1))[:, None]
    radius = xp.sqrt(xp.sum(centres**2) / COUNT)
    return Patches(origin, radius, centres, steps, values, bands.ravel(), to_target, places)


def _read_each(items: list[tuple[Array, Array, Array]], step: Array) -> list[tuple[Array, Array, Array]]:
    return map_alike(lambda item: to_host(_read(*item, step)), items)


def read_target(patches: Patches, scale: Array, matrix: Array, bends: Array, *, slopes: bool) -> list[Array]:
    """Return what the patches meet in the target, or NaN, and if asked its slopes along its indices.

    Each patch is moved by its `bends`, and then by the matrix.
    """
    shape = (SIDE[len(patches.origin)],) * len(patches.origin)
    start = scale.astype(jnp.uint32) * np.uint32(np.prod(shape))
    to_index = patches.to_target @ matrix @ patches.from_origin
    index = _samples(to_index, patches.centres + bends, patches.steps[scale])
    found = lookup(patches.target, np.array(shape, np.uint32), start, index, 1, None)
    values, *rest = fuse_outputs(found if slopes else found[:1])
    return _by_sample([jnp.where(inside(shape, index), values, jnp.nan), *rest])


class Match(NamedTuple):
    """Patches against the target, over the samples that both images have.

    Attributes:
        share: how much each patch counts, by the part of it that both images have.
        products: the sums of products about the means: of the source, of the target, and of each of its slopes.
        variances: the sums of squares in the source and in the target, each with that of a flat patch.
    """

    share: Float[Array, " patch"]
    products: Float[Array, "kind kind patch"]
    variances: tuple[Array, Array]


def match(ndim: int, source: Array, target: Array, *slopes: Array) -> Match:
    known = jnp.isfinite(source + target)
    factors = [
        jnp.where(known, x, 0).reshape(WIDTH[ndim], -1, COUNT) for x in (jnp.ones_like(source), source, target, *slopes)
    ]
    rows, columns = np.triu_indices(len(factors))
    order = np.zeros((len(factors),) * 2, np.int32)
    order[rows, columns] = order[columns, rows] = np.arange(len(rows))
    sums = jnp.stack(fused_sums([factors[a] * factors[b] for a, b in zip(rows, columns, strict=True)])).sum(1)[order]
    count = sums[0, 0]
    products = sums[1:, 1:] - sums[1:, :1] * sums[:1, 1:] / jnp.maximum(count, 1)[None, None]
    flat = FLAT**2 * (count + 1)
    return Match((count / len(known)) ** 2, products, (products[0, 0] + flat, products[1, 1] + flat))
