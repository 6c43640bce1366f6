"""The rotations, reflections and scales that the search on edges tries."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from jaxreg.start.views import SIDE

GROUP = 4
"""One call of the search's program tries so many poses."""
_SIDES = {2: (SIDE[2] // 4, SIDE[2] // 2), 3: (24, 48)}
"""The cells along each axis of the coarse grid and of the fine one."""
_TURNS = {2: 72, 3: 640}
"""How many orientations a wide search tries. Between two neighbours, the rim of the image moves by a few cells."""
_SCALE_STEP = 1.09
"""And so it does between two neighbouring scales. They reach from a half to two."""


class Sweep(NamedTuple):
    """Linear maps to try on a grid with `side` cells along each axis. The negative of each is tried with it.

    Attributes:
        roomy: for each group, whether its grid has room for every overlap, at the price of larger cells.
    """

    linears: np.ndarray
    roomy: np.ndarray
    side: int

    @property
    def signed(self) -> np.ndarray:
        """Each map, followed by its negative."""
        return np.stack([self.linears, -self.linears], 1).reshape(-1, *self.linears.shape[1:])


def _about(axis: int, angles: np.ndarray) -> np.ndarray:
    """Return turns about one of three axes. SciPy's rotations take longer to import than a search does to run."""
    turns, (a, b) = np.tile(np.eye(3), (len(angles), 1, 1)), ((axis + 1) % 3, (axis + 2) % 3)
    turns[:, a, a] = turns[:, b, b] = np.cos(angles)
    turns[:, b, a], turns[:, a, b] = np.sin(angles), -np.sin(angles)
    return turns


def spread_turns(ndim: int, count: int) -> np.ndarray:
    """Return rotations that are evenly spread: in 3D, on Alexa's super-Fibonacci spiral (2022)."""
    s = np.arange(count) + 0.5
    if ndim == 2:
        return _about(2, 2 * np.pi * s / count)[:, :2, :2]
    inner, outer = np.sqrt(s / count), np.sqrt(1 - s / count)
    a, b = 2 * np.pi * s / np.sqrt(2), 2 * np.pi * s / 1.533751168755204
    vectors, scalars = np.stack([inner * np.sin(a), inner * np.cos(a), outer * np.sin(b)], 1), outer * np.cos(b)
    crosses = np.cross(np.eye(3)[None], vectors[:, None])  # Of the unit quaternions' vector parts.
    return np.eye(3) + 2 * (scalars[:, None, None] * crosses + crosses @ crosses)


def angles_of(linears: np.ndarray) -> np.ndarray:
    """Return how many degrees each map turns by. A reflection turns by as much as it differs from flipping an axis."""
    ndim, volumes = linears.shape[-1], np.linalg.det(linears)
    diagonals = np.diagonal(linears, axis1=1, axis2=2) / abs(volumes[:, None]) ** (1 / ndim)
    traces = diagonals.sum(1) - 2 * (volumes < 0) * diagonals.min(1)
    return np.degrees(np.arccos(np.clip((traces - ndim + 2) / 2, -1, 1))).round(1)


def _sweep(linears: np.ndarray, side: int, roomy: np.ndarray | None = None) -> Sweep:
    groups = [x[np.arange(-(-len(x) // GROUP) * GROUP) % len(x)] for x in (linears, roomy) if x is not None]
    kinds = np.concatenate([np.full(len(x) // GROUP, kind, np.int32) for kind, x in enumerate(groups)])
    return Sweep(np.concatenate(groups), kinds, side)


def _circle(count: int) -> np.ndarray:
    """Return half of so many turns, and as many reflections. Their negatives are the other half."""
    turns = _about(2, 2 * np.pi * np.arange(count // 2) / count)[:, :2, :2]
    return np.concatenate([turns, turns * [1, -1]])


def _scaled(linears: np.ndarray, powers: np.ndarray) -> np.ndarray:
    return np.multiply.outer(_SCALE_STEP**powers, linears).reshape(-1, *linears.shape[1:])


def _tilts(degrees: float) -> np.ndarray:
    return np.concatenate([_about(axis, np.radians([sign * degrees])) for sign in (1, -1) for axis in range(3)])


def _usual_mistakes() -> np.ndarray:
    """A header that is wrong is most often a little off, or has its axes in the wrong order."""
    signs = np.array(list(itertools.product((1, -1), repeat=3)))[:, None]
    orders = np.concatenate([np.eye(3)[list(order)] * signs for order in itertools.permutations(range(3))])
    return np.concatenate([orders[np.linalg.det(orders) > 0], _tilts(360 / _SIDES[3][0])])


@functools.cache
def coarse_sweep(ndim: int) -> Sweep:
    """Return the sweep that every pair gets."""
    return _sweep(_circle(_TURNS[2] // 3) if ndim == 2 else _usual_mistakes(), _SIDES[ndim][0])


@functools.cache
def wide_sweeps(ndim: int, *, scaled: bool, mirror: bool) -> tuple[Sweep, ...]:
    """Return the sweeps for a pair that is still in doubt, from the likely poses on fine grids to the rare ones."""
    (coarse, fine), unturned, octave = _SIDES[ndim], np.eye(ndim)[None], round(1 / np.log2(_SCALE_STEP))
    powers = np.r_[-octave:0, 1 : octave + 1][: 2 * octave * scaled]
    if ndim == 3:
        usual = np.concatenate([_usual_mistakes(), _scaled(unturned, powers)])
        return _sweep(usual, fine, unturned), _sweep(spread_turns(3, _TURNS[3]), coarse)
    circle, near = _circle(_TURNS[2]), abs(powers) <= octave / 2
    # A reflection that is not allowed can only raise a doubt, so it gets the next coarser grid.
    turns, others = (circle, circle[:0]) if mirror else np.split(circle, 2)
    on_fine = np.concatenate([others, _scaled(turns, powers[near])])
    on_coarse = np.concatenate([_scaled(others[::2], powers[near]), _scaled(circle[::2], powers[~near])])
    sweeps = [_sweep(linears, side) for linears, side in ((on_fine, fine), (on_coarse, coarse)) if len(linears)]
    return _sweep(turns, SIDE[2], unturned), *sweeps
