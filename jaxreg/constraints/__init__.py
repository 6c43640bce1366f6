"""Constraints on the Jacobian determinant (Sdika 2008)."""

from jaxreg.constraints.base import Constraint
from jaxreg.constraints.floor import JacobianFloor
from jaxreg.constraints.no_folding import NoFolding
from jaxreg.constraints.smooth import JacobianRange, PositiveJacobian, VolumePreserving

__all__ = ["Constraint", "JacobianFloor", "JacobianRange", "NoFolding", "PositiveJacobian", "VolumePreserving"]
