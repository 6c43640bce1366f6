"""Transforms evaluated on a whole grid, a slab at a time: warping and Jacobians."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.image import geometry
from jaxreg.image.image import Image
from jaxreg.image.interpolation import DEGREES, cubic_coefficients, inside, interpolate, nearest_offsets
from jaxreg.image.kernels import SLAB_SIZE, kernel, map_slabs, slab_rows
from jaxreg.names import choose
from jaxreg.transforms.base import Transform
from jaxreg.transforms.composed import dimension_of, parts_of
from jaxreg.transforms.fields import Field

Alignment = tuple[int, ...] | None


def _alignment(transform: Transform, like: Image) -> Alignment:
    """If the transform starts with a field whose axes are the grid's, return the grid axis of each of them."""
    ndim = dimension_of(transform)
    if ndim not in (None, like.ndim):
        raise ValueError(f"The transform is {ndim}D, but the image is {like.ndim}D.")
    field = parts_of(transform)[0]
    if not isinstance(field, Field) or geometry.is_traced(field.affine, like.affine):
        return None
    relative = np.linalg.solve(np.asarray(field.affine, np.float64), np.asarray(like.affine, np.float64))[:-1, :-1]
    matters = np.abs(relative) > 1e-6 * np.abs(relative).max(1, keepdims=True)
    return tuple(map(int, matters.argmax(1))) if matters.sum() == like.ndim else None


def _positions(transform: Transform, affine: Array, axes: Sequence[Array], alignment: Alignment) -> Array:
    """Return the moving-space position of each point of a tensor-product grid of voxel indices."""
    points = geometry.join(geometry.map_coordinates(affine, geometry.mesh(axes)))
    if alignment is None:
        return transform(points)
    field, *rest = parts_of(transform)
    assert isinstance(field, Field)
    relative = geometry.invert(field.affine) @ affine
    displacement = field._on_grid([relative[i, j] * axes[j] + relative[i, -1] for i, j in enumerate(alignment)])
    points = points + displacement.transpose(*(np.argsort(alignment) + 1), 0)
    for part in rest:
        points = part(points)
    return points


def _by_slabs(function: Callable[[list[Array]], Any], shape: Sequence[int], dtype: Any) -> Any:
    first, *rest = geometry.index_axes(shape, dtype)
    return map_slabs(lambda rows: function([rows, *rest]), first, rows=slab_rows(shape, 4 * SLAB_SIZE))


def _voxels(transform: Transform, source: Array, affine: Array, axes: list[Array], alignment: Alignment) -> list[Array]:
    return geometry.map_coordinates(
        geometry.invert(source), geometry.split(_positions(transform, affine, axes, alignment))
    )


@kernel("shape", "degree", "alignment")
def _resample(
    image: Image,
    transform: Transform,
    affine: Array,
    fill: Array,
    shape: tuple[int, ...],
    degree: int,
    alignment: Alignment,
) -> Array:
    dtype = geometry.float_type(image.data)
    transform, source, affine = geometry.cast((transform, image.affine, affine), dtype)
    channels = jnp.moveaxis(image.data.astype(dtype).reshape(*image.shape, -1), -1, 0)
    if degree == 3:
        # The prefilter would spread one missing voxel over the whole image.
        missing = jnp.where(jnp.isfinite(channels), 0, jnp.nan).astype(dtype)
        finite = channels + missing
        channels = cubic_coefficients(jnp.where(jnp.isnan(finite), jnp.nanmean(finite), channels), image.ndim) + missing

    def slab(axes: list[Array]) -> Array:
        voxels = _voxels(transform, source, affine, axes, alignment)
        values = jax.vmap(lambda channel: interpolate(channel, voxels, degree), out_axes=-1)(channels)
        return jnp.where(inside(image.shape, voxels)[..., None], values, jnp.asarray(fill, dtype))

    return _by_slabs(slab, shape, dtype).reshape(*shape, *image.data.shape[image.ndim :])


@kernel("source_shape", "shape", "alignment")
def _nearest(
    transform: Transform,
    source: Array,
    affine: Array,
    source_shape: tuple[int, ...],
    shape: tuple[int, ...],
    alignment: Alignment,
) -> tuple[Array, Array]:
    transform, source = geometry.cast((transform, source), affine.dtype)

    def slab(axes: list[Array]) -> tuple[Array, Array]:
        voxels = _voxels(transform, source, affine, axes, alignment)
        return nearest_offsets(source_shape, voxels), inside(source_shape, voxels)

    return _by_slabs(slab, shape, affine.dtype)


def _check_dimensions(image: Image, like: Image) -> None:
    if image.ndim != like.ndim:
        raise ValueError(f"The image is {image.ndim}D, but `like` is {like.ndim}D.")


def warp(image: Image, transform: Transform, like: Image, interpolation: str = "linear", fill: Any = 0.0) -> Image:
    """Pull an image onto the grid of `like`."""
    _check_dimensions(image, like)
    degree, alignment = choose("interpolation", interpolation, DEGREES), _alignment(transform, like)
    return like.replace(data=_resample(image, transform, like.affine, fill, like.shape, degree, alignment))


def warp_labels(labels: Image, transform: Transform, like: Image, fill: int | None = None) -> Image:
    """Pull a label map onto the grid of `like`. Values are copied, never computed."""
    _check_dimensions(labels, like)
    affine, alignment = jnp.asarray(like.affine, geometry.float_type(like.affine)), _alignment(transform, like)
    offsets, within = _nearest(transform, labels.affine, affine, labels.shape, like.shape, alignment)
    # On the host where possible, because JAX would narrow 64-bit labels.
    xp: Any = jnp if geometry.is_traced(offsets, labels.data) else np
    extra = labels.data.shape[labels.ndim :]
    values = xp.asarray(labels.data).reshape(math.prod(labels.shape), *extra)[xp.asarray(offsets)]
    within = xp.asarray(within).reshape(like.shape + (1,) * len(extra))
    if fill is None:
        within = within | xp.all(xp.asarray(labels.data) != 0)
    elif not geometry.is_traced(fill) and np.asarray(fill).astype(values.dtype) != fill:
        raise ValueError(f"fill is {fill}, which labels of type {values.dtype} cannot hold.")
    return like.replace(data=xp.where(within, values, xp.asarray(0 if fill is None else fill, values.dtype)))


@kernel("shape", "alignment")
def _determinants(transform: Transform, affine: Array, shape: tuple[int, ...], alignment: Alignment) -> Array:
    transform = geometry.cast(transform, affine.dtype)

    def slab(axes: list[Array]) -> Array:
        def shifted(shift: Array) -> Array:
            return _positions(transform, affine, [x + s for x, s in zip(axes, shift, strict=True)], alignment)

        tangent = jax.linearize(shifted, jnp.zeros_like(affine[0, :-1]))[1]
        columns = [geometry.split(tangent(axis)) for axis in jnp.eye(len(shape), dtype=affine.dtype)]
        return geometry.determinant(columns) / geometry.determinant(affine[:-1, :-1])

    return _by_slabs(slab, shape, affine.dtype)


def jacobian_determinant(transform: Transform, like: Image) -> Image:
    """Return det J at each voxel of `like`, from the transform's analytic derivatives."""
    affine = jnp.asarray(like.affine, geometry.float_type(like.data))
    return like.replace(data=_determinants(transform, affine, like.shape, _alignment(transform, like)))


@kernel("shape", "alignment")
def _displacements(transform: Transform, affine: Array, shape: tuple[int, ...], alignment: Alignment) -> Array:
    transform = geometry.cast(transform, affine.dtype)

    def slab(axes: list[Array]) -> Array:
        points = geometry.join(geometry.map_coordinates(affine, geometry.mesh(axes)))
        return _positions(transform, affine, axes, alignment) - points

    return _by_slabs(slab, shape, affine.dtype)


def displacement_field(transform: Transform, like: Image) -> Image:
    """Return T(x) - x at each voxel of `like`, with the RAS components along a last axis."""
    affine = jnp.asarray(like.affine, geometry.float_type(like.data))
    return like.replace(data=_displacements(transform, affine, like.shape, _alignment(transform, like)))
