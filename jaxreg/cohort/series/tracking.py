"""Following a linear motion frame by frame, by Rühaak's matrix-free Gauss-Newton."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.backend.arrays import cast, float_type, is_traced, to_device
from jaxreg.backend.boundary import allowing_nan
from jaxreg.backend.kernels import kernel
from jaxreg.cohort.series.windows import ALIKE, Likeness, in_windows, window_shape
from jaxreg.core import trees
from jaxreg.core.names import choose
from jaxreg.core.struct import unchecked
from jaxreg.image import geometry
from jaxreg.image.image import Image
from jaxreg.image.pattern import without_pattern
from jaxreg.image.pyramid import shrink
from jaxreg.image.subject import Subject
from jaxreg.image.volume import Volume
from jaxreg.io.images.formats import as_beside, as_image, as_mask
from jaxreg.job import Job, as_transform
from jaxreg.metrics import NGF, SSD, Metric
from jaxreg.objective.level import LevelData, geometry_of, make_objective
from jaxreg.objective.minimize import Outcome
from jaxreg.objective.problems import make_problem
from jaxreg.objective.samplers import Samples, Sites, jittered_samples
from jaxreg.objective.solver import Findings
from jaxreg.optim import Stop
from jaxreg.planning.plan import Plan
from jaxreg.planning.resolution import reduction
from jaxreg.planning.stage import Level, Stage, directions_of
from jaxreg.registration import checks
from jaxreg.registration.arrangement import arrange, left_out_of, scaled
from jaxreg.registration.doubts import Doubt
from jaxreg.registration.history import LevelHistory
from jaxreg.registration.result import Result, Status
from jaxreg.registration.stages.levels import level_setting
from jaxreg.registration.status import LEAST_OVERLAP, first_failure
from jaxreg.transforms import Affine
from jaxreg.transforms.affine import FAMILIES
from jaxreg.transforms.certificate import bound_chain

_EXPLAINED = 0.05
"""A frame has the reference's contrast if, aligned and blurred, it differs by less than this share of its variance."""
_SAMPLES = (6_000, 40_000)
"""Enough for a coarse level, and for the last. Neighbours in a blurred image tell much the same."""
_WELL_ALIKE = 0.8
"""A frame that differs by more is doubted, unless its windows are this alike. Then only its brightness has changed."""


def tracks(metric: Metric | None) -> bool:
    return metric is None or type(metric) in (SSD, NGF)


def frame_stage(model: str, metric: Any, like: Image) -> Stage:
    """Return the stage that fits a linear model to one frame. Its last level's blur keeps noise from pulling on it."""
    zoom = math.prod(reduction(like)) ** (1 / like.ndim)
    side = math.prod(like.shape) ** (1 / like.ndim) / zoom
    coarse = max(2, 1 << math.floor(math.log2(max(side / 24, 1))))
    levels = [(coarse, coarse), *((1 << k, 2.0 ** (k - 1)) for k in range(coarse.bit_length() - 1, 0, -2)), (1, 0.7)]
    return Stage(model, metric, levels=[Level(round(step * zoom), 30, float(blur * zoom)) for step, blur in levels])


class Tracked(NamedTuple):
    """A frame's result, and whether its intensities still differ from the reference's by more than SSD allows."""

    result: Result
    differs: Array


class _Prepared(NamedTuple):
    """What all frames on one grid share. The levels lack a moving image, and each has its samples' arrays."""

    grid: Image
    plan: Plan
    levels: list[LevelData]
    samples: list[tuple[Any, ...]]
    window: tuple[int, ...]


class _Arrived(NamedTuple):
    """A frame as the solver takes it, what is prepared for it, and its result's `left_out`."""

    volume: Volume
    known: _Prepared
    left_out: dict[str, Any]


class Tracker:
    """Finds the linear motion of one frame after another, as they arrive.

    It prepares the reference once. The first frame compiles a program, which is kept in the cache. Frames must have
    the reference's contrast, unless the metric is "ngf".

    Args:
        reference: an `Image`, or anything that `register` takes for one.
        model: "translation", "rigid", "similarity" or "affine".
        mask: the part of the reference that counts.
        metric: "ssd" or "ngf", or one of those as an object.
        along: as for `register`.
        detect_padding: as for `register`.

    Examples:
        >>> tracker, result = jaxreg.cohort.Tracker(fixed), None
        >>> for shift in (1, 2, 3):
        ...     result = tracker.track(np.roll(fixed.data, shift, 0), result)
        >>> result.transform([30, 20]).round().tolist()
        [33.0, 20.0]
    """

    def __init__(
        self,
        reference: Any,
        model: str = "rigid",
        *,
        mask: Any = None,
        metric: Any = "ssd",
        along: str | None = None,
        detect_padding: bool = True,
    ) -> None:
        choose("model of a Tracker", model, FAMILIES)
        self._reference = reference = as_image(reference, "reference")
        checks.check_shapes(reference, reference, ("reference", "reference"), multichannel=False)
        self._stage = frame_stage(model, metric or "ssd", reference).replace(along=along)
        if not tracks(self._stage.metric):
            raise ValueError(f"A Tracker runs Gauss-Newton, which needs the metric 'ssd' or 'ngf', not {metric!r}.")
        checks.check_mask(mask := as_mask(mask, reference, "mask"), reference, "mask")
        checks.check_contents(reference, mask, "reference", "mask")
        self._detect_padding, self._dtype = bool(detect_padding), float_type(reference.data)
        plan = Job.of(reference, reference).plan([self._stage])
        self._fixed, self._padding = scaled(reference, mask, plan.fixed, self._dtype, self._detect_padding)
        self._known = self._prepare(self._fixed, reference, plan)

    def _prepare(self, fixed: Volume, frame: Image, plan: Plan) -> _Prepared:
        (stage,), (plans,) = plan.stages, plan.levels
        assert isinstance(stage, Stage)
        affine = arrange(frame, None, plan.moving, self._dtype).affine
        place, to_moving = geometry_of(fixed.affine, fixed.extent, affine, plan.fixed.reduction)
        axes = None if stage.along is None else geometry.orthonormal(directions_of(frame.affine[:-1], stage.along))
        levels, samples = [], []
        for level, own in zip(stage.levels or (), plans, strict=True):
            image, setting = (
                shrink(fixed, own.fixed, place.unit * (level.smoothing or 0)),
                level_setting(stage, level, None),
            )
            levels.append(LevelData(own, setting, Subject(image), None, place, to_moving, None, (), axes))  # type: ignore[arg-type]
            enough, jitters = _SAMPLES[own is plans[-1]], stage.metric.pointwise
            samples.append(
                jittered_samples(image, enough) if jitters else setting.sampler.prepare(image, own.strides)(())
            )
        window = window_shape(samples[-2].weights.shape[1:], np.multiply(place.spacing, plans[-2].fixed).tolist())
        grid = frame.replace(data=np.broadcast_to(np.uint8(0), frame.shape))
        arrays = [(own.sites.axes, own.values, own.weights) for own in samples]
        return _Prepared(grid, plan, *to_device(cast((levels, arrays), self._dtype)), window)  # type: ignore[call-arg]

    def _receive(self, frame: Any) -> _Arrived:
        frame, known = as_beside(frame, self._reference, "frame"), self._known
        if is_traced(frame):
            raise TypeError("A Tracker runs on the host. Under jit or vmap, use jaxreg.solve or cohort.align_group.")
        if frame.data.shape != known.grid.shape or not np.array_equal(frame.affine, known.grid.affine):
            checks.check_shapes(self._reference, frame, ("reference", "frame"), multichannel=False)
            self._known = known = self._prepare(self._fixed, frame, Job.of(self._reference, frame).plan([self._stage]))
        volume, padding = scaled(frame, None, known.plan.moving, self._dtype, self._detect_padding)
        (fixed, volume), pattern = (
            without_pattern([self._fixed, volume]) if self._detect_padding else ([self._fixed, volume], 0 * padding)
        )
        known = self._prepare(fixed, frame, known.plan) if pattern > 0 else known
        return _Arrived(volume, known, left_out_of(self._padding, padding, pattern))

    def _follow(self, frame: _Arrived, previous: Any) -> Tracked:
        found = self._fit(frame.volume, frame.known, previous)
        return found._replace(result=found.result.replace(left_out=frame.left_out))

    def _fit(self, volume: Volume, known: _Prepared, previous: Any) -> Tracked:
        identity = start = np.eye(volume.ndim + 1, dtype=self._dtype)
        if previous is not None:
            transform = as_transform(previous, "previous")
            if not isinstance(transform, Affine) or transform.ndim != volume.ndim:
                raise ValueError(f"previous must be a linear {volume.ndim}D transform, or a result that has one.")
            if not isinstance(previous, Result) or (previous.ok and not previous.doubts):
                start = np.asarray(transform.matrix, self._dtype)
        with allowing_nan():
            found = _track(known.levels, known.samples, volume, start, known.window)
            if start is identity or (found.result.ok and not found.result.doubts and not found.differs):
                return found
            again = _track(known.levels, known.samples, volume, identity, known.window)  # It may have jumped back.
        costs = [float(x.result.history[-1].terms["metric"]) if x.result.ok else math.inf for x in (found, again)]
        return again if costs[1] < costs[0] else found

    def track(self, frame: Any, previous: Any = None) -> Result:
        """Find the transform from the reference to a frame. Nothing is raised or warned of for a frame that fails.

        Args:
            frame: an image, or a bare array on the reference's grid.
            previous: a transform or the last frame's `Result`, to start from. A failed or doubted one is ignored.

        Returns:
            A `Result`. It has the doubt `UNMATCHED` if the frame is unlike the reference in the end.
        """
        return self._follow(self._receive(frame), previous).result


@kernel("window", small=True, products=True, hot=True)
def _track(
    levels: list[LevelData], samples: list[tuple[Any, ...]], volume: Volume, start: Array, window: tuple[int, ...]
) -> Tracked:
    first, history, pairs, overlaps = levels[0], [], [], []
    # Rounding would otherwise add up over a long stream, until a rotation is none.
    transform: Any = unchecked(
        Affine, FAMILIES[first.setting.model].nearest(start, first.frame.centre, first.directions)
    )
    zero = jnp.zeros(first.model.size, start.dtype)  # type: ignore[attr-defined]
    for level, (axes, values, weights) in zip(levels, samples, strict=True):
        moving = shrink(volume, level.plan.moving, level.setting.smoothing * level.frame.unit)
        level = level.replace(moving=Subject(moving), previous=transform)
        objective, setting = make_objective(level), level.setting
        batch = objective.weigh(Samples(Sites(axes, True), values, weights, 1.0), zero)
        problem = make_problem(objective, batch, zero, level.resolution)
        solution, step = setting.optimizer._descend(problem, zero, setting.iterations, level.plan.capacity)  # type: ignore[attr-defined]
        transform, findings = (
            level.transform(solution.params),
            Findings.of(level, problem, batch.overlap, solution.value, {}, step),
        )
        history.append(LevelHistory.of(level, Outcome(None, None, solution.trace, findings), transform))
        overlaps.append(batch.overlap)
        pairs.append((batch.fixed[0], objective.warp(solution.params, batch)[0], batch.weights))

    least = bound_chain(transform, everywhere=False).lower_bound
    failures = {
        Status.NO_CONTRAST: jnp.all(jnp.asarray(volume.scale) <= 0),
        Status.NOT_FINITE: (jnp.array([level.stop for level in history]) == Stop.NOT_FINITE.value).any(),
        Status.NO_OVERLAP: jnp.array(overlaps).min() < LEAST_OVERLAP,
        Status.FOLDED: ~(least > 0),
    }
    code = first_failure(failures)
    unexplained, alike = _compared(*pairs[-2], window)
    differs = (code == Status.OK.value) & (unexplained > _EXPLAINED) & (type(setting.metric) is SSD)
    unmatched = (code == Status.OK.value) & (alike < jnp.where(differs, _WELL_ALIKE, ALIKE))
    doubts = jnp.where(unmatched, Doubt.UNMATCHED.value, 0).astype(jnp.int32)
    return Tracked(Result(transform, code, least, tuple(history), doubts, 1.0, findings.stationarity), differs)


def _compared(fixed: Array, warped: Array, weights: Array, window: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the share of the fixed image's variance by which two differ, and how alike their windows are."""
    share = trees.divide(weights, weights.sum())
    variance = (share * (fixed - (share * fixed).sum()) ** 2).sum()
    both = (in_windows(jnp.concatenate(pair), window) for pair in ((fixed, warped), (weights, weights)))
    return trees.divide((share * (warped - fixed) ** 2).sum(), variance), Likeness.of(*both).pairs[0, 1]
