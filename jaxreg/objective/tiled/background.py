"""Which samples can do without a tile: those where both images are flat background, and stay so for a while."""

from typing import Any, NamedTuple

import numpy as np

from jaxreg.image.filters import LOBES, any_within
from jaxreg.image.pyramid import LevelImage

FLAT = 1e-5
"""Intensities this close are the same, but for the rounding of a blur."""
_SAMPLES = 100


def _differs(channels: Any, background: np.ndarray) -> np.ndarray:
    found = np.zeros(channels.shape[1:], bool)
    for channel, level in zip(channels, background, strict=True):
        found |= ~((channel >= level - FLAT) & (channel <= level + FLAT))
    return found


def widened(flags: np.ndarray, reach: int) -> Any:
    return any_within(flags, 2 * reach + 1, reach)  # type: ignore[arg-type]


class Background(NamedTuple):
    """Where both images have their background there is no force, and no window has a variance.

    Attributes:
        fixed: the fixed image's background, which is the value of its first sample with weight.
        moving: the moving image's, which is its median at `places`.
        places: the places of the grid that have weight, and whose windows see only the fixed image's background.
    """

    fixed: np.ndarray
    moving: np.ndarray
    places: np.ndarray

    @classmethod
    def of(cls, fixed: Any, warped: np.ndarray, weights: np.ndarray, reach: int) -> "Background":
        counted = weights > 0
        own = fixed[:, *np.unravel_index(np.argmax(counted), counted.shape)]
        places = counted.any(0) & ~widened((_differs(fixed, own) & counted).any(0), reach)
        there = np.flatnonzero(counted & places[None])
        seen = warped.reshape(len(warped), -1)[:, there[:: len(there) // _SAMPLES + 1]]
        return cls(own, np.sort(seen)[:, seen.shape[1] // 2] if len(there) else own, places)

    def near_tissue(self, moving: LevelImage, slack: int) -> np.ndarray:
        """Return the voxels near tissue. A point nearest to any other can go `slack` each way and read background."""
        unpadded = moving.values[:, *(slice(int(last) + 1) for last in moving.last)]
        reach = LOBES if moving.zoom else 1  # That of the interpolation.
        return np.ascontiguousarray(widened(_differs(unpadded, self.moving), slack + reach))
