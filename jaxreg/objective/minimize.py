"""Running one level."""

from typing import Any, NamedTuple

from jax import Array

from jaxreg.backend.arrays import cast, stop_gradient
from jaxreg.backend.batching import member_by_member
from jaxreg.backend.kernels import portable
from jaxreg.core.trees import Params
from jaxreg.objective.constrained import fraction_at_floor_of, minimize_constrained
from jaxreg.objective.level import LevelData, Shapes
from jaxreg.objective.models.parametric import FieldModel
from jaxreg.objective.solvers import make_solver
from jaxreg.optim import Trace
from jaxreg.optim.lagrangian import Penalty
from jaxreg.transforms import Certificate


class Outcome(NamedTuple):
    """The end of a level.

    Attributes:
        pressed: the share of the control cells that rest on the no-fold limit.
    """

    params: Params
    trace: Trace
    overlap: Array
    penalty: Penalty | None
    certificate: Certificate | None
    fraction_at_floor: Array


def run_level(inputs: LevelData, start: Params, limit: Any, shapes: Shapes) -> Outcome:
    """Take at most `limit` steps from `start`. Nothing is differentiated through them."""
    return member_by_member(lambda *arguments: _run_level(*arguments, shapes), *stop_gradient((inputs, start, limit)))


@portable("shapes")
def _run_level(inputs: LevelData, start: Params, limit: Any, shapes: Shapes) -> Outcome:
    inputs = cast(inputs, inputs.fixed.values.dtype)
    solve, constraint = make_solver(inputs, start, shapes), inputs.terms.constraint
    if constraint is None:
        solution, overlap = solve(None, start, limit)
        return Outcome(solution.params, solution.trace, overlap, None, None, 0 * overlap)
    assert shapes.grid is not None
    model = FieldModel(shapes.grid, inputs.pair.frame)
    solution, overlap, penalty, certificate = minimize_constrained(solve, constraint, model, shapes, start, limit)
    fraction_at_floor = (
        0 * overlap if certificate is None else fraction_at_floor_of(constraint, model, shapes, solution.params)
    )
    return Outcome(solution.params, solution.trace, overlap, penalty, certificate, fraction_at_floor)
