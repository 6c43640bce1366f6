"""What all stages share: making their levels, running them, and adding the outcomes to the state."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxreg.backend.arrays import cast, is_traced, namespace, stop_gradient, to_device
from jaxreg.backend.loops import cond, for_each
from jaxreg.backend.ops import select
from jaxreg.constraints import Constraint
from jaxreg.core.trees import Params
from jaxreg.image.pyramid import LevelImage, shrink, shrink_labels, unchanged
from jaxreg.image.subject import Subject
from jaxreg.image.volume import Volume
from jaxreg.objective.descriptors import under_metric
from jaxreg.objective.implicit import optimum
from jaxreg.objective.level import LevelData, LevelPlan, LevelSetting, geometry_of
from jaxreg.objective.minimize import Outcome, run_level
from jaxreg.objective.models.parametric import Frame, refined
from jaxreg.objective.tiled.solver import can_run_tiled
from jaxreg.planning.stage import DEGREES, Level, Stage
from jaxreg.registration.arrangement import padded
from jaxreg.registration.history import Iteration, LevelHistory, Observer
from jaxreg.registration.state import State
from jaxreg.regularizers import Regularizer
from jaxreg.transforms import Affine, Transform
from jaxreg.transforms.affine import FAMILIES


def level_setting(stage: Stage, level: Level, is_faint: Any) -> LevelSetting:
    assert level.sampler is not None
    smoothing: Any = level.smoothing
    if stage.faint_smoothing is not None:
        xp = namespace(is_faint, smoothing, stage.faint_smoothing)
        smoothing = xp.where(is_faint, xp.maximum(smoothing, stage.faint_smoothing), smoothing)
    return LevelSetting(
        model=stage.name,
        metric=stage.metric,
        optimizer=stage.optimizer,
        sampler=level.sampler,
        regularizer=level.regularizer if isinstance(level.regularizer, Regularizer) else None,
        constraint=stage.constraint if isinstance(stage.constraint, Constraint) else None,
        landmarks=stage.landmarks,
        iterations=np.int32(level.iterations),
        smoothing=smoothing,
        fallback=stage.fallback,
        falls_back=None if stage.fallback is None else is_faint,
        image_smoothing=stage.image_smoothing,
        interpolation=stage.interpolation,
        outside=stage.outside,
        normalize=stage.normalize,
        widen_mask=stage.widen_mask,
    )


def _images(state: State, plan: LevelPlan, setting: LevelSetting, frame: Frame, before: LevelData | None) -> list[Any]:
    """Return both subjects at a level's resolution. That is often the resolution of the level before."""
    subjects, factors = [state.fixed, state.moving], (plan.fixed, plan.moving)
    if not can_run_tiled(setting, plan, state.transform, subjects, state.key):
        subjects = [padded(state.fixed, state.plan.fixed.shape), padded(state.moving, state.plan.moving.shape)]
    if not plan.filtered:
        return [subject.map(unchanged) for subject in subjects]
    if before is not None and _has_images(before, subjects, factors, setting.smoothing):
        return [before.fixed, before.moving]
    sigma = namespace(setting.smoothing, frame).asarray(setting.smoothing, frame.unit.dtype) * frame.unit

    def shrunk(n: int) -> Subject[LevelImage]:
        return subjects[n].map(lambda x: shrink(x, factors[n], sigma), lambda x: shrink_labels(x, factors[n]))

    return for_each(shrunk, [0, 1], subjects, sigma)


def _has_images(level: LevelData, subjects: list[Subject[Volume]], factors: Any, smoothing: Any) -> bool:
    shapes = [tuple(-(-np.array(x.image.data.shape[1:]) // f)) for x, f in zip(subjects, factors, strict=True)]
    return (
        (level.plan.fixed, level.plan.moving) == factors
        and [x.image.values.shape[1:] for x in (level.fixed, level.moving)] == shapes
        and level.plan.filtered
        and not is_traced(smoothing, level.setting.smoothing)
        and smoothing == level.setting.smoothing
    )


def make_levels(state: State, stage: Stage, plans: Sequence[LevelPlan]) -> list[LevelData]:
    """Return a stage's levels, from coarse to fine."""
    fixed, levels = state.fixed.image, [state.last_level]
    frame, to_moving = geometry_of(fixed.affine, fixed.extent, state.moving.image.affine, state.plan.fixed.reduction)
    is_faint = None if stage.fallback is None and stage.faint_smoothing is None else state.score().is_faint
    directions, before = state.directions(stage.along), state.last_level
    follows_affine = before is not None and before.setting.model == "affine" and before.directions is None
    mends_affine = (
        follows_affine and bool(stage.along) and stage.name in DEGREES and isinstance(state.transform, Affine)
    )
    for number, (given, plan) in enumerate(zip(stage.levels or (), plans, strict=True), len(state.history)):
        setting, seed = level_setting(stage, given, is_faint), (*state.key, np.uint32(number))
        images = _images(state, plan, setting, frame, levels[-1])
        level = LevelData(plan, setting, images[0], images[1], frame, to_moving, state.transform, seed, directions)
        if stage.keep_rigid is not None:  # A coarse level's control points reach far beyond a body.
            tied = stage.keep_rigid.tied(plan.grid, frame, wholly=plan is plans[-1])
            spared = setting.regularizer and tied.sparing(setting.regularizer)
            level = level.replace(tied=tied).with_setting(regularizer=spared)
        levels.append(level.replace(mends_affine=mends_affine))
    return levels[1:]  # type: ignore[return-value]


def first_params(stage: Stage, level: LevelData) -> Params:
    """Return the parameters that a stage starts from: those of the identity, or a user's own transform."""
    if isinstance(stage.model, Transform):
        return cast(stop_gradient(stage.model), level.dtype)
    ndim, grid = level.frame.ndim, level.plan.grid
    return np.zeros(
        (FAMILIES[stage.name].size(ndim, level.directions),) if grid is None else (ndim, *grid.counts), level.dtype
    )


def carried(params: Params, coarse: LevelData, fine: LevelData) -> Params:
    """Return one level's parameters as those of the next."""
    return params if coarse.plan.grid == fine.plan.grid else refined(params, coarse.plan.grid, fine.plan.grid)


def run_observed(level: LevelData, start: Params, observer: Observer) -> Outcome:
    """`run_level`, telling the observer of each iteration and of the end."""
    numbers, (on_iteration, on_level) = itertools.count(1), observer

    def watch(params: Params, cost: Array) -> None:
        assert on_iteration is not None
        transform = to_device(level.transform(params))
        on_iteration(Iteration(level.setting.model, level.plan.shrink, next(numbers), float(cost), transform))

    outcome = run_level(level, start, None if on_iteration is None else watch)
    if on_level is not None:
        on_level(level.setting.model)
    return outcome


def run_in_turn(levels: Sequence[LevelData], start: Params, observer: Observer) -> list[Outcome]:
    """Run each level from where the one before ended."""
    outcomes = [run_observed(levels[0], start, observer)]
    for coarse, fine in itertools.pairwise(levels):
        outcomes.append(run_observed(fine, carried(outcomes[-1].params, coarse, fine), observer))
    return outcomes


def finish_stage(
    state: State, levels: Sequence[LevelData], outcomes: Sequence[Outcome], *, decides: bool = True
) -> State:
    """Return the state after a stage. If that `decides` the result, its transform gets the implicit derivative."""
    history, distance = [], outcomes[0].findings.stationarity
    for level, outcome in zip(levels, outcomes, strict=True):
        # A level that takes no step learns nothing of the cost's curvature, so the figure of the one before stands.
        distance = select(outcome.trace.iterations > 0, outcome.findings.stationarity, distance)
        outcome = outcome._replace(findings=outcome.findings._replace(stationarity=distance))
        transform = level.transform(outcome.params)
        history.append(LevelHistory.of(level, outcome, transform))
    if decides:
        state = state._replace(
            stationarity=namespace(state.stationarity, distance).maximum(state.stationarity, distance)
        )
    if decides and is_traced(level):
        transform = level.transform(under_metric(level, outcome.start, lambda own: optimum(own, outcome), cond))
    # A certificate is that of the field before it gave a part to the affine.
    dropped: dict[str, Any] = dict.fromkeys(["params", "start", "penalty", *["certificate"] * level.mends_affine])
    return state.with_transform(transform)._replace(
        history=(*state.history, *history),
        outcomes=(*state.outcomes, *(x._replace(**dropped) for x in outcomes)),
        fraction_at_floor=outcomes[-1].fraction_at_floor,
        last_level=level,
    )
