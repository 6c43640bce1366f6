"""The finite differences that the energies are made of, on a whole grid of control points."""

import functools
import math
from collections.abc import Sequence
from operator import add
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxreg.backend.arrays import namespace
from jaxreg.backend.bands import Matrix, entrywise, stretched
from jaxreg.backend.separable import apply_along

Displacements = Float[Array, "d *grid"]


def differences(size: int) -> Matrix:
    """Return the matrix of the differences along an axis, at unit spacing."""
    return stretched(lambda size: np.diff(np.eye(size), axis=0), size, 1)


def _forward_differences(size: int, step: Any) -> Any:
    def dense(size: int) -> np.ndarray:
        matrix = np.eye(size, k=1, dtype=step.dtype) - np.eye(size, dtype=step.dtype)
        matrix[-1] = 0
        return matrix

    return stretched(dense, size, 1) / step


@functools.lru_cache(64)
def _stiffness_matrix(size: int, order: int, dtype: np.dtype) -> Matrix:
    def dense(size: int) -> np.ndarray:
        matrix = np.diff(np.eye(size), order, axis=0)
        return (matrix.T @ matrix).astype(dtype)

    return stretched(dense, size, order)


class Differences:
    """Differences with free borders, and their adjoints. Each is a matrix product, which costs nothing to compile.

    A tile of a grid has its own form of each method, so that an energy is written once for both.

    Attributes:
        size: how many points the whole grid has.
    """

    def __init__(self, shape: Sequence[int], spacing: Array) -> None:
        self.shape, self.spacing = shape, spacing
        self.size: Any = math.prod(shape)

    def point_sum(self, values: Array) -> Array:
        return values.sum()

    def cell_sum(self, values: Array) -> Array:
        return values.sum()

    def stiffness(self, field: Displacements, axis: int, first: Any = None, second: Any = None) -> Displacements:
        """Apply DᵀD along an axis, with D the first differences and the second at unit spacing, times their factors."""
        size, orders = self.shape[axis], enumerate((first, second), 1)
        matrices = [_stiffness_matrix(size, n, field.dtype) * factor for n, factor in orders if factor is not None]
        return apply_along(functools.reduce(add, matrices), field, axis + 1)

    @functools.cached_property
    def _forward(self) -> list[Any]:
        return list(map(_forward_differences, self.shape, self.spacing))

    def forward(self, field: Displacements) -> list[Displacements]:
        """Return the slope from each point to the next along each axis. At the last point it is zero."""
        return [apply_along(matrix, field, axis) for axis, matrix in enumerate(self._forward, 1)]

    def forward_adjoint(self, stresses: Sequence[Displacements]) -> Displacements:
        return functools.reduce(add, (apply_along(self._forward[n].mT, x, n + 1) for n, x in enumerate(stresses)))

    @functools.cached_property
    def _cells(self) -> list[tuple[Any, Any]]:
        """For each axis, the matrices from the points to a cell's mean and to its slope."""
        steps = [differences(size).astype(self.spacing.dtype) for size in self.shape]
        return [(entrywise(matrix, abs) / 2, matrix / step) for matrix, step in zip(steps, self.spacing, strict=True)]

    def in_cells(self, field: Displacements) -> list[Displacements]:
        """Return the slopes at the centre of each cell: a difference along one axis, and a mean along the others."""
        slopes: list[Displacements] = []
        for axis, (mean, slope) in enumerate(self._cells, 1):
            slopes = [*(apply_along(mean, x, axis) for x in slopes), apply_along(slope, field, axis)]
            field = apply_along(mean, field, axis) if axis < len(self.shape) else field
        return slopes

    def in_cells_adjoint(self, stresses: Sequence[Any]) -> Displacements:
        """Each stress is a list of its components."""
        stresses, force = [namespace(x).stack(x) for x in stresses], None
        for axis in range(len(self.shape), 0, -1):
            mean, slope = self._cells[axis - 1]
            own = apply_along(slope.mT, stresses[-1], axis)
            force = own if force is None else own + apply_along(mean.mT, force, axis)
            stresses = [apply_along(mean.mT, x, axis) for x in stresses[:-1]]
        assert force is not None
        return force
