"""Running one level."""

from typing import Any, NamedTuple

from jax import Array

from jaxreg.core.arrays import cast, held
from jaxreg.core.batching import member_by_member
from jaxreg.core.kernels import portable
from jaxreg.core.trees import Params
from jaxreg.objective.constrained import minimize_constrained, pressed_share
from jaxreg.objective.level import Inputs, Shapes
from jaxreg.objective.models import FieldModel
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
    pressed: Array


def run_level(inputs: Inputs, start: Params, limit: Any, shapes: Shapes) -> Outcome:
    """Take at most `limit` steps from `start`. Nothing is differentiated through them."""
    return member_by_member(lambda *arguments: _run_level(*arguments, shapes), *held((inputs, start, limit)))


@portable("shapes")
def _run_level(inputs: Inputs, start: Params, limit: Any, shapes: Shapes) -> Outcome:
    inputs = cast(inputs, inputs.fixed.values.dtype)
    solve, constraint = make_solver(inputs, start, shapes), inputs.terms.constraint
    if constraint is None:
        solution, overlap = solve(None, start, limit)
        return Outcome(solution.params, solution.trace, overlap, None, None, 0 * overlap)
    assert shapes.grid is not None
    model = FieldModel(shapes.grid, inputs.pair.frame)
    solution, overlap, penalty, certificate = minimize_constrained(solve, constraint, model, shapes, start, limit)
    pressed = 0 * overlap if certificate is None else pressed_share(constraint, model, shapes, solution.params)
    return Outcome(solution.params, solution.trace, overlap, penalty, certificate, pressed)
