"""A list of points, and the checks that every reader of one shares."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxreg.io.files import flip_vectors
from jaxreg.io.images.formats import as_image

SYSTEMS = {"ras": False, "lps": True}
"""Whether each coordinate system is LPS."""


@dataclasses.dataclass(frozen=True, eq=False)
class Points:
    """Points in RAS millimetres, with their labels. It converts to its array, so a transform can be called on it.

    Attributes:
        coordinates: shape (n, 2) or (n, 3).
        labels: one for each point, or none.
    """

    coordinates: np.ndarray
    labels: tuple[str, ...] = ()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.coordinates, dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.coordinates)


def coordinate(cell: str, line: int, decimal_comma: bool = False) -> float:
    text = cell.replace("\u2212", "-")
    try:
        value = float(text.replace(",", ".") if decimal_comma else text) if "_" not in text else math.nan
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"line {line} has {cell!r} where a coordinate should be")
    return value


def listed(rows: list[list[float]], labels: list[str], lps: bool) -> Points:
    if not rows:
        raise ValueError("it holds no points")
    if {len(row) for row in rows} not in ({2}, {3}):
        raise ValueError(
            "every point needs the same number of coordinates, 2 or 3. In a wider table, head the columns x, y, z"
        )
    if not np.isfinite(rows).all():
        raise ValueError("it holds a coordinate that is too large")
    return Points(flip_vectors(rows) if lps else np.array(rows), tuple(labels) if any(labels) else ())


def in_world(indices: np.ndarray, like: Any) -> np.ndarray:
    """Return the positions of an image's voxel indices, which count from 0."""
    affine = as_image(like, "like").affine
    if len(affine) != indices.shape[1] + 1:
        raise ValueError(f"its points are {indices.shape[1]}D, but `like` is {len(affine) - 1}D")
    return indices @ affine[:-1, :-1].T + affine[:-1, -1]


def unplaced(name: object) -> ValueError:
    """Skipping such a point would silently shift the pairing with another list."""
    return ValueError(f"its point {name!r} is not placed. Place or delete it")
