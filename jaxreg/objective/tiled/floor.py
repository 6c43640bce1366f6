"""`NoFolding`'s floor on det J at the centres of the cells, in NumPy.

Few cells touch the floor, so the gradient is gathered from those alone.
"""

import functools
import math
from typing import Any

import numpy as np
from jax import Array

from jaxreg.backend import workers
from jaxreg.backend.choice import is_numpy
from jaxreg.backend.loops import slab_rows
from jaxreg.constraints import Constraint, JacobianFloor, NoFolding
from jaxreg.image import geometry, splines
from jaxreg.objective.models.parametric import FieldModel
from jaxreg.optim.lagrangian import Penalty
from jaxreg.transforms.fields import spline_slopes

_SLAB = 1 << 15
"""So many cells, with their nine derivatives, stay in a core's cache."""


class CellFloor:
    """A floor's g at the centres of the cells. Calling it gives them, with shape (1, *cells)."""

    def __init__(self, floor: JacobianFloor, model: FieldModel) -> None:
        self.floor, self.spacing, self.grid = floor, np.asarray(model.spacing), model.grid.counts
        degree, ndim, dtype = model.grid.degree, len(self.grid), self.spacing.dtype
        self.cells, self.degree = tuple(n - degree for n in self.grid), degree
        self.penalty: Penalty | None = None
        rows = slab_rows(self.cells, _SLAB)
        self.slabs = [slice(n, min(n + rows, self.cells[0])) for n in range(0, self.cells[0], rows)]
        self.bases = {
            n: [splines.basis(np.arange(n, dtype=dtype) + degree // 2 + 0.5, n + degree, degree, k) for k in (0, 1)]
            for n in {*(slab.stop - slab.start for slab in self.slabs), *self.cells[1:]}
        }
        taps = [np.array(splines.weights(0.5, degree, order)) for order in (0, 1)]
        stencils = [functools.reduce(np.kron, [taps[axis == j] for axis in range(ndim)]) for j in range(ndim)]
        self.stencils = np.array(stencils, dtype)
        self.offsets = np.ravel_multi_index(tuple(np.indices((degree + 1,) * ndim).reshape(ndim, -1)), self.grid)

    def _columns(self, params: Any, slab: slice) -> list[Any]:
        """Return the derivatives of the deformed position by each knot coordinate, in the frame's unit."""
        knots = params[:, slab.start : slab.stop + self.degree]
        columns = spline_slopes([self.bases[n - self.degree] for n in knots.shape[1:]], knots)
        for axis, column in enumerate(columns):
            column[axis] += self.spacing[axis]
        return columns

    def volumes(self, params: Any) -> Any:
        """Return det J at the centre of each cell."""
        found = workers.each(lambda slab: geometry.determinant(self._columns(params, slab)), self.slabs)
        return np.concatenate(found) / self.spacing.prod()

    def __call__(self, params: Any) -> Any:
        return self.floor.value(self.volumes(params), 0.0)[None]

    def penalized(self, penalty: Penalty, params: Any, volumes: Any) -> tuple[Any, Any]:
        """Return the value and the gradient of what `Penalty.augment` adds to a cost, given the `volumes`."""
        if penalty is not self.penalty:
            self.penalty, self.shift, self.constant = penalty, penalty.shift[0], penalty.constant
        excess = (self.floor.value(volumes, 0.0) + self.shift).ravel()
        gradient = np.zeros((len(params), math.prod(self.grid)), params.dtype)
        if not len(active := np.flatnonzero(~(excess <= 0))):
            return self.constant, gradient.reshape(params.shape)
        points = np.add.outer(np.ravel_multi_index(np.unravel_index(active, self.cells), self.grid), self.offsets)
        columns = (params.reshape(len(params), -1).take(points, 1) @ self.stencils.T).transpose(2, 0, 1)
        minors = np.array(geometry.cofactors(columns + np.diag(self.spacing)[..., None]))
        residuals = penalty.residuals(excess[active])
        pull = -np.sqrt(penalty.factor) / self.spacing.prod()  # A residual's slope, since g falls as det J rises.
        forces = np.moveaxis(minors * (pull * residuals), 0, -1) @ self.stencils
        for component, force in zip(gradient, forces, strict=True):
            np.add.at(component, points.ravel(), force.ravel())
        return self.constant + np.vdot(residuals, residuals) / 2, gradient.reshape(params.shape)


def has_cell_floor(constraint: Constraint) -> bool:
    """Whether `CellFloor` computes the constraint."""
    return type(constraint) is NoFolding and constraint.exempt is None


def floor_values(constraint: Constraint, model: FieldModel, params: Array) -> Array | None:
    """Return a constraint's g by `CellFloor`, or None if that does not apply."""
    applies = is_numpy(params) and has_cell_floor(constraint)
    return CellFloor(constraint, model)(params) if applies else None  # type: ignore[arg-type]
