"""Covering the samples that matter with boxes that each fit a tile, and evaluating a spline in one."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxreg.backend.arrays import aligned
from jaxreg.backend.bands import Matrix, is_dense, some_rows
from jaxreg.backend.blocks import Blocks
from jaxreg.backend.separable import separable, separable_each
from jaxreg.objective.tiled.tile import THINNEST

_BLOCK = 20
"""A block of a banded matrix has at least so many rows and columns. BLAS is slow on smaller ones."""


class Box(NamedTuple):
    """A part of a grid of samples.

    Attributes:
        own: the samples that it counts.
        read: those and a margin, as far as the grid goes.
        shape: that of `read`, and blanks after each row where the grid cut the margin short. The windows of a
            flattened box run on into the next row, and must then find nothing.
    """

    own: tuple[slice, ...]
    read: tuple[slice, ...]
    shape: tuple[int, ...]

    @classmethod
    def around(cls, own: Sequence[slice], grid: Sequence[int], reach: int) -> "Box":
        read = [slice(max(x.start - reach, 0), min(x.stop + reach, n)) for x, n in zip(own, grid, strict=True)]
        cut = [axis > 0 and not reach <= x.start <= x.stop <= grid[axis] - reach for axis, x in enumerate(own)]
        return cls(tuple(own), tuple(read), tuple(x.stop - x.start + reach * c for x, c in zip(read, cut, strict=True)))

    @property
    def strides(self) -> np.ndarray:
        return np.array([math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))], np.int32)

    def locate(self, part: Sequence[slice]) -> tuple[slice, ...]:
        """Return where a part of what it reads lies in its `view`."""
        return tuple(slice(x.start - read.start, x.stop - read.start) for x, read in zip(part, self.read, strict=True))

    def flatten(self, samples: Any, capacity: int, part: Sequence[slice] | None = None) -> np.ndarray:
        """Copy what it reads, or a part of that, from an array whose last axes are the grid's into a tile."""
        part, leading = part or self.read, samples.shape[: -len(self.shape)]
        tile = aligned((*leading, capacity), samples.dtype)
        self.view(tile)[..., *self.locate(part)] = samples[..., *part]
        return tile

    def view(self, tile: np.ndarray) -> Any:
        return tile[..., : math.prod(self.shape)].reshape(*tile.shape[:-1], *self.shape)


def _cropped(wanted: Any, region: Sequence[slice]) -> list[slice] | None:
    """Return the smallest part of a region that holds all of it that is wanted."""
    flags, found = wanted[tuple(region)], []
    for outer in region:
        used = np.flatnonzero(flags.reshape(len(flags), -1).any(1))
        if not len(used):
            return None
        found.append(slice(outer.start + int(used[0]), outer.start + int(used[-1]) + 1))
        flags = flags.any(0)
    return found


def _parts(box: Box, reach: int, capacity: int) -> tuple[int, ...]:
    """Return into how many each axis is cut, for the fewest pieces that fit. Of equals, the last axis is cut least."""
    lengths, sizes = [x.stop - x.start for x in box.own], []
    for length, whole in zip(lengths, box.shape, strict=True):
        sizes.append(np.r_[whole, -(-length // np.arange(2, max(2, length // 8) + 2)) + 2 * reach])
    *later, plane = (*np.indices([len(x) for x in sizes[1:]]) + 1, math.prod(np.ix_(*sizes[1:])))
    rows = capacity // plane
    first = np.where(rows >= box.shape[0], 1, -(-lengths[0] // np.maximum(rows - 2 * reach, 1)))
    fits = (plane <= capacity // THINNEST) & (rows > 2 * reach)
    best = np.argmin(np.where(fits, math.prod(later, start=first) + later[-1] / (later[-1].max() + 1), np.inf))
    return tuple(int(counts.flat[best]) for counts in (first, *later))


def cover(wanted: np.ndarray, reach: int, capacity: int) -> list[Box]:
    """Return boxes that hold each wanted sample once, and have at most `capacity` samples with their margins."""

    def split(region: Sequence[slice]) -> list[Box]:
        if (own := _cropped(wanted, region)) is None:
            return []
        box = Box.around(own, wanted.shape, reach)
        if math.prod(box.shape) <= capacity and box.strides[0] <= capacity // THINNEST:
            return [box]
        # One axis is cut at a time, so that each piece shrinks to its own contents before it is cut again.
        axis, count = next((axis, n) for axis, n in enumerate(_parts(box, reach, capacity)) if n > 1)
        ends = own[axis].start + np.arange(count + 1) * (own[axis].stop - own[axis].start) // count
        pieces = map(slice, ends[:-1].tolist(), ends[1:].tolist())
        return [box for piece in pieces for box in split([*own[:axis], piece, *own[axis + 1 :]])]

    return split([slice(0, n) for n in wanted.shape])


def _in_blocks(stacks: Sequence[np.ndarray]) -> list[Blocks]:
    """The stacks of all axes but the last gain an axis, for those of the box that come before."""
    stacks = [*(stack[:, None] for stack in stacks[:-1]), stacks[-1]]
    return [Blocks(stack, min(stack.shape[-2:]) // _BLOCK) for stack in stacks]


class Patch:
    """A tensor-product spline in one box, from the control points that act there.

    Attributes:
        window: which those are.
    """

    def __init__(self, bases: Sequence[Matrix], box: Box) -> None:
        """`bases` holds, for each axis, the whole grid's matrices with shape (lattice, sample, control point)."""
        self.box, (self.bases, self.window) = box, zip(*map(some_rows, bases, box.read, box.shape), strict=True)
        self.is_long, self.lattices = not all(map(is_dense, self.bases)), self.bases[0].shape[0]

    @functools.cached_property
    def _forward(self) -> list[Blocks]:
        return _in_blocks(self.bases)

    @functools.cached_property
    def _adjoint(self) -> list[Blocks]:
        return _in_blocks([basis.mT for basis in self.bases])

    def evaluate(self, points: np.ndarray, capacity: int) -> np.ndarray:
        """From control points with shape (d, *grid), return a tile with shape (d, lattice, capacity)."""
        stack, size, values = (len(points), self.lattices), math.prod(self.box.shape), points[:, *self.window]
        tile = aligned((*stack, capacity), points.dtype, zeroed=False)
        tile[..., size:] = 0
        if self.is_long:
            self.box.view(tile)[...] = separable_each(self.bases, values).swapaxes(0, 1)  # type: ignore[arg-type]
            return tile
        first, *middle, last = self._forward
        values = last.along_last(values.reshape(len(points), 1, -1, last.columns))
        for blocks in middle:
            values = blocks.along_middle(values.reshape(*stack, first.columns, blocks.columns, -1))
        rows = tile[..., :size].reshape(*stack, 1, first.rows, -1)
        first.along_middle(values.reshape(*stack, 1, first.columns, -1), rows)
        return tile

    def collect(self, forces: Any) -> np.ndarray:
        """The adjoint of `evaluate` for one component: from shape (lattice, capacity) to that of the window."""
        if self.is_long:
            return separable([x.mT for x in self.bases], self.box.view(forces)).sum(0)  # type: ignore[return-value]
        (first, *middle, last), stack = self._adjoint, (1, self.lattices)
        values = first.along_middle(forces[:, : math.prod(self.box.shape)].reshape(*stack, 1, first.columns, -1))
        for blocks in middle:
            values = blocks.along_middle(values.reshape(*stack, first.rows, blocks.columns, -1))
        values = last.along_last(values.reshape(*stack, -1, last.columns))[0]
        return functools.reduce(np.add, values).reshape([x.stop - x.start for x in self.window])
