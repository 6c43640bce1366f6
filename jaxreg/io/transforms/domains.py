"""Widening fields for ITK and elastix, which move nothing beyond a field's domain where ours continue from its edge."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from jaxreg.image.image import Image
from jaxreg.io.files import check_size
from jaxreg.transforms import Affine, Transform, compose
from jaxreg.transforms.composed import parts_of
from jaxreg.transforms.fields import Field

_ROUNDING = 1e-4
"""In grid steps: a point this near to a domain counts as within it."""


def widened(field: Field, widths: Any) -> Field:
    """Repeat the outer coefficients, which is how a field continues. `widths` are as for `numpy.pad`."""
    widths = np.broadcast_to(widths, (field.ndim, 2)).astype(int)
    check_size((*(field.shape + widths.sum(1)).tolist(), field.ndim))
    affine = np.array(field.affine, np.float64)
    affine[:-1, -1] -= affine[:-1, :-1] @ widths[:, 0]
    return field.replace(coefficients=np.pad(np.asarray(field.coefficients), [*widths, (0, 0)], "edge"), affine=affine)


def _corners(shape: Sequence[int], affine: Any, margin: int) -> np.ndarray:
    return apply_affine(np.asarray(affine), list(itertools.product(*((margin, n - 1 - margin) for n in shape))))


def _over(field: Field, corners: np.ndarray, radius: float) -> Field:
    """Widen a field until it covers all that lies within a radius of a box."""
    to_grid = np.linalg.inv(np.asarray(field.affine, np.float64))
    indices = apply_affine(to_grid, corners)
    reach = radius * np.linalg.norm(to_grid[:-1, :-1], axis=1) + field.degree // 2 - _ROUNDING
    beyond = [reach - indices.min(0), indices.max(0) + reach + 1 - field.shape]
    return widened(field, np.ceil(np.maximum(beyond, 0)).T)


def covering(transform: Transform, like: Image | None) -> Transform:
    """Return the same chain of affines and fields, with each field covering wherever the fixed image can arrive.

    Without that image, the first field's domain stands for it.
    """
    corners, radius, parts = None if like is None else _corners(like.shape, like.affine, 0), 0.0, []
    for part in parts_of(transform):
        if isinstance(part, Field):
            corners = _corners(part.shape, part.affine, part.degree // 2) if corners is None else corners
            part = _over(part, corners, radius) if part.outside == "edge" else part
            radius += float(np.linalg.norm(np.asarray(part.coefficients), axis=-1).max())
        elif corners is not None:
            assert isinstance(part, Affine)
            matrix = np.asarray(part.matrix, np.float64)
            corners, radius = apply_affine(matrix, corners), radius * float(np.linalg.norm(matrix[:-1, :-1], 2))
        parts.append(part)
    return compose(*parts)
