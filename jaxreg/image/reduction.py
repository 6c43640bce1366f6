"""Averaging a large image in blocks, a slab at a time, so that no floating-point copy of the whole is ever made."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxreg.backend.arrays import namespace
from jaxreg.backend.loops import SLAB_SIZE, map_slabs
from jaxreg.image.filters import mean_where


def _means(slab: Array, factors: Sequence[int]) -> Array:
    """Average the first axes in blocks of powers of two. A last block is filled up with its edge."""
    xp = namespace(slab)
    for axis, factor in enumerate(factors):
        if missing := -slab.shape[axis] % factor:
            slab = xp.pad(slab, [(0, missing * (a == axis)) for a in range(slab.ndim)], mode="edge")
        for _ in range(factor.bit_length() - 1):
            slab = slab[*(slice(None),) * axis, 0::2] / 2 + slab[*(slice(None),) * axis, 1::2] / 2
    return slab


def _by_slabs(function: Callable[..., Any], factors: Sequence[int], *arrays: Any) -> Any:
    """Call `function(factors, *slabs)`, on slabs across the axis whose planes lie together in memory."""
    xp, ndim = namespace(arrays), len(factors)
    axes = np.argsort(-np.abs(getattr(arrays[0], "strides", range(ndim, 0, -1))[:ndim])).tolist()
    factors, arrays = [factors[a] for a in axes], tuple(xp.asarray(x).transpose(*axes, ndim) for x in arrays)
    size, offsets = len(arrays[0]), np.arange(factors[0], dtype=np.int32)[None]

    def slab(starts: Array) -> Any:
        rows = xp.minimum(starts[:, None] + offsets, size - 1).reshape(-1)
        return function(factors, *(x[rows] for x in arrays))

    rows = max(1, 8 * SLAB_SIZE // (factors[0] * math.prod(arrays[0].shape[1:])))
    found = map_slabs(slab, xp.arange(0, size, factors[0], dtype=np.int32), rows=rows)
    return found.transpose(*np.argsort(axes).tolist(), ndim)


def block_means(data: Any, weights: Any, factors: Sequence[int], dtype: Any) -> Array:
    """Average the voxels that are finite and have weight, with the channels last.

    A block without weight is averaged whole, and one that is less than half finite is NaN.
    """

    def average(factors: Sequence[int], slab: Array, weights: Array | None = None) -> Array:
        xp, whole = namespace(slab, weights), slab.dtype.kind in "biu"
        slab = slab.astype(dtype)

        def of(chosen: Array, least: float, otherwise: Any) -> Array:
            mean, share = mean_where(lambda x: _means(x, factors), slab, chosen)
            return xp.where(share > least, mean, otherwise)

        finite = True if whole else xp.isfinite(slab).all(-1, keepdims=True)
        plain = _means(slab, factors) if whole else of(finite, 0.499, np.nan)  # type: ignore[arg-type]
        return (
            plain if weights is None else xp.where(xp.isnan(plain), plain, of(finite & weights.astype(bool), 0, plain))
        )

    with np.errstate(over="ignore"):
        return _by_slabs(average, factors, data, *([] if weights is None else [weights]))


def block_middles(labels: Any, factors: Sequence[int]) -> Array:
    """Keep the label in the middle of each block."""
    middles = [np.minimum(np.arange(0, n, f) + f // 2, n - 1) for n, f in zip(labels.shape, factors, strict=False)]
    return labels[np.ix_(*middles)]
