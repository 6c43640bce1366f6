"""Options that are chosen by name."""

import difflib
from collections.abc import Mapping
from typing import TypeVar

Value = TypeVar("Value")

MODELS = ("translation", "rigid", "similarity", "affine", "bspline", "elastic", "symmetric")


def choose(kind: str, name: object, options: Mapping[str, Value]) -> Value:
    """Return the option of that name, or raise an error that suggests the nearest one."""
    if isinstance(name, str) and name in options:
        return options[name]
    near = difflib.get_close_matches(str(name).lower(), list(options), 1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    raise ValueError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(options)}.")
