"""Undoing a linear stage that did harm."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxreg.backend.arrays import cast, namespace, stop_gradient
from jaxreg.backend.kernels import portable
from jaxreg.core.struct import unchecked
from jaxreg.image import geometry
from jaxreg.image.pyramid import too_small
from jaxreg.image.volume import Volume
from jaxreg.objective.level import LevelData, Shapes
from jaxreg.objective.minimize import run_level
from jaxreg.start.evidence import CHANCE
from jaxreg.start.witness import MatchScore
from jaxreg.transforms import Affine

_WORSE = 0.03
"""A tentative stage is undone if it raises the cost of the one before by this share."""
_WEAKER, _JITTER = 0.1, 0.03
"""Or if it loses this share of the evidence, and more than faint evidence varies by luck."""
_WEAKER_BEFORE_FIELD = 0.36
"""The same, in a volume that is to be deformed. The organs of two bodies differ too much for an affine to match their
detail, and a deformation does best from a compromise over all of them. But not from one that has less evidence than
`_NOTHING`, which unrelated images often have."""
_NOTHING = 0.8 * CHANCE
_APART = 0.5
"""Or if, with no evidence gained, it leaves this share of the overlap, or of the area of either image's sections.
Where nothing matches, a small overlap can score best."""


class Judge(NamedTuple):
    """The last level of a stage, which gives its cost at any transform. It has no say if it was itself undone."""

    inputs: LevelData
    identity: Array
    shapes: Shapes
    undone: Array

    def objects(self, before: Affine, after: Affine, fixed: Volume) -> Array:
        costs = [
            run_level(self.inputs.replace(previous=transform), self.identity, np.int32(0), self.shapes).trace.costs
            for transform in (before, after)
        ]
        return ~self.undone & _costs_more(costs, fixed.weights, fixed.extent)


@portable()
def _costs_more(costs: list[Array], mask: Array | None, extent: Array) -> Array:
    worse = costs[1][0] - costs[0][0] > _WORSE * abs(costs[0][0])
    # Under a very small mask the cost may be that of the whole image, which the mask is there to overrule.
    return worse if mask is None else worse & ~too_small(mask, extent.prod(), np.inf)


def loses_evidence(before: MatchScore, after: MatchScore, *, before_field: bool) -> Array:
    """Return whether the detail matched beyond chance and now matches clearly worse, or the images drifted apart."""
    weaker = (after.evidence < (1 - _WEAKER) * before.evidence) & (after.evidence < before.evidence - _JITTER)
    if before_field:
        weaker &= (after.evidence < (1 - _WEAKER_BEFORE_FIELD) * before.evidence) | (after.evidence < _NOTHING)
    old, new = (abs(geometry.determinant(x.matrix[:-1, :-1])) ** (2 / (len(x.matrix) - 1)) for x in (before, after))
    drifted = (after.overlap < _APART * before.overlap) | (new / old < _APART) | (new / old > 1 / _APART)
    gained = (after.evidence > CHANCE) & (after.evidence > before.evidence)
    return ((before.evidence > CHANCE) & weaker) | (drifted & ~gained)


@portable()
def unless(worse: Array, before: Affine, after: Affine) -> Affine:
    """Return `before` if `after` is worse. Either way the derivative is that of `after`."""
    before = cast(before, after.matrix.dtype)
    change = namespace(worse, before, after).where(worse, before.matrix - after.matrix, 0)
    return unchecked(Affine, after.matrix + stop_gradient(change))
