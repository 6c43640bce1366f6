"""What the evidence must exceed: the headers as a prior, and the margin between two scores."""

from jax import Array

from jaxreg.backend.arrays import namespace
from jaxreg.start.patches import Patches

DISTINCT = 0.3
"""In radii of the source: about how far a fit reaches. Maps that are nearer count as one try, and as one answer."""
CHANCE = 4.0
"""The evidence that a fit near the headers can give unrelated images."""
CLEAR = 2 * CHANCE
"""With this much evidence beyond its price, a match is no accident."""
_TIE = 0.1
"""Two equally good alignments of real scans differ by up to this share of their evidence, through their sampling."""


def price(patches: Patches, changes: Array) -> Array:
    """Return the evidence that each of some changes of a map must earn.

    The best of n tries gains about √(2 ln n) standard deviations by luck. Here n counts the poses that lie no further
    from the unchanged map.
    """
    xp, ndim = namespace(patches, changes), len(patches.origin)
    turn, shift = (xp.log1p((move / DISTINCT) ** 2) for move in patches.moves(changes))
    return xp.sqrt(ndim * (ndim - 1) / 2 * turn + ndim * shift)


def header_price(patches: Patches, matrices: Array) -> Array:
    """Return the `price` of some maps: from the headers' alignment, or from that of the images' centres."""
    xp, ndim = namespace(patches, matrices), len(patches.origin)
    changes = matrices - xp.eye(ndim + 1, dtype=matrices.dtype)[None]
    centred = xp.pad((patches.places.mean(1) - patches.origin)[:, None], [(0, 1), (ndim, 0)])
    return price(patches, xp.concatenate([changes, changes - centred[None]])).reshape(2, -1).min(0)


def clearly_below(value: Array, other: Array) -> Array:
    """Whether a score is below another by more than chance explains: one standard deviation, and a share."""
    return value < other - 1 - _TIE * abs(other)
