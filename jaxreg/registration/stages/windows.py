"""How well a level's images match under a spline, in a few thousand windows. It judges between two fits."""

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
from jaxreg.objective.level import LevelData, make_objective
from jaxreg.objective.models.parametric import FieldModel
from jaxreg.objective.objective import Objective
from jaxreg.objective.samplers import Sites

_WIDTH = 5
_WINDOWS = {2: 48, 3: 12}
"""The most windows along an axis."""
FLAT = 2e-4
"""A window with much less variance than this does not count. Intensities span about [0, 1]."""


class WindowMatch(NamedTuple):
    """The squared correlations of the windows, under one transform.

    Attributes:
        scores: each window's, times its worth.
        worth: how much detail both images have in it, from 0 to 1.
        known: whether it lies within both images and their masks.
        chance: the `match` of unrelated windows.
    """

    scores: Array
    worth: Array
    known: Array
    chance: Array

    @property
    def match(self) -> Array:
        """The mean squared correlation of the windows that have detail."""
        return trees.divide(self.scores.sum(), self.worth.sum())

    @property
    def excess(self) -> Array:
        """Each window's score, less what chance gives."""
        return self.scores - self.chance * self.worth

    def within(self, other: "WindowMatch") -> "WindowMatch":
        """Keep the windows that both know, so that neither gains by changing the overlap."""
        return self._replace(scores=self.scores * other.known, worth=self.worth * other.known)

    def beats(self, other: "WindowMatch", margin: Array) -> Array:
        """Whether it scores more than the other: by a margin for each window that both know, and a standard error."""
        gains = self.within(other).excess - other.within(self).excess
        return gains.sum() > margin * (self.known * other.known).sum() + trees.norm(gains)


def _measure(objective: Objective, params: Array) -> WindowMatch:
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

    def standard(values: Array) -> tuple[Array, Array]:
        values = values - values.mean(inner, keepdims=True)
        variance = (values**2).mean(inner, keepdims=True)
        return values / xp.sqrt(variance + FLAT), known * (variance / (variance + FLAT)).reshape(values.shape[:2])

    def compare(shift: int) -> tuple[Array, Array]:
        worth = own_detail * xp.roll(detail, shift, 0)
        both = known * xp.roll(known, shift, 0)
        return (both * (first * xp.roll(second, shift, 0)).mean(inner) ** 2).sum(1), worth.sum(1)

    (first, own_detail), (second, detail) = standard(own), standard(other)
    scores, worth = compare(0)
    strangers = [compare(shift) for shift in {1, shape[-2], len(known) // 2 + 1}]
    chance = trees.divide(*(xp.stack(parts).sum() for parts in zip(*strangers, strict=True)))
    return WindowMatch(scores, worth, known[:, 0], chance)


@portable()
def match_windows(level: LevelData, params: Array) -> WindowMatch:
    """Measure a level's images under a spline. With several contrasts, use the one furthest above chance."""
    best, *others = (_measure(make_objective(own.plain), params) for own in cast(level, level.dtype).contrasts)
    for other in others:
        best = select(other.match - other.chance > best.match - best.chance, other, best)
    return best
