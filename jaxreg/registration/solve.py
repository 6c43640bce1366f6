"""The driver: every level of every stage in turn."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.constraints import NoFolding
from jaxreg.image import geometry
from jaxreg.image.image import Image
from jaxreg.image.kernels import kernel
from jaxreg.registration.implicit import optimum
from jaxreg.registration.intensities import normalize
from jaxreg.registration.level import Inputs, Outcome, Shapes, assemble, describe_pair, refine, run_level
from jaxreg.registration.plan import LevelPlan, Plan
from jaxreg.registration.pyramid import shrink, too_small, unchanged
from jaxreg.registration.rehearsal import rehearse
from jaxreg.registration.result import LevelHistory, Result
from jaxreg.registration.search import search
from jaxreg.registration.stage import DEGREES, Level, Search, Stage
from jaxreg.registration.verdict import judge
from jaxreg.registration.volume import Volume, arrange
from jaxreg.transforms import Affine, Transform
from jaxreg.transforms.affine import FAMILIES

Observer = Callable[[LevelHistory], None]

_WORSE = 0.03


def _held(tree: Any) -> Any:
    """Stop gradients, without turning concrete values into new arrays."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if geometry.is_traced(leaf) else leaf, tree)


@kernel()
def _millimetres(length: Any, unit: Array) -> Array:
    return jnp.asarray(length, unit.dtype) * unit


@kernel()
def _unless_worse(before: Affine, after: Affine, costs: list[Array], mask: Array | None, extent: Array) -> Affine:
    """Return `before` if the cost is clearly worse at `after`. Either way the derivative is that of `after`."""
    worse = costs[1][0] - costs[0][0] > _WORSE * jnp.abs(costs[0][0])
    if mask is not None:  # The cost may then be that of the whole image, which the mask is there to overrule.
        worse = worse & ~too_small(mask, jnp.prod(extent), jnp.inf)
    return Affine(after.matrix + jax.lax.stop_gradient(jnp.where(worse, before.matrix - after.matrix, 0)))


def _start_of(stage: Stage, shapes: Shapes, fixed: Volume) -> Any:
    if isinstance(stage.model, Transform):
        return geometry.cast(_held(stage.model), fixed.data.dtype)
    shape = (FAMILIES[stage.name].size(fixed.ndim),) if shapes.grid is None else (fixed.ndim, *shapes.grid.counts)
    return np.zeros(shape, fixed.data.dtype)


def _is_superseded(stage: Stage, later: tuple[Search | Stage, ...]) -> bool:
    """Whether the next stage can undo all that this one does, so that the result does not depend on it."""
    names = [s.name if isinstance(s, Stage) else None for s in (stage, *later[:1])]
    ranks = [list(FAMILIES).index(name) for name in names if name in FAMILIES]
    return len(ranks) == 2 and ranks[1] >= ranks[0]


class _Run:
    """The state of one registration between its stages."""

    def __init__(self, fixed: Volume, moving: Volume, key: Any, observe: Observer | None) -> None:
        self.fixed, self.moving, self.key, self.observe = normalize(fixed), normalize(moving), key, observe
        self.history: list[LevelHistory] = []
        self.outcomes: list[Outcome] = []
        self.last_level: Any = None

    def inputs(self, stage: Stage, level: Level, planned: LevelPlan, previous: Transform) -> Inputs:
        volumes, shapes, dtype = (self.fixed, self.moving), planned.shapes, self.fixed.data.dtype
        zooms = np.array(planned.zooms, dtype)
        fixed, moving = (volume.replace(data=None, weights=None) for volume in volumes)
        pair = describe_pair(fixed, moving, zooms)
        images = list(map(unchanged, volumes))
        if planned.filtered:
            sigma = _millimetres(level.smoothing, pair.frame.unit)
            images = [shrink(*one, sigma) for one in zip(volumes, (shapes.fixed, shapes.moving), zooms, strict=True)]
        settings = stage.replace(levels=None, sampler=level.sampler, regularizer=level.regularizer)
        voxel = float(np.prod(zooms[0] * shapes.fixed) ** (1 / self.fixed.ndim))
        number = np.uint32(len(self.history))
        return Inputs(settings, images[0], images[1], pair, previous, voxel, level.smoothing, self.key, number)

    def stage(
        self, stage: Stage, levels: tuple[LevelPlan, ...], previous: Transform, differentiable: bool
    ) -> Transform:
        params, grid = _start_of(stage, levels[0].shapes, self.fixed), levels[0].grid
        for level, planned in zip(stage.levels or (), levels, strict=True):
            inputs, shape = self.inputs(stage, level, planned, previous), planned.shapes
            start = params if planned.grid == grid else refine(params, grid, planned.grid)  # type: ignore[arg-type]
            outcome = run_level(_held(inputs), start, np.int32(level.iterations), shape)
            params, grid, trace = outcome.params, planned.grid, outcome.trace
            self.outcomes.append(outcome._replace(params=None, penalty=None))
            self.history.append(
                LevelHistory(trace.costs, trace.iterations, trace.evaluations, trace.stop, stage.name, level.shrink)
            )
            if self.observe is not None:
                self.observe(self.history[-1])
        if differentiable and geometry.is_traced(inputs):
            params = optimum(shape, params, inputs, start, outcome.penalty)
        transform = assemble(params, previous, inputs.pair.frame, stage.name, grid)
        if stage.tentative and isinstance(previous, Affine) and isinstance(transform, Affine):
            # The stage before is compiled already, and with no iterations it gives its cost at any transform.
            judge_inputs, identity, judge_shape = self.last_level
            costs = [
                run_level(_held(judge_inputs.replace(previous=t)), identity, np.int32(0), judge_shape).trace.costs
                for t in (previous, transform)
            ]
            transform = _unless_worse(previous, transform, costs, self.fixed.weights, self.fixed.extent)
        self.last_level = inputs, _start_of(stage, shape, self.fixed), shape
        return transform


def first_level(plan: Plan, fixed: Image, moving: Image, previous: Transform) -> tuple[Inputs, Any, Shapes]:
    """Return the inputs, the start and the shapes of a plan's first level, for studying its problem alone."""
    stage, planned = plan.stages[0], plan.levels[0][0]
    assert isinstance(stage, Stage) and stage.levels
    run = _Run(*arrange_pair(plan, fixed, moving, None, None), key_words(None), None)
    return (
        run.inputs(stage, stage.levels[0], planned, previous),
        _start_of(stage, planned.shapes, run.fixed),
        planned.shapes,
    )


def solve_volumes(
    plan: Plan, fixed: Volume, moving: Volume, key: Any, initial: Transform | None, observe: Observer | None = None
) -> Result:
    """Run a plan on arranged images. Each step is compiled on its own, so plans and shapes share what they can."""
    rehearse(_solve, plan, fixed, moving, key, initial)
    return _solve(plan, fixed, moving, key, initial, observe)


def _solve(
    plan: Plan, fixed: Volume, moving: Volume, key: Any, initial: Transform | None, observe: Observer | None = None
) -> Result:
    run = _Run(fixed, moving, key, observe)
    transform: Transform = Affine.identity(fixed.ndim) if initial is None else initial
    for index, (stage, levels) in enumerate(zip(plan.stages, plan.levels, strict=True)):
        if isinstance(stage, Stage):
            transform = run.stage(stage, levels, transform, not _is_superseded(stage, plan.stages[index + 1 :]))
        elif initial is None:
            transform = search(*_held((run.fixed, run.moving, stage.max_angle)))

    constraints = [stage.constraint for stage in plan.stages if isinstance(stage, Stage) and stage.name in DEGREES]
    promised = initial is None and all(isinstance(c, NoFolding) and c.exempt is None for c in constraints)
    found = (
        transform,
        run.outcomes[-1].certificate if run.outcomes else None,
        [volume.replace(data=None) for volume in (run.fixed, run.moving)],
        [level.stop for level in run.history],
        [outcome.overlap for outcome in run.outcomes],
    )
    return Result(transform, *judge(*_held(found), plan.fixed.shape, promised), tuple(run.history))  # type: ignore[call-arg]


def key_words(key: Array | None) -> Any:
    """Return a key as plain integers. The default is `jax.random.key(0)`."""
    if key is not None and not hasattr(key, "dtype"):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), not {key!r}.")
    return np.zeros(2, np.uint32) if key is None else jax.random.key_data(key)


def arrange_pair(
    plan: Plan, fixed: Image, moving: Image, fixed_mask: Image | None, moving_mask: Image | None
) -> tuple[Volume, Volume]:
    dtype = geometry.float_type(fixed.data, moving.data)
    return arrange(fixed, fixed_mask, plan.fixed, dtype), arrange(moving, moving_mask, plan.moving, dtype)
