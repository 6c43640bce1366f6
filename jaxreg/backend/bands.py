"""Matrices with a few entries in each row, for the axes that are too long for dense ones.

A dense matrix is the fastest form of a filter along a short axis, but it grows with the square of the length. Whatever
builds one returns a `Band` or a `WideBand` instead if it `is_large`, and `separable.py` applies all three.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # It loads `sparse` on first use.
from jax import Array

from jaxreg.backend.arrays import namespace
from jaxreg.backend.choice import is_numpy
from jaxreg.backend.loops import any_member

Matrix = Any
"""An array, a `Band` or a `WideBand`."""
Entries = Callable[[Any, Any], Array]
"""From whole row and column numbers, which broadcast, to the entries there."""

_MOST_DENSE = 1 << 20
_KEPT = 8
"""Many parts of a `Band` are kept at once, so they are dense only if this many times smaller than other matrices."""
_UNROLLED = 8
_WINDOW = 256
"""How many columns a block of a `WideBand`'s rows takes at once."""
_DECAY = 64
"""The inverse of a spline's Gram matrix falls to under 1e-17 within so many places of its diagonal."""
_NEGLIGIBLE = 1e-9


def is_large(rows: int, columns: int) -> bool:
    return rows * columns > _MOST_DENSE


@functools.partial(jax.tree_util.register_dataclass, data_fields=["places", "entries"], meta_fields=["size", "turned"])
@dataclasses.dataclass(frozen=True)
class Band:
    """A matrix, or a stack of them, whose rows all have the same number of entries.

    Attributes:
        places: the column of each entry, with shape (..., row, entry). Entries in one place add up.
        size: the number of columns.
        turned: it stands for the transpose of that.
    """

    places: Any
    entries: Any
    size: int
    turned: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        *stack, rows, _ = self.entries.shape
        return (*stack, self.size, rows) if self.turned else (*stack, rows, self.size)

    @property
    def mT(self) -> "Band":
        return dataclasses.replace(self, turned=not self.turned)

    def astype(self, dtype: Any) -> "Band":
        return self if self.entries.dtype == dtype else entrywise(self, lambda x: x.astype(dtype))

    def __mul__(self, factor: Any) -> "Band":
        return entrywise(self, lambda x: x * factor)

    def __truediv__(self, divisor: Any) -> "Band":
        return entrywise(self, lambda x: x / divisor)

    def __add__(self, other: "Band") -> "Band":
        return jax.tree.map(lambda *both: namespace(both).concatenate(both, -1), self, other)

    def apply(self, blocks: Array) -> Array:
        """Multiply along the third axis of an array with shape (matrix, before, column, after)."""
        stack = jax.tree.map(lambda x: x.reshape(-1, *x.shape[-2:]), self)
        if not is_numpy(self, blocks):
            return jax.vmap(_by_xla)(stack, blocks)
        bands = (Band(*own, self.size, self.turned) for own in zip(stack.places, stack.entries, strict=True))
        found = np.empty((*blocks.shape[:2], self.shape[-2], blocks.shape[3]), blocks.dtype)
        for band, block, result in zip(bands, blocks, found, strict=True):
            result[...] = _on_host(band, block)
        return found  # type: ignore[return-value]


def _as_sparse(matrix: Matrix) -> "scipy.sparse.sparray":
    if not isinstance(matrix, Band):
        return scipy.sparse.csr_array(matrix)
    rows, width = matrix.entries.shape
    starts = np.arange(0, rows * width + 1, width, dtype=np.int32)
    found = scipy.sparse.csr_array((matrix.entries.ravel(), matrix.places.ravel(), starts), (rows, matrix.size))
    return found.T if matrix.turned else found


def _on_host(band: Band, block: Any) -> np.ndarray:
    if not band.turned:  # A few rows read a few columns, and the others need not be copied.
        low, high = band.places.min(), band.places.max() + 1
        band, block = Band(band.places - low, band.entries, int(high - low)), block[:, low:high]
    product = _as_sparse(band) @ block.swapaxes(0, 1).reshape(block.shape[1], -1)
    return product.reshape(-1, len(block), block.shape[2]).swapaxes(0, 1)


def _by_xla(band: Band, block: Array) -> Array:
    def add(total: Array, diagonal: tuple[Array, Array]) -> tuple[Array, None]:
        places, entries = diagonal[0], diagonal[1][None, :, None]
        if band.turned:
            return total.at[:, places].add(entries * block, mode="promise_in_bounds"), None
        return total + entries * jnp.asarray(block).at[:, places].get(mode="promise_in_bounds"), None

    zeros = jnp.zeros((len(block), band.shape[-2], block.shape[2]), block.dtype)
    return jax.lax.scan(add, zeros, (band.places.T, band.entries.T), unroll=_UNROLLED)[0]


@dataclasses.dataclass(frozen=True)
class WideBand:
    """A matrix whose width is traced, so that its entries are computed when it is applied, a window at a time.

    Attributes:
        low: with `high`, the columns between which each row's entries lie.
    """

    entries: Entries
    low: Array
    high: Array
    size: int

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.low), self.size

    def astype(self, dtype: Any) -> "WideBand":
        return dataclasses.replace(self, entries=lambda *place: self.entries(*place).astype(dtype))

    def apply(self, blocks: Array) -> Array:
        """As for a `Band`."""
        count, block = len(self.low), jnp.asarray(blocks[0])
        height = max(1, _WINDOW // 2 * min(count, self.size) // self.size)
        rows = np.minimum(np.arange(math.ceil(count / height) * height, dtype=np.int32), count - 1).reshape(-1, height)
        starts = jnp.maximum(self.low[rows].min(1), 0)
        span = (self.high[rows].max(1) - starts).max()

        def window(offset: Any) -> Array:
            columns = starts[:, None] + offset + np.arange(_WINDOW, dtype=np.int32)[None]
            within = jnp.minimum(columns, self.size - 1)
            entries = jnp.where((columns == within)[:, None], self.entries(rows[..., None], within[:, None]), 0)
            return jnp.einsum("nrc,bnca->bnra", entries, block[:, within], precision="highest")

        # A checkpoint around each branch keeps a gradient from storing the image once for every window.
        @functools.partial(jax.checkpoint, static_argnums=0)
        def if_reached(function: Callable[[Any], Array], offset: Any) -> Array:
            return jax.lax.cond(any_member(offset <= span), function, lambda _: jnp.zeros_like(first), offset)

        def later_windows(_: Any) -> Array:
            offsets = np.arange(_WINDOW, self.size, _WINDOW, dtype=np.int32)
            return jax.lax.scan(lambda total, x: (total + if_reached(window, x), None), 0 * first, offsets)[0]

        first = window(0)
        return (first + if_reached(later_windows, _WINDOW)).reshape(1, len(block), rows.size, -1)[:, :, :count]


def is_dense(matrix: Matrix) -> bool:
    return not isinstance(matrix, Band | WideBand)


def entrywise(matrix: Matrix, function: Callable[[Any], Any]) -> Matrix:
    """Apply a function that keeps zero to each entry."""
    return function(matrix) if is_dense(matrix) else dataclasses.replace(matrix, entries=function(matrix.entries))


def summed(stack: Matrix) -> Matrix:
    """Return the sum of a stack of NumPy matrices."""
    return stack.sum(0) if is_dense(stack) else jax.tree.map(np.hstack, stack)


def some_rows(stack: Matrix, rows: slice, height: int) -> tuple[Matrix, slice]:
    """Return some rows of a stack of NumPy matrices, and the range of columns that holds their entries.

    The rows have those columns alone, and rows of zeros follow up to `height`.
    """
    entries = stack[:, rows] if is_dense(stack) else stack.entries[:, rows]
    used = np.flatnonzero(entries.any((0, 1))) if is_dense(stack) else stack.places[:, rows][entries != 0]
    low, high = (int(used.min()), int(used.max()) + 1) if len(used) else (0, 1)
    blanks = [(0, 0), (0, height - entries.shape[1]), (0, 0)]
    if is_dense(stack):
        return np.pad(entries[..., low:high], blanks), slice(low, high)
    places, entries = np.pad(np.clip(stack.places[:, rows] - low, 0, high - low - 1), blanks), np.pad(entries, blanks)
    if is_large(_KEPT * height, high - low):
        return Band(places, entries, high - low), slice(low, high)
    dense = [_as_sparse(Band(*own, high - low)).toarray() for own in zip(places, entries, strict=True)]
    return np.stack(dense), slice(low, high)


def banded(entries: Callable[[Any], Any], first: Any, width: int, size: int) -> Band:
    """Return the matrix whose rows have `entries(columns)` in the `width` columns from `first`, and no others."""
    xp, width = namespace(first), min(width, size)
    start = xp.where(first > 0, xp.minimum(first, size - width), 0).astype(np.int32)
    places = start[..., None] + np.arange(width, dtype=np.int32).reshape(*(1,) * start.ndim, -1)
    return Band(places, entries(places), size)


def around(entries: Entries, centres: Any, reach: Any, size: int) -> Matrix:
    """Return the matrix whose entries lie within `reach` columns of each row's centre."""
    xp = namespace(centres, reach)
    if not is_numpy(reach):
        return WideBand(entries, *(xp.floor(centres + x).astype(np.int32) for x in (-reach, reach)), size)  # type: ignore[call-arg, arg-type]
    rows, width = np.arange(len(centres), dtype=np.int32)[:, None], int(np.fmin(2 * reach + 2, size))
    return banded(lambda columns: entries(rows, columns), xp.ceil(centres - reach), width, size)


def stretched(make: Callable[[int], Any], size: int, reach: int) -> Matrix:
    """Return `make(size)`, a matrix whose rows are alike but near its ends, and `reach` so far from the diagonal."""
    if not is_large(size, size):
        return make(size)
    short = make(length := 4 * reach + 8)
    rows = np.arange(size + len(short) - length)
    shifts = np.clip(rows - len(short) // 2, 0, size - length)[:, None]
    return banded(lambda columns: short[rows[:, None] - shifts, columns - shifts], rows - reach, 2 * reach + 1, size)


def least_squares(basis: Matrix, weights: np.ndarray, values: Matrix | None = None) -> Band:
    """Return the matrix that fits a spline's coefficients to weighted samples, or to those that `values` gives."""
    design, size = _as_sparse(basis), basis.shape[1]
    pull, period = design.T @ scipy.sparse.diags_array(weights), 2 * _DECAY + 1
    # Columns of the inverse that are a period apart share no row, so one solve finds them all.
    probes = scipy.sparse.linalg.spsolve((pull @ design).tocsc(), np.eye(period)[np.arange(size) % period])
    inverse = banded(lambda x: np.take_along_axis(probes, x % period, 1), np.arange(size) - _DECAY, period, size)
    found = (_as_sparse(inverse) @ (pull if values is None else pull @ _as_sparse(values))).tocsr()
    found.data[abs(found.data) < _NEGLIGIBLE] = 0
    found.eliminate_zeros()
    counts = np.diff(found.indptr)[:, None]
    slots = np.arange(counts.max())[None]
    order = np.minimum(found.indptr[:-1, None] + np.minimum(slots, counts - 1), found.nnz - 1)
    return Band(found.indices[order].astype(np.int32), np.where(slots < counts, found.data[order], 0), found.shape[1])
