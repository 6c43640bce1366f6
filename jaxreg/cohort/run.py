"""A cohort of files, streamed through threads or a Dask cluster."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxreg.cohort import summary, worker
from jaxreg.cohort.dispatch import Resources, sweep, with_worst_places
from jaxreg.cohort.subjects import Subject, folders_for, subjects_of
from jaxreg.core.notices import warn
from jaxreg.io import results
from jaxreg.io.files import PathLike, existing, protect
from jaxreg.io.images.formats import as_image
from jaxreg.io.locks import locked
from jaxreg.io.recipes import documents
from jaxreg.io.recipes.parts import HoldsCode
from jaxreg.job import Job
from jaxreg.planning.request import ModelSpec
from jaxreg.planning.settings import outranking_recipe, settings_of
from jaxreg.planning.stage import axes_named


def _run(tasks: Sequence[worker.Task], resources: Resources) -> list[dict[str, Any]]:
    """Return each subject's report, in the cohort's order."""
    return [
        report
        | {"subject": subject.name, "folder": folder.name, "fixed": str(subject.fixed), "moving": str(subject.moving)}
        for report, (subject, folder, _) in zip(resources.run(worker.process, tasks), tasks, strict=True)
    ]


def _check_settings(settings: dict[str, Any]) -> None:
    """Raise now what would otherwise fail for every subject. A cohort may be 2D or 3D, so one of them must do."""
    errors, regions = [], settings["keep_rigid"]
    blanks = [np.zeros((16,) * ndim, np.float32) for ndim in (3, 2)]
    for blank in blanks if regions is None else [as_image(regions, "keep_rigid", labels=True)]:
        try:
            Job.of(blank, blank).plan(**settings)
            return
        except ValueError as error:
            errors.append(error)
    raise errors[0]


@outranking_recipe
def register_cohort(
    subjects: Sequence[Subject | PathLike],
    output: PathLike,
    model: ModelSpec = "bspline",
    *,
    fixed: PathLike | None = None,
    fixed_mask: PathLike | None = None,
    fixed_labels: PathLike | None = None,
    metric: Any = None,
    optimizer: Any = None,
    preset: str = "default",
    stiffness: float = 1.0,
    detect_padding: bool = True,
    mirror: bool = False,
    along: str | None = None,
    keep_rigid: Any = None,
    jacobian: bool = False,
    without_affine: bool = False,
    uncertainty: bool = False,
    refresh: bool = False,
    jobs: int | None = None,
    memory: int | None = None,
    client: Any = None,
    progress: bool = False,
) -> list[dict[str, Any]]:
    """Register a cohort of files, and write a folder for each subject, summary.csv, report.html and recipe.toml.

    A subject that fails has a status other than "ok" and a cause; the rest finish. Doubts leave the status "ok",
    and are named under "doubts". What a subject's files were warned of is under "warnings". A rerun skips the
    subjects whose files and settings are unchanged. It warns if another release made some, which are "outdated".

    Args:
        subjects: `Subject`s, as from `read_subjects`, or the paths of moving images.
        output: the folder for the results. It is locked, and a second run on it is refused.
        model: as for `register`.
        fixed: the fixed image for those paths.
        fixed_mask: for the subjects that have none of their own.
        fixed_labels: likewise. The summary gains each label's volume, and how much of it each scan covers.
        metric: as for `register`.
        optimizer: as for `register`.
        preset: as for `register`.
        stiffness: as for `register`.
        detect_padding: as for `register`.
        mirror: as for `register`.
        along: as for `register`.
        keep_rigid: as for `register`.
        jacobian: also write each subject's log det J, on the fixed grid, as log_jacobian.nii.gz.
        without_affine: write log_jacobian_without_affine.nii.gz instead, which leaves out the size of the whole.
        uncertainty: also write each subject's `jaxreg.uncertainty`, and give each volume ratio a 90 % interval.
        refresh: redo the subjects that another release of jaxreg registered.
        jobs: how many subjects run at once on this machine, or on each worker. The default is the number of cores, or
            of the worker's threads.
        memory: roughly how many bytes they may take together. The default is 4 GiB, or 60 % of a container's memory if
            that is less; on a cluster, 60 % of the worker's limit.
        client: a Dask `Client` to run on instead. Its workers must see the same files at the same paths.
        progress: as for `register`.

    Returns:
        The rows of summary.csv, as dictionaries.

    Examples:
        >>> jaxreg.save_image(fixed, "atlas.nii")
        >>> jaxreg.save_image(moving, "a.nii")
        >>> [row["status"] for row in jaxreg.cohort.register_cohort(["a.nii"], "results", "rigid", fixed="atlas.nii")]
        ['ok']
    """
    if isinstance(subjects, str | Path) or not len(subjects):
        raise ValueError(
            "subjects must be a non-empty list of paths or Subjects. For a table, pass read_subjects(table)."
        )
    if fixed is None and not all(isinstance(subject, Subject) for subject in subjects):
        raise ValueError("Paths of moving images need the fixed image: pass fixed=.")
    (resources := Resources(client, jobs, memory, progress)).check()
    cohort = subjects_of(subjects, fixed or "", fixed_mask=fixed_mask, fixed_labels=fixed_labels)
    settings = settings_of(
        model,
        metric=metric,
        optimizer=optimizer,
        preset=preset,
        stiffness=float(stiffness),
        detect_padding=bool(detect_padding),
        mirror=bool(mirror),
        along=axes_named(along),
        keep_rigid=existing(keep_rigid).absolute() if isinstance(keep_rigid, str | Path) else keep_rigid,
    )
    _check_settings(settings)

    output, folders = Path(output).expanduser().absolute(), folders_for([subject.name for subject in cohort])
    written = [
        output / summary.SUMMARY,
        output / summary.PAGE,
        *(output / folder / file for folder in folders for file in results.FILES),
    ]
    protect({path for subject in cohort for path in subject.files().values()}, written)
    documents.protect_recipe(output, model, settings)
    results.check_folder(output)
    output.mkdir(parents=True, exist_ok=True)

    maps = (results.LOCAL_LOG_JACOBIAN,) if without_affine else (results.LOG_JACOBIAN,) * bool(jacobian)
    orders = worker.Orders(settings, maps, bool(refresh), bool(uncertainty))
    touched = [output, output / summary.PICTURES, *(output / folder for folder in folders)]
    tasks = [(subject, output / folder, orders) for subject, folder in zip(cohort, folders, strict=True)]
    with locked(output):
        sweep(touched)
        # However this run ends, nothing may go on describing the one before.
        is_input = documents.lies_in(output, model)
        for file in (summary.SUMMARY, summary.PAGE, *[documents.RECIPE] * (not is_input)):
            (output / file).unlink(missing_ok=True)
        summary.remove_pictures(output)
        sources = [(subject, own / "transform.npz", f"{own.name}/{results.WORST_PLACE}") for subject, own, _ in tasks]
        reports = with_worst_places(_run(tasks, resources), sources, output, settings["detect_padding"], resources)
        sweep(touched)
        if not is_input:
            with contextlib.suppress(HoldsCode):  # No recipe repeats such a run.
                documents.write_recipe(settings, output / documents.RECIPE, notes=[documents.WRITTEN])
        rows = summary.summarize(reports, output)
    if outdated := sum(row["outdated"] for row in rows):
        warn(
            f"{outdated} of {len(rows)} subjects were kept from another release of jaxreg, whose results may differ "
            "from this one's. To redo them, pass --refresh, or refresh=True."
        )
    return rows
