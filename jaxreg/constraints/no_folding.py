"""The constraint of the default deformable registration."""

from jaxreg.constraints.floor import JacobianFloor


class NoFolding(JacobianFloor):
    """g₁ at two points of each control cell, raised locally until the result is certified everywhere.

    Coarse levels see it as a penalty. On the last level each solve is followed by `certify`; around a cell that
    fails, the floor rises and the solve continues. The status says so if cells still fail in the end.

    Attributes:
        minimum: the floor that det J starts with.
    """

    minimum: float = 0.2
