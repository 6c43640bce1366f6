"""Nearest, linear and cubic interpolation, with analytic gradients."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxreg.image import splines
from jaxreg.image.geometry import Coordinates
from jaxreg.image.kernels import separable, together

DEGREES = {"nearest": 0, "linear": 1, "cubic": 3}


def cubic_coefficients(data: Array, ndim: int, *, mirror: bool = True, smoothing: Array | float | None = None) -> Array:
    """Prefilter the last `ndim` axes, so that the cubic spline passes through the samples."""
    matrices = [splines.prefilter(n, data.dtype, mirror=mirror, smoothing=smoothing) for n in data.shape[-ndim:]]
    return separable(matrices, data)


def nearest_offsets(shape: Sequence[int], coordinates: Coordinates) -> Array:
    """Return the flat index of the voxel nearest to each point. Halves round up, as in ITK."""
    offset = jnp.uint32(0)
    for size, x in zip(shape, coordinates, strict=True):
        offset = offset * jnp.uint32(size) + _index(jnp.floor(x + 0.5), size)
    return offset


def inside(shape: Sequence[int] | Array, coordinates: Coordinates) -> Array:
    """Return whether each point lies within a voxel of the image."""
    tests = [(x >= -0.5) & (x < size - 0.5) for size, x in zip(shape, coordinates, strict=True)]
    return functools.reduce(jnp.logical_and, tests)


def _index(x: Array, size: int) -> Array:
    # Clipped as an integer, so that even a NaN coordinate reads inside the array.
    return jnp.clip(x.astype(jnp.int32), 0, size - 1).astype(jnp.uint32)


def _lookup(data: Array, coordinates: Coordinates, degree: int, last: Array | None) -> list[Array]:
    """Return the value and the gradient at each point. What goes unused is removed by the compiler."""
    flat, cells, fractions, within = data.reshape(-1), [], [], []
    for axis, (size, x) in enumerate(zip(data.shape, coordinates, strict=True)):
        end = size - 1 if last is None else last[axis]
        within.append((x >= 0) & (x <= end))
        x = jnp.where(x < 0, 0, jnp.where(x > end, end, x))
        cells.append(jnp.maximum(jnp.minimum(jnp.floor(x), end - 1), 0))
        fractions.append(x - cells[-1])

    axes = [(size, jnp.uint32(math.prod(data.shape[axis + 1 :]))) for axis, size in enumerate(data.shape)]
    base: Array = jnp.uint32(0)
    if degree == 1:
        for cell, (size, stride) in zip(cells, axes, strict=True):
            base = base + _index(cell, max(size - 1, 1)) * stride
        base, *fractions = together([base, *fractions])
        taps = [[jnp.uint32(0), stride * jnp.uint32(size > 1)] for size, stride in axes]
    else:
        stored = together([*cells, *fractions])
        fractions = list(stored[len(cells) :])
        taps = [
            [_index(size - 1 - jnp.abs(size - 1 - jnp.abs(cell + k)), size) * stride for k in (-1, 0, 1, 2)]
            for cell, (size, stride) in zip(stored, axes, strict=False)
        ]

    def blend(values: Sequence[Array], t: Array, derivative: int) -> Array:
        if degree == 1:
            return values[1] - values[0] if derivative else values[0] + t * (values[1] - values[0])
        first, *rest = [w * v for w, v in zip(splines.weights(t, degree, derivative), values, strict=True)]
        return sum(rest, first)

    def contract(axis: int, shift: Array) -> list[Array]:
        if axis == data.ndim:
            return [flat.at[base + shift].get(mode="promise_in_bounds")]
        offsets, t = taps[axis], fractions[axis]
        values, *slopes = zip(*(contract(axis + 1, shift + offset) for offset in offsets), strict=True)
        return [blend(values, t, 0), blend(values, t, 1), *(blend(slope, t, 0) for slope in slopes)]

    value, *slopes = contract(0, jnp.uint32(0))
    return [value, *(jnp.where(ok, slope, 0) for ok, slope in zip(within, slopes, strict=True))]


def value_and_gradient(
    data: Array, coordinates: Coordinates, degree: int = 1, last: Array | None = None
) -> Sequence[Array]:
    """Return the interpolant and its derivative along each index axis, from one pass over the points."""
    return together(_lookup(data, jnp.broadcast_arrays(*coordinates), degree, last))


def interpolate(data: Array, coordinates: Coordinates, degree: int = 1, last: Array | None = None) -> Array:
    """Evaluate a single-channel array at index coordinates. Points outside read the nearest edge.

    For degree 3, `data` holds the `cubic_coefficients`. The result is differentiable in both arguments. For degrees 1
    and 3, `last` gives the index of the upper edge along each axis, where the array is padded.
    """
    if degree == 0:
        return data.reshape(-1).at[nearest_offsets(data.shape, coordinates)].get(mode="promise_in_bounds")
    return _interpolate(data, jnp.broadcast_arrays(*coordinates), degree, last)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _interpolate(data: Array, coordinates: Coordinates, degree: int, last: Array | None) -> Array:
    return together(_lookup(data, coordinates, degree, last)[:1])[0]


def _interpolate_jvp(degree: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (data, coordinates, last), (data_tangent, moves, _) = primals, tangents
    value, *slopes = value_and_gradient(data, coordinates, degree, last)
    terms = [slope * move for slope, move in zip(slopes, moves, strict=True) if not isinstance(move, SymbolicZero)]
    if not isinstance(data_tangent, SymbolicZero):
        terms.append(_lookup(data_tangent, coordinates, degree, last)[0])
    return value, sum(terms[1:], terms[0]) if terms else jnp.zeros_like(value)


_interpolate.defjvp(_interpolate_jvp, symbolic_zeros=True)
