"""Stages whose parts cannot work together."""

import itertools
from typing import Any

from jaxreg import metrics, optim
from jaxreg.backend.arrays import is_traced
from jaxreg.constraints import Constraint, NoFolding
from jaxreg.metrics.base import LeastSquares
from jaxreg.objective.tiled.floor import has_cell_floor
from jaxreg.optim.stochastic import StochasticOptimizer
from jaxreg.planning.defaults import needs
from jaxreg.planning.stage import DEGREES, Level, Search, Stage
from jaxreg.regularizers import Quadratic, Regularizer
from jaxreg.transforms import Transform
from jaxreg.transforms.affine import FAMILIES


def check_stiffness(stiffness: Any) -> None:
    if not is_traced(stiffness) and not 0 < stiffness < float("inf"):
        raise ValueError(f"stiffness must be a positive number, not {stiffness}.")


def _level_fault(stage: Stage, level: Level) -> str | None:
    assert level.sampler is not None
    metric, optimizer, need = type(stage.metric).__name__, type(stage.optimizer).__name__, needs(stage.optimizer)
    part = type(getattr(stage.optimizer, "preconditioner", None)).__name__
    deformable, random = stage.name in DEGREES, not level.sampler.gridded
    if isinstance(stage.optimizer, optim.HessianPSGD) and not isinstance(stage.metric, metrics.SSD):
        return (
            f"psgd-h uses the Hessian of SSD, so it cannot work with {metric}. Use metric='ssd', or optimizer='fpsgd'."
        )
    if random and not stage.metric.pointwise:
        return (
            f"{metric} compares neighbouring voxels, which the random samples for {optimizer} do not have. "
            "Use 'ssd', 'ncc' or 'mi', or an optimizer such as 'lbfgs' on a GridSampler."
        )
    if need == "gauss_newton" and not isinstance(stage.metric, LeastSquares | metrics.MIND):
        return (
            f"gauss-newton needs a least-squares metric, which {metric} is not. Use 'ssd', 'ngf' or 'mind', or "
            "optimizer='lbfgs'."
        )
    if random and stage.name == "elastic":
        return "random samples are too few for a dense field. Use the 'bspline' model, or an optimizer such as 'lbfgs'."
    if part == "Majorizer" and deformable and (random or not isinstance(stage.metric, metrics.SSD)):
        return (
            "for a deformable model the majorising Hessian needs SSD on a GridSampler. Use the Fisher preconditioner."
        )
    if need in ("smooth", "inverse_regularizer") and not deformable:
        return f"the {part} preconditioner smooths a field, and this model has none. Use the default preconditioner."
    if need == "inverse_regularizer" and not isinstance(level.regularizer, Quadratic):
        return "the Hilbert preconditioner inverts a quadratic regulariser, and there is none. Use GaussianKernel."
    if not deformable and (
        isinstance(level.regularizer, Regularizer)
        or isinstance(stage.constraint, Constraint)
        or level.control_spacing is not None
    ):
        hint = " jaxreg.Cost takes the first two for a transform of your own." * isinstance(stage.model, Transform)
        return f"a regularizer, a constraint and a control_spacing belong to the 'bspline' and 'elastic' models.{hint}"
    if (
        isinstance(stage.optimizer, StochasticOptimizer)
        and isinstance(stage.constraint, Constraint)
        and not isinstance(stage.constraint, NoFolding)
    ):
        return (
            f"the method of multipliers needs accurate solves, which {optimizer} does not give. Use 'lbfgs', or "
            "NoFolding."
        )
    if stage.name == "elastic" and getattr(stage.constraint, "uses_slope", False):
        return "g₂ needs second derivatives, which a dense field lacks. Use the 'bspline' model, or JacobianFloor."
    if not stage.normalize and isinstance(stage.metric, metrics.MI):
        return "MI bins intensities from 0 to 1, so it needs normalize=True."
    return None


def _check_symmetric(stage: Stage, well_placed: bool) -> None:
    if not well_placed:
        raise ValueError("The symmetric stage must come last, and follow only a Search and linear stages.")
    if stage.fallback is not None or (
        isinstance(stage.constraint, Constraint) and not has_cell_floor(stage.constraint)
    ):
        raise ValueError(
            "The symmetric stage takes no fallback metric, and no constraint but NoFolding with nothing exempt: its "
            "splines lie between the images. Use the 'bspline' model."
        )


def restriction_fault(stage: Search | Stage, ndim: int) -> str | None:
    if "k" in (stage.along or "") and ndim == 2:
        return "along names the axis k, but the images are 2D. Their axes are i and j."
    if isinstance(stage, Search):
        return None
    if stage.along and isinstance(stage.model, Transform):
        return "along cannot restrict a transform of your own. Give that only the parameters that it may use."
    if stage.keep_rigid is None:
        return None
    if stage.name not in ("bspline", "elastic"):
        return f"keep_rigid belongs to the 'bspline' and 'elastic' models, not to {stage.name!r}."
    if stage.along:
        return "keep_rigid cannot go with along: a body that moves along one axis alone cannot turn. Choose one."
    if stage.keep_rigid.labels.ndim != ndim:
        return f"keep_rigid is {stage.keep_rigid.labels.ndim}D, but the images are {ndim}D."
    return None


def check_stages(stages: list[Search | Stage], ndim: int) -> None:
    """Refuse complete stages whose parts cannot work together."""
    for index, stage in enumerate(stages):
        if fault := restriction_fault(stage, ndim):
            raise ValueError(fault)
        if isinstance(stage, Search):
            if index:
                raise ValueError("Search finds the start, so it must be the first stage.")
            continue
        linear = [isinstance(s, Search) or s.name in FAMILIES for s in stages[: index + 1]]
        if stage.tentative and not (index and all(linear[-2:])):
            raise ValueError("A tentative stage must be linear, and follow a Search or another linear stage.")
        if stage.fallback is not None and not all(linear[:-1]):
            raise ValueError("A stage with a fallback metric can follow only a Search and linear stages.")
        if stage.faint_smoothing is not None and not all(linear):
            raise ValueError("faint_smoothing needs a linear stage that follows only a Search and linear stages.")
        several = stage.name in DEGREES and len(stage.levels or ()) > 1 and stage.fallback is None
        if (stage.adaptive or stage.discrete) and not several:
            raise ValueError("adaptive and discrete need a deformable model on two or more levels, with no fallback.")
        if stage.name == "symmetric":
            _check_symmetric(stage, index == len(stages) - 1 and all(linear[:-1]))
        if stage.landmarks is not None and stage.landmarks.fixed.shape[-1] != ndim:
            raise ValueError(f"The landmarks are {stage.landmarks.fixed.shape[-1]}D, but the images are {ndim}D.")
        for level, metric in itertools.product(stage.levels or (), filter(None, (stage.metric, stage.fallback))):
            if fault := _level_fault(stage.replace(metric=metric), level):
                raise ValueError(f"The {stage.name} stage cannot run: {fault}")
