"""Deformations x + u(x), with u a spline on a regular grid."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxreg.core.arrays import cast, is_traced, namespace, runs_on_host, to_device, to_host
from jaxreg.core.kernels import kernel
from jaxreg.core.loops import map_slabs
from jaxreg.core.struct import static
from jaxreg.image import splines
from jaxreg.image.geometry import invert, map_coordinates, split
from jaxreg.image.image import check_affine, is_one_matrix
from jaxreg.image.packed import pack
from jaxreg.image.separable import along, apply_along, apply_with_adjoint, separable
from jaxreg.transforms.base import Transform, as_points

_CHUNK = 8192


class Field(Transform):
    """What `BSpline` and `DisplacementField` share: they differ in the degree of the spline."""

    coefficients: Any
    affine: Any
    outside: Literal["edge", "zero"] = static(default="edge")
    degree: ClassVar[int]

    def __post_init__(self) -> None:
        affine = self.affine if is_traced(self.affine) else np.array(self.affine, np.float64)
        check_affine(affine, "The field's affine")
        coefficients = self.coefficients if isinstance(self.coefficients, jax.Array) else np.asarray(self.coefficients)
        ndim, shape = affine.shape[-1] - 1, coefficients.shape
        if len(shape) != ndim + 1 or shape[-1] != ndim or min(shape[:-1]) <= self.degree:
            raise ValueError(
                f"A {ndim}D {type(self).__name__} needs coefficients of shape (*grid, {ndim}), with at least "
                f"{self.degree + 1} points along each axis, but their shape is {shape}."
            )
        if self.outside not in ("edge", "zero"):
            raise ValueError(f"outside must be 'edge' or 'zero', not {self.outside!r}.")
        if not jnp.issubdtype(coefficients.dtype, jnp.floating):
            coefficients = coefficients.astype(np.float32)
        self._set(coefficients=coefficients, affine=affine)

    @property
    def ndim(self) -> int:
        return self.affine.shape[-1] - 1

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of the grid of coefficients."""
        return tuple(self.coefficients.shape[-1 - self.ndim : -1])

    def __call__(self, points: Float[ArrayLike, "*n d"]) -> Float[Array, "*n d"]:
        points = as_points(points, self.ndim)
        if runs_on_host(self, points):
            return to_device(_PackedField.of(self, points.dtype)._carry(points))
        return _map_points(self, points)

    def _guess_inverse(self, points: Array) -> Array:
        return 2 * points - self(points)

    def _packed(self, dtype: Any) -> Transform:
        return _PackedField.of(self, dtype) if type(self) in (BSpline, DisplacementField) else self

    def _on_grid(self, axes: Sequence[Array], derivative: int | None = None) -> Float[Array, "d *shape"]:
        """Return the displacement, or its `derivative` along an axis, on a tensor-product grid of knot coordinates."""
        xp, matrices = namespace(self, *axes), []
        for axis, (x, count) in enumerate(zip(axes, self.shape, strict=True)):
            matrix = splines.basis(x, count, self.degree, int(axis == derivative))
            matrices.append(
                xp.where(_covers(x, count, self.degree)[:, None], matrix, 0) if self.outside == "zero" else matrix
            )
        return separable(matrices, xp.moveaxis(self.coefficients, -1, 0))

    def __repr__(self) -> str:
        if not is_one_matrix(self.affine):
            return f"{type(self).__name__}(coefficients={self.coefficients!r}, affine={self.affine!r})"
        spacing = "×".join(f"{s:.3g}" for s in np.linalg.norm(self.affine[:-1, :-1], axis=0))
        return f"{type(self).__name__}({'×'.join(map(str, self.shape))} points, {spacing} mm apart)"


class BSpline(Field):
    """A cubic B-spline deformation, x + Σ cᵢ β(x / h - i).

    Attributes:
        coefficients: shape (*grid, d); displacements along the RAS axes, in millimetres.
        affine: from the index of a control point to its RAS position. The domain runs from index 1 to the last but one.
        outside: beyond the domain the displacement continues from the "edge", or is "zero" as in ITK.
    """

    degree: ClassVar[int] = 3


class DisplacementField(Field):
    """A dense deformation, x + u(x), with u linear between the points of a grid.

    Attributes:
        coefficients: shape (*grid, d); displacements along the RAS axes, in millimetres.
        affine: from the index of a grid point to its RAS position.
        outside: beyond the grid the displacement continues from the "edge", or is "zero" as in ITK.
    """

    degree: ClassVar[int] = 1


def _covers(x: Array, count: Any, degree: int) -> Array:
    """Return whether the displacement is defined at grid coordinates along an axis, by ITK's rule."""
    margin = 1 - 1e-4 if degree == 3 else -0.5
    return (x >= margin) & (x <= count - 1 - margin)


def _blend(window: Array, weights: list[list[Array]]) -> Float[Array, "n d"]:
    ndim, degree = len(weights), len(weights[0]) - 1
    # Sums of slices fuse into one loop; a product and a reduction would take ten times as long.
    for axis, taps in enumerate(weights):
        parts = jnp.split(window, degree + 1, 1) if axis == ndim - 1 else list(jnp.moveaxis(window, 1, 0))
        terms = [part * tap.reshape(-1, *(1,) * (part.ndim - 1)) for part, tap in zip(parts, taps, strict=True)]
        window = sum(terms[1:], terms[0])
    return window


class _PackedField(Transform):
    """A field in a flat array, with its edges repeated, whose shape is data. It is called under a trace.

    Attributes:
        counts: the size of the grid before its edges were repeated.
    """

    flat: Array
    counts: Array
    to_grid: Array
    degree: int = static()
    outside: str = static()

    @classmethod
    def of(cls, field: Field, dtype: Any) -> "_PackedField":
        field = cast(to_host(field), dtype)
        margins = [(field.degree - 1,) * 2] * field.ndim + [(0, 0)]
        flat = pack(namespace(field).pad(field.coefficients, margins, mode="edge"))
        return cls(flat, np.array(field.shape, dtype), invert(field.affine), field.degree, field.outside)  # type: ignore[arg-type]

    def __call__(self, points: Any) -> Array:
        ndim, degree, reach = len(self.counts), self.degree, self.degree // 2
        grid, sizes = map_coordinates(self.to_grid, split(points.reshape(-1, ndim))), self.counts + 4 * reach
        starts, weights = jnp.zeros((len(grid[0]),) + (1,) * (ndim - 1), jnp.int32), []
        for axis, (x, count, size) in enumerate(zip(grid, self.counts, sizes, strict=True)):
            held = jnp.where(x < -reach, -reach, jnp.where(x > count - 1 + reach, count - 1 + reach, x))
            cell, offset = splines.locate(held + 2 * reach, size, degree)
            taps = along(np.arange(degree + 1, dtype=np.int32), axis + 1, ndim) if axis < ndim - 1 else 0
            starts = starts * size.astype(jnp.int32) + along(cell, 0, ndim) + taps
            weights.append(splines.weights(offset, degree))
        rows = jax.lax.GatherDimensionNumbers((ndim,), (), (0,))
        window = jax.lax.gather(self.flat, ndim * starts[..., None], rows, ((degree + 1) * ndim,), mode="clip")
        displacement = _blend(window, weights)
        if self.outside == "zero":
            covered = jnp.stack([_covers(x, count, degree) for x, count in zip(grid, self.counts, strict=True)]).all(0)
            displacement = jnp.where(covered[:, None], displacement, 0)
        return points + displacement.reshape(points.shape)

    def _guess_inverse(self, points: Array) -> Array:
        return 2 * points - self(points)


@kernel()
def _map_points(field: Field, points: Array) -> Array:
    packed = _PackedField.of(field, points.dtype)
    return map_slabs(packed, points.reshape(-1, field.ndim), rows=_CHUNK).reshape(points.shape)


def spline_slopes(bases: Sequence[Sequence[Any]], array: Array, apply: Any = apply_along) -> list[Array]:
    """Return a spline's derivative along each of the last axes, with the products that they share formed once.

    Args:
        bases: for each axis, the matrices that give the value and the slope.
    """
    slopes: list[Array] = []
    for axis, (value, slope) in enumerate(bases, -len(bases)):
        slopes = [*(apply(value, x, axis) for x in slopes), apply(slope, array, axis)]
        array = apply(value, array, axis) if axis < -1 else array
    return slopes


def spline_jacobian(
    coefficients: Float[Array, "d *grid"], lattice: Sequence[Any], degree: int, along: int | None = None
) -> list[list[Array]]:
    """Return the columns of ∂y/∂x on a tensor-product lattice, for y = x + u, or their derivative `along` an axis.

    `lattice` holds a vector of knot coordinates for each axis. Lengths are in units of the control spacing.
    """
    bases = [
        [splines.basis(x, count, degree, order + int(axis == along)).astype(coefficients.dtype) for order in (0, 1)]
        for axis, (x, count) in enumerate(zip(lattice, coefficients.shape[1:], strict=True))
    ]
    # Component by component: stacking them would add a slow copy to the gradient.
    rows = [spline_slopes(bases, u, apply_with_adjoint) for u in jnp.unstack(coefficients)]
    return [[row[j] + float(i == j and along is None) for i, row in enumerate(rows)] for j in range(len(rows))]
