"""Following a linear motion frame by frame, by Rühaak's matrix-free Gauss-Newton."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.backend.arrays import cast, float_type, is_traced, to_device, to_host
from jaxreg.backend.boundary import allowing_nan
from jaxreg.backend.kernels import kernel
from jaxreg.backend.ops import select
from jaxreg.cohort.series.windows import ALIKE, Likeness, in_windows, window_shape
from jaxreg.core import trees
from jaxreg.core.names import choose
from jaxreg.core.struct import unchecked
from jaxreg.image import geometry
from jaxreg.image.image import Image
from jaxreg.image.intensities import normalize
from jaxreg.image.pyramid import shrink
from jaxreg.image.subject import Subject
from jaxreg.image.volume import Layout, Volume
from jaxreg.io.images.formats import as_beside, as_image, as_mask
from jaxreg.job import Job, as_transform
from jaxreg.metrics import NGF, SSD, Metric
from jaxreg.objective.level import LevelData, geometry_of, make_objective
from jaxreg.objective.problems import make_problem
from jaxreg.optim import Stop
from jaxreg.planning.resolution import reduction
from jaxreg.planning.stage import Level, Stage, directions_of
from jaxreg.registration import checks
from jaxreg.registration.arrangement import arrange
from jaxreg.registration.doubts import Doubt
from jaxreg.registration.history import LevelHistory
from jaxreg.registration.result import Result, Status
from jaxreg.registration.stages.levels import level_setting
from jaxreg.registration.status import LEAST_OVERLAP
from jaxreg.transforms import Affine
from jaxreg.transforms.affine import FAMILIES
from jaxreg.transforms.certificate import bound_chain

EXPLAINED = 0.05
"""A frame has the reference's contrast if, aligned and blurred, it differs by less than this share of its variance."""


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
    """A frame's result, and the share of the reference's variance by which it still differs."""

    result: Result
    unexplained: Array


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

    Example:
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
        self._mask, self._detect_padding, self._dtype = mask, bool(detect_padding), float_type(reference.data)
        self._known = self._prepare(reference)

    def _prepare(self, frame: Image) -> tuple[Image, Layout, list[LevelData], tuple[int, ...]]:
        """Return what all frames on one grid share: the grid, its layout, the levels without a frame, and a window."""
        plan = Job.of(self._reference, frame).plan([self._stage])
        (stage,), (plans,) = plan.stages, plan.levels
        assert isinstance(stage, Stage)
        fixed = normalize(arrange(self._reference, self._mask, plan.fixed, self._dtype), self._detect_padding)
        affine = arrange(frame, None, plan.moving, self._dtype).affine
        place, to_moving = geometry_of(fixed.affine, fixed.extent, affine, plan.fixed.reduction)
        axes = None if stage.along is None else geometry.orthonormal(directions_of(frame.affine[:-1], stage.along))
        levels = []
        for level, own in zip(stage.levels or (), plans, strict=True):
            image = Subject(shrink(fixed, own.fixed, place.unit * (level.smoothing or 0)))
            setting = level_setting(stage, level, None)
            levels.append(cast(LevelData(own, setting, image, None, place, to_moving, None, (), axes), self._dtype))  # type: ignore[arg-type]
        window = window_shape(
            levels[-2].fixed.image.values.shape[1:], np.multiply(place.spacing, plans[-2].fixed).tolist()
        )
        return frame.replace(data=np.broadcast_to(np.uint8(0), frame.shape)), plan.moving, to_device(levels), window

    def _volume(self, frame: Any) -> tuple[Volume, Any]:
        """Return a frame as the solver takes it, and what `_prepare` gives for its grid."""
        frame, known = as_beside(frame, self._reference, "frame"), self._known
        if frame.data.shape != known[0].shape or not np.array_equal(frame.affine, known[0].affine):
            checks.check_shapes(self._reference, frame, ("reference", "frame"), multichannel=False)
            self._known = known = self._prepare(frame)
        return normalize(arrange(frame, None, known[1], self._dtype), self._detect_padding), known

    def _follow(self, volume: Volume, known: Any, previous: Any) -> Tracked:
        identity = start = np.eye(volume.ndim + 1, dtype=self._dtype)
        if previous is not None:
            transform = as_transform(previous, "previous")
            if not isinstance(transform, Affine) or transform.ndim != volume.ndim:
                raise ValueError(f"previous must be a linear {volume.ndim}D transform, or a result that has one.")
            start = cast(to_host(transform.matrix), self._dtype)
            if isinstance(previous, Result):
                start = select(previous.ok & (previous.doubt_code == 0), start, identity)
        with allowing_nan():
            found = _track(known[2], volume, start, known[3])
            if is_traced(found) or start is identity or not (found.result.doubts or self._differs(found)):
                return found
            again = _track(known[2], volume, identity, known[3])  # It may have jumped back.
        costs = [float(x.result.history[-1].terms["metric"]) if x.result.ok else math.inf for x in (found, again)]
        return again if costs[1] < costs[0] else found

    def _differs(self, found: Tracked) -> bool:
        return type(self._stage.metric) is SSD and float(found.unexplained) > EXPLAINED

    def track(self, frame: Any, previous: Any = None) -> Result:
        """Find the transform from the reference to a frame. Nothing is raised or warned of for a frame that fails.

        Args:
            frame: an image, or a bare array on the reference's grid.
            previous: a transform or the last frame's `Result`, to start from. A failed or doubted one is ignored.

        Returns:
            A `Result`. It has the doubt `UNMATCHED` if the frame is unlike the reference in the end.
        """
        return self._follow(*self._volume(frame), previous).result


@kernel("window", small=True, products=True, hot=True)
def _track(levels: list[LevelData], volume: Volume, start: Array, window: tuple[int, ...]) -> Tracked:
    first, history, failures = levels[0], [], []
    matrix = FAMILIES[first.setting.model].nearest(start, first.frame.centre, first.directions)
    zero = jnp.zeros(first.model.size, start.dtype)  # type: ignore[attr-defined]
    for number, level in enumerate(levels):
        moving = Subject(shrink(volume, level.plan.moving, level.setting.smoothing * level.frame.unit))
        level = level.replace(moving=moving, previous=unchecked(Affine, matrix))
        objective, setting = make_objective(level), level.setting
        batch = objective.weigh(setting.sampler.prepare(objective.fixed, level.plan.strides)(()), zero)
        problem = make_problem(objective, batch, zero, level.resolution)
        solution = setting.optimizer.run(problem, zero, setting.iterations, level.plan.capacity)
        transform, trace = level.transform(solution.params), solution.trace
        matrix, counts = transform.matrix, (trace.iterations, trace.evaluations, trace.stop)  # type: ignore[attr-defined]
        distance = jnp.where(trace.stop == Stop.ITERATIONS.value, 1, setting.optimizer.stopping.step)  # type: ignore[attr-defined]
        terms, costs = {"metric": solution.value}, jnp.nan_to_num(trace.costs)
        history.append(LevelHistory(setting.model, level.plan.shrink, *counts, terms, distance, transform, costs))
        failures.append((trace.stop == Stop.NOT_FINITE.value, batch.overlap < LEAST_OVERLAP))
        if number == len(levels) - 2:
            pair, weights = jnp.concatenate([batch.fixed[0], objective.warp(solution.params, batch)[0]]), batch.weights

    share = trees.divide(weights, weights.sum())
    unexplained = trees.divide(
        (share * (pair[1:] - pair[:1]) ** 2).sum(), (share * (pair[:1] - (share * pair[:1]).sum()) ** 2).sum()
    )
    alike = Likeness.of(in_windows(pair, window), in_windows(jnp.concatenate([weights, weights]), window)).pairs[0, 1]
    not_finite, apart = jnp.array(failures).any(0)
    blank = jnp.all(jnp.asarray(volume.scale) <= 0)
    statuses = [x.value for x in (Status.NO_CONTRAST, Status.NOT_FINITE, Status.NO_OVERLAP)]
    least = bound_chain(transform, everywhere=False).lower_bound
    code = jnp.select(
        [blank, not_finite, apart, ~(least > 0)], [*statuses, Status.FOLDED.value], Status.OK.value
    ).astype(jnp.int32)
    doubts = jnp.where((code == 0) & (alike < 2 * ALIKE), Doubt.UNMATCHED.value, 0).astype(jnp.int32)
    return Tracked(Result(transform, code, least, tuple(history), doubts, 1.0, distance), unexplained)
