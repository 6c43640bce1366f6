"""A smoothing thin-plate spline through scattered pairs of points, tuned and guarded by leaving each pair out.

With K the kernel between the points, and Q the leading block of the inverse of [[K + λI, P], [Pᵀ, 0]] for the affine
columns P, the weights are Q y. Pair i, predicted from the others, misses by (Q y)ᵢ / Qᵢᵢ (Rippa 1999).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.backend.arrays import cast, namespace, stop_gradient
from jaxreg.backend.kernels import portable
from jaxreg.backend.loops import while_loop
from jaxreg.core import trees
from jaxreg.transforms.base import Transform, as_points

WRONG = 4.0
"""A pair is wrong if it misses this many times as far as is usual."""
_SMOOTHINGS = np.logspace(-5, 2, 15)
"""The values of λ that are tried, for points whose root mean square distance from their centre is 1."""
_ROUNDED = 0.25
"""In the same unit, the radius within which a B-spline could not follow the point of a cone."""


def _kernel(first: Array, second: Array) -> Array:
    """Return the kernel of least bending: r² log r in 2D, and in 3D -r with its point rounded off."""
    xp = namespace(first, second)
    square = sum((first[:, None, axis] - second[None, :, axis]) ** 2 for axis in range(first.shape[1]))
    if first.shape[1] == 3:
        return -xp.sqrt(square + _ROUNDED**2)
    return square * xp.log(xp.where(square > 0, square, 1)) / 2


def _design(points: Array, centres: Array) -> Array:
    xp = namespace(points, centres)
    return xp.concatenate([_kernel(points, centres), points, xp.ones_like(points[:, :1])], 1)


class ThinPlate(Transform):
    """x + `_design`((x - centre) / radius, points) @ weights."""

    centre: Array
    radius: Array
    points: Array
    weights: Array

    def __call__(self, points: Any) -> Array:
        points = as_points(points)
        own, flat = cast(self, points.dtype), jnp.reshape(points, (-1, points.shape[-1]))
        design = _design((flat - own.centre[None]) / own.radius, own.points)
        return points + jnp.matmul(design, own.weights, precision="highest").reshape(points.shape)


def _inverse(points: Array, smoothing: Array, kept: Array) -> Array:
    """Return the columns of the system's inverse that act on the displacements. Those of a pair left out are zero."""
    xp, count = namespace(points, smoothing, kept), len(points)
    both = xp.concatenate([kept, xp.ones(points.shape[1] + 1, kept.dtype)])
    rows = _design(points, points)
    system = xp.concatenate([rows, xp.pad(rows[:, count:].T, ((0, 0), (0, points.shape[1] + 1)))])
    diagonal = xp.pad(xp.where(kept > 0, smoothing, 1), (0, points.shape[1] + 1), constant_values=-1e-9)
    return xp.linalg.inv(system * xp.outer(both, both) + xp.diag(diagonal))[:, :count] * kept[None]


class _Misses(NamedTuple):
    """How far each pair lies from what the others predict, and that over the uncertainty of the prediction."""

    plain: Array
    scaled: Array

    @classmethod
    def of(cls, block: Array, moves: Array) -> "_Misses":
        xp = namespace(block, moves)
        pull, stiffness = xp.linalg.norm(block @ moves, axis=1), xp.maximum(block.diagonal(), 0)
        return cls(trees.divide(pull, stiffness), trees.divide(pull, xp.sqrt(stiffness)))


def _median(values: Array, kept: Array) -> Array:
    xp = namespace(values, kept)
    return xp.sort(xp.where(kept > 0, values, np.inf))[(kept.sum() / 2).astype(np.int32)]


def _best_smoothing(points: Array, moves: Array, kept: Array) -> Array:
    xp = namespace(points, moves)
    tried = xp.asarray(_SMOOTHINGS, points.dtype)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, best, least = state
        miss = _Misses.of(_inverse(points, tried[number], kept)[: len(points)], moves).plain.sum()
        return number + 1, xp.where(miss < least, tried[number], best), xp.where(miss < least, miss, least)

    return while_loop(lambda state: state[0] < len(tried), attempt, (xp.int32(0), tried[-1], tried[0] * np.inf))[1]


def _right_pairs(points: Array, moves: Array, smoothing: Array, voxel: Array) -> Array:
    """Leave out the worst pairs in turn, up to a third. Keep out all up to the last that was wrong against the rest.

    Going on past a pair that passes keeps wrong ones from hiding each other (Rosner 1983).
    """
    xp, (count, ndim) = namespace(points, moves), points.shape

    def leave_out(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        block, remaining, kept = state
        misses = _Misses.of(block, moves)
        worst = xp.argmax(xp.where(remaining > 0, misses.scaled, -1))
        remaining = xp.where(xp.arange(count, dtype=worst.dtype) == worst, 0, remaining)
        block = block - xp.outer(block[worst], trees.divide(block[worst], block[worst, worst]))
        usual = _median(_Misses.of(block, moves).scaled, remaining)
        factor = WRONG * (1 + 2 / (remaining.sum() - ndim - 1))
        wrong = (misses.scaled[worst] > factor * usual) & (misses.plain[worst] > WRONG * voxel)
        return block, remaining, xp.where(wrong, remaining, kept)

    everything, fewest = xp.ones(count, points.dtype), max(count - count // 3, ndim + 3)
    start = _inverse(points, smoothing, everything)[:count], everything, everything
    return while_loop(lambda state: state[1].sum() > fewest, leave_out, start)[2]


@portable("robust")
def fit(fixed: Array, moving: Array, voxel: Any, robust: bool) -> tuple[ThinPlate, Array]:
    """Return the spline, and 1 for each pair that it follows. No pair within a few voxels is taken for wrong."""
    xp, centre = namespace(fixed, moving), fixed.mean(0)
    radius = xp.sqrt(((fixed - centre[None]) ** 2).sum(1).mean())
    points, moves, kept = (fixed - centre[None]) / radius, moving - fixed, xp.ones(len(fixed), fixed.dtype)
    places, known = stop_gradient((points, moves))
    smoothing = _best_smoothing(places, known, kept)
    for _ in range(2 if robust else 0):  # Wrong pairs call for more smoothing than the right ones do.
        kept = _right_pairs(places, known, smoothing, cast(voxel, fixed.dtype))
        smoothing = _best_smoothing(places, known, kept)
    return ThinPlate(centre, radius, points, _inverse(points, smoothing, kept) @ moves), kept
