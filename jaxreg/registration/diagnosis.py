"""Which doubts a finished registration has."""

from typing import Any

import numpy as np
from jax import Array

from jaxreg.backend.arrays import cast, namespace, stop_gradient
from jaxreg.backend.kernels import portable
from jaxreg.backend.loops import cond
from jaxreg.image import geometry
from jaxreg.registration.doubts import Doubt
from jaxreg.registration.result import Status
from jaxreg.registration.state import State
from jaxreg.registration.status import sampled_determinants
from jaxreg.start import CHANCE, MatchScore
from jaxreg.transforms import Affine, Transform
from jaxreg.transforms.certificate import bound_chain, can_certify

_VOLUME_RATIO, _AXIS_RATIO = 2.2, 1.6
"""How far the sizes, and the proportions, of two healthy people can differ."""
_OVERLAP = 1 / 3
_AT_FLOOR = 0.1
"""The share of the image in which a deformation may rest on the floor under det J."""


def _is_distorted(linear: Array) -> Array:
    """Return whether a matrix changes volume, or one axis against another, by more than anatomy varies."""
    xp = namespace(linear)
    volume, squares = abs(geometry.determinant(linear)), xp.linalg.eigvalsh(linear.T @ linear)
    return (xp.maximum(volume, 1 / volume) > _VOLUME_RATIO) | (squares[-1] > _AXIS_RATIO**2 * squares[0])


@portable("shape")
def _may_fold(initial: Transform, affine: Array, least: Array, shape: tuple[int, ...]) -> Array:
    """Return whether det J of an initial transform may change its sign. A reflection as a whole is no fold.

    It is not looked at if the `least` det J of the result, which includes it, is positive.
    """

    def changes_sign() -> Array:
        if not can_certify(initial):
            volumes = sampled_determinants(initial, affine, shape)
            return ~((volumes > 0).all() | (volumes < 0).all())
        bounds = bound_chain(cast(initial, affine.dtype), everywhere=True)
        return ~(bounds.ok | (bounds.upper_bound < 0))

    return cond(least > 0, lambda: least <= 0, changes_sign)


@portable()
def _doubts(score: MatchScore, rivalled: Array, mirrored: Array, fraction_at_floor: Array, folds: Any, ok: Array) -> Array:
    xp = namespace(score, rivalled, fraction_at_floor, folds, ok)
    found = {
        Doubt.RIVAL: rivalled & ~mirrored,
        Doubt.MIRRORED: mirrored,
        Doubt.CHANCE: score.merit < CHANCE,
        Doubt.DISTORTED: _is_distorted(xp.nan_to_num(score.matrix[:-1, :-1])),
        Doubt.LITTLE_OVERLAP: score.overlap < _OVERLAP,
        Doubt.FOLD_LIMIT: fraction_at_floor > _AT_FLOOR,
        Doubt.INITIAL_FOLDS: folds,
    }
    return xp.sum(xp.where(ok & xp.array(list(found.values())), np.array(list(found), np.int32), 0), dtype=xp.int32)


def find_doubts(state: State, initial: Transform | None, status: Array, least: Array) -> Array:
    """Return the sum of the doubts' values, given the status and the least det J. A failure needs no doubts."""
    # A deformation can match any detail, so after a search the linear part must stand on its own.
    score = state.score(linear=state.plan._searches(initial))
    at_floor = state.outcomes[-1].fraction_at_floor if state.outcomes else None
    folds: Any = False
    if not isinstance(initial, Affine | None):
        folds = _may_fold(*stop_gradient((initial, state.fixed.image.affine, least)), state.plan.fixed.shape)
    return _doubts(
        score, state.rivalled, state.mirrored, 0.0 if at_floor is None else at_floor, folds, status == Status.OK.value
    )
