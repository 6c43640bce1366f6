"""Options that several commands share."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from jaxreg.core.names import MODELS

PATH = click.Path(path_type=Path)

output_folder = click.option(
    "-o", "--output", type=PATH, required=True, metavar="DIR", help="The folder for the results."
)
output_file = click.option(
    "-o", "--output", type=PATH, required=True, metavar="FILE", help="The suffix picks the format."
)
quiet = click.option("-q", "--quiet", is_flag=True, help="Show no progress.")
strict = click.option("--strict", is_flag=True, help="Exit with 1 if a result has doubts. Its files are still written.")
transform_format = click.option(
    "--transform-format",
    metavar="NAME",
    help="Of the transform that is read, where the file does not say: ras for greedy's or NiftyReg's matrix, fsl for "
    "FLIRT's.",
)
fixed_mask = click.option("--fixed-mask", type=PATH, metavar="FILE", help="Where the fixed image counts.")

_SETTINGS = [
    click.option("--model", default="bspline", show_default=True, metavar="NAME", help=f"One of {', '.join(MODELS)}."),
    click.option("--metric", metavar="NAME", help="Of the last stage: ssd, ncc, lncc, ngf, mi or mind."),
    click.option(
        "--optimizer",
        metavar="NAME",
        help="Of the last stage: lbfgs, gauss-newton, gradient-descent, fpsgd, fasgd, psgd-j, psgd-h, adagrad, "
        "nesterov-1983, nesterov-general, nesterov-constant-1 or nesterov-constant-2.",
    ),
    click.option("--preset", default="default", show_default=True, metavar="NAME", help="fast, default or accurate."),
    click.option(
        "--stiffness", type=float, default=1.0, show_default=True, help="Larger values give smoother deformations."
    ),
    click.option(
        "--detect-padding/--keep-padding",
        default=True,
        help="Leave out padding, frames and tissue that only one image has.  [default: detect]",
    ),
]


def settings(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options that choose how to register."""
    for option in reversed(_SETTINGS):
        command = option(command)
    return command


def shows_progress(quiet: bool) -> bool:
    return not quiet and sys.stderr.isatty()
