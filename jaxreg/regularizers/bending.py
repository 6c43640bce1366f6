"""Bending energy."""

from collections.abc import Sequence
from typing import Any

from jax import Array

from jaxreg.core.struct import require_positive
from jaxreg.regularizers.base import Quadratic, check_layout
from jaxreg.regularizers.differences import Differences, Displacements


class Bending(Quadratic):
    """The mean of Σ (∂²u / ∂xᵢ∂xⱼ)² / 2, from second differences of the control points. Affine maps cost nothing.

    Attributes:
        weight: its weight against the metric, with lengths in mean voxel sizes.
    """

    weight: float = 1.0

    def __post_init__(self) -> None:
        require_positive(self, "weight", or_zero=True)

    def operator(self, field: Displacements, spacing: Array) -> Displacements:
        check_layout(self, field, spacing)
        return self._with_membrane(field, Differences(field.shape[1:], spacing), 0.0)

    def _on_grid(self, field: Displacements, grid: Differences) -> tuple[Array, Displacements]:
        force = self._with_membrane(field, grid, 0.0)
        return grid.point_sum(field * force) / 2, force

    def _with_membrane(self, field: Displacements, grid: Differences, membrane: Any) -> Displacements:
        """Return R u with that of a `Membrane` of some weight added, for no more products."""
        weight, membrane = self.weight / grid.size, membrane / grid.size
        spacing, stiffness = grid.spacing, grid.stiffness

        def unmixed(axis: int) -> Displacements:
            return stiffness(field, axis, membrane * spacing[axis] ** -2, weight * spacing[axis] ** -4)

        total, later = unmixed(0), None
        for axis in range(len(field) - 1, 0, -1):
            # The mixed terms: second differences along each axis, of the sum of those along the later ones.
            own = stiffness(field, axis, spacing[axis] ** -2)
            later = own if later is None else later + own
            total += unmixed(axis)
            total += stiffness(later, axis - 1, 2 * weight * spacing[axis - 1] ** -2)
        return total

    def spectrum(self, laplacians: Sequence[Array], component: int) -> Array:
        return self.weight * sum(laplacians[1:], laplacians[0]) ** 2
