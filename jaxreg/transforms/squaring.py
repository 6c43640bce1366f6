"""Composing a dense field with itself: u + u(x + u), with u in the voxels of its own grid.

A field is a list of its components. The derivative is written out, so that all it stores is the field.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxreg.backend.adjoints import linear_map
from jaxreg.backend.fusion import as_index, fuse_outputs
from jaxreg.backend.indexing import add_rows
from jaxreg.image.interpolation import lookup


def _targets(field: Sequence[Array]) -> list[Array]:
    return [jax.lax.broadcasted_iota(u.dtype, u.shape, axis) + u for axis, u in enumerate(field)]


def _read(values: Sequence[Array], field: Sequence[Array]) -> list[list[Array]]:
    """Return each of some arrays, and its derivative along each axis, at x + u."""
    shape, targets = np.array(field[0].shape, np.uint32), _targets(field)
    return [lookup(array.reshape(-1), shape, np.uint32(0), targets, 1, None) for array in values]


def _spread(values: Sequence[Array], field: Sequence[Array]) -> list[Array]:
    """The adjoint of reading: each voxel adds one row, for all corners of its cell, and the rows are then shifted."""
    shape, size = field[0].shape, field[0].size
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    targets = [jnp.where(x > 0, jnp.where(x > n - 1, n - 1, x), 0) for x, n in zip(_targets(field), shape, strict=True)]
    cells = [jnp.minimum(jnp.floor(x), n - 2) for x, n in zip(targets, shape, strict=True)]
    corners = np.array(list(itertools.product((0, 1), repeat=len(shape))))
    shifts, margin = corners @ strides, sum(strides)
    first = sum((as_index(cell) * np.uint32(n) for cell, n in zip(cells, strides, strict=True)), np.uint32(margin))
    first, *fractions = (x.reshape(-1) for x in fuse_outputs([first, *map(jnp.subtract, targets, cells)]))  # type: ignore[list-item]
    upper = corners.T[:, None].astype(field[0].dtype)
    weights = math.prod(1 - side + (2 * side - 1) * t[:, None] for side, t in zip(upper, fractions, strict=True))

    def spread(array: Array) -> Array:
        table = add_rows(weights * array.reshape(-1, 1), first, size + margin)
        return functools.reduce(jnp.add, [table[margin - n :, k][:size] for k, n in enumerate(shifts)]).reshape(shape)

    return [spread(array) for array in values]


def _push(field: Sequence[Array], change: Array) -> Array:
    moves = jnp.unstack(change)
    through = [sum(map(jnp.multiply, slopes, moves)) for _, *slopes in _read(field, field)]
    return change + jnp.stack([x + read[0] for x, read in zip(through, _read(moves, field), strict=True)])


def _pull(field: Sequence[Array], forces: Array) -> Array:
    field = fuse_outputs(
        field
    )  # Stored, or slicing it out of the loop's history would keep the lookup from vectorising.
    pulls, (_, *slopes) = jnp.unstack(forces), zip(*_read(field, field), strict=True)
    through = fuse_outputs(
        [sum(map(jnp.multiply, along, pulls), own) for along, own in zip(slopes, pulls, strict=True)]
    )
    return jnp.stack(list(map(jnp.add, through, _spread(pulls, field))))


@jax.custom_jvp
def _square(field: Sequence[Array]) -> list[Array]:
    return list(fuse_outputs([u + read[0] for u, read in zip(field, _read(field, field), strict=True)]))


@_square.defjvp
def _square_jvp(primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
    change = jnp.stack(*tangents)
    return _square(*primals), list(jnp.unstack(linear_map(_push, _pull, primals[0], change, change.shape)))


def exponential(velocity: Float[Array, "d *grid"], steps: int) -> Float[Array, "d *grid"]:
    """Return the displacement after unit time. Both are in voxels, and continue from the grid's edge."""
    field = list(jnp.unstack(velocity * 0.5**steps))
    return jnp.stack(jax.lax.scan(lambda field, _: (_square(field), None), field, length=steps)[0])
