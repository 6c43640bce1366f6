"""How stiff a deformation should be, from a soft fit and a stiff one.

Both are fitted on the coarse levels, and judged on the finest, which neither has seen. A soft field has more freedom,
so it matches a little better even where it only follows noise, or detail that the images do not share.
"""

import math
from typing import Any

from jax import Array

from jaxreg.backend.arrays import namespace
from jaxreg.objective.level import LevelData
from jaxreg.registration.stages.windows import WindowMatch
from jaxreg.regularizers.sums import with_bending_scaled

SOFT, STIFF = 0.3, 30.0
"""The stiffnesses of the two fits."""
_BY_FREEDOM, _SPREAD = 0.13, 0.012
"""By about this share the soft fit lowers the unexplained variance of a volume through freedom alone. The odds that it
has found real detail grow e-fold with each `_SPREAD` beyond that."""
_STIFFEST = 100.0
"""The stiffness for a field without detail, where the images do not match at all."""


def stiffened(level: LevelData, factor: Any) -> LevelData:
    """Return a level whose bending energy is multiplied by a factor, or its whole regulariser if it has none.

    A stiff field is smooth, but need not be small. More of the other terms would hold back real motion.
    """
    setting = level.setting
    scaled = None if setting.regularizer is None else with_bending_scaled(setting.regularizer, factor)
    return level.with_setting(stiffness=factor) if scaled is None else level.with_setting(regularizer=scaled)


def choose_stiffness(soft: WindowMatch, stiff: WindowMatch, ndim: int) -> tuple[Array, Array]:
    """Return the stiffness, and where to go on from: between 0 at the soft fit and 1 at the stiff one."""
    xp = namespace(soft, stiff)
    left, left_by_stiff = (xp.maximum(1 - a.within(b).match, 1e-6) for a, b in ((soft, stiff), (stiff, soft)))
    by_freedom = _BY_FREEDOM * (ndim / 2**ndim) / (3 / 8)  # In 2D a field has more parameters for each pixel.
    # In smooth images unrelated windows correlate well, and freedom gains the information that chance gives them.
    by_freedom = xp.maximum(by_freedom, -xp.log1p(-soft.chance) / 2)
    no_detail = (1 - xp.tanh((xp.log(left_by_stiff / left) - by_freedom) / (2 * _SPREAD))) / 2
    # As in least squares, a prior weighs in proportion to the variance that is left.
    rise = no_detail * xp.log(xp.maximum(_STIFFEST * left / SOFT, 1))
    share = xp.minimum(rise / math.log(STIFF / SOFT), 1)
    return SOFT * xp.exp(rise), xp.where(left_by_stiff < left, 1, share)  # A soft fit that is worse has gone astray.
