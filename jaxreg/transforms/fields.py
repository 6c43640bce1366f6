"""Deformations x + u(x), with u a spline on a regular grid."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxreg.backend.arrays import cast, float_type, is_traced, namespace, stop_gradient, to_device, to_host
from jaxreg.backend.chunks import pack
from jaxreg.backend.kernels import portable
from jaxreg.backend.ops import matmul
from jaxreg.backend.separable import along, apply_along, apply_with_adjoint, mix_components, separable
from jaxreg.core.struct import static
from jaxreg.image import splines
from jaxreg.image.geometry import invert, map_coordinates, scaling, split
from jaxreg.image.image import Image, check_affine, check_single, is_one_matrix
from jaxreg.transforms.base import Transform, as_points

BESIDE = 0.01
"""A dense field's slope is taken so many voxels to each side of a place, which is more than rounding moves it."""
_FINEST = 0.05
"""Control points that are fewer voxels apart are taken for a mistake of units, which would exhaust the memory."""


class Field(Transform):
    """What `BSpline` and `DisplacementField` share: they differ in the degree of the spline."""

    coefficients: Any
    affine: Any
    outside: Literal["edge", "zero"] = static(default="edge")
    frozen_grid: bool = static(default=False)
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
        return to_device(_map_points(self, as_points(points, self.ndim)))

    def refine(self) -> Self:
        """Return the same deformation with its points half as far apart. Within the domain it is exact.

        Examples:
            >>> BSpline.identity(jaxreg.Image(np.zeros((40, 30))), 10.0).refine()
            BSpline(11×9 points, 5×5 mm apart)
        """
        halving = scaling([0.5] * self.ndim, [self.degree // 2 / 2] * self.ndim, self.affine.dtype)
        coefficients = to_device(_halved(self.coefficients, self.degree))
        return self.replace(coefficients=coefficients, affine=matmul(to_host(self._grid), halving))

    @property
    def _grid(self) -> Any:
        """The affine, for computing with."""
        return stop_gradient(self.affine) if self.frozen_grid else self.affine

    def _guess_inverse(self, points: Array) -> Array:
        return 2 * points - self(points)

    def _packed(self, dtype: Any) -> Transform:
        return _PackedField.of(self, dtype) if type(self) in (BSpline, DisplacementField) else self

    def _on_grid(self, axes: Sequence[Array], derivative: int | None = None) -> Float[Array, "d *shape"]:
        """Return the displacement, or its `derivative` along an axis, on a tensor-product grid of knot coordinates."""
        xp, matrices = namespace(self, *axes), []
        for axis, (x, count) in enumerate(zip(axes, self.shape, strict=True)):
            if axis == derivative and self.degree == 1:  # At a point of the grid, this is the centred difference.
                matrix = (splines.basis(x - BESIDE, count, 1, 1) + splines.basis(x + BESIDE, count, 1, 1)) / 2
            else:
                matrix = splines.basis(x, count, self.degree, int(axis == derivative))
            if self.outside == "zero":
                matrix = matrix * covers(x, count, self.degree)[:, None].astype(x.dtype)
            matrices.append(matrix)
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
        frozen_grid: no gradient flows to `affine`, so that an optimiser moves the coefficients alone. `identity` sets
            it, and `Cost` treats every field so.
    """

    degree: ClassVar[int] = 3

    @classmethod
    def identity(cls, like: Image, spacing: Any) -> Self:
        """Return the spline that moves nothing, and covers an image along that image's axes.

        Args:
            like: the fixed image. Its affine must not be traced, as it decides the grid's size.
            spacing: between control points, in millimetres: one number, or one for each of the image's axes.

        Examples:
            >>> BSpline.identity(jaxreg.Image(np.zeros((40, 30))), 10.0)
            BSpline(7×6 points, 10×10 mm apart)
        """
        _check_like(like)
        if is_traced(like.affine, spacing):
            raise TypeError(
                "The size of a spline's grid depends on the spacing and the image's affine, which are traced here. "
                "Make the spline outside jit and vmap, and replace its coefficients inside."
            )
        spacing = np.asarray(spacing, np.float64)
        if spacing.shape not in ((), (like.ndim,)) or not np.all(np.isfinite(spacing) & (spacing > 0)):
            raise ValueError(f"spacing must be one positive length or {like.ndim}, in millimetres, not {spacing}.")
        affine = np.asarray(like.affine, np.float64)
        steps = spacing / np.linalg.norm(affine[:-1, :-1], axis=0)
        if steps.max() < _FINEST:
            raise ValueError(f"spacing is {spacing} mm, far below the voxels' size of {like.spacing} mm.")
        counts = [splines.knot_count(size, step, 3) for size, step in zip(like.shape, steps, strict=True)]
        zeros = to_device(np.zeros((*counts, like.ndim), float_type(like.data)))
        return cls(zeros, affine @ knots_to_voxels(steps, 3, np.float64), frozen_grid=True)


class DisplacementField(Field):
    """A dense deformation, x + u(x), with u linear between the points of a grid.

    Attributes:
        coefficients: shape (*grid, d); displacements along the RAS axes, in millimetres.
        affine: from the index of a grid point to its RAS position.
        outside: beyond the grid the displacement continues from the "edge", or is "zero" as in ITK.
        frozen_grid: as for `BSpline`. `identity` and `from_voxels` set it.
    """

    degree: ClassVar[int] = 1

    @classmethod
    def identity(cls, like: Image) -> Self:
        """Return the field that moves nothing, with a point at each voxel of the image `like`.

        Examples:
            >>> DisplacementField.identity(jaxreg.Image(np.zeros((40, 30))))
            DisplacementField(40×30 points, 1×1 mm apart)
        """
        _check_like(like)
        zeros = to_device(np.zeros((*like.shape, like.ndim), float_type(like.data)))
        return cls(zeros, like.affine, frozen_grid=True)

    @classmethod
    def from_voxels(cls, u: Any, like: Image) -> Self:
        """Return the field that moves each voxel of an image by so many voxels, as a network predicts them.

        Args:
            u: shape (*like.shape, d). Component k lies along the image's array axis k.
            like: the fixed image.

        Examples:
            >>> like = jaxreg.Image(np.zeros((4, 3)), np.diag([-2, 3, 1]))
            >>> DisplacementField.from_voxels(np.ones((4, 3, 2)), like)([0, 0]).tolist()
            [-2.0, 3.0]
        """
        _check_like(like)
        u = u if isinstance(u, jax.Array) else np.asarray(u)
        if u.shape != (wanted := (*like.shape, like.ndim)):
            raise ValueError(f"u must have the shape {wanted}, with the component last, not {u.shape}.")
        return cls(to_device(_to_world(u, stop_gradient(like.affine))), like.affine, frozen_grid=True)


def _check_like(like: Any) -> None:
    if not isinstance(like, Image):
        raise TypeError(f"like must be an Image, not {type(like).__name__}. Use jaxreg.load_image or jaxreg.Image.")
    check_single(like, "like")


def knots_to_voxels(steps: np.ndarray, degree: int, dtype: Any) -> Array:
    """Return the matrix from the index of a knot to that of a voxel, for cells that start at the image's corner."""
    return scaling(steps, -0.5 - steps * (degree // 2), dtype)


@portable()
def _to_world(u: Array, affine: Array) -> Array:
    xp, dtype = namespace(u, affine), float_type(u)
    return xp.moveaxis(mix_components(affine[:-1, :-1].astype(dtype), xp.moveaxis(u.astype(dtype), -1, 0)), 0, -1)


@portable("degree")
def _halved(coefficients: Array, degree: int) -> Array:
    xp = namespace(coefficients)
    matrices = [splines.refinement(2 * (n - degree), 2, n, 1, degree) for n in coefficients.shape[:-1]]
    return xp.moveaxis(separable(matrices, xp.moveaxis(coefficients, -1, 0)), 0, -1)


def covers(x: Array, count: Any, degree: int) -> Array:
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
        return cls(flat, np.array(field.shape, dtype), invert(field._grid), field.degree, field.outside)  # type: ignore[arg-type]

    def __call__(self, points: Any) -> Array:
        ndim, degree, reach = len(self.counts), self.degree, self.degree // 2
        grid, sizes = map_coordinates(self.to_grid, split(points.reshape(-1, ndim))), self.counts + 4 * reach
        starts, weights = jnp.zeros((len(grid[0]),) + (1,) * (ndim - 1), jnp.int32), []
        for axis, (x, count, size) in enumerate(zip(grid, self.counts, sizes, strict=True)):
            near = jnp.where(x < -reach, -reach, jnp.where(x > count - 1 + reach, count - 1 + reach, x))
            cell, offset = splines.locate(near + 2 * reach, size, degree)
            taps = along(np.arange(degree + 1, dtype=np.int32), axis + 1, ndim) if axis < ndim - 1 else 0
            starts = starts * size.astype(jnp.int32) + along(cell, 0, ndim) + taps
            weights.append(splines.weights(offset, degree))
        rows = jax.lax.GatherDimensionNumbers((ndim,), (), (0,))
        window = jax.lax.gather(self.flat, ndim * starts[..., None], rows, ((degree + 1) * ndim,), mode="clip")
        displacement = _blend(window, weights)
        if self.outside == "zero":
            covered = jnp.stack([covers(x, count, degree) for x, count in zip(grid, self.counts, strict=True)]).all(0)
            displacement = jnp.where(covered[:, None], displacement, 0)
        return points + displacement.reshape(points.shape)

    def _guess_inverse(self, points: Array) -> Array:
        return 2 * points - self(points)


@portable()
def _map_points(field: Field, points: Array) -> Array:
    return _PackedField.of(field, points.dtype)._carry(points)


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
