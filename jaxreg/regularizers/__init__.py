"""Penalties on rough deformations. They add with `+`."""

from jaxreg.regularizers.base import Quadratic, Regularizer
from jaxreg.regularizers.bending import Bending
from jaxreg.regularizers.elastic import Elastic
from jaxreg.regularizers.hyperelastic import Hyperelastic
from jaxreg.regularizers.membrane import Membrane
from jaxreg.regularizers.total_variation import TotalVariation

__all__ = ["Bending", "Elastic", "Hyperelastic", "Membrane", "Quadratic", "Regularizer", "TotalVariation"]
