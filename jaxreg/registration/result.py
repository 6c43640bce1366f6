"""What a registration returns."""

import collections
import dataclasses
import enum
import html
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxreg.backend.arrays import is_traced, to_device, to_host
from jaxreg.core.struct import Struct
from jaxreg.planning.stage import DEGREES
from jaxreg.registration.doubts import Doubt
from jaxreg.registration.history import LevelHistory
from jaxreg.transforms import Transform
from jaxreg.transforms.affine import FAMILIES
from jaxreg.transforms.certificate import can_certify


class Status(enum.IntEnum):
    """How a registration ended. `str` gives its name in lower case, and `message` the cause and the remedy."""

    OK = 0
    NO_CONTRAST = 1
    NO_OVERLAP = 2
    NOT_FINITE = 3
    FOLDED = 4
    CONSTRAINT_VIOLATED = 5

    def __str__(self) -> str:
        return self.name.lower().replace("_", "-")

    def __format__(self, format_spec: str) -> str:
        return format(str(self), format_spec)

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "The registration ran to its end.",
    Status.NO_CONTRAST: "An image is constant or has no finite voxel, or a mask is empty. Check the inputs.",
    Status.NO_OVERLAP: "The images, or their masks, do not overlap. Check the masks and the initial transform.",
    Status.NOT_FINITE: "The cost or its gradient is not finite. Lower the step size, or check a metric of your own.",
    Status.FOLDED: "The transform may fold. Make it smoother, or check that the images match.",
    Status.CONSTRAINT_VIOLATED: "The Jacobian constraint does not hold. Allow more iterations or rounds, or loosen it.",
}


def _against_folds(models: set[str]) -> str:
    """Return the advice that has an effect on stages of these models."""
    if models - {*FAMILIES, *DEGREES}:
        return (
            " A stage neither regularises nor constrains your own transform. Limit what the transform "
            "can do, or fit it to a jaxreg.Cost with a regularizer or a constraint."
        )
    if models & {*DEGREES}:
        return " It could not be proved free of folds. Raise the stiffness, or the weight of a stage's own regularizer."
    return ""


class RegistrationError(RuntimeError):
    """`register` failed numerically.

    Attributes:
        result: what it had reached, with its status.
    """

    def __init__(self, result: "Result") -> None:
        super().__init__(result)
        self.result = result

    def __str__(self) -> str:
        status, models = self.result.status, {level.model for level in self.result.history}
        advice = _against_folds(models) if status == Status.FOLDED else ""
        return f"Registration failed ({status}). {status.message}{advice}"


class Result(Struct, eq=False):
    """The outcome of a registration: a pytree.

    A batch from `vmap` is one `Result` of stacked arrays. It has a length, and `results[i]` is that of one pair.

    Attributes:
        transform: maps fixed-space points to moving-space points.
        code: the value of the `status`.
        min_jacobian: a proven lower bound on det J over the fixed image. It is negative for a reflection. For a
            transform of your own, it is the least value on the voxels.
        history: the record of each level, in order.
        doubt_code: the sum of the values of its `doubts`.
        stiffness: what the last deformable stage chose from the images. The `stiffness` argument multiplies it.
        stationarity: an estimate of how far the optimiser stopped from the optimum of its cost, as a root mean square
            distance in voxels of the level. It is the largest over the stages that decide the result. Above 0.1, a
            gradient through the result comes with a warning, or is NaN under `jit`.
        left_out: what `detect_padding` found. "fixed_padding" and "moving_padding" are the shares of each image that
            were taken for padding, and "unshared" is that of the fixed one where only one image has tissue.
            "sensor_pattern" is the deviation of a fixed pattern that was removed, as a share of the intensities' range.
        mirrored: whether the transform is a reflection, which `mirror=True` or `initial` allows.
    """

    transform: Transform
    code: Array
    min_jacobian: Array
    history: tuple[LevelHistory, ...]
    doubt_code: Array | int = 0
    stiffness: Array | float = 1.0
    stationarity: Array | float = 0.0
    left_out: dict[str, Array] = dataclasses.field(default_factory=dict)

    mirrored: Array | bool = False

    @property
    def status(self) -> Any:
        """A `Status`. Under `jit`, and for a batch from `vmap`, the array of its values."""
        return self.code if is_traced(self.code) or np.ndim(self.code) else Status(int(self.code))

    @property
    def ok(self) -> Any:
        """Whether the status is OK: a bool, or an array of them where `status` is an array."""
        return self.status == Status.OK.value

    @property
    def doubts(self) -> Any:
        """A tuple of each `Doubt`, empty if there is none. Under `jit`, and for a batch, the array `doubt_code`."""
        code = self.doubt_code
        return code if is_traced(code) or np.ndim(code) else tuple(doubt for doubt in Doubt if int(code) & doubt)

    def __len__(self) -> int:
        if not np.ndim(self.code):
            raise TypeError("This Result is that of one pair. Only a batch from jax.vmap has a length and members.")
        return len(self.code)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "Result":
        count = len(self)
        if isinstance(index, int | np.integer) and not -count <= index < count:
            raise IndexError(f"This batch has {count} results, so there is none at {index}.")
        whole = self if is_traced(index) else to_host(self)
        return to_device(jax.tree.map(lambda leaf: leaf[index], whole))

    def __iter__(self) -> Iterator["Result"]:
        return map(self.__getitem__, range(len(self)))

    def __repr__(self) -> str:
        if not hasattr(self.code, "dtype") or is_traced(self.code):
            return f"Result(code={self.code!r}, levels={len(self.history)})"
        models = " → ".join(dict.fromkeys(level.model for level in self.history)) or "no stages"
        if np.ndim(self.code):
            counts = collections.Counter(Status(code) for code in np.ravel(self.code).tolist())
            parts = [f"{count} {status}" for status, count in sorted(counts.items())]
            parts += [f"{in_doubt} doubted"] if (in_doubt := np.count_nonzero(self.doubt_code)) else []
            return f"Result(batch of {'×'.join(map(str, self.code.shape))}: {', '.join([models, *parts])})"
        iterations = sum(int(level.iterations) for level in self.history)
        doubted = f", doubted ({', '.join(map(str, self.doubts))})" if self.doubts else ""
        doubted += ", a reflection" * bool(self.mirrored)
        least = "det J ≥" if can_certify(self.transform) else "least sampled det J"
        return (
            f"Result({self.status}{doubted}: {models}, {iterations} iterations, {least} {float(self.min_jacobian):.3g})"
        )

    def _repr_html_(self) -> str:
        levels = "".join(
            f"<li>{html.escape(repr(level)).removeprefix('LevelHistory(')[:-1]}</li>" for level in self.history
        )
        return f"<strong>{html.escape(repr(self))}</strong><ol>{levels}</ol>"
