"""How far above chance a map brings the patches together.

At each scale a patch gives three votes: its correlation with the target, the agreement of the directions of their
edges, and that agreement again. An outline matches as well a little further along itself, so the first two count only
what the patch gains over its neighbours. Outlines are all that some pairs share, which the third is for.

Each sum of votes is compared with the sums at random poses of the same pair, as a z-score. The evidence is the length
of the vector of those that are positive, which weighs each scale by how far it stands above chance.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxreg.backend.arrays import namespace, to_device
from jaxreg.backend.batching import map_stacked
from jaxreg.backend.kernels import kernel
from jaxreg.core import trees
from jaxreg.start.patches import WIDTH, Patches, cell_means, match, read_target
from jaxreg.start.poses import spread_turns
from jaxreg.start.views import COUNT, FLAT

_POSES = 32
"""How many random poses measure chance. Its deviation is then known to an eighth."""
_FEW = 4
"""An overlap of fewer independent patches than this proves little, however well they match."""
_WEIGHTS = np.array([0.4, 0.4, 0.2])
"""Of the three votes. Outlines count half, since any two bodies have them."""


class Votes(NamedTuple):
    """Sums over the patches.

    Attributes:
        worth: how many patches have detail in both images.
        squares: of the votes.
    """

    sums: Float[Array, "scale 3"]
    squares: Float[Array, "scale 3"]
    worth: Float[Array, "scale 1"]


class Chance(NamedTuple):
    """The mean and the deviation of the votes at random poses, for one patch's worth.

    Attributes:
        crowding: how many patches see the same place, and so vote as one.
    """

    mean: Float[Array, "scale 3"]
    deviation: Float[Array, "scale 3"]
    crowding: Float[Array, "scale 1"]


def _compare(source: Array, target: Array, ndim: int) -> Array:
    """Return each patch's correlation, agreement of directions, worth and share."""
    share, products, variances = match(ndim, source, target)
    own, other = ([cell_means(x, ndim, axis) for axis in range(ndim)] for x in (source, target))
    a, b, both = (sum(map(jnp.multiply, *pair)) for pair in ((own, own), (other, other), (own, other)))
    squared_cosines: Any = (both**2 - a * b / ndim) / ((a + ndim * FLAT**2) * (b + ndim * FLAT**2))
    means = np.full(len(squared_cosines), 1 / len(squared_cosines), source.dtype)  # A product is the faster sum.
    directions = means @ jnp.where(jnp.isfinite(squared_cosines), squared_cosines, 0)
    weight = share / (variances[0] * variances[1])
    worth = weight * products[0, 0] * products[1, 1]
    return jnp.stack([products[0, 1] * jnp.sqrt(share * weight), directions, worth, share])


@kernel(small=True, hot=True)
def count_votes(pose: tuple[Array, Array], patches: Patches) -> Votes:
    """Sum the votes for a matrix from the source to the target, and for how far each patch moves before it."""

    def at_scale(scale: Array) -> Votes:
        target = read_target(patches, scale, *pose, slopes=False)[0]
        here, *sides = jax.lax.map(lambda own: _compare(own, target, len(patches.origin)), patches.values[scale])
        beside = sides[0] + sides[1]
        gains = here[:2] - beside[:2] * jnp.minimum(trees.divide(here[3], beside[3]), 1)[None]
        votes = jnp.nan_to_num(jnp.concatenate([gains, here[1:2]]))
        return Votes(votes.sum(1), (votes**2).sum(1), here[2:3].sum(1))

    return jax.lax.map(at_scale, np.arange(len(patches.steps), dtype=np.int32))


def _excess(votes: Votes, mean: Array, crowding: Array) -> Array:
    """Scale the sums so that chance gives them one deviation at any overlap."""
    return (votes.sums - mean * votes.worth) / namespace(votes, mean).sqrt(votes.worth + _FEW * crowding)


def measure_chance(patches: Patches) -> Chance:
    """Turn the source at random, and put it at random places over the target's detail."""
    xp, ndim, dtype = namespace(patches), len(patches.origin), patches.origin.dtype
    turns, some = spread_turns(ndim, _POSES).astype(dtype), slice(COUNT // _POSES // 2, None, COUNT // _POSES)
    middles = (patches.places[:, some].T + patches.places.mean(1)[None]) / 2
    matrices = xp.concatenate([xp.asarray(turns), (middles - turns @ patches.origin)[..., None]], 2)
    matrices = xp.concatenate([matrices, np.tile(np.eye(ndim + 1, dtype=dtype)[-1], (_POSES, 1, 1))], 1)
    votes = map_stacked(count_votes, (matrices, xp.zeros((_POSES, ndim, COUNT), dtype)), to_device(patches))

    apart = ((patches.centres[:, some, None] - patches.centres[:, None]) ** 2).sum(0)
    variances = (WIDTH[ndim] * patches.steps[:, None, None]) ** 2 / 12  # Those of the patches' boxes.
    crowding = xp.exp(-apart[None] / (2 * variances)).sum(2).mean(1)[:, None]
    total = Votes(*(x.sum(0) for x in votes))
    # A correlation is as likely to have either sign.
    mean = np.array([0, 1, 1], dtype)[None] * trees.divide(total.sums, total.worth)
    measured = (_excess(votes, mean[None], crowding[None]) ** 2).mean(0)
    # So few poses can agree by luck. The patches among them show how much the sums must vary at least.
    least = crowding * xp.maximum(trees.divide(total.squares, total.worth) - mean**2, FLAT**4 / 4)
    return Chance(mean, xp.sqrt(xp.maximum(measured, least)), crowding)


def evidence(votes: Votes, chance: Chance, steps: Array) -> Array:
    """Return the evidence of one pose's votes, in standard deviations."""
    xp = namespace(votes, chance)
    z = _excess(votes, chance.mean, chance.crowding) / chance.deviation
    # One image may be the other's negative, but is then so at every scale.
    z = xp.concatenate([z[..., :1] * xp.sign(z[..., :1].sum(-2, keepdims=True)), z[..., 1:]], -1)
    # In a small image the scales are less than an octave apart, and repeat each other.
    octaves = 1 + xp.log2(steps[0] / steps[-1])
    return xp.nan_to_num(xp.sqrt(octaves * (xp.maximum(z, 0) ** 2 @ _WEIGHTS.astype(z.dtype)).mean(-1)))
