"""Sum of squared differences."""

from typing import ClassVar, Literal

import jax.numpy as jnp
from jax import Array

from jaxreg.core.names import choose
from jaxreg.core.struct import require_positive, static
from jaxreg.metrics.summed import SummedSquares


class SSD(SummedSquares):
    """The mean of ρ(warped - fixed), for images with the same intensities.

    The losses are those of Sdika (2008, Section II): ρ = r²/2, Cauchy's α²/2 log(1 + r²/α²), and Geman and McClure's
    (r²/2) / (1 + r²/α²). The last is α² times the paper's, so that all three agree for small r.

    Attributes:
        loss: "squared", "cauchy" or "geman-mcclure".
        scale: α, beyond which a difference counts as an outlier, as a fraction of the intensity range.
    """

    loss: Literal["squared", "cauchy", "geman-mcclure"] = static(default="squared")
    scale: float = 0.1
    pointwise: ClassVar[bool] = True
    shared_range: ClassVar[bool] = True

    def __post_init__(self) -> None:
        choose("loss", self.loss, dict.fromkeys(["squared", "cauchy", "geman-mcclure"]))
        require_positive(self, "scale")

    def residual(self, fixed: Array, warped: Array, spacing: Array) -> Array:
        return warped - fixed

    def penalty(self, residual: Array) -> tuple[Array, Array, Array]:
        # The curvature is ρ'(r) / r, as in iteratively reweighted least squares.
        ratio = (residual / self.scale) ** 2
        if self.loss == "cauchy":
            cost, curvature = self.scale**2 / 2 * jnp.log1p(ratio), 1 / (1 + ratio)
        elif self.loss == "geman-mcclure":
            cost, curvature = residual**2 / 2 / (1 + ratio), 1 / (1 + ratio) ** 2
        else:
            cost, curvature = residual**2 / 2, jnp.ones_like(residual)
        return cost, curvature * residual, curvature
