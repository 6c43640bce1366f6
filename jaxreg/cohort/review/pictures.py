"""The pictures of one subject on a cohort's page, as PNG files' contents."""

import contextlib
from pathlib import Path

import numpy as np

from jaxreg.cohort.review.inspection import Inspection
from jaxreg.image import preview
from jaxreg.image.image import Image
from jaxreg.image.preview import Plane
from jaxreg.io.files import PathLike
from jaxreg.io.images.formats import as_image

_PIXELS = 128
_OUTLINE, _RING, _MISSING = (1.0, 0.55, 0.0), (0.0, 1.0, 1.0), (0.25, 0.45, 1.0)
_HATCH, _RADIUS = 5, 13
"""In pixels."""


def _hatched(picture: np.ndarray, fixed: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Draw what the moving scan does not cover as the fixed image, dimmed, under blue lines."""
    lines = np.indices(missing.shape).sum(0) % _HATCH == 0
    under = np.where(lines[..., None], _MISSING, 0.5 * np.nan_to_num(fixed)[..., None])
    return np.where((missing & np.isfinite(fixed))[..., None], under, picture)


def _views(seen: Inspection, place: list[float] | None) -> list[tuple[Plane, np.ndarray, np.ndarray, np.ndarray]]:
    """Return each plane through a place, both images on it, and where the moving one is missing."""
    read_fixed, read_moving = preview.reader(seen.job.fixed), preview.reader(seen.job.moving)
    gaps = np.isnan(seen.warped.data) & np.isfinite(seen.fixed.data)
    read_gaps, found = preview.between(gaps[..., None], seen.warped.affine, 0, 1), []
    for plane in preview.planes(seen.job.fixed, _PIXELS, place):
        moving = read_moving(np.asarray(seen.transform(plane.points)))
        found.append((plane, read_fixed(plane.points), moving, np.isnan(moving) | (read_gaps(plane.points) > 0.5)))
    return found


def thumbnail(seen: Inspection) -> bytes:
    """The overlay through the middle. Colour pictures follow it."""
    views, job = _views(seen, None), seen.job
    pictures = [_hatched(preview.overlay(fixed, moving), fixed, missing) for _, fixed, moving, missing in views]
    if preview.has_colour(job.fixed):
        points = views[0][0].points
        moved = np.asarray(seen.transform(points))
        pictures += [preview.in_colour(job.fixed)(points), preview.in_colour(job.moving)(moved)]
    return preview.png(pictures)


def worst_place(seen: Inspection, place: list[float]) -> bytes:
    """The warped image through a place, with the fixed image's outlines and a ring round it."""
    pictures = []
    for plane, fixed, moving, missing in _views(seen, place):
        picture = np.where(preview.outlines(fixed)[..., None], _OUTLINE, np.nan_to_num(moving)[..., None])
        ring = abs(np.linalg.norm(plane.points - place, axis=-1) / plane.pixel - _RADIUS) < 0.7
        pictures.append(np.where(ring[..., None], _RING, _hatched(picture, fixed, missing)))
    return preview.png(pictures, str(place))


def shows(picture: Path, place: list[float]) -> bool:
    """Whether a file is the `worst_place` of a place."""
    return picture.is_file() and str(place).encode() in picture.read_bytes()


def of_failure(fixed: PathLike | Image, moving: PathLike | Image) -> bytes | None:
    """The moving image as it is. If it cannot be read, the fixed one as wholly uncovered."""
    for source in (moving, fixed):
        with contextlib.suppress(Exception):  # The subject's cause already says what is wrong with its files.
            image = as_image(source, "image")
            read = preview.in_colour(image)
            views = [read(plane.points) for plane in preview.planes(image, _PIXELS)]
            return preview.png([_hatched(x, x.mean(-1), np.full(x.shape[:2], source is not moving)) for x in views])
    return None
