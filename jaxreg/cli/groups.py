"""The commands that register many images."""

import contextlib
from pathlib import Path
from typing import Any

import click

from jaxreg.cli import options


@click.command()
@click.argument("images", type=options.PATH, nargs=-1, metavar="[FIXED MOVING...]")
@options.output_folder
@click.option(
    "--table",
    type=options.PATH,
    metavar="FILE",
    help="A CSV of subject, fixed, moving, and any masks, labels and further contrasts.",
)
@options.settings
@options.fixed_mask
@click.option(
    "--fixed-labels",
    type=options.PATH,
    metavar="FILE",
    help="Regions of FIXED, whose volume changes the summary gains.",
)
@click.option("--jacobian", is_flag=True, help="Also write each subject's map of log det J.")
@click.option("--refresh", is_flag=True, help="Redo the subjects that another release of jaxreg registered.")
@click.option("--jobs", type=click.IntRange(1), help="Subjects at once, here or on each worker.  [default: its cores]")
@click.option(
    "--memory",
    type=click.FloatRange(0, min_open=True),
    metavar="GB",
    help="For those subjects together.  [default: 4, or 60 % of a worker's limit]",
)
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
@options.strict
@options.quiet
def cohort(
    images: tuple[Path, ...],
    output: Path,
    table: Path | None,
    memory: float | None,
    scheduler: str | None,
    strict: bool,
    quiet: bool,
    **settings: Any,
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
    from jaxreg.io.files import existing, optional, protect

    recipe = options.take_recipe(settings, output)
    fixed = existing(images[0]) if images else None
    protect([table], [output / summary.SUMMARY, output / summary.PAGE])
    subjects: Any = read_subjects(table, fixed) if table else images[1:]
    with (
        optional("distributed", "cluster", "--scheduler").Client(scheduler)
        if scheduler
        else contextlib.nullcontext() as client
    ):
        rows = register_cohort(
            subjects,
            output,
            recipe,
            fixed=fixed,
            memory=None if memory is None else int(memory * 2**30),
            client=client,
            progress=not quiet,
            **settings,
        )
    failures = [row["subject"] for row in rows if row["status"] != "ok"]
    doubted = [row["subject"] for row in rows if row["doubts"]]
    click.echo(f"{len(rows) - len(failures)} of {len(rows)} ok, {summary.tally(rows)}. Open {output / summary.PAGE}")
    options.exit_if_any(failures, "failed", len(rows), output / summary.SUMMARY)
    options.exit_if_any(doubted if strict else [], "in doubt", len(rows), output / summary.SUMMARY)


@click.command()
@click.argument("images", type=options.PATH, nargs=-1, required=True)
@options.output_folder
@options.settings
@click.option(
    "--iterations", type=click.IntRange(1), default=3, show_default=True, help="Rounds of registering and averaging."
)
@options.quiet
def template(images: tuple[Path, ...], output: Path, quiet: bool, **settings: Any) -> None:
    """Build the unbiased average of IMAGES.

    Writes template.nii.gz, recipe.toml and, in transforms/, the map from the template to each image. template.json
    lists those, and a rebuild removes the ones that it no longer has.
    """
    from jaxreg.cohort import build_template, subjects
    from jaxreg.cohort.template import ROUNDS
    from jaxreg.io import results, templates
    from jaxreg.io.files import protect
    from jaxreg.io.recipes import documents
    from jaxreg.planning.settings import stated_in

    recipe = options.take_recipe(settings, output)
    protect(images, [output / templates.IMAGE])
    results.check_folder(output)
    built = build_template(images, recipe, progress=options.shows_progress(quiet))
    names = dict(zip(subjects.folders_for(subjects.names_for(images)), images, strict=True))
    with results.publishing(output, templates.stale_files(output, names)) as scratch:
        if not documents.lies_in(output, recipe):
            documents.write_recipe(
                stated_in(recipe), scratch / documents.RECIPE, recipe.rounds or ROUNDS, [documents.WRITTEN]
            )
        templates.write(scratch, built.image, names, [result.transform for result in built.results])
    click.echo(f"Wrote {output / templates.IMAGE}")
