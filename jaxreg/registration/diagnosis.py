"""Which doubts a finished registration has."""

from typing import Any

import numpy as np
from jax import Array

from jaxreg.backend.arrays import cast, namespace, stop_gradient
from jaxreg.backend.kernels import portable
from jaxreg.backend.loops import cond
from jaxreg.backend.ops import select
from jaxreg.image import geometry
from jaxreg.planning.stage import Stage
from jaxreg.registration.doubts import Doubt
from jaxreg.registration.result import Status
from jaxreg.registration.state import State
from jaxreg.registration.status import sampled_determinants
from jaxreg.start import MatchScore, chance_level, clearly_below, is_unsupported, score_match
from jaxreg.transforms import Affine, Transform
from jaxreg.transforms.affine import FAMILIES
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
        return ~bounds.ok

    return cond(least > 0, lambda: least <= 0, changes_sign)


@portable()
def _doubts(score: MatchScore, chance: float, matrix: Array, found: dict[int, Any], ok: Array) -> Array:
    """Add the doubts that a score and a matrix raise to those `found`, and return the sum of their values."""
    xp = namespace(score, matrix, found, ok)
    found = found | {
        Doubt.CHANCE.value: score.merit < chance,
        Doubt.DISTORTED.value: _is_distorted(xp.nan_to_num(matrix[:-1, :-1])),
        Doubt.LITTLE_OVERLAP.value: score.overlaps.max() < _OVERLAP,
    }
    return xp.sum(xp.where(ok & xp.array(list(found.values())), np.array(list(found), np.int32), 0), dtype=xp.int32)


def find_doubts(state: State, initial: Transform | None, status: Array, least: Array) -> Array:
    """Return the sum of the doubts' values, given the status and the least det J. A failure needs no doubts."""
    assert state.scene is not None
    last, final, searched = state.plan.stages[-1], state.score(), state.plan._searches(initial)
    found = {Doubt.RIVAL: state.rivalled & ~state.mirrored, Doubt.MIRRORED: state.mirrored}
    linear = final if state.transform is state.linear else state.score(linear=True)
    if linear is not final and isinstance(last, Stage) and not state.is_guided(last):
        found[Doubt.UNSUPPORTED] = is_unsupported(linear, final)
    if state.fraction_at_floor is not None:
        found[Doubt.FOLD_LIMIT] = state.fraction_at_floor > _AT_FLOOR
    if isinstance(initial, Affine):  # It is easily given the wrong way round.
        found[Doubt.RIVAL] = clearly_below(final.value, score_match(state.scene, initial.inverse()).value)
    elif initial is not None:
        arguments = stop_gradient((initial, state.fixed.image.affine, least))
        found[Doubt.INITIAL_FOLDS] = _may_fold(*arguments, state.plan.fixed.shape)
    # A field that earns its price may lift a faint start. Without a search, no luck in choosing a pose is paid for.
    score = select(final.merit > linear.merit, final, linear)
    score = score if searched else score._replace(price=0 * score.price)
    models = [stage.name if isinstance(stage, Stage) else stage.model for stage in state.plan.stages]
    freedom = max(FAMILIES.get(name, FAMILIES["affine"]).size(state.fixed.image.ndim) for name in models)
    by_value = {doubt.value: x for doubt, x in found.items()}
    return _doubts(score, chance_level(freedom), final.matrix, by_value, status == Status.OK.value)
