"""Running one level."""

import functools
from typing import Any, NamedTuple

from jax import Array

from jaxreg.backend.arrays import cast, stop_gradient
from jaxreg.backend.batching import member_by_member
from jaxreg.backend.kernels import portable, with_python_loops
from jaxreg.core.trees import Params
from jaxreg.objective.constrained import minimize_constrained
from jaxreg.objective.descriptors import under_metric
from jaxreg.objective.level import LevelData
from jaxreg.objective.restrictions import Restriction
from jaxreg.objective.solver import Findings, Solver, Watch, whole_solver
from jaxreg.objective.tiled.solver import can_run_tiled, tiled_solver
from jaxreg.optim import Solution, Trace
from jaxreg.optim.lagrangian import ConstrainedSolution, Penalty
from jaxreg.transforms import Certificate


class Outcome(NamedTuple):
    """The end of a level.

    Attributes:
        start: the parameters at which it began, where the samples got their weights.
        penalty: that of the last round, if a constraint had to hold.
        fraction_at_floor: the share of the image in which det J rests on the floor of `NoFolding`.
    """

    params: Params
    start: Params
    trace: Trace
    findings: Findings
    penalty: Penalty | None = None
    certificate: Certificate | None = None
    fraction_at_floor: Array | None = None


def _solve_within(
    restriction: Restriction, solve: Solver, penalty: Penalty | None, params: Params, limit: Any
) -> tuple[Solution, Findings]:
    solution, findings = solve(penalty, restriction.onto(params), limit)
    return solution.replace(params=restriction.onto(solution.params)), findings


def _minimize(level: LevelData, start: Params, watch: Watch = None) -> Outcome:
    level = cast(level, level.dtype)
    tiled = can_run_tiled(level.setting, level.plan, level.previous, level, start)
    restriction = level.restriction
    start = start if restriction is None else restriction.onto(start)
    solve = (tiled_solver if tiled else whole_solver)(level, start, watch)
    solve = solve if restriction is None else functools.partial(_solve_within, restriction, solve)
    if level.setting.constraint is None:
        solution, findings = solve(None, start, level.setting.iterations)
        return Outcome(solution.params, start, solution.trace, findings)
    solution, findings, at_floor = minimize_constrained(solve, level, start)
    outcome = Outcome(solution.params, start, solution.trace, findings, fraction_at_floor=at_floor)
    if isinstance(solution, ConstrainedSolution):
        return outcome._replace(penalty=solution.penalty, certificate=solution.findings)
    return outcome


@portable()
def _run_level(level: LevelData, start: Params) -> Outcome:
    return _minimize(level, start)


def run_level(level: LevelData, start: Params, watch: Watch = None) -> Outcome:
    """Minimise a level's cost from `start`. Nothing is differentiated through the steps."""

    def run(level: LevelData, start: Params) -> Outcome:
        minimize = _run_level if watch is None else functools.partial(with_python_loops, _minimize, watch=watch)
        return under_metric(level, start, lambda own: minimize(own, start))

    return member_by_member(run, *stop_gradient((level, start)))
