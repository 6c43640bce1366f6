"""Smooth interpolation of labels: the voxels round a point vote for their own, each with its linear weight."""

import functools
import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxreg.backend.arrays import is_traced, namespace
from jaxreg.backend.fusion import as_index
from jaxreg.backend.ops import compute_where
from jaxreg.image.geometry import Coordinates

_CASTING_VOTE = 1e-3
"""A voxel's own weight counts this much more, so that a tie goes to the nearer voxel and not to rounding."""


def numbered(labels: Any, ndim: int) -> Any:
    """Return a map that is equal where the labels are, in a type that JAX does not narrow."""
    if labels.ndim > ndim:
        raise ValueError(f"Smooth warping takes one label map, but the shape is {labels.shape}. Warp each by itself.")
    if is_traced(labels):
        return labels
    labels = np.ascontiguousarray(labels)
    return labels if labels.dtype.itemsize <= 4 else np.searchsorted(np.unique(labels), labels).astype(np.int32)


def _corners(shape: Sequence[int], coordinates: Coordinates) -> tuple[list[Any], list[Any]]:
    """Return the flat index and the linear weight of each voxel round the points."""
    xp, sides = namespace(*coordinates), []
    for axis, (size, x) in enumerate(zip(shape, coordinates, strict=True)):
        x, stride = xp.clip(xp.nan_to_num(x), 0, size - 1), np.uint32(math.prod(shape[axis + 1 :]))
        low = xp.floor(x)
        sides.append([(as_index(low) * stride, 1 + low - x), (as_index(xp.ceil(x)) * stride, x - low)])
    corners = [tuple(zip(*corner, strict=True)) for corner in itertools.product(*sides)]
    return [sum(own[1:], own[0]) for own, _ in corners], [math.prod(own[1:], start=own[0]) for _, own in corners]


def _winner(offsets: list[Any], weights: list[Any], votes: list[Any]) -> Any:
    xp, best, most = namespace(offsets, votes), offsets[0], -1.0
    for offset, vote, own in zip(offsets, votes, weights, strict=True):
        shares = (xp.where(other == vote, weight, 0) for other, weight in zip(votes, weights, strict=True))
        support = sum(shares, _CASTING_VOTE * own)
        best, most = xp.where(support > most, offset, best), xp.maximum(support, most)
    return best


def elect(labels: Array, coordinates: Coordinates) -> Array:
    """Return the flat index of a voxel that has the winning label. The work does not grow with the number of labels."""
    xp = namespace(labels, *coordinates)
    offsets, weights = _corners(labels.shape, xp.broadcast_arrays(*coordinates))
    votes = [labels.reshape(-1)[offset] for offset in offsets]
    contested = functools.reduce(operator.or_, [vote != votes[0] for vote in votes[1:]])
    return compute_where(contested, _winner, offsets[0], offsets, weights, votes)
