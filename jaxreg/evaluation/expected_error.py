"""The error to expect of a transform, from three signs that are measured in cells of a few voxels."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from nibabel.affines import apply_affine

from jaxreg.evaluation.cells import NEAR, Cells
from jaxreg.evaluation.measures import linear_scale
from jaxreg.image.image import Image
from jaxreg.transforms import Transform
from jaxreg.transforms.composed import linear_part

BOUND = 2.0
"""Nine errors in ten are under so many times the expected one."""

_CELL = {2: 4, 3: 3}
"""A cell's side, in mean voxels."""
_REACH = 1
"""In cells: the regulariser ties a point to the evidence within about this distance."""
_VOTES = (3, 1)
"""How much the full way back counts, and the coarse one."""
_FLAT = 1e-5
"""A squared change from voxel to voxel that is no detail. Intensities span about [0, 1]."""
_BEST_MATCH, _PRIOR = 0.98, 1e-4
"""The greatest squared correlation that is believed, and the precision without any evidence, per squared voxel."""


class Weights(NamedTuple):
    """How the signs combine. `python -m bench.uncertainty` chooses them, with each family left out in turn."""

    scale: float = 0.68
    strain: float = 10.0


class Signs(NamedTuple):
    """Three maps of the cells. Lengths are in the moving image's millimetres.

    Attributes:
        disagreement: by how much other registrations, from the moving image to the fixed one, miss the way back.
        deviation: that of the posterior, which is large where the images have little detail or do not match.
        strain: the norm of the deformation's gradient. Where tissue slides or is squeezed, a smooth field errs more.
    """

    disagreement: np.ndarray
    deviation: np.ndarray
    strain: np.ndarray

    def expected(self, weights: Weights = Weights()) -> np.ndarray:  # noqa: B008
        return weights.scale * np.sqrt(self.disagreement * self.deviation) * (1 + weights.strain * self.strain)


def _derivatives(image: Image) -> list[np.ndarray]:
    """Return the slope along each axis and then the Laplacian, in mean voxels. They are NaN near a missing voxel."""
    from scipy import ndimage  # Slow to import, and a registration does not need it.

    steps = np.asarray(image.spacing, np.float32) / np.float32(np.prod(image.spacing) ** (1 / image.ndim))
    slopes = np.gradient(
        ndimage.gaussian_filter(np.asarray(image.data), NEAR * steps.min() / steps, truncate=2), *steps
    )
    return [*slopes, np.sum([np.gradient(x, steps[axis], axis=axis) for axis, x in enumerate(slopes)], 0)]


def _curvature(fixed: Image, warped: Image, cells: Cells) -> np.ndarray:
    """Return H of each cell, per squared voxel: the curvature of local correlation, read as a log likelihood.

    A voxel gives r² / (1 - r²), where r is the correlation of the two images' slopes, and r² once more, since a faint
    correlation may be chance. That is weighted by how quickly the slopes change, as a ramp matches itself anywhere. It
    lies along the directions in which they agree, so an edge gives none along itself.
    """
    (*ours, our_bend), (*theirs, their_bend) = _derivatives(fixed), _derivatives(warped)
    unknown = np.isnan(sum(ours) + sum(theirs) + our_bend + their_bend)
    for derivative in (*ours, *theirs, our_bend, their_bend):
        derivative[unknown] = 0

    def near(values: np.ndarray) -> np.ndarray:
        return cells.around(cells.sums(values))

    flat = _FLAT * cells.sizes.prod()
    norms = np.sqrt(math.prod(near(np.sum(np.square(own), 0)) + flat for own in (ours, theirs)))
    shared = np.empty((*norms.shape, fixed.ndim, fixed.ndim), np.float32)
    for i, j in itertools.combinations_with_replacement(range(fixed.ndim), 2):
        product = ours[i] * theirs[i] if i == j else (ours[i] * theirs[j] + ours[j] * theirs[i]) / 2
        shared[..., i, j] = shared[..., j, i] = near(product) / norms
    match, directions = np.minimum(_trace(shared) ** 2, _BEST_MATCH), shared @ shared
    change = np.minimum(abs(near(our_bend * their_bend)) / (abs(_trace(shared)) * norms + flat), 1)
    amount = match**2 / (1 - match) * change * cells.sums((~unknown).astype(np.float32)) / (_trace(directions) + 1e-12)
    return directions * amount[..., None, None]


def _trace(matrices: np.ndarray) -> np.ndarray:
    return np.einsum("...ii", matrices)


def _deviation(curvature: np.ndarray, cells: Cells) -> np.ndarray:
    """Return the root of the trace of (H + R)⁻¹, where R holds the field together within `_REACH`."""
    ndim = len(cells.sizes)
    precision = cells.around(curvature, _REACH) * (2 * math.sqrt(math.pi) * _REACH) ** ndim + _PRIOR * np.eye(ndim)
    return cells.voxel * np.sqrt(_trace(np.linalg.inv(precision)))


def measure_signs(
    fixed: Image, warped: Image, transform: Transform, ways_back: Sequence[Transform]
) -> tuple[Signs, np.ndarray]:
    """Return the signs, and the affine of their grid. Both images are grey, scaled, on one grid, and NaN if unknown."""
    cells, linear = Cells.of(fixed, _CELL[fixed.ndim]), linear_part(transform, fixed.ndim)
    deviation = _deviation(_curvature(fixed, warped, cells), cells)
    affine = cells.affine_on(fixed)
    points = apply_affine(affine, np.moveaxis(np.indices(deviation.shape), 0, -1)).astype(np.float32)
    carried = np.asarray(transform(points))
    misses = [cells.around(np.linalg.norm(np.asarray(back(carried)) - points, axis=-1)) for back in ways_back]
    # A geometric mean, so that one way back that has gone astray does not decide alone.
    disagreement = np.exp(np.average(np.log(np.maximum(misses, 1e-12)), 0, _VOTES[: len(misses)]))
    moves = np.asarray(linear.inverse()(carried)) - points
    changes = np.gradient(moves, *cells.sizes * cells.spacing, axis=range(fixed.ndim))
    strain, zoom = np.sqrt(np.sum(np.square(changes), (0, -1))), linear_scale(linear)
    return Signs(*(x.astype(np.float32) for x in (zoom * disagreement, zoom * deviation, strain))), affine
