"""What a command that registers one pair does beside that work, so that this run or the next waits less."""

import contextlib
import importlib
import sys
from typing import Any

import click


def _owns_process() -> bool:
    """Whether this is the `jaxreg` program, and no call of its `main` from Python."""
    return bool(click.get_current_context().obj)


def import_without_dicom() -> None:
    """nibabel imports pydicom for a NIfTI extension that no command reads. That takes a quarter of all imports."""
    if _owns_process() and "pydicom" not in sys.modules:
        sys.modules["pydicom"] = None  # type: ignore[assignment]
        try:
            importlib.import_module("nibabel")
        finally:
            del sys.modules["pydicom"]


def _import_plotting() -> None:
    with contextlib.suppress(Exception):  # The report imports it again, and says what is wrong.
        for name in ("matplotlib.figure", "matplotlib.backends.backend_agg"):
            importlib.import_module(name)


def import_plotting_meanwhile() -> None:
    from jaxreg.backend import workers

    if _owns_process():
        workers.in_background(_import_plotting)


def compile_the_rest(image: Any, model: Any, quiet: bool) -> None:
    """After a first run, compile what a model needs for other sizes of such an image."""
    from jaxreg.cli import warm_up

    kind = image.ndim, image.data.shape[image.ndim :], model
    if _owns_process() and warm_up.is_worth_filling(*kind):
        if not quiet:
            click.echo(f"Compiling once for other {image.ndim}D images, so that later runs start at once.", err=True)
        warm_up.fill(*kind)
