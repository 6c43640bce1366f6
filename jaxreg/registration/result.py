"""What a registration returns."""

import enum
import html
from typing import Any

import numpy as np
from jax import Array

from jaxreg.backend.arrays import is_traced
from jaxreg.core.struct import Struct, static
from jaxreg.optim import Stop, Trace
from jaxreg.planning.stage import DEGREES
from jaxreg.registration.doubts import Doubt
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


class LevelHistory(Trace):
    """The record of one level: a `Trace`, with the stage's model and the level's shrink factor."""

    model: str = static()
    shrink: int | tuple[int, ...] = static()

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.iterations):
            return f"LevelHistory({self.model}, shrink {self.shrink})"
        costs = np.asarray(self.costs)
        costs = costs[np.isfinite(costs)] if np.isfinite(costs).any() else costs
        return (
            f"LevelHistory({self.model}, shrink {self.shrink}: cost {costs[0]:.4g} to {costs[-1]:.4g} "
            f"in {int(self.iterations)} iterations; stop: {Stop(int(self.stop)).name.lower().replace('_', ' ')})"
        )


class Result(Struct, eq=False):
    """The outcome of a registration: a pytree.

    Attributes:
        transform: maps fixed-space points to moving-space points.
        code: the value of the `status`.
        min_jacobian: a proven lower bound on det J over the fixed image. For a transform of your own, the least value
            on the voxels.
        history: the record of each level, in order.
        doubt_code: the sum of the values of its `doubts`.
        stiffness: what the last deformable stage chose from the images. The `stiffness` argument multiplies it.
    """

    transform: Transform
    code: Array
    min_jacobian: Array
    history: tuple[LevelHistory, ...]
    doubt_code: Array | int = 0
    stiffness: Array | float = 1.0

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

    def __repr__(self) -> str:
        if not hasattr(self.code, "dtype") or not isinstance(self.status, Status):
            return f"Result(code={self.code!r}, levels={len(self.history)})"
        models = " → ".join(dict.fromkeys(level.model for level in self.history))
        iterations = sum(int(level.iterations) for level in self.history)
        doubted = f", doubted ({', '.join(map(str, self.doubts))})" if self.doubts else ""
        least = "det J ≥" if can_certify(self.transform) else "least sampled det J"
        return (
            f"Result({self.status}{doubted}: {models or 'no stages'}, {iterations} iterations, {least} "
            f"{float(self.min_jacobian):.3g})"
        )

    def _repr_html_(self) -> str:
        levels = "".join(
            f"<li>{html.escape(repr(level)).removeprefix('LevelHistory(')[:-1]}</li>" for level in self.history
        )
        return f"<strong>{html.escape(repr(self))}</strong><ol>{levels}</ol>"
