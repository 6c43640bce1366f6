"""A stage with a linear model, and rolling back one that did harm."""

from collections.abc import Sequence

from jax import Array

from jaxreg.backend.arrays import cast, namespace, stop_gradient
from jaxreg.backend.kernels import portable
from jaxreg.backend.ops import select
from jaxreg.core.struct import unchecked
from jaxreg.objective.level import LevelPlan
from jaxreg.planning.stage import Search, Stage
from jaxreg.registration.stages.levels import finish_stage, first_params, make_levels, run_in_turn
from jaxreg.registration.state import State
from jaxreg.start import judge_change
from jaxreg.transforms import Affine
from jaxreg.transforms.affine import FAMILIES


def run_linear(state: State, stage: Stage, plans: Sequence[LevelPlan], following: Search | Stage | None) -> State:
    levels, ranks = make_levels(state, stage, plans), list(FAMILIES)
    outcomes = run_in_turn(levels, first_params(stage, levels[0]), state.observer)
    # If the following stage can undo all that this one does, the result does not depend on this one.
    superseded = getattr(following, "name", None) in ranks[ranks.index(stage.name) :]
    after = finish_stage(state, levels, outcomes, decides=not superseded)
    judged = isinstance(state.transform, Affine) and not state.is_guided(stage)
    return _rollback(state, after, stage, superseded, following is None) if judged else after


def _rollback(before: State, after: State, stage: Stage, superseded: bool, is_last: bool) -> State:
    """Return the state after a stage, but with the transform from before it if the stage did harm.

    A tentative stage that only prepares another has done harm unless the match is better. Before a deformation that
    holds only for a faint match, where its own metric is no better judge. A stage that is not tentative is undone only
    if it ran out of the overlap.
    """
    assert before.scene is not None
    old, new = before.score(), after.score()
    worse, ran_away = judge_change(before.scene, old, new)
    must_gain = superseded | (old.is_faint & (not is_last))
    harmed = ran_away | (stage.tentative & (worse | (must_gain & (new.value < old.value))))
    # Where its levels strayed to says nothing of the result's overlap.
    first, *later = after.outcomes[len(before.outcomes) :]
    overlaps = [select(harmed, first.findings.overlap, x.findings.overlap) for x in later]
    later = [x._replace(findings=x.findings._replace(overlap=own)) for x, own in zip(later, overlaps, strict=True)]
    after = after.with_transform(_undone(harmed, before.transform, after.transform), select(harmed, old, new))
    return after._replace(outcomes=(*before.outcomes, first, *later))


@portable()
def _undone(harmed: Array, before: Affine, after: Affine) -> Affine:
    """Return `before` if the stage did harm, and otherwise `after`. Either way the derivative is that of `after`."""
    change = namespace(harmed, before, after).where(harmed, cast(before.matrix, after.matrix.dtype) - after.matrix, 0)
    return unchecked(Affine, after.matrix + stop_gradient(change))
