"""What the evidence must exceed: the headers as a prior, and the margin between two scores."""

import math

from jax import Array

from jaxreg.backend.arrays import namespace
from jaxreg.start.patches import Patches

DISTINCT = 0.3
"""In radii of the source: about how far a fit reaches. Maps that are nearer count as one try, and as one answer."""
CHANCE = 2.3
"""Unrelated images seldom have more evidence than this in one pose: the 99th percentile of a normal variable."""
CLEAR = 8.0
"""With this much merit, a match is no accident. It is twice the chance level of a rigid fit in 2D."""
CLOSE = 0.7
"""A rough score with less than this share of the best does not win by being refined, so it is not refined."""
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


def centring(patches: Patches) -> Array:
    """Return the change of the headers' map that brings the middles of the images' detail together."""
    shift = patches.places.mean(1) - patches.origin
    return namespace(patches).pad(shift[:, None], [(0, 1), (len(shift), 0)])


def header_price(patches: Patches, matrices: Array) -> Array:
    """Return the `price` of some maps: from the headers' alignment, or from that of the images' centres."""
    xp, ndim = namespace(patches, matrices), len(patches.origin)
    changes = matrices - xp.eye(ndim + 1, dtype=matrices.dtype)[None]
    return price(patches, xp.concatenate([changes, changes - centring(patches)[None]])).reshape(2, -1).min(0)


def chance_level(freedom: int) -> float:
    """Return the merit that unrelated images seldom exceed, after a fit of so many parameters.

    Each parameter adds about one to the square of what a fit can gain.
    """
    return CHANCE + freedom**0.5


def has_earned(merit: Array, paid: Array, ndim: int) -> Array:
    """Whether a pose may win. One that paid more than a `DISTINCT` turn and shift cost must beat a rigid fit's chance.

    Far poses are so many that one of them often beats the near ones by luck.
    """
    freedom = ndim * (ndim + 1) // 2
    return (merit > chance_level(freedom)) | (paid**2 < freedom * math.log(2))


def is_faint(merit: Array, ndim: int) -> Array:
    """Whether a match is less than clear beyond what an affine has by chance. A wrong pose may then have as much."""
    return merit < CLEAR + chance_level(ndim * (ndim + 1))


def clearly_below(value: Array, other: Array, *, paired: Array | bool = False) -> Array:
    """Whether a score is below another by more than chance explains: one standard deviation, and a share.

    Two are `paired` if they sample the same places alike, which halves the share.
    """
    share = _TIE * abs(other)
    return value < other - 1 - namespace(other, paired).where(paired, share / 2, share)
