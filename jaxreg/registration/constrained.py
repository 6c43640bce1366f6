"""Minimising a level's cost under a constraint on the Jacobian."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.constraints import Constraint, NoFolding
from jaxreg.image import geometry
from jaxreg.image.filters import box_sum
from jaxreg.image.interpolation import inside, interpolate
from jaxreg.optim import Optimizer, Problem, Solution, trees
from jaxreg.optim.lagrangian import Inequalities, Penalty
from jaxreg.registration.models import ControlGrid, FieldModel
from jaxreg.registration.relaxation import relax
from jaxreg.transforms.certificate import Certificate, summarize

_RAISE, _HIGHEST = 0.15, 0.6
"""By how much its floor rises in a cell that fails, and the most that it rises in all."""
_LATER_ITERATIONS = 5


def _cell_centres(grid: ControlGrid) -> list[np.ndarray]:
    return [np.arange(n - grid.degree)[None] + grid.degree // 2 + 0.5 for n in grid.counts]


def _exemption(constraint: Constraint, model: FieldModel, knots: list[np.ndarray]) -> Array:
    """Return whether each point of a lattice lies in the region that is freed from the constraint."""
    mask = constraint.exempt
    assert mask is not None
    field = model.transform(jnp.zeros((model.frame.ndim, *model.grid.counts), model.frame.affine.dtype))
    voxels = geometry.map_coordinates(
        geometry.invert(mask.affine) @ field.affine, geometry.mesh([x.astype(field.affine.dtype) for x in knots])
    )
    return inside(mask.shape, voxels) & interpolate(
        mask.data.reshape(mask.shape).astype(voxels[0].dtype) > 0, voxels, 0
    )


def inequalities(constraint: Constraint, model: FieldModel, factors: tuple[int, ...]) -> Inequalities:
    """Return g as a function of the parameters, with shape (lattice, *grid)."""
    grid = model.grid
    if isinstance(constraint, NoFolding):
        lattices = _cell_centres(grid)
    else:
        lattices = grid.knots(
            [np.arange(0, n, f)[None] + (f - 1) / 2 for n, f in zip(grid.shape, factors, strict=True)]
        )
    voxel = [factor / step for factor, step in zip(factors, grid.spacing, strict=True)]
    exempt = None if constraint.exempt is None else _exemption(constraint, model, lattices)

    def values(params: Array) -> Array:
        found = constraint.on_lattices(model.in_cells(params), lattices, grid.degree, voxel)
        return found if exempt is None else jnp.where(exempt, -1, found)

    return values


def minimize_constrained(
    problem: Problem,
    constraint: Constraint,
    model: FieldModel,
    factors: tuple[int, ...],
    params: Array,
    optimizer: Optimizer,
    limit: Array,
    capacity: int,
    last: bool,
) -> tuple[Solution, Penalty | None, Certificate | None]:
    """Solve a level. Only the `last` needs to be feasible, so the others get one round: a penalty."""
    constraints = inequalities(constraint, model, factors)
    shape = jax.eval_shape(constraints, params)
    # Each sample stands for an equal part of the padded volume, and the cost is a mean over the true one.
    scale = float(math.prod(model.grid.shape)) / shape.size / jnp.prod(model.frame.extent)
    if not last:
        penalty = Penalty(trees.zeros_like(shape), constraint.solver.penalty * scale, trees.zeros_like(shape))
        return optimizer.run(penalty.augment(problem, constraints), params, limit, capacity), None, None

    @jax.jit  # The solver asks for its shapes and then calls it: this traces it once.
    def audit(params: Array, margins: Array) -> tuple[Array, Array, Array, Certificate]:
        guarded = None
        if constraint.exempt is not None:
            exempt = _exemption(constraint, model, _cell_centres(model.grid))[0]
            guarded = box_sum(exempt.astype(params.dtype), (1,) * exempt.ndim) == 0
        params, bounds, failed = relax(model, params, guarded)
        raised = jnp.minimum(margins + _RAISE * failed[None].astype(params.dtype), _HIGHEST)
        return ~failed.any(), params, raised, summarize(model.transform(params), bounds)

    certified = isinstance(constraint, NoFolding)
    limits = (limit, jnp.minimum(limit, _LATER_ITERATIONS) if certified else limit)
    solution = constraint.solver.run(
        problem, constraints, params, optimizer, limits, capacity, constraint.tolerance(),
        scale=scale, audit=audit if certified else None,
    )  # fmt: skip
    return solution, solution.penalty, solution.findings
