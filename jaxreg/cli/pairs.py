"""The commands that register one pair."""

import functools
import importlib.util
import itertools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import jaxreg
from jaxreg.cli import head_start, options

_FILES = ("warped.nii.gz", "transform.npz", "uncertainty.nii.gz", "report.png", "report.json")


def _write_recipe(folder: Path, job: Any, settings: dict[str, Any], options: list[str]) -> None:
    """Write the stages as they ran, with every default filled in."""
    from jaxreg.io.recipes import documents
    from jaxreg.planning.settings import settings_of

    notes, plan = [documents.WRITTEN], job.plan(**settings)
    if options:
        notes.append(f"It does not hold {', '.join('--' + x.replace('_', '-') for x in options)}: give the same again.")
    if plan.back is None:  # The symmetric model fills in other defaults for its way back.
        settings = settings_of(plan.stages, detect_padding=settings["detect_padding"])
        notes.append("Its levels and weights are those for this pair's sizes. What is removed takes the default.")
    documents.write_recipe(settings, folder / documents.RECIPE, notes=notes)


def _register_into(
    folder: Path,
    sources: dict[str, Any],
    settings: dict[str, Any],
    quiet: bool,
    *,
    fill: float | None = None,
    initial_format: str | None = None,
    landmarks: Any = None,
    has_recipe: bool = False,
    uncertainty: bool = False,
) -> tuple[Any, Callable[[], None]]:
    """Return the result, and what is left to do once the user has been told all."""
    from jaxreg import reliability
    from jaxreg.backend.workers import side_by_side
    from jaxreg.evaluation.report import describe
    from jaxreg.io import results
    from jaxreg.job import Job
    from jaxreg.registration.doubts import explain

    results.check_folder(folder)
    started, job = time.perf_counter(), Job.of(**sources, initial_format=initial_format)
    plan = job.plan(**settings, landmarks=landmarks)
    head_start.load_meanwhile(job.subjects[0].image, settings["model"])
    result = job.register(plan, None, options.shows_progress(quiet))
    seconds = time.perf_counter() - started
    report = describe(job.fixed, job.moving, result)
    report |= {
        "inputs": {role: path for role, path in sources.items() if path and isinstance(path, Path | tuple)},
        "seconds": round(seconds, 2),
    }
    report["settings"], errors = settings, None
    if uncertainty:
        errors = reliability.as_planned(job, plan, result.transform, settings["metric"])
    with results.publishing(folder, _FILES) as scratch, side_by_side(1) as submit:
        written = submit(results.write_results, scratch, job.fixed, job.moving, result, report, fill)
        if not has_recipe:
            given = [*report["inputs"], *["landmarks"] * bool(landmarks), *["fill"] * (fill is not None)]
            _write_recipe(scratch, job, settings, [name for name in given if name not in ("fixed", "moving")])
        if importlib.util.find_spec("matplotlib"):
            figure = jaxreg.plot.report(job.fixed, job.moving, result)
            figure.savefig(scratch / "report.png", dpi=90, pil_kwargs={"compress_level": 2})
        if errors is not None:
            jaxreg.save_image(errors, scratch / results.UNCERTAINTY)
        written.result()
    doubted = f", but in doubt ({', '.join(map(str, result.doubts))})" if result.doubts else ""
    reflection = "a reflection, " * report["mirrored"]
    click.echo(
        f"{result.status}{doubted}: similarity {report['similarity_before']:.2f} -> {report['similarity']:.2f}, "
        f"{reflection}det J >= {float(result.min_jacobian):.3f}, {seconds:.1f} s. Wrote {folder}"
    )
    if noted := [f"{name.replace('_', ' ')} {x:.0%}" for name, x in report["left_out"].items() if x >= 0.005]:
        click.echo(f"Left out: {', '.join(noted)}. To keep it, pass --keep-padding.")
    for doubt in result.doubts:
        click.echo(f"jaxreg: warning: {explain([doubt])}", err=True)
    return result, functools.partial(head_start.compile_the_rest, job.subjects[0].image, settings["model"], quiet)


@click.command()
@click.argument("fixed", type=options.PATH)
@click.argument("moving", type=options.PATH)
@options.output_folder
@options.settings
@options.fixed_mask
@click.option("--moving-mask", type=options.PATH, metavar="FILE", help="Where the moving image counts.")
@click.option("--initial", type=options.PATH, metavar="FILE", help="A transform to start from, in any format.")
@options.transform_format
@click.option(
    "--landmarks", type=options.PATH, nargs=2, metavar="FIXED MOVING", help="Two point files whose points should meet."
)
@click.option(
    "--also",
    type=options.PATH,
    nargs=2,
    multiple=True,
    metavar="FIXED MOVING",
    help="Another contrast of the same two subjects. It may be repeated.",
)
@click.option(
    "--labels", type=options.PATH, nargs=2, metavar="FIXED MOVING", help="Two label maps whose labels should overlap."
)
@click.option("--fill", type=float, metavar="V", help="Of warped.nii.gz, outside MOVING.  [default: its background]")
@options.uncertainty
@options.strict
@options.quiet
def register(
    output: Path, landmarks: tuple[Path, Path] | None, fill: float | None, strict: bool, quiet: bool, **arguments: Any
) -> None:
    """Align MOVING to FIXED.

    Writes warped.nii.gz, transform.npz, recipe.toml, report.json and, with matplotlib, report.png.
    """
    head_start.import_less()
    from jaxreg.io.files import protect
    from jaxreg.io.recipes import documents
    from jaxreg.planning.settings import settings_of

    recipe, initial_format = options.take_recipe(arguments, output), arguments["transform_format"]
    settings = settings_of(recipe)
    sources = {role: arguments[role] for role in ("fixed", "moving", "fixed_mask", "moving_mask", "initial")}
    pairs = [*arguments["also"], arguments["labels"] or (), landmarks or ()]
    protect([*sources.values(), settings["keep_rigid"], *itertools.chain(*pairs)], [output / name for name in _FILES])
    sources |= {role: arguments[role] for role in ("also", "labels")}
    if initial_format and sources["initial"] is None:
        raise click.UsageError("--transform-format is that of --initial, which is missing.")
    points = [
        jaxreg.io.load_points(path, like=sources[role]) for path, role in zip(landmarks or (), sources, strict=False)
    ]
    result, finish = _register_into(
        output,
        sources,
        settings,
        quiet,
        fill=fill,
        initial_format=initial_format,
        landmarks=points or None,
        has_recipe=documents.lies_in(output, recipe),
        uncertainty=arguments["uncertainty"],
    )
    finish()
    if result.doubts and strict:
        raise click.ClickException(f"The result is in doubt, and --strict was given. Look at the files in {output}.")


@click.command()
@options.output_folder
@options.quiet
def demo(output: Path, quiet: bool) -> None:
    """Deform a real scan by a known map, and recover it.

    The scan is one that nibabel ships, so nothing is downloaded.
    """
    import nibabel
    import numpy as np

    from jaxreg.io.results import check_folder
    from jaxreg.planning.settings import settings_of
    from jaxreg.transforms import Affine, compose

    check_folder(output)
    series = jaxreg.load_image(Path(nibabel.__file__).parent / "tests" / "data" / "example4d.nii.gz")
    moving = series.replace(data=series.data[..., 0])
    points = nibabel.affines.apply_affine(moving.affine, np.argwhere(moving.data > moving.data.mean()))
    pose = Affine.rigid([0, 0, 0.15], [6, -4, 1], center=points.mean(0))
    truth = compose(jaxreg.evaluation.random_deformation(moving, count=8, strength=0.15), pose)
    # Where the deformed scan shows nothing of the original, its voxels are missing rather than dark.
    fixed = jaxreg.warp(moving, truth, like=moving, interpolation="cubic", fill=np.nan)
    click.echo("Registering a deformed brain scan to the original. A first run also compiles its programs.")
    result, finish = _register_into(output, {"fixed": fixed, "moving": moving}, settings_of("bspline"), quiet)
    jaxreg.save_image(fixed, output / "fixed.nii.gz")
    jaxreg.save_image(moving, output / "moving.nii.gz")

    points = nibabel.affines.apply_affine(fixed.affine, np.argwhere(np.asarray(fixed.data) > moving.data.mean()))
    before, after = (
        jaxreg.evaluation.landmark_error(t, points, truth(points)).mean()
        for t in (Affine.identity(3), result.transform)
    )
    click.echo(f"Mean error in the brain: {before:.2f} mm before, {after:.2f} mm after.")
    finish()
