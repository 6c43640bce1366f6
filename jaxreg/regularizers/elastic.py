"""The linear elastic potential."""

from collections.abc import Sequence

from jax import Array

from jaxreg.backend.arrays import namespace
from jaxreg.backend.bands import entrywise
from jaxreg.backend.separable import separable
from jaxreg.core.struct import require_positive
from jaxreg.regularizers.base import Quadratic, check_layout
from jaxreg.regularizers.differences import Displacements, differences
from jaxreg.regularizers.membrane import Membrane


class Elastic(Quadratic):
    """The mean of (μ ‖∇u‖² + (λ + μ) (div u)²) / 2 (Ueberberg 2014, eq. 3.18).

    This is the form with the full gradient rather than the symmetric strain, so rotations cost energy.

    Attributes:
        weight: α, its weight against the metric.
        mu: Lamé's μ, the resistance to shear.
        lam: Lamé's λ, the added resistance to a change of volume.
    """

    weight: float = 1.0
    mu: float = 1.0
    lam: float = 0.0

    def __post_init__(self) -> None:
        require_positive(self, "weight", "mu", "lam", or_zero=True)

    def operator(self, field: Displacements, spacing: Array) -> Displacements:
        check_layout(self, field, spacing)
        # The divergence is taken at the centre of each cell: a difference along one axis, a mean along the others.
        steps = [differences(size) for size in field.shape[1:]]
        partials = [
            [d if axis == along else entrywise(d, abs) / 2 for axis, d in enumerate(steps)]
            for along in range(len(field))
        ]
        terms = [separable(matrices, u) / h for matrices, u, h in zip(partials, list(field), spacing, strict=True)]
        divergence = sum(terms[1:], terms[0])
        pressure = namespace(field, spacing).stack(
            [separable([m.mT for m in matrices], divergence) / h for matrices, h in zip(partials, spacing, strict=True)]
        )
        return self.weight * (
            Membrane(self.mu).operator(field, spacing) + (self.lam + self.mu) / field[0].size * pressure
        )

    def spectrum(self, laplacians: Sequence[Array], component: int) -> Array:
        return self.weight * (
            Membrane(self.mu).spectrum(laplacians, component) + (self.lam + self.mu) * laplacians[component]
        )
