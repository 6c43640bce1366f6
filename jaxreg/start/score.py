"""How much of two images' fine detail a map brings together, by a measure that outlines cannot fool.

An outline matches as well a little further along itself. So a patch counts by how much better it matches in its place
than beside it, along the axis where that is least.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.backend.arrays import cast, namespace, stop_gradient, to_host
from jaxreg.backend.batching import map_stacked
from jaxreg.backend.kernels import kernel, portable
from jaxreg.image import geometry
from jaxreg.image.interpolation import inside, interpolate
from jaxreg.start.patches import SCALES, WIDTH, Match, Patches, match
from jaxreg.start.scene import Scene
from jaxreg.start.views import Thumbnail
from jaxreg.transforms import Affine, Transform

CHANCE = 0.14
"""Below this score lie most unrelated pairs, after a search has done its best."""
CLEAR = {2: 0.45, 3: 0.26}
"""Above this, in 2D and in 3D, a wrong alignment is rare."""

_ASIDE = 1.5
"""How many samples away a patch's neighbouring places are."""
_SCALE_WEIGHTS = np.array([0.5, 1.0, 1.5])
"""Fine scales match by chance the least."""
_CORRELATION, _DIRECTIONS, _ANY_EDGE = 0.5, 1.0, 0.25
"""The weights of a patch's gain in correlation, of its gain in the agreement of its edges' directions, and of that
agreement itself. The last is all that two people's organs may have in common."""


class MatchScore(NamedTuple):
    """How well a transform matches the images.

    Attributes:
        matrix: the affine that is nearest to the transform.
        value: as from `score_patches`.
        overlap: the share of one image's detail that lies in the other, for the image where that is larger.
        chance_level: as in `Patches`.
    """

    matrix: Array
    value: Array
    overlap: Array
    chance_level: Array

    @property
    def is_faint(self) -> Array:
        """Whether the value is so low that a wrong alignment could have it."""
        return self.value < CLEAR[len(self.matrix) - 1]


def _directions(found: Match, noise: Array, ndim: int) -> Array:
    """Return each patch's mean squared cosine between the two gradients, from 0 for chance to 1."""

    def cells(samples: Array, across: int | None) -> Array:
        samples = samples.reshape(*(WIDTH[ndim],) * ndim, -1)
        for axis in range(ndim):
            low, high = (jax.lax.slice_in_dim(samples, n, n + WIDTH[ndim] - 1, axis=axis) for n in (0, 1))
            samples = high - low if axis == across else (high + low) / 2
        return samples.reshape(-1, samples.shape[-1])

    own, other = ([cells(samples, axis) for axis in range(ndim)] for samples in (found.source, found.target))
    a, b, both = (sum(map(jnp.multiply, *pair)) for pair in ((own, own), (other, other), (own, other)))
    known = jnp.floor(cells(found.known, None))
    agreement = known * (both**2 - a * b / ndim) / ((a + 4 * noise) * (b + 4 * noise))
    return agreement.sum(0) / (known.sum(0) + 1) / (1 - 1 / ndim)


def _match_at(place: tuple[Array, Array], patches: Patches, matrix: Array, bends: Array) -> Array:
    scale, aside = place
    found = match(patches, scale, matrix, aside[:, None] + bends / patches.steps[scale], sloped=False)
    return jnp.stack([found.share, found.score, _directions(found, patches.noise[scale], len(bends))])


@kernel(small=True, hot=True)
def score_patches(patches: Patches, matrix: Array, bends: Array) -> Array:
    """Return the score of a map from the source to the target, which first moves each patch by `bends`.

    Unrelated images give about 0.1, the brains of two people 0.6, and two scans of one person 0.7 to 2.5. It grows with
    the root of the overlap.
    """
    ndim, count = patches.centres.shape
    asides = _ASIDE * np.concatenate([np.zeros((1, ndim)), np.eye(ndim), -np.eye(ndim)]).astype(matrix.dtype)

    places = np.repeat(np.arange(SCALES, dtype=np.int32), len(asides)), np.tile(asides, (SCALES, 1))
    found = map_stacked(_match_at, places, patches, matrix, bends).reshape(SCALES, len(asides), 3, count)
    shares, here = found[:, 0, 0], found[:, 0, 1:]
    gains = jnp.maximum(here - found[:, 1:, 1:].reshape(SCALES, 2, ndim, 2, count).mean(1).max(1), 0)
    votes = _CORRELATION * gains[:, 0] + _DIRECTIONS * gains[:, 1] + _ANY_EDGE * here[:, 1]
    totals = (shares * votes).sum(1) / jnp.sqrt((shares.sum(1) + 8) * count)
    return jnp.nan_to_num(totals @ _SCALE_WEIGHTS.astype(matrix.dtype))


def _covered(own: Thumbnail, other: Thumbnail, matrix: Array) -> Array:
    xp, weights = namespace(own, other, matrix), other.view.weights
    to_other = geometry.invert(other.view.affine) @ matrix @ own.detail.affine
    index = geometry.map_coordinates(to_other, geometry.split(own.detail.draw(512)))
    return xp.mean((inside(weights.shape, index) & (interpolate(weights, index, 0) > 0)).astype(matrix.dtype))


def with_overlap(scene: Scene, matrix: Array, value: Array) -> MatchScore:
    """Complete the score of a matrix from the fixed to the moving image."""
    forward = scene.oriented(matrix)
    overlaps = _covered(*scene[:2], forward), _covered(scene.target, scene.source, geometry.invert(forward))
    return MatchScore(matrix, value, namespace(*overlaps).maximum(*overlaps), scene.patches.chance_level)


def _nearest_affine(patches: Patches, targets: Array) -> tuple[Array, Array]:
    """Return the least-squares matrix that takes the patches to their targets, and how far each must move first."""
    xp, centres = namespace(patches, targets), patches.centres
    middle = (targets := cast(targets, centres.dtype).T).mean(1)
    spread = centres @ centres.T
    ridge = 1e-6 * xp.trace(spread) * xp.eye(len(spread), dtype=spread.dtype)
    linear = ((targets - middle[:, None]) @ centres.T + ridge) @ geometry.invert_linear(spread + ridge)
    bends = geometry.invert_linear(linear) @ (targets - middle[:, None]) - centres
    return geometry.homogeneous(linear, middle - linear @ patches.origin), bends


@portable()
def _score(scene: Scene, matrix: Array | None, targets: Array | None) -> MatchScore:
    patches = scene.patches
    bends = 0 * patches.centres
    matrix, bends = (cast(matrix, bends.dtype), bends) if targets is None else _nearest_affine(patches, targets)
    return with_overlap(scene, matrix, to_host(score_patches(patches, scene.oriented(matrix), bends)))


def score_match(scene: Scene, transform: Transform) -> MatchScore:
    """Score any transform from the fixed to the moving image. It has no derivative."""
    transform = stop_gradient(transform)
    if isinstance(transform, Affine):
        return _score(scene, transform.matrix, None)
    return _score(scene, None, transform(scene.patches.points.T))
