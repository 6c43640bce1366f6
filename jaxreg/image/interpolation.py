"""Nearest, linear and cubic interpolation, with analytic gradients."""

import functools
import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxreg.backend.arrays import namespace
from jaxreg.backend.fusion import as_index, fuse_outputs
from jaxreg.backend.ops import clamp, take, take_scattered, with_numpy_form
from jaxreg.backend.separable import separable
from jaxreg.image import splines
from jaxreg.image.geometry import Coordinates

DEGREES = {"nearest": 0, "linear": 1, "cubic": 3}
_SHARE_A_LINE = 4
"""About so many neighbouring samples read the same lines of the cache."""


def cubic_coefficients(data: Array, ndim: int, *, mirror: bool = True, smoothing: Array | float | None = None) -> Array:
    """Prefilter the last `ndim` axes, so that the cubic spline passes through the samples."""
    matrices = [splines.prefilter(n, data.dtype, mirror=mirror, smoothing=smoothing) for n in data.shape[-ndim:]]
    return separable(matrices, data)


def nearest_offsets(shape: Sequence[int], coordinates: Coordinates) -> Array:
    """Return the flat index of the voxel nearest to each point. Halves round up, as in ITK."""
    xp = namespace(*coordinates)
    offset = xp.uint32(0)
    for size, x in zip(shape, coordinates, strict=True):
        offset = offset * np.uint32(size) + as_index(clamp(xp.floor(x + 0.5), size - 1))
    return offset


def inside(shape: Sequence[int] | Array, coordinates: Coordinates) -> Array:
    """Return whether each point lies within a voxel of the image."""
    tests = [(x >= -0.5) & (x < size - 0.5) for size, x in zip(shape, coordinates, strict=True)]
    return functools.reduce(operator.and_, tests)


def _lookup(data: Array, coordinates: Coordinates, degree: int, last: Array | None, far: bool = False) -> list[Array]:
    shape = np.array(data.shape, np.uint32)
    return lookup(data.reshape(-1), shape, np.uint32(0), coordinates, degree, last, far=far)


def _located(x: Array, end: Any) -> tuple[Array, Array]:
    """Return the cell of each coordinate, and the fraction within it. Those outside are brought to the edge."""
    xp = namespace(x, end)
    x = xp.where(x < 0, 0, xp.where(x > end, end, x))
    cell = clamp(xp.floor(x), end - 1)
    return cell, x - cell


def _mirrored_taps(cell: Array, top: Any, stride: Any) -> list[Any]:
    return [as_index(clamp(top - abs(top - abs(cell + k)), top)) * stride for k in (-1, 0, 1, 2)]


def cubic_values(flat: Array, shape: Array, start: Array, coordinates: Coordinates, last: Array) -> Array:
    """The value of a cubic `lookup`, a row of the last axis at a time. XLA vectorises no loop that has all the taps."""
    taps, weights = [], []
    for axis, (x, end) in enumerate(zip(coordinates, last, strict=True)):
        cell, fraction = fuse_outputs(_located(x, end))
        top, stride = (shape[axis] - 1).astype(x.dtype), shape[axis + 1 :].prod(dtype=shape.dtype)
        taps.append(fuse_outputs(_mirrored_taps(cell, top, stride)))
        weights.append(fuse_outputs(splines.weights(fraction, 3)))
    outer = [(jnp.stack(own), jnp.stack(shares)) for own, shares in zip(taps[:-1], weights[:-1], strict=True)]

    def add_row(number: Array, total: Array) -> Array:
        picks = [(number >> 2 * axis & 3).astype(jnp.uint32) for axis in range(len(outer))]
        base = sum((own[k] for (own, _), k in zip(outer, picks, strict=True)), start)
        row = sum(weight * take(flat, base + tap) for tap, weight in zip(taps[-1], weights[-1], strict=True))
        return total + math.prod((shares[k] for (_, shares), k in zip(outer, picks, strict=True)), start=row)

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(4 ** len(outer)), add_row, jnp.zeros_like(coordinates[0]))


def _fetch_ahead(flat: Array, offsets: Array, shifts: Sequence[Any]) -> Array:
    """Bring unsigned values into the cache, in a loop so short that misses overlap. Return a zero that awaits it."""
    some = offsets.reshape(-1)[::_SHARE_A_LINE]
    total, _ = fuse_outputs([sum(take(flat, some + shift) for shift in shifts).astype(np.float32), some])  # type: ignore[union-attr]
    return (total.sum() < 0).astype(np.uint32)


def lookup(
    flat: Array,
    shape: Any,
    start: Any,
    coordinates: Coordinates,
    degree: int,
    last: Array | None,
    equal: Any = None,
    *,
    far: bool = False,
) -> list[Any]:
    """Return the value and the gradient at each point. What goes unused is removed by the compiler.

    The array lies in `flat` from `start` on. Its shape, like that offset, is unsigned data. Given a label for each
    point in `equal`, it interpolates whether the array has that label.

    Points that are `far` apart miss the cache. A linear lookup then fetches their corners in a short loop of its own,
    in which the processor overlaps many misses. That needs an array whose shape is known when compiling.
    """
    xp, tops = namespace(flat, shape, *coordinates), (shape - 1).astype(coordinates[0].dtype)
    cells, fractions, within = [], [], []
    for x, end in zip(coordinates, tops if last is None else last, strict=True):
        within.append((x >= 0) & (x <= end))
        cell, fraction = _located(x, end)
        cells.append(cell)
        fractions.append(fraction)

    strides = [math.prod(list(shape[axis + 1 :]), start=np.uint32(1)) for axis in range(len(shape))]
    base = start
    if degree == 1:
        for cell, top, stride in zip(cells, tops, strides, strict=True):
            base = base + as_index(cell if last is None else clamp(cell, top - 1)) * stride
        base, *fractions = fuse_outputs([base, *fractions])
        taps = [[np.uint32(0), stride * (n > 1).astype(np.uint32)] for n, stride in zip(shape, strides, strict=True)]
    else:
        stored = fuse_outputs([*cells, *fractions])
        fractions = list(stored[len(cells) :])
        taps = [_mirrored_taps(cell, top, stride) for cell, top, stride in zip(stored, tops, strides, strict=False)]

    def blend(values: Sequence[Array], t: Array, derivative: int) -> Array:
        if degree == 1:
            return values[1] - values[0] if derivative else values[0] + t * (values[1] - values[0])
        first, *rest = [w * v for w, v in zip(splines.weights(t, degree, derivative), values, strict=True)]
        return sum(rest, first)

    if flat.dtype == np.uint16 and degree == 1 and equal is None:
        taps[0][0] = _fetch_ahead(flat, base, [sum(rows) for rows in itertools.product(*taps[:-1])])
    shifts = list(map(sum, itertools.product(*taps))) if far and degree == 1 else []
    corners = dict(zip(shifts, take_scattered(flat, base, shifts), strict=True)) if shifts else None

    def contract(axis: int, shift: Any) -> list[Array]:
        if axis == len(shape):
            found = take(flat, base + shift) if corners is None else corners[shift]
            found = found.astype(np.int32).astype(tops.dtype) if found.dtype == np.uint16 and equal is None else found
            return [found if equal is None else (found == equal).astype(flat.dtype)]
        offsets, t = taps[axis], fractions[axis]
        values, *slopes = zip(*(contract(axis + 1, shift + offset) for offset in offsets), strict=True)
        return [blend(values, t, 0), blend(values, t, 1), *(blend(slope, t, 0) for slope in slopes)]

    value, *slopes = contract(0, np.uint32(0))
    return [value, *(xp.where(ok, slope, 0) for ok, slope in zip(within, slopes, strict=True))]


def agreement(labels: Array, coordinates: Coordinates, wanted: Array, last: Array | None) -> Array:
    """Interpolate linearly whether a label map has the label that is wanted at each point."""
    shape, points = np.array(labels.shape, np.uint32), namespace(*coordinates).broadcast_arrays(*coordinates)
    return lookup(labels.reshape(-1), shape, np.uint32(0), points, 1, last, wanted)[0]


def value_and_gradient(
    data: Array, coordinates: Coordinates, degree: int = 1, last: Array | None = None, far: bool = False
) -> Sequence[Array]:
    """Return the interpolant and its derivative along each index axis, from one pass over the points."""
    return fuse_outputs(_lookup(data, jnp.broadcast_arrays(*coordinates), degree, last, far))


def interpolate(
    data: Array, coordinates: Coordinates, degree: int = 1, last: Array | None = None, far: bool = False
) -> Array:
    """Evaluate a single-channel array at index coordinates. Points outside read the nearest edge.

    For degree 3, `data` holds the `cubic_coefficients`. The result is differentiable in both arguments. For degrees 1
    and 3, `last` gives the index of the upper edge along each axis, where the array is padded. See `lookup` for `far`.
    """
    if degree == 0:
        return take(data.reshape(-1), nearest_offsets(data.shape, coordinates))
    points = namespace(data, last, *coordinates).broadcast_arrays(*coordinates)
    return with_numpy_form(_value)(_interpolate)(data, points, degree, last, far)


def _value(data: Array, coordinates: Coordinates, degree: int, last: Array | None, far: bool) -> Array:
    return fuse_outputs(_lookup(data, coordinates, degree, last, far)[:1])[0]


def _interpolate_jvp(degree: int, far: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (data, coordinates, last), (data_tangent, moves, _) = primals, tangents
    value, *slopes = value_and_gradient(data, coordinates, degree, last, far)
    terms = [slope * move for slope, move in zip(slopes, moves, strict=True) if not isinstance(move, SymbolicZero)]
    if not isinstance(data_tangent, SymbolicZero):
        terms.append(_lookup(data_tangent, coordinates, degree, last)[0])
    return value, sum(terms[1:], terms[0]) if terms else jnp.zeros_like(value)


_interpolate = jax.custom_jvp(_value, nondiff_argnums=(2, 4))
_interpolate.defjvp(_interpolate_jvp, symbolic_zeros=True)
