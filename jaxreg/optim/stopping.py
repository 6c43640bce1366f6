"""When a deterministic optimiser has converged."""

from jax import Array

from jaxreg.backend.arrays import namespace
from jaxreg.core.struct import Struct, require_positive


class Stopping(Struct):
    """The rules of Gill, Murray and Wright (Practical Optimization, 1981), made free of units.

    An optimiser has converged when all three hold after a step, or when its gradient vanishes.

    Attributes:
        value: the cost changed by at most this fraction of the starting cost.
        step: the step was at most this long. In a registration the unit is the level's voxel.
        gradient: the norm of the gradient is at most this fraction of its starting value.
    """

    value: float = 1e-6
    step: float = 1e-3
    gradient: float = 1e-3

    def __post_init__(self) -> None:
        require_positive(self, "value", "step", "gradient", or_zero=True)

    def met(self, change: Array, first_value: Array, step: Array, slope: Array, first_slope: Array) -> Array:
        """Apply the rules to a step; `slope` is the norm of the gradient."""
        xp = namespace(change, first_value)
        settled = xp.abs(change) <= self.value * xp.where(first_value == 0, 1, xp.abs(first_value))
        flat = slope <= xp.finfo(slope.dtype).eps * first_slope
        return flat | (settled & (step <= self.step) & (slope <= self.gradient * first_slope))
