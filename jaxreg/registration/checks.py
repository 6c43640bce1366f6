"""Mistakes that can be seen before a registration runs."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxreg import metrics, optim
from jaxreg.constraints import Constraint, NoFolding
from jaxreg.core.arrays import is_traced
from jaxreg.image.image import Image, check_single
from jaxreg.metrics.base import LeastSquares
from jaxreg.objective.constrained import has_cell_floor
from jaxreg.optim.stochastic import StochasticOptimizer
from jaxreg.registration.arrangement import weights_on
from jaxreg.registration.defaults import needs
from jaxreg.registration.sides import Side
from jaxreg.registration.stage import DEGREES, Level, Search, Stage
from jaxreg.regularizers import Quadratic, Regularizer
from jaxreg.transforms import Transform
from jaxreg.transforms.affine import FAMILIES
from jaxreg.transforms.composed import dimension_of


def channels(image: Image) -> int:
    return math.prod(image.data.shape[image.ndim :])


def check_shapes(
    fixed: Image, moving: Image, names: tuple[str, str] = ("fixed", "moving"), *, multichannel: bool = True
) -> None:
    """Refuse images that cannot be compared. Volumes may have channels only where the user chose the metric."""
    for name, image in zip(names, (fixed, moving), strict=True):
        check_single(image, name)
        if channels(image) > 1 and (channels(fixed) != channels(moving) or (image.ndim == 3 and not multichannel)):
            kind = "a 4D image where a volume is needed" if image.ndim == 3 else "a colour image, but the other is not"
            raise ValueError(
                f"{name} is {kind}: its shape is {image.data.shape}. Take one channel or time point; use "
                "`motion` for a series; or, for channels that both images have, name a metric such as 'ssd'."
            )
    if fixed.ndim != moving.ndim:
        raise ValueError(f"{names[0]} is {fixed.ndim}D but {names[1]} is {moving.ndim}D. Both must be 2D, or both 3D.")


def check_mask(mask: Image | None, image: Image, name: str) -> None:
    if mask is not None and (mask.ndim != image.ndim or channels(mask) > 1):
        raise ValueError(f"{name} has the shape {mask.data.shape}, but must be one {image.ndim}D image.")


def check_extras(fixed: Image, fixed_mask: Image | None, moving_mask: Image | None, initial: Transform | None) -> None:
    check_mask(fixed_mask, fixed, "fixed_mask")
    check_mask(moving_mask, fixed, "moving_mask")
    if initial is not None and dimension_of(initial) not in (None, fixed.ndim):
        raise ValueError(f"initial is a {dimension_of(initial)}D transform, but the images are {fixed.ndim}D.")


def check_contents(image: Image, mask: Image | None, name: str, mask_name: str) -> None:
    """Refuse an image with nothing to align, and a mask that selects nothing."""
    if not is_traced(image):
        data = np.asarray(image.data)
        axes = tuple(range(image.ndim))
        low, high = data.min(axes), data.max(axes)
        if not (np.isfinite(low).all() and np.isfinite(high).all()):
            finite = np.isfinite(data)
            if not finite.any():
                raise ValueError(f"{name} has no finite voxel. Check how it was made.")
            low, high = data.min(axes, where=finite, initial=np.inf), data.max(axes, where=finite, initial=-np.inf)
        if np.all(low >= high):
            raise ValueError(
                f"{name} is constant: every voxel is {np.min(low)}, so there is nothing to align. Check the image."
            )
    check_mask_covers(mask, image, name, mask_name)


def check_mask_covers(mask: Image | None, image: Image, name: str, mask_name: str) -> None:
    if mask is not None and not is_traced(mask, image.affine):
        if not np.any(np.asarray(mask.data) > 0):
            raise ValueError(
                f"{mask_name} is empty: no voxel is above zero. Pass a mask that covers the region to align."
            )
        if not np.any(np.asarray(weights_on(mask, image)) > 0):
            raise ValueError(
                f"{mask_name} is empty within {name}: it covers none of its voxels. Check that their headers agree."
            )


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


def check_stages(stages: list[Search | Stage], ndim: int) -> None:
    """Refuse complete stages whose parts cannot work together."""
    for index, stage in enumerate(stages):
        if isinstance(stage, Search):
            if index:
                raise ValueError("Search finds the start, so it must be the first stage.")
            continue
        linear = [isinstance(s, Search) or s.name in FAMILIES for s in stages[: index + 1]]
        if stage.tentative and not (index and all(linear[-2:])):
            raise ValueError("A tentative stage must be linear, and follow a Search or another linear stage.")
        if stage.fallback is not None and not all(linear[:-1]):
            raise ValueError("A stage with a fallback metric can follow only a Search and linear stages.")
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


def as_pair(value: Any, name: str, parts: str) -> tuple[Any, Any]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise TypeError(f"{name} must be a pair, ({parts}), not {type(value).__name__}.")
    return value[0], value[1]


def check_labels(labels: Image, image: Image, name: str) -> None:
    if labels.ndim != image.ndim or channels(labels) > 1:
        raise ValueError(f"{name} has the shape {labels.data.shape}, but must be one {image.ndim}D map of labels.")
    if not is_traced(labels.data) and labels.data.dtype.kind == "f":
        data = np.asarray(labels.data)
        if np.any(np.abs(data - np.round(data)) > 1e-3):
            raise ValueError(
                f"{name} holds fractions, so it is no label map. Resample labels with warp_labels, and pass "
                "probabilities in `also`."
            )


def check_further(sides: Sequence[Side[Image]]) -> None:
    """Refuse other contrasts and labels that, on their subjects' grids, have nothing to align."""
    for side, role in zip(sides, ("fixed", "moving"), strict=True):
        for index, other in enumerate(side.others):
            name = f"The {role} image of also[{index}]"
            if not is_traced(other.data) and not np.isfinite(np.asarray(other.data)).any():
                raise ValueError(f"{name} has no voxel within {role}. Their headers must put them in one space.")
            check_contents(other, None, name, "")
        if side.labels is not None and not is_traced(side.labels.data) and not np.any(side.labels.data):
            raise ValueError(
                "The two label maps share no label within their images. Number the same structures alike, and check "
                "that each map's header agrees with its image's."
            )
