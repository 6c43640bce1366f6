"""What a registration tells of its way: the record of each level, and each iteration as it happens."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxreg.backend.arrays import is_traced, namespace, stop_gradient, to_device, to_host
from jaxreg.core.struct import Struct, static
from jaxreg.objective.level import LevelData
from jaxreg.objective.minimize import Outcome
from jaxreg.optim import Stop
from jaxreg.transforms import Transform


class LevelHistory(Struct, eq=False):
    """The record of one level.

    Attributes:
        model: that of its stage.
        shrink: that of its `Level`.
        iterations: how many steps were taken.
        evaluations: how many times the cost was evaluated.
        stop: why it ended, as the value of an `optim.Stop`.
        terms: the numbers that sum to the cost where the optimiser stopped, named as by `Cost.terms`.
        stationarity: as for `Result`, of this level alone.
        transform: the whole transform from fixed to moving space after this level. No gradient flows through it.
    """

    model: str = static()
    shrink: int | tuple[int, ...] = static()
    iterations: Array
    evaluations: Array
    stop: Array
    terms: dict[str, Array]
    stationarity: Array
    transform: Transform
    _costs: Array

    @classmethod
    def of(cls, level: LevelData, outcome: Outcome, transform: Transform) -> "LevelHistory":
        trace, (_, terms, stationarity) = outcome.trace, outcome.findings
        # The unused costs are not kept as NaN, because `jax_debug_nans` would refuse a result that held one.
        costs = _filled(trace.costs, trace.iterations, 0)
        counts = trace.iterations, trace.evaluations, trace.stop
        return cls(
            level.setting.model, level.plan.shrink, *counts, terms, stationarity, stop_gradient(transform), costs
        )

    @property
    def costs(self) -> Array:
        """The cost at the start and after each iteration, then NaN."""
        return to_device(_filled(to_host(self._costs), to_host(self.iterations), np.nan))

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.iterations):
            return f"LevelHistory({self.model}, shrink {self.shrink})"
        first, last = np.asarray(self._costs)[[0, min(int(self.iterations), len(self._costs) - 1)]]
        return (
            f"LevelHistory({self.model}, shrink {self.shrink}: cost {first:.4g} to {last:.4g} "
            f"in {int(self.iterations)} iterations; stop: {Stop(int(self.stop)).name.lower().replace('_', ' ')})"
        )


def _filled(costs: Array, iterations: Array, value: float) -> Array:
    xp = namespace(costs, iterations)
    numbers = xp.broadcast_to(xp.arange(costs.shape[-1], dtype=np.int32), costs.shape)
    return xp.where(numbers <= xp.expand_dims(iterations, -1), costs, value)


class Iteration(NamedTuple):
    """What the `callback` of `register` is given after each step of an optimiser.

    Attributes:
        model: that of the stage.
        shrink: that of the level.
        number: of the step within its level, from 1.
        cost: the level's cost after the step.
        transform: the whole transform from fixed to moving space after the step.
    """

    model: str
    shrink: int | tuple[int, ...]
    number: int
    cost: float
    transform: Transform


class Observer(NamedTuple):
    """Whom to tell of each iteration, and of the end of each level, by its model's name."""

    on_iteration: Callable[[Iteration], Any] | None = None
    on_level: Callable[[str], Any] | None = None
