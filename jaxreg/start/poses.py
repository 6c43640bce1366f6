"""The rotations and scales that the search on edges tries."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from jaxreg.start.edges import GROUP

_COARSE, _FINE = {2: 80, 3: 24}, {2: 160, 3: 48}
"""The cells along each axis of the two grids."""


class Sweep(NamedTuple):
    """Linear maps to try on a grid with `side` cells along each axis, their angles in degrees, and how many go on."""

    linears: np.ndarray
    angles: np.ndarray
    side: int
    kept: int


def _spiral(count: int) -> Rotation:
    """Return rotations that are evenly spread (Alexa's super-Fibonacci spiral, 2022)."""
    s = np.arange(count) + 0.5
    inner, outer = np.sqrt(s / count), np.sqrt(1 - s / count)
    a, b = 2 * np.pi * s / np.sqrt(2), 2 * np.pi * s / 1.533751168755204
    return Rotation.from_quat(np.stack([inner * np.sin(a), inner * np.cos(a), outer * np.sin(b), outer * np.cos(b)], 1))


def _sweep(ndim: int, parts: list[tuple[Rotation, list[float]]], side: int, kept: int) -> Sweep:
    linears = np.concatenate([turns.as_matrix()[:, :ndim, :ndim] * x for turns, scales in parts for x in scales])
    angles = np.concatenate([np.degrees(turns.magnitude()) for turns, scales in parts for _ in scales])
    whole = np.arange(-(-len(linears) // GROUP) * GROUP) % len(linears)
    return Sweep(linears[whole], angles[whole], side, kept)


def _circle(count: int) -> Rotation:
    return Rotation.from_rotvec(np.outer(np.arange(count) / count, [0, 0, 2 * np.pi]))


def _usual_mistakes() -> list[tuple[Rotation, list[float]]]:
    """A header that is wrong is most often a little off, or has its axes in the wrong order."""
    tilts = Rotation.from_rotvec(16 * np.concatenate([np.eye(3), -np.eye(3)]), degrees=True)
    return [(Rotation.create_group("O"), [1.0]), (tilts, [1.0])]


@functools.cache
def coarse_sweep(ndim: int) -> Sweep:
    """Return the sweep of the coarse search, which every pair gets."""
    return (
        _sweep(2, [(_circle(24), [1.0])], _COARSE[2], 2) if ndim == 2 else _sweep(3, _usual_mistakes(), _COARSE[3], 2)
    )


@functools.cache
def sweeps(ndim: int, *, scaled: bool) -> tuple[Sweep, ...]:
    """Return the sweeps of a wide search, with the one on the finer grid first."""
    if ndim == 2:
        if not scaled:
            return (_sweep(2, [(_circle(72), [1.0])], _FINE[2], 6),)
        near, far = 1.08 ** np.arange(-4.0, 5), 1.1 ** np.r_[-7.0:-3, 4:8]
        return _sweep(2, [(_circle(72), [*near])], _FINE[2], 6), _sweep(2, [(_circle(48), [*far])], _COARSE[2], 3)
    sizes = [(Rotation.identity(1), [*1.11 ** np.r_[-5.0:0, 1:6]])] * scaled
    return _sweep(3, _usual_mistakes() + sizes, _FINE[3], 5), _sweep(3, [(_spiral(640), [1.0])], _COARSE[3], 9)
