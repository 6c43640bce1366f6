"""Each model as a function of its parameters, in a frame that has no units."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxreg.image import geometry, splines
from jaxreg.image.kernels import along, apply_along, separable, separable_each
from jaxreg.optim.trees import Params
from jaxreg.registration.samplers import Sites
from jaxreg.transforms import Affine, BSpline, DisplacementField, Transform
from jaxreg.transforms.affine import Family
from jaxreg.transforms.fields import Field, at_points, windows


class Frame(NamedTuple):
    """The fixed volume's geometry. Parameters are measured from its centre, in its mean voxel size."""

    affine: Array
    extent: Array
    unit: Array
    spacing: Array
    centre: Array
    from_index: Array
    to_index: Array

    @classmethod
    def of(cls, affine: Array, extent: Array, zoom: Array) -> "Frame":
        """Return the frame of a volume whose voxels are taken `zoom` at a time. The unit stays that of one voxel."""
        unit = jnp.exp(jnp.mean(jnp.log(geometry.spacing_of(affine))))
        affine, extent = geometry.zoomed(affine, zoom), extent / zoom
        spacing, middle = geometry.spacing_of(affine), (extent - 1) / 2
        from_index = geometry.homogeneous(affine[:-1, :-1] / unit, -affine[:-1, :-1] @ middle / unit)
        centre = geometry.map_points(affine, middle)
        return cls(affine, extent, unit, spacing / unit, centre, from_index, geometry.invert(from_index))

    @property
    def ndim(self) -> int:
        return len(self.extent)


class Model(Protocol):
    def displace(self, params: Params, sites: Sites) -> geometry.Coordinates:
        """Return where the sites go, as indices of the fixed volume."""

    def transform(self, params: Params) -> Transform: ...


class LinearModel(NamedTuple):
    family: Family
    frame: Frame

    def matrix(self, params: Array) -> Array:
        """Return the map between indices of the fixed volume."""
        return self.frame.to_index @ self.family.matrix(params, self.frame.ndim) @ self.frame.from_index

    def displace(self, params: Array, sites: Sites) -> geometry.Coordinates:
        return geometry.map_coordinates(self.matrix(params), sites.coordinates)

    def transform(self, params: Array) -> Affine:
        frame, matrix = self.frame, self.family.matrix(params, self.frame.ndim)
        linear = matrix[:-1, :-1]
        change = linear - jnp.eye(frame.ndim, dtype=linear.dtype)
        return Affine(geometry.homogeneous(linear, frame.unit * matrix[:-1, -1] - change @ frame.centre))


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

    def knots(self, index: Sequence[Any]) -> list[Any]:
        return [splines.knot_coordinates(x, step, self.degree) for x, step in zip(index, self.spacing, strict=True)]

    def bases(self, lattice: Sequence[Any]) -> list[Any]:
        return [splines.basis(x, count, self.degree) for x, count in zip(self.knots(lattice), self.counts, strict=True)]

    def zoomed(self, zoom: Sequence[int]) -> "ControlGrid":
        """Return the grid with as many knots, further apart."""
        shape, spacing = (tuple(map(int, np.multiply(x, zoom))) for x in (self.shape, self.spacing))
        return ControlGrid(shape, spacing, self.degree)

    def refine(self, params: Array, coarse: "ControlGrid") -> Array:
        """Express a field on another grid on this one."""
        axes = zip(self.shape, coarse.spacing, coarse.counts, self.spacing, strict=True)
        return separable([jnp.asarray(splines.refinement(*axis, self.degree), params.dtype) for axis in axes], params)


class FieldModel(NamedTuple):
    """A spline. Its parameters have shape (d, *grid): displacements along the grid's axes, in the frame's unit."""

    grid: ControlGrid
    frame: Frame

    @property
    def spacing(self) -> Array:
        """The distance between control points, in the frame's unit."""
        return self.frame.spacing * jnp.asarray(self.grid.spacing, self.frame.affine.dtype)

    def in_cells(self, params: Array) -> Array:
        """Return the displacements in units of the control spacing."""
        return params / along(self.spacing, 0, params.ndim)

    def in_voxels(self, params: Array) -> Array:
        return params / along(self.frame.spacing, 0, params.ndim)

    def control_points(self, params: Array, matrix: Array) -> Array:
        """Return the displaced control points, as indices of the fixed volume carried by a homogeneous matrix."""
        knots = [
            ((np.arange(count) - self.grid.degree // 2) * step - 0.5).astype(params.dtype)
            for count, step in zip(self.grid.counts, self.grid.spacing, strict=True)
        ]
        rest = sum(along(matrix[:-1, axis], 0, params.ndim) * x[None] for axis, x in enumerate(geometry.mesh(knots)))
        moves = apply_along(matrix[:-1, :-1] / self.frame.spacing[None], params, 0)
        return moves + rest + along(matrix[:-1, -1], 0, params.ndim)

    def evaluate(self, field: Array, sites: Sites) -> list[Array]:
        """Return each component of a spline at the sites.

        It is linear in `field`, and has a reverse derivative alone.
        """
        if sites.gridded:
            return [separable_each(self.grid.bases(sites.axes), component) for component in jnp.unstack(field)]
        knots = self.grid.knots([x[0] for x in sites.axes])
        return list(jnp.unstack(_scattered(self.grid.degree)(jnp.moveaxis(field, 0, -1), knots).T[:, None]))

    def displace(self, params: Array, sites: Sites) -> geometry.Coordinates:
        return [x + u for x, u in zip(sites.coordinates, self.evaluate(self.in_voxels(params), sites), strict=True)]

    def collect(self, values: Float[Array, "d lattice *n"], sites: Sites, power: int = 1) -> Array:
        """Sum values on lattices into each control point, weighted by a power of its basis function where it acts."""
        stacks = [jnp.where(basis > 0, basis**power, 0).swapaxes(1, 2) for basis in self.grid.bases(sites.axes)]
        return separable(stacks, values.swapaxes(0, 1)).sum(0)

    def transform(self, params: Array) -> Field:
        affine, steps = self.frame.affine, np.array(self.grid.spacing)
        world = apply_along(affine[:-1, :-1] / self.frame.spacing[None], params, 0)
        knots = geometry.scaling(steps, -0.5 - steps * (self.grid.degree // 2), affine.dtype)
        return (BSpline if self.grid.degree == 3 else DisplacementField)(jnp.moveaxis(world, 0, -1), affine @ knots)


def _scattered(degree: int) -> Callable[[Array, geometry.Coordinates], Array]:
    """Return `at_points`, differentiable in the coefficients by one scatter. Autodiff's own adjoint is far slower."""

    @jax.custom_vjp
    def evaluate(coefficients: Array, knots: geometry.Coordinates) -> Array:
        return at_points(coefficients, knots, degree)

    def backward(saved: tuple[Array, geometry.Coordinates], forces: Array) -> tuple[Array, None]:
        coefficients, knots = saved
        *shape, ndim = coefficients.shape
        starts, weights = windows(shape, knots, degree)
        updates = jnp.concatenate([tap[:, None] * forces for tap in weights[-1]], 1)
        for taps in reversed(weights[:-1]):
            updates = jnp.stack(taps, 1).reshape(len(forces), -1, *(1,) * (updates.ndim - 1)) * updates[:, None]
        numbers = jax.lax.ScatterDimensionNumbers(tuple(range(1, ndim + 1)), (), tuple(range(ndim)))
        total = jnp.zeros_like(coefficients).reshape(*shape[:-1], -1)
        return jax.lax.scatter_add(total, starts, updates, numbers, mode="promise_in_bounds").reshape(
            *shape, ndim
        ), None

    evaluate.defvjp(
        lambda coefficients, knots: (at_points(coefficients, knots, degree), (coefficients, knots)), backward
    )
    return evaluate


def point_jacobians(model: Model, frame: Frame, params: Params, points: Array) -> Array:
    """Return ∂T/∂μ at points given as voxel indices, in the frame's unit, with shape (point, d, parameter)."""
    flat, unravel = ravel_pytree(params)
    sites = Sites(geometry.split(points[None]), False)

    def positions(flat: Array) -> Array:
        return geometry.join(geometry.map_coordinates(frame.from_index, model.displace(unravel(flat), sites)))[0]

    return jax.jacfwd(positions)(flat)
