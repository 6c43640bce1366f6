"""A proof that a transform does not fold."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.image import geometry
from jaxreg.image.kernels import apply_along, kernel
from jaxreg.optim.struct import Struct
from jaxreg.transforms.affine import Affine
from jaxreg.transforms.base import Inverse, Transform
from jaxreg.transforms.bernstein import CellBounds, cell_bounds
from jaxreg.transforms.composed import parts_of
from jaxreg.transforms.fields import Field


class Certificate(Struct, eq=False):
    """Bounds on det J that hold at every point of a transform's domain, with rounding allowed for.

    Attributes:
        lower_bound: det J is at least this. If it is positive, nothing folds.
        upper_bound: det J is at most this. It is not tight.
        location: the centre of the cell with the lowest bound, in the space that the deformation starts from.
            It is NaN for a linear transform.
        failed_cells: how many cells of the control grid have no positive bound.
    """

    lower_bound: Array
    upper_bound: Array
    location: Array
    failed_cells: Array

    @property
    def ok(self) -> Array:
        return self.lower_bound > 0


def field_bounds(field: Field, pieces: int, goal: float = 0.0, known: Array | None = None) -> CellBounds:
    """Bound det J in each cell of a field's domain."""
    linear = field.affine[:-1, :-1]
    inverse, world = geometry.invert_linear(linear), jnp.moveaxis(field.coefficients, -1, 0)
    condition = jnp.max(jnp.sum(jnp.abs(inverse) @ jnp.abs(linear), 1))
    magnitude = jnp.max(jnp.sum(jnp.abs(inverse), 1)) * jnp.max(jnp.abs(world)) + field.degree
    error = 16 * jnp.finfo(world.dtype).eps * condition * magnitude
    return cell_bounds(apply_along(inverse, world, 0), field.degree, error, pieces, goal, known)


def summarize(field: Field, bounds: CellBounds) -> Certificate:
    worst = jnp.stack(jnp.unravel_index(jnp.argmin(bounds.lower), bounds.lower.shape)).astype(bounds.lower.dtype)
    location = geometry.map_points(field.affine, worst + 0.5 + field.degree // 2)
    return Certificate(bounds.lower.min(), bounds.upper.max(), location, jnp.sum(bounds.lower <= 0, dtype=jnp.int32))


def _extended(field: Field) -> Field:
    """Return the same map with cells added until it is constant outwards, so that they stand for all space."""
    reach = field.degree
    padded = jnp.pad(field.coefficients, [(reach, reach)] * field.ndim + [(0, 0)], mode="edge")
    shift = geometry.scaling([1.0] * field.ndim, [-reach] * field.ndim, field.affine.dtype)
    return field.replace(coefficients=padded, affine=field.affine @ shift)


def chain(first: Certificate, second: Certificate) -> Certificate:
    """Return the certificate of one transform followed by another."""
    own, other = (jnp.stack([c.lower_bound, c.upper_bound]) for c in (first, second))
    products = jnp.outer(own, other)
    rounding = 4 * jnp.finfo(products.dtype).eps * jnp.abs(products)
    first_is_worse = jnp.isnan(second.location[0]) | (
        ~jnp.isnan(first.location[0]) & (first.lower_bound <= second.lower_bound)
    )
    location = jnp.where(first_is_worse, first.location, second.location)
    lower = jnp.min(products - rounding)
    lower = jnp.where(jnp.isnan(lower), -jnp.inf, lower)
    return Certificate(lower, jnp.max(products + rounding), location, first.failed_cells + second.failed_cells)


def can_certify(transform: Transform) -> bool:
    return all(
        can_certify(p.forward) if isinstance(p, Inverse) else isinstance(p, Affine | Field) for p in parts_of(transform)
    )


def bound_chain(transform: Transform, everywhere: bool, pieces: int = 4) -> Certificate:
    """Bound a chain. After a deformation, points may be anywhere, so later fields are bounded over all space."""
    certificates: list[Certificate] = []
    for part in parts_of(transform):
        if isinstance(part, Affine):
            linear = part.matrix[:-1, :-1]
            volume = geometry.determinant(linear)
            rounding = 8 * jnp.finfo(linear.dtype).eps * jnp.prod(jnp.sum(jnp.abs(linear), 0))
            found = Certificate(volume - rounding, volume + rounding, jnp.full_like(linear[0], jnp.nan), jnp.int32(0))
        elif isinstance(part, Inverse):
            found = bound_chain(part.forward, everywhere, pieces)
            slack = 1 - 4 * jnp.finfo(found.lower_bound.dtype).eps
            lower, upper = slack / found.upper_bound, 1 / (slack * found.lower_bound)
            found = found.replace(
                lower_bound=jnp.where(found.ok, lower, -jnp.inf), upper_bound=jnp.where(found.ok, upper, jnp.inf)
            )
        else:
            assert isinstance(part, Field)
            field = _extended(part) if everywhere and (part.outside == "edge" or part.degree == 1) else part
            found = summarize(field, field_bounds(field, pieces))
            if everywhere:
                found = found.replace(
                    lower_bound=jnp.minimum(found.lower_bound, 1), upper_bound=jnp.maximum(found.upper_bound, 1)
                )
        everywhere = everywhere or not isinstance(part, Affine)
        certificates.append(found if not certificates else chain(certificates[-1], found))
    return certificates[-1]


@kernel()
def _certify(transform: Transform) -> Certificate:
    fields = [part.coefficients for part in parts_of(transform) if isinstance(part, Field)]
    transform = geometry.cast(transform, geometry.float_type(*(fields or jax.tree.leaves(transform))))
    return bound_chain(jax.lax.stop_gradient(transform), False, pieces=8)


def certify(transform: Transform) -> Certificate:
    """Bound det J from below over a transform's whole domain, between voxels too.

    The domain is that of the first deformation in the chain, which for a registration's result covers the fixed image.
    A positive bound proves that the map is locally one-to-one and keeps orientation everywhere in it.

    Example:
        >>> from jaxreg.transforms import Affine
        >>> bool(certify(Affine.translation([1, 2, 3])).ok)
        True
    """
    if not isinstance(transform, Transform) or not can_certify(transform):
        raise TypeError(
            "Only affines, B-splines, displacement fields and their chains can be certified, not "
            f"{type(transform).__name__}. "
            "jacobian_determinant samples det J of any transform."
        )
    return _certify(transform)
