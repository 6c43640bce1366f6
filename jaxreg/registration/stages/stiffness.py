"""How stiff a deformation should be and how fine it should go, from how much detail the two images share."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxreg.backend.arrays import cast, namespace, to_host
from jaxreg.backend.kernels import portable
from jaxreg.backend.ops import select, take
from jaxreg.core import trees
from jaxreg.image import geometry
from jaxreg.image.interpolation import nearest_offsets
from jaxreg.objective.level import LevelData, LevelPlan, make_objective
from jaxreg.objective.models.parametric import FieldModel
from jaxreg.objective.objective import Objective
from jaxreg.objective.samplers import Sites

_WIDTH = 5
_WINDOWS = {2: 48, 3: 12}
"""The most windows along an axis."""
_FLAT = 2e-4
"""A window with much less variance than this does not count."""
_FEWEST = 20
"""Fewer windows with detail than this cannot show that the detail does not match."""
_POOR = 0.8
"""After a first level that matches worse than this, large motion may be left to find."""
_SIGNAL, _STIFFEST = 9.0, 100.0
"""Where the finest detail differs, the stiffness is the cube of `_SIGNAL` over its signal, up to `_STIFFEST`."""
_CLEAN, _WHITE = 1.5, 3.0
"""The grain of a scan without noise, and that of noise alone."""
_WORTH_REPEATING = 2.0
"""A lower stiffness counts as 1."""
_SMOOTH, _EXACT, _LARGE = 0.35, 0.95, 400_000
"""A level of over `_LARGE` voxels is left out if the geometric mean of its roughness and grain is below `_SMOOTH`,
unless the match is above `_EXACT`, which shows images that differ by rounding alone."""


class DetailMatch(NamedTuple):
    """The squared correlations of a few thousand windows, under one transform.

    Attributes:
        match: their mean over the windows that have detail.
        signal: by how much that exceeds the same for unrelated windows, times the voxels of a window.
        roughness: the energy of second differences over that of first ones, along the axis and in the image where it
            is largest. It is 3 for noise, 0.8 to 2.7 for scans, and falls as they are interpolated.
        grain: the same in the rougher image, along the axis where it is least. Only noise is rough along all.
        scores: each window's, less what chance gives.
        known: whether a window lies within both images and their masks.
    """

    match: Array
    signal: Array
    roughness: Array
    grain: Array
    scores: Array
    known: Array

    @property
    def is_poor(self) -> Array:
        return self.match < _POOR

    @property
    def is_interpolated(self) -> Array:
        """Whether the level shows nothing that the one before does not."""
        return (self.roughness * self.grain < _SMOOTH**2) & (self.match < _EXACT)

    @property
    def stiffness(self) -> Array:
        """The larger of the stiffnesses that unlike detail and that noise call for."""
        xp = namespace(self)
        unlike = (_SIGNAL / xp.maximum(self.signal, 1e-3)) ** 3
        noise = xp.clip((self.grain - _CLEAN) / (_WHITE - _CLEAN) * (1 - self.match), 0, 0.99)
        wanted = xp.minimum(xp.maximum(unlike, (1 - noise) ** -2), _STIFFEST)
        return xp.where(wanted > _WORTH_REPEATING, wanted, 1).astype(self.signal.dtype)

    def beats(self, other: "DetailMatch") -> Array:
        """Compare the windows that both know, so that neither gains by changing the overlap."""
        ours, theirs = ((self.known * other.known * x.scores).sum() for x in (self, other))
        return ours > theirs


def is_worth_skipping(plan: LevelPlan) -> bool:
    """Whether a level is large enough to be left out if it `is_interpolated`."""
    assert plan.grid is not None
    return math.prod(plan.grid.shape) > _LARGE * math.prod(plan.fixed)


def _measure(objective: Objective, params: Array) -> DetailMatch:
    fixed, xp, dtype = objective.fixed, namespace(objective.fixed, params), params.dtype
    assert isinstance(objective.model, FieldModel)
    ndim, axes, shape = len(fixed.extent), [], []
    for whole, factor, end in zip(objective.model.grid.shape, fixed.factors, fixed.extent, strict=True):
        size = -(-whole // factor)
        width = min(_WIDTH, size)
        count = min(_WINDOWS[ndim], size // width)
        starts = xp.round((np.arange(count, dtype=dtype) + 0.5) / count * xp.maximum(xp.floor(end) - width, 0))
        axes.append(xp.minimum(starts[:, None] + np.arange(width, dtype=dtype)[None], xp.ceil(end) - 1).reshape(1, -1))
        shape += [count, width]

    def windows(values: Array) -> Array:
        """Return the shape (window, channel, *width)."""
        values = values.reshape(-1, *shape).transpose(*range(1, 2 * ndim, 2), 0, *range(2, 2 * ndim + 1, 2))
        return values.reshape(math.prod(shape[::2]), -1, *shape[1::2])

    sites = Sites([(x + 0.5) * factor - 0.5 for x, factor in zip(axes, fixed.factors, strict=True)], True)
    voxels = nearest_offsets(fixed.values.shape[1:], geometry.mesh(axes))
    own, weights = take(fixed.values.reshape(len(fixed.values), -1), voxels), fixed.fade_at(geometry.mesh(axes))
    own, weights = map(
        windows, (own, weights if fixed.weights is None else weights * take(fixed.weights.ravel(), voxels))
    )
    other, reached = map(windows, objective.moving.sampled(to_host(objective.positions(params, sites))))
    inner = tuple(range(2, ndim + 2))
    known = ((weights * reached).mean(inner) > 0.7).astype(dtype)

    def roughness(values: Array, axis: int) -> Array:
        second, first = ((known * (xp.diff(values, order, axis) ** 2).mean(inner)).sum() for order in (2, 1))
        return trees.divide(second, first)

    def standard(values: Array) -> tuple[Array, Array]:
        values = values - values.mean(inner, keepdims=True)
        variance = (values**2).mean(inner, keepdims=True)
        return values / xp.sqrt(variance + _FLAT), known * (variance / (variance + _FLAT)).reshape(values.shape[:2])

    def compare(shift: int) -> tuple[Array, Array]:
        worth = own_detail * xp.roll(detail, shift, 0)
        both = known * xp.roll(known, shift, 0)
        return (both * (first * xp.roll(second, shift, 0)).mean(inner) ** 2).sum(1), worth.sum(1)

    (first, own_detail), (second, detail) = standard(own), standard(other)
    scores, worth = compare(0)
    strangers = [compare(shift) for shift in {1, shape[-2], len(known) // 2 + 1}]
    chance = trees.divide(*(xp.stack(parts).sum() for parts in zip(*strangers, strict=True)))
    match = trees.divide(scores.sum(), worth.sum())
    rough = xp.array([[roughness(x, axis) for axis in inner if x.shape[axis] > 2] for x in (own, other)])
    signal = xp.where(worth.sum() > _FEWEST, (match - chance) * math.prod(shape[1::2]), np.inf)
    return DetailMatch(match, signal, rough.max(), rough.min(1).max(), scores - chance * worth, known[:, 0])


@portable()
def match_detail(level: LevelData, params: Array) -> DetailMatch:
    """Measure a level's images under a spline. With several contrasts, use the one with the highest signal."""
    best, *others = (_measure(make_objective(own.plain), params) for own in cast(level, level.dtype).contrasts)
    for other in others:
        best = select(other.signal > best.signal, other, best)
    return best
