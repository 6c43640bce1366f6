"""Options that several commands share."""

import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from jaxreg.core.names import MODELS

PATH = click.Path(path_type=Path)
Command = Callable[..., Any]


def several(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    """Return a decorator that adds these options, in this order."""
    return lambda command: functools.reduce(lambda inner, option: option(inner), reversed(options), command)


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
uncertainty = click.option(
    "--uncertainty", is_flag=True, help="Also write the expected error at each voxel. It takes 2 to 3 times as long."
)
resources = several(
    click.option(
        "--jobs", type=click.IntRange(1), help="Subjects at once, here or on each worker.  [default: its cores]"
    ),
    click.option(
        "--memory",
        type=click.FloatRange(0, min_open=True),
        metavar="GB",
        help="For those subjects together.  [default: 4, or 60 % of a worker's limit]",
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster."),
)


def table(columns: str) -> Callable[[Command], Command]:
    return click.option("--table", type=PATH, metavar="FILE", help=f"A CSV of {columns}.")


def _model(default: str) -> Callable[[Command], Command]:
    return click.option(
        "--model", default=default, show_default=True, metavar="NAME", help=f"One of {', '.join(MODELS)}."
    )


_SETTINGS = [
    click.option(
        "--recipe",
        metavar="FILE",
        help="Settings and stages in TOML, or a name from `jaxreg recipe`. The options below override it.",
    ),
    _model("bspline"),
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
    click.option("--mirror/--no-mirror", help="Let the result be a reflection.  [default: no]"),
    click.option("--along", metavar="AXES", help="The moving image's axes that motion may use: i, j, k, or two as ij."),
    click.option(
        "--keep-rigid", type=PATH, metavar="FILE", help="A mask or labels of regions that each move as a body."
    ),
]
settings = several(*_SETTINGS)
"""The options that choose how to register."""
series_settings = several(_SETTINGS[0], _model("rigid"), *_SETTINGS[2:])


def take_recipe(arguments: dict[str, Any], output: Path, series: dict[str, Any] | None = None) -> Any:
    """Remove those options, and a template's iterations, from a command's arguments. Return them as one recipe.

    `series` has those of a series' own settings that were typed.
    """
    from jaxreg.io.recipes import documents
    from jaxreg.planning.settings import DEFAULTS, Recipe, stated_in

    path, context = arguments.pop("recipe"), click.get_current_context()
    given = {name: arguments.pop(name) for name in (*DEFAULTS, "iterations") if name in arguments}
    typed = {name: x for name, x in given.items() if context.get_parameter_source(name) is not ParameterSource.DEFAULT}
    loaded = Recipe() if path is None else documents.load_recipe(path)
    if loaded and "model" in typed:
        raise click.UsageError(f"--model cannot go with {path}, which lists its own stages.")
    rounds = typed.pop("iterations", loaded.rounds)
    merged = Recipe(loaded, loaded.settings | typed, rounds, loaded.source, loaded.series | (series or {}))
    documents.protect_recipe(output, loaded, stated_in(merged), rounds, merged.series)
    return merged


def shows_progress(quiet: bool) -> bool:
    return not quiet and sys.stderr.isatty()


def exit_if_any(names: list[str], state: str, total: int, table: Path) -> None:
    if names:
        listed = ", ".join(names[:5]) + (", ..." if len(names) > 5 else "")
        raise click.ClickException(f"{len(names)} of {total} {state} ({listed}). See {table}.")
