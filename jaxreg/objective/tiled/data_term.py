"""A metric on a grid of samples, and its gradient, a tile at a time.

The programs take tiles of a fixed size and a packed moving image, so every image and level shares them. NumPy carries
the model to a tile's samples, and the forces on them back, by small matrix products.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxreg.backend import workers
from jaxreg.backend.arrays import cast, to_device
from jaxreg.backend.bands import Matrix, entrywise, summed
from jaxreg.backend.kernels import bound
from jaxreg.backend.separable import apply_along, separable
from jaxreg.backend.workers import Task
from jaxreg.core import trees
from jaxreg.image.interpolation import nearest_offsets
from jaxreg.image.packed import PackedImage
from jaxreg.image.pyramid import LevelImage
from jaxreg.metrics.overlap import Overlap
from jaxreg.metrics.summed import Summed
from jaxreg.objective.models.parametric import FieldModel, LinearModel
from jaxreg.objective.objective import Objective
from jaxreg.objective.samplers import Samples
from jaxreg.objective.tiled import tile
from jaxreg.objective.tiled.background import FLAT, Background, widened
from jaxreg.objective.tiled.boxes import Box, Patch, cover
from jaxreg.objective.tiled.tile import Tile

_LARGE, _SMALL = 33_040, 12_560
"""The samples on each lattice of a tile. A large one about fills a core's cache. A level that fits a small one takes
that. With powers of two, the arrays of a tile would compete for the same few lines of the cache."""
_STREAM = 2
"""With fewer tiles for each, threads lose more in waiting for Python's lock than they gain."""
_SLACK = 3
"""For how many of the moving image's voxels of motion the tiles allow. It changes the time, and not the cost."""


class _Carrier(NamedTuple):
    """A model as a spline of positions in the moving image. A linear one is a spline between the image's corners.

    Attributes:
        bases: for each axis, the matrices from control points to samples.
        points: from the parameters to the control points, with shape (d, *grid).
        pull: from the parameters and the forces on the control points to the gradient.
    """

    bases: Sequence[Matrix]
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

    def reaches(self) -> list[Any]:
        """Return, for each axis, which control points (rows) act on which places."""
        return [summed(entrywise(basis, np.sign)).mT for basis in self.bases]


def _spread(links: Sequence[Any], flags: np.ndarray) -> Any:
    """Return what is linked to any flag, given a matrix of links along each axis."""
    return separable(links, flags.astype(np.float32)) > 0  # type: ignore[arg-type]


def _by_boxes(carrier: _Carrier, points: Any, places: Any, visit: Callable[[Box, list[Any]], None]) -> None:
    """Cover the places with boxes, and call `visit` with each box and its samples' positions."""

    def evaluate(box: Box) -> None:
        visit(box, list(box.view(Patch(carrier.bases, box).evaluate(points, math.prod(box.shape)))))

    workers.each(evaluate, cover(places, 0, _LARGE))


def _weigh(image: LevelImage, moving: PackedImage, samples: Samples, carrier: _Carrier, points: Any) -> Any:
    """Return the warped image and the weights at every sample."""
    mask = None if image.weights is None else PackedImage.of(image.weights[None], points.dtype, image.last)
    warped: Any = np.zeros(samples.values.shape, points.dtype)
    weights: Any = np.zeros(samples.weights.shape, points.dtype)

    def weigh(box: Box, positions: list[Any]) -> None:
        warped[..., *box.own] = moving.at(positions)
        found = samples.weights[..., *box.own] * image.fade_at(positions)
        weights[..., *box.own] = found if mask is None else found * mask.at(positions)[0]

    _by_boxes(carrier, points, np.asarray(samples.weights).any(0), weigh)
    return warped, weights


class _Piece(NamedTuple):
    """One tile's part of the model, and the programs with the tile's arguments."""

    patch: Patch
    warp: Callable[..., tuple[Array, list[Array], Array]]
    forces: Callable[..., tuple[Array, Sequence[Array]]]
    both: Callable[..., tuple[Array, Sequence[Array]]]


class TiledCost:
    """The data term of a level. Calling it gives the value and the gradient.

    Samples that are background in both images get no tile, and count as one sample. The tiles are chosen again before
    any of those can reach the moving image's tissue, so the cost is always that of the whole grid.

    Attributes:
        overlap: as in `Batch`.
        start: the warped samples at the start of the level.
        left_out: the places with weight that have no tile.
        watched: the control points that act on those, or None if every place has a tile.
        anchors: control points under which none of those places is near tissue. No sample moves further than its
            control points do, so the tiles suffice while each watched one is within the slack of its anchor.
    """

    def __init__(self, objective: Objective, samples: Samples, start: Any) -> None:
        image, self.fixed, metric = objective.moving, np.asarray(samples.values), objective.metric
        self.carrier = _Carrier.of(objective, samples.sites.axes)
        sparse = len(samples.weights) > 1 and not objective.compares_labels  # Staggered samples share few voxels.
        self.moving = image.packed(start.dtype, compact=sparse)
        points = self.carrier.points(start)
        warped, self.weights = _weigh(image, self.moving, samples, self.carrier, points)
        self.share, self.overlap = objective.shares(samples, self.weights)
        assert isinstance(metric, Summed)
        self.metric, self.reach = cast(metric, start.dtype), metric._reach(len(self.weights))
        self.constants = metric._centred(metric._constants(self.fixed, self.weights), warped, self.weights)  # type: ignore[arg-type]
        self.capacity = _SMALL if math.prod(n + self.reach for n in self.weights.shape[1:]) <= _SMALL else _LARGE
        self.background = Background.of(self.fixed, warped, self.weights, self.reach)
        idle = self.background.places
        if idle.any():
            self.near = self.background.near_tissue(image, _SLACK)
            idle = idle & ~self._near_tissue(points, idle)
        self.anchors = np.array(points)
        self.start, self.adapted = warped, None
        self._lay_tiles(idle)

    def _near_tissue(self, points: Any, places: np.ndarray) -> np.ndarray:
        """Return those of the places that could reach the moving image's tissue within the slack."""
        busy, near = np.zeros(places.shape, bool), self.near

        def look(box: Box, positions: list[Any]) -> None:
            asked = np.flatnonzero(places[box.own][None] & (self.weights[:, *box.own] > 0))
            found = near.take(nearest_offsets(near.shape, [x.take(asked) for x in positions]))
            busy[box.own].flat[asked[found] % math.prod(box.shape)] = True

        _by_boxes(self.carrier, points, places, look)
        return busy

    def _lay_tiles(self, idle: np.ndarray) -> None:
        """Cover all that is not idle. The first time, adapt the metric too."""
        counted, share = self.weights.any(0), trees.divide(1.0, self.weights.sum())
        wanted = counted & widened(counted & ~idle, 1) if idle.any() else counted  # Wider tiles last longer.
        wanted.flat[0] |= not wanted.any()  # The cost of the whole comes with that of a tile.
        boxes = cover(wanted, self.reach, self.capacity)

        def build(box: Box) -> tuple[Patch, Tile, Any, Any]:
            counted = box.flatten(np.broadcast_to(share, wanted.shape), self.capacity, box.own)
            fixed, weights = (box.flatten(x, self.capacity) for x in (self.fixed, self.weights))
            own = to_device(Tile(fixed, weights, counted, box.strides))  # type: ignore[arg-type]
            if not self.reach:
                return Patch(self.carrier.bases, box), own, None, 0
            prepared, survey = tile.prepare(unadapted, own, box.flatten(self.start, self.capacity))
            return Patch(self.carrier.bases, box), own, prepared, np.asarray(survey)

        unadapted = self.metric
        built = workers.each(build, boxes)
        if self.adapted is None:
            self.adapted = cast(unadapted._adapted(sum(survey for *_, survey in built)), self.fixed.dtype)
        metric = to_device((self.adapted, self.constants))
        self.pieces = [
            _Piece(
                patch,
                bound(tile.warp, *metric, own, self.moving),
                bound(tile.forces, *metric, own, prepared),
                bound(tile.local_forces, *metric, own, prepared, self.moving),
            )
            for patch, own, prepared, _ in built
        ]
        self.left_out = idle.copy()
        for box in boxes:
            self.left_out[box.own] = False
        self.rest: Any = 0
        self.watched = None
        if self.left_out.any():
            self.rest = self._sums_left_out(share, boxes[0].strides)
            self.watched = _spread(self.carrier.reaches(), self.left_out)

    def _sums_left_out(self, share: Any, strides: Any) -> np.ndarray:
        """One sample with the weight of all that have no tile stands for them."""
        weight = (self.weights * self.left_out[None]).sum().reshape(1, 1)
        fixed: Any = self.background.fixed[:, None, None]
        warped = self.background.moving[:, None, None]
        if isinstance(self.metric, Overlap):
            warped = (abs(warped - fixed) <= FLAT).astype(fixed.dtype)
        return np.asarray(
            tile.sums(self.metric, self.constants, Tile(fixed, weight, share.reshape(1), strides), warped)
        )  # type: ignore[arg-type]

    def _follow(self, points: Any) -> None:
        """Choose the tiles again if the motion has outgrown them. They only grow."""
        if self.watched is None or not (moved := self.watched & (abs(points - self.anchors) > _SLACK).any(0)).any():
            return
        self.anchors[:, moved] = points[:, moved]
        acted_on = _spread([reach.mT for reach in self.carrier.reaches()], moved)
        if (busy := self._near_tissue(self.anchors, self.left_out & acted_on)).any():
            self._lay_tiles(self.left_out & ~busy)

    def __call__(self, params: Any, others: Sequence[Task] = ()) -> tuple[Any, Any]:
        """The threads also take the `others`, so that none waits while there is work."""
        points = self.carrier.points(params)
        self._follow(points)

        def run(send: Callable[[int], Callable[[], Any]], others: Sequence[Task] = ()) -> list[Any]:
            tasks: list[Any] = [*others, *(functools.partial(send, number) for number in range(len(self.pieces)))]
            return workers.run_tasks(tasks, _STREAM)[len(others) :]

        def positions(number: int) -> np.ndarray:
            return self.pieces[number].patch.evaluate(points, self.capacity)

        def collect(number: int, found: Any) -> Callable[[], tuple[np.ndarray, list[np.ndarray]]]:
            patch = self.pieces[number].patch
            return lambda: (np.asarray(found[0]), [patch.collect(np.asarray(force)) for force in found[1]])

        def warp(number: int) -> Callable[[], Any]:
            *found, sums = self.pieces[number].warp(positions(number))
            return lambda: (*found, np.asarray(sums))

        def push(number: int) -> Callable[[], Any]:
            (warped, slopes, _), warps[number] = warps[number], ()
            return collect(number, self.pieces[number].forces(warped, slopes, sums))

        if self.metric._is_local:
            pushes = run(lambda number: collect(number, self.pieces[number].both(positions(number))), others)
        else:
            warps = run(warp, others)
            sums = np.asarray(sum((own for *_, own in warps), self.rest))
            pushes = run(push)
        total = np.zeros_like(points)
        for piece, (_, forces) in zip(self.pieces, pushes, strict=True):
            for component, force in zip(total, forces, strict=True):
                component[piece.patch.window] += force
        costs = np.array([costs for costs, _ in pushes])
        gradient = self.carrier.pull(params, total)
        gradient *= self.share
        return self.share * (costs[0, 0] + costs[:, 1].sum()), gradient
