"""What a command that registers one pair does beside that work, so that this run or the next waits less."""

import importlib
import os
import sys
from typing import Any

import click


def _owns_process() -> bool:
    """Whether this is the `jaxreg` program, and no call of its `main` from Python."""
    return bool(click.get_current_context().obj)


def import_less() -> None:
    """Leave out BLAS's threads, which spin at first and are never used, and nibabel's import of pydicom."""
    if _owns_process() and "pydicom" not in sys.modules:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        sys.modules["pydicom"] = None  # type: ignore[assignment]
        try:
            importlib.import_module("nibabel")
        finally:
            del sys.modules["pydicom"]


def load_meanwhile(image: Any, model: Any) -> None:
    """Until the command ends, load in the background the programs that the last such run needed."""
    from jaxreg.backend import stored

    if _owns_process():
        kind = image.ndim, image.data.shape[image.ndim :], model if isinstance(model, str) else None
        click.get_current_context().with_resource(stored.as_last_time(kind))


def compile_the_rest(image: Any, model: Any, quiet: bool) -> None:
    """After a first run, compile what a model needs for other sizes of such an image."""
    from jaxreg.cli import warm_up

    kind = image.ndim, image.data.shape[image.ndim :]
    if _owns_process() and warm_up.is_worth_filling(*kind, model):
        if not quiet:
            click.echo(f"Compiling once for other {image.ndim}D images, so that later runs start at once.", err=True)
        try:
            warm_up.fill(*kind, [model])
        except Exception as error:  # The results are written, and a later run compiles what it lacks.
            click.echo(f"jaxreg: warning: Could not compile ahead: {type(error).__name__}: {error}", err=True)
