"""Slices of an image for looking at, in NumPy alone: the planes, their grey values, and a PNG of them."""

import base64
import itertools
import math
import struct
import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

# For each view, the world axes that run left and up.
_VIEWS = {"axial": (0, 1), "coronal": (0, 2), "sagittal": (1, 2)}
ENDS = ("RL", "AP", "SI")
"""The letters at the high and the low end of each world axis."""


class Plane(NamedTuple):
    """A view in the radiological convention, with square pixels.

    Attributes:
        points: the world position of each pixel, with shape (row, column, d), from the top left.
        axes: the world axes that run left and up.
        sides: the letters on its left, right, top and bottom. There are none without an orientation.
        pixel: the size of a pixel.
    """

    name: str
    points: np.ndarray
    axes: tuple[int, int]
    sides: str
    pixel: float


def planes(image: Any, pixels: int, centre: Any = None) -> list[Plane]:
    """Return the planes through `centre`, along the world's axes, whatever the image's own. A 2D image has one."""
    affine = np.asarray(image.affine, np.float64)
    corners = (
        np.array(list(itertools.product(*((-0.5, n - 0.5) for n in image.shape)))) @ affine[:-1, :-1].T
        + affine[:-1, -1]
    )
    low, high = corners.min(0), corners.max(0)
    centre, pixel = (low + high) / 2 if centre is None else np.asarray(centre, np.float64), (high - low).max() / pixels
    found, ends = [], list(ENDS)
    if image.placement is not None:  # A slice keeps the two world axes that lie nearest to its plane.
        del ends[np.argmax(np.abs(np.cross(*np.asarray(image.placement)[:3, :2].T)))]
    for name, (across, up) in list(_VIEWS.items())[: 1 if image.ndim == 2 else 3]:
        columns, rows = (
            high[a] - pixel * (np.arange(max(1, round((high[a] - low[a]) / pixel))) + 0.5) for a in (across, up)
        )
        points = np.tile(centre, (len(rows), len(columns), 1))
        points[..., across], points[..., up] = columns[None], rows[:, None]
        sides = (ends[across] + ends[up]) * image.oriented
        found.append(
            Plane(name if image.ndim == 3 and image.oriented else "", points, (across, up), sides, float(pixel))
        )
    return found


def reader(image: Any) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function from world points to grey values in [0, 1], NaN outside.

    Colours and time points are averaged.
    """
    data = np.asarray(image.data)
    data = data.reshape(*image.shape, -1)
    stride = max(1, round((math.prod(image.shape) / 1e5) ** (1 / image.ndim)))
    sample = data[(slice(None, None, stride),) * image.ndim].mean(-1, np.float64)
    sample = sample[np.isfinite(sample)]
    low = np.percentile(sample, 1) if sample.size else 0.0
    high = np.percentile(sample[sample > low], 99.5) if np.any(sample > low) else low + 1
    return between(data, image.affine, low, high)


def has_colour(image: Any) -> bool:
    """Whether it is a picture in red, green and blue, with or without opacity."""
    return image.ndim == 2 and image.data.shape[2:] in ((3,), (4,))


def in_colour(image: Any) -> Callable[[np.ndarray], np.ndarray]:
    """Like `reader`, but it gives red, green and blue along a last axis, and black outside."""
    if has_colour(image):
        data = np.asarray(image.data)[..., :3]
        top = float(np.max(data, initial=0, where=data.dtype.kind != "f" or np.isfinite(data)))
        white = next((full for full in (1, 255) if top < 1.1 * full), top)  # Cubic interpolation overshoots.
        readers = [between(data[..., n : n + 1], image.affine, 0, white) for n in range(3)]
    else:
        readers = [reader(image)]
    return lambda points: np.nan_to_num(np.stack([read(points) for read in readers] * (3 // len(readers)), -1))


def between(data: np.ndarray, affine: Any, low: float, high: float) -> Callable[[np.ndarray], np.ndarray]:
    """Return what reads the mean over the last axis, with `low` as 0 and `high` as 1."""
    from scipy import ndimage  # Slow to import, and a registration does not need it.

    data = data if data.dtype.itemsize >= 4 or data.dtype.kind in "iu" else data.astype(np.float32)
    inverse = np.linalg.inv(np.asarray(affine, np.float64))

    def read(points: np.ndarray) -> np.ndarray:
        index = np.asarray(points) @ inverse[:-1, :-1].T + inverse[:-1, -1]
        places, channels = np.moveaxis(index, -1, 0), np.moveaxis(data, -1, 0)
        values = np.mean([ndimage.map_coordinates(x, places, np.float64, order=1, mode="nearest") for x in channels], 0)
        within = np.all((index >= -0.5) & (index <= np.array(data.shape[:-1]) - 0.5), -1)
        return np.where(within, np.clip((values - low) / (high - low), 0, 1), np.nan)

    return read


def overlay(fixed: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """Return fixed in magenta and moving in green, so that where they agree is grey."""
    return np.nan_to_num(np.stack([fixed, moving, fixed], -1))


def outlines(picture: np.ndarray) -> np.ndarray:
    """Return where a grey picture has a clear edge, as lines one pixel wide."""
    from scipy import ndimage

    smooth = ndimage.gaussian_filter(np.nan_to_num(picture), 1.5)
    slope = np.stack([ndimage.sobel(smooth, a) for a in (0, 1)])
    strength = np.hypot(*slope)
    ahead, behind = (
        ndimage.map_coordinates(strength, np.indices(picture.shape) + s * slope / (strength + 1e-12), order=1)
        for s in (1, -1)
    )
    return (strength >= ahead) & (strength >= behind) & (strength > 0.2 * np.percentile(strength, 99.5))


def png(pictures: Sequence[np.ndarray], comment: str = "") -> bytes:
    """Encode RGB pictures with values in [0, 1], side by side. It keeps previews free of the `plot` extra."""
    height = max(len(picture) for picture in pictures)
    padded = [np.pad(p, [((height - len(p)) // 2, (height - len(p) + 1) // 2), (1, 1), (0, 0)]) for p in pictures]
    pixels = np.rint(255 * np.concatenate(padded, 1)).astype(np.uint8)
    rows = np.pad(pixels.reshape(height, -1), [(0, 0), (1, 0)]).tobytes()
    chunks = [
        b"IHDR" + struct.pack(">IIBBBBB", pixels.shape[1], height, 8, 2, 0, 0, 0),
        *[b"tEXtComment\0" + comment.encode()] * bool(comment),
        b"IDAT" + zlib.compress(rows),
        b"IEND",
    ]
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks
    )


def data_url(encoded: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(encoded).decode()
