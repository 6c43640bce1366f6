"""Each model as a function of its parameters, in a frame that has no units."""

import abc
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxreg.backend.arrays import namespace
from jaxreg.backend.bands import entrywise
from jaxreg.backend.kernels import kernel, portable
from jaxreg.backend.ops import unstack
from jaxreg.backend.separable import along, apply_along, separable, separable_each
from jaxreg.core.struct import unchecked
from jaxreg.core.trees import Params
from jaxreg.image import geometry, splines
from jaxreg.objective.models.point_splines import at_points
from jaxreg.objective.samplers import Sites
from jaxreg.transforms import Affine, BSpline, DisplacementField, Transform
from jaxreg.transforms.affine import FAMILIES, Family
from jaxreg.transforms.fields import Field, knots_to_voxels


class Frame(NamedTuple):
    """The fixed volume's geometry. Parameters are measured from its centre, in the image's mean voxel size."""

    affine: Array
    extent: Array
    unit: Array
    spacing: Array
    centre: Array
    from_index: Array
    to_index: Array

    @classmethod
    def of(cls, affine: Array, extent: Array, reduction: float = 1.0) -> "Frame":
        """`reduction` is that of the volume's `Layout`."""
        xp = namespace(affine)
        unit = xp.exp(xp.mean(xp.log(geometry.spacing_of(affine)))) / reduction
        spacing, middle = geometry.spacing_of(affine), (extent - 1) / 2
        from_index = geometry.homogeneous(affine[:-1, :-1] / unit, -affine[:-1, :-1] @ middle / unit)
        centre = geometry.map_points(affine, middle)
        return cls(affine, extent, unit, spacing / unit, centre, from_index, geometry.invert(from_index))

    @property
    def ndim(self) -> int:
        return len(self.extent)

    @property
    def directions(self) -> Array:
        """The unit vector of each axis, as a column."""
        return self.from_index[:-1, :-1] / self.spacing[None]


class Model(Protocol):
    def displace(self, params: Params, sites: Sites) -> geometry.Coordinates:
        """Return where the sites go, as indices of the fixed volume."""

    def transform(self, params: Params) -> Transform: ...


class LinearModel(NamedTuple):
    """With `directions`, orthonormal columns in the world, it moves points along those alone."""

    family: Family
    frame: Frame
    directions: Array | None = None

    @property
    def size(self) -> int:
        return self.family.size(self.frame.ndim, self.directions)

    def _centred(self, params: Array) -> Array:
        return self.family.matrix(params, self.frame.ndim, self.directions)

    def slopes(self, params: Array) -> Array:
        """Return the derivative of the family's matrix, without its last row, with shape (d, d + 1, parameter)."""
        name = next(name for name, known in FAMILIES.items() if known is self.family)
        return namespace(params).asarray(_family_slopes(params, self.directions, name, self.frame.ndim))

    def matrix(self, params: Array) -> Array:
        """Return the map between indices of the fixed volume."""
        return self.frame.to_index @ self._centred(params) @ self.frame.from_index

    def displace(self, params: Array, sites: Sites) -> geometry.Coordinates:
        return geometry.map_coordinates(self.matrix(params), sites.coordinates)

    def pull(self, params: Array, after: Array, gradient: Any) -> Array:
        """Return the gradient by the parameters, from that by `after @ matrix(params)` without its last row."""
        gradient = (after @ self.frame.to_index)[:-1, :-1].T @ gradient @ self.frame.from_index.T
        return gradient.reshape(-1) @ self.slopes(params).reshape(-1, len(params))

    def transform(self, params: Array) -> Affine:
        frame, matrix = self.frame, self._centred(params)
        linear = matrix[:-1, :-1]
        change = linear - np.eye(frame.ndim, dtype=linear.dtype)
        return unchecked(Affine, geometry.homogeneous(linear, frame.unit * matrix[:-1, -1] - change @ frame.centre))


class CustomModel(NamedTuple):
    """A user's transform, whose leaves are the parameters."""

    frame: Frame

    def displace(self, params: Transform, sites: Sites) -> geometry.Coordinates:
        points = geometry.join(geometry.map_coordinates(self.frame.affine, sites.coordinates))
        return geometry.map_coordinates(geometry.invert(self.frame.affine), geometry.split(params(points)))

    def transform(self, params: Transform) -> Transform:
        return params


class ControlGrid(NamedTuple):
    """Knots that are a whole number of voxels apart and cover a padded volume of `shape`."""

    shape: tuple[int, ...]
    spacing: tuple[int, ...]
    degree: int

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(splines.knot_count(n, step, self.degree) for n, step in zip(self.shape, self.spacing, strict=True))

    @property
    def cell_centres(self) -> list[np.ndarray]:
        """Their knot coordinates along each axis, as one lattice."""
        return [np.arange(n - self.degree)[None] + self.degree // 2 + 0.5 for n in self.counts]

    def knots(self, index: Sequence[Any]) -> list[Any]:
        return [splines.knot_coordinates(x, step, self.degree) for x, step in zip(index, self.spacing, strict=True)]

    def bases(self, lattice: Sequence[Any]) -> list[Any]:
        return [splines.basis(x, count, self.degree) for x, count in zip(self.knots(lattice), self.counts, strict=True)]

    def refine(self, params: Array, coarse: "ControlGrid") -> Array:
        """Express a field on another grid on this one."""
        axes = zip(self.shape, coarse.spacing, coarse.counts, self.spacing, strict=True)
        return separable([splines.refinement(*axis, self.degree) for axis in axes], params)


@portable("coarse", "fine")
def refined(params: Array, coarse: ControlGrid, fine: ControlGrid) -> Array:
    return fine.refine(params, coarse)


class SplineModel(abc.ABC):
    """A field. Its parameters have shape (d, *grid): displacements along the grid's axes, in the frame's unit."""

    frame: Frame

    @property
    @abc.abstractmethod
    def counts(self) -> tuple[int, ...]: ...

    @property
    @abc.abstractmethod
    def degree(self) -> int: ...

    @property
    @abc.abstractmethod
    def spacing(self) -> Array:
        """The distance between control points, in the frame's unit."""

    @property
    @abc.abstractmethod
    def knots_to_index(self) -> Array:
        """The matrix from knot coordinates to indices of the fixed volume."""

    @abc.abstractmethod
    def collect(self, values: Float[Array, "d lattice *n"], sites: Sites, power: int = 1) -> Array:
        """Sum values on lattices into each control point, weighted by a power of its basis function."""

    @property
    def share(self) -> Array:
        """The volume that the control points stand for, over that of the fixed image."""
        return float(math.prod(self.counts)) * self.spacing.prod() / (self.frame.spacing * self.frame.extent).prod()

    def in_cells(self, params: Array) -> Array:
        """Return the displacements in units of the control spacing."""
        return params / along(self.spacing, 0, params.ndim)


@dataclasses.dataclass(frozen=True)
class FieldModel(SplineModel):
    """A spline on a `ControlGrid`, whose place among the voxels is known before compiling."""

    grid: ControlGrid
    frame: Frame

    @property
    def counts(self) -> tuple[int, ...]:
        return self.grid.counts

    @property
    def degree(self) -> int:
        return self.grid.degree

    @property
    def spacing(self) -> Array:
        return self.frame.spacing * np.asarray(self.grid.spacing, self.frame.affine.dtype)

    @property
    def knots_to_index(self) -> Array:
        return knots_to_voxels(np.array(self.grid.spacing), self.degree, self.frame.affine.dtype)

    def in_voxels(self, params: Array) -> Array:
        return params / along(self.frame.spacing, 0, params.ndim)

    def control_points(self, matrix: Array) -> Callable[[Array], Array]:
        """Return the function from parameters to the displaced control points, as indices carried by a matrix."""
        knots = [
            ((np.arange(count) - self.grid.degree // 2) * step - 0.5).astype(matrix.dtype)
            for count, step in zip(self.grid.counts, self.grid.spacing, strict=True)
        ]
        ndim = len(knots) + 1
        columns = [along(matrix[:-1, axis], 0, ndim) * x[None] for axis, x in enumerate(geometry.mesh(knots))]
        axes, rest = self.axes_in(matrix), sum(columns, along(matrix[:-1, -1], 0, ndim))
        return lambda params: apply_along(axes, params, 0) + rest

    def axes_in(self, matrix: Array) -> Array:
        """Return the matrix from a control point's parameters to its move, as indices carried by a matrix."""
        return matrix[:-1, :-1] / self.frame.spacing[None]

    def evaluate(self, field: Array, sites: Sites) -> list[Array]:
        """Return each component of a spline at the sites."""
        if sites.gridded:
            return [separable_each(self.grid.bases(sites.axes), component) for component in unstack(field)]
        knots = self.grid.knots([x[0] for x in sites.axes])
        return list(jnp.unstack(at_points(field, knots, self.grid.degree)[:, None]))

    def displace(self, params: Array, sites: Sites) -> geometry.Coordinates:
        return [x + u for x, u in zip(sites.coordinates, self.evaluate(self.in_voxels(params), sites), strict=True)]

    def collect(self, values: Float[Array, "d lattice *n"], sites: Sites, power: int = 1) -> Array:
        return collect(self.grid.bases(sites.axes), values, power)

    def transform(self, params: Array) -> Field:
        affine = self.frame.affine
        world = apply_along(affine[:-1, :-1] / self.frame.spacing[None], params, 0)
        kind = BSpline if self.grid.degree == 3 else DisplacementField
        return unchecked(kind, namespace(world).moveaxis(world, 0, -1), affine @ self.knots_to_index, "edge", False)


def collect(bases: Sequence[Any], values: Float[Array, "d lattice *n"], power: int) -> Array:
    """Sum values into each control point, weighted by a power of its basis function where that is not zero."""
    stacks = [entrywise(basis, lambda x: jnp.where(x > 0, x**power, 0)).mT for basis in bases]
    return separable(stacks, values.swapaxes(0, 1)).sum(0)


@kernel("name", "ndim", small=True)
def _family_slopes(params: Array, directions: Array | None, name: str, ndim: int) -> Array:
    return jax.jacfwd(lambda p: jnp.asarray(FAMILIES[name].matrix(p, ndim, directions))[:-1])(params)


def point_jacobians(model: Model, frame: Frame, params: Params, points: Array) -> Array:
    """Return ∂T/∂μ at points given as voxel indices, in the frame's unit, with shape (point, d, parameter)."""
    if isinstance(model, LinearModel):
        slopes, xp = model.slopes(params), namespace(params, points)
        centred = geometry.map_points(frame.from_index, points)
        return xp.tensordot(xp.concatenate([centred, xp.ones_like(centred[:, :1])], 1), slopes, (1, 1))
    flat, unravel = ravel_pytree(params)
    sites = Sites(geometry.split(points[None]), False)

    def positions(flat: Array) -> Array:
        return geometry.join(geometry.map_coordinates(frame.from_index, model.displace(unravel(flat), sites)))[0]

    return jax.jacfwd(positions)(flat)
