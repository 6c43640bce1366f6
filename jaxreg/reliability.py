"""Where to trust a result: the pair is registered the other way, and the signs of error are put on the fixed grid."""

from typing import Any, NamedTuple

import numpy as np

from jaxreg.backend.arrays import is_traced, to_host
from jaxreg.evaluation.expected_error import Signs, measure_signs
from jaxreg.evaluation.measures import grey_copy
from jaxreg.image.image import Image
from jaxreg.job import Job, as_transform
from jaxreg.planning.plan import Plan
from jaxreg.planning.stage import Stage
from jaxreg.registration.result import RegistrationError, Result, Status
from jaxreg.transforms import Affine, Transform, compose
from jaxreg.transforms.affine import FAMILIES
from jaxreg.transforms.base import integrated
from jaxreg.transforms.composed import dimension_of, linear_part, parts_of
from jaxreg.transforms.warping import warp

_ROOM, _LINEAR_ROOM = 1 / 4, 1 / 32
"""The images are measured at these shares of the size that is registered. A linear result has no local detail."""


class Measured(NamedTuple):
    """The signs of error on the grid of `affine`, and an image that is finite where both scans have data."""

    signs: Signs
    affine: np.ndarray
    known: Image

    def on(self, like: Image) -> Image:
        """Return the expected error at the voxels of an image in fixed space."""
        same, grid = Affine.identity(like.ndim), like.replace(data=np.broadcast_to(np.float32(0), like.shape))
        errors = np.array(warp(Image(self.signs.expected(), self.affine), same, grid).data, np.float32)
        errors[np.isnan(warp(self.known, same, grid, "nearest", np.nan).data)] = np.nan
        return grid.replace(data=errors, _timing=None)


def _ways_back(job: Job, transform: Transform, model: str, settings: dict[str, Any]) -> list[Transform]:
    """Register the pair the other way: afresh, and for a deformation also coarsely from the transform's own affine."""
    back = job.swapped()
    has_affine = any(isinstance(part, Affine) for part in parts_of(transform))
    linear = linear_part(transform, job.fixed.ndim)
    mirror = not has_affine or bool(np.linalg.det(linear.matrix) < 0)
    tries = [("default", None), ("fast", linear.inverse() if has_affine else None)][: 1 + (model not in FAMILIES)]
    results = [
        back._replace(initial=start).solve(back.plan(model, preset=preset, mirror=mirror, **settings), None)
        for preset, start in tries
    ]
    if not (usable := [x.transform for x in results if x.status in (Status.OK, Status.FOLDED)]):
        raise RegistrationError(results[0])
    return usable


def measure(job: Job, transform: Transform, model: str, detect_padding: bool = True, metric: Any = None) -> Measured:
    """`model` names the stage that ended in the transform, or is empty if that is not known."""
    transform = integrated(to_host(transform))
    is_linear = isinstance(compose(transform), Affine)
    model = "bspline" if not is_linear else model if model in FAMILIES else "affine"
    ways_back = _ways_back(job, transform, model, {"detect_padding": detect_padding, "metric": metric})
    fixed, moving = (
        grey_copy(subject.image, mask, _LINEAR_ROOM if is_linear else _ROOM, detect_padding)
        for subject, mask in zip(job.subjects, (job.fixed_mask, job.moving_mask), strict=True)
    )
    warped = to_host(warp(moving, transform, fixed, fill=np.nan, antialias=True))
    return Measured(*measure_signs(fixed, warped, transform, ways_back), fixed.replace(data=fixed.data + warped.data))


def as_planned(job: Job, plan: Plan, transform: Transform, metric: Any) -> Image:
    """Return the expected error of the transform that a plan has given."""
    last = plan.stages[-1]
    model = last.name if isinstance(last, Stage) else last.model
    return measure(job, transform, model, plan.detect_padding, metric).on(job.fixed)


def uncertainty(
    fixed: Any,
    moving: Any,
    result: Any,
    *,
    fixed_mask: Any = None,
    moving_mask: Any = None,
    also: Any = None,
    metric: Any = None,
    detect_padding: bool = True,
) -> Image:
    """Estimate how far from its true counterpart a result carries each voxel, in millimetres.

    On known deformations, about nine errors in ten are under twice the estimate. Real landmarks exceed that far more
    often. It registers the pair the other way, so it takes up to twice as long as a default registration, and runs on
    the host. A linear result is taken to have the right model.

    Args:
        fixed: an `Image`, or anything that `register` takes for one.
        moving: likewise.
        result: of registering them: a `Result`, a `Transform`, a matrix or the path of a transform file.
        fixed_mask: as for `register`.
        moving_mask: as for `register`.
        also: as for `register`.
        metric: for the way back, if the default does not suit the pair.
        detect_padding: as for `register`.

    Returns:
        An `Image` on the fixed grid. It is NaN where nothing was measured: where either image is missing, masked out or
        padding.

    Examples:
        >>> errors = jaxreg.uncertainty(fixed, moving, jaxreg.register(fixed, moving, "rigid"))
        >>> bool(np.nanmax(errors.data) < 0.5), bool(np.isnan(errors.data[-1]).all())
        (True, True)
    """
    job = Job.of(fixed, moving, fixed_mask, moving_mask, also=also)
    transform = as_transform(result, "result", job.fixed, job.moving)
    if is_traced(job, transform):
        raise TypeError("uncertainty runs on the host. Call it outside jit, vmap and grad.")
    if isinstance(result, Result) and np.ndim(result.code):
        raise ValueError("result is a batch. Pass the member that belongs to this pair, as results[i].")
    if (ndim := dimension_of(transform)) not in (None, job.fixed.ndim):
        raise ValueError(f"The result is {ndim}D, but the images are {job.fixed.ndim}D.")
    job.check_contents()
    model = result.history[-1].model if isinstance(result, Result) and result.history else ""
    return measure(job, transform, model, detect_padding, metric).on(job.fixed)
