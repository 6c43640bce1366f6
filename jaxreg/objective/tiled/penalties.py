"""A level's regulariser and its floor under det J, as tasks that run among the tiles of the data term."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxreg.backend.arrays import cast, to_device
from jaxreg.backend.kernels import bound
from jaxreg.backend.workers import Task
from jaxreg.objective.models.parametric import FieldModel
from jaxreg.objective.objective import Objective
from jaxreg.objective.tiled.boxes import Box, cover
from jaxreg.objective.tiled.floor import Penalized
from jaxreg.objective.tiled.stencils import REACH, PointTile, roughness
from jaxreg.regularizers.sums import tiled_terms

Terms = dict[str, tuple[Any, Any]]
"""The value of each term, and a gradient that the caller may overwrite."""

_LARGE, _SMALL = 20_048, 5_008
"""The control points of a tile. A grid that fits a small one takes that."""


@functools.lru_cache(8)
def _tiles(counts: tuple[int, ...], spacing: tuple[Any, ...], dtype: np.dtype) -> list[tuple[Box, PointTile]]:
    capacity = _SMALL if math.prod(n + REACH for n in counts) <= _SMALL else _LARGE
    from_one, ones = np.indices(counts, dtype) + 1, np.ones(counts, dtype)

    def tile(box: Box) -> PointTile:
        places = box.flatten(from_one, capacity) - 1, box.flatten(ones, capacity, box.own), box.strides
        return to_device(PointTile(*places, np.array(counts, dtype), np.array(spacing, dtype)))  # type: ignore[arg-type]

    return [(box, tile(box)) for box in cover(ones > 0, REACH, capacity)]


class Penalties:
    """The terms of a level's cost that compare no images.

    One program gives the default regulariser and det J, a tile at a time. NumPy computes any other regulariser.
    """

    def __init__(self, objective: Objective) -> None:
        assert isinstance(objective.model, FieldModel)
        self.regularizer, self.share = objective.regularizer, objective.control_share
        self.spacing, grid = np.asarray(objective.model.spacing), objective.model.grid
        self.degree, self.pieces = grid.degree, []
        if self.regularizer is not None and (terms := tiled_terms(self.regularizer)):
            terms = to_device(cast([x.replace(weight=self.share * x.weight) for x in terms], self.spacing.dtype))
            tiles = _tiles(grid.counts, tuple(self.spacing), self.spacing.dtype)
            self.pieces = [(box, len(own.own), bound(roughness, terms, own, self.degree)) for box, own in tiles]

    def at(self, params: Any, penalty: Penalized | None) -> tuple[list[Task], Callable[[], Terms]]:
        """Return some tasks, and the function that gives the terms once they are done."""
        return (self._by_tiles if self.pieces else self._by_numpy)(params, penalty)

    def _by_numpy(self, params: Any, penalty: Penalized | None) -> tuple[list[Task], Callable[[], Terms]]:
        found: Terms = {}

        def energy() -> None:
            value, force = self.regularizer._with_force(params, self.spacing)  # type: ignore[union-attr]
            found["regularizer"] = self.share * value, self.share * force

        def constraint() -> None:
            found["constraint"] = penalty(params, None)  # type: ignore[misc]

        wanted = [energy] * (self.regularizer is not None) + [constraint] * (penalty is not None)
        return [lambda own=own: own for own in wanted], lambda: dict(sorted(found.items(), reverse=True))  # type: ignore[misc]

    def _by_tiles(self, params: Any, penalty: Penalized | None) -> tuple[list[Task], Callable[[], Terms]]:
        values, force = np.empty(len(self.pieces), params.dtype), np.empty_like(params)
        volumes = np.empty(params.shape[1:], params.dtype)

        def send(number: int) -> Callable[[], None]:
            box, capacity, program = self.pieces[number]
            value, forces, own = program(box.flatten(params, capacity))

            def receive() -> None:
                values[number], inner = np.asarray(value), box.locate(box.own)
                for whole, part in zip((*force, volumes), (*forces, own), strict=True):
                    whole[box.own] = box.view(np.asarray(part))[inner]

            return receive

        def terms() -> Terms:
            found = {"regularizer": (values.sum(), force)}
            if penalty is None:
                return found
            cells = volumes[*(slice(self.degree // 2, -1 - self.degree // 2),) * volumes.ndim]
            return found | {"constraint": penalty(params, cells)}

        return [functools.partial(send, number) for number in range(len(self.pieces))], terms
