"""The command that corrects a series."""

import importlib.util
from pathlib import Path
from typing import Any

import click

from jaxreg.cli import options

_FILES = ("corrected.nii.gz", "motion.csv", "motion.png")
_COLUMNS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z", "framewise_displacement")


def _table(found: Any) -> str:
    import numpy as np

    from jaxreg.io.text import csv_text

    values = np.c_[found.parameters, found.framewise_displacement].round(7).tolist()
    rows = [
        [frame, *row, str(result.status), 1, " ".join(map(str, result.doubts))]
        for frame, (row, result) in enumerate(zip(values, found.results, strict=True))
    ]
    return csv_text([["frame", *_COLUMNS, "status", "format_version", "doubts"], *rows])


def _write_recipe(folder: Path, reference: Any, settings: Any, mask: Path | None) -> None:
    from jaxreg.io.recipes import documents

    is_file = isinstance(reference, str) and reference != "group"
    missing = ["--reference"] * is_file + ["--mask"] * (mask is not None)
    notes = [documents.WRITTEN, *[f"It does not hold {', '.join(missing)}: give the same again."] * bool(missing)]
    stated = settings._asdict() | {"reference": None if is_file else reference}
    documents.write_recipe(stated, folder / documents.RECIPE, notes=notes)


@click.command()
@click.argument("series", type=options.PATH)
@options.output_folder
@click.option(
    "--reference",
    metavar="N|FILE|group",
    help="A frame, counted from 0, an image, or the frames' mean position.  [default: the middle frame]",
)
@click.option("--mask", type=options.PATH, metavar="FILE", help="Where the reference counts.")
@click.option("--cyclic/--no-cyclic", default=None, help="The first frame follows the last.  [default: no]")
@click.option(
    "--sections/--no-sections",
    default=None,
    help="Only neighbours are alike, in any pose. A volume is a stack of its last axis.  [default: no]",
)
@options.series_settings
@options.strict
@options.quiet
def motion(series: Path, output: Path, mask: Path | None, strict: bool, quiet: bool, **arguments: Any) -> None:
    """Correct the motion of a SERIES of volumes or images.

    Writes corrected.nii.gz, recipe.toml, motion.csv with each frame's motion and, with matplotlib, motion.png. In
    transforms/ is the map from the reference to each frame; `jaxreg warp` takes that folder as a link of a chain. The
    default metric measures whether the contrast changes.
    """
    import numpy as np

    from jaxreg.cohort.motion import corrected_frames, estimate_motion, read_settings
    from jaxreg.io import results
    from jaxreg.io.files import protect
    from jaxreg.io.images.series import as_series, save_frames
    from jaxreg.io.recipes import documents
    from jaxreg.io.transforms import frames
    from jaxreg.io.writing import write_text
    from jaxreg.planning.settings import SERIES
    from jaxreg.plot.series import draw_motion
    from jaxreg.registration.doubts import warn_of

    typed = {name: value for name in SERIES if (value := arguments.pop(name)) is not None}
    if typed.get("reference", "").lstrip("-").isdecimal():
        typed["reference"] = int(typed["reference"])
    recipe = options.take_recipe(arguments, output, typed)
    reference, settings = read_settings(recipe, None, False, False)
    named = reference if isinstance(reference, str) and reference != "group" else None
    protect([series, named, mask, recipe.settings.get("keep_rigid")], [output / name for name in _FILES])
    results.check_folder(output)
    source = as_series(series, sections=settings.sections)
    found = estimate_motion(source, reference, mask, settings, progress=options.shows_progress(quiet))

    stale = (*_FILES, *(str(file.relative_to(output)) for file in frames.files_in(output / "transforms")))
    with results.publishing(output, stale) as scratch:
        frames.save(found.transforms, scratch / "transforms")
        save_frames(corrected_frames(source, found), source.extra, scratch / "corrected.nii.gz")
        write_text(scratch / "motion.csv", _table(found))
        if not documents.lies_in(output, recipe):
            _write_recipe(scratch, reference, settings, mask)
        if importlib.util.find_spec("matplotlib"):
            draw_motion(source, found.reference, found).savefig(scratch / "motion.png", dpi=90)
    steps = found.framewise_displacement[1:]
    mean = f"Mean framewise displacement {np.nanmean(steps):.3f} mm. " if np.isfinite(steps).any() else ""
    click.echo(f"{mean}Wrote {output}")
    warn_of(found.doubts)
    failures = [f"frame {n}" for n, result in enumerate(found.results) if not result.ok]
    options.exit_if_any(failures, "failed", len(found.results), output / "motion.csv")
    doubted = [name for name, doubts in found.doubts.items() if doubts and strict]
    options.exit_if_any(doubted, "in doubt", len(found.results), output / "motion.csv")
