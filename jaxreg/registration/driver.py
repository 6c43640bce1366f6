"""The method: prepare the images, find the start, run each stage's levels, and judge the result."""

from collections.abc import Sequence
from typing import Any

from jaxreg.backend.arrays import stop_gradient, to_device
from jaxreg.image.intensities import hidden_share
from jaxreg.image.subject import Subject
from jaxreg.image.volume import Volume
from jaxreg.planning.plan import Plan
from jaxreg.planning.stage import Search
from jaxreg.registration.arrangement import normalized
from jaxreg.registration.diagnosis import find_doubts
from jaxreg.registration.history import Observer
from jaxreg.registration.result import Result
from jaxreg.registration.stages.deformable import run_deformable
from jaxreg.registration.stages.linear import run_linear
from jaxreg.registration.stages.search import run_search
from jaxreg.registration.stages.symmetric import run_symmetric
from jaxreg.registration.state import State
from jaxreg.registration.status import find_status
from jaxreg.start import scene_of
from jaxreg.transforms import Transform
from jaxreg.transforms.affine import FAMILIES


def run_plan(
    plan: Plan, subjects: Sequence[Subject[Volume]], key: Any, initial: Transform | None, observer: Observer
) -> Result:
    """Register a fixed and a moving subject that are arranged for the plan. `key` is from `key_words`."""
    subjects, left_out = normalized(subjects, plan.detect_padding)
    state = _run_stages(plan, subjects, key, initial, observer)
    if plan.back is not None:
        back = _run_stages(
            plan.back, subjects[::-1], key, initial and initial.inverse(), observer._replace(on_iteration=None)
        )
        state = run_symmetric(state, back)
    status, least, mirrored = find_status(state, initial)
    doubts = find_doubts(state, initial, status, least)
    left_out["unshared"] = hidden_share(*stop_gradient((subjects[0].image, state.fixed.image)))
    measured = state.stiffness, state.stationarity, left_out, mirrored
    return to_device(Result(state.transform, status, least, state.history, doubts, *measured))


def _run_stages(
    plan: Plan, subjects: Sequence[Subject[Volume]], key: Any, initial: Transform | None, observer: Observer
) -> State:
    """Run each stage from where the one before ended. A symmetric one needs both directions, and is left out."""
    scene = scene_of(subjects[0].image, subjects[1].image)
    state = State.first(plan, subjects, key, observer, scene, initial)
    for stage, levels, following in zip(plan.stages, plan.levels, (*plan.stages[1:], None), strict=True):
        if isinstance(stage, Search):
            state = run_search(state, stage) if initial is None else state
        elif stage.name in FAMILIES:
            state = run_linear(state, stage, levels, following)
        elif stage.name != "symmetric":
            state = run_deformable(state, stage, levels)
    return state
