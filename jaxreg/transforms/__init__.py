"""Maps from fixed-space points to moving-space points."""

from jaxreg.transforms.affine import Affine
from jaxreg.transforms.approximation import approximate
from jaxreg.transforms.base import Inverse, Transform
from jaxreg.transforms.certificate import Certificate
from jaxreg.transforms.composed import Composed, compose
from jaxreg.transforms.fields import BSpline, DisplacementField
from jaxreg.transforms.fitting import fit
from jaxreg.transforms.velocity import Velocity

__all__ = [
    "Affine",
    "BSpline",
    "Certificate",
    "Composed",
    "DisplacementField",
    "Inverse",
    "Transform",
    "Velocity",
    "approximate",
    "compose",
    "fit",
]
