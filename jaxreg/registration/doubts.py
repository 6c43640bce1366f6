"""Reasons to look at a result before trusting it."""

import enum
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxreg.backend.arrays import namespace
from jaxreg.backend.kernels import portable
from jaxreg.image import geometry
from jaxreg.start.evidence import CHANCE, CLEAR
from jaxreg.start.witness import MatchScore

_RIVAL, _FAINT_RIVAL = 0.8, 0.7
"""The share of the chosen alignment's evidence that a different one must have, if that is clear and if it is not."""
_VOLUME_RATIO, _AXIS_RATIO = 2.2, 1.6
"""How far the sizes, and the proportions, of two healthy people can differ."""
_OVERLAP = 1 / 3
_PRESSED = 0.1
"""The share of the control cells that rest on the floor under det J."""
_NAMED = 10


class Doubt(enum.IntEnum):
    """Why a result may be wrong. `str` gives a short name, and `message` the cause and the remedy. Each is one bit."""

    RIVAL = 1
    CHANCE = 2
    DISTORTED = 4
    LITTLE_OVERLAP = 8
    FOLD_LIMIT = 16
    INITIAL_FOLDS = 32

    def __str__(self) -> str:
        return self.name.lower().replace("_", "-")

    def __format__(self, format_spec: str) -> str:
        return format(str(self), format_spec)

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Doubt.RIVAL: (
        "A clearly different alignment matches nearly as well. Look at the result; if it is wrong, give an initial "
        "transform or landmarks."
    ),
    Doubt.CHANCE: (
        "The images' fine detail matches no better than by chance. Check that they show the same anatomy and that "
        "their voxel sizes are right; then mask what only one has, or give an initial transform."
    ),
    Doubt.DISTORTED: (
        "The scale or shear is implausible. Check the voxel sizes in the headers, mask what only one image has, or "
        "use the rigid model."
    ),
    Doubt.LITTLE_OVERLAP: (
        "Less than a third of the smaller image overlaps the other. Check the masks and the fields of view, or give "
        "an initial transform."
    ),
    Doubt.FOLD_LIMIT: (
        "The deformation leans on the no-fold limit over a wide region, so it is squeezing tissue away. Mask what only "
        "one image has, or raise the stiffness."
    ),
    Doubt.INITIAL_FOLDS: (
        "The result may fold, because it includes an initial transform that does. Look at that transform's "
        "jacobian_determinant, and start from a smoother one."
    ),
}


class DoubtWarning(UserWarning):
    """A registration ran to its end, but may be wrong. The result's `doubts` say why."""


def explain(doubts: Sequence[Doubt]) -> str:
    return " ".join(f"[{doubt}] {doubt.message}" for doubt in doubts)


def warn_of(doubted: Mapping[str, Sequence[Doubt]]) -> None:
    """Give one warning for some named results, at the caller of the function that calls this."""
    names = [f"{name} ({', '.join(map(str, doubts))})" for name, doubts in doubted.items() if doubts]
    if names:
        listed = ", ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED} more" if len(names) > _NAMED else "")
        causes = explain(sorted({doubt for doubts in doubted.values() for doubt in doubts}))
        warnings.warn(f"In doubt: {listed}. {causes}", DoubtWarning, stacklevel=3)


def _is_distorted(linear: Array) -> Array:
    """Return whether a matrix changes volume, or one axis against another, by more than anatomy varies."""
    xp = namespace(linear)
    volume, squares = abs(geometry.determinant(linear)), xp.linalg.eigvalsh(linear.T @ linear)
    return (xp.maximum(volume, 1 / volume) > _VOLUME_RATIO) | (squares[-1] > _AXIS_RATIO**2 * squares[0])


@portable()
def find_doubts(
    heard: MatchScore,
    chance_level: Array,
    runner_up_ratio: Array | float,
    fraction_at_floor: Array | float,
    folds: Any,
    ok: Array,
) -> Array:
    """Return the sum of the doubts' values.

    Args:
        luck: how many times the usual evidence chance gives on images of this size.
        rivalry: the evidence for the search's best rival, over that for its choice.
        pressed: the share of the control cells that rest on the no-fold limit.
        folds: whether the initial transform may fold.
        ok: whether it ran to its end. A failure needs no doubts.
    """
    xp = namespace(heard, runner_up_ratio, fraction_at_floor, folds, ok)
    found = {
        Doubt.RIVAL: (runner_up_ratio > _RIVAL)
        | ((runner_up_ratio > _FAINT_RIVAL) & (heard.evidence < CLEAR[len(heard.matrix) - 1])),
        Doubt.CHANCE: heard.evidence < CHANCE * chance_level,
        Doubt.DISTORTED: _is_distorted(xp.nan_to_num(heard.matrix[:-1, :-1])),
        Doubt.LITTLE_OVERLAP: heard.overlap < _OVERLAP,
        Doubt.FOLD_LIMIT: fraction_at_floor > _PRESSED,
        Doubt.INITIAL_FOLDS: folds,
    }
    return xp.sum(xp.where(ok & xp.array(list(found.values())), np.array(list(found), np.int32), 0), dtype=xp.int32)
