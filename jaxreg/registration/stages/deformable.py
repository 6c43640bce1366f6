"""A stage with a field, or with a user's transform. Its coarse levels show how to run the last."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxreg.backend.arrays import stop_gradient
from jaxreg.backend.batching import member_by_member
from jaxreg.backend.ops import select
from jaxreg.backend.phases import retry
from jaxreg.objective.descriptors import with_descriptors
from jaxreg.objective.level import LevelData, LevelPlan
from jaxreg.objective.minimize import Outcome
from jaxreg.planning.stage import Stage
from jaxreg.registration.history import Observer
from jaxreg.registration.stages.levels import (
    carried,
    finish_stage,
    first_params,
    make_levels,
    run_in_turn,
    run_observed,
)
from jaxreg.registration.stages.stiffness import DetailMatch, is_worth_skipping, match_detail
from jaxreg.registration.state import State
from jaxreg.start import search_motion
from jaxreg.transforms import Affine


def run_deformable(state: State, stage: Stage, plans: Sequence[LevelPlan], stiffness: Any = 1.0) -> State:
    """`stiffness` multiplies the regulariser, besides what an adaptive stage chooses."""
    levels = [level.with_setting(stiffness=stiffness) for level in make_levels(state, stage, plans)]
    zero = first_params(stage, levels[0])
    if not (stage.adaptive or stage.discrete):
        return finish_stage(state, levels, run_in_turn(levels, zero, state.observer))

    levels = list(map(with_descriptors, levels))
    schedule = Schedule(
        discrete=bool(stage.discrete) and isinstance(state.transform, Affine),  # A deformation has found large motion.
        adaptive=bool(stage.adaptive) and not state.is_guided(stage),
        observer=state.observer,
    )
    arguments = stop_gradient((levels, zero, np.ones((), zero.dtype)))
    outcomes, start, iterations, chosen = member_by_member(functools.partial(_run_coarse_levels, schedule), *arguments)
    levels[-1] = levels[-1].with_setting(stiffness=stiffness * chosen, iterations=iterations)
    outcomes.append(run_observed(levels[-1], start, state.observer))
    # A later stage must not take descriptors for images.
    return finish_stage(state, levels, outcomes)._replace(stiffness=chosen, last_level=None)


class Schedule(NamedTuple):
    """Whether the first level also starts from a discrete search, and whether the stage adapts to the images."""

    discrete: bool
    adaptive: bool
    observer: Observer


def _run_coarse_levels(schedule: Schedule, levels: list[LevelData], zero: Array, one: Array) -> tuple[Any, ...]:
    """Run all levels but the last. If the finest detail then does not match, run them again more stiffly.

    Return their outcomes, the last level's start and its limit on the steps, and the stiffness.
    """

    def attempt(stiffness: Array) -> tuple[tuple[Any, ...], DetailMatch | None]:
        stiff = [level.with_setting(stiffness=level.setting.stiffness * stiffness) for level in levels]
        outcomes, detail = [_run_first_level(schedule, stiff, zero, stiffness == 1)], None
        for coarse, level in itertools.pairwise(stiff):
            start, limit = carried(outcomes[-1].params, coarse, level), level.setting.iterations
            if schedule.adaptive and (level is stiff[-1] or is_worth_skipping(level.plan)):
                detail = match_detail(level, start)
                limit = select(detail.is_interpolated & is_worth_skipping(level.plan), np.int32(0), limit)
            if level is not stiff[-1]:
                outcomes.append(run_observed(level.with_setting(iterations=limit), start, schedule.observer))
        return (outcomes, start, limit, stiffness), detail

    if not schedule.adaptive:
        return attempt(one)[0]
    _, (found, _) = retry(attempt, one, lambda first: first[1].stiffness > 1, lambda first: first[1].stiffness)  # type: ignore[union-attr]
    return found


def _run_first_level(schedule: Schedule, levels: list[LevelData], zero: Array, may_search: Array) -> Outcome:
    """Run it from the affine, and where that matches poorly, from a discrete search too. Keep the better."""
    if not schedule.discrete:
        return run_observed(levels[0], zero, schedule.observer)

    def attempt(start: Array) -> tuple[Outcome, DetailMatch]:
        outcome = run_observed(levels[0], start, schedule.observer)
        return outcome, match_detail(levels[0], outcome.params)

    (plain, old), (searched, new) = retry(
        attempt, zero, lambda first: may_search & first[1].is_poor, lambda _: search_motion(levels[1], levels[0].plan)
    )
    return select(new.beats(old), searched, plain)
