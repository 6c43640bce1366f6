"""A proof that a transform does not fold."""

import functools
from typing import Any

import jax
from jax import Array

from jaxreg.backend.arrays import cast, float_type, namespace, stop_gradient, to_device
from jaxreg.backend.batching import member_by_member
from jaxreg.backend.boundary import allowing_nan
from jaxreg.backend.kernels import portable
from jaxreg.backend.separable import apply_along
from jaxreg.core.struct import Struct
from jaxreg.image import geometry
from jaxreg.transforms.affine import Affine
from jaxreg.transforms.base import Inverse, Transform, integrated
from jaxreg.transforms.bernstein import CellBounds, cell_bounds
from jaxreg.transforms.composed import parts_of
from jaxreg.transforms.fields import Field


class Certificate(Struct, eq=False):
    """Bounds on det J that hold at every point of a transform's domain, with rounding allowed for.

    Attributes:
        lower_bound: det J is at least this. If it is positive, nothing folds.
        upper_bound: det J is at most this. It is tight only for a reflection, where it is the bound nearest to zero.
        location: the centre of the cell with the lowest bound, in the space that the deformation starts from.
            It is NaN for a linear transform.
        failed_cells: how many cells of the control grid have no positive bound.
    """

    lower_bound: Array
    upper_bound: Array
    location: Array
    failed_cells: Array

    @property
    def reflects(self) -> Array:
        """Whether det J is proved negative everywhere: the transform is a mirror image, and does not fold."""
        return self.upper_bound < 0

    @property
    def ok(self) -> Array:
        """Whether det J is proved to keep one sign, so that nothing folds."""
        return (self.lower_bound > 0) | self.reflects


def field_bounds(field: Field, pieces: int, goal: float = 0.0, known: CellBounds | None = None) -> CellBounds:
    """Bound det J in each cell of a field's domain."""
    xp, linear = namespace(field), field.affine[:-1, :-1]
    inverse, world = geometry.invert_linear(linear), xp.moveaxis(field.coefficients, -1, 0)
    condition = xp.max(xp.sum(xp.abs(inverse) @ xp.abs(linear), 1))
    magnitude = xp.max(xp.sum(xp.abs(inverse), 1)) * xp.max(xp.abs(world)) + field.degree
    error = 16 * xp.finfo(world.dtype).eps * condition * magnitude
    return cell_bounds(apply_along(inverse, world, 0), field.degree, error, pieces, goal, known)


def summarize(field: Field, bounds: CellBounds) -> Certificate:
    xp = namespace(bounds)
    worst = xp.stack(xp.unravel_index(xp.argmin(bounds.lower), bounds.lower.shape)).astype(bounds.lower.dtype)
    location = geometry.map_points(field.affine, worst + 0.5 + field.degree // 2)
    return Certificate(bounds.lower.min(), bounds.upper.max(), location, xp.sum(bounds.lower <= 0, dtype=xp.int32))


def _extended(field: Field) -> Field:
    """Return the same map with cells added until it is constant outwards, so that they stand for all space."""
    xp, reach = namespace(field), field.degree
    padded = xp.pad(field.coefficients, [(reach, reach)] * field.ndim + [(0, 0)], mode="edge")
    shift = geometry.scaling([1.0] * field.ndim, [-reach] * field.ndim, field.affine.dtype)
    return cast(field.replace(coefficients=padded, affine=field.affine @ shift), padded.dtype)


def chain(first: Certificate, second: Certificate) -> Certificate:
    """Return the certificate of one transform followed by another."""
    xp = namespace(first, second)
    own, other = (xp.stack([c.lower_bound, c.upper_bound]) for c in (first, second))
    products = xp.outer(own, other)
    rounding = 4 * xp.finfo(products.dtype).eps * xp.abs(products)
    first_is_worse = xp.isnan(second.location[0]) | (
        ~xp.isnan(first.location[0]) & (first.lower_bound <= second.lower_bound)
    )
    location = xp.where(first_is_worse, first.location, second.location)
    lower = xp.min(products - rounding)
    lower = xp.where(xp.isnan(lower), -xp.inf, lower)
    return Certificate(lower, xp.max(products + rounding), location, first.failed_cells + second.failed_cells)


def can_certify(transform: Transform) -> bool:
    return all(
        can_certify(p.forward) if isinstance(p, Inverse) else isinstance(p, Affine | Field) or p._flows
        for p in parts_of(transform)
    )


def bound_chain(transform: Transform, everywhere: bool, pieces: int = 4) -> Certificate:
    """Bound a chain. After a deformation, points may be anywhere, so later fields are bounded over all space."""
    xp = namespace(transform)
    certificates: list[Certificate] = []
    for part in parts_of(transform):
        if isinstance(part, Affine):
            linear = part.matrix[:-1, :-1]
            volume = geometry.determinant(linear)
            rounding = 8 * xp.finfo(linear.dtype).eps * xp.prod(xp.sum(xp.abs(linear), 0))
            found = Certificate(volume - rounding, volume + rounding, xp.full_like(linear[0], xp.nan), xp.int32(0))
        elif isinstance(part, Inverse):
            found = bound_chain(part.forward, everywhere, pieces)
            slack = 1 - 4 * xp.finfo(found.lower_bound.dtype).eps * xp.sign(found.upper_bound)
            lower, upper = slack / found.upper_bound, 1 / (slack * found.lower_bound)
            found = found.replace(
                lower_bound=xp.where(found.ok, lower, -xp.inf), upper_bound=xp.where(found.ok, upper, xp.inf)
            )
        else:
            assert isinstance(part, Field)
            field = _extended(part) if everywhere and (part.outside == "edge" or part.degree == 1) else part
            found = summarize(field, field_bounds(field, pieces))
            if everywhere:
                found = found.replace(
                    lower_bound=xp.minimum(found.lower_bound, 1), upper_bound=xp.maximum(found.upper_bound, 1)
                )
        everywhere = everywhere or not isinstance(part, Affine)
        certificates.append(found if not certificates else chain(certificates[-1], found))
    return certificates[-1]


@portable()
def _certify(transform: Transform) -> Certificate:
    fields = [part.coefficients for part in parts_of(transform) if isinstance(part, Field)]
    transform = cast(transform, float_type(*(fields or jax.tree.leaves(transform))))
    return bound_chain(stop_gradient(transform), False, pieces=8)


def certify(transform: Any) -> Certificate:
    """Bound det J from below over a transform's whole domain, between voxels too.

    The domain is that of the first deformation in the chain, which for a registration's result covers the fixed image.
    A positive bound proves that the map is locally one-to-one and keeps orientation everywhere in it. A negative
    upper bound proves the same of a reflection, which reverses it.

    Args:
        transform: an affine, a field, a `Velocity`, an inverse, or a chain of them; or a `Result` that has one. For a
            batch from `vmap`, each field of the certificate has an entry for each member.

    Returns:
        A `Certificate`, whose `ok` says whether the transform is proved free of folds.

    Examples:
        >>> from jaxreg.transforms import Affine
        >>> bool(certify(Affine.translation([1, 2, 3])).ok)
        True
    """
    transform = transform if isinstance(transform, Transform) else getattr(transform, "transform", transform)
    if not isinstance(transform, Transform) or not can_certify(transform):
        raise TypeError(
            f"Only built-in transforms and their chains can be certified, not this {type(transform).__name__}. "
            "transforms.approximate turns any transform into a BSpline, and jacobian_determinant samples its det J."
        )
    part = jax.tree.leaves(transform, lambda node: isinstance(node, Affine | Field))[0]
    if (part.matrix if isinstance(part, Affine) else part.affine).ndim > 2:
        return jax.vmap(functools.partial(member_by_member, certify))(stop_gradient(transform))
    with allowing_nan():
        return to_device(_certify(integrated(transform)))
