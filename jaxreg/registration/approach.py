"""The coarse levels of a deformable stage, and what they show: how stiff to be, and how fine to go."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxreg.backend.arrays import namespace, stop_gradient
from jaxreg.backend.batching import member_by_member
from jaxreg.backend.loops import second_try
from jaxreg.core import trees
from jaxreg.objective.level import LevelData, Shapes, refine
from jaxreg.objective.minimize import Outcome, run_level
from jaxreg.registration.support import Support, measure
from jaxreg.start.discrete import propose

_SETTLED = 0.8
"""Where the first level ends with a better match than this, no large motion is left to search for."""
_SIGNAL, _STIFFEST = 9.0, 100.0
"""Where the finest detail differs, the stiffness is the cube of `_SIGNAL` over its signal, up to `_STIFFEST`."""
_CLEAN, _WHITE = 1.5, 3.0
"""The grain of a scan without noise, and that of noise alone."""
_WORTH_REPEATING = 2.0
"""A lower stiffness counts as 1."""
_SMOOTH, _EXACT, _LARGE = 0.35, 0.95, 400_000
"""A large level is left out if the geometric mean of its roughness and grain is below the first,
unless the images are alike but for rounding."""


class Route(NamedTuple):
    """The shapes of each level, the grid of a discrete search if there is one, and whether the stage adapts."""

    shapes: Sequence[Shapes]
    cells: tuple[int, ...] | None
    adaptive: bool


class Approach(NamedTuple):
    """The outcome of each level but the last, and the last one's start and limit on its steps."""

    outcomes: list[Outcome]
    start: Array
    limit: Any
    stiffness: Any


def _is_better(new: Support, old: Support) -> Array:
    """Compare the windows that both know, so that neither gains by changing the overlap."""
    gained, had = ((new.known * old.known * x.scores).sum() for x in (new, old))
    return gained > had


def _first_level(inputs: Sequence[LevelData], route: Route, zero: Array, limit: Any, search: Any) -> Outcome:
    """Run it from the affine, and where that matches poorly, from a discrete search too."""
    shapes = route.shapes[0]
    if route.cells is None:
        return run_level(inputs[0], zero, limit, shapes)

    def attempt(start: Array) -> tuple[Outcome, Support]:
        outcome = run_level(inputs[0], start, limit, shapes)
        return outcome, measure(inputs[0], outcome.params, shapes)

    (plain, old), (searched, new) = second_try(
        attempt,
        zero,
        lambda found: search & (found[1].match < _SETTLED),
        lambda _: propose(inputs[1], route.shapes[1], route.cells, shapes),
    )
    return trees.where(_is_better(new, old), searched, plain)


def _is_large(shapes: Shapes) -> bool:
    assert shapes.grid is not None
    return math.prod(shapes.grid.shape) > _LARGE * math.prod(shapes.fixed)


def _limit(support: Support, shapes: Shapes, limit: Any) -> Any:
    """Give no steps to a level that only interpolates the one before."""
    idle = (support.roughness * support.grain < _SMOOTH**2) & (support.match < _EXACT) & _is_large(shapes)
    return namespace(support).where(idle, np.int32(0), limit)


def _stiffness(support: Support) -> Array:
    """Return the larger of what unlike detail and noise call for."""
    xp = namespace(support)
    unlike = (_SIGNAL / xp.maximum(support.signal, 1e-3)) ** 3
    noise = xp.clip((support.grain - _CLEAN) / (_WHITE - _CLEAN) * (1 - support.match), 0, 0.99)
    wanted = xp.minimum(xp.maximum(unlike, (1 - noise) ** -2), _STIFFEST)
    return xp.where(wanted > _WORTH_REPEATING, wanted, 1).astype(support.signal.dtype)


def _approach(route: Route, inputs: list[LevelData], zero: Array, limits: list[Any]) -> Approach:
    def descend(stiffness: Any) -> tuple[Approach, Any]:
        stiff = [own.replace(stiffness=own.stiffness * stiffness) for own in inputs]
        outcomes, support = [_first_level(stiff, route, zero, limits[0], stiffness == 1)], None
        for number, (coarse, shapes) in enumerate(itertools.pairwise(route.shapes), 1):
            start, limit = refine(outcomes[-1].params, coarse.grid, shapes.grid), limits[number]
            last = number == len(inputs) - 1
            if route.adaptive and (last or _is_large(shapes)):
                support = measure(stiff[number], start, shapes)
                limit = _limit(support, shapes, limit)
            if not last:
                outcomes.append(run_level(stiff[number], start, limit, shapes))
        return Approach(outcomes, start, limit, stiffness), support

    one = np.ones((), zero.dtype)
    if not route.adaptive:
        return descend(one)[0]
    return second_try(descend, one, lambda found: _stiffness(found[1]) > 1, lambda found: _stiffness(found[1]))[1][0]


def approach(inputs: list[LevelData], zero: Array, limits: list[Any], route: Route) -> Approach:
    """Run all levels but the last. If the finest detail then does not match, run them again more stiffly."""
    return member_by_member(functools.partial(_approach, route), *stop_gradient((inputs, zero, limits)))
