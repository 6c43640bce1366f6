"""The driver: every level of every stage in turn."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxreg.constraints import Constraint, NoFolding
from jaxreg.core import trees
from jaxreg.core.arrays import cast, held, is_traced, namespace, runs_on_host, to_device, to_host
from jaxreg.core.kernels import portable
from jaxreg.core.loops import either, for_each
from jaxreg.core.struct import unchecked
from jaxreg.image.image import Image
from jaxreg.image.pyramid import Scaled, unchanged
from jaxreg.image.volume import Volume
from jaxreg.metrics import MIND, SSD, Metric
from jaxreg.objective.descriptors import with_descriptors
from jaxreg.objective.implicit import optimum
from jaxreg.objective.level import Contrast, Inputs, Shapes, Terms, assemble, describe_pair, ranges_of, refine
from jaxreg.objective.minimize import Outcome, run_level
from jaxreg.objective.solvers import runs_in_parts
from jaxreg.registration import tentative
from jaxreg.registration.arrangement import arrange_sides, normalized, padded_sides, shrunk
from jaxreg.registration.doubts import find_doubts
from jaxreg.registration.plan import LevelPlan, Plan
from jaxreg.registration.result import LevelHistory, Result, Status
from jaxreg.registration.sides import Side
from jaxreg.registration.stage import DEGREES, Level, Search, Stage
from jaxreg.registration.verdict import judge
from jaxreg.regularizers import Regularizer
from jaxreg.start.choice import find_start
from jaxreg.start.evidence import CLEAR
from jaxreg.start.unshared import without_unshared
from jaxreg.start.witness import Testimony, Witness
from jaxreg.transforms import Affine, Transform
from jaxreg.transforms.affine import FAMILIES

Observer = Callable[[LevelHistory], None]


@portable()
def _millimetres(length: Any, unit: Array) -> Array:
    return namespace(length, unit).asarray(length, unit.dtype) * unit


def _start_of(stage: Stage, shapes: Shapes, fixed: Volume) -> Any:
    if isinstance(stage.model, Transform):
        return cast(held(stage.model), fixed.data.dtype)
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


class _Run:
    """The state of one registration between its stages."""

    def __init__(
        self, plan: Plan, sides: Sequence[Side[Volume]], key: Any, observe: Observer | None, linear: bool = True
    ) -> None:
        self.sides = list(sides)
        self.plan, self.key, self.observe = plan, key, observe
        self.pair = describe_pair(*(volume.replace(data=None, weights=None) for volume in (self.fixed, self.moving)))
        self.witness = Witness(self.fixed, self.moving, linear=linear)
        self.heard: tuple[Transform, Testimony] | None = None
        self.history: list[LevelHistory] = []
        self.outcomes: list[Outcome] = []
        self.judge: tentative.Judge | None = None
        self.last_images: tuple[Any, list[Side[Scaled]]] = (None, [])

    @property
    def fixed(self) -> Volume:
        return self.sides[0].image

    @property
    def moving(self) -> Volume:
        return self.sides[1].image

    def images(self, planned: LevelPlan, smoothing: Any, *, padded: bool) -> list[Side[Scaled]]:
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

    def inputs(self, stage: Stage, level: Level, planned: LevelPlan, previous: Transform) -> Inputs:
        terms, shapes = _terms(stage, level), planned.shapes
        compared = [
            SSD() if isinstance(metric, MIND) else metric for metric in (stage.metric, stage.fallback) if metric
        ]
        in_parts = runs_on_host(self.sides, self.key, terms, previous) and all(
            runs_in_parts(terms.replace(metric=metric), previous, shapes) for metric in compared
        )
        images = self.images(planned, level.smoothing, padded=not in_parts or is_traced(level.smoothing))
        voxel, number = float(np.prod(shapes.fixed) ** (1 / self.fixed.ndim)), np.uint32(len(self.history))
        fixed, moving = images
        ranges = map(ranges_of, *(side.others for side in self.sides))
        others = tuple(map(Contrast, fixed.others, moving.others, ranges))
        labels = None if fixed.labels is None or moving.labels is None else (fixed.labels.values, moving.labels.values)
        return Inputs(
            terms,
            fixed.image,
            moving.image,
            self.pair,
            previous,
            voxel,
            level.smoothing,
            self.key,
            number,
            others,
            labels,
        )

    def hear(self, transform: Transform) -> Testimony:
        if self.heard is None or self.heard[0] is not transform:
            self.heard = transform, self.witness.hear(transform)
        return self.heard[1]

    def under_metric(
        self, stage: Stage, inputs: Inputs, start: Any, shapes: Shapes, use: Callable[[Inputs], Any]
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
        return either(faint, lambda: under(stage.fallback), lambda: under(stage.metric))

    def search(self, search: Search) -> tuple[Affine, Array]:
        """Return the start, and the share of its evidence that its best rival has."""
        start = find_start(self.witness.scene, self.witness.patches, search.max_angle, search.model)
        if self.plan.detect_padding:
            self.sides[0] = self.sides[0]._replace(image=without_unshared(self.fixed, self.witness.scene, start))
        transform = unchecked(Affine, start.matrix)
        self.heard = transform, self.witness.hear(transform, start.evidence)
        return transform, trees.divide(start.rival, start.evidence)

    def stage(
        self, stage: Stage, levels: tuple[LevelPlan, ...], previous: Transform, differentiable: bool
    ) -> Transform:
        params, grid = _start_of(stage, levels[0].shapes, self.fixed), levels[0].shapes.grid
        for level, planned in zip(stage.levels or (), levels, strict=True):
            inputs, shape = self.inputs(stage, level, planned, previous), planned.shapes
            start = params if shape.grid == grid else refine(params, grid, shape.grid)
            minimize = functools.partial(run_level, start=start, limit=np.int32(level.iterations), shapes=shape)
            outcome = self.under_metric(stage, inputs, start, shape, minimize)
            params, grid, trace = outcome.params, shape.grid, outcome.trace
            self.outcomes.append(outcome._replace(params=None, penalty=None))
            self.history.append(
                LevelHistory(trace.costs, trace.iterations, trace.evaluations, trace.stop, stage.name, level.shrink)
            )
            if self.observe is not None:
                self.observe(self.history[-1])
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
        self.judge = tentative.Judge(inputs, _start_of(stage, shape, self.fixed), shape, undone) if plain else None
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


def first_level(plan: Plan, fixed: Image, moving: Image, previous: Transform) -> tuple[Inputs, Any, Shapes]:
    """Return the inputs, the start and the shapes of a plan's first level, for studying its problem alone."""
    stage, planned = plan.stages[0], plan.levels[0][0]
    assert isinstance(stage, Stage) and stage.levels
    sides = padded_sides(arrange_sides([Side(fixed), Side(moving)], [None, None], [plan.fixed, plan.moving]), plan)
    run = _Run(plan, normalized(sides, plan.detect_padding), key_words(None), None)
    inputs, start = run.inputs(stage, stage.levels[0], planned, previous), _start_of(stage, planned.shapes, run.fixed)
    return run.under_metric(stage, inputs, start, planned.shapes, lambda inputs: inputs), start, planned.shapes


def solve_volumes(
    plan: Plan, sides: Sequence[Side[Volume]], key: Any, initial: Transform | None, observe: Observer | None = None
) -> Result:
    """Run a plan on arranged images: the start, then the levels of each stage, then the verdict."""
    searches = initial is None and isinstance(plan.stages[0], Search)
    is_linear = isinstance(initial, Affine | None) and all(
        isinstance(s, Search) or s.name in FAMILIES for s in plan.stages
    )
    run = _Run(plan, normalized(sides, plan.detect_padding), key, observe, searches or is_linear)
    transform: Transform = Affine.identity(run.fixed.ndim) if initial is None else initial
    linear = transform
    rivalry: Array | float = 0.0
    for index, (stage, levels) in enumerate(zip(plan.stages, plan.levels, strict=True)):
        if isinstance(stage, Stage):
            transform = run.stage(stage, levels, transform, not _is_superseded(stage, plan.stages[index + 1 :]))
        elif searches:
            transform, rivalry = run.search(stage)
        linear = transform if isinstance(transform, Affine) else linear

    constraints = [stage.constraint for stage in plan.stages if isinstance(stage, Stage) and stage.name in DEGREES]
    promised = initial is None and all(isinstance(c, NoFolding) and c.exempt is None for c in constraints)
    found = (
        transform,
        run.outcomes[-1].certificate if run.outcomes else None,
        [volume.replace(data=None) for side in run.sides for volume in (side.image, *side.others)],
        [level.stop for level in run.history],
        [outcome.overlap for outcome in run.outcomes],
    )
    code, least = judge(*held(found), plan.fixed.shape, promised)
    # A deformation can match any detail, so after a search the linear part must stand on its own.
    heard = run.hear(linear if searches else transform)
    pressed = run.outcomes[-1].pressed if run.outcomes else 0.0
    doubts = find_doubts(heard, run.witness.patches.luck, rivalry, pressed, code == Status.OK.value)
    return to_device(Result(transform, code, least, tuple(run.history), doubts))


def key_words(key: Array | None) -> Any:
    """Return a key as plain integers. The default is `jax.random.key(0)`."""
    if key is not None and not hasattr(key, "dtype"):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), not {key!r}.")
    return np.zeros(2, np.uint32) if key is None else to_host(jax.random.key_data(key))
