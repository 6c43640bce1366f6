"""Minimising a level's cost in programs that all sizes share, with NumPy taking L-BFGS's steps."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

from jaxreg import optim
from jaxreg.backend import workers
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
from jaxreg.objective.tiled.floor import CellFloor, has_cell_floor
from jaxreg.objective.tiled.scattered import ScatteredCost
from jaxreg.objective.tiled.tile import can_tile
from jaxreg.optim import Problem, Solution
from jaxreg.optim.lagrangian import Penalty
from jaxreg.regularizers.sums import is_built_in
from jaxreg.transforms import Affine, Transform

Term = Callable[[Any], tuple[Any, Any]]
"""From the parameters to a value, and a gradient that the caller may overwrite."""

_WORTH_A_THREAD = 80_000
"""With fewer parameters, NumPy's steps are so short that a second thread would mostly wait for Python's lock."""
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


def _evaluate(data: Any, penalties: dict[str, Term], params: Any) -> dict[str, tuple[Any, Any]]:
    """Return the value and the gradient of each term. NumPy computes the penalties while XLA computes the data term."""
    if not penalties:
        return {"metric": data(params)}
    if params.size >= _WORTH_A_THREAD:
        terms = {"metric": data, **penalties}
        return dict(zip(terms, workers.each(lambda term: term(params), terms.values()), strict=True))
    found: dict[str, tuple[Any, Any]] = {}
    waiting = ((name, term(params)) for name, term in penalties.items())
    found["metric"] = data(params, lambda: found.update(itertools.islice(waiting, 1)))
    return found | dict(waiting)


def tiled_solver(level: LevelData, start: Any, watch: Watch) -> Solver:
    """Return the solver of a level whose samples get their weights at `start`."""
    if level.fixed.image.values.size > _LARGE:
        give_back_memory()
    setting, objectives, model = level.setting, make_objectives(level), level.model
    optimizer, form = setting.optimizer, TiledCost if setting.sampler.gridded else ScatteredCost
    assert isinstance(optimizer, optim.LBFGS)
    costs = [form(own, setting.sampler.prepare(own.fixed, level.plan.strides)(level.seed), start) for own in objectives]
    # The costs have packed the upsampled images, which need not be kept twice.
    objectives = [dataclasses.replace(own, moving=own.moving.replace(finer=None)) for own in objectives]
    objective = objectives[0]
    problem = Problem(lambda params: costs[0](params)[0], _on_iteration=watch)
    problem = with_scaling(objective, problem, start, level.resolution)

    def energy(params: Any) -> tuple[Any, Any]:
        value, force = setting.regularizer._with_force(params, model.spacing)  # type: ignore[union-attr, attr-defined]
        force *= objective.control_share
        return objective.control_share * value, force

    def solve(penalty: Penalty | None, params: Params, limit: Any) -> tuple[Solution, Findings]:
        penalties: dict[str, Term] = {} if setting.regularizer is None else {"regularizer": energy}
        if penalty is not None:
            assert isinstance(setting.constraint, NoFolding) and isinstance(model, FieldModel)
            penalties["constraint"] = CellFloor(setting.constraint, model).penalized(penalty)
        terms_by_value, own, project = {}, problem, lambda gradient: gradient
        if (restriction := level.restriction) is not None:  # Steps keep to the tangent, and the caller mends the rest.
            own = problem._restricted(restriction.onto, project := restriction.tangent(params))

        def evaluate(params: Any) -> tuple[Any, Any]:
            found, further = _evaluate(costs[0], penalties, params), [cost(params) for cost in costs[1:]]
            values, gradients = zip(*found.values(), *further, strict=True)
            labels = {"labels": values[-1]} if objectives[-1].compares_labels else {}
            terms_by_value[repr(sum(values))] = {name: found[name][0] for name in penalties} | labels
            return sum(values), project(functools.reduce(operator.iadd, gradients))

        solution, step = optimizer._descend(evaluate, own, params, limit, level.plan.capacity)
        terms = terms_by_value[repr(solution.value)]
        return solution, Findings.of(level, problem, costs[0].overlap, solution.value, terms, step)

    return solve
