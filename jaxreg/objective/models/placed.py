"""A field on a grid of its own, which may lie anywhere, as a model."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxreg.backend.adjoints import linear_map
from jaxreg.backend.bands import entrywise
from jaxreg.backend.fusion import fuse_outputs
from jaxreg.backend.loops import any_member, map_slabs, slab_rows
from jaxreg.backend.ops import matmul
from jaxreg.backend.separable import mix_components, separable_each
from jaxreg.core.struct import altered
from jaxreg.image import geometry, splines
from jaxreg.objective.models.parametric import Frame, SplineModel
from jaxreg.objective.models.point_splines import at_points
from jaxreg.objective.samplers import Sites
from jaxreg.transforms import Velocity
from jaxreg.transforms.fields import Field, covers

_SLAB = 1 << 15
_ROUNDING = 16
"""Grids are parallel if they drift apart by no more than so many roundings of a coordinate."""


@dataclasses.dataclass(frozen=True)
class _Spline:
    """A spline from its control points to some sites, with each basis function raised to a power.

    Under `jit` its grid is traced, so a branch finds out whether that lies along the sites' axes. If so the spline is
    separable, which is ten times as fast.
    """

    counts: tuple[int, ...]
    degree: int
    outside: str
    power: int = 1

    def _covered(self, knots: geometry.Coordinates, values: Array) -> Array:
        if self.outside == "edge":
            return values
        inside = [covers(x, count, self.degree) for x, count in zip(knots, self.counts, strict=True)]
        return jnp.where(functools.reduce(jnp.logical_and, inside)[None], values, 0)

    def at(self, knots: geometry.Coordinates, field: Array) -> Array:
        """Evaluate it at any knot coordinates. The outer control points repeat."""
        reach, knots = self.degree // 2, jnp.broadcast_arrays(*knots)
        padded = jnp.pad(field, [(0, 0)] + [(2 * reach, 2 * reach)] * len(knots), mode="edge")
        near = [
            jnp.where(x < -reach, -reach, jnp.where(x > n - 1 + reach, n - 1 + reach, x)).reshape(-1) + 2 * reach
            for x, n in zip(knots, self.counts, strict=True)
        ]
        return self._covered(knots, at_points(padded, near, self.degree, self.power).reshape(-1, *knots[0].shape))

    def _oblique(self, matrix: Array, axes: Sequence[Array], field: Array) -> Array:
        def slab(first: Array) -> Array:
            knots = geometry.map_coordinates(matrix, geometry.mesh([first.T, *axes[1:]]))
            return jnp.moveaxis(self.at(knots, field), 2, 0)

        return jnp.moveaxis(map_slabs(slab, axes[0].T, rows=slab_rows([x.shape[1] for x in axes], _SLAB)), 0, 2)

    def _parallel(self, matrix: Array, axes: Sequence[Array], field: Array) -> Array:
        knots = [matrix[axis, axis] * x + matrix[axis, -1] for axis, x in enumerate(axes)]
        bases = [splines.basis(x, n, self.degree) for x, n in zip(knots, self.counts, strict=True)]
        bases = [entrywise(basis, lambda x: x**self.power) for basis in bases]
        return self._covered(geometry.mesh(knots), separable_each(bases, field).swapaxes(0, 1))

    def _choose(self, matrix: Array, axes: Sequence[Array]) -> tuple[Array, list[Any]]:
        """Return the number of the fastest form that is right, and the forms."""
        reach = jnp.stack([abs(x).max() for x in axes])
        tolerance = (
            _ROUNDING * jnp.finfo(matrix.dtype).eps * (1 + jnp.sum(abs(matrix[:-1, :-1]) * reach[None], 1).max())
        )
        drift = jnp.sum(abs(matrix[:-1, :-1]) * reach[None] * (1 - np.eye(len(axes), dtype=matrix.dtype)))
        forms, number = [self._oblique, self._parallel], ~any_member(~(drift <= tolerance))
        if self.degree != 1 or [x.shape for x in axes] != [(1, n) for n in self.counts]:
            return number.astype(jnp.int32), forms
        offsets = [matrix[n, n] * x[0] + matrix[n, -1] - np.arange(x.size, dtype=x.dtype) for n, x in enumerate(axes)]
        same = number & ~any_member(~(abs(jnp.concatenate(offsets)).max() <= tolerance))
        return number.astype(jnp.int32) + same.astype(jnp.int32), [*forms, lambda _, __, field: field[:, None]]

    def _forward(self, place: tuple[Array, Sequence[Array]], field: Array) -> Array:
        return jax.lax.switch(*self._choose(*place), *place, field)

    def _adjoint(self, place: tuple[Array, Sequence[Array]], forces: Array) -> Array:
        def pull(form: Any) -> Array:
            zeros = jnp.zeros((len(forces), *self.counts), forces.dtype)
            return jax.vjp(functools.partial(form, *place), zeros)[1](forces)[0]

        number, forms = self._choose(*place)
        return jax.lax.switch(number, [functools.partial(pull, form) for form in forms])

    def __call__(self, matrix: Array, sites: Sites, field: Float[Array, "d *grid"]) -> Float[Array, "d lattice *n"]:
        """`matrix` takes the sites to knot coordinates."""
        if not sites.gridded:
            return self.at(geometry.map_coordinates(matrix, sites.axes), field)
        shape = (len(field), len(sites.axes[0]), *(x.shape[1] for x in sites.axes))
        return linear_map(self._forward, self._adjoint, (matrix, list(sites.axes)), field, shape)


def _components(field: Array) -> Sequence[Array]:
    """Unstack. The adjoint stores the forces before it stacks them, as XLA does not vectorise a loop that does both."""
    return jnp.unstack(
        linear_map(lambda _, x: x, lambda _, x: jnp.stack(fuse_outputs(jnp.unstack(x))), None, field, field.shape)
    )


@dataclasses.dataclass(frozen=True)
class PlacedField(SplineModel):
    """The fields that have the grid of `field`. If `flow` is given they are velocities, with its settings."""

    field: Field
    frame: Frame
    flow: Velocity | None = None

    @property
    def counts(self) -> tuple[int, ...]:
        return self.field.shape

    @property
    def degree(self) -> int:
        return self.field.degree

    @property
    def spacing(self) -> Array:
        return geometry.spacing_of(self.field.affine) / self.frame.unit

    @property
    def knots_to_index(self) -> Array:
        return matmul(geometry.invert(self.frame.affine), self.field.affine)

    @property
    def _axes(self) -> Array:
        """The matrix from a control point's parameters to its move in the world."""
        return self.field.affine[:-1, :-1] / self.spacing[None]

    @property
    def params(self) -> Array:
        """Those of `field` itself."""
        return mix_components(geometry.invert_linear(self._axes), jnp.moveaxis(self.field.coefficients, -1, 0))

    def transform(self, params: Array) -> Any:
        field = altered(self.field, coefficients=jnp.moveaxis(mix_components(self._axes, params), 0, -1))
        return field if self.flow is None else self.flow.replace(field=field)

    def displacement(self, params: Array) -> tuple["PlacedField", Array]:
        """Return the model and the parameters of the displacement, which for a velocity is its flow."""
        if self.flow is None:
            return self, params
        dense = PlacedField(self.transform(params).exponential(), self.frame)
        return dense, dense.params

    def _evaluate(self, field: Array, sites: Sites, power: int = 1) -> Array:
        spline = _Spline(self.counts, self.degree, self.field.outside, power)
        return spline(geometry.invert(self.knots_to_index), sites, field)

    def displace(self, params: Array, sites: Sites) -> geometry.Coordinates:
        model, params = self.displacement(params)
        in_voxels = mix_components(model.knots_to_index[:-1, :-1] / model.spacing[None], params)
        return [x + u for x, u in zip(sites.coordinates, _components(model._evaluate(in_voxels, sites)), strict=True)]

    def collect(self, values: Float[Array, "d lattice *n"], sites: Sites, power: int = 1) -> Array:
        zeros = jnp.zeros((len(values), *self.counts), values.dtype)
        return jax.vjp(lambda field: self._evaluate(field, sites, power), zeros)[1](values)[0]
