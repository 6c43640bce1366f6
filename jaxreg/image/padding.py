"""Telling what was not measured from what is dark.

Both are flat regions that reach a corner of the image. They differ in their border. A machine draws that of its field
of view, so it is convex, a circle or a plane; an organ's outline is none of these. And an image whose outline is its
only detail, such as a binary mask, keeps it whatever its shape.
"""

import functools
import operator
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxreg.backend.arrays import may_hold, namespace
from jaxreg.backend.kernels import portable
from jaxreg.backend.loops import apply_if, cond, map_alike
from jaxreg.backend.ops import largest, select, take
from jaxreg.backend.separable import along
from jaxreg.core import trees
from jaxreg.image import geometry
from jaxreg.image.filters import any_within
from jaxreg.image.interpolation import inside, nearest_offsets
from jaxreg.image.volume import Volume

_SIDE = 128
"""Shapes are judged on sections through the middle of the contents, with so many samples along each side."""
_CONVEX = {2: 0.8, 3: 0.95}
"""The share of a drawn border that lies on its convex hull. A picture's may have gaps, where a fan's rim is dark. A
volume's must have none, since thick slices give any organ straight sides."""
_STRAIGHT = 0.18
"""The share of it that lies on one line, in some section. The flank of an oval has less."""
_FRAME_NOISE = 0.08
"""Stray light and compression change a photograph's frame by less than this share of the range."""
_ABRUPT = 2.5
"""Contents are cut if they start this many times as abruptly as a ball of their size would."""
_RIM = 1.4
"""The width of a border, in samples: the diagonal of one."""
_NEARLY_ALL = 0.9
"""The most that is asked of any share, since voxels and noise take the rest."""
_LAG = 3
"""Detail is what samples this far apart share. Noise that was interpolated reaches less far."""


class _Findings(NamedTuple):
    """What the sections show.

    Attributes:
        value: of the flat region, with the channels summed.
        tolerance: within which a voxel has that value.
        circle: the centre of a round frame as an index, and its radius along each axis. That is infinite if none.
        framed: whether all that is flat around the contents is padding.
        cut: whether contents that are not framed may still be cut by planes.
    """

    value: Array
    tolerance: Array
    circle: Array
    framed: Array
    cut: Array


def _read(volume: Volume, index: geometry.Coordinates) -> Array:
    """Return the sum of the channels at the nearest voxels, with NaN for what is not finite."""
    xp = namespace(volume)
    index = [xp.minimum(x, n - 1) for x, n in zip(xp.broadcast_arrays(*index), volume.extent, strict=True)]
    values = take(volume.data.reshape(len(volume.data), -1), nearest_offsets(volume.data.shape[1:], index)).sum(0)
    return xp.where(xp.isfinite(values), values, xp.nan)


def _corner_value(volume: Volume) -> tuple[Array, Array]:
    """Return the value of most corners, or the least of several such, and whether it is exactly constant in one."""
    xp, ndim = namespace(volume), volume.ndim
    bits = np.indices((2,) * ndim).reshape(ndim, -1).astype(volume.data.dtype)
    blocks = _read(volume, [abs(x[:, None] * (n - 1) - x[None]) for x, n in zip(bits, volume.extent, strict=True)])
    values, constant = blocks[:, 0], (blocks == blocks[:, :1]).all(1)
    votes = xp.sum((values[:, None] == values[None]) & constant[None], 1)
    commonest = xp.where(votes == votes.max(), values, xp.inf).min()
    return xp.where(constant.any(), commonest, xp.sort(values)[len(values) // 2 - 1]), constant.any()


def _sections(volume: Volume, value: Array) -> tuple[Array, Array]:
    """Return sections with shape (section, side, side), and the voxels between their samples along both sides."""
    xp, ndim, dtype = namespace(volume), volume.ndim, volume.data.dtype
    spread = [
        x * n - 0.5 for x, n in zip(geometry.spread_points(_SIDE**2, ndim).astype(dtype).T, volume.extent, strict=True)
    ]
    filled = (abs(_read(volume, spread) - value) > 0).astype(dtype)
    middle, steps = [trees.divide(x @ filled, filled.sum()) for x in spread], volume.extent / _SIDE
    pairs, planes = [(0, 1), (0, 2), (1, 2)][: 2 * ndim - 3], []
    for pair in pairs:
        lines = geometry.mesh([(xp.arange(_SIDE, dtype=dtype) + 0.5) * steps[axis] - 0.5 for axis in pair])
        planes.append(xp.broadcast_arrays(*(lines[pair.index(a)] if a in pair else middle[a] for a in range(ndim))))
    return _read(volume, [xp.stack(x) for x in zip(*planes, strict=True)]), steps[np.array(pairs)]


def _borders(filled: Array, dtype: np.dtype) -> tuple[Array, Array, Array]:
    """Return both ends of each section's rows and columns, which of them exist, and which lie within the image."""
    xp, side = namespace(filled), filled.shape[-1]
    lines = xp.stack([filled, filled.swapaxes(1, 2)], 1)
    ends = xp.stack([xp.argmax(lines, -1), side - 1 - xp.argmax(lines[..., ::-1], -1)], 2).astype(dtype)
    rows = xp.broadcast_to(xp.arange(side, dtype=dtype), ends[:, 0].shape)
    points = xp.stack([xp.stack([rows, ends[:, 0]], -1), xp.stack([ends[:, 1], rows], -1)], 1)
    exist = xp.broadcast_to(lines.any(-1)[:, :, None], ends.shape)
    free = exist & (ends > 0) & (ends < side - 1)
    return points.reshape(len(filled), -1, 2), exist.reshape(len(filled), -1), free.reshape(len(filled), -1)


def _is_drawn(filled: Array, steps: Array, ndim: int) -> Array:
    """Return whether the border is convex in every section, and has a straight part in one."""
    xp, angles = namespace(filled), np.linspace(0, 2 * np.pi, 2 * _SIDE, endpoint=False)
    points, exist, free = _borders(filled, steps.dtype)
    heights = points * xp.minimum(steps, 1)[:, None] @ np.array([np.cos(angles), np.sin(angles)], steps.dtype)
    touching = xp.where(exist[..., None], heights, -xp.inf).max(1, keepdims=True) - heights < _RIM
    count, touching = free.sum(1, steps.dtype), touching & free[..., None]
    convex = touching.any(2).sum(1, steps.dtype) >= _CONVEX[ndim] * count
    # Any short border is convex and straight, such as that of a dark corner. A wide cylinder's sides are the array's.
    straight = touching.sum(1, steps.dtype).max(1) >= _STRAIGHT * xp.maximum(count, 2 * _SIDE)
    return convex.all() & (straight | (count == 0)).any() & (count.max() > _SIDE / 4)


def _circle(change: Array, tolerance: Array, least_step: Array, cell: Array, rim: Array) -> tuple[Array, Array, Array]:
    """Return the centre and radius of the circle that has the most of a picture's border on its rim.

    Also return how much it is like a frame: that share of the border, times the share of what lies beyond that is flat.
    It is zero unless the contents start with a step, as a blob's do not.
    """
    xp, filled = namespace(change), change > tolerance
    points, _, free = (x[0] for x in _borders(filled, cell.dtype))
    points, count = (points + 0.5) * cell[None], free.sum(dtype=cell.dtype)
    picks = (xp.asarray(geometry.spread_points(_SIDE, 3).T, cell.dtype) * count).astype(xp.int32)
    first, *others = points[xp.argsort(~free, stable=True)[picks]]
    a, b = (x - first for x in others)
    bisected = xp.sum(a**2, 1, keepdims=True) * b - xp.sum(b**2, 1, keepdims=True) * a
    offsets = xp.stack([bisected[:, 1], -bisected[:, 0]], 1) / (2 * (a[:, :1] * b[:, 1:] - a[:, 1:] * b[:, :1]))
    centres, radii = first + offsets, xp.linalg.norm(offsets, axis=1)
    on_rim = (abs(xp.linalg.norm(points[None] - centres[:, None], axis=2) - radii[:, None]) < rim / 2) & free[None]
    votes = xp.where(radii < _SIDE * cell.max(), on_rim.sum(1, cell.dtype), 0)
    centre, radius = centres[xp.argmax(votes)], radii[xp.argmax(votes)]
    across, down = geometry.mesh([(np.arange(_SIDE, dtype=cell.dtype) + 0.5) * cell[n] - centre[n] for n in (0, 1)])
    depth = (radius - xp.sqrt(across**2 + down**2)) / rim
    beyond, edge = depth < -1, (depth > 0) & (depth < 1) & filled[0]
    steps = xp.where(edge, change[0] - least_step, 0).sum() > 0
    flat = trees.divide((beyond & ~filled[0]).sum(dtype=cell.dtype), beyond.sum(dtype=cell.dtype))
    return centre, radius, xp.where(steps, votes.max() * flat / xp.maximum(count, _SIDE), 0)


def _has_detail(sections: Array, filled: Array) -> Array:
    """Return whether the contents vary smoothly: they are neither uniform, nor noise alone, nor a few labels."""
    xp, dtype = namespace(sections), sections.dtype
    filled = filled[:, :-_LAG] & filled[:, _LAG:]
    filled = filled[:, :, _LAG:-_LAG] & filled[:, :, : -2 * _LAG] & filled[:, :, 2 * _LAG :]
    first, second = (x[:, :, _LAG:-_LAG] for x in (sections[:, :-_LAG], sections[:, _LAG:]))
    count = filled.sum(dtype=dtype)

    def mean(values: Array) -> Array:
        return trees.divide(xp.where(filled, values, 0).sum(), count)

    # Among n independent samples, chance gives a correlation of about 1 / √n.
    level, independent = mean(first), count / _LAG**2
    shared = mean((first - level) * (second - level)) * xp.sqrt(independent) > 2 * mean((first - level) ** 2)
    return shared & (mean((first != second).astype(dtype)) > 0.5)


def _shape(none: _Findings, volume: Volume, constant: Array) -> _Findings:
    xp, ndim, value = namespace(volume), volume.ndim, none.value
    sections, steps = _sections(volume, value)
    change = xp.nan_to_num(abs(sections - value))
    cut = constant & _has_detail(sections, change > 0)
    found = none._replace(framed=cut & _is_drawn(change > 0, steps, ndim), cut=cut)
    if ndim > 2:
        return found
    # The mean of the upper values, which unlike the greatest is not that of a glint.
    spacing, tolerance = geometry.spacing_of(volume.affine), _FRAME_NOISE * largest(change.ravel(), 4 * _SIDE).mean()
    # The rim of a lens is blurred and fringed, and that of a perfect circle is still a staircase of voxels.
    rim = _RIM * xp.maximum((steps[0] * spacing).mean(), spacing.max())
    exact, noisy = map_alike(
        lambda x: (*_circle(change, x, 2 * tolerance, steps[0] * spacing, rim), x), [0 * tolerance, tolerance]
    )
    centre, radius, share, tolerance = select(exact[2] > noisy[2], exact, noisy)
    # An oval lies partly on a circle's rim. So more is asked where the rim is wider than a full-sized frame's.
    coarseness = xp.maximum(rim / radius * _SIDE / (3 * _RIM), 1)
    is_round = (share > xp.minimum(coarseness / 2, _NEARLY_ALL)) & _has_detail(sections, change > tolerance)
    circle = xp.stack([centre / spacing - 0.5, (radius - rim) / spacing])
    return select(is_round, _Findings(value, tolerance, circle, is_round, is_round), found)


@portable()
def _examine(volume: Volume) -> _Findings:
    xp, (value, constant) = namespace(volume), _corner_value(volume)
    circle = xp.stack([0 * volume.extent, xp.full_like(volume.extent, xp.inf)])
    none = _Findings(value, xp.zeros_like(value), circle, xp.bool_(False), xp.bool_(False))
    return apply_if(constant | (volume.ndim == 2), _shape, none, volume, constant)


def _beyond_cuts(areas: Array, sizes: Array) -> Array:
    """From the area of each plane across each axis, find those at or beyond an abrupt end of the contents."""
    xp, index, sizes = namespace(areas), np.arange(areas.shape[1], dtype=areas.dtype)[None], sizes[:, None]
    first, last = xp.where(areas > 0, index, sizes).min(1)[:, None], xp.where(areas > 0, index, 0).max(1)[:, None]
    ball = (6 / (last - first + 1)) ** ((len(areas) - 1) / 2)  # Its second plane, over its middle one.
    least = xp.minimum(_ABRUPT * ball, _NEARLY_ALL) * areas.max(1)[:, None]
    starts, ends = (xp.where(index == x, areas, 0).max(1)[:, None] > least for x in (first + 1, last - 1))
    return (starts & (first > 0) & (index <= first)) | (ends & (last < sizes - 1) & (index >= last))


def _around(filled: Array, volume: Volume, found: _Findings, index: list[Array]) -> Array:
    """Return the flat voxels that see the edge of the image along an axis, and those next to them."""
    xp, outside = namespace(filled), []
    for axis, x in enumerate(index):
        first, after = (xp.argmax(f, axis, keepdims=True).astype(x.dtype) for f in (filled, xp.flip(filled, axis)))
        outside.append((x < first) | (x >= x.size - after) | ~filled.any(axis, keepdims=True))
    flat = functools.reduce(operator.or_, outside) & inside(volume.extent, index)
    beyond = sum(((x - centre) / radius) ** 2 for x, centre, radius in zip(index, *found.circle, strict=True)) > 1
    return any_within(flat, 3, 1) | beyond


def _cut_off(filled: Array, volume: Volume) -> Array:
    xp, axes, dtype = namespace(filled), range(filled.ndim), volume.extent.dtype
    areas = [filled.sum(tuple(a for a in axes if a != axis), dtype) for axis in axes]
    cuts = _beyond_cuts(xp.stack([xp.pad(x, (0, max(filled.shape) - len(x))) for x in areas]), volume.extent)
    return functools.reduce(operator.or_, [along(cuts[a, :n], a, filled.ndim) for a, n in enumerate(filled.shape)])


@portable()
def _mark(volume: Volume, found: _Findings) -> Array:
    index = geometry.mesh(geometry.index_axes(volume.data.shape[1:], volume.data))
    grey = volume.data[0] if len(volume.data) == 1 else volume.data.sum(0)
    filled = (grey > found.value + found.tolerance) | (grey < found.value - found.tolerance)
    filled &= inside(volume.extent, index)
    return cond(
        found.framed, lambda: _around(filled, volume, found, index), lambda: found.cut & _cut_off(filled, volume)
    )


def without_padding(volume: Volume) -> Volume:
    """Return a volume whose padding has no weight, and is a hole in the data."""
    found = _examine(volume)
    if not (may_hold(found.cut) and may_hold((missing := _mark(volume, found)).any())):
        return volume
    return volume.replace(data=namespace(volume, missing).where(missing[None], np.nan, volume.data), has_holes=True)
