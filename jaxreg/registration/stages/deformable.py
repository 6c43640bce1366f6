"""A stage with a field, or with a user's transform. Its coarse levels show how to run the last."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxreg.backend.arrays import is_traced, stop_gradient
from jaxreg.backend.batching import member_by_member
from jaxreg.backend.loops import for_each
from jaxreg.backend.ops import select
from jaxreg.backend.phases import in_turn, retry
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
from jaxreg.registration.stages.stiffness import SOFT, STIFF, choose_stiffness, stiffened
from jaxreg.registration.stages.windows import WindowMatch, match_windows
from jaxreg.registration.state import State
from jaxreg.start import search_motion
from jaxreg.transforms import Affine

_POOR = 0.8
"""After a first level that matches worse than this, large motion may be left to find."""


def run_deformable(state: State, stage: Stage, plans: Sequence[LevelPlan], stiffness: Any = None) -> State:
    """`stiffness` is what an earlier step has measured, for a stage that measures none."""
    levels = make_levels(state, stage, plans)
    levels = levels if stiffness is None else [stiffened(level, stiffness) for level in levels]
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
    outcomes, start, chosen = member_by_member(functools.partial(_run_coarse_levels, schedule), *arguments)
    levels[-1] = stiffened(levels[-1], chosen) if schedule.adaptive else levels[-1]
    outcomes.append(run_observed(levels[-1], start, state.observer))
    # A later stage must not take descriptors for images.
    return finish_stage(state, levels, outcomes)._replace(stiffness=chosen, last_level=None)


class Schedule(NamedTuple):
    """Whether the first level also starts from a discrete search, and whether the stiffness is measured."""

    discrete: bool
    adaptive: bool
    observer: Observer


class _Search(NamedTuple):
    """The first level's second start, from the discrete search.

    Attributes:
        steps: how many it gets. It is rough, so even a stiff fit needs them all.
        price: what it is charged for the energy that it adds. A stiff fit pays in full, since a rough field that
            matches a little better is what it is there to refuse.
    """

    start: Callable[[], Array]
    steps: Array
    price: Array


class _Fit(NamedTuple):
    """The coarse levels' outcomes, and the last level's start."""

    outcomes: list[Outcome]
    start: Array


def _run_coarse_levels(schedule: Schedule, levels: list[LevelData], zero: Array, one: Array) -> tuple[Any, ...]:
    """Run all levels but the last. Return their outcomes, the last level's start, and its stiffness."""
    start: Callable[[], Array] = functools.partial(search_motion, levels[1], levels[0].plan)
    start = start if is_traced(zero) else functools.cache(start)  # Both fits may want it.
    steps = levels[0].setting.iterations
    if not schedule.adaptive:
        return *_fit(schedule, levels, zero, _Search(start, steps, 0 * one)), one

    def attempt(is_soft: Array) -> _Fit:
        def adjusted(level: LevelData) -> LevelData:
            steps = level.setting.iterations  # A stiff field settles sooner.
            level = level.with_setting(iterations=select(is_soft, steps, steps // 2))
            return stiffened(level, select(is_soft, SOFT * one, STIFF * one))

        return _fit(schedule, list(map(adjusted, levels)), zero, _Search(start, steps, select(is_soft, 0 * one, one)))

    soft, stiff = in_turn(attempt, one > 0, one < 0)
    soft_match, stiff_match = for_each(functools.partial(match_windows, levels[-1]), [soft.start, stiff.start])
    stiffness, share = choose_stiffness(soft_match, stiff_match, len(zero))
    between = soft.start + share * (stiff.start - soft.start)
    return select(share > 0.5, stiff.outcomes, soft.outcomes), between, stiffness


def _fit(schedule: Schedule, levels: list[LevelData], zero: Array, search: _Search) -> _Fit:
    outcomes = [_run_first_level(schedule, levels[0], zero, search)]
    for coarse, level in itertools.pairwise(levels[:-1]):
        outcomes.append(run_observed(level, carried(outcomes[-1].params, coarse, level), schedule.observer))
    return _Fit(outcomes, carried(outcomes[-1].params, *levels[-2:]))


def _run_first_level(schedule: Schedule, level: LevelData, zero: Array, search: _Search) -> Outcome:
    """Run it from the affine, and where that matches poorly, from a discrete search too. Keep the better."""
    if not schedule.discrete:
        return run_observed(level, zero, schedule.observer)

    def attempt(given: tuple[Array, Array]) -> tuple[Outcome, WindowMatch]:
        outcome = run_observed(level.with_setting(iterations=given[1]), given[0], schedule.observer)
        return outcome, match_windows(level, outcome.params)

    (plain, old), (searched, new) = retry(
        attempt,
        (zero, level.setting.iterations),
        lambda x: x[1].match < _POOR,
        lambda _: (search.start(), search.steps),
    )
    before, after = (x.findings.terms.get("regularizer", 0) for x in (plain, searched))
    return select(new.beats(old, search.price * (after - before)), searched, plain)
