"""One registration between its stages: its images, and each stage's levels in turn."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxreg.backend.arrays import cast, is_traced, namespace, runs_on_host, stop_gradient
from jaxreg.backend.kernels import portable
from jaxreg.backend.loops import cond, for_each
from jaxreg.constraints import Constraint
from jaxreg.core import trees
from jaxreg.core.struct import unchecked
from jaxreg.image.pyramid import LevelImage, unchanged
from jaxreg.image.volume import Volume
from jaxreg.metrics import MIND, SSD, Metric
from jaxreg.objective.descriptors import with_descriptors
from jaxreg.objective.implicit import optimum
from jaxreg.objective.level import LevelData, Shapes, Terms, assemble, describe_pair, refine
from jaxreg.objective.minimize import Outcome, run_level
from jaxreg.objective.solvers import runs_in_parts
from jaxreg.planning.plan import LevelPlan, Plan
from jaxreg.planning.stage import DEGREES, Level, Search, Stage
from jaxreg.registration import tentative
from jaxreg.registration.approach import Route, approach
from jaxreg.registration.arrangement import further_images, padded_sides, shrunk
from jaxreg.registration.result import LevelHistory
from jaxreg.registration.sides import Subject
from jaxreg.regularizers import Regularizer
from jaxreg.start.choice import find_start
from jaxreg.start.evidence import CLEAR
from jaxreg.start.unshared import without_unshared
from jaxreg.start.witness import MatchScore, Witness
from jaxreg.transforms import Affine, Transform
from jaxreg.transforms.affine import FAMILIES

Observer = Callable[[LevelHistory], None]


@portable()
def _millimetres(length: Any, unit: Array) -> Array:
    return namespace(length, unit).asarray(length, unit.dtype) * unit


def start_of(stage: Stage, shapes: Shapes, fixed: Volume) -> Any:
    if isinstance(stage.model, Transform):
        return cast(stop_gradient(stage.model), fixed.data.dtype)
    shape = (FAMILIES[stage.name].size(fixed.ndim),) if shapes.grid is None else (fixed.ndim, *shapes.grid.counts)
    return np.zeros(shape, fixed.data.dtype)


def _terms(stage: Stage, level: Level) -> Terms:
    assert level.sampler is not None
    return Terms(
        model=None if isinstance(stage.model, Transform) else stage.name,
        metric=stage.metric,
        optimizer=stage.optimizer,
        sampler=level.sampler,
        regularizer=level.regularizer if isinstance(level.regularizer, Regularizer) else None,
        constraint=stage.constraint if isinstance(stage.constraint, Constraint) else None,
        landmarks=stage.landmarks,
        image_smoothing=stage.image_smoothing,
        interpolation=stage.interpolation,
        outside=stage.outside,
        normalize=stage.normalize,
        widen_mask=stage.widen_mask,
    )


def _is_superseded(stage: Stage, later: tuple[Search | Stage, ...]) -> bool:
    """Whether the next stage can undo all that this one does, so that the result does not depend on it."""
    names = [s.name if isinstance(s, Stage) else None for s in (stage, *later[:1])]
    ranks = [list(FAMILIES).index(name) for name in names if name in FAMILIES]
    return len(ranks) == 2 and ranks[1] >= ranks[0]


class Task(NamedTuple):
    """A level that is ready to run, with the limit on its steps."""

    level: Level
    shapes: Shapes
    inputs: LevelData
    limit: Any


class Progress(NamedTuple):
    """The transform so far, its linear start, and the share of a search's evidence that its best rival had."""

    transform: Transform
    linear: Transform
    runner_up_ratio: Array | float


class Run:
    """The state of one registration between its stages.

    Attributes:
        sides: the two subjects, normalised.
        stiffness: multiplies every regulariser.
        chosen: the further stiffness that the last adaptive stage chose.
    """

    def __init__(
        self, plan: Plan, sides: Sequence[Subject[Volume]], key: Any, observe: Observer | None, linear: bool = True
    ) -> None:
        self.sides = list(sides)
        self.plan, self.key, self.observe = plan, key, observe
        self.pair = describe_pair(*(volume.replace(data=None, weights=None) for volume in (self.fixed, self.moving)))
        self.witness = Witness(self.fixed, self.moving, linear=linear)
        self.heard: tuple[Transform, MatchScore] | None = None
        self.history: list[LevelHistory] = []
        self.outcomes: list[Outcome] = []
        self.stiffness: Any = 1.0
        self.chosen: Any = np.ones((), self.fixed.data.dtype)
        self.judge: tentative.Judge | None = None
        self.last_images: tuple[Any, list[Subject[LevelImage]]] = (None, [])

    @property
    def fixed(self) -> Volume:
        return self.sides[0].image

    @property
    def moving(self) -> Volume:
        return self.sides[1].image

    def images(self, planned: LevelPlan, smoothing: Any, *, padded: bool) -> list[Subject[LevelImage]]:
        """Return a level's images. A program for the whole level takes padded ones, so that similar sizes share it."""
        sides, factors = self.sides, [planned.shapes.fixed, planned.shapes.moving]
        if padded:
            sides = padded_sides(sides, self.plan)
        if not planned.filtered:
            return [side.map(unchanged) for side in sides]
        recipe = (factors, object() if is_traced(smoothing) else float(smoothing), padded)
        if recipe != self.last_images[0]:  # A stage often starts at the resolution where the one before ended.
            sigma = _millimetres(smoothing, self.pair.frame.unit)
            self.last_images = recipe, for_each(lambda n: shrunk(sides[n], factors[n], sigma), [0, 1], sides, sigma)
        return self.last_images[1]

    def inputs(self, stage: Stage, level: Level, planned: LevelPlan, previous: Transform) -> LevelData:
        terms, shapes = _terms(stage, level), planned.shapes
        compared = [
            SSD() if isinstance(metric, MIND) else metric for metric in (stage.metric, stage.fallback) if metric
        ]
        in_parts = all(runs_in_parts(terms.replace(metric=metric), previous, shapes) for metric in compared)
        concrete = runs_on_host(self.sides, self.key, terms, previous, level.smoothing)
        images = self.images(planned, level.smoothing, padded=not (in_parts and concrete))
        voxel, number = float(np.prod(shapes.fixed) ** (1 / self.fixed.ndim)), np.uint32(len(self.history))
        fixed, moving = images
        others, labels = further_images(images, self.sides)
        first = LevelData(
            terms, fixed.image, moving.image, self.pair, previous, voxel, level.smoothing, self.key, number
        )
        return first.replace(others=others, labels=labels, stiffness=self.stiffness, in_parts=in_parts)

    def hear(self, transform: Transform) -> MatchScore:
        if self.heard is None or self.heard[0] is not transform:
            self.heard = transform, self.witness.hear(transform)
        return self.heard[1]

    def under_metric(
        self, stage: Stage, inputs: LevelData, start: Any, shapes: Shapes, use: Callable[[LevelData], Any]
    ) -> Any:
        """Use a level's inputs in the form that the stage's metric needs, or that its fallback does."""

        def under(metric: Metric) -> Any:
            if not isinstance(metric, MIND):
                return use(inputs.replace(terms=inputs.terms.replace(metric=metric)))
            so_far = (
                inputs.previous if shapes.grid else assemble(start, inputs.previous, self.pair.frame, stage.name, None)
            )
            return use(with_descriptors(inputs, metric, so_far))

        if stage.fallback is None:
            return under(stage.metric)
        faint = self.hear(inputs.previous).evidence < CLEAR[self.fixed.ndim]
        return cond(faint, lambda: under(stage.fallback), lambda: under(stage.metric))

    def search(self, search: Search) -> tuple[Affine, Array]:
        """Return the start, and the share of its evidence that its best rival has."""
        start = find_start(self.witness.scene, self.witness.patches, search.max_angle, search.model)
        if self.plan.detect_padding:
            self.sides[0] = self.sides[0]._replace(image=without_unshared(self.fixed, self.witness.scene, start))
        transform = unchecked(Affine, start.matrix)
        self.heard = transform, self.witness.hear(transform, start.evidence)
        return transform, trees.divide(start.rival, start.evidence)

    def record(self, stage: Stage, level: Level, outcome: Outcome) -> None:
        trace = outcome.trace
        self.outcomes.append(outcome._replace(params=None, penalty=None))
        self.history.append(
            LevelHistory(trace.costs, trace.iterations, trace.evaluations, trace.stop, stage.name, level.shrink)
        )
        if self.observe is not None:
            self.observe(self.history[-1])

    def approach(self, stage: Stage, tasks: list[Task], cells: tuple[int, ...] | None, zero: Any) -> tuple[Array, Task]:
        """Run a deformable stage's coarse levels. Return the start of the last, and that level as they leave it."""
        inputs, last = [self.under_metric(stage, x.inputs, zero, x.shapes, lambda x: x) for x in tasks], tasks[-1]
        # A deformation has already found the large motion. Labels and landmarks support detail that images do not.
        cells = cells if isinstance(last.inputs.previous, Affine) else None
        adaptive = bool(stage.adaptive) and stage.landmarks is None and self.sides[0].labels is None
        found = approach(inputs, zero, [x.limit for x in tasks], Route([x.shapes for x in tasks], cells, adaptive))
        for task, outcome in zip(tasks, found.outcomes, strict=False):
            self.record(stage, task.level, outcome)
        self.chosen = found.stiffness
        stiff = last.inputs.replace(stiffness=self.stiffness * found.stiffness)
        return found.start, last._replace(inputs=stiff, limit=found.limit)

    def advance(self, initial: Transform | None, count: int) -> Progress:
        """Run the plan's first stages."""
        stages = self.plan.stages
        transform: Transform = Affine.identity(self.fixed.ndim) if initial is None else initial
        linear = transform
        runner_up_ratio: Array | float = 0.0
        for index, (stage, levels) in enumerate(zip(stages[:count], self.plan.levels, strict=False)):
            if isinstance(stage, Stage):
                transform = self.stage(stage, levels, transform, not _is_superseded(stage, stages[index + 1 :]))
            elif initial is None:
                transform, runner_up_ratio = self.search(stage)
            linear = transform if isinstance(transform, Affine) else linear
        return Progress(transform, linear, runner_up_ratio)

    def stage(
        self, stage: Stage, levels: tuple[LevelPlan, ...], previous: Transform, differentiable: bool
    ) -> Transform:
        params, grid = start_of(stage, levels[0].shapes, self.fixed), levels[0].shapes.grid
        remaining: Iterable[Task] = (
            Task(level, planned.shapes, self.inputs(stage, level, planned, previous), np.int32(level.iterations))
            for level, planned in zip(stage.levels or (), levels, strict=True)
        )
        if stage.adaptive or stage.discrete:
            params, last = self.approach(stage, list(remaining), levels[0].cells, params)
            remaining, grid = [last], last.shapes.grid
        for level, shape, inputs, limit in remaining:
            start = params if shape.grid == grid else refine(params, grid, shape.grid)
            minimize = functools.partial(run_level, start=start, limit=limit, shapes=shape)
            outcome = self.under_metric(stage, inputs, start, shape, minimize)
            params, grid = outcome.params, shape.grid
            self.record(stage, level, outcome)
        if differentiable and is_traced(inputs):
            params = self.under_metric(
                stage,
                inputs,
                start,
                shape,
                lambda inputs: optimum(shape, outcome.params, inputs, start, outcome.penalty),
            )
        transform = assemble(params, previous, inputs.pair.frame, stage.name, grid)
        undone: Any = np.False_
        if stage.tentative and isinstance(previous, Affine) and isinstance(transform, Affine):
            transform, undone = self.better_of(stage, previous, transform)
        plain = stage.fallback is None and not isinstance(stage.metric, MIND)
        self.judge = tentative.Judge(inputs, start_of(stage, shape, self.fixed), shape, undone) if plain else None
        return transform

    def better_of(self, stage: Stage, before: Affine, after: Affine) -> tuple[Affine, Any]:
        """Return the transform to keep after a tentative stage, and whether that is the one before it."""
        old, judge = self.hear(before), self.judge
        asks: list[Callable[[], Any]] = [
            lambda: self.witness.hear(after),
            lambda: np.False_ if judge is None else judge.objects(before, after, self.fixed),
        ]
        new, worse = for_each(lambda ask: ask(), asks, before, after, judge, self.fixed, self.moving)
        if stage.landmarks is None and self.sides[0].labels is None:  # They outrank the images' detail.
            deforms = self.fixed.ndim == 3 and getattr(self.plan.stages[-1], "name", None) in DEGREES
            worse = worse | tentative.loses_evidence(old, new, before_field=deforms)
        kept = tentative.unless(worse, before, after)
        self.heard = kept, trees.where(worse, old, new)
        return kept, worse
