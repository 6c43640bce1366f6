"""A tile of control points, and the program that gives the regulariser and det J on one."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from operator import add, mul, sub
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxreg.backend.fusion import fuse_outputs
from jaxreg.backend.kernels import kernel
from jaxreg.image import geometry, splines
from jaxreg.objective.tiled.tile import THINNEST
from jaxreg.regularizers.differences import Differences, Displacements
from jaxreg.transforms.fields import spline_slopes

REACH = 2
"""The force on a point, and det J in the cell after it, depend on no point that is further away."""


class PointTile(NamedTuple):
    """A box of the control grid, flattened, with a margin.

    Attributes:
        place: the indices of each point in the whole grid. They are -1 where the tile has room and no point.
        own: 1 at the points that the tile counts, and 0 in its margin.
        strides: the distance between neighbours along each axis of the box.
        shape: of the whole grid.
    """

    place: Float[Array, "d point"]
    own: Float[Array, " point"]
    strides: Array
    shape: Array
    spacing: Array


class _Components(list):
    """A field's components, with an array's arithmetic. XLA does not vectorise loops over a stack of shifted rows."""

    def _each(self, operation: Callable[[Any, Any], Any], other: Any) -> "_Components":
        others = other if isinstance(other, list) else itertools.repeat(other.ravel() if np.ndim(other) else other)
        return _Components(map(operation, self, others))

    __add__ = __iadd__ = functools.partialmethod(_each, add)  # type: ignore[assignment]
    __sub__ = functools.partialmethod(_each, sub)
    __mul__ = __rmul__ = functools.partialmethod(_each, mul)  # type: ignore[assignment]


def _total(terms: Iterable[Any]) -> Any:
    return functools.reduce(add, terms)


def _stored(components: Iterable[Array]) -> Any:
    return _Components(fuse_outputs(list(components)))


class _Shifts(Differences):
    """The differences on a tile, from shifted copies. What they give in its margin is of no use."""

    def __init__(self, tile: PointTile) -> None:
        self.tile, self.spacing, self.size = tile, tile.spacing, tile.shape.prod()
        self.axes, self.count, self.inverses = range(len(tile.shape)), len(tile.own), list(1 / tile.spacing)

    def _shifted(self, field: Any) -> Callable[..., Any]:
        """Return the function from some (axis, steps) to the field's values so far away."""
        margin = jnp.zeros(REACH * (self.count // THINNEST), self.spacing.dtype)
        padded = [jnp.concatenate([margin, x, margin]) for x in field]

        def read(*moves: tuple[int, int]) -> Any:
            start = sum((steps * self.tile.strides[axis] for axis, steps in moves), jnp.int32(len(margin)))
            return _Components(jax.lax.dynamic_slice_in_dim(x, start.astype(jnp.uint32), self.count) for x in padded)

        return read

    def _within(self, axis: int, before: int, after: int) -> Array:
        """Return 1 where the grid has the points from `before` steps back to `after` steps on."""
        index = self.tile.place[axis]
        return ((index >= before) & (index + after < self.tile.shape[axis])).astype(index.dtype)

    @property
    def _has_cell(self) -> Array:
        return functools.reduce(mul, (self._within(axis, 0, 1) for axis in self.axes))

    def point_sum(self, values: Any) -> Array:
        return self.tile.own @ (_total(values) if isinstance(values, list) else values)

    def cell_sum(self, values: Array) -> Array:
        return self.point_sum(self._has_cell * values)

    def stiffness(self, field: Any, axis: int, first: Any = None, second: Any = None) -> Any:
        read, terms = self._shifted(field), []
        for order, factor in enumerate((first, second), 1):
            taps = np.diff(np.eye(order + 1), order)[:, 0].tolist()
            for back in range(order + 1) if factor is not None else ():
                difference = _total(read((axis, k - back)) * tap for k, tap in enumerate(taps))
                terms.append(difference * (self._within(axis, back, order - back) * (factor * taps[back])))
        return _stored(_total(terms))

    def forward(self, field: Any) -> list[Any]:
        read = self._shifted(field)
        return [_stored((read((a, 1)) - field) * (self._within(a, 0, 1) * self.inverses[a])) for a in self.axes]

    def forward_adjoint(self, stresses: Sequence[Any]) -> Any:
        readers = [self._shifted(x) for x in stresses]
        changes = (read((a, -1)) * self._within(a, 1, 0) - read() for a, read in enumerate(readers))
        return _stored(_total(map(mul, changes, self.inverses)))

    def _over_corners(self, read: Callable[..., Any], axis: int, sign: int) -> Any:
        corners = itertools.product((0, sign), repeat=len(self.axes))
        total = _total(read(*enumerate(corner)) * (1 if corner[axis] else -1) for corner in corners)
        return _stored(total * (2.0 ** (1 - len(self.axes)) * self.inverses[axis]))

    def in_cells(self, field: Any) -> list[Any]:
        read = self._shifted(field)
        return [self._over_corners(read, axis, 1) for axis in self.axes]

    def in_cells_adjoint(self, stresses: Sequence[Any]) -> Any:
        readers = [self._shifted(_stored(_Components(x) * self._has_cell)) for x in stresses]
        return _total(self._over_corners(read, axis, -1) for axis, read in enumerate(readers))

    def filtered(self, taps: Sequence[float], field: Any, axis: int) -> Any:
        read = self._shifted(field)
        return _stored(_total(read((axis, k)) * tap for k, tap in enumerate(taps, 1 - len(taps) // 2)))


@kernel("degree", small=True, hot=True)
def roughness(terms: list[Any], tile: PointTile, degree: int, field: Displacements) -> tuple[Any, ...]:
    """Return the energy of the tile's own points, the force on each, and det J at the centre of the cell after it."""
    grid, components = _Shifts(tile), _Components(field)
    values, forces = zip(*(term._on_grid(components, grid) for term in terms), strict=True)
    taps = [[float(tap) for tap in splines.weights(0.5, degree, order)] for order in (0, 1)]
    columns = spline_slopes([taps] * len(field), components, grid.filtered)  # type: ignore[arg-type]
    for axis, column in enumerate(columns):
        column[axis] += tile.spacing[axis]
    return _total(values), list(_total(forces)), geometry.determinant(columns) * math.prod(grid.inverses)
