"""Minimising a level's cost under a constraint on the Jacobian."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.backend.arrays import namespace, to_host
from jaxreg.backend.kernels import kernel
from jaxreg.constraints import Constraint, NoFolding
from jaxreg.image import geometry
from jaxreg.image.filters import any_within
from jaxreg.image.interpolation import inside, interpolate
from jaxreg.objective.level import Shapes
from jaxreg.objective.models.parametric import ControlGrid, FieldModel, Frame, SplineModel
from jaxreg.objective.relaxation import relax
from jaxreg.objective.tiled.floor import CellFloor
from jaxreg.optim import Solution
from jaxreg.optim.lagrangian import Inequalities, Penalty
from jaxreg.transforms.certificate import Certificate, summarize

_RAISE, _HIGHEST = 0.15, 0.6
"""By how much its floor rises in a cell that fails, and the most that it rises in all."""
_LATER_ITERATIONS = 5
_CLOSE = 0.1
"""A cell leans on the floor if its det J is within this of it."""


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


def inequalities(constraint: Constraint, model: FieldModel, factors: tuple[int, ...]) -> Inequalities:
    """Return g as a function of the parameters, with shape (lattice, *grid)."""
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


def has_cell_floor(constraint: Constraint) -> bool:
    """Whether `CellFloor` computes the constraint."""
    return type(constraint) is NoFolding and constraint.exempt is None


@kernel("grid", "factors")
def _values(constraint: Constraint, frame: Frame, grid: ControlGrid, factors: tuple[int, ...], params: Array) -> Array:
    return inequalities(constraint, FieldModel(grid, frame), factors)(params)


@kernel("grid")
def _guarded(constraint: Constraint, frame: Frame, grid: ControlGrid) -> Array:
    """Return the cells that must be proved: those that are not exempt, nor next to one that is."""
    return ~any_within(_exemption(constraint, FieldModel(grid, frame), grid.cell_centres)[0], 3, 1)


def _violations(constraint: Constraint, model: FieldModel, shapes: Shapes, params: Array) -> Array:
    if namespace(params) is np and has_cell_floor(constraint):
        return CellFloor(constraint, model)(params)  # type: ignore[arg-type]
    return to_host(_values(constraint, model.frame, model.grid, shapes.fixed, params))


def fraction_at_floor_of(constraint: Constraint, model: FieldModel, shapes: Shapes, params: Array) -> Array:
    """Return the share of the image in which det J is close to the floor of `NoFolding`."""
    close = (_violations(constraint, model, shapes, params) > -_CLOSE).astype(params.dtype)
    return close.mean() * float(math.prod(model.grid.shape)) / model.frame.extent.prod()


def minimize_constrained(
    solve: Callable[[Penalty, Array, Any], tuple[Solution, Array]],
    constraint: Constraint,
    model: FieldModel,
    shapes: Shapes,
    params: Array,
    limit: Any,
) -> tuple[Solution, Array, Penalty | None, Certificate | None]:
    """Solve a level, and return its overlap too. Only the last needs to be feasible: the others get one round."""
    xp, grid = namespace(params), model.grid
    zeros = xp.zeros((1, *(x.shape[1] for x in _lattices(constraint, grid, shapes.fixed))), params.dtype)
    # Each sample stands for an equal part of the padded volume, and the cost is a mean over the true one.
    scale = float(math.prod(grid.shape)) / zeros.size / model.frame.extent.prod()
    if not shapes.enforce:
        return *solve(Penalty(zeros, constraint.solver.penalty * scale, zeros), params, limit), None, None

    def audit(params: Array, margins: Array) -> tuple[Array, Array, Array, Certificate]:
        guarded = None if constraint.exempt is None else to_host(_guarded(constraint, model.frame, grid))
        params, bounds, failed = relax(model, params, guarded, margins.max() > _HIGHEST - _RAISE / 2)
        raised = xp.minimum(margins + _RAISE * failed[None].astype(params.dtype), _HIGHEST)
        return ~failed.any(), params, raised, summarize(model.transform(params), bounds)

    certified = isinstance(constraint, NoFolding)
    # Even a level that is given no steps must end free of folds.
    later = xp.where(limit > 0, xp.minimum(limit, _LATER_ITERATIONS), _LATER_ITERATIONS)
    limits = (limit, later if certified else limit)
    # Under a trace the solver asks for the audit's shapes and then calls it. With `jit` it is traced once.
    audits = (audit if xp is np else jax.jit(audit)) if certified else None
    solution, overlap = constraint.solver._rounds(
        solve,
        functools.partial(_violations, constraint, model, shapes),
        params,
        zeros,
        limits,
        shapes.capacity,
        to_host(constraint.tolerance()),
        scale=scale,
        audit=audits,
    )
    return solution, overlap, solution.penalty, solution.findings
