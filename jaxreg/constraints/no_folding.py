"""The constraint of the default deformable registration."""

import dataclasses

from jaxreg.constraints.floor import JacobianFloor
from jaxreg.optim.lagrangian import AugmentedLagrangian


class NoFolding(JacobianFloor):
    """g₁ at the centre of each control cell, tightened locally until the result is certified everywhere.

    Coarse levels see it as a penalty. On the last level each solve is followed by `certify`. The control points around
    a cell that fails are smoothed; if it fails still, the floor rises there and the solve continues. If the floor can
    rise no more, the whole field is shortened. The status says so if cells fail in the end.

    Attributes:
        minimum: the floor that det J starts with.
    """

    minimum: float = 0.2
    solver: AugmentedLagrangian = dataclasses.field(
        default=AugmentedLagrangian(30.0, rounds=8), kw_only=True, repr=False
    )
