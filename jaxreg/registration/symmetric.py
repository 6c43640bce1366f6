"""The symmetric model: both images move towards a midpoint, in a few steps that are each a certified spline.

A step resamples both onto the midpoint's grid, and fits a spline u from each to the other. Each image then moves by
v = (u_other - u_own) / 4, which is half of the way up to terms of third order.
"""

from collections.abc import Sequence
from typing import Any

from jax import Array

from jaxreg.backend.arrays import namespace, stop_gradient, to_host
from jaxreg.backend.kernels import portable
from jaxreg.backend.loops import while_loop
from jaxreg.core.struct import unchecked
from jaxreg.image import geometry
from jaxreg.image.interpolation import cubic_coefficients
from jaxreg.metrics import Landmarks
from jaxreg.optim import Stop
from jaxreg.planning.stage import Stage
from jaxreg.planning.symmetric import reversed_stage, steps_of
from jaxreg.registration import midpoint
from jaxreg.registration.run import Progress, Run
from jaxreg.transforms import Affine, BSpline, Composed, Inverse, Transform
from jaxreg.transforms.certificate import bound_chain
from jaxreg.transforms.composed import parts_of

_LEAST, _SHORTER, _TRIES = 5e-3, 0.8, 30
"""A spline whose det J is not proved above the first is scaled by the second, at most so many times."""
_HOW = "cubic"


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


def _report(run: Run, ways: Sequence[Run]) -> None:
    """Add a step to the record. The verdict proves the halves, so it needs nothing of the whole way's constraint."""
    run.history += ways[0].history
    for outcome in (outcome for way in ways[::-1] for outcome in way.outcomes):
        stop = outcome.trace.stop
        stop = namespace(stop).where(stop == Stop.INFEASIBLE.value, Stop.ITERATIONS.value, stop)
        run.outcomes.append(outcome._replace(trace=outcome.trace.replace(stop=stop), certificate=None))


def meet_halfway(run: Run, back: Run, initial: Transform | None) -> Progress:
    """Run a symmetric plan, given a run for each direction."""
    if not isinstance(initial, Affine | None):
        raise ValueError("The symmetric model starts from an affine, but initial is a deformation. Use 'bspline'.")
    plan, stage, runs = run.plan.midpoint, run.plan.stages[-1], (run, back)
    assert plan is not None and isinstance(stage, Stage)
    starts = (initial, None if initial is None else initial.inverse())
    found = [own.advance(start, len(own.plan.stages) - 1) for own, start in zip(runs, starts, strict=True)]
    evidence = [own.hear(x.transform).evidence for own, x in zip(runs, found, strict=True)]
    frames = [own.pair.frame for own in runs]
    matrices = midpoint.agreed(frames, [x.transform.matrix for x in found], evidence)  # type: ignore[attr-defined]
    affine, halves = midpoint.locate(frames, matrices, plan.fixed.shape)

    paths: list[Any] = [[unchecked(Affine, half)] for half in halves]
    steps, identity = steps_of(stage), Affine.identity(run.fixed.ndim)
    for step, levels in zip(steps, plan.levels, strict=True):
        chains, how = [Composed(tuple(path)) for path in paths], _HOW if step is steps[-1] else "linear"
        sides = [
            midpoint.resample(x.sides[0], y, affine, plan.fixed.shape, how) for x, y in zip(runs, chains, strict=True)
        ]
        step = step.replace(landmarks=_landmarks_between(stage.landmarks, chains))
        ways = [Run(plan, sides, run.key, run.observe), Run(plan, sides[::-1], run.key, None)]
        fields: list[Any] = []
        for way, own in zip(ways, (step, reversed_stage(step)), strict=True):
            way.stiffness = run.chosen
            fields.append(parts_of(way.stage(own, levels, identity, differentiable=True))[0])  # type: ignore[arg-type]
        run.chosen = run.chosen * (ways[0].chosen * ways[1].chosen) ** 0.5
        _report(run, ways)
        for path, own, other in zip(paths, fields, fields[::-1], strict=True):
            path.insert(0, _proved(_spline((other.coefficients - own.coefficients) / 4, own.affine)))

    inwards = [_fitted_inverse(field, paths[0][0]) for field in paths[0][-2::-1]]
    transform = _in_fixed_space([*inwards, *paths[1][:-1]], halves)
    runner_up_ratio = namespace(found).maximum(found[0].runner_up_ratio, found[1].runner_up_ratio)
    return Progress(transform, transform.parts[-1], runner_up_ratio)
