"""Rigid motion correction of a time series."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from jaxreg.backend.limits import needing
from jaxreg.backend.progress import progress_bar
from jaxreg.cohort.batch import register_batch
from jaxreg.image.image import Image
from jaxreg.io.images.formats import as_image, as_mask
from jaxreg.io.images.series import Series
from jaxreg.planning.stage import Level, Stage
from jaxreg.registration.checks import check_contents
from jaxreg.registration.doubts import warn_of, without_warning
from jaxreg.registration.result import Result
from jaxreg.transforms import Affine, Transform
from jaxreg.transforms.warping import warp

_HEAD_RADIUS = 50.0


class Motion(NamedTuple):
    """A corrected series and its motion.

    Attributes:
        corrected: the series on the reference's grid. A frame that failed is left as it was.
        parameters: for each frame, how far the middle of the reference moved along R, A and S in millimetres, then the
            rotations about those axes in radians, applied in that order. NaN for a frame that failed.
        framewise_displacement: the sum of the absolute changes since the frame before, with rotations as arcs of
            radius 50 mm (Power et al. 2012). The first is 0.
        results: each frame's registration.
    """

    corrected: Image
    parameters: np.ndarray
    framewise_displacement: np.ndarray
    results: list[Result]

    @property
    def transforms(self) -> list[Transform]:
        """The map from the reference to each frame, as it was applied: the identity for a frame that failed."""
        return applied_transforms(self.results)


class Estimate(NamedTuple):
    """The reference, and the fields of a `Motion` that need no resampling."""

    reference: Image
    parameters: np.ndarray
    framewise_displacement: np.ndarray
    results: list[Result]


def applied_transforms(results: list[Result]) -> list[Transform]:
    return [result.transform if result.ok else Affine.identity(3) for result in results]


def correct_motion(
    series: Any, reference: Any = None, *, mask: Any = None, metric: Any = "ssd", **options: Any
) -> Motion:
    """Align every frame of a 4D series rigidly to a reference.

    Args:
        series: an image or a path, with time as its fourth axis.
        reference: the index of a frame, or an image of the same contrast. The default is the middle frame.
        mask: the part of the reference that counts.
        metric: SSD suits frames of one intensity scale; use "ncc" or "mi" where that changes.
        options: passed to `register_batch`.

    Returns:
        A `Motion`: the corrected series, and each frame's parameters.

    Example:
        >>> volume = fixed.data[::2, ::2, None] * np.hanning(16)[None, None]
        >>> series = np.stack([volume, np.roll(volume, 1, 0)], -1)
        >>> round(float(jaxreg.cohort.correct_motion(series, 0).parameters[1, 0]), 1)
        1.0
    """
    series = Series.of(as_image(series, "series"), "series")
    found = estimate_motion(series, reference, mask, metric, series.whole.data.shape[-1], **options)
    shape = (*found.reference.shape, len(found.results))
    with needing(4 * math.prod(shape), f"A series of shape {shape}", "Use `jaxreg motion`, which holds a few frames."):
        corrected = np.empty(shape, np.float32)
    for index, frame in enumerate(corrected_frames(series, found)):
        corrected[..., index] = frame.data
    return Motion(frame.replace(data=corrected), found.parameters, found.framewise_displacement, found.results)


def estimate_motion(
    series: Series, reference: Any, mask: Any, metric: Any, at_once: int, progress: bool = False, **options: Any
) -> Estimate:
    """Register so many frames `at_once`."""
    if series.whole.ndim != 3 or len(series.extra) != 1:
        raise ValueError(f"series must be a 4D image of volumes, but its shape is {series.whole.data.shape}.")
    (count,) = series.extra
    reference = count // 2 if reference is None else reference
    if isinstance(reference, int | np.integer):
        if not -count <= reference < count:
            raise ValueError(f"reference is frame {reference}, but the series has frames 0 to {count - 1}.")
        reference = series.frame(int(reference) % count)
    reference = as_image(reference, "reference")
    mask = as_mask(mask, reference, "mask")
    check_contents(reference, mask, "reference", "mask")

    stage = Stage("rigid", metric, levels=[Level(2, 30, 2.0), Level(2, 30, 1.0), Level(1, 30, 0.7)])
    results, frames, whole = [], series.frames(), at_once >= count
    with (
        progress_bar(progress and not whole, total=count, unit="frame", leave=False) as bar,
        without_warning(),  # They would name places within a part.
    ):
        while part := list(itertools.islice(frames, at_once)):
            results += register_batch(reference, part, [stage], fixed_mask=mask, progress=progress and whole, **options)
            bar.update(len(part))
    warn_of({f"frame {index}": result.doubts for index, result in enumerate(results)})

    centre = np.asarray(reference.affine) @ np.r_[(np.array(reference.shape) - 1) / 2, 1]
    parameters = np.full((count, 6), np.nan)
    for index, result in enumerate(results):
        if result.ok:
            matrix = np.asarray(result.transform.matrix, np.float64)  # type: ignore[attr-defined]
            angles = Rotation.from_matrix(matrix[:3, :3]).as_euler("xyz")
            parameters[index] = np.r_[(matrix @ centre - centre)[:3], angles]
    changes = np.abs(np.diff(parameters, axis=0)) @ np.repeat([1, _HEAD_RADIUS], 3)
    return Estimate(reference, parameters, np.r_[0, changes], results)


def corrected_frames(series: Series, found: Estimate) -> Iterator[Image]:
    """Yield each frame on the reference's grid."""
    for frame, transform in zip(series.frames(), applied_transforms(found.results), strict=True):
        warped = warp(frame, transform, found.reference, "cubic")
        yield warped.replace(data=np.asarray(warped.data, np.float32))
