"""The two ways to minimise a level's cost: in parts that all sizes share, or as one program for its shape.

Both minimise the same cost, and L-BFGS takes the same step function in both.
"""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

from jax import Array

from jaxreg import optim
from jaxreg.backend import workers
from jaxreg.backend.arrays import runs_on_host, to_host
from jaxreg.backend.kernels import kernel
from jaxreg.constraints import Constraint, NoFolding
from jaxreg.core.trees import Params
from jaxreg.metrics import Metric
from jaxreg.objective.constrained import has_cell_floor, inequalities
from jaxreg.objective.level import LevelData, Shapes, Terms, further_objectives, make_objective, pose
from jaxreg.objective.models.parametric import FieldModel
from jaxreg.objective.problems import with_scaling
from jaxreg.objective.samplers import GridSampler, RandomSampler
from jaxreg.objective.tiled.data_term import TiledCost
from jaxreg.objective.tiled.floor import CellFloor
from jaxreg.objective.tiled.scattered import ScatteredCost
from jaxreg.objective.tiled.tile import can_tile
from jaxreg.optim import Problem, Solution
from jaxreg.optim.lagrangian import Penalty
from jaxreg.regularizers.sums import is_built_in
from jaxreg.transforms import Affine, Transform

Solver = Callable[[Penalty | None, Params, Any], tuple[Solution, Array]]
"""From a round's penalty, its start and its limit on the steps, to the solution and the overlap of the images."""
Term = Callable[[Any], tuple[Any, Any]]
"""From the parameters to a value, and a gradient that the caller may overwrite."""

_WORTH_A_THREAD = 80_000
"""With fewer parameters, NumPy's steps are so short that a second thread would mostly wait for Python's lock."""


def runs_in_parts(terms: Terms, previous: Transform, shapes: Shapes) -> bool:
    """Whether the shared programs have all that a level needs. Types are exact, as a subclass may compute otherwise."""
    if type(terms.sampler) is RandomSampler:
        data = shapes.grid is None and type(terms.metric).adapt is Metric.adapt
    else:
        data = type(terms.sampler) is GridSampler and can_tile(terms.metric)
    return (
        data
        and terms.model is not None
        and isinstance(previous, Affine)
        and type(terms.optimizer) is optim.LBFGS
        and type(terms.optimizer.preconditioner) in (optim.Identity, optim.Natural, optim.GaussianKernel)
        and (terms.interpolation, terms.outside, terms.normalize, terms.landmarks) == ("linear", "ignore", True, None)
        and (terms.regularizer is None or is_built_in(terms.regularizer))
        and (terms.constraint is None or has_cell_floor(terms.constraint))
    )


def _total(costs: list[Any], penalties: list[Term], params: Any) -> tuple[Any, Any]:
    """Add up the terms, so that NumPy computes the penalties while XLA computes the data term."""
    data, *others = costs
    if not penalties:
        found = [data(params)]
    elif params.size >= _WORTH_A_THREAD:
        found = workers.each(lambda term: term(params), [data, *penalties])
    else:
        waiting, found = iter(penalties), []
        found.append(data(params, lambda: found.extend(term(params) for term in itertools.islice(waiting, 1))))
        found.extend(term(params) for term in waiting)
    values, gradients = zip(*found, *(other(params) for other in others), strict=True)
    return sum(values), functools.reduce(operator.iadd, gradients)


def _in_parts(inputs: LevelData, start: Any, shapes: Shapes) -> Solver:
    terms, objective = inputs.terms, make_objective(inputs, shapes)
    optimizer, regularizer, model = terms.optimizer, terms.regularizer, objective.model
    assert isinstance(optimizer, optim.LBFGS)
    data, *others = (
        (TiledCost if terms.sampler.gridded else ScatteredCost)(
            own, terms.sampler.prepare(own.fixed, shapes.strides)(inputs.seed), start
        )
        for own in (objective, *further_objectives(inputs, shapes))
    )
    problem = with_scaling(objective, Problem(lambda params: data(params)[0]), start, inputs.resolution)

    def energy(params: Any) -> tuple[Any, Any]:
        assert regularizer is not None and isinstance(model, FieldModel)
        value, force = regularizer._with_force(params, model.spacing)  # type: ignore[attr-defined]
        force *= objective.control_share
        return objective.control_share * value, force

    def solve(penalty: Penalty | None, params: Params, limit: Any) -> tuple[Solution, Array]:
        penalties: list[Term] = [] if regularizer is None else [energy]
        if penalty is not None:
            assert isinstance(terms.constraint, NoFolding) and isinstance(model, FieldModel)
            penalties.append(CellFloor(terms.constraint, model).penalized(penalty))
        evaluate = functools.partial(_total, [data, *others], penalties)
        return optimizer._descend(evaluate, problem, params, limit, shapes.capacity), data.overlap

    return solve


@kernel("shapes")
def _whole_level(
    inputs: LevelData, start: Params, shapes: Shapes, penalty: Penalty | None, params: Params, limit: Any
) -> tuple[Solution, Array]:
    terms, objective = inputs.terms, make_objective(inputs, shapes)
    problem, overlap = pose(inputs, shapes, objective, start)
    if penalty is not None:
        assert isinstance(terms.constraint, Constraint) and isinstance(objective.model, FieldModel)
        problem = penalty.augment(problem, inequalities(terms.constraint, objective.model, shapes.fixed))
    return terms.optimizer.run(problem, params, limit, shapes.capacity), overlap


def make_solver(inputs: LevelData, start: Params, shapes: Shapes) -> Solver:
    """Return the solver of a level whose samples get their weights at `start`."""
    if inputs.in_parts and runs_on_host(inputs, start):
        return _in_parts(inputs, start, shapes)
    return lambda *round: to_host(_whole_level(inputs, start, shapes._replace(enforce=False), *round))
