"""The reference of a series."""

from typing import Any

import numpy as np

from jaxreg.cohort.series.settings import GROUP
from jaxreg.image.image import Image, channels
from jaxreg.io.images.formats import as_beside
from jaxreg.io.images.series import Series
from jaxreg.registration.checks import check_contents


def _first_usable(series: Series) -> int:
    """Return the middle frame, or the nearest that has anything to align."""
    (count,) = series.extra
    for number in sorted(range(count), key=lambda number: abs(number - count // 2)):
        try:
            check_contents(series.frame(number), None, "", "")
        except ValueError:
            continue
        return number
    raise ValueError("Every frame of series is constant or has no finite voxel, so there is nothing to align.")


def as_reference(reference: Any, series: Series) -> int | Image | None:
    """Return the number of a frame, an image, or None for the frames' mean position."""
    (count,) = series.extra
    if reference is None:
        return _first_usable(series)
    if isinstance(reference, str) and reference == GROUP:
        _first_usable(series)
        return None
    if isinstance(reference, int | np.integer):
        if not -count <= reference < count:
            raise ValueError(f"reference is frame {reference}, but the series has frames 0 to {count - 1}.")
        return int(reference) % count
    image = as_beside(reference, series.frame(0), "reference")
    if image.ndim != series.whole.ndim or channels(image) > 1:
        raise ValueError(f"reference has the shape {image.data.shape}, but must be one {series.whole.ndim}D image.")
    return image
