"""Pairs of corresponding points, as a term of the cost."""

from typing import Any

import numpy as np

from jaxreg.backend.arrays import is_traced
from jaxreg.core.struct import Struct, require_positive


class Landmarks(Struct, eq=False):
    """The mean of ‖T(fixed) - moving‖² / 2 over pairs of points, in squared mean voxel sizes.

    Attributes:
        fixed: shape (n, d), in the fixed image's RAS millimetres.
        moving: where each should go.
        weight: its weight against the metric. At 1 the points all but decide.
    """

    fixed: Any
    moving: Any
    weight: float = 0.02

    def __post_init__(self) -> None:
        require_positive(self, "weight", or_zero=True)
        fixed, moving = (x if is_traced(x) else np.asarray(x, np.float64) for x in (self.fixed, self.moving))
        if fixed.shape != moving.shape or fixed.shape[1:] not in ((2,), (3,)) or len(fixed) == 0:
            raise ValueError(
                f"Landmarks: both sets need one shape, (n, 2) or (n, 3), but have {fixed.shape} and {moving.shape}."
            )
        if not is_traced(fixed, moving) and not np.isfinite([fixed, moving]).all():
            raise ValueError("Landmarks: a coordinate is NaN or infinite. Leave that pair out.")
        self._set(fixed=fixed, moving=moving)
