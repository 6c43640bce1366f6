"""Rigid motion correction of a time series."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from jaxreg.cohort.batch import register_batch
from jaxreg.image.image import Image
from jaxreg.io.images.formats import as_image, as_mask
from jaxreg.planning.stage import Level, Stage
from jaxreg.registration.checks import check_contents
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
        return _applied(self.results)


def _applied(results: list[Result]) -> list[Transform]:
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
    series = as_image(series, "series")
    if series.ndim != 3 or series.data.ndim != 4:
        raise ValueError(f"series must be a 4D image of volumes, but its shape is {series.data.shape}.")
    frames = [series.replace(data=frame) for frame in np.moveaxis(np.asarray(series.data), -1, 0)]
    reference = len(frames) // 2 if reference is None else reference
    if isinstance(reference, int | np.integer):
        if not -len(frames) <= reference < len(frames):
            raise ValueError(f"reference is frame {reference}, but the series has frames 0 to {len(frames) - 1}.")
        reference = frames[reference]
    reference = as_image(reference, "reference")
    mask = as_mask(mask, reference, "mask")
    check_contents(reference, mask, "reference", "mask")

    stage = Stage("rigid", metric, levels=[Level(2, 30, 2.0), Level(2, 30, 1.0), Level(1, 30, 0.7)])
    results = register_batch(reference, frames, [stage], fixed_mask=mask, **options)
    centre = np.asarray(reference.affine) @ np.r_[(np.array(reference.shape) - 1) / 2, 1]
    parameters, corrected = np.full((len(frames), 6), np.nan), np.empty((*reference.shape, len(frames)), np.float32)
    for index, (frame, result, transform) in enumerate(zip(frames, results, _applied(results), strict=True)):
        matrix = np.asarray(transform.matrix, np.float64)  # type: ignore[attr-defined]
        if result.ok:
            parameters[index] = np.r_[
                (matrix @ centre - centre)[:3], Rotation.from_matrix(matrix[:3, :3]).as_euler("xyz")
            ]
        corrected[..., index] = warp(frame, Affine(matrix), reference, "cubic").data
    changes = np.abs(np.diff(parameters, axis=0)) @ np.repeat([1, _HEAD_RADIUS], 3)
    return Motion(reference.replace(data=corrected), parameters, np.r_[0, changes], results)
