"""Minimising a level's cost in programs that all sizes share, with NumPy taking L-BFGS's steps."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

from jaxreg import optim
from jaxreg.backend.choice import runs_on_host
from jaxreg.backend.limits import give_back_memory
from jaxreg.constraints import NoFolding
from jaxreg.core.names import MODELS
from jaxreg.core.trees import Params
from jaxreg.metrics import MIND, SSD, Metric
from jaxreg.objective.level import LevelData, LevelPlan, LevelSetting, make_objectives
from jaxreg.objective.models.parametric import FieldModel
from jaxreg.objective.problems import with_scaling
from jaxreg.objective.samplers import GridSampler, RandomSampler
from jaxreg.objective.solver import Findings, Solver, Watch
from jaxreg.objective.tiled.data_term import TiledCost
from jaxreg.objective.tiled.floor import CellFloor, Penalized, has_cell_floor
from jaxreg.objective.tiled.penalties import Penalties, Terms
from jaxreg.objective.tiled.scattered import ScatteredCost
from jaxreg.objective.tiled.tile import can_tile
from jaxreg.optim import Problem, Solution
from jaxreg.optim.lagrangian import Penalty
from jaxreg.regularizers.sums import is_built_in
from jaxreg.transforms import Affine, Transform

_NAMED = ("regularizer", "constraint")
_LARGE = 1 << 23
"""A level of so many values needs blocks too large to reuse what the levels before have freed."""


def can_run_tiled(setting: LevelSetting, plan: LevelPlan, previous: Transform, *arrays: Any) -> bool:
    """Whether the shared programs have all that a level needs. Types are exact, as a subclass may compute otherwise."""
    metrics = [SSD() if isinstance(x, MIND) else x for x in (setting.metric, setting.fallback) if x is not None]
    if type(setting.sampler) is RandomSampler:
        data = plan.grid is None and all(type(metric).adapt is Metric.adapt for metric in metrics)
    else:
        data = type(setting.sampler) is GridSampler and all(map(can_tile, metrics))
    return (
        data
        and setting.model in MODELS
        and isinstance(previous, Affine)
        and type(setting.optimizer) is optim.LBFGS
        and type(setting.optimizer.preconditioner) in (optim.Identity, optim.Natural, optim.GaussianKernel)
        and (setting.interpolation, setting.outside, setting.normalize) == ("linear", "ignore", True)
        and setting.landmarks is None
        and (setting.regularizer is None or is_built_in(setting.regularizer))
        and (setting.constraint is None or has_cell_floor(setting.constraint))
        and runs_on_host(setting, previous, arrays)
    )


def _evaluate(costs: Sequence[Any], penalties: Penalties | None, penalty: Penalized | None, params: Any) -> Terms:
    """Return each term. Those of further contrasts are numbered."""
    tasks, terms = ((), dict) if penalties is None else penalties.at(params, penalty)
    found = {"metric": costs[0](params, tasks)} | terms()
    return found | {str(number): cost(params) for number, cost in enumerate(costs[1:])}


def tiled_solver(level: LevelData, start: Any, watch: Watch) -> Solver:
    """Return the solver of a level whose samples get their weights at `start`."""
    if level.fixed.image.values.size > _LARGE:
        give_back_memory()
    setting, objectives, model = level.setting, make_objectives(level, upsample=False), level.model
    optimizer, form = setting.optimizer, TiledCost if setting.sampler.gridded else ScatteredCost
    assert isinstance(optimizer, optim.LBFGS)
    costs = [form(own, setting.sampler.prepare(own.fixed, level.plan.strides)(level.seed), start) for own in objectives]
    objective = objectives[0]
    problem = Problem(lambda params: costs[0](params)[0], _on_iteration=watch)
    problem = with_scaling(objective, problem, start, level.resolution)

    floor = CellFloor(setting.constraint, model) if isinstance(setting.constraint, NoFolding) else None  # type: ignore[arg-type]
    penalties = Penalties(objective) if isinstance(model, FieldModel) else None

    def solve(penalty: Penalty | None, params: Params, limit: Any) -> tuple[Solution, Findings]:
        terms_by_value, own, project = {}, problem, lambda gradient: gradient
        penalized = None if floor is None or penalty is None else floor.penalized(penalty)
        if (restriction := level.restriction) is not None:  # Steps keep to the tangent, and the caller mends the rest.
            own = problem._restricted(restriction.onto, project := restriction.tangent(params))

        def evaluate(params: Any) -> tuple[Any, Any]:
            found = _evaluate(costs, penalties, penalized, params)
            values, gradients = zip(*found.values(), strict=True)
            labels = {"labels": values[-1]} if objectives[-1].compares_labels else {}
            terms_by_value[repr(sum(values))] = {name: found[name][0] for name in _NAMED if name in found} | labels
            return sum(values), project(functools.reduce(operator.iadd, gradients))

        solution, step = optimizer._descend(evaluate, own, params, limit, level.plan.capacity)
        terms = terms_by_value[repr(solution.value)]
        return solution, Findings.of(level, problem, costs[0].overlap, solution.value, terms, step)

    return solve
