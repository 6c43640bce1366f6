"""A run's settings as one value, and how they combine with the arguments of a call."""

import copy
import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from jaxreg.backend.arrays import is_traced
from jaxreg.core.notices import warn
from jaxreg.planning.stage import DEGREES, Level, Search, Stage

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

DEFAULTS: Mapping[str, Any] = {
    "model": "bspline",
    "metric": None,
    "optimizer": None,
    "preset": "default",
    "stiffness": 1.0,
    "detect_padding": True,
    "mirror": False,
    "along": None,
    "keep_rigid": None,
}
"""The arguments of `register` that a recipe holds."""
SERIES: Mapping[str, Any] = {"reference": None, "cyclic": False, "sections": False}
"""The further ones of `correct_motion`."""


class Recipe(list[Search | Stage]):
    """A list of stages, with the settings that go with them. It is empty if the settings name a model instead.

    Attributes:
        settings: those of `DEFAULTS` that it states.
        rounds: the iterations of a template, if it states them.
        source: the file that it was read from.
        series: those of `SERIES` that it states.
    """

    _overruled: frozenset[str] = frozenset()
    """The keywords of the call that it was given to."""

    def __init__(
        self,
        stages: Iterable[Search | Stage] = (),
        settings: Mapping[str, Any] | None = None,
        rounds: int | None = None,
        source: Path | None = None,
        series: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(stages)
        self.settings, self.rounds, self.source = dict(settings or {}), rounds, source
        self.series = dict(series or {})

    def __repr__(self) -> str:
        stated = [f"{name}={value!r}" for name, value in (self.settings | self.series).items()]
        return f"Recipe({', '.join([super().__repr__()] * bool(self) + stated)})"

    def __eq__(self, other: object) -> bool:
        ours, theirs = (
            (x.settings | x.series, x.rounds) if isinstance(x, Recipe) else ({}, None) for x in (self, other)
        )
        return super().__eq__(other) is True and ours == theirs

    def __ne__(self, other: object) -> bool:
        return not self == other


def stages_in(model: Any) -> list[Any]:
    """Return the stages that a model lists. A name lists none."""
    return [] if isinstance(model, str) else list(model) if isinstance(model, list | tuple) else [model]


def _leaves_open(stage: Stage, part: str) -> bool:
    """Whether a stage takes the default for a part, on one of its levels at least."""
    return getattr(stage, part) is None and any(getattr(level, part) is None for level in stage.levels or [Level()])


def _warn_of_idle(settings: Mapping[str, Any], stages: Sequence[Stage]) -> None:
    """Say which settings cannot act. They are easily added to the recipe of a finished run, which states everything."""
    parts = ("sampler", "regularizer")
    for stage, part in itertools.product(stages, parts):
        own, others = getattr(stage, part), [getattr(level, part) for level in stage.levels or [Level()]]
        if own is not None and all(other not in (None, own) for other in others):
            warn(f"The {stage.name} stage's {part} has no effect: each of its levels has its own. Remove those.")
    soft = any(stage.name in DEGREES and _leaves_open(stage, "regularizer") for stage in stages)
    if not soft and (is_traced(settings["stiffness"]) or settings["stiffness"] != 1):
        warn("stiffness has no effect: no stage of this recipe takes the default regularizer. Change its weights.")
    if settings["preset"] != "default" and not any(
        stage.levels is None or any(_leaves_open(stage, part) for part in parts[: 1 + (stage.name in DEGREES)])
        for stage in stages
    ):
        warn("preset has no effect: every stage of this recipe states its levels and samplers. Change those.")


def stated_in(recipe: Recipe) -> dict[str, Any]:
    """Return every setting, as a recipe has it or else at its default."""
    return {**DEFAULTS, **recipe.settings, **({"model": list(recipe)} if recipe else {})}


def outranking_recipe(verb: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Let `settings_of` know which keywords a verb was called with, as their values cannot tell it."""

    @functools.wraps(verb)
    def call(*arguments: Any, **keywords: Any) -> Value:
        def told(value: Any) -> Any:
            if isinstance(value, Recipe):
                value = copy.copy(value)
                value._overruled = frozenset(keywords)
            return value

        return verb(*map(told, arguments), **{name: told(value) for name, value in keywords.items()})  # type: ignore[arg-type]

    return call


def rounds_of(model: Any, iterations: int) -> int:
    """Return the iterations of a template: a recipe's, unless the call gave some."""
    stated = isinstance(model, Recipe) and "iterations" not in model._overruled and model.rounds
    return stated or iterations


def series_settings(model: Any, **arguments: Any) -> dict[str, Any]:
    """Return those of `SERIES`. A recipe's stand where the call gave none. A reference may be given by position."""
    stated = model.series if isinstance(model, Recipe) else {}
    given = {
        name: x for name, x in arguments.items() if x is not SERIES[name] or name in getattr(model, "_overruled", ())
    }
    return {**SERIES, **stated, **given}


def settings_of(model: Any, **arguments: Any) -> dict[str, Any]:
    """Return the settings of a call. A recipe's stand where the call, which is `outranking_recipe`, gave none."""
    if not isinstance(model, Recipe):
        return {**DEFAULTS, "model": model, **arguments}
    settings = stated_in(model) | {name: value for name, value in arguments.items() if name in model._overruled}
    if model:
        _warn_of_idle(settings, [stage for stage in model if isinstance(stage, Stage)])
    return settings
