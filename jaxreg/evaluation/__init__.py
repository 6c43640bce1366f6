"""How good a registration is, and deformations whose truth is known."""

from jaxreg.evaluation.measures import dice, folded_fraction, landmark_error, log_jacobian_sd, relative_overlap
from jaxreg.evaluation.synthetic import random_deformation

__all__ = ["dice", "folded_fraction", "landmark_error", "log_jacobian_sd", "random_deformation", "relative_overlap"]
