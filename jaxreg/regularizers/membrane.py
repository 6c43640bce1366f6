"""Membrane energy."""

from collections.abc import Sequence

from jax import Array

from jaxreg.core.struct import require_positive
from jaxreg.regularizers.base import Quadratic, check_layout
from jaxreg.regularizers.differences import Differences, Displacements


class Membrane(Quadratic):
    """The mean of ‖∇u‖² / 2, also called diffusion. It resists stretching.

    Attributes:
        weight: its weight against the metric.
    """

    weight: float = 1.0

    def __post_init__(self) -> None:
        require_positive(self, "weight", or_zero=True)

    def operator(self, field: Displacements, spacing: Array) -> Displacements:
        check_layout(self, field, spacing)
        grid = Differences(field.shape[1:], spacing)
        terms = [grid.stiffness(field, axis, self.weight / grid.size * h**-2) for axis, h in enumerate(spacing)]
        return sum(terms[1:], terms[0])

    def spectrum(self, laplacians: Sequence[Array], component: int) -> Array:
        return self.weight * sum(laplacians[1:], laplacians[0])
