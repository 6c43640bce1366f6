"""The space halfway between two images.

Each formula treats both alike, term by term, so that swapping them gives the same grid down to the rounding.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxreg.backend.arrays import cast, is_traced, may_hold, namespace, stop_gradient, to_host
from jaxreg.backend.kernels import portable
from jaxreg.core.struct import unchecked
from jaxreg.image import geometry
from jaxreg.image.image import Image
from jaxreg.image.intensities import normalize
from jaxreg.image.pyramid import unchanged
from jaxreg.image.subject import Subject
from jaxreg.image.volume import Volume
from jaxreg.objective.models.parametric import Frame
from jaxreg.planning.symmetric import sizes_between
from jaxreg.transforms import Transform
from jaxreg.transforms.warping import warp, warp_labels

_AT_ODDS = 0.25
"""Two affines disagree if there and back misses an image's corners by this share of their distance from its centre."""


class Midpoint(NamedTuple):
    """The affine of the grid, and the matrix from its space to each image's."""

    affine: Array
    halves: list[Array]


def _miss(frame: Frame, round_trip: Array) -> Array:
    """Return the mean squared distance that a map moves an image's corners, over theirs from its centre."""
    axes = frame.affine[:-1, :-1] * frame.extent[None] / 2
    shift = geometry.map_points(round_trip, frame.centre) - frame.centre
    return (((round_trip[:-1, :-1] @ axes - axes) ** 2).sum() + (shift**2).sum()) / (axes**2).sum()


@portable()
def agreed(frames: list[Frame], matrices: list[Array], scores: list[Array]) -> list[Array]:
    """Return the geometric mean of the affines that were found each way, as a matrix and its inverse.

    Where they disagree, one is wrong, and the one with the higher score is used alone.
    """
    xp, (forth, back) = namespace(frames, matrices), cast(matrices, frames[0].affine.dtype)
    at_odds = _miss(frames[0], back @ forth) + _miss(frames[1], forth @ back) > 2 * _AT_ODDS**2
    forth, back = (
        xp.where(at_odds & (scores[0] < scores[1]), geometry.invert(back), forth),
        xp.where(at_odds & (scores[1] < scores[0]), geometry.invert(forth), back),
    )
    for _ in range(4):  # Denman and Beavers' iteration, which doubles the correct digits each time.
        forth, back = (forth + geometry.invert(back)) / 2, (back + geometry.invert(forth)) / 2
    return [forth, back]


def _half(own: Frame, other: Frame, matrix: Array) -> Array:
    """Return the linear map from the midpoint to an image: half of the stretch, and half of the turn between axes."""
    xp = namespace(own, other, matrix)
    axes, others = (x.affine[:-1, :-1] / (x.unit * x.spacing)[None] for x in (own, other))
    left, stretches, right = xp.linalg.svd(geometry.invert_linear(others) @ matrix[:-1, :-1] @ axes)
    first, _, second = xp.linalg.svd(xp.eye(own.ndim, dtype=axes.dtype) + (left @ right).T)
    return axes @ (right.T / xp.sqrt(stretches)[None]) @ right @ first @ second


@portable("shape")
def locate(frames: list[Frame], matrices: list[Array], shape: tuple[int, ...]) -> Midpoint:
    """Place a grid between two images, given the affine from each to the other."""
    xp, (one, two), (forth, back) = namespace(frames, matrices), stop_gradient(frames), stop_gradient(matrices)
    linear = [_half(one, two, forth), _half(two, one, back)]
    gaps = [
        geometry.invert_linear(half) @ (geometry.map_points(matrix, other.centre) - own.centre)
        for half, matrix, own, other in zip(linear, (back, forth), (one, two), (two, one), strict=True)
    ]
    centres = [(gaps[1] - gaps[0]) / 4, (gaps[0] - gaps[1]) / 4]
    halves = [
        geometry.homogeneous(half, own.centre - half @ centre)
        for half, own, centre in zip(linear, (one, two), centres, strict=True)
    ]
    # Near half a turn the two sides may choose different roots. Gradients always take this path.
    through = matrices[0] @ halves[0]
    differs = abs(stop_gradient(through) - halves[1])[:-1, :-1].max() > 1e-3 * abs(linear[1]).max()
    halves[1] = xp.where(differs, stop_gradient(through), halves[1]) + (through - stop_gradient(through))

    spacings, counts = [x.unit * x.spacing for x in (one, two)], np.array(shape, one.affine.dtype)
    spacing, width = sizes_between(spacings, [one.extent, two.extent])
    spacing, radii = xp.maximum(spacing, width / counts), [spacings[0] * one.extent / 2, spacings[1] * two.extent / 2]
    low, high = xp.maximum(*map(xp.subtract, centres, radii)), xp.minimum(*map(xp.add, centres, radii))
    return Midpoint(geometry.homogeneous(xp.diag(spacing), (low + high - spacing * (counts - 1)) / 2), halves)


@portable()
def _unpacked(volume: Volume) -> tuple[Array, Array]:
    """Return a volume's own intensities, channels last, with its edge repeated into any padding; and its weights."""
    xp, data = namespace(volume), volume.data
    for axis, end in enumerate(volume.extent, 1):
        if may_hold(end < data.shape[axis]):
            data = xp.take(
                data, xp.minimum(np.arange(data.shape[axis], dtype=np.int32), end.astype(np.int32) - 1), axis
            )
    data = data if volume.scale is None or volume.offset is None else volume.offset + volume.scale * data
    return xp.moveaxis(data, 0, -1), unchanged(volume).coverage()


def resample(
    source: tuple[Subject[Volume], Transform], affine: Array, shape: tuple[int, ...], how: str
) -> Subject[Volume]:
    """Pull a subject through a transform onto the grid. What lies outside its images has no weight."""
    subject, transform = source
    like = unchecked(Image, np.broadcast_to(np.zeros((), affine.dtype), shape), affine, None)

    def on_grid(data: Array, weights: Array | None) -> Volume:
        data, weights = to_host((data, weights))
        data = namespace(data).moveaxis(data, -1, 0)
        return Volume(data, weights, affine, np.array(shape, affine.dtype), has_holes=True)  # type: ignore[arg-type]

    def intensities(volume: Volume) -> Volume:
        data, weights = (unchecked(Image, x, volume.affine, None) for x in _unpacked(volume))
        whole = volume.weights is None and not is_traced(volume.extent) and data.shape == tuple(volume.extent)
        moved = warp(data, transform, like, how, np.nan).data
        return normalize(on_grid(moved, None if whole else warp(weights, transform, like).data), False)

    def labels(volume: Volume) -> Volume:
        return on_grid(
            warp_labels(unchecked(Image, _unpacked(volume)[0], volume.affine, None), transform, like, 0).data, None
        )

    return subject.map(intensities, labels)
