"""Arithmetic on a few long rows, which NumPy would do on one core.

The pieces do not depend on the number of threads, and so neither does the rounding.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxreg.backend import workers
from jaxreg.backend.choice import is_numpy

_PIECE = 1 << 16
"""So many columns are worth handing to another thread."""


def _pieces(rows: Any, *others: Any) -> list[slice]:
    """Return the ranges of columns, or none if it is not worth cutting the rows."""
    size = rows[0].size if is_numpy(rows, *others) else 0
    return [slice(start, start + _PIECE) for start in range(0, size, _PIECE)] if size > 2 * _PIECE else []


def row_products(rows: Any, vector: Any) -> Any:
    """Return `rows @ vector`."""
    if not (pieces := _pieces(rows, vector)):
        return rows @ vector
    return sum(workers.each(lambda piece: rows[:, piece] @ vector[piece], pieces))


def plus_rows(vector: Any, rows: Any, shares: Any) -> Any:
    """Return `vector + shares @ rows`."""
    if not (pieces := _pieces(rows, vector, shares)):
        return vector + shares @ rows
    total = np.empty_like(vector)
    workers.each(lambda piece: np.add(vector[piece], shares @ rows[:, piece], out=total[piece]), pieces)
    return total


def by_rows(function: Callable[[Any], Any], rows: Any) -> Any:
    """Apply a function that treats each index of the first axis on its own."""
    return np.stack(workers.each(function, rows)) if _pieces(rows) else function(rows)
