"""Transforms evaluated on a whole grid, a slab at a time: warping and Jacobians."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.backend.arrays import cast, concrete, float_type, is_traced, namespace, to_device, to_host
from jaxreg.backend.chunks import in_chunks
from jaxreg.backend.kernels import kernel, portable
from jaxreg.backend.loops import SLAB_SIZE, map_slabs, slab_rows
from jaxreg.backend.ops import contiguous, matmul, widest_float
from jaxreg.backend.separable import along, mix_components
from jaxreg.core.names import choose
from jaxreg.core.struct import altered
from jaxreg.image import geometry, voting
from jaxreg.image.image import Image
from jaxreg.image.interpolation import DEGREES, inside, nearest_offsets
from jaxreg.image.sampling import reader
from jaxreg.transforms.affine import Affine
from jaxreg.transforms.antialiasing import antialiased
from jaxreg.transforms.base import Transform, integrated
from jaxreg.transforms.composed import compose, dimension_of, linear_part, parts_of
from jaxreg.transforms.fields import BESIDE, DisplacementField, Field

Alignment = tuple[int, ...] | None

_ALIGNED = 2
"""NIfTI's code for the space of another image."""


def _alignment(transform: Transform, like: Image) -> Alignment:
    """If the transform starts with a field whose axes are the grid's, return the grid axis of each of them."""
    ndim = dimension_of(transform)
    if ndim not in (None, like.ndim):
        raise ValueError(f"The transform is {ndim}D, but the image is {like.ndim}D.")
    field = parts_of(transform)[0]
    if not isinstance(field, Field) or is_traced(field.affine, like.affine):
        return None
    relative = np.linalg.solve(np.asarray(field.affine, np.float64), np.asarray(like.affine, np.float64))[:-1, :-1]
    matters = np.abs(relative) > 1e-6 * np.abs(relative).max(1, keepdims=True)
    return tuple(map(int, matters.argmax(1))) if matters.sum() == like.ndim else None


class _GridMap:
    """A transform and then a matrix, applied to tensor-product grids of an image's voxel indices."""

    def __init__(self, transform: Transform, affine: Array, alignment: Alignment, after: Array | None = None) -> None:
        self.affine, self.alignment = affine, alignment
        parts: list[Any] = list(parts_of(cast(transform, affine.dtype)))
        self.field: Any = None if alignment is None else parts.pop(0)
        self.matrix: Any = np.eye(len(affine), dtype=affine.dtype) if after is None else after
        while parts and type(parts[-1]) is Affine:
            self.matrix = self.matrix @ geometry.with_last_row(parts.pop().matrix)
        self.between = [part._packed(affine.dtype) for part in parts]
        if self.field is not None:
            self.to_knots = geometry.invert(self.field._grid) @ affine
            # With the components first in memory, each slab reads them where they lie.
            xp = namespace(self.field.coefficients)
            first = contiguous(xp.moveaxis(self.field.coefficients, -1, 0))
            self.field = altered(self.field, coefficients=xp.moveaxis(first, 0, -1))

    def displacement(self, axes: Sequence[Array], derivative: int | None = None) -> Array:
        """Return the leading field's displacement, or its derivative along one of its own axes."""
        assert self.alignment is not None
        knots = [self.to_knots[i, j] * axes[j] + self.to_knots[i, -1] for i, j in enumerate(self.alignment)]
        return self.field._on_grid(knots, derivative).transpose(0, *np.argsort(self.alignment) + 1)

    def __call__(self, axes: Sequence[Array]) -> list[Array]:
        mesh = geometry.mesh(axes)
        if not self.between:
            points = geometry.map_coordinates(self.matrix @ self.affine, mesh)
            if self.field is None:
                return points
            moves = mix_components(self.matrix[:-1, :-1], self.displacement(axes))
            return [x + u for x, u in zip(points, moves, strict=True)]
        points = geometry.map_coordinates(self.affine, mesh)
        if self.field is not None:
            points = [x + u for x, u in zip(points, self.displacement(axes), strict=True)]
        joined = geometry.join(points)
        for part in self.between:
            joined = part._carry(joined)
        return geometry.map_coordinates(self.matrix, geometry.split(joined))


def _by_slabs(function: Callable[[list[Array]], Any], shape: Sequence[int], like: Array) -> Any:
    first, *rest = geometry.index_axes(shape, like)
    return map_slabs(lambda part: function([part, *rest]), first, rows=slab_rows(shape, 4 * SLAB_SIZE))


@portable("shape", "degree", "alignment")
def _resample(
    image: Image,
    transform: Transform,
    affine: Array,
    fill: Array,
    shape: tuple[int, ...],
    degree: int,
    alignment: Alignment,
) -> Array:
    source, affine = cast((image.affine, affine), float_type(image.data))
    to_voxels, read = _GridMap(transform, affine, alignment, geometry.invert(source)), reader(image, degree, fill)
    values = _by_slabs(lambda axes: read(to_voxels(axes)), shape, affine)
    return values.reshape(*shape, *image.data.shape[image.ndim :])


@portable("source_shape", "shape", "alignment")
def _chosen(
    transform: Transform,
    voters: Array | None,
    source: Array,
    affine: Array,
    source_shape: tuple[int, ...],
    shape: tuple[int, ...],
    alignment: Alignment,
) -> tuple[Array, Array]:
    """Return the voxel that each point copies, the nearest or the one that `voters` elect, and if it is inside."""
    source, affine = cast((source, affine), float_type(affine))
    to_voxels = _GridMap(transform, affine, alignment, geometry.invert(source))

    def slab(axes: list[Array]) -> tuple[Array, Array]:
        voxels = to_voxels(axes)
        offsets = nearest_offsets(source_shape, voxels) if voters is None else voting.elect(voters, voxels)
        return offsets, inside(source_shape, voxels)

    return _by_slabs(slab, shape, affine)


def volume_factors(image: Image, transform: Transform, like: Image, fill: Any) -> Array:
    """Return |det J| on the grid of `like`, but 1 where a warped image has a fill that this would change."""
    factors = abs(to_host(jacobian_determinant(transform := integrated(transform), like).data))
    if isinstance(fill, int | float) and (fill == 0 or math.isnan(fill)):
        return factors
    within = _chosen(transform, None, image.affine, like.affine, image.shape, like.shape, _alignment(transform, like))
    return namespace(factors, within).where(within[1], factors, 1)


@portable()
def modulated(values: Array, factors: Array) -> Array:
    return values * factors.astype(values.dtype).reshape(factors.shape + (1,) * (values.ndim - factors.ndim))


def _check_dimensions(image: Image, like: Image) -> None:
    if image.ndim != like.ndim:
        raise ValueError(f"The image is {image.ndim}D, but `like` is {like.ndim}D.")


def warp(
    image: Image,
    transform: Transform,
    like: Image,
    interpolation: str = "linear",
    fill: Any = 0.0,
    *,
    antialias: bool = False,
    modulate: bool = False,
) -> Image:
    """Pull an image onto the grid of `like`."""
    _check_dimensions(image, like)
    transform = integrated(transform)
    degree, alignment = choose("interpolation", interpolation, DEGREES), _alignment(transform, like)
    source = antialiased(image, transform, like) if antialias and degree else image
    data = _resample(source, transform, like.affine, fill, like.shape, degree, alignment)
    if modulate:
        data = modulated(data, volume_factors(image, transform, like, fill))
    return like.replace(data=to_device(data), _timing=image._timing)


def with_header_moved(image: Image, transform: Transform, like: Image | None) -> Image:
    """Return an image's own voxels, with the affine that puts them in fixed space. `like` is an image there."""
    linear = compose(transform)
    if not isinstance(linear, Affine):
        raise ValueError("Only a linear transform can be applied to the header alone, and this one is a deformation.")
    like = image.replace(_space=_ALIGNED) if like is None else like
    _check_dimensions(image, like)
    _alignment(linear, image)
    matrix, source, grid, placement = to_host((linear.matrix, image.affine, like.affine, like.placement))
    xp, dtype = namespace(matrix, source, grid), widest_float(matrix, source, grid)
    affine = matmul(geometry.invert(matrix.astype(dtype)), source.astype(dtype))
    if placement is not None:  # A slice moves into the plane of `like`.
        within = matmul(geometry.invert(grid.astype(dtype)), affine)
        columns = matmul(placement[:, np.array([0, 1, 3])].astype(dtype), within)
        placement = xp.concatenate([columns[:, :2], placement[:, 2:3].astype(dtype), columns[:, 2:]], 1)
    return like.replace(data=image.data, affine=affine, placement=placement, _timing=image._timing)


def warp_labels(
    labels: Image, transform: Transform, like: Image, fill: int | None = None, smooth: bool = False
) -> Image:
    """Pull a label map onto the grid of `like`. Values are copied, never computed."""
    _check_dimensions(labels, like)
    transform = integrated(transform)
    alignment = _alignment(transform, like)
    voters = voting.numbered(labels.data, labels.ndim) if smooth else None
    offsets, within = _chosen(transform, voters, labels.affine, like.affine, labels.shape, like.shape, alignment)
    # On the host where possible, because JAX would narrow 64-bit labels.
    xp = namespace(concrete(offsets), concrete(labels.data))
    extra = labels.data.shape[labels.ndim :]
    values = xp.asarray(labels.data).reshape(math.prod(labels.shape), *extra)[xp.asarray(offsets)]
    within = xp.asarray(within).reshape(like.shape + (1,) * len(extra))
    if fill is None:
        within = within | xp.all(xp.asarray(labels.data) != 0)
    elif not is_traced(fill) and np.asarray(fill).astype(values.dtype) != fill:
        raise ValueError(f"fill is {fill}, which labels of type {values.dtype} cannot hold.")
    data = xp.where(within, values, xp.asarray(0 if fill is None else fill, values.dtype))
    return like.replace(data=data, _timing=labels._timing)


@kernel(small=True)
def _volume_changes(mapping: tuple[Transform, Array], points: Array) -> Array:
    """Return the determinant of the mean of the Jacobians at some offsets from each point."""
    transform, offsets = mapping
    near = (points[None] + offsets[:, None]).reshape(-1, points.shape[-1])
    tangent = jax.linearize(transform, near)[1]
    moves = jnp.eye(points.shape[-1], dtype=points.dtype)
    columns = jax.vmap(lambda move: tangent(jnp.broadcast_to(move, near.shape)))(moves)
    return geometry.determinant(columns.reshape(len(moves), -1, *points.shape).mean(1).swapaxes(1, 2))


def _has_kinks(transform: Transform) -> bool:
    fields = jax.tree.leaves(transform, is_leaf=lambda x: isinstance(x, Field))
    return any(isinstance(field, DisplacementField) for field in fields)


@portable("shape", "alignment")
def _determinants(transform: Transform, affine: Array, shape: tuple[int, ...], alignment: Alignment) -> Array:
    mapping, ndim = _GridMap(transform, affine, alignment), len(shape)

    def by_bases(axes: Any) -> Any:
        volume = namespace(axes).full([len(x) for x in axes], geometry.determinant(mapping.matrix[:-1, :-1]))
        if mapping.field is None:
            return volume
        edges = mapping.field.affine[:-1, :-1]
        columns = [mapping.displacement(axes, j) + along(edges[:, j], 0, ndim + 1) for j in range(ndim)]
        return volume * geometry.determinant(columns) / geometry.determinant(edges)

    def at_points(axes: list[Array]) -> Any:
        points = geometry.join(geometry.map_coordinates(affine, geometry.mesh(axes)))
        return in_chunks(_volume_changes, (packed, offsets), points)

    if mapping.between:
        packed = cast(transform, affine.dtype)._packed(affine.dtype)
        sides = np.array([[-BESIDE], [BESIDE]] if _has_kinks(transform) else [[0]], affine.dtype)
        offsets = sides * affine[:-1, :-1].sum(1)[None]
        return _by_slabs(at_points, shape, affine)
    return _by_slabs(by_bases, shape, affine)


def jacobian_determinant(transform: Transform, like: Image) -> Image:
    """Return det J at each voxel of `like`, from analytic derivatives. At a kink they are the mean of both sides."""
    affine, transform = cast(like.affine, float_type(like.data)), integrated(transform)
    return like.replace(data=to_device(_determinants(transform, affine, like.shape, _alignment(transform, like))))


@portable("shape", "alignment")
def _displacements(transform: Transform, affine: Array, shape: tuple[int, ...], alignment: Alignment) -> Array:
    mapping = _GridMap(transform, affine, alignment)

    def slab(axes: list[Array]) -> Array:
        points = geometry.map_coordinates(affine, geometry.mesh(axes))
        return geometry.join([y - x for x, y in zip(points, mapping(axes), strict=True)])

    return _by_slabs(slab, shape, affine)


def displacement_field(transform: Transform, like: Image) -> Image:
    """Return T(x) - x at each voxel of `like`, with the RAS components along a last axis."""
    affine, transform = cast(like.affine, float_type(like.data)), integrated(transform)
    return like.replace(data=to_device(_displacements(transform, affine, like.shape, _alignment(transform, like))))


def tabulated(transform: Transform, like: Image) -> Transform:
    """Return a transform that agrees on the grid of `like`, and is quick to apply there again and again."""
    _, *later = parts = parts_of(transform := integrated(transform))
    affines = [part for part in parts if type(part) is Affine]
    if affines == list(parts) or (affines == later and _alignment(transform, like) is not None):
        return transform
    linear = linear_part(transform, like.ndim)  # It stays apart, as it decides the antialiasing.
    return compose(
        DisplacementField(displacement_field(compose(transform, linear.inverse()), like).data, like.affine), linear
    )


def is_reflected(determinants: np.ndarray) -> bool:
    """Whether det J is negative at most points. The folds of such a transform are where it is not."""
    return bool(np.count_nonzero(determinants < 0) > determinants.size / 2)
