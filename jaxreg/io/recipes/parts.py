"""The parts of a recipe, to and from plain values. Only the classes that are named here can be made."""

import contextlib
import dataclasses
import functools
import math
import operator
import re
import types
import typing
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np

from jaxreg import constraints, optim, regularizers
from jaxreg.core.names import MODELS, choose
from jaxreg.image.image import Image
from jaxreg.io.files import existing
from jaxreg.io.images.formats import as_image
from jaxreg.metrics import Landmarks, Metric
from jaxreg.objective.restrictions import Bodies
from jaxreg.objective.samplers import GridSampler, RandomGridSampler, RandomSampler, Sampler
from jaxreg.optim.preconditioners import Preconditioner
from jaxreg.planning.stage import METRICS, OFF, OPTIMIZERS, Level, Search, Stage, axes_named
from jaxreg.regularizers.sums import Sum
from jaxreg.transforms.affine import FAMILIES


def _by_name(*classes: Any) -> dict[str, Callable[[], Any]]:
    return {re.sub(r"(?<=[a-z])(?=[A-Z])", "-", cls.__name__.removesuffix("Sampler")).lower(): cls for cls in classes}


def _exported(package: Any, base: type, *abstract: type) -> dict[str, Callable[[], Any]]:
    found = (getattr(package, name) for name in package.__all__)
    return _by_name(*(x for x in found if isinstance(x, type) and issubclass(x, base) and x not in (base, *abstract)))


KINDS: dict[Any, Mapping[str, Callable[[], Any]]] = {
    Metric: METRICS,
    optim.Optimizer: OPTIMIZERS | _by_name(optim.BFGS, optim.Nesterov),
    Preconditioner: _exported(optim, Preconditioner),
    Sampler: _by_name(GridSampler, RandomSampler, RandomGridSampler),
    regularizers.Regularizer: _exported(regularizers, regularizers.Regularizer, regularizers.Quadratic),
    constraints.Constraint: _exported(constraints, constraints.Constraint),
}
"""The built-in parts of each kind, by the names that recipes give them."""

_NAMES = {make: name for parts in KINDS.values() for name, make in parts.items()}
_UNNAMED = (Search, Stage, Level, Landmarks, optim.Stopping, optim.AugmentedLagrangian)
_Off = Literal[False]
_Points = list[list[float]]
Axes = typing.NewType("Axes", str)

# What a file may hold, where Python takes more and says `Any`.
_HINTS: dict[str, dict[str, Any]] = {
    "Stage": {
        "model": Literal[MODELS],
        "metric": Metric,
        "fallback": Metric,
        "optimizer": optim.Optimizer,
        "levels": list[Level],
        "regularizer": regularizers.Regularizer | _Off,
        "constraint": constraints.Constraint | _Off,
        "along": Axes,
        "keep_rigid": Bodies,
    },
    "Level": {"shrink": int | list[int], "regularizer": regularizers.Regularizer | _Off},
    "Search": {"model": Literal[tuple(FAMILIES)], "along": Axes},
    "Landmarks": {"fixed": _Points, "moving": _Points},
}
_SCALARS: dict[Any, str] = {float: "a number", int: "a whole number", bool: "true or false"}
_LARGEST = 2**31 - 1
"""Counts and sizes become 32-bit."""


def _plain(name: object) -> str:
    return re.sub(r"[\s_-]", "", str(name)).lower()


def spelled(kind: str, name: object, options: typing.Iterable[str]) -> str:
    """Return the option that a name stands for, in any letter case and with any separators."""
    known = {_plain(option): option for option in options}
    if not known:
        raise ValueError(f"Unknown {kind} {name!r}. It takes none")
    return known.get(_plain(name)) or choose(kind, name, {option: option for option in known.values()})


class HoldsCode(ValueError):
    """A part is not built in, so no file can describe it."""


@contextlib.contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, OSError, OverflowError) as error:
        raise ValueError(f"{place}: {error}") from error


def _shown(value: Any) -> str:
    if isinstance(value, dict | list):
        return "a table" if isinstance(value, dict) else "a list"
    return f"the text {value!r}" if isinstance(value, str) else str(value).lower()


def _fields(cls: Any) -> dict[str, Any]:
    hints = typing.get_type_hints(cls) | _HINTS.get(cls.__name__, {})
    return {field.name: hints[field.name] for field in dataclasses.fields(cls)}


def keyed(table: Any, known: typing.Iterable[str]) -> dict[str, Any]:
    """Return a table with its keys in their proper spelling."""
    if not isinstance(table, dict):
        raise ValueError(f"a table of settings is needed, not {_shown(table)}")
    found, known = {}, list(known)
    for key, value in table.items():
        if (name := spelled("key", key, known)) in found:
            raise ValueError(f"the key {name!r} is given twice")
        found[name] = value
    return found


class Reader:
    """Makes parts from plain values. A mask's path is relative to `folder`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def table(self, table: Any, hints: Mapping[str, Any], base: Any = None) -> dict[str, Any]:
        """Read each value of a table as its hint says. A nested table changes what `base` has there."""
        found = {}
        for name, value in keyed(table, hints).items():
            if typing.get_args(hints[name])[:1] in ((Stage,), (Level,)):
                found[name] = self.numbered(name, value, typing.get_args(hints[name])[0])
                continue
            with _at(name):
                found[name] = self.value(value, hints[name], getattr(base, name, None))
        return found

    def numbered(self, key: str, tables: Any, cls: Any) -> list[Any]:
        tables, found = tables if isinstance(tables, list) else [tables], []
        if not tables:
            raise ValueError(f"{key} is empty. Give one at least, or leave the key out")
        for number, table in enumerate(tables, 1):
            with _at(f"{cls.__name__.lower()} {number}"):
                found.append(self.value(table, cls))
        return found

    def value(self, value: Any, hint: Any, base: Any = None) -> Any:
        origin, arguments = typing.get_origin(hint), typing.get_args(hint)
        if origin in (typing.Union, types.UnionType):
            if value is False and _Off in arguments:
                return OFF
            first, *others = (x for x in arguments if x not in (_Off, types.NoneType))
            form = Literal if isinstance(value, str) else type(value)
            return self.value(value, next((x for x in others if typing.get_origin(x) is form), first), base)
        if origin is Literal:
            return spelled("value", value, arguments)
        if origin is list:
            if not isinstance(value, list) or not value:
                raise ValueError(f"a list that is not empty is needed, not {_shown(value)}")
            return [self.value(item, arguments[0]) for item in value]
        if hint in _SCALARS:
            return _scalar(value, hint)
        if hint is Axes:
            return axes_named(value)
        if hint in (Path, Image, Bodies):
            if not isinstance(value, str):
                raise ValueError(f"the path of an image is needed, not {_shown(value)}")
            path = existing(self.folder / Path(value.replace("\\", "/")).expanduser()).absolute()
            return path if hint is Path else as_image(path, "the mask", labels=True)
        if hint is regularizers.Regularizer and isinstance(value, list) and value:
            return functools.reduce(operator.add, (self.value(term, hint) for term in value))
        if kind := next((kind for kind in KINDS if issubclass(hint, kind)), None):
            return self.part(value, kind, hint, base)
        fields = self.table(value, _fields(hint), base)
        required = [field.name for field in dataclasses.fields(hint) if field.default is dataclasses.MISSING]
        if missing := [name for name in required if name not in fields]:
            raise ValueError(f"the key {missing[0]!r} is needed")
        return hint(**fields) if base is None else base.replace(**fields)

    def part(self, value: Any, kind: Any, hint: Any, base: Any) -> Any:
        """Make a part from its name, or from a table of its name and its settings."""
        parts = {name: made for name, make in KINDS[kind].items() if isinstance(made := make(), hint)}
        table = dict(value) if isinstance(value, dict) else {"name": value}
        key = next((key for key in table if _plain(key) == "name"), None)
        if key is not None and isinstance(table[key], str):
            # A class's own name, as Python has it, serves too.
            classes = {_plain(getattr(KINDS[kind][name], "__name__", name)): name for name in parts}
            name = table.pop(key)
            named = parts[spelled(kind.__name__.lower(), classes.get(_plain(name), name), parts)]
            base = base if type(base) is type(named) else named
        elif key is not None or base is None:
            given = f"not {_shown(table[key])}" if key else "as the key 'name'"
            raise ValueError(f"a name is needed, {given}. Choose from: {', '.join(parts)}")
        return base.replace(**self.table(table, _fields(type(base)), base))


def _scalar(value: Any, kind: Any) -> Any:
    number = type(value) in (int, float) and not math.isnan(value)
    if not {float: number, int: number and value % 1 == 0, bool: type(value) is bool}[kind]:
        raise ValueError(f"{_SCALARS[kind]} is needed, not {_shown(value)}")
    if kind is int and abs(value) > _LARGEST:
        raise ValueError(f"{value} is over the limit of {_LARGEST:,}")
    return kind(value)


def as_plain(value: Any, keep: Callable[[Image | Bodies], str]) -> Any:
    """Return a part as plain values, with every setting that it has. `keep` stores a mask and gives its path.

    Raises:
        HoldsCode: it is, or holds, something that is not built in.
    """
    if type(value) is type(OFF):  # A model's name, or a part that is turned off.
        return value != OFF and value.name
    if isinstance(value, str):
        return value
    if isinstance(value, Path):
        return value.absolute().as_posix()
    if isinstance(value, Image | Bodies):
        return keep(value)
    if isinstance(value, Sum):
        terms = [as_plain(term, keep) for term in value.terms]
        return [leaf for term in terms for leaf in (term if isinstance(term, list) else [term])]
    if isinstance(value, list | tuple):
        return [as_plain(item, keep) for item in value]
    if isinstance(value, bool | int | float) or hasattr(value, "dtype"):
        return np.asarray(value).tolist()
    cls = type(value)
    if cls not in _NAMES and cls not in _UNNAMED:
        what = "an optax optimiser" if isinstance(value, optim.Optax) else cls.__name__
        raise HoldsCode(f"A recipe holds no code, so it cannot hold {what}. It takes jaxreg's built-in parts alone.")
    table = {"name": _NAMES[cls]} if cls in _NAMES else {}
    for field in sorted(dataclasses.fields(cls), key=lambda field: bool(field.kw_only)):  # type: ignore[arg-type]
        own = getattr(value, field.name)
        # A stage's many switches are left out while they rest, and so is one that the first readers lack.
        if own is not None and not ((cls is Stage or field.name == "mirror") and own == field.default):
            table[field.name] = as_plain(own, keep)
    return table
