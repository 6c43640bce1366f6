"""`NoFolding`'s floor on det J at the centres of the cells, in NumPy.

Few cells touch the floor, so the gradient is gathered from those alone.
"""

import functools
import math
from typing import Any

import numpy as np

from jaxreg.core import trees, workers
from jaxreg.core.loops import slab_rows
from jaxreg.image import geometry, splines
from jaxreg.image.separable import apply_along
from jaxreg.objective.models import FieldModel
from jaxreg.optim.lagrangian import Penalty

_SLAB = 1 << 15
"""So many cells, with their nine derivatives, stay in a core's cache."""


class CellFloor:
    """The constraints g = minimum - det J. Calling it gives them, with shape (1, *cells)."""

    def __init__(self, minimum: Any, model: FieldModel) -> None:
        self.minimum, self.spacing, self.grid = minimum, np.asarray(model.spacing), model.grid.counts
        degree, ndim, dtype = model.grid.degree, len(self.grid), self.spacing.dtype
        self.cells, self.degree = tuple(n - degree for n in self.grid), degree
        rows = slab_rows(self.cells, _SLAB)
        self.slabs = [slice(n, min(n + rows, self.cells[0])) for n in range(0, self.cells[0], rows)]
        self.bases = [
            [splines.basis(x[0].astype(dtype), n, degree, order) for order in (0, 1)]
            for x, n in zip(model.grid.cell_centres, self.grid, strict=True)
        ]
        taps = [np.array(splines.weights(0.5, degree, order)) for order in (0, 1)]
        stencils = [functools.reduce(np.kron, [taps[axis == j] for axis in range(ndim)]) for j in range(ndim)]
        self.stencils = np.array(stencils, dtype)
        self.offsets = np.ravel_multi_index(tuple(np.indices((degree + 1,) * ndim).reshape(ndim, -1)), self.grid)

    def _columns(self, params: Any, slab: slice) -> list[Any]:
        """Return the derivatives of the deformed position by each knot coordinate, in the frame's unit."""
        knots = slice(slab.start, slab.stop + self.degree)
        plain = params[:, knots]
        columns: list[Any] = []
        for axis, pair in enumerate(self.bases, 1):
            value, slope = (matrix[slab, knots] for matrix in pair) if axis == 1 else pair
            columns = [*(apply_along(value, x, axis) for x in columns), apply_along(slope, plain, axis)]
            plain = apply_along(value, plain, axis) if axis < len(self.bases) else None
        for axis, column in enumerate(columns):
            column[axis] += self.spacing[axis]
        return columns

    def _values(self, columns: list[Any]) -> Any:
        return self.minimum - geometry.determinant(columns) / self.spacing.prod()

    def __call__(self, params: Any) -> Any:
        return np.concatenate(workers.each(lambda slab: self._values(self._columns(params, slab)), self.slabs))[None]

    def penalized(self, penalty: Penalty) -> Any:
        """Return the function that gives the value and the gradient of what `Penalty.augment` adds to a cost."""
        shift, factor = (penalty.margins + penalty.multipliers / penalty.factor)[0], penalty.factor
        constant = -trees.dot(penalty.multipliers, penalty.multipliers) / (2 * factor)

        def in_slab(params: Any, slab: slice) -> tuple[Any, Any, Any] | None:
            columns = self._columns(params, slab)
            excess = self._values(columns) + shift[slab]
            if not len(active := np.flatnonzero(~(excess <= 0))):
                return None
            row, *rest = cells = np.unravel_index(active, excess.shape)
            excess, minors = excess[cells], np.array(geometry.cofactors([column[:, *cells] for column in columns]))
            forces = np.moveaxis(minors * (-factor / self.spacing.prod() * excess), 0, -1) @ self.stencils
            points = np.add.outer(np.ravel_multi_index((row + slab.start, *rest), self.grid), self.offsets)
            return factor / 2 * np.vdot(excess, excess), points.ravel(), forces.reshape(len(params), -1)

        def evaluate(params: Any) -> tuple[Any, Any]:
            value, gradient = constant, np.zeros((len(params), math.prod(self.grid)), params.dtype)
            for own, points, forces in filter(None, workers.each(functools.partial(in_slab, params), self.slabs)):
                value = value + own
                for component, force in zip(gradient, forces, strict=True):
                    np.add.at(component, points, force)
            return value, gradient.reshape(params.shape)

        return evaluate
