"""The first alignment: the candidate of most merit, which is its evidence less the price of leaving the headers."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxreg.backend.arrays import namespace, stop_gradient
from jaxreg.backend.batching import member_by_member
from jaxreg.backend.kernels import portable
from jaxreg.backend.phases import branch
from jaxreg.image import geometry
from jaxreg.start.candidates import Candidates, after_bending, best_few, find_candidates
from jaxreg.start.patches import Patches
from jaxreg.start.prior import CLOSE, DISTINCT, chance_level, clearly_below, has_earned
from jaxreg.start.scene import Scene
from jaxreg.start.score import MatchScore, completed
from jaxreg.transforms.affine import FAMILIES

_LOCKS = {"translation": (1, 1, 1), "rigid": (0, 1, 1), "similarity": (0, 0, 1), "affine": (0, 0, 0)}
"""Whether a model keeps the rotation, the scale and the shear."""
_BENT = 4
"""The most candidates that are judged after a coarse deformation."""


class Start(NamedTuple):
    """The chosen matrix with its score.

    Attributes:
        rivalled: whether a distinct candidate is not clearly worse.
        mirrored: whether a reflection, which was not allowed, is clearly better.
    """

    score: MatchScore
    rivalled: Array
    mirrored: Array


def _without_drift(matrix: Array, patches: Patches, locks: Array) -> Array:
    """Remove the shear and the scaling that rounding has added to a model without them."""
    xp, linear = namespace(matrix, locks), matrix[:-1, :-1]
    square = xp.where(locks[1] > 0, 1, xp.sum(linear**2) / len(linear))
    change = locks[2] * (linear - linear @ linear.T @ linear / square) / 2
    return geometry.homogeneous(linear + change, matrix[:-1, -1] - change @ patches.origin)


def _finalists(scene: Scene, merits: Candidates) -> tuple[Array, Candidates]:
    """Return the indices and the merits of the best few. If some are close, a coarse deformation decides."""
    index = best_few(scene.patches, merits, np.zeros(len(merits.scores), np.int32), [0] * _BENT, DISTINCT / 2)
    few = merits.at(index).where(index >= 0)
    close = few.scores >= CLOSE * few.scores[0]
    bent = branch(
        close[1], lambda: after_bending(scene, few.matrices).with_merits(scene.patches).where(close), lambda: few
    )
    return index, bent


@portable("mirror", "model", "deforms")
def _find_start(scene: Scene, max_angle: Array, mirror: bool, model: str, deforms: bool) -> Start:
    xp, patches, dtype = namespace(scene, max_angle), scene.patches, scene.frame.dtype
    max_angle = xp.asarray(max_angle, dtype) * (1 - _LOCKS[model][0])
    locks = xp.where((max_angle > 0) | np.array([False, True, True]), xp.array(_LOCKS[model], dtype), 1)
    found = find_candidates(scene, max_angle, locks, scaled=not _LOCKS[model][1], mirror=mirror)

    merits, reflects = (
        found.with_merits(patches),
        geometry.determinant(xp.moveaxis(found.matrices[:, :-1, :-1], 0, -1)) < 0,
    )
    merits = merits.where(has_earned(merits.scores, found.scores - merits.scores, len(patches.origin)))
    allowed, reflected = merits.where(mirror | ~reflects), merits.where(reflects & (not mirror)).scores.max()
    mirrored = (reflected > chance_level(FAMILIES[model].size(len(patches.origin)))) & clearly_below(
        allowed.scores.max(), reflected
    )

    index, few = _finalists(scene, allowed) if deforms else (xp.arange(len(allowed.scores)), allowed)
    best = found.at(index[xp.argmax(few.scores)])
    # A deformation reaches about as far as a fit does, and so leads from more starts to one answer.
    others = few.where(patches.distances(few.matrices, best.matrices) > DISTINCT * (1 + deforms))
    score = completed(scene, _without_drift(best.matrices, patches, locks), best.scores)
    return Start(score, ~clearly_below(others.scores.max(), few.scores.max()), mirrored)


def find_start(scene: Scene, max_angle: Array | float, model: str, *, mirror: bool, deforms: bool) -> Start:
    """Return the best matrix of a linear model from the fixed to the moving image. It has no derivative.

    `mirror` lets it be a reflection, and `deforms` says that a deformation will follow.
    """
    return member_by_member(lambda *given: _find_start(*given, mirror, model, deforms), scene, stop_gradient(max_angle))
