"""Sums over small blocks of voxels, in which local measures are cheap."""

from typing import NamedTuple

import numpy as np

from jaxreg.image import geometry
from jaxreg.image.image import Image

NEAR = 0.7
"""The deviation of a Gaussian that takes in the nearest neighbours."""


class Cells(NamedTuple):
    """Blocks of an image's voxels, as nearly cubes as they can be."""

    sizes: np.ndarray
    spacing: np.ndarray

    @classmethod
    def of(cls, image: Image, voxels: float) -> "Cells":
        spacing = np.asarray(image.spacing, np.float64)
        sizes = np.round(voxels * spacing.prod() ** (1 / image.ndim) / spacing)
        return cls(np.clip(sizes, 1, np.maximum(np.array(image.shape) // 2, 1)).astype(int), spacing)

    @property
    def voxel(self) -> float:
        return float(self.spacing.prod() ** (1 / len(self.sizes)))

    def affine_on(self, image: Image) -> np.ndarray:
        return np.asarray(geometry.zoomed(image.affine, self.sizes.astype(float)))  # type: ignore[arg-type]

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Add up the voxels of each cell."""
        for axis, size in enumerate(self.sizes):
            before, whole = (slice(None),) * axis, values
            values = whole[*before, ::size].copy()
            for start in range(1, size):
                part = whole[*before, start::size]
                values[*before, : part.shape[axis]] += part
        return values

    def spread(self, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Interpolate a map of the cells linearly, at the voxels of an image of some shape."""
        for axis, (size, count) in enumerate(zip(self.sizes, shape, strict=True)):
            places = np.clip((np.arange(count, dtype=np.float32) + 0.5) / int(size) - 0.5, 0, values.shape[axis] - 1)
            low, high = (values.take(f(places).astype(int), axis) for f in (np.floor, np.ceil))
            values = low + (high - low) * (places % 1).reshape(-1, *[1] * (values.ndim - axis - 1))
        return values

    def blurred(self, values: np.ndarray, length: float, mode: str = "nearest") -> np.ndarray:
        """Filter a map of the cells by a Gaussian, whose deviation is so many millimetres."""
        from scipy import ndimage  # Slow to import, and a registration does not need it.

        sigmas = length / (self.sizes * self.spacing)
        return ndimage.gaussian_filter(values, sigmas, mode=mode, truncate=3, axes=range(len(sigmas)))

    def around(self, values: np.ndarray, cells: float = NEAR) -> np.ndarray:
        return self.blurred(values, cells * self.voxel * self.sizes.prod() ** (1 / len(self.sizes)))
