"""Small patches of the source, at three scales, and what they meet in the target under a linear map."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxreg.backend.arrays import namespace, to_host
from jaxreg.backend.fusion import fuse_outputs
from jaxreg.backend.kernels import kernel
from jaxreg.backend.loops import for_each, map_alike
from jaxreg.backend.ops import unstack
from jaxreg.image import geometry
from jaxreg.image.interpolation import inside, interpolate, lookup
from jaxreg.start.views import SIDE, Thumbnail, View

_COUNT = {2: 512, 3: 384}
WIDTH = {2: 6, 3: 4}
"""How many patches there are, and how many samples along each side of one."""
SCALES = 3
_COARSEST = {2: 1 / 56, 3: 1 / 14}
"""The distance between the samples of the first scale, over the size of the source. Each later scale halves it."""
_BLUR, _SHADING = 0.45, 2.0
"""A scale shows what lies between two blurs, which are so many times the distance between its samples."""
_NOISE = 0.15
"""A patch is flat if it varies by less than this share of the usual one."""


class Patches(NamedTuple):
    """The source's patches and the whole target, at each scale from coarse to fine. NaN is what does not count.

    Attributes:
        origin: the middle of the source's detail, in the world.
        radius: the root mean square distance of the patches from it.
        centres: of the patches, from the origin.
        steps: the distance between a patch's samples.
        target: one flattened view after another.
        noise: the variance below which a patch is flat.
        chance_level: the score of a chance match, over its usual one. It is above 1 in tiny images.
    """

    origin: Array
    radius: Array
    centres: Float[Array, "d patch"]
    steps: Float[Array, " scale"]
    values: Float[Array, "scale sample patch"]
    target: Array
    to_target: Array
    noise: Float[Array, " scale"]
    chance_level: Array

    @property
    def from_origin(self) -> Array:
        return geometry.scaling([1.0] * len(self.origin), self.origin, self.origin.dtype)

    @property
    def points(self) -> Float[Array, "d patch"]:
        return self.centres + self.origin[:, None]

    def distances(self, matrices: Array, matrix: Array) -> Array:
        """Return how far each of some maps takes the patches from where one does, in radii."""
        xp, change = namespace(self, matrices, matrix), (matrices - matrix[None])[:, :-1] @ self.from_origin
        linear, spread = change[..., :-1], self.centres @ self.centres.T / self.centres.shape[1]
        return xp.sqrt(xp.sum(linear @ spread * linear, (1, 2)) + xp.sum(change[..., -1] ** 2, 1)) / self.radius


def _offsets(ndim: int, dtype: np.dtype) -> np.ndarray:
    return (np.indices((WIDTH[ndim],) * ndim).reshape(ndim, -1, 1) - (WIDTH[ndim] - 1) / 2).astype(dtype)


@kernel(small=True)
def _read(view: Array, to_index: Array, centres: Array, step: Array) -> tuple[Array, Array]:
    index = geometry.map_coordinates(to_index, list(centres[:, None] + step * _offsets(len(centres), centres.dtype)))
    values = jnp.where(inside(view.shape, index), interpolate(view, index), jnp.nan)
    deviation = jnp.nanmean(jnp.nanstd(values, 0))
    return values, (_NOISE * deviation) ** 2 + 1e-8


def patches_of(source: Thumbnail, target: Thumbnail) -> Patches:
    xp, ndim = namespace(source, target), source.view.values.ndim
    centres = geometry.map_points(source.detail.affine, source.detail.draw(_COUNT[ndim])).T
    origin = centres.mean(1)
    finest = 0.8 * xp.maximum(source.resolution, target.resolution)
    wanted = _COARSEST[ndim] * (2 * source.detail.volume) ** (1 / ndim)
    coarsest = xp.maximum(wanted, 1.5 * finest)
    finest = xp.maximum(finest, coarsest / 2 ** (SCALES - 1))
    steps = coarsest * (finest / coarsest) ** xp.linspace(0, 1, SCALES, dtype=centres.dtype)
    to_source = geometry.invert(source.view.affine)

    def bands(view: View) -> list[Array]:
        return map_alike(lambda step: view.blurred(_BLUR * step, _SHADING * step), unstack(steps))

    seen, blurred = for_each(bands, [source.view, target.view])
    found = map_alike(
        lambda band: to_host(_read(band[0], to_source, centres, band[1])), list(zip(seen, steps, strict=True))
    )
    values, noise = map(xp.stack, zip(*found, strict=True))
    centres = centres - origin[:, None]
    radius = xp.sqrt(xp.sum(centres**2) / _COUNT[ndim])
    to_target, chance_level = geometry.invert(target.view.affine), xp.sqrt(finest * 2 ** (SCALES - 1) / wanted)
    return Patches(origin, radius, centres, steps, values, xp.stack(blurred).ravel(), to_target, noise, chance_level)


class Match(NamedTuple):
    """Each patch against the target. Samples have had their means taken off, and are zero where they are missing.

    Attributes:
        share: how much each patch counts, by the part of it that both images have.
        slopes: of the target, along its indices.
        variances: the sums of squares in the source and in the target, with the noise.
    """

    share: Array
    source: Array
    target: Array
    slopes: list[Array]
    variances: tuple[Array, Array]
    covariance: Array
    known: Array

    @property
    def score(self) -> Array:
        return self.covariance**2 / (self.variances[0] * self.variances[1])


def match(patches: Patches, scale: Array, matrix: Array, aside: Array, sloped: bool) -> Match:
    """Compare the patches under a map from the source's world to the target's, moved `aside` by some samples."""
    ndim, dtype = len(patches.origin), patches.origin.dtype
    points = patches.centres[:, None] + patches.steps[scale] * (_offsets(ndim, dtype) + aside[:, None])
    index, shape = (
        geometry.map_coordinates(patches.to_target @ matrix @ patches.from_origin, list(points)),
        (SIDE[ndim],) * ndim,
    )
    start = scale.astype(jnp.uint32) * np.uint32(np.prod(shape))
    found = lookup(patches.target, np.array(shape, np.uint32), start, index, 1, None)[: 1 + sloped * ndim]
    known = inside(shape, index) & jnp.isfinite(found[0] + patches.values[scale])
    known, *samples = fuse_outputs(
        [known.astype(dtype), *(jnp.where(known, x, 0) for x in (patches.values[scale], *found))]
    )
    count = known.sum(0)
    source, target, *slopes = (known * (x - (x.sum(0) / (count + 1e-6))[None]) for x in samples)
    noise = patches.noise[scale] * (count + 1)
    variances = (source**2).sum(0) + noise, (target**2).sum(0) + noise
    return Match((count / len(known)) ** 2, source, target, slopes, variances, (source * target).sum(0), known)
