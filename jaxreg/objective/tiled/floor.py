"""`NoFolding`'s floor on det J at the centres of the cells, in NumPy.

Few cells touch the floor, so the gradient is gathered from those alone.
"""

import functools
import math
from collections.abc import Callable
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

Penalized = Callable[[Any, Any], tuple[Any, Any]]
"""From the parameters, and their `volumes` or None, to a penalty's value and gradient."""

_SLAB = 1 << 15
"""So many cells, with their nine derivatives, stay in a core's cache."""


class CellFloor:
    """A floor's g at the centres of the cells. Calling it gives them, with shape (1, *cells)."""

    def __init__(self, floor: JacobianFloor, model: FieldModel) -> None:
        self.floor, self.spacing, self.grid = floor, np.asarray(model.spacing), model.grid.counts
        degree, ndim, dtype = model.grid.degree, len(self.grid), self.spacing.dtype
        self.cells, self.degree = tuple(n - degree for n in self.grid), degree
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

    def penalized(self, penalty: Penalty) -> Penalized:
        """Return what `Penalty.augment` adds to a cost."""
        return functools.partial(self._penalized, penalty, penalty.shift[0], penalty.constant)

    def _penalized(self, penalty: Penalty, shift: Any, constant: Any, params: Any, volumes: Any) -> tuple[Any, Any]:
        volumes = self.volumes(params) if volumes is None else volumes
        excess = (self.floor.value(volumes, 0.0) + shift).ravel()
        gradient = np.zeros((len(params), math.prod(self.grid)), params.dtype)
        if not len(active := np.flatnonzero(~(excess <= 0))):
            return constant, gradient.reshape(params.shape)
        points = np.add.outer(np.ravel_multi_index(np.unravel_index(active, self.cells), self.grid), self.offsets)
        columns = (params.reshape(len(params), -1).take(points, 1) @ self.stencils.T).transpose(2, 0, 1)
        minors = np.array(geometry.cofactors(columns + np.diag(self.spacing)[..., None]))
        residuals = penalty.residuals(excess[active])
        pull = -np.sqrt(penalty.factor) / self.spacing.prod()  # A residual's slope, since g falls as det J rises.
        forces = np.moveaxis(minors * (pull * residuals), 0, -1) @ self.stencils
        for component, force in zip(gradient, forces, strict=True):
            np.add.at(component, points.ravel(), force.ravel())
        return constant + np.vdot(residuals, residuals) / 2, gradient.reshape(params.shape)


def has_cell_floor(constraint: Constraint) -> bool:
    """Whether `CellFloor` computes the constraint."""
    return type(constraint) is NoFolding and constraint.exempt is None


def floor_values(constraint: Constraint, model: FieldModel, params: Array) -> Array | None:
    """Return a constraint's g by `CellFloor`, or None if that does not apply."""
    applies = is_numpy(params) and has_cell_floor(constraint)
    return CellFloor(constraint, model)(params) if applies else None  # type: ignore[arg-type]
