"""Total variation."""

import functools
from operator import add
from typing import Any

from jax import Array

from jaxreg.backend.arrays import namespace
from jaxreg.core.struct import require_positive
from jaxreg.regularizers.base import Quadratic, WithForce
from jaxreg.regularizers.differences import Differences, Displacements
from jaxreg.regularizers.membrane import Membrane


class TotalVariation(WithForce):
    """The mean of √(‖∇u‖² + ε²) - ε: isotropic total variation (Vishnevskiy et al. 2017), smoothed for L-BFGS.

    A change of displacement costs the same however abruptly it happens, so organs can slide along a wall. One norm
    covers every component and direction, so that the wall may lie at any angle to the grid.

    Attributes:
        weight: its weight against the metric.
        smoothing: ε. For strains well below it, this is a `Membrane` of weight `weight / smoothing`.

    Examples:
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

    def _on_grid(self, field: Displacements, grid: Differences) -> tuple[Array, Displacements]:
        slopes = grid.forward(field)
        squares = functools.reduce(add, functools.reduce(add, (slope * slope for slope in slopes)))
        norm = namespace(self, squares).sqrt(squares + self.smoothing**2)
        weights = self._weights(norm.dtype) / grid.size
        share = (weights / norm)[None]
        return grid.point_sum(weights * (norm - self.smoothing)), grid.forward_adjoint([x * share for x in slopes])


class PartialVariation(TotalVariation):
    """Total variation that counts at some control points only."""

    counted: Any = None

    def _weights(self, dtype: Any) -> Any:
        return self.weight * self.counted.astype(dtype)
