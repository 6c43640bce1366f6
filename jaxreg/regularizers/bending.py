"""Bending energy."""

import itertools
from collections.abc import Sequence

from jax import Array

from jaxreg.optim.struct import require_positive
from jaxreg.regularizers.base import Displacements, Quadratic, stiffness


class Bending(Quadratic):
    """The mean of Σ (∂²u / ∂xᵢ∂xⱼ)² / 2, from second differences of the control points. Affine maps cost nothing.

    Attributes:
        weight: its weight against the metric, with lengths in mean voxel sizes.
    """

    weight: float = 1.0

    def __post_init__(self) -> None:
        require_positive(self, "weight", or_zero=True)

    def operator(self, field: Displacements, spacing: Array) -> Displacements:
        terms = [stiffness(field, axis, order=2) * step**-4 for axis, step in enumerate(spacing)]
        for i, j in itertools.combinations(range(len(field)), 2):
            terms.append(2 * stiffness(stiffness(field, j), i) * (spacing[i] * spacing[j]) ** -2)
        return self.weight / field[0].size * sum(terms[1:], terms[0])

    def spectrum(self, laplacians: Sequence[Array], component: int) -> Array:
        return self.weight * sum(laplacians[1:], laplacians[0]) ** 2
