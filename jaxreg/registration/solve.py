"""The driver: the start, then the levels of each stage, then the verdict."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxreg.backend.arrays import stop_gradient, to_device, to_host
from jaxreg.constraints import NoFolding
from jaxreg.image.image import Image
from jaxreg.image.volume import Volume
from jaxreg.objective.level import LevelData, Shapes
from jaxreg.planning.plan import Plan
from jaxreg.planning.stage import DEGREES, Search, Stage
from jaxreg.registration.arrangement import arrange_sides, normalized, padded_sides
from jaxreg.registration.doubts import find_doubts
from jaxreg.registration.result import Result, Status
from jaxreg.registration.run import Observer, Run, start_of
from jaxreg.registration.sides import Subject
from jaxreg.registration.symmetric import meet_halfway
from jaxreg.registration.verdict import judge, may_fold
from jaxreg.transforms import Affine, Transform
from jaxreg.transforms.affine import FAMILIES


def first_level(plan: Plan, fixed: Image, moving: Image, previous: Transform) -> tuple[LevelData, Any, Shapes]:
    """Return the inputs, the start and the shapes of a plan's first level, for studying its problem alone."""
    stage, planned = plan.stages[0], plan.levels[0][0]
    assert isinstance(stage, Stage) and stage.levels
    sides = padded_sides(
        arrange_sides([Subject(fixed), Subject(moving)], [None, None], [plan.fixed, plan.moving]), plan
    )
    run = Run(plan, normalized(sides, plan.detect_padding), key_words(None), None)
    inputs, start = run.inputs(stage, stage.levels[0], planned, previous), start_of(stage, planned.shapes, run.fixed)
    return run.under_metric(stage, inputs, start, planned.shapes, lambda inputs: inputs), start, planned.shapes


def solve_volumes(
    plan: Plan, sides: Sequence[Subject[Volume]], key: Any, initial: Transform | None, observe: Observer | None = None
) -> Result:
    """Run a plan on arranged images."""
    searches = initial is None and isinstance(plan.stages[0], Search)
    is_linear = isinstance(initial, Affine | None) and all(
        isinstance(s, Search) or s.name in FAMILIES for s in plan.stages
    )
    sides = normalized(sides, plan.detect_padding)
    run = Run(plan, sides, key, observe, searches or is_linear)
    if plan.back is None:
        transform, linear, runner_up_ratio = run.advance(initial, len(plan.stages))
    else:
        transform, linear, runner_up_ratio = meet_halfway(
            run, Run(plan.back, sides[::-1], key, None, run.witness.linear), initial
        )

    constraints = [stage.constraint for stage in plan.stages if isinstance(stage, Stage) and stage.name in DEGREES]
    promised = initial is None and all(isinstance(c, NoFolding) and c.exempt is None for c in constraints)
    found = (
        transform,
        run.outcomes[-1].certificate if run.outcomes else None,
        [volume.replace(data=None) for side in run.sides for volume in (side.image, *side.others)],
        [outcome.trace.stop for outcome in run.outcomes],
        [outcome.overlap for outcome in run.outcomes],
    )
    code, least = judge(*stop_gradient(found), plan.fixed.shape, promised)
    # A deformation can match any detail, so after a search the linear part must stand on its own.
    heard = run.hear(linear if searches else transform)
    fraction_at_floor = run.outcomes[-1].fraction_at_floor if run.outcomes else 0.0
    folds = (
        False
        if isinstance(initial, Affine | None)
        else may_fold(*stop_gradient((initial, run.fixed.affine, least)), plan.fixed.shape)
    )
    doubts = find_doubts(
        heard, run.witness.patches.chance_level, runner_up_ratio, fraction_at_floor, folds, code == Status.OK.value
    )
    return to_device(Result(transform, code, least, tuple(run.history), doubts, run.chosen))


def key_words(key: Array | None) -> Any:
    """Return a key as plain integers. The default is `jax.random.key(0)`."""
    if key is not None and not hasattr(key, "dtype"):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), not {key!r}.")
    return np.zeros(2, np.uint32) if key is None else to_host(jax.random.key_data(key))
