"""The regions of a label map."""

from collections.abc import Iterator
from typing import Any

import numpy as np

Box = tuple[slice, ...]


def each_label(labels: Any, *, background: bool = False) -> Iterator[tuple[int, Box, np.ndarray]]:
    """Yield each label, its bounding box, and its mask in that box. Label 0 is the background."""
    from scipy import ndimage  # Slow to import, and a registration does not need it.

    names = np.unique(labels := np.asarray(labels))
    numbers = np.searchsorted(names, labels).astype(np.int32) + 1
    for number, (name, box) in enumerate(zip(names, ndimage.find_objects(numbers, len(names)), strict=True), 1):
        if (background or name != 0) and np.isfinite(name):
            yield round(float(name)) if names.dtype.kind == "f" else int(name), box, numbers[box] == number
