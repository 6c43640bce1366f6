"""A vector spline at scattered points, and its adjoint.

Each point reads and writes one window of coefficients, in rows along the last axis. Components are padded to a power of
two, so that a row fills whole vector registers: XLA's scatter of rows of 12 takes six times as long as that of 16.
"""

import functools
import itertools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxreg.backend.adjoints import linear_map
from jaxreg.backend.fusion import fuse_outputs
from jaxreg.image import splines
from jaxreg.image.geometry import Coordinates


class _Windows(NamedTuple):
    """The windows of n points, in coefficients that are flat, with `width` numbers to a control point.

    Attributes:
        first: shape (n, 1); where each window's first row starts.
        offsets: of each row from the first.
        shares: the weight of each row, with shape (n,).
        along: shape (n, row); the weight of each entry within a row.
        components: shape (d, row); 1 where an entry of a row belongs to a component.
    """

    width: int
    first: Array
    offsets: np.ndarray
    shares: list[Array]
    along: Array
    components: np.ndarray


def _windows(shape: Sequence[int], knots: Coordinates, degree: int, power: int) -> _Windows:
    ndim, taps, dtype = len(shape), degree + 1, knots[0].dtype
    width = 1 << (ndim - 1).bit_length()
    strides = [width * math.prod(shape[axis + 1 :]) for axis in range(ndim)]
    cells, fractions = zip(*(splines.locate(x, n, degree) for x, n in zip(knots, shape, strict=True)), strict=True)
    first, *weights = fuse_outputs(
        [sum(map(operator.mul, cells, strides)), *(w for t in fractions[:-1] for w in splines.weights(t, degree))]
    )
    rows = np.array(list(itertools.product(range(taps), repeat=ndim - 1)))
    shares = [functools.reduce(operator.mul, [weights[axis * taps + k] for axis, k in enumerate(row)]) for row in rows]
    along = splines.polynomial(splines.powers(degree).repeat(width, 1), fractions[-1][:, None])
    components = np.tile(np.eye(ndim, width, dtype=dtype), taps)
    offsets = (rows @ strides[:-1]).astype(np.int32)
    return _Windows(width, first[:, None], offsets, [share**power for share in shares], along**power, components)


def at_points(field: Float[Array, "d *grid"], knots: Coordinates, degree: int, power: int = 1) -> Float[Array, "d n"]:
    """Evaluate the spline at points inside its domain, with each basis function raised to a power."""
    maps = (functools.partial(function, field.shape, degree, power) for function in (_read, _write))
    return linear_map(next(maps), next(maps), list(knots), field, (len(field), len(knots[0])))


def _read(shape: tuple[int, ...], degree: int, power: int, knots: Coordinates, field: Array) -> Array:
    windows, numbers = _windows(shape[1:], knots, degree, power), jax.lax.GatherDimensionNumbers((1,), (), (0,))
    flat = jnp.pad(field.reshape(len(field), -1).T, ((0, 0), (0, windows.width - len(field)))).reshape(-1)
    rows = [
        share[:, None]
        * jax.lax.gather(flat, windows.first + offset, numbers, windows.along.shape[1:], mode="promise_in_bounds")
        for offset, share in zip(windows.offsets, windows.shares, strict=True)
    ]
    return jnp.matmul(windows.along * sum(rows[1:], rows[0]), windows.components.T, precision="highest").T


def _write(shape: tuple[int, ...], degree: int, power: int, knots: Coordinates, forces: Array) -> Array:
    """One scatter. Autodiff's own adjoint is far slower."""
    windows, numbers = _windows(shape[1:], knots, degree, power), jax.lax.ScatterDimensionNumbers((1,), (), (0,))
    row = windows.along * jnp.matmul(forces.T, windows.components, precision="highest")
    total = jnp.zeros(math.prod(shape[1:]) * windows.width, forces.dtype)
    for offset, share in zip(windows.offsets, windows.shares, strict=True):
        total = jax.lax.scatter_add(
            total, windows.first + offset, share[:, None] * row, numbers, mode="promise_in_bounds"
        )
    return total.reshape(-1, windows.width)[:, : shape[0]].T.reshape(shape)
