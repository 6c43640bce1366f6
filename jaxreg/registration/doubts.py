"""The reasons to look at a result before trusting it, and how a user is told of them."""

import contextlib
import contextvars
import enum
import warnings
from collections.abc import Mapping, Sequence

from jaxreg.backend.context import setting

_NAMED = 10
_WITHHELD = contextvars.ContextVar("withheld", default=False)


class Doubt(enum.IntEnum):
    """Why a result may be wrong. `str` gives a short name, and `message` the cause and the remedy. Each is one bit."""

    RIVAL = 1
    CHANCE = 2
    DISTORTED = 4
    LITTLE_OVERLAP = 8
    FOLD_LIMIT = 16
    INITIAL_FOLDS = 32
    MIRRORED = 64
    UNSUPPORTED = 128
    UNMATCHED = 256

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
        "transform or landmarks. If you gave one, check that it leads from the fixed image to the moving one."
    ),
    Doubt.CHANCE: (
        "The images match no better than by chance. Check that they show the same anatomy and that "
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
    Doubt.MIRRORED: (
        "A mirror image matches clearly better. If a header has its left and right swapped, mend it; if a section "
        "lies face down, pass mirror=True."
    ),
    Doubt.UNSUPPORTED: (
        "The deformation made the match worse, or moves far and gains little by it. Check the linear alignment, mask "
        "what only one image has, or raise the stiffness."
    ),
    Doubt.UNMATCHED: (
        "The frame is unlike the rest of its series after the correction. Look at it, and leave it out if it is "
        "corrupt or moved too far."
    ),
}


class DoubtWarning(UserWarning):
    """A registration ran to its end, but may be wrong. The result's `doubts` say why."""


def explain(doubts: Sequence[Doubt]) -> str:
    return " ".join(f"[{doubt}] {doubt.message}" for doubt in doubts)


def without_warning() -> contextlib.AbstractContextManager[bool]:
    """Keep `warn_of` quiet, for a caller that tells of the doubts itself. Other threads still warn."""
    return setting(_WITHHELD, True)


def warn_of(doubted: Mapping[str, Sequence[Doubt]]) -> None:
    """Give one warning for some named results, at the caller of the decorated verb that calls this."""
    names = [f"{name} ({', '.join(map(str, doubts))})" for name, doubts in doubted.items() if doubts]
    if names and not _WITHHELD.get():
        listed = ", ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED} more" if len(names) > _NAMED else "")
        causes = explain(sorted({doubt for doubts in doubted.values() for doubt in doubts}))
        warnings.warn(f"In doubt: {listed}. {causes}", DoubtWarning, stacklevel=4)
