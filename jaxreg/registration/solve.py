"""The driver: every level of every stage in turn."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxreg.start.evidence import CHANCE
from jaxreg.metrics import SSD
from jaxreg.metrics import MIND
from jaxreg.objective.descriptors import with_descriptors
from jaxreg.constraints import Constraint, NoFolding
from jaxreg.core import trees
from jaxreg.core.arrays import cast, float_type, held, is_traced, namespace, runs_on_host, to_device, to_host
from jaxreg.core.kernels import portable
from jaxreg.core.loops import for_each
from jaxreg.core.struct import unchecked
from jaxreg.image.image import Image
from jaxreg.image.intensities import normalize
from jaxreg.image.pyramid import Scaled, shrink, too_small, unchanged
from jaxreg.image.volume import Volume
from jaxreg.objective.implicit import optimum
from jaxreg.objective.level import Inputs, Shapes, Terms, assemble, describe_pair, refine
from jaxreg.objective.minimize import Outcome, run_level
from jaxreg.objective.solvers import runs_in_parts
from jaxreg.registration.arrangement import arrange
from jaxreg.registration.doubts import find_doubts
from jaxreg.registration.plan import LevelPlan, Plan
from jaxreg.registration.result import LevelHistory, Result
from jaxreg.registration.stage import DEGREES, Level, Search, Stage
from jaxreg.registration.verdict import judge
from jaxreg.regularizers import Regularizer
from jaxreg.start.choice import find_start
from jaxreg.start.witness import Witness
from jaxreg.transforms import Affine, Transform
from jaxreg.transforms.affine import FAMILIES

Observer = Callable[[LevelHistory], None]

_WORSE = 0.03
"""A tentative stage is undone if it raises the cost of the one before by this share."""
_WEAKER, _WEAKER_BEFORE_SPLINE = 0.1, {2: 0.1, 3: 0.3}
"""Or if it loses this share of the evidence. Organs of two bodies differ too much for an affine to match their detail,
and a spline does best from a compromise over the whole volume."""


@portable()
def _millimetres(length: Any, unit: Array) -> Array:
    return namespace(length, unit).asarray(length, unit.dtype) * unit


@portable()
def _costs_more(costs: list[Array], mask: Array | None, extent: Array) -> Array:
    worse = costs[1][0] - costs[0][0] > _WORSE * abs(costs[0][0])
    # Under a very small mask the cost may be that of the whole image, which the mask is there to overrule.
    return worse if mask is None else worse & ~too_small(mask, extent.prod(), np.inf)


@portable()
def _unless(worse: Array, before: Affine, after: Affine) -> Affine:
    """Return `before` if `after` is worse. Either way the derivative is that of `after`."""
    before = cast(before, after.matrix.dtype)
    change = namespace(worse, before, after).where(worse, before.matrix - after.matrix, 0)
    return unchecked(Affine, after.matrix + held(change))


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
        self, plan: Plan, fixed: Volume, moving: Volume, key: Any, observe: Observer | None, linear: bool = True
    ) -> None:
        self.fixed, self.moving = for_each(lambda volume: normalize(volume, plan.detect_padding), [fixed, moving])
        self.plan, self.key, self.observe = plan, key, observe
        self.pair = describe_pair(*(volume.replace(data=None, weights=None) for volume in (self.fixed, self.moving)))
        self.witness = Witness(self.fixed, self.moving, linear=linear)
        self.log = []
        self.history: list[LevelHistory] = []
        self.outcomes: list[Outcome] = []
        self.last_level: Any = None
        self.last_images: tuple[Any, list[Scaled]] = (None, [])

    def images(self, planned: LevelPlan, smoothing: Any, *, padded: bool) -> list[Scaled]:
        """Return a level's images. A program for the whole level takes padded ones, so that similar sizes share it."""
        volumes, factors = [self.fixed, self.moving], [planned.shapes.fixed, planned.shapes.moving]
        if padded:
            volumes = [self.fixed.padded(self.plan.fixed.shape), self.moving.padded(self.plan.moving.shape)]
        if not planned.filtered:
            return list(map(unchanged, volumes))
        recipe = (factors, object() if is_traced(smoothing) else float(smoothing), padded)
        if recipe != self.last_images[0]:  # A stage often starts at the resolution where the one before ended.
            sigma = _millimetres(smoothing, self.pair.frame.unit)
            self.last_images = recipe, for_each(lambda n: shrink(volumes[n], factors[n], sigma), [0, 1], volumes, sigma)
        return self.last_images[1]

    def inputs(self, stage: Stage, level: Level, planned: LevelPlan, previous: Transform) -> Inputs:
        terms, shapes = _terms(stage, level), planned.shapes
        compared = terms.replace(metric=SSD()) if isinstance(stage.metric, MIND) else terms
        in_parts = runs_on_host(self.fixed, self.moving, self.key, terms, previous) and runs_in_parts(
            compared, previous, shapes
        )
        images = self.images(planned, level.smoothing, padded=not in_parts or is_traced(level.smoothing))
        voxel, number = float(np.prod(shapes.fixed) ** (1 / self.fixed.ndim)), np.uint32(len(self.history))
        return Inputs(terms, images[0], images[1], self.pair, previous, voxel, level.smoothing, self.key, number)

    def stage(
        self, stage: Stage, levels: tuple[LevelPlan, ...], previous: Transform, differentiable: bool
    ) -> Transform:
        params, grid = _start_of(stage, levels[0].shapes, self.fixed), levels[0].shapes.grid
        for level, planned in zip(stage.levels or (), levels, strict=True):
            inputs, shape = self.inputs(stage, level, planned, previous), planned.shapes
            start = params if shape.grid == grid else refine(params, grid, shape.grid)
            if isinstance(stage.metric, MIND):
                so_far = previous if shape.grid else assemble(start, previous, self.pair.frame, stage.name, None)
                inputs = with_descriptors(inputs, so_far)
            outcome = run_level(inputs, start, np.int32(level.iterations), shape)
            params, grid, trace = outcome.params, shape.grid, outcome.trace
            self.outcomes.append(outcome._replace(params=None, penalty=None))
            self.history.append(
                LevelHistory(trace.costs, trace.iterations, trace.evaluations, trace.stop, stage.name, level.shrink)
            )
            if self.observe is not None:
                self.observe(self.history[-1])
        if differentiable and is_traced(inputs):
            params = optimum(shape, params, inputs, start, outcome.penalty)
        transform = assemble(params, previous, inputs.pair.frame, stage.name, grid)
        undone = np.False_
        if stage.tentative and isinstance(previous, Affine) and isinstance(transform, Affine):
            undone = self.is_worse(stage, previous, transform)
            self.log.append(undone)
            transform = _unless(undone, previous, transform)
        self.last_level = inputs, _start_of(stage, shape, self.fixed), shape, undone
        return transform

    def is_worse(self, stage: Stage, before: Affine, after: Affine) -> Any:
        """Whether a tentative stage did harm, by the fine detail or by the stage before, if that one was kept."""
        worse = np.False_
        if stage.landmarks is None:  # They outrank the images.
            last = self.plan.stages[-1]
            share = _WEAKER_BEFORE_SPLINE[self.fixed.ndim] if getattr(last, 'name', None) in DEGREES else _WEAKER
            old, new = (self.witness.hear(transform).evidence for transform in (before, after))
            self.log.append(f'{old:.2f}>{new:.2f} d {self.witness.patches.distances(self.witness.scene.oriented(before.matrix)[None], self.witness.scene.oriented(after.matrix))[0]:.2f}')
            worse = (old > CHANCE) & (new < (1 - share) * old)
        if self.last_level is None:
            return worse
        # With no iterations, the stage before gives its cost at any transform.
        inputs, identity, shape, undone = self.last_level
        costs = [
            run_level(inputs.replace(previous=t), identity, np.int32(0), shape).trace.costs for t in (before, after)
        ]
        return worse | (~undone & _costs_more(costs, self.fixed.weights, self.fixed.extent))


def first_level(plan: Plan, fixed: Image, moving: Image, previous: Transform) -> tuple[Inputs, Any, Shapes]:
    """Return the inputs, the start and the shapes of a plan's first level, for studying its problem alone."""
    stage, planned = plan.stages[0], plan.levels[0][0]
    assert isinstance(stage, Stage) and stage.levels
    volumes = [
        x.padded(y.shape)
        for x, y in zip(arrange_pair(plan, fixed, moving, None, None), (plan.fixed, plan.moving), strict=True)
    ]
    run = _Run(plan, volumes[0], volumes[1], key_words(None), None)
    return (
        run.inputs(stage, stage.levels[0], planned, previous),
        _start_of(stage, planned.shapes, run.fixed),
        planned.shapes,
    )


def solve_volumes(
    plan: Plan, fixed: Volume, moving: Volume, key: Any, initial: Transform | None, observe: Observer | None = None
) -> Result:
    """Run a plan on arranged images: the start, then the levels of each stage, then the verdict."""
    searches = initial is None and isinstance(plan.stages[0], Search)
    is_linear = isinstance(initial, Affine | None) and all(
        isinstance(s, Search) or s.name in FAMILIES for s in plan.stages
    )
    run = _Run(plan, fixed, moving, key, observe, searches or is_linear)
    transform: Transform = Affine.identity(fixed.ndim) if initial is None else initial
    linear, rivalry = transform, 0.0
    for index, (stage, levels) in enumerate(zip(plan.stages, plan.levels, strict=True)):
        if isinstance(stage, Stage):
            transform = run.stage(stage, levels, transform, not _is_superseded(stage, plan.stages[index + 1 :]))
        elif searches:
            start = find_start(run.witness.scene, run.witness.patches, stage.max_angle, stage.model)
            transform, rivalry = unchecked(Affine, start.matrix), trees.divide(start.rival, start.evidence)
        linear = transform if isinstance(transform, Affine) else linear

    # A deformation can match any detail, so after a search the linear part must stand on its own.
    heard = run.witness.hear(linear if searches else transform)
    doubts = find_doubts(heard, rivalry, run.outcomes[-1].pressed if run.outcomes else 0.0)
    import os

    if os.environ.get("DBG"):
        print(
            f"   E {start.evidence:.2f}>{heard.evidence:.2f} riv {rivalry:.2f} ov {heard.overlap:.2f} sv {np.linalg.svd(heard.matrix[:-1, :-1])[1].round(2)} pr {run.outcomes[-1].pressed:.3f} undone {run.log}",
            end=" ",
        )
    constraints = [stage.constraint for stage in plan.stages if isinstance(stage, Stage) and stage.name in DEGREES]
    promised = initial is None and all(isinstance(c, NoFolding) and c.exempt is None for c in constraints)
    found = (
        transform,
        run.outcomes[-1].certificate if run.outcomes else None,
        [volume.replace(data=None) for volume in (run.fixed, run.moving)],
        [level.stop for level in run.history],
        [outcome.overlap for outcome in run.outcomes],
    )
    code, least = judge(*held(found), plan.fixed.shape, promised)
    return to_device(Result(transform, code, least, tuple(run.history), doubts))


def key_words(key: Array | None) -> Any:
    """Return a key as plain integers. The default is `jax.random.key(0)`."""
    if key is not None and not hasattr(key, "dtype"):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), not {key!r}.")
    return np.zeros(2, np.uint32) if key is None else to_host(jax.random.key_data(key))


def arrange_pair(
    plan: Plan, fixed: Image, moving: Image, fixed_mask: Image | None, moving_mask: Image | None
) -> tuple[Volume, Volume]:
    dtype = float_type(fixed.data, moving.data)
    sides = [(fixed, fixed_mask, plan.fixed), (moving, moving_mask, plan.moving)]
    first, second = for_each(lambda side: arrange(*side, dtype), sides)  # type: ignore[call-arg]
    return first, second
