"""A hyperelastic potential that treats a deformation and its inverse alike."""

import functools
from collections.abc import Sequence
from operator import add, iadd

from jax import Array

from jaxreg.backend.arrays import namespace
from jaxreg.core.struct import require_positive, static
from jaxreg.image import geometry
from jaxreg.regularizers.base import Quadratic, WithForce
from jaxreg.regularizers.differences import Differences, Displacements
from jaxreg.regularizers.elastic import Elastic

Matrix = Sequence[Sequence[Array]]
"""A matrix at the centre of each cell, as a list of its columns."""


class Hyperelastic(WithForce):
    """The mean of (J + 1/J - 2) / 2 + shape · (‖F‖² + ‖F⁻¹‖² - 2d) / 8, where F = I + ∇u and J = det F.

    Halving a volume costs as much as doubling it, and the cost of squeezing it further rises steeply. A quadratic
    energy charges little more for a fiftyfold compression than for a twofold one. Rotations cost nothing. For small
    strains ε the terms are (div u)² / 2 and shape · ‖ε‖² / 2. F is taken at the centre of each cell of control points.

    Attributes:
        weight: its weight against the metric.
        shape: the weight of changes of shape against those of volume. It is not traced, and 0 saves its time.
        least: below this J the energy goes on as a straight line, so that a folded field has a finite cost and unfolds.

    Examples:
        >>> import numpy as np
        >>> x = np.indices((5, 5))
        >>> [round(float(Hyperelastic().energy((scale - 1) * x, np.ones(2))), 3) for scale in (0.5, 1.0, 2.0)]
        [1.08, 0.0, 1.08]
    """

    weight: float = 1.0
    shape: float = static(default=1.0)
    least: float = 0.01

    def __post_init__(self) -> None:
        require_positive(self, "weight", "shape", or_zero=True)
        require_positive(self, "least")

    def _near_identity(self) -> Quadratic:
        return Elastic(self.weight, self.shape / 2, 1.0)

    def _on_grid(self, field: Displacements, grid: Differences) -> tuple[Array, Displacements]:
        share = self.weight / grid.size
        columns = [
            [x + 1 if row == axis else x for row, x in enumerate(slope)]
            for axis, slope in enumerate(grid.in_cells(field))
        ]
        energy, stress = self._density(columns)
        return share * grid.cell_sum(energy), grid.in_cells_adjoint(stress) * share

    def _density(self, columns: Matrix) -> tuple[Array, Matrix]:
        """Return each cell's energy, and its derivative by F. That of J is the matrix of cofactors, C = J F⁻ᵀ."""
        cofactors = geometry.cofactors(columns)
        volume = _dot(columns[0], cofactors[0])
        clipped = namespace(self, volume).maximum(volume, self.least)
        inverse = 1 / clipped
        energy, slope = (clipped - 1) ** 2 * inverse / 2, (1 - inverse * inverse) / 2
        if not self.shape:
            return energy + slope * (volume - clipped), [[slope * x for x in column] for column in cofactors]

        weight, gram = self.shape / 8, [[_dot(a, b) for b in columns] for a in columns]
        lengths = functools.reduce(add, (row[n] for n, row in enumerate(gram)))
        areas = functools.reduce(add, map(_dot, cofactors, cofactors))
        energy = energy + weight * (lengths + areas * inverse**2 - 2 * len(columns))
        slope = slope - 2 * weight * areas * inverse**3
        by_area = weight * inverse**2 * (1 - 2 * inverse * (volume - clipped))

        def stress(j: int, i: int) -> Array:
            own = columns[j][i]  # Half the derivative of ‖F‖², and in 2D that of ‖C‖² too.
            area = own if len(columns) == 2 else lengths * own - _dot(gram[j], [column[i] for column in columns])
            return slope * cofactors[j][i] + 2 * (weight * own + by_area * area)

        axes = range(len(columns))
        return energy + slope * (volume - clipped), [[stress(j, i) for i in axes] for j in axes]


def _dot(first: Sequence[Array], second: Sequence[Array]) -> Array:
    return functools.reduce(iadd, (a * b for a, b in zip(first, second, strict=True)))
