"""Where the fixed image is sampled."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.backend.arrays import namespace, to_host
from jaxreg.backend.loops import compact
from jaxreg.backend.ops import divide_whole
from jaxreg.core import trees
from jaxreg.core.struct import Struct, require_positive, static
from jaxreg.image import geometry
from jaxreg.image.pyramid import LevelImage

_PATCH = 3


_FEWEST_PLANES = 16
_GOLDEN = (5**0.5 - 1) / 2


class Sites(NamedTuple):
    """Sample positions as indices of the fixed volume.

    Attributes:
        axes: for each axis, an array of shape (lattice, n). NumPy arrays where they are known before compiling.
        gridded: whether each lattice is the tensor product of its rows. Otherwise they list scattered points.
    """

    axes: Sequence[Any]
    gridded: bool

    @property
    def coordinates(self) -> geometry.Coordinates:
        return geometry.mesh(self.axes) if self.gridded else self.axes


class Samples(NamedTuple):
    """The fixed image at some sites.

    Attributes:
        values: shape (channel, lattice, *n).
        weights: shape (lattice, *n).
        volume: how many level voxels a sample of weight 1 stands for.
        own: shape n; 1 at the samples that count, if the others are only there as their neighbours.
    """

    sites: Sites
    values: Array
    weights: Array
    volume: Array | float
    own: Array | None = None


Draw = Callable[[Sequence[Array]], Samples]
"""From a seed, which is any number of 32-bit words."""


class Sampler(Struct):
    """A way to choose the points at which a metric is evaluated."""

    gridded: ClassVar[bool] = False
    """Whether the samples are evenly spaced, as metrics that look at neighbours need."""

    def prepare(self, image: LevelImage, strides: tuple[int, ...]) -> Draw:
        raise TypeError(f"{type(self).__name__} must define prepare(image, strides).")


def uniform_noise(seed: Sequence[Array], shape: tuple[int, ...], dtype: Any) -> Array:
    """Return numbers in [0, 1) that do not depend on the precision, by hashing a counter with the seed.

    `jax.random.uniform` would add a loop of its own to compile, and to run in every stochastic iteration. The mixer
    is MurmurHash3's finaliser, applied once for each word of the seed.
    """
    xp = namespace(*seed)
    bits = xp.arange(math.prod(shape), dtype=xp.uint32).reshape(shape)
    for word in seed:
        bits = bits ^ word.astype(xp.uint32)
        for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
            bits = (bits ^ (bits >> shift)) * xp.uint32(multiplier)
    return (bits >> 8).astype(dtype) / 2**24


def _to_volume(image: LevelImage, level: Sequence[Any]) -> list[Any]:
    return [(x + 0.5) * factor - 0.5 for x, factor in zip(level, image.factors, strict=True)]


def jittered(axes: Sequence[Any]) -> list[Any]:
    """Shift each plane of a grid of voxels by its own fraction of a voxel.

    Interpolation blurs between voxels and not at them. On the voxels themselves, that favours some shifts of a noisy
    image over others. Here every shift meets all fractions alike.
    """
    return [x + (x * _GOLDEN % 1 - 0.5) for x in axes]


def jittered_samples(image: LevelImage, enough: int) -> Samples:
    """Return a `jittered` grid. Beyond `enough` samples it is thinned, by up to half. A short axis keeps its voxels."""
    shape = np.array(image.values.shape[1:])
    step = np.clip((shape.prod() / enough) ** (1 / len(shape)), 1, 2)
    counts = np.maximum(shape / step, np.minimum(shape, _FEWEST_PLANES)).astype(int)
    planes = [np.arange(count, dtype=image.values.dtype)[None] for count in counts]
    # The outermost voxels are left out. Their blur is one-sided, so they hold the value of another place.
    level = [
        x if size < _FEWEST_PLANES else 1 + (own + 0.5) * ((size - 3) / x.size)
        for x, own, size in zip(planes, jittered(planes), shape.tolist(), strict=True)
    ]
    return Samples(Sites(_to_volume(image, level), True), *image.sampled(geometry.mesh(level)), 1.0)


class GridSampler(Sampler):
    """The voxels of the level, or a regular subset of them.

    Attributes:
        stride: take about every so many voxels; fewer along thick or thin axes.
        staggered: add a second lattice halfway between the points of the first.
    """

    stride: int = static(default=1)
    staggered: bool = static(default=False)
    gridded: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_positive(self, "stride")

    def prepare(self, image: LevelImage, strides: tuple[int, ...]) -> Draw:
        shape, steps = np.array(image.values.shape[1:]), np.array(strides)
        offsets = [0 * steps, steps // 2] if self.staggered and max(strides) > 1 else [(steps - 1) // 2]
        counts = -(-shape // steps)

        def pick(array: Array) -> Array:
            xp = namespace(array)
            array = xp.pad(array, [(0, 0), *((0, int(n)) for n in counts * steps - shape)])
            return xp.stack([array[:, *map(slice, offset, counts * steps, steps)] for offset in offsets], 1)

        level = [
            np.add.outer(starts, np.arange(n) * step)
            for starts, n, step in zip(np.transpose(offsets), counts, steps, strict=True)
        ]
        sites = Sites([x.astype(image.values.dtype) for x in _to_volume(image, level)], True)
        samples = Samples(sites, pick(image.values), pick(image.coverage()[None])[0], math.prod(strides) / len(offsets))
        return lambda seed: samples


class RandomSampler(Sampler):
    """Points drawn from the mask's own voxels, so that a small mask never runs dry, each moved within its voxel.

    A stochastic optimiser draws afresh in every iteration; the others draw once for a level. The draw is stratified.

    Attributes:
        count: how many points (N_s).
    """

    count: int = static(default=5000)

    def __post_init__(self) -> None:
        require_positive(self, "count")

    def prepare(self, image: LevelImage, strides: tuple[int, ...]) -> Draw:
        return functools.partial(self._draw, image, self._domain(image))

    def _domain(self, image: LevelImage) -> tuple[Array, Array | None, Array]:
        """Return the shape of the array that is drawn from, the flat indices of its voxels that count, and how many."""
        xp = namespace(image)
        if image.weights is None:
            shape = xp.ceil(image.extent).astype(xp.int32)
            return shape, None, xp.prod(shape, dtype=xp.int32)
        coverage = image.coverage().reshape(-1)
        return xp.array(image.weights.shape, xp.int32), *compact(coverage > 0.05 * coverage.max())

    def _draw(self, image: LevelImage, domain: Any, seed: Sequence[Array]) -> Samples:
        (shape, members, total), dtype, ndim = domain, image.values.dtype, len(image.extent)
        xp, count = namespace(image, *seed), self.count
        uniform = uniform_noise(seed, (ndim + 1, count), dtype)
        volume = total.astype(dtype) / count
        flat = xp.minimum(((xp.arange(count, dtype=dtype) + uniform[-1]) * volume).astype(xp.int32), total - 1)
        flat = flat if members is None else xp.asarray(members)[flat]
        level: list[Array] = []
        for axis in reversed(range(ndim)):
            flat, voxel = divide_whole(flat, shape[axis])
            level.insert(0, (voxel.astype(dtype) + uniform[axis] - 0.5)[None])
        return Samples(Sites(_to_volume(image, level), False), image.at(level), image.weight_at(level), volume)


class PatchSampler(Struct):
    """The crossings of randomly placed runs of voxels: small patches, for metrics that look at neighbours.

    Every voxel of the mask's bounding box is as likely as any other to be among the samples that count.

    Attributes:
        count: about how many samples count.
        reach: the width of the margin around each patch.
    """

    count: int = static()
    reach: int = static()

    def _domain(self, image: LevelImage) -> Array:
        """Return the first and the last voxel with weight along each axis."""
        xp, used = namespace(image), image.coverage() > 0
        cuts = [used.any(tuple(a for a in range(used.ndim) if a != axis)) for axis in range(used.ndim)]
        return xp.array([[cut.argmax(), len(cut) - 1 - cut[::-1].argmax()] for cut in cuts]).astype(image.values.dtype)

    def _draw(self, image: LevelImage, domain: Array, seed: Sequence[Array]) -> Samples:
        shape, dtype = image.values.shape[1:], image.values.dtype
        density = min(1, self.count / math.prod(shape)) ** (1 / len(shape))
        counts = [math.ceil(size * density / _PATCH) for size in shape]
        run = np.arange(-self.reach, _PATCH + self.reach, dtype=dtype)
        jitters = jnp.split(uniform_noise(seed, (sum(counts),), dtype), np.cumsum(counts)[:-1])
        level, volume = [], jnp.ones((), dtype)
        for (first, last), jitter, count in zip(domain, jitters, counts, strict=True):
            stride = (last - first + _PATCH) / count
            starts = first - (_PATCH - 1) + jnp.floor((np.arange(count, dtype=dtype) + jitter) * stride)
            level.append((starts[:, None] + run[None]).reshape(1, -1))
            volume = volume * stride / _PATCH
        own = math.prod(geometry.mesh([np.tile((run >= 0) & (run < _PATCH), n).astype(dtype) for n in counts]))
        points = geometry.mesh(level)
        return Samples(Sites(_to_volume(image, level), True), image.at(points), image.weight_at(points), volume, own)  # type: ignore[arg-type]


class RandomGridSampler(Sampler):
    """The crossings of randomly placed planes. A spline stays separable on them, which is far cheaper than points.

    Along each axis the planes are drawn, stratified, from those that cut the mask. A mask that fills little of its
    bounding box wastes samples here; use `RandomSampler` for it.

    Attributes:
        count: about how many points.
    """

    count: int = static(default=5000)

    def __post_init__(self) -> None:
        require_positive(self, "count")

    def prepare(self, image: LevelImage, strides: tuple[int, ...]) -> Draw:
        coverage, ndim = image.coverage(), len(image.extent)
        dtype, shape = coverage.dtype, coverage.shape
        cuts = [coverage.max([a for a in range(ndim) if a != axis]) > 0.05 * coverage.max() for axis in range(ndim)]
        planes = [(jnp.argsort(~cut, stable=True).astype(dtype), cut.sum().astype(dtype)) for cut in cuts]

        def draw(seed: Sequence[Array]) -> Samples:
            density = (self.count / math.prod(shape)) ** (1 / ndim)
            counts = [max(2, round(size * density)) for size in shape]
            uniform = jnp.split(uniform_noise(seed, (sum(counts),), dtype), np.cumsum(counts)[:-1])
            level, volume = [], jnp.ones((), dtype)
            for (members, total), jitter in zip(planes, uniform, strict=True):
                position = (jnp.arange(len(jitter), dtype=dtype) + jitter) * trees.divide(
                    total, jnp.asarray(len(jitter), dtype)
                )
                level.append((members[position.astype(jnp.int32)] + position % 1 - 0.5)[None])
                volume = volume * total / len(jitter)
            points = geometry.mesh(level)
            return Samples(Sites(_to_volume(image, level), True), image.at(points), image.weight_at(points), volume)

        return draw


def key_words(key: Array | None) -> Any:
    """Return a key as plain integers. The default is `jax.random.key(0)`."""
    if key is not None and not hasattr(key, "dtype"):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), not {key!r}.")
    return np.zeros(2, np.uint32) if key is None else to_host(jax.random.key_data(key))
