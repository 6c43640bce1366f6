"""Certifying a field, and smoothing out the shallow folds that hide between a constraint's samples.

Such folds are a cell or two wide. A few sweeps of local smoothing remove them without looking at the images, and only
the cells that changed are proved again, so this costs far less than another solve.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxreg.backend.arrays import namespace
from jaxreg.backend.bands import stretched
from jaxreg.backend.loops import while_loop
from jaxreg.backend.separable import separable
from jaxreg.image.filters import any_within
from jaxreg.objective.models.parametric import FieldModel
from jaxreg.transforms.bernstein import CellBounds
from jaxreg.transforms.certificate import field_bounds

_GOAL = 0.02
"""Cells are smoothed until det J is above this, which keeps the inverse well conditioned."""
_SWEEPS = 20
_RATES = {1: 0.6, 3: 0.3}
"""How far a sweep moves a point towards its neighbours' mean, by the degree of the spline."""
_PIECES = 3
_SHORTER, _SHORTENINGS = 0.97, 30


class _State(NamedTuple):
    params: Array
    bounds: CellBounds
    low: Array
    sweeps: Array


def _local_mean(size: int) -> np.ndarray:
    """Return the matrix that averages each point with its neighbours."""
    near = np.abs(np.subtract.outer(range(size), range(size))) <= 1
    return near / near.sum(1, keepdims=True)


def relax(
    model: FieldModel, params: Array, guarded: Array | None, shorten: Any = False
) -> tuple[Array, CellBounds, Array]:
    """Return the smoothed parameters, their bounds, and the cells that still fail. Only `guarded` cells count.

    With `shorten`, a fold that outlasts the smoothing is removed by scaling the whole field down, a little at a time.
    """
    xp, degree = namespace(params), model.grid.degree

    def below(bounds: CellBounds, limit: float) -> Array:
        return bounds.lower <= limit if guarded is None else guarded & (bounds.lower <= limit)

    def sweep(old: _State) -> _State:
        moved = any_within(old.low, 2, degree // 2 + 1)  # The points at the corners of those cells.
        mean = separable([stretched(_local_mean, size, 1) for size in model.grid.counts], old.params)
        params = xp.where(moved[None], old.params + _RATES[degree] * (mean - old.params), old.params)
        late = old.sweeps > _SWEEPS
        params, changed = xp.where(late, _SHORTER * old.params, params), late | any_within(moved, degree + 1, 0)
        known = old.bounds._replace(lower=xp.where(changed, xp.nan, old.bounds.lower))
        bounds = field_bounds(model.transform(params), _PIECES, _GOAL, known)
        return _State(params, bounds, below(bounds, _GOAL), old.sweeps + 1)

    def unfinished(state: _State) -> Array:
        shortens = shorten & below(state.bounds, 0).any() & (state.sweeps <= _SWEEPS + _SHORTENINGS)
        return (state.sweeps == 0) | (state.low.any() & (state.sweeps <= _SWEEPS)) | shortens

    # The first sweep moves nothing and proves every cell, so the proof is compiled once.
    unknown = xp.full([n - degree for n in model.grid.counts], xp.nan, params.dtype)
    start = _State(params, CellBounds(unknown, unknown), xp.zeros(unknown.shape, bool), xp.int32(0))
    end = while_loop(unfinished, sweep, start)
    return end.params, end.bounds, below(end.bounds, 0)
