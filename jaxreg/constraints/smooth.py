"""Sdika's second constraint, g₂ = ‖∇J‖² / 2 - φ(J), which flattens J as it nears a limit (eq. 3)."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxreg.backend.arrays import is_traced, namespace
from jaxreg.constraints.base import Constraint
from jaxreg.core.struct import require_positive


class PositiveJacobian(Constraint):
    """g₂ with the φ of Sdika (2008, eq. 4). It ends with J ≥ ε/2 on every voxel, and discourages folds between them.

    φ(J) = -a (J - ε)² below ε, and b (J - ε)² / (1 + c (J - ε)²) above. The defaults are the paper's "g₂ B".

    Attributes:
        minimum: ε.
        steepness: a.
        slack: b. Smaller values force a smoother J.
        saturation: c.
    """

    minimum: float = 0.01
    steepness: float = 100.0
    slack: float = 2.0
    saturation: float = 1.0
    uses_slope: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_positive(self, "minimum", "steepness", "slack", "saturation")

    def value(self, jacobian: Array, slope: Array | float) -> Array:
        square = (jacobian - self.minimum) ** 2
        allowed = self.slack * square / (1 + self.saturation * square)
        return slope - jnp.where(jacobian < self.minimum, -self.steepness * square, allowed)

    def tolerance(self) -> Array | float:
        return self.steepness * self.minimum**2 / 4


class JacobianRange(Constraint):
    """g₂ with φ(J) = 4 M (J - low)(high - J), which keeps J between two limits on every voxel.

    Attributes:
        low: the least J.
        high: the greatest J.
        slack: M. Smaller values force a smoother J.
        margin: by how much J may still overstep a limit at the end. It is never more than half of `low`.
    """

    low: float = 0.5
    high: float = 2.0
    slack: float = 1.0
    margin: float = 0.01
    uses_slope: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_positive(self, "low", "slack", "margin")
        if not is_traced(self.low, self.high) and not self.low <= 1 <= self.high:
            raise ValueError(f"JacobianRange: 1 must lie between low and high, which are {self.low} and {self.high}.")

    def value(self, jacobian: Array, slope: Array | float) -> Array:
        return slope - 4 * self.slack * (jacobian - self.low) * (self.high - jacobian)

    def tolerance(self) -> Array | float:
        margin = namespace(self.margin, self.low).minimum(self.margin, self.low / 2)
        return 4 * self.slack * margin * (self.high - self.low + margin)


class VolumePreserving(Constraint):
    """g₂ with φ(J) = -(J - 1)², which holds J at 1 on every voxel.

    Attributes:
        margin: by how much J may still differ from 1 at the end.
    """

    margin: float = 0.02
    uses_slope: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_positive(self, "margin")

    def value(self, jacobian: Array, slope: Array | float) -> Array:
        return slope + (jacobian - 1) ** 2

    def tolerance(self) -> Array | float:
        return self.margin**2
