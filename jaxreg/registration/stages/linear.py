"""A stage with a linear model, and rolling back one that did harm."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxreg.backend.arrays import cast, namespace, stop_gradient
from jaxreg.backend.kernels import portable
from jaxreg.backend.loops import for_each
from jaxreg.backend.ops import select
from jaxreg.core.struct import unchecked
from jaxreg.image.pyramid import too_small
from jaxreg.metrics import MIND
from jaxreg.objective.level import LevelPlan
from jaxreg.objective.minimize import cost_at
from jaxreg.planning.stage import Search, Stage
from jaxreg.registration.stages.levels import finish_stage, first_params, make_levels, run_in_turn
from jaxreg.registration.state import State
from jaxreg.start import got_worse
from jaxreg.transforms import Affine, Transform
from jaxreg.transforms.affine import FAMILIES

_COST_RISE = 0.03
"""A tentative stage is undone if it raises the cost of the stage before by this share."""


def run_linear(state: State, stage: Stage, plans: Sequence[LevelPlan], following: Search | Stage | None) -> State:
    levels, ranks = make_levels(state, stage, plans), list(FAMILIES)
    outcomes = run_in_turn(levels, first_params(stage, levels[0]), state.observer)
    # If the following stage can undo all that this one does, the result does not depend on this one.
    superseded = getattr(following, "name", None) in ranks[ranks.index(stage.name) :]
    after = finish_stage(state, levels, outcomes, decides=not superseded)
    return _rollback(state, after, stage) if stage.tentative and isinstance(state.transform, Affine) else after


def _rollback(before: State, after: State, stage: Stage) -> State:
    """Return the state after a stage, but with the transform from before it if the stage did harm."""
    old, arrays = before.score(), (before.fixed, before.moving, before.last_level, before.transform, after.transform)
    new, harmed = for_each(operator.call, [after.score, lambda: _cost_rose(before, after.transform)], arrays)
    if not before.is_guided(stage):
        harmed = harmed | got_worse(before.scene, old, new)
    kept = _undone(harmed, before.transform, after.transform)
    return after.with_transform(kept, select(harmed, old, new))._replace(rolled_back=harmed)


def _cost_rose(state: State, transform: Transform) -> Any:
    """Whether a transform has a clearly higher cost than the state's own, on the last level that the state ran."""
    level, fixed = state.last_level, state.fixed.image
    if level is None or level.setting.fallback is not None or isinstance(level.setting.metric, MIND):
        return np.False_
    identity = np.zeros(FAMILIES[level.setting.model].size(fixed.ndim), level.dtype)
    old, new = (cost_at(*stop_gradient((level.replace(previous=x), identity))) for x in (state.transform, transform))
    rose = ~state.rolled_back & (new - old > _COST_RISE * abs(old))
    # Under a very small mask the cost may be that of the whole image, which the mask is there to overrule.
    return rose if fixed.weights is None else rose & ~too_small(fixed.weights, fixed.extent.prod(), np.inf)


@portable()
def _undone(harmed: Array, before: Affine, after: Affine) -> Affine:
    """Return `before` if the stage did harm, and otherwise `after`. Either way the derivative is that of `after`."""
    change = namespace(harmed, before, after).where(harmed, cast(before.matrix, after.matrix.dtype) - after.matrix, 0)
    return unchecked(Affine, after.matrix + stop_gradient(change))
