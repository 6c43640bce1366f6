"""The commands that register many images."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from jaxreg.cli import options


@contextlib.contextmanager
def _resources(arguments: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Remove the options that say where to run from a command's arguments, and give them as a verb takes them."""
    from jaxreg.io.files import optional

    jobs, memory, scheduler = map(arguments.pop, ("jobs", "memory", "scheduler"))
    with (
        optional("distributed", "cluster", "--scheduler").Client(scheduler)
        if scheduler
        else contextlib.nullcontext() as client
    ):
        yield {"jobs": jobs, "memory": None if memory is None else int(memory * 2**30), "client": client}


def _conclude(rows: list[dict[str, Any]], output: Path, strict: bool) -> None:
    from jaxreg.cohort import summary
    from jaxreg.cohort.review.page import tally

    failures = [row["subject"] for row in rows if row["status"] != "ok"]
    doubted = [row["subject"] for row in rows if row["doubts"]]
    click.echo(f"{len(rows) - len(failures)} of {len(rows)} ok, {tally(rows)}. Open {output / summary.PAGE}")
    options.exit_if_any(failures, "failed", len(rows), output / summary.SUMMARY)
    options.exit_if_any(doubted if strict else [], "in doubt", len(rows), output / summary.SUMMARY)


@click.command()
@click.argument("images", type=options.PATH, nargs=-1, metavar="[FIXED MOVING...]")
@options.output_folder
@options.table("subject, fixed, moving, and any masks, labels and further contrasts")
@options.settings
@options.fixed_mask
@click.option("--fixed-labels", type=options.PATH, metavar="FILE", help="Regions of FIXED, to measure in each subject.")
@click.option("--jacobian", is_flag=True, help="Also write each subject's map of log det J.")
@click.option("--without-affine", is_flag=True, help="Write that map without the affine's part, such as head size.")
@options.uncertainty
@click.option("--refresh", is_flag=True, help="Redo the subjects that another release of jaxreg registered.")
@options.resources
@options.strict
@options.quiet
def cohort(
    images: tuple[Path, ...], output: Path, table: Path | None, strict: bool, quiet: bool, **settings: Any
) -> None:
    """Align every MOVING to FIXED, or each pair of a table.

    Writes a folder for each subject, summary.csv, report.html and recipe.toml. A rerun skips what is finished. If a
    subject fails the others still run, and the exit code is 1.
    """
    if len(images) > 1 if table else len(images) < 2:
        raise click.UsageError(
            "Give FIXED and at least one MOVING, or --table, with FIXED if the table has no such column."
        )
    from jaxreg.cohort import read_subjects, register_cohort, summary
    from jaxreg.io.files import existing, protect

    recipe = options.take_recipe(settings, output)
    fixed = existing(images[0]) if images else None
    protect([table], [output / summary.SUMMARY, output / summary.PAGE])
    subjects: Any = read_subjects(table, fixed) if table else images[1:]
    with _resources(settings) as resources:
        rows = register_cohort(subjects, output, recipe, fixed=fixed, progress=not quiet, **resources, **settings)
    _conclude(rows, output, strict)


@click.command()
@click.argument("images", type=options.PATH, nargs=-1)
@options.output_folder
@options.table("image and, as needed, subject, mask and labels")
@options.settings
@click.option(
    "--iterations", type=click.IntRange(1), default=3, show_default=True, help="Rounds of registering and averaging."
)
@click.option(
    "--start",
    type=options.PATH,
    metavar="FILE",
    help="The first template, which lends its grid.  [default: the first image]",
)
@options.resources
@options.strict
@options.quiet
def template(
    images: tuple[Path, ...],
    output: Path,
    table: Path | None,
    start: Path | None,
    strict: bool,
    quiet: bool,
    **settings: Any,
) -> None:
    """Build the unbiased average of IMAGES, or of those in a table.

    Writes template.nii.gz, summary.csv, report.html, recipe.toml and, in transforms/, the map from the template to each
    image. A stopped run goes on where it was. If an image fails the others still count, and the exit code is 1.
    """
    if bool(images) == bool(table):
        raise click.UsageError("Give either IMAGES or --table.")
    from jaxreg.cohort import write_template
    from jaxreg.io import templates

    recipe = options.take_recipe(settings, output)
    with _resources(settings) as resources:
        rows = write_template(
            table or images, output, recipe, start=start, progress=options.shows_progress(quiet), **resources
        )
    light = [row["subject"] for row in rows if 0 < row["weight"] < 1]
    click.echo(f"Wrote {output / templates.IMAGE}" + f". Outliers, which weigh less: {', '.join(light)}" * bool(light))
    _conclude(rows, output, strict)


@click.command()
@click.argument("image", type=options.PATH)
@options.output_folder
@click.option(
    "--atlas", "atlases", type=options.PATH, nargs=2, multiple=True, metavar="IMAGE LABELS", help="It may be repeated."
)
@options.table("atlases, with the columns image, labels and, as needed, mask")
@options.settings
@options.fixed_mask
@options.strict
@options.quiet
def segment(
    image: Path,
    output: Path,
    atlases: Any,
    table: Path | None,
    fixed_mask: Path | None,
    strict: bool,
    quiet: bool,
    **settings: Any,
) -> None:
    """Label IMAGE from several atlases, by votes that are weighted with the local match.

    Writes labels.nii.gz, agreement.nii.gz with the winner's share of the vote, segmentation.json and recipe.toml.
    """
    if not (atlases or table):
        raise click.UsageError("Give the atlases, each as --atlas IMAGE LABELS, or in a --table.")
    from jaxreg.cohort.segmentation import fuse
    from jaxreg.cohort.subjects import read_group
    from jaxreg.io import results, segmentations
    from jaxreg.io.files import protect
    from jaxreg.io.recipes import documents
    from jaxreg.planning.settings import settings_of, stated_in
    from jaxreg.registration.doubts import explain

    recipe, listed = options.take_recipe(settings, output), read_group(table) if table else []
    if bare := [row.name for row in listed if row.moving_labels is None]:
        raise ValueError(f"{table} gives no labels for the atlas {bare[0]}. Each needs them, in the column 'labels'.")
    rows = [*((*pair, None) for pair in atlases), *((x.moving, x.moving_labels, x.moving_mask) for x in listed)]
    images, labels, masks = zip(*rows, strict=True)
    protect([image, fixed_mask, table, *images, *labels, *masks], [output / name for name in segmentations.FILES])
    results.check_folder(output)
    shown = options.shows_progress(quiet)
    fused = fuse(image, images, labels, shown, fixed_mask=fixed_mask, moving_mask=masks, **settings_of(recipe))
    with results.publishing(output, segmentations.FILES) as scratch:
        if not documents.lies_in(output, recipe):
            documents.write_recipe(stated_in(recipe), scratch / documents.RECIPE, notes=[documents.WRITTEN])
        segmentations.write(scratch, image, *fused[:2], list(zip(images, labels, fused.results, strict=True)))
    click.echo(f"{sum(x.ok for x in fused.results)} of {len(rows)} atlases voted. Wrote {output / results.LABELS}")
    doubted = {str(path): result.doubts for path, result in zip(images, fused.results, strict=True) if result.doubts}
    for path, doubts in doubted.items():
        click.echo(f"jaxreg: warning: {path}: {explain(doubts)}", err=True)
    options.exit_if_any(list(doubted) if strict else [], "in doubt", len(rows), output / segmentations.LIST)
