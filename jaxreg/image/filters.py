"""Separable filters on the last axes of an array."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.backend import bands
from jaxreg.backend.arrays import namespace
from jaxreg.backend.bands import Matrix
from jaxreg.backend.fusion import fuse_outputs
from jaxreg.backend.ops import cache_numbers, compute_where, erf, unstack, with_numpy_form
from jaxreg.backend.separable import apply_along, separable

LOBES = 3
"""How many voxels `halving_matrix` reaches to each side."""
_GAUSSIAN_REACH = 6


def box_sum(array: Array, radii: Sequence[int]) -> Array:
    """Sum over a box around each voxel, with zeros beyond the edges."""
    for axis, radius in enumerate(radii, array.ndim - len(radii)):
        if radius > 0:
            window = [2 * radius + 1 if a == axis else 1 for a in range(array.ndim)]
            array = jax.lax.reduce_window(array, 0.0, jax.lax.add, window, (1,) * array.ndim, "SAME")
    return array


def flat_box_sums(vectors: Sequence[Array], strides: Array, radius: int, longest: int) -> Sequence[Array]:
    """Like `box_sum`, for flattened arrays whose shape is data. Boxes run on from the end of a row into the next.

    Args:
        strides: the distance between neighbours along each axis. The last is 1, and none is over `longest`.
    """
    size, steps = len(vectors[0]), range(-radius, radius + 1)
    room = radius * longest

    def sums(vectors: Sequence[Array]) -> Sequence[Array]:
        # Each pass uses up a part of the margin. XLA would merge the passes, and then not vectorise them.
        margin = jnp.zeros((len(strides) - 1) * room + radius, vectors[0].dtype)
        vectors = [jnp.concatenate([margin, x, margin]) for x in vectors]
        for stride in strides[:-1]:
            starts, length = [(room + step * stride).astype(jnp.uint32) for step in steps], len(vectors[0]) - 2 * room
            shifted = [[jax.lax.dynamic_slice_in_dim(x, start, length) for start in starts] for x in vectors]
            vectors = fuse_outputs([functools.reduce(jnp.add, parts) for parts in shifted])
        return [functools.reduce(jnp.add, [x[radius + step :][:size] for step in steps]) for x in vectors]

    symmetric = jax.custom_vjp(sums)
    symmetric.defvjp(lambda vectors: (sums(vectors), None), lambda _, forces: (sums(fuse_outputs(forces)),))
    return symmetric(list(vectors))


def _row_sums(matrix: Matrix, dtype: Any, *others: Any) -> Array:
    return apply_along(matrix, namespace(others).ones(matrix.shape[1], dtype), 0)


@cache_numbers
def _gaussian_matrix(size: int, sigma: Any, dtype: Any) -> Matrix:
    xp, index = namespace(sigma), np.arange(size, dtype=dtype)

    def kernel(rows: Any, columns: Any) -> Array:
        distance = (rows - columns).astype(dtype) / sigma
        return xp.where(xp.abs(distance) < _GAUSSIAN_REACH, xp.exp(-(distance**2) / 2), 0)

    if not bands.is_large(size, size):
        whole = kernel(index[:, None], index[None])
        scale = 1 / xp.sqrt(whole.sum(1))
        return whole * xp.outer(scale, scale)
    band = functools.partial(bands.around, centres=index, reach=_GAUSSIAN_REACH * sigma, size=size)
    scale = 1 / xp.sqrt(_row_sums(band(kernel), dtype, sigma))
    return band(lambda rows, columns: kernel(rows, columns) * scale[rows] * scale[columns])


def gaussian(array: Array, sigma: Array | float, ndim: int) -> Array:
    """Filter by a Gaussian, as a symmetric positive definite operator that does not fade at the edges."""
    sigma = sigma if isinstance(sigma, jax.Array) else float(sigma)
    return separable([_gaussian_matrix(size, sigma, array.dtype) for size in array.shape[-ndim:]], array)


def averaging_matrix(size: int, extent: Any, centres: Any, width: Any, sigma: Any) -> Matrix:
    """Return the matrix that averages the first `extent` of `size` voxels around each of `centres`.

    The kernel is a box of `width` voxels blurred by a Gaussian. A centre beyond the extent repeats the edge.
    """
    xp, dtype = namespace(extent, centres, width, sigma), centres.dtype
    centres, scale = xp.minimum(centres, extent - 1), 2**0.5 * xp.maximum(sigma, 1e-3)
    reach = width / 2 + 3 * scale

    def box(distance: Array) -> Array:
        return erf((distance + width / 2) / scale) - erf((distance - width / 2) / scale)

    def kernel(centres: Array, index: Any) -> Array:
        distance = index - centres
        near = (index < extent) & (xp.abs(distance) < reach)
        return xp.where(near, compute_where(near, box, xp.zeros_like(distance), distance), 0)

    if not bands.is_large(len(centres), size):
        # XLA computes ahead what follows from a NumPy constant, but not what follows from its own `arange`.
        whole = kernel(centres[:, None], np.arange(size, dtype=dtype)[None])
        return whole / whole.sum(1, keepdims=True)
    band = functools.partial(bands.around, centres=centres, reach=reach, size=size)
    sums = _row_sums(band(lambda rows, columns: kernel(centres[rows], columns.astype(dtype))), dtype, centres)
    return band(lambda rows, columns: kernel(centres[rows], columns.astype(dtype)) / sums[rows])


def halving_matrix(size: int, last: Array) -> Matrix:
    """Return the matrix that keeps each voxel and puts one between neighbours, by Lanczos's windowed sinc.

    Voxels beyond `last` count as that one.
    """
    xp, index = namespace(last), np.arange(size, dtype=last.dtype)
    offsets = np.arange(1 - LOBES, 1 + LOBES, dtype=last.dtype)
    between = np.sinc(offsets - 0.5) * np.sinc((offsets - 0.5) / LOBES)
    taps = np.tile(np.array([offsets == 0, between / between.sum()], last.dtype), (size, 1))[:-1]
    sources = xp.clip(index.repeat(2)[:-1, None] + offsets[None], 0, last)
    if bands.is_large(len(taps), size):
        return bands.Band(sources.astype(np.int32), taps, size)
    return xp.where(sources[..., None] == index[None, None], taps[..., None], 0).sum(1)


def _each_matrix(sizes: Sequence[int], *settings: Any) -> list[Array]:
    return list(map(averaging_matrix, sizes, *settings))


@with_numpy_form(_each_matrix)
def averaging_matrices(
    sizes: Sequence[int], extents: Any, centres: Sequence[Array], widths: Any, sigmas: Any
) -> list[Array]:
    """Return the `averaging_matrix` of each axis. They are cut from one stack, so that the kernel is compiled once."""
    count, dtype = max(map(len, centres)), centres[0].dtype
    extents, widths, sigmas = (jnp.asarray(x, dtype) for x in (extents, widths, sigmas))
    if bands.is_large(count, max(sizes)):
        return _each_matrix(sizes, extents, centres, widths, sigmas)
    stack = jnp.stack([namespace(x).pad(x, (0, count - len(x))) for x in centres])
    matrices = jax.vmap(functools.partial(averaging_matrix, max(sizes)))(extents, stack, widths, sigmas)
    return [matrix[: len(x), :size] for matrix, x, size in zip(unstack(matrices), centres, sizes, strict=True)]


def mean_where(average: Callable[[Array], Array], values: Array, chosen: Array) -> tuple[Array, Array]:
    """Return a linear filter's average of the chosen values alone, and the share of its weight that they have."""
    xp, share = namespace(values, chosen), average(chosen.astype(values.dtype))
    return average(xp.where(chosen, values, 0)) / xp.maximum(share, 1e-12), share


def any_within(flags: Array, width: int, padding: int) -> Array:
    """Return whether any flag is set in each window of `width` along every axis, after padding with False."""
    flags = namespace(flags).pad(flags, padding)
    for before in ((slice(None),) * axis for axis in range(flags.ndim)):
        covered = 1
        while step := min(covered, width - covered):  # Each pass doubles the window.
            flags, covered = flags[*before, :-step] | flags[*before, step:], covered + step
    return flags


def neighbours(array: Array, axis: int) -> tuple[Array, Array]:
    """Return each voxel's previous and next neighbour along an axis, with the border sample repeated."""
    axis %= array.ndim
    padded = jnp.pad(array, [(int(a == axis),) * 2 for a in range(array.ndim)], mode="edge")
    return jax.lax.slice_in_dim(padded, 0, -2, axis=axis), jax.lax.slice_in_dim(padded, 2, None, axis=axis)


def central_gradient(array: Array, spacing: Array) -> list[Array]:
    """Return the central differences along the last `len(spacing)` axes."""
    pairs = [neighbours(array, axis - len(spacing)) for axis in range(len(spacing))]
    return [(after - before) / (2 * step) for (before, after), step in zip(pairs, spacing, strict=True)]
