"""Total variation."""

from typing import Any

import numpy as np
from jax import Array

from jaxreg.backend.arrays import namespace
from jaxreg.backend.bands import stretched
from jaxreg.backend.separable import apply_along
from jaxreg.core.struct import require_positive
from jaxreg.regularizers.base import Displacements, Quadratic, WithForce
from jaxreg.regularizers.membrane import Membrane


def _forward_differences(size: int, step: Any) -> Any:
    """Return the square matrix of the differences at a spacing. Its last row is zero, as the border is free."""

    def dense(size: int) -> np.ndarray:
        matrix = np.eye(size, k=1, dtype=step.dtype) - np.eye(size, dtype=step.dtype)
        matrix[-1] = 0
        return matrix

    return stretched(dense, size, 1) / step


class TotalVariation(WithForce):
    """The mean of √(‖∇u‖² + ε²) - ε: isotropic total variation (Vishnevskiy et al. 2017), smoothed for L-BFGS.

    A change of displacement costs the same however abruptly it happens, so organs can slide along a wall. One norm
    covers every component and direction, so that the wall may lie at any angle to the grid.

    Attributes:
        weight: its weight against the metric.
        smoothing: ε. For strains well below it, this is a `Membrane` of weight `weight / smoothing`.

    Example:
        >>> import numpy as np
        >>> ramp, step = np.zeros((2, 2, 5, 4))
        >>> ramp[1], step[1, 2:] = np.arange(5)[:, None], 4
        >>> [round(float(TotalVariation(1, 1e-6).energy(u, np.ones(2))), 4) for u in (ramp, step)]
        [0.8, 0.8]
    """

    weight: float = 1.0
    smoothing: float = 0.05

    def __post_init__(self) -> None:
        require_positive(self, "weight", or_zero=True)
        require_positive(self, "smoothing")

    def _near_identity(self) -> Quadratic:
        return Membrane(self.weight / self.smoothing)

    def _weights(self, dtype: Any) -> Any:
        return self.weight

    def _with_force(self, field: Displacements, spacing: Array) -> tuple[Array, Displacements]:
        matrices = [_forward_differences(size, step) for size, step in zip(field.shape[1:], spacing, strict=True)]
        slopes = [apply_along(matrix, field, axis) for axis, matrix in enumerate(matrices, 1)]
        squares = sum((slope * slope).sum(0) for slope in slopes)
        norm = namespace(self, field, spacing).sqrt(squares + self.smoothing**2)
        weights = self._weights(norm.dtype)
        share = (weights / norm.size / norm)[None]
        first, *rest = (apply_along(matrices[n].mT, slope * share, n + 1) for n, slope in enumerate(slopes))
        return (weights * (norm - self.smoothing)).mean(), sum(rest, first)


class PartialVariation(TotalVariation):
    """Total variation that counts at some control points only."""

    counted: Any = None

    def _weights(self, dtype: Any) -> Any:
        return self.weight * self.counted.astype(dtype)
