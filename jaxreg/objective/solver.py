"""Minimising a level's cost once, as one program for its shape. `tiled.solver` does the same in shared programs."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.backend.arrays import to_device, to_host
from jaxreg.backend.kernels import kernel
from jaxreg.core import trees
from jaxreg.core.trees import Params
from jaxreg.objective.constrained import inequalities
from jaxreg.objective.level import LevelData, make_objectives, pose, restricted
from jaxreg.optim import LBFGS, Problem, Solution
from jaxreg.optim.lagrangian import Penalty

Watch = Callable[[Params, Array], None] | None
"""Is given the parameters and the cost after each iteration."""

_PROBE = 0.25
"""The length, in voxels of the level, of the step over which a cost's curvature is measured."""


class Findings(NamedTuple):
    """What holds where an optimiser stopped.

    Attributes:
        overlap: as in `Batch`.
        terms: the numbers that sum to the cost, named as by `Cost.terms`.
        stationarity: the root mean square length of the step that would reach the optimum, in voxels of the level.
    """

    overlap: Array
    terms: dict[str, Array]
    stationarity: Array

    @classmethod
    def of(
        cls, level: LevelData, problem: Problem, overlap: Array, value: Array, terms: Any, step: Params
    ) -> "Findings":
        """The metric's term is what the other terms leave of the value."""
        if level.plan.grid is None:
            length = problem.length(step)
        else:  # A field's own `length` is its largest move.
            length = trees.norm(step) / step[0].size ** 0.5 / level.resolution
        return cls(overlap, {"metric": value - sum(terms.values()), **terms}, length)


Solver = Callable[[Penalty | None, Params, Any], tuple[Solution, Findings]]
"""Takes a round's penalty, its start and its limit on the steps."""


def _step_to_optimum(problem: Problem, params: Params) -> Params:
    """Return the step to the least cost along the preconditioned gradient, by a parabola through two slopes."""

    def probe(step: Params, _: None) -> tuple[Params, tuple[Params, Params]]:
        gradient = jax.grad(problem.value)(trees.add(params, step))
        direction = problem.precondition(gradient)
        return trees.scale(-trees.divide(_PROBE, problem.length(direction)), direction), (gradient, step)

    # Both gradients are turns of one loop, so that the cost is compiled once.
    gradients, steps = jax.lax.scan(probe, trees.zeros_like(params), length=2)[1]
    step = jax.tree.map(lambda x: x[1], steps)
    before, after = (trees.dot(jax.tree.map(operator.itemgetter(n), gradients), step) for n in (0, 1))
    return trees.scale(trees.divide(-before, abs(after - before)), step)


def _solve(
    level: LevelData, start: Params, watch: Watch, penalty: Penalty | None, params: Params, limit: Any
) -> tuple[Solution, Findings]:
    """A `Solver` for a level whose samples get their weights at `start`."""
    setting, plan, objectives = level.setting, level.plan, make_objectives(level)
    problem, named, overlap = pose(level, objectives, start)
    terms = {name: term.value for name, term in named.items()}
    if setting.regularizer is not None:
        terms["regularizer"] = objectives[0].energy
    if penalty is not None:
        problem = penalty.augment(problem, inequalities(level))
        terms["constraint"] = penalty.augment(Problem(lambda x: trees.full(x, 0)), inequalities(level)).value
    params = jax.tree.map(jnp.asarray, params)
    problem, optimizer = dataclasses.replace(restricted(level, problem, params), _on_iteration=watch), setting.optimizer
    if type(optimizer) is LBFGS:
        solution, step = optimizer._descend(jax.value_and_grad(problem.value), problem, params, limit, plan.capacity)
    else:
        solution = optimizer.run(problem, params, limit, plan.capacity)
        step = _step_to_optimum(problem, solution.params)
    found = {name: term(solution.params) for name, term in terms.items()}
    return solution, Findings.of(level, problem, overlap, solution.value, found, step)


_compiled = kernel()(_solve)


def whole_solver(level: LevelData, start: Params, watch: Watch) -> Solver:
    if watch is not None:  # Python takes the steps, so that it can look at each.
        return lambda *round: to_host(_solve(*to_device((level, start, watch, *round))))
    level = level.replace(plan=level.plan._replace(enforce=False, cells=None))  # More levels then share a program.
    return lambda *round: to_host(_compiled(level, start, None, *round))
