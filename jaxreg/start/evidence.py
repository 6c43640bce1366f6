"""How much of two images' fine detail a map brings together, by a measure that outlines cannot fool.

An outline matches as well a little further along itself. So a patch counts by how much better it matches in its place
than beside it, along the axis where that is least.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.backend.kernels import kernel
from jaxreg.start.patches import SCALES, WIDTH, Match, Patches, match

CHANCE = 0.14
"""Below this evidence lie most unrelated pairs, after a search has done its best."""
CLEAR = {2: 0.45, 3: 0.26}
"""Above this, in 2D and in 3D, a wrong alignment is rare."""

_ASIDE = 1.5
"""How many samples away a patch's neighbouring places are."""
_SCALE_WEIGHTS = np.array([0.5, 1.0, 1.5])
"""Fine scales match by chance the least."""
_CORRELATION, _DIRECTIONS, _ANY_EDGE = 0.5, 1.0, 0.25
"""The weights of a patch's gain in correlation, of its gain in the agreement of its edges' directions, and of that
agreement itself. The last is all that two people's organs may have in common."""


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


@kernel(small=True, hot=True)
def evidence(patches: Patches, matrix: Array, bends: Array) -> Array:
    """Return the evidence for a map, which first moves each patch by `bends`.

    Unrelated images give about 0.1, the brains of two people 0.6, and two scans of one person 0.7 to 2.5. It grows with
    the root of the overlap.
    """
    ndim, count = patches.centres.shape
    asides = _ASIDE * np.concatenate([np.zeros((1, ndim)), np.eye(ndim), -np.eye(ndim)]).astype(matrix.dtype)

    def score(place: tuple[Array, Array]) -> Array:
        scale, aside = place
        found = match(patches, scale, matrix, aside[:, None] + bends / patches.steps[scale], sloped=False)
        return jnp.stack([found.share, found.score, _directions(found, patches.noise[scale], ndim)])

    places = np.repeat(np.arange(SCALES, dtype=np.int32), len(asides)), np.tile(asides, (SCALES, 1))
    found = jax.lax.map(score, places).reshape(SCALES, len(asides), 3, count)
    shares, here = found[:, 0, 0], found[:, 0, 1:]
    gains = jnp.maximum(here - found[:, 1:, 1:].reshape(SCALES, 2, ndim, 2, count).mean(1).max(1), 0)
    votes = _CORRELATION * gains[:, 0] + _DIRECTIONS * gains[:, 1] + _ANY_EDGE * here[:, 1]
    totals = (shares * votes).sum(1) / jnp.sqrt((shares.sum(1) + 8) * count)
    return jnp.nan_to_num(totals @ _SCALE_WEIGHTS.astype(matrix.dtype))
