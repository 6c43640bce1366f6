"""Any transform as a B-spline."""

import math
from typing import Any, TypeVar

import numpy as np
from jax import Array

from jaxreg.backend.arrays import float_type, namespace, to_device
from jaxreg.backend.kernels import portable
from jaxreg.backend.separable import separable
from jaxreg.core.struct import altered, unchecked
from jaxreg.image import geometry, splines
from jaxreg.image.image import Image
from jaxreg.image.interpolation import cubic_coefficients
from jaxreg.transforms.base import Transform
from jaxreg.transforms.fields import BSpline, Field
from jaxreg.transforms.warping import displacement_field

Kind = TypeVar("Kind", bound=Field)

_BEYOND = 1e-3
"""The weight of the samples between the image's last voxel and the end of the spline's last cell."""
_SAMPLES = (2, 4)
"""The fewest and the most samples along a cell. Between those there is one for each voxel."""


@portable()
def _apply(matrices: list[Array], displacements: Array) -> Array:
    xp = namespace(matrices, displacements)
    return xp.moveaxis(separable(matrices, xp.moveaxis(displacements, -1, 0)), 0, -1)


def knots_of(field: Field) -> Array:
    """Return the places of a field's control points, with shape (*grid, d)."""
    return geometry.join(
        geometry.map_coordinates(field.affine, geometry.mesh(geometry.index_axes(field.shape, field.affine)))
    )


def through_knots(like: Kind, moves: Array) -> Kind:
    """Return the field on the grid of another that moves each of its `knots_of` by so much."""
    xp = namespace(moves)
    if like.degree == 3:
        moves = xp.moveaxis(cubic_coefficients(xp.moveaxis(moves, -1, 0), like.ndim), 0, -1)
    return altered(like, coefficients=moves)


def approximate(transform: Transform, like: Image, spacing: Any) -> BSpline:
    """Fit a B-spline to any transform by least squares, so that it can be certified, saved or exported.

    It is exact for an affine, and for a spline on the same grid. What is proved of the result is not proved of the
    original, so go on with the result. `evaluation.landmark_error(spline, points, transform(points))` shows the gap.

    Args:
        transform: any `Transform`. The result is differentiable in it.
        like: the image that the spline must cover. Its affine must not be traced, as it decides the grid's size.
        spacing: between control points, in millimetres: one number, or one for each of the image's axes.

    Returns:
        A spline on the grid of `BSpline.identity(like, spacing)`.

    Examples:
        >>> turn = jaxreg.transforms.Affine.rigid(0.3, [2, 0])
        >>> spline = approximate(turn, jaxreg.Image(np.zeros((40, 30))), 10.0)
        >>> np.allclose(spline([21, 13]), turn([21, 13]), atol=1e-3), bool(jaxreg.certify(spline).ok)
        (True, True)
    """
    if not isinstance(transform, Transform):
        raise TypeError(f"approximate takes a Transform, such as result.transform, not {type(transform).__name__}.")
    spline, matrices, per_cell = BSpline.identity(like, spacing), [], []
    steps = geometry.spacing_of(spline.affine) / np.asarray(like.spacing)
    for count, step, size in zip(spline.shape, steps, like.shape, strict=True):
        cells = count - 3
        per_cell.append(max(np.clip(math.ceil(step - 1e-6), *_SAMPLES), math.ceil(2 * count / cells) - 1))
        knots = 1 + (np.arange(cells * per_cell[-1]) + 0.5) / per_cell[-1]
        matrices.append(splines.fitting(knots, count, 3, np.where((knots - 1) * step < size, 1.0, _BEYOND)))
    zoom, dtype = 1 / np.array(per_cell), float_type(like.data)
    blank = np.broadcast_to(np.zeros((), dtype), [matrix.shape[1] for matrix in matrices])
    lattice = unchecked(Image, blank, spline.affine @ geometry.scaling(zoom, 1 + zoom / 2, np.float64), None)
    found = _apply([matrix.astype(dtype) for matrix in matrices], displacement_field(transform, lattice).data)
    return spline.replace(coefficients=to_device(found))
