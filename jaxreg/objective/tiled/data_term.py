"""A metric on a grid of samples, and its gradient, a tile at a time.

The programs take tiles of a fixed size and a packed moving image, so every image and level shares them. NumPy carries
the model to a tile's samples, and the forces on them back, by small matrix products.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.core import trees, workers
from jaxreg.core.arrays import to_device
from jaxreg.core.fusion import together
from jaxreg.core.kernels import bound, kernel
from jaxreg.image.filters import any_within
from jaxreg.image.packed import PackedImage
from jaxreg.image.separable import apply_along
from jaxreg.metrics.tiled import Tile, Tiled, tiled
from jaxreg.objective.boxes import Box, Patch, cover
from jaxreg.objective.cost import Objective
from jaxreg.objective.models import FieldModel, LinearModel
from jaxreg.objective.samplers import Samples

_LARGE, _SMALL = 33_040, 12_560
"""The samples on each lattice of a tile. A large one about fills a core's cache. A level that fits a small one takes
that. With powers of two, the arrays of a tile would compete for the same few lines of the cache."""
_STREAM = 3
"""With fewer tiles for each, threads lose more in waiting for Python's lock than they gain."""
_FLAT = 1e-5
"""Intensities this close are the same, but for the rounding of a blur."""


class _Carrier(NamedTuple):
    """A model as a spline of positions in the moving image. A linear one is a spline between the image's corners.

    Attributes:
        bases: for each axis, the matrices from control points to samples.
        points: from the parameters to the control points, with shape (d, *grid).
        pull: from the parameters and the forces on the control points to the gradient.
    """

    bases: Sequence[np.ndarray]
    points: Callable[[Any], Any]
    pull: Callable[[Any, Any], Any]

    @classmethod
    def of(cls, objective: Objective, axes: Sequence[np.ndarray]) -> "_Carrier":
        model, matrix = objective.model, objective.index_matrix
        assert matrix is not None
        if isinstance(model, FieldModel):
            assert objective.control_points is not None
            back = model.axes_in(matrix).T
            return cls(model.grid.bases(axes), objective.control_points, lambda _, x: apply_along(back, x, 0))
        assert isinstance(model, LinearModel)
        extent, sides = np.asarray(model.frame.extent), (2,) * len(axes)
        corners = np.indices(sides).reshape(len(axes), -1) * extent[:, None]
        corners = np.vstack([corners, np.ones(corners.shape[1])]).astype(extent.dtype)
        return cls(
            [np.stack([1 - x / n, x / n], -1) for x, n in zip(axes, extent, strict=True)],
            lambda params: ((matrix @ model.matrix(params))[:-1] @ corners).reshape(-1, *sides),
            lambda params, forces: model.pull(params, matrix, forces.reshape(len(axes), -1) @ corners.T),
        )


@kernel(small=True)
def _prepare(metric: Tiled, tile: Tile, warped: Array) -> tuple[Any, Any]:
    return metric.prepare(tile, warped)


@kernel(small=True)
def _sums(metric: Tiled, tile: Tile, warped: Array) -> Array:
    return metric.sums(tile, warped)


@kernel(small=True, hot=True)
def _warp(metric: Tiled, tile: Tile, moving: PackedImage, positions: Array) -> tuple[Array, list[Array], Array]:
    """Return the warped samples, their slopes along each axis, and the metric's sums."""
    channels = moving.with_gradient(jnp.unstack(positions), metric.label(tile))
    warped, *slopes = map(jnp.stack, zip(*channels, strict=True))
    return warped, slopes, metric.sums(tile, warped)


@kernel(small=True, hot=True)
def _forces(
    metric: Tiled, tile: Tile, prepared: Any, warped: Array, slopes: list[Array], sums: Array
) -> tuple[Array, Sequence[Array]]:
    """Given the sums of all tiles, return the whole's cost and this one's, and the force on each of its positions."""
    total, pull = jax.value_and_grad(metric.total)(sums)

    def parts(warped: Array) -> tuple[Array, Array]:
        return metric.local(tile, prepared, warped), metric.sums(tile, warped)

    (local, _), backward = jax.vjp(parts, warped)
    (force,) = backward((jnp.ones_like(local), pull))
    return jnp.stack([total, local]), together([sum(x[1:], x[0]) for x in (force * slope for slope in slopes)])


def _weigh(objective: Objective, moving: PackedImage, samples: Samples, carrier: _Carrier, params: Any) -> Any:
    """Return the warped image and the weights at every sample."""
    image, grid, points = objective.moving, samples.weights.shape[1:], carrier.points(params)
    mask = None if image.weights is None else PackedImage.of(image.weights[None], points.dtype, image.last)
    warped: Any = np.zeros(samples.values.shape, points.dtype)
    weights: Any = np.zeros(samples.weights.shape, points.dtype)

    def weigh(box: Box) -> None:
        positions = list(box.view(Patch(carrier.bases, box).evaluate(points, math.prod(box.shape))))
        warped[..., *box.own] = moving.at(positions)
        found = samples.weights[..., *box.own] * image.fade_at(positions)
        weights[..., *box.own] = found if mask is None else found * mask.at(positions)[0]

    rows = max(1, _LARGE // math.prod(grid[1:]))
    counted = samples.weights.any((0, *range(2, len(grid) + 1)))
    slabs = [slice(n, min(n + rows, grid[0])) for n in range(0, grid[0], rows) if counted[n : n + rows].any()]
    workers.each(weigh, (Box.around([slab, *(slice(0, n) for n in grid[1:])], grid, 0) for slab in slabs))
    return warped, weights


def _wanted(fixed: Any, warped: Any, weights: Any, reach: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the places that have weight and are near something other than background, and each image's background.

    That is the value of the first sample with weight. Where both images have it, there is no force and no window
    has a variance. The margin lets an outline move a little.
    """
    counted = weights > 0
    first = np.unravel_index(np.argmax(counted), counted.shape)
    backgrounds = [values[:, *first] for values in (fixed, warped)]
    busy = np.zeros(counted.shape, bool)
    for values, background in zip((fixed, warped), backgrounds, strict=True):
        for channel, level in zip(values, background, strict=True):
            busy |= ~(np.abs(channel - level) <= _FLAT)
    margin = reach + 2
    return counted.any(0) & any_within((busy & counted).any(0), 2 * margin + 1, margin), backgrounds


class _Piece(NamedTuple):
    """One tile's part of the model, and the two programs with the tile's arguments."""

    patch: Patch
    warp: Callable[..., tuple[Array, list[Array], Array]]
    forces: Callable[..., tuple[Array, Sequence[Array]]]


class TiledCost:
    """The data term of a level. Calling it gives the value and the gradient.

    Samples in no tile keep the value that they have at the start, which is the background.

    Attributes:
        overlap: as in `Batch`.
    """

    def __init__(self, objective: Objective, samples: Samples, start: Any) -> None:
        image, fixed = objective.moving, np.asarray(samples.values)
        self.carrier, self.moving = (
            _Carrier.of(objective, samples.sites.axes),
            PackedImage.of(image.values, start.dtype, image.last),
        )
        warped, weights = _weigh(objective, self.moving, samples, self.carrier, start)
        self.share, self.overlap = objective.shares(samples, weights)
        metric = tiled(objective.metric, fixed, warped, weights)

        wanted, backgrounds = _wanted(fixed, warped, weights, metric.reach)
        wanted.flat[0] |= not wanted.any()  # The cost of the whole comes with that of a tile.
        self.capacity = _SMALL if math.prod(n + metric.reach for n in wanted.shape) <= _SMALL else _LARGE
        boxes, share = cover(wanted, metric.reach, self.capacity), trees.divide(1.0, weights.sum())

        def build(box: Box) -> tuple[Patch, Tile, Any, Any]:
            counted = box.flatten(np.broadcast_to(share, wanted.shape), self.capacity, box.own)
            tile = to_device(Tile(*(box.flatten(x, self.capacity) for x in (fixed, weights)), counted, box.strides))  # type: ignore[call-arg, arg-type]
            prepared, survey = _prepare(metric, tile, box.flatten(warped, self.capacity)) if metric.reach else (None, 0)
            return Patch(self.carrier.bases, box), tile, prepared, np.asarray(survey)

        built = workers.each(build, boxes)
        adapted = to_device(metric.adapted(sum(survey for *_, survey in built)))
        self.pieces = [
            _Piece(patch, bound(_warp, adapted, tile, self.moving), bound(_forces, adapted, tile, prepared))
            for patch, tile, prepared, _ in built
        ]
        for box in boxes:
            weights[:, *box.own] = 0
        # One sample with the weight of all that are left out stands for them.
        rest, (dark, warped_dark) = weights.sum().reshape(1, 1), (x[:, None, None] for x in backgrounds)
        sample = Tile(dark, rest, share.reshape(1), boxes[0].strides)  # type: ignore[arg-type]
        if objective.compares_labels:
            warped_dark = (abs(warped_dark - dark) <= _FLAT).astype(dark.dtype)
        self.rest = np.asarray(_sums(metric, sample, warped_dark)) if rest else 0

    def __call__(self, params: Any, meanwhile: Callable[[], Any] = lambda: None) -> tuple[Any, Any]:
        """`meanwhile` is called twice, where this thread would otherwise wait for the programs."""
        points, numbers = self.carrier.points(params), range(len(self.pieces))

        def warp(piece: _Piece) -> Any:
            return piece.warp(piece.patch.evaluate(points, self.capacity))

        warps = workers.in_streams(
            warp, lambda _, found: (*found[:2], np.asarray(found[2])), self.pieces, meanwhile, _STREAM
        )
        sums = np.asarray(sum((own for *_, own in warps), self.rest))

        def push(number: int) -> Any:
            (warped, slopes, _), warps[number] = warps[number], ()
            return self.pieces[number].forces(warped, slopes, sums)

        def collect(number: int, found: Any) -> tuple[np.ndarray, list[np.ndarray]]:
            return np.asarray(found[0]), [self.pieces[number].patch.collect(np.asarray(force)) for force in found[1]]

        pushes, total = workers.in_streams(push, collect, numbers, meanwhile, _STREAM), np.zeros_like(points)
        for piece, (_, forces) in zip(self.pieces, pushes, strict=True):
            for component, force in zip(total, forces, strict=True):
                component[piece.patch.window] += force
        costs = np.array([costs for costs, _ in pushes])
        gradient = self.carrier.pull(params, total)
        gradient *= self.share
        return self.share * (costs[0, 0] + costs[:, 1].sum()), gradient
