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
from jaxreg.backend.loops import map_alike, while_loop
from jaxreg.backend.ops import matmul
from jaxreg.core.struct import unchecked
from jaxreg.image import geometry
from jaxreg.objective.level import LevelPlan, geometry_of
from jaxreg.objective.minimize import Outcome
from jaxreg.optim import Stop
from jaxreg.planning.stage import Stage
from jaxreg.planning.symmetric import steps_of
from jaxreg.registration.history import Iteration, Observer
from jaxreg.registration.stages import midpoint
from jaxreg.registration.stages.deformable import run_deformable
from jaxreg.registration.state import State
from jaxreg.transforms import Affine, BSpline, Composed, Inverse, Transform
from jaxreg.transforms.approximation import knots_of, through_knots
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
    knots = knots_of(like)
    return _proved(through_knots(like, to_host(Inverse(field)(knots)) - knots))


@portable()
def _in_fixed_space(fields: list[BSpline], halves: list[Array]) -> Composed:
    parts = [_spline(field.coefficients @ halves[0][:-1, :-1].T, halves[0] @ field.affine) for field in fields]
    return Composed((*parts, unchecked(Affine, halves[1] @ geometry.invert(halves[0]))))


def _whole(step: Transform, paths: Sequence[Transform]) -> Transform:
    """Return a map between the two images on the midpoint's grid as one from the fixed image to the moving one."""
    return stop_gradient(Composed((Inverse(paths[0]), step, paths[1])))


def _with_step(
    state: State, step: Stage, plans: Sequence[LevelPlan], pair: list[Any], paths: Sequence[Transform]
) -> tuple[State, list[Any]]:
    """Fit a spline from each of a pair on the midpoint's grid to the other. Return the new state and the splines."""
    plan, (on_iteration, on_level), marks = state.plan.midpoint, state.observer, step.landmarks
    points = [] if marks is None else [Inverse(paths[0])(marks.fixed), Inverse(paths[1])(marks.moving)]

    def tell(iteration: Iteration) -> None:
        assert on_iteration is not None
        on_iteration(iteration._replace(transform=to_device(_whole(iteration.transform, paths))))

    def one_way(way: tuple[Any, ...]) -> tuple[Any, ...]:
        subjects, points = way
        assert plan is not None
        own = step if marks is None else step.replace(landmarks=marks.replace(fixed=points[0], moving=points[1]))
        observer = Observer(tell if on_iteration is not None and subjects is pair else None, on_level)
        measured = None if step.adaptive else state.stiffness
        end = run_deformable(
            State.first(plan, subjects, state.key, observer)._replace(axes=state.axes), own, plans, measured
        )
        measures = end.stiffness, end.stationarity, end.fraction_at_floor
        return parts_of(end.transform)[0], end.history, end.outcomes, *measures

    ways = map_alike(one_way, [(pair, points), (pair[::-1], points[::-1])])
    fields, histories, outcomes, stiffnesses, distances, fractions = zip(*ways, strict=True)
    at_floor = [x for x in (state.fraction_at_floor, *fractions) if x is not None]
    return state._replace(
        history=(*state.history, *(level.replace(transform=_whole(level.transform, paths)) for level in histories[0])),
        outcomes=(*state.outcomes, *map(_unproved, outcomes[1] + outcomes[0])),
        stiffness=state.stiffness * (stiffnesses[0] * stiffnesses[1]) ** 0.5,
        stationarity=_largest([state.stationarity, *distances]),
        fraction_at_floor=_largest(at_floor) if at_floor else None,
    ), list(fields)


def _unproved(outcome: Outcome) -> Outcome:
    """The status comes from a proof of the halves, so that of the whole way does not count."""
    stop = outcome.trace.stop
    stop = namespace(stop).where(stop == Stop.INFEASIBLE.value, Stop.ITERATIONS.value, stop)
    return outcome._replace(trace=outcome.trace.replace(stop=stop), certificate=None)


def _largest(values: list[Any]) -> Array:
    return functools.reduce(namespace(values).maximum, values)


def run_symmetric(state: State, back: State) -> State:
    """Run the last stage of a symmetric plan, given the state after the linear stages in each direction."""
    plan, stage, both = state.plan.midpoint, state.plan.stages[-1], (state, back)
    assert plan is not None and isinstance(stage, Stage)
    frames = [geometry_of(x.fixed.image.affine, x.fixed.image.extent, x.moving.image.affine)[0] for x in both]
    matrices = midpoint.agreed(frames, [x.transform.matrix for x in both], [x.score().value for x in both])  # type: ignore[attr-defined]
    affine, halves = midpoint.locate(frames, matrices, plan.fixed.shape)

    if stage.along is not None:  # The steps see the moving image's axes from the midpoint.
        state = state._replace(axes=matmul(geometry.invert(halves[1])[:-1, :-1], state.moving_axes))

    # Each path leads from the midpoint to one image.
    paths, steps = [Composed((unchecked(Affine, half),)) for half in halves], steps_of(stage)
    for step, plans in zip(steps, plan.levels, strict=True):
        how = "cubic" if step is steps[-1] else "linear"
        resample = functools.partial(midpoint.resample, affine=affine, shape=plan.fixed.shape, how=how)
        pair = map_alike(resample, [(x.fixed, path) for x, path in zip(both, paths, strict=True)])
        state, fields = _with_step(state, step, plans, pair, paths)
        halfway = [
            _spline((other.coefficients - own.coefficients) / 4, own.affine) for own, other in (fields, fields[::-1])
        ]
        paths = [Composed((move, *path.parts)) for move, path in zip(map_alike(_proved, halfway), paths, strict=True)]

    inwards = [_fitted_inverse(field, paths[0].parts[0]) for field in paths[0].parts[-2::-1]]  # type: ignore[arg-type]
    transform = _in_fixed_space([*inwards, *paths[1].parts[:-1]], halves)
    return state.with_transform(transform.parts[-1])._replace(
        transform=transform,
        rivalled=state.rivalled | back.rivalled,
        mirrored=state.mirrored | back.mirrored,
        stationarity=_largest([state.stationarity, back.stationarity]),
    )
