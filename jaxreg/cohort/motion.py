"""Correcting the motion of a series."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from jaxreg.backend import workers
from jaxreg.backend.limits import needing
from jaxreg.cohort.series.estimate import Listener, applied_transforms, estimate, in_parts
from jaxreg.cohort.series.settings import Settings
from jaxreg.evaluation.measures import spread_over
from jaxreg.image import geometry
from jaxreg.image.image import Image
from jaxreg.image.sampling import at_points
from jaxreg.io.images.formats import as_image
from jaxreg.io.images.series import Series, as_series
from jaxreg.planning.request import ModelSpec
from jaxreg.planning.settings import DEFAULTS, Recipe, outranking_recipe, series_settings, settings_of
from jaxreg.registration.doubts import warn_of
from jaxreg.registration.result import Result
from jaxreg.transforms import Transform
from jaxreg.transforms.warping import warp

_HEAD_RADIUS = 50.0
_POINTS = 4000


class Motion(NamedTuple):
    """A corrected series and its motion.

    Attributes:
        corrected: the series on the reference's grid. A frame that failed is left as it was.
        parameters: for each frame, how far the middle of the reference moved along R, A and S in millimetres, then the
            rotations about those axes in radians, applied in that order. They are those of the nearest rigid motion,
            for a model that has more. A 2D series moves along the first two and turns about the third. NaN for a frame
            that failed.
        framewise_displacement: the sum of the absolute changes since the frame before, with rotations as arcs of
            radius 50 mm (Power et al. 2012). For a deformation, the mean distance that edges moved since then. The
            first is 0.
        results: each frame's registration.
    """

    corrected: Image
    parameters: np.ndarray
    framewise_displacement: np.ndarray
    results: list[Result]

    @property
    def transforms(self) -> list[Transform]:
        """The map from the reference to each frame, as it was applied: the identity for a frame that failed."""
        return applied_transforms(self.results, self.corrected.ndim)


class Estimate(NamedTuple):
    """An image on the reference's grid, and the fields of a `Motion` that need no resampling."""

    reference: Image
    parameters: np.ndarray
    framewise_displacement: np.ndarray
    results: list[Result]

    @property
    def transforms(self) -> list[Transform]:
        return applied_transforms(self.results, self.reference.ndim)

    @property
    def doubts(self) -> dict[str, Any]:
        return {f"frame {index}": result.doubts for index, result in enumerate(self.results)}


@outranking_recipe
def correct_motion(
    series: Any,
    reference: Any = None,
    model: ModelSpec = "rigid",
    *,
    mask: Any = None,
    metric: Any = None,
    cyclic: bool = False,
    sections: bool = False,
    along: str | None = None,
    keep_rigid: Any = None,
    **options: Any,
) -> Motion:
    """Align every frame of a series of images or volumes to a reference.

    A linear motion is tracked from frame to frame. If the contrast changes, and for a deformation, all frames are
    aligned at once. A frame that is then unlike the others is searched for, and doubted if that does not help.

    Args:
        series: an image or a path, with time as the axis after the spatial ones. A bare 3D array is a 2D movie.
        reference: the number of a frame, an image, or "group" for the frames' mean position. The default is the middle
            frame.
        model: as for `register`. With a list of stages, each frame is registered on its own.
        mask: the part of the reference that counts.
        metric: the default measures whether the contrast changes. With "ssd" or "ngf", a linear motion is always
            tracked. With any other, and for a deformation, each frame is registered on its own.
        cyclic: the first frame follows the last, as in a heartbeat. A deformation is then smooth across that step too.
        sections: only neighbours are alike, and they may lie in any pose. Each is registered to its corrected
            neighbour, outwards from the reference. A volume is then taken as a stack of its last axis.
        along: the frames' array axes that motion may use, as for `register`. A deformation of frames that are aligned
            at once has no linear part, so nothing moves off those axes.
        keep_rigid: as for `register`, in the reference's space.
        options: `preset`, `stiffness`, `detect_padding` and `progress`. With any other argument of `register_batch`,
            each frame is registered on its own.

    Returns:
        A `Motion`: the corrected series, and each frame's result and parameters.

    Warns:
        DoubtWarning: some frames' results have `doubts`.

    Examples:
        >>> movie = np.stack([fixed.data, moving.data], -1)
        >>> round(float(jaxreg.cohort.correct_motion(movie, 0).parameters[1, 0]), 1)
        3.0
    """
    given = {name: options.pop(name) for name in DEFAULTS if name in options}
    reference, settings = read_settings(
        model, reference, cyclic, sections, metric=metric, along=along, keep_rigid=keep_rigid, **given
    )
    series = as_series(as_image(series, "series"), sections=settings.sections)
    corrected = _Corrected(series)
    with workers.side_by_side(1) as submit:  # Tracking leaves a core free.
        found = estimate_motion(series, reference, mask, settings, functools.partial(submit, corrected.fill), **options)
    warn_of(found.doubts)
    return Motion(corrected.finish(found), *found[1:])


class _Corrected:
    """A corrected series in the making. A frame is resampled again only if its transform has changed."""

    def __init__(self, series: Series) -> None:
        self.series, self.applied = series, dict[int, Transform]()
        self.frames: Any = None

    def _make_room(self, like: Image) -> None:
        shape, advice = (*like.shape, *self.series.extra), "Use `jaxreg motion`, which holds a few frames."
        if self.frames is None:
            with needing(4 * math.prod(shape), f"A series of shape {shape}", advice):
                self.frames = np.empty((shape[-1], *shape[:-1]), np.float32)

    def fill(self, number: int, transform: Transform, like: Image) -> None:
        self._make_room(like)
        if self.applied.get(number) is not transform:
            self.frames[number] = _corrected(self.series.frame(number), transform, like).data
            self.applied[number] = transform

    def finish(self, found: Estimate) -> Image:
        self._make_room(like := found.reference)
        workers.each(lambda item: self.fill(item[0], item[1], like), enumerate(found.transforms))
        return like.replace(data=np.moveaxis(self.frames, 0, -1), _timing=self.series.whole._timing)


def read_settings(model: Any, reference: Any, cyclic: bool, sections: bool, **arguments: Any) -> tuple[Any, Settings]:
    """Return the reference and the settings of a call, whose model may be a recipe."""
    own = series_settings(model, reference=reference, cyclic=bool(cyclic), sections=bool(sections))
    settings = settings_of(model, **arguments)
    if isinstance(model, Recipe) and not model and "model" not in model.settings:
        settings["model"] = "rigid"
    return own.pop("reference"), Settings(**settings, **own)


def estimate_motion(
    series: Series, reference: Any, mask: Any, settings: Settings, tracked: Listener | None = None, /, **options: Any
) -> Estimate:
    """Find each frame's transform, and describe it by numbers."""
    like, results = estimate(series, reference, mask, settings, tracked, **options)
    centre = np.asarray(like.affine)[:-1] @ np.r_[(np.array(like.shape) - 1) / 2, 1]
    matrices: list[Any] = [getattr(result.transform, "matrix", None) for result in results]
    steps = None
    if any(matrix is None for matrix in matrices):
        matrices, steps = _deformations(results, _where_motion_shows(like))
    parameters = np.array(
        [
            _rigid_parameters(np.asarray(matrix, np.float64), centre) if result.ok else [np.nan] * 6
            for matrix, result in zip(matrices, results, strict=True)
        ]
    )
    steps = np.abs(np.diff(parameters, axis=0)) @ np.repeat([1, _HEAD_RADIUS], 3) if steps is None else steps
    return Estimate(like, parameters, np.r_[0, steps], results)


def _where_motion_shows(like: Image) -> np.ndarray:
    """Return points at which an image's slope is above its mean. In an empty background a field only coasts."""
    slopes = ndimage.gaussian_gradient_magnitude(np.asarray(like.data, np.float32).reshape(like.shape), 1)
    points = spread_over(like)
    found = np.nan_to_num(at_points(like.replace(data=slopes), points, 0.0, 0))
    return points[found >= min(found.mean(), found.max())][:_POINTS]


def _deformations(results: list[Result], points: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the rows of the affine that fits each transform best, and the points' mean move from frame to frame."""
    ends = np.array([np.asarray(result.transform(points)) if result.ok else np.nan * points for result in results])
    fitting = np.linalg.pinv(np.c_[points, np.ones(len(points))])
    return list((fitting @ ends).mT), np.linalg.norm(np.diff(ends, axis=0), axis=2).mean(1)


def _rigid_parameters(matrix: np.ndarray, centre: np.ndarray) -> np.ndarray:
    ndim, turn, shift = len(centre), np.eye(3), np.zeros(3)
    turn[:ndim, :ndim] = geometry.nearest_rotations(matrix[None, :ndim, :ndim])[0]  # type: ignore[arg-type]
    shift[:ndim] = matrix[:ndim] @ np.r_[centre, 1] - centre
    return np.r_[shift, Rotation.from_matrix(turn).as_euler("xyz")]


def _corrected(frame: Image, transform: Transform, like: Image) -> Image:
    warped = warp(frame, transform, like, "cubic")
    return warped.replace(data=np.asarray(warped.data, np.float32))


def corrected_frames(series: Series, found: Estimate) -> Iterator[Image]:
    """Yield each frame on the reference's grid. A file is read in order, a few frames at a time."""
    for part in in_parts(zip(series.frames(), found.transforms, strict=True)):
        yield from workers.each(lambda pair: _corrected(pair[0], pair[1], found.reference), part)
