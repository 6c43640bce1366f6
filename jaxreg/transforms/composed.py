"""Chains of transforms."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxreg.backend.arrays import float_type, is_traced
from jaxreg.backend.ops import matmul
from jaxreg.image.geometry import with_last_row
from jaxreg.transforms.affine import Affine
from jaxreg.transforms.base import Inverse, Transform, as_points


class Composed(Transform):
    """Transforms applied to a point one after another. Warping through them resamples the image once.

    Attributes:
        parts: in the order that they act on a fixed-space point. A deformable result is (field, affine).
    """

    parts: tuple[Transform, ...]

    def __call__(self, points: Float[ArrayLike, "*n d"]) -> Float[Array, "*n d"]:
        points = as_points(points)
        for part in self.parts:
            points = part(points)
        return points

    def _guess_inverse(self, points: Array) -> Array:
        for part in reversed(self.parts):
            points = part._guess_inverse(points)
        return points

    def _packed(self, dtype: Any) -> Transform:
        return Composed(tuple(part._packed(dtype) for part in self.parts)) if type(self) is Composed else self


def parts_of(transform: Transform) -> tuple[Transform, ...]:
    """Return the links of a chain, or the transform alone."""
    if isinstance(transform, Composed):
        return tuple(link for part in transform.parts for link in parts_of(part))
    return (transform,)


def dimension_of(transform: Transform) -> int | None:
    """Return 2 or 3, or None for a transform that does not say."""
    known = [
        dimension_of(p.forward) if isinstance(p, Inverse) else getattr(p, "ndim", None) for p in parts_of(transform)
    ]
    return next(filter(None, known), None)


def compose(first: Transform, *others: Transform) -> Transform:
    """Return the transform that applies `first` to a point and then each of the others. Adjacent affines merge.

    Args:
        first: acts on a fixed-space point first.
        others: act after it, in order.

    Returns:
        A `Composed`, or the only transform that is left after merging.

    Examples:
        >>> compose(Affine.translation([1, 0]), Affine.translation([0, 2]))([0, 0]).tolist()
        [1.0, 2.0]
    """
    links = parts_of(Composed((first, *others)))
    if len({dimension_of(link) for link in links} - {None}) > 1:
        raise ValueError("A 2D transform cannot be composed with a 3D one.")
    parts: list[Transform] = []
    for link in links:
        if parts and isinstance(link, Affine) and isinstance(last := parts[-1], Affine):
            parts[-1] = _merge(last, link)
        else:
            parts.append(link)
    return parts[0] if len(parts) == 1 else Composed(tuple(parts))


def linear_part(transform: Transform, ndim: int) -> Affine:
    """Return the affines of a chain as one, without its deformations."""
    affines = (part for part in parts_of(transform) if type(part) is Affine)
    return compose(Affine.identity(ndim), *affines)  # type: ignore[return-value]


def _merge(first: Affine, second: Affine) -> Affine:
    if not is_traced(first, second):
        return Affine(np.asarray(second.matrix, np.float64) @ np.asarray(first.matrix, np.float64))
    dtype = float_type(*(part.matrix for part in (first, second) if is_traced(part)))
    return Affine(matmul(*(with_last_row(jnp.asarray(part.matrix, dtype)) for part in (second, first))))
