"""Medical image registration as pure JAX functions."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxreg.version import __version__ as __version__

# Names are imported on first use, so that the command line can answer without loading JAX.
_HOMES = {
    "api": ("jacobian_determinant", "plan", "register", "solve", "warp", "warp_labels"),
    "cohort.batch": ("register_batch",),
    "cost": ("Cost", "fpsgd"),
    "image.image": ("Image",),
    "parts": ("normalize", "pyramid", "sample", "smooth"),
    "reliability": ("uncertainty",),
    "io": ("load_image", "load_transform", "save_image", "save_transform"),
    "core.struct": ("static",),
    "registration.doubts": ("Doubt", "DoubtWarning"),
    "planning.plan": ("Plan",),
    "registration.result": ("RegistrationError", "Result", "Status"),
    "objective.samplers": ("GridSampler", "RandomGridSampler", "RandomSampler"),
    "planning.stage": ("Level", "Search", "Stage", "semi_coarsening"),
    "transforms.certificate": ("certify",),
}
_SUBPACKAGES = ("cohort", "constraints", "evaluation", "io", "metrics", "optim", "plot", "regularizers", "transforms")

__all__ = [
    "Cost",
    "Doubt",
    "DoubtWarning",
    "GridSampler",
    "Image",
    "Level",
    "Plan",
    "RandomGridSampler",
    "RandomSampler",
    "RegistrationError",
    "Result",
    "Search",
    "Stage",
    "Status",
    "certify",
    "fpsgd",
    "jacobian_determinant",
    "load_image",
    "load_transform",
    "normalize",
    "plan",
    "pyramid",
    "register",
    "register_batch",
    "sample",
    "save_image",
    "save_transform",
    "semi_coarsening",
    "smooth",
    "solve",
    "static",
    "uncertainty",
    "warp",
    "warp_labels",
]

if TYPE_CHECKING:
    from jaxreg.api import jacobian_determinant, plan, register, solve, warp, warp_labels
    from jaxreg.cohort.batch import register_batch
    from jaxreg.core.struct import static
    from jaxreg.cost import Cost, fpsgd
    from jaxreg.image.image import Image
    from jaxreg.io import load_image, load_transform, save_image, save_transform
    from jaxreg.objective.samplers import GridSampler, RandomGridSampler, RandomSampler
    from jaxreg.parts import normalize, pyramid, sample, smooth
    from jaxreg.planning.plan import Plan
    from jaxreg.planning.stage import Level, Search, Stage, semi_coarsening
    from jaxreg.registration.doubts import Doubt, DoubtWarning
    from jaxreg.registration.result import RegistrationError, Result, Status
    from jaxreg.reliability import uncertainty
    from jaxreg.transforms.certificate import certify


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"jaxreg.{name}")
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"jaxreg.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'jaxreg' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBPACKAGES])
