"""Deformations x + u(x), with u a spline on a regular grid."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxreg.image import splines
from jaxreg.image.geometry import Coordinates, cast, invert, is_traced, map_coordinates, split
from jaxreg.image.image import check_affine, is_one_matrix
from jaxreg.image.kernels import kernel, map_slabs, separable, separable_each
from jaxreg.optim.struct import static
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
        return _map_points(self, as_points(points, self.ndim))

    def _guess_inverse(self, points: Array) -> Array:
        return 2 * points - self(points)

    def _covers(self, x: Array, axis: int) -> Array:
        """Return whether the displacement is defined at grid coordinates along an axis, by ITK's rule."""
        margin = 1 - 1e-4 if self.degree == 3 else -0.5
        return (x >= margin) & (x <= self.shape[axis] - 1 - margin)

    def _on_grid(self, axes: Sequence[Array]) -> Float[Array, "d *shape"]:
        """Return the displacement on a tensor-product grid, given in the coordinates of the coefficients."""
        matrices = [splines.basis(x, count, self.degree) for x, count in zip(axes, self.shape, strict=True)]
        if self.outside == "zero":
            matrices = [jnp.where(self._covers(axes[a], a)[:, None], m, 0) for a, m in enumerate(matrices)]
        return separable(matrices, jnp.moveaxis(self.coefficients, -1, 0))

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


def windows(shape: Sequence[int], coordinates: Coordinates, degree: int) -> tuple[Array, list[list[Array]]]:
    """Return where each point's window starts in the coefficients, with the last two axes merged, and its weights."""
    cells, offsets = zip(*(splines.locate(x, n, degree) for x, n in zip(coordinates, shape, strict=True)), strict=True)
    return jnp.stack([*cells[:-1], cells[-1] * len(shape)], -1), [splines.weights(t, degree) for t in offsets]


def at_points(coefficients: Float[Array, "*grid d"], coordinates: Coordinates, degree: int) -> Float[Array, "n d"]:
    """Evaluate a vector spline at scattered points inside its domain, by reading one window for each."""
    *shape, ndim = coefficients.shape
    starts, weights = windows(shape, coordinates, degree)
    merged, sizes = coefficients.reshape(*shape[:-1], -1), (degree + 1,) * (ndim - 1) + ((degree + 1) * ndim,)
    window = jax.vmap(lambda start: jax.lax.dynamic_slice(merged, tuple(start), sizes))(starts)
    # Sums of slices fuse into one loop; a product and a reduction would take ten times as long.
    for axis, taps in enumerate(weights):
        parts = jnp.split(window, degree + 1, 1) if axis == ndim - 1 else list(jnp.moveaxis(window, 1, 0))
        terms = [part * tap.reshape(-1, *(1,) * (part.ndim - 1)) for part, tap in zip(parts, taps, strict=True)]
        window = sum(terms[1:], terms[0])
    return window


@kernel()
def _map_points(field: Field, points: Array) -> Array:
    field = cast(field, points.dtype)
    to_grid, reach = invert(field.affine), field.degree // 2
    padded = jnp.pad(field.coefficients, [(2 * reach,) * 2] * field.ndim + [(0, 0)], mode="edge")

    def displace(chunk: Array) -> Array:
        grid = map_coordinates(to_grid, split(chunk))
        limits = [n - 1 + reach for n in field.shape]
        held = [jnp.where(x < -reach, -reach, jnp.where(x > n, n, x)) for x, n in zip(grid, limits, strict=True)]
        displacement = at_points(padded, [x + 2 * reach for x in held], field.degree)
        if field.outside == "zero":
            covered = jnp.stack([field._covers(x, axis) for axis, x in enumerate(grid)]).all(0)
            displacement = jnp.where(covered[:, None], displacement, 0)
        return chunk + displacement

    return map_slabs(displace, points.reshape(-1, field.ndim), rows=_CHUNK).reshape(points.shape)


def spline_jacobian(
    coefficients: Float[Array, "d *grid"], lattices: Sequence[Any], degree: int, along: int | None = None
) -> list[list[Array]]:
    """Return the columns of ∂y/∂x on tensor-product lattices, for y = x + u, or their derivative `along` an axis.

    `lattices` holds an array of shape (lattice, n) for each axis. Lengths are in units of the control spacing.
    """
    columns = []
    for j in range(len(lattices)):
        orders = [int(axis == j) + int(axis == along) for axis in range(len(lattices))]
        axes = zip(lattices, coefficients.shape[1:], orders, strict=True)
        stacks = [splines.basis(x, count, degree, order).astype(coefficients.dtype) for x, count, order in axes]
        # Component by component: stacking them would add a slow copy to the gradient.
        columns.append(
            [
                separable_each(stacks, u) + float(i == j and along is None)
                for i, u in enumerate(jnp.unstack(coefficients))
            ]
        )
    return columns
