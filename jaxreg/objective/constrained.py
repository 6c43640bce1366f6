"""Minimising a level's cost under a constraint on the Jacobian."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.backend.arrays import namespace, to_host
from jaxreg.backend.kernels import kernel, portable
from jaxreg.constraints import Constraint, NoFolding
from jaxreg.image import geometry
from jaxreg.image.filters import any_within
from jaxreg.image.interpolation import inside, interpolate
from jaxreg.objective.level import LevelData
from jaxreg.objective.models.parametric import ControlGrid, FieldModel, Frame, SplineModel
from jaxreg.objective.relaxation import relax
from jaxreg.objective.tiled.floor import floor_values
from jaxreg.optim import Solution
from jaxreg.optim.lagrangian import Inequalities, Penalty
from jaxreg.transforms.certificate import summarize

_RAISE, _HIGHEST = 0.15, 0.6
"""By how much its floor rises in a cell that fails, and the most that it rises in all."""
_LATER_ITERATIONS = 5
_CLOSE = 0.1
"""A cell rests on the floor if its det J is within this of it."""


def is_exempt(constraint: Constraint, affine: Array, coordinates: geometry.Coordinates) -> Array:
    """Return whether each point, which `affine` takes to the world, lies in the region that is freed."""
    mask = constraint.exempt
    assert mask is not None
    voxels = geometry.map_coordinates(geometry.invert(mask.affine) @ affine, coordinates)
    return inside(mask.shape, voxels) & interpolate(mask.data.reshape(mask.shape).astype(affine.dtype) > 0, voxels, 0)


def _exemption(constraint: Constraint, model: SplineModel, knots: list[np.ndarray]) -> Array:
    affine = model.frame.affine @ model.knots_to_index
    return is_exempt(constraint, affine, geometry.mesh([x.astype(affine.dtype) for x in knots]))


def _lattices(constraint: Constraint, grid: ControlGrid, factors: tuple[int, ...]) -> list[np.ndarray]:
    """Return the knot coordinates at which a constraint is sampled."""
    if isinstance(constraint, NoFolding):
        return grid.cell_centres
    return grid.knots([np.arange(0, n, f)[None] + (f - 1) / 2 for n, f in zip(grid.shape, factors, strict=True)])


def inequalities(level: LevelData) -> Inequalities:
    """Return the level's g as a function of the parameters, with shape (lattice, *grid)."""
    constraint, model = level.setting.constraint, level.model
    assert constraint is not None and isinstance(model, FieldModel)
    return _inequalities(constraint, model, level.plan.fixed)


def _inequalities(constraint: Constraint, model: FieldModel, factors: tuple[int, ...]) -> Inequalities:
    voxel = [factor / step for factor, step in zip(factors, model.grid.spacing, strict=True)]
    return inequalities_on(constraint, model, _lattices(constraint, model.grid, factors), voxel)


def inequalities_on(
    constraint: Constraint, model: SplineModel, lattices: list[np.ndarray], voxel: list[Any]
) -> Inequalities:
    """The same on any lattices of knot coordinates. `voxel` is the size of a voxel in control spacings."""
    exempt = None if constraint.exempt is None else _exemption(constraint, model, lattices)

    def values(params: Array) -> Array:
        found = constraint.on_lattices(model.in_cells(params), lattices, model.degree, voxel)
        return found if exempt is None else jnp.where(exempt, -1, found)

    return values


@kernel("grid", "factors")
def _values(constraint: Constraint, frame: Frame, grid: ControlGrid, factors: tuple[int, ...], params: Array) -> Array:
    return _inequalities(constraint, FieldModel(grid, frame), factors)(params)


@kernel("grid")
def _guarded(constraint: Constraint, frame: Frame, grid: ControlGrid) -> Array:
    """Return the cells that must be proved: those that are not exempt, nor next to one that is."""
    return ~any_within(_exemption(constraint, FieldModel(grid, frame), grid.cell_centres)[0], 3, 1)


@portable("grid")
def _audit(constraint: Constraint, frame: Frame, grid: ControlGrid, params: Array, margins: Array) -> tuple[Any, ...]:
    """Smooth out what folds, and raise the floor in the cells that still fail. It is an `Audit`."""
    guarded = None if constraint.exempt is None else to_host(_guarded(constraint, frame, grid))
    xp, model = namespace(params), FieldModel(grid, frame)
    params, bounds, failed = relax(model, params, guarded, margins.max() > _HIGHEST - _RAISE / 2)
    # A fold can move to the next cell in each round, so it rises from the highest floor so far.
    raised = xp.where(failed[None], xp.minimum(margins.max() + _RAISE, _HIGHEST), margins)
    return ~failed.any(), params, raised, summarize(model.transform(params), bounds)


def minimize_constrained(
    solve: Callable[..., tuple[Solution, Any]], level: LevelData, params: Array
) -> tuple[Solution, Any, Any]:
    """Return the solution, what else `solve` last returned, and the share of the image that rests on the floor.

    Only a stage's last level needs to be feasible. The others get one round, and so a plain `Solution`.
    """
    xp, plan, frame, constraint = namespace(params), level.plan, level.frame, level.setting.constraint
    assert constraint is not None and plan.grid is not None
    grid = plan.grid
    zeros = xp.zeros((1, *(x.shape[1] for x in _lattices(constraint, grid, plan.fixed))), params.dtype)
    # Each sample stands for an equal part of the padded volume, and the cost is a mean over the true one.
    scale, limit = float(math.prod(grid.shape)) / zeros.size / frame.extent.prod(), level.setting.iterations
    if not plan.enforce:
        return *solve(Penalty(zeros, constraint.solver.penalty * scale, zeros), params, limit), None

    def values(params: Array) -> Array:
        found = floor_values(constraint, FieldModel(grid, frame), params)
        return to_host(_values(constraint, frame, grid, plan.fixed, params)) if found is None else found

    certified = isinstance(constraint, NoFolding)
    # Even a level that is given no steps must end free of folds.
    later = xp.where(limit > 0, xp.minimum(limit, _LATER_ITERATIONS), _LATER_ITERATIONS)
    limits, tolerance = (limit, later if certified else limit), to_host(constraint.tolerance())
    audit = functools.partial(_audit, constraint, frame, grid) if certified else None
    solution, findings = constraint.solver._rounds(
        solve, values, params, zeros, limits, plan.capacity, tolerance, scale=scale, audit=audit
    )
    close = (values(solution.params) > -_CLOSE).sum(dtype=params.dtype) if certified else None
    return solution, findings, None if close is None else close * scale
