"""Warnings about inputs, which a job can also collect for its own report."""

import contextlib
import contextvars
import warnings

from jaxreg.backend.context import setting

_COLLECTED: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("collected", default=None)
_REPEATING = contextvars.ContextVar("repeating", default=False)


def warn(message: str) -> None:
    if _REPEATING.get():
        return
    collected = _COLLECTED.get()
    if collected is not None and message not in collected:
        collected.append(message)
    warnings.warn(message, stacklevel=2)


def repeating() -> contextlib.AbstractContextManager[bool]:
    """Warn of nothing, while reading inputs that have been warned of already."""
    return setting(_REPEATING, True)


def collecting() -> contextlib.AbstractContextManager[list[str]]:
    """Give a list of what this job warns of. `warnings.catch_warnings` would mix up the jobs of several threads."""
    return setting(_COLLECTED, [])
