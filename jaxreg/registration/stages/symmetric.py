"""The symmetric model: both images move towards a midpoint, in a few steps that are each a certified spline.

A step resamples both onto the midpoint's grid, and fits a spline u from each to the other. Each image then moves by
v = (u_other - u_own) / 4, which is half of the way up to terms of third order.
"""

import functools
from collections.abc import Sequence
from typing import Any

from jax import Array

from jaxreg.backend.arrays import namespace, stop_gradient, to_device, to_host
from jaxreg.backend.kernels import portable
from jaxreg.backend.loops import while_loop
from jaxreg.core.struct import unchecked
from jaxreg.image import geometry
from jaxreg.image.interpolation import cubic_coefficients
from jaxreg.metrics import Landmarks
from jaxreg.objective.level import geometry_of
from jaxreg.optim import Stop
from jaxreg.planning.stage import Stage
from jaxreg.planning.symmetric import reversed_stage, steps_of
from jaxreg.registration.history import Observer
from jaxreg.registration.stages import midpoint
from jaxreg.registration.stages.deformable import run_deformable
from jaxreg.registration.state import State
from jaxreg.transforms import Affine, BSpline, Composed, Inverse, Transform
from jaxreg.transforms.certificate import bound_chain
from jaxreg.transforms.composed import parts_of

_LEAST, _SHORTER, _TRIES = 5e-3, 0.8, 30
"""A spline whose det J is not proved above the first is scaled by the second, at most so many times."""


def _spline(coefficients: Array, affine: Array) -> BSpline:
    return unchecked(BSpline, coefficients, affine, "edge", False)


@portable()
def _proved(field: BSpline) -> BSpline:
    """Return a spline, shortened if need be until it is proved to fold nowhere."""
    xp, known = namespace(field), stop_gradient(field)

    def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
        tries, scale, _ = state
        scale = xp.where(tries > 0, _SHORTER * scale, scale)
        bound = bound_chain(_spline(scale * known.coefficients, known.affine), everywhere=True).lower_bound
        return tries + 1, scale, bound > _LEAST

    start = xp.int32(0), xp.ones((), known.coefficients.dtype), xp.asarray(False)
    _, scale, _ = while_loop(lambda state: ~state[2] & (state[0] < _TRIES), attempt, start)
    return _spline(scale * field.coefficients, field.affine)


def _fitted_inverse(field: BSpline, like: BSpline) -> BSpline:
    """Return the spline that passes through a field's inverse at the knots of another."""
    axes = geometry.index_axes(like.shape, like.affine)
    knots = geometry.join(geometry.map_coordinates(like.affine, geometry.mesh(axes)))
    moves = to_host(Inverse(field)(knots)) - knots
    xp = namespace(moves)
    return _proved(_spline(xp.moveaxis(cubic_coefficients(xp.moveaxis(moves, -1, 0), like.ndim), 0, -1), like.affine))


@portable()
def _in_fixed_space(fields: list[BSpline], halves: list[Array]) -> Composed:
    parts = [_spline(field.coefficients @ halves[0][:-1, :-1].T, halves[0] @ field.affine) for field in fields]
    return Composed((*parts, unchecked(Affine, halves[1] @ geometry.invert(halves[0]))))


def _landmarks_between(landmarks: Landmarks | None, paths: Sequence[Transform]) -> Landmarks | None:
    if landmarks is None:
        return None
    points = (landmarks.fixed, landmarks.moving)
    fixed, moving = (Inverse(path)(own) for path, own in zip(paths, points, strict=True))
    return landmarks.replace(fixed=fixed, moving=moving)


def _observing(observer: Observer, paths: Sequence[Transform]) -> Observer:
    if (callback := observer.on_iteration) is None:
        return observer
    return observer._replace(
        on_iteration=lambda x: callback(x._replace(transform=to_device(_whole(x.transform, paths))))
    )


def _whole(step: Transform, paths: Sequence[Transform]) -> Transform:
    """Return a map between the two images on the midpoint's grid as one from the fixed image to the moving one."""
    return stop_gradient(Composed((Inverse(paths[0]), step, paths[1])))


def _with_step(state: State, ways: Sequence[State], paths: Sequence[Transform]) -> State:
    """Record both ways of a step. The status comes from a proof of the halves, so their own proofs do not count."""
    history = [level.replace(transform=_whole(level.transform, paths)) for level in ways[0].history]
    outcomes = []
    for outcome in (*ways[1].outcomes, *ways[0].outcomes):
        stop = outcome.trace.stop
        stop = namespace(stop).where(stop == Stop.INFEASIBLE.value, Stop.ITERATIONS.value, stop)
        outcomes.append(outcome._replace(trace=outcome.trace.replace(stop=stop), certificate=None))
    return state._replace(
        history=(*state.history, *history),
        outcomes=(*state.outcomes, *outcomes),
        stiffness=state.stiffness * (ways[0].stiffness * ways[1].stiffness) ** 0.5,
        stationarity=_largest([way.stationarity for way in (state, *ways)]),
    )


def _largest(values: list[Any]) -> Array:
    return functools.reduce(namespace(values).maximum, values)


def run_symmetric(state: State, back: State) -> State:
    """Run the last stage of a symmetric plan, given the state after the linear stages in each direction."""
    plan, stage, both = state.plan.midpoint, state.plan.stages[-1], (state, back)
    assert plan is not None and isinstance(stage, Stage)
    frames = [geometry_of(x.fixed.image.affine, x.fixed.image.extent, x.moving.image.affine)[0] for x in both]
    matrices = midpoint.agreed(frames, [x.transform.matrix for x in both], [x.score().value for x in both])  # type: ignore[attr-defined]
    affine, halves = midpoint.locate(frames, matrices, plan.fixed.shape)

    # Each path leads from the midpoint to one image.
    paths, steps = [Composed((unchecked(Affine, half),)) for half in halves], steps_of(stage)
    for step, plans in zip(steps, plan.levels, strict=True):
        how = "cubic" if step is steps[-1] else "linear"
        pair = [
            midpoint.resample(x.fixed, path, affine, plan.fixed.shape, how) for x, path in zip(both, paths, strict=True)
        ]
        step = step.replace(landmarks=_landmarks_between(stage.landmarks, paths))
        observers = _observing(state.observer, paths), state.observer._replace(on_iteration=None)
        ways = [
            run_deformable(State.first(plan, subjects, state.key, observer), own, plans, state.stiffness)  # type: ignore[arg-type]
            for subjects, own, observer in zip((pair, pair[::-1]), (step, reversed_stage(step)), observers, strict=True)
        ]
        state = _with_step(state, ways, paths)
        fields: list[Any] = [parts_of(way.transform)[0] for way in ways]
        paths = [
            Composed((_proved(_spline((other.coefficients - own.coefficients) / 4, own.affine)), *path.parts))
            for path, own, other in zip(paths, fields, fields[::-1], strict=True)
        ]

    inwards = [_fitted_inverse(field, paths[0].parts[0]) for field in paths[0].parts[-2::-1]]  # type: ignore[arg-type]
    transform = _in_fixed_space([*inwards, *paths[1].parts[:-1]], halves)
    return state.with_transform(transform.parts[-1])._replace(
        transform=transform,
        runner_up_ratio=_largest([state.runner_up_ratio, back.runner_up_ratio]),
        stationarity=_largest([state.stationarity, back.stationarity]),
    )
