"""Measures of each label of a map."""

import math

import numpy as np
from nibabel.affines import apply_affine

from jaxreg.evaluation.cells import Cells
from jaxreg.evaluation.expected_error import BOUND
from jaxreg.image.image import Image
from jaxreg.image.labels import each_label

_CORRELATED = 3.0
"""Errors stay alike over about so many voxels: the deviation of the Gaussian that would make them of white noise."""
_MARGIN = 4
"""In cells, beyond which that Gaussian is nothing."""


def is_label_map(image: Image) -> bool:
    """A map of fractions, or with channels, has no labels."""
    data = np.asarray(image.data)
    return data.shape == image.shape and not (data.dtype.kind == "f" and np.any(np.nan_to_num(data, posinf=0) % 1))


def volumes(labels: Image) -> dict[int, float]:
    """Return each label's volume in mm³, or its area in a 2D image."""
    voxel = abs(float(np.linalg.det(np.asarray(labels.affine))))
    return {name: voxel * int(inside.sum()) for name, _, inside in each_label(labels.data)}


def means(labels: Image, *maps: np.ndarray) -> dict[int, list[float]]:
    """Return the mean of each map within each label."""
    return {
        name: [float(values[box][inside].mean(dtype=np.float64)) for values in maps]
        for name, box, inside in each_label(labels.data)
    }


def surface_distances(first: Image, second: Image) -> dict[int, float]:
    """Return, for each label that two maps on one grid share, the mean distance from either surface to the other.

    A surface is the centres of a region's outermost voxels.
    """
    from scipy import ndimage, spatial

    def surfaces(labels: Image) -> dict[int, np.ndarray]:
        return {
            name: apply_affine(first.affine, np.argwhere(x & ~ndimage.binary_erosion(x)) + [part.start for part in box])
            for name, box, x in each_label(labels.data)
        }

    def nearest(points: np.ndarray, others: np.ndarray) -> np.ndarray:
        return spatial.KDTree(others, balanced_tree=False).query(points)[0]

    ours, theirs = surfaces(first), surfaces(second)
    return {
        name: float(np.r_[nearest(points, theirs[name]), nearest(theirs[name], points)].mean())
        for name, points in ours.items()
        if name in theirs
    }


def volume_margins(errors: Image, labels: Image, correlated: float = _CORRELATED) -> dict[int, float]:
    """Return, for each label, the error of the logarithm of its volume that nine in ten should stay under.

    A volume changes by the error's flux through its surface. The error is taken as a smooth random field, so distant
    parts average out, and the two sides of a thin sheet move together. The margin is NaN where the surface is not all
    measured. `errors` is the expected error on the labels' grid, in that grid's millimetres.
    """
    cells, ndim, found = Cells.of(labels, correlated), labels.ndim, {}

    def power(values: np.ndarray) -> float:
        return float((cells.blurred(np.pad(values, _MARGIN), correlated * cells.voxel, "constant") ** 2).sum())

    for name, box, inside in each_label(labels.data):
        sizes, variance = np.asarray(errors.data)[box], 0.0
        for axis, step in enumerate(cells.spacing):
            faces = np.moveaxis(np.diff(inside.astype(np.int8), axis=axis, prepend=0, append=0), axis, 0)
            normals = inside * np.moveaxis(faces[:-1] + faces[1:], 0, axis)
            variance += power(cells.sums(np.where(normals, normals * sizes / step, 0)))
        found[name] = BOUND * math.sqrt(variance / power(np.ones((1,) * ndim)) / ndim) / int(inside.sum())
    return found
