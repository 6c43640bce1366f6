"""A cohort of files, streamed through threads or a Dask cluster."""

import collections
import contextlib
import dataclasses
import shutil
from collections.abc import Sequence
from concurrent.futures import as_completed
from pathlib import Path
from typing import Any

import numpy as np

from jaxreg.backend.limits import cores
from jaxreg.backend.progress import progress_bar
from jaxreg.backend.workers import side_by_side
from jaxreg.cohort import summary, worker
from jaxreg.cohort.batch import usual_memory
from jaxreg.cohort.cluster import Finished, on_cluster
from jaxreg.cohort.subjects import Subject, folders_for, names_for, subject_of
from jaxreg.core.notices import warn
from jaxreg.io import results
from jaxreg.io.files import PathLike, existing, protect
from jaxreg.io.images.formats import as_image
from jaxreg.io.locks import locked
from jaxreg.io.recipes import documents
from jaxreg.io.recipes.parts import HoldsCode
from jaxreg.io.writing import SCRATCH_PREFIX
from jaxreg.job import Job
from jaxreg.planning.request import ModelSpec
from jaxreg.planning.settings import outranking_recipe, settings_of
from jaxreg.planning.stage import axes_named


def _locally(tasks: Sequence[worker.Task], jobs: int, memory: int) -> Finished:
    # One thread more than may compute, so that the next subject is being read meanwhile.
    gate = worker.Gate(jobs, memory)
    with side_by_side(jobs + 1, min(jobs, len(tasks))) as submit:
        futures = {submit(gate.run, worker.process, *task): index for index, task in enumerate(tasks)}
        for future in as_completed(futures):
            yield futures[future], future.result()


def _run(
    tasks: Sequence[worker.Task], client: Any, jobs: int | None, memory: int | None, progress: bool
) -> list[dict[str, Any]]:
    """Return each subject's report, in the cohort's order."""
    if client is None:
        finished = _locally(tasks, jobs or cores(), usual_memory() if memory is None else memory)
    else:
        finished = on_cluster(tasks, client, jobs, memory)
    reports = {}
    with progress_bar(progress, total=len(tasks), unit="subject") as bar, contextlib.closing(finished):
        for index, report in finished:
            reports[index] = report
            bar.update()
    return [
        reports[index]
        | {"subject": subject.name, "folder": folder.name, "fixed": str(subject.fixed), "moving": str(subject.moving)}
        for index, (subject, folder, _) in enumerate(tasks)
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


def _sweep(output: Path, folders: Sequence[str]) -> None:
    """Remove the scratch folders that a killed process left, on any machine. The output is locked, so none is live."""
    for parent in (output, *(output / folder for folder in folders)):
        for leftover in parent.glob(f"{SCRATCH_PREFIX}*"):
            shutil.rmtree(leftover, ignore_errors=True)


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
        fixed_labels: likewise. The summary gains each label's ratio of moving volume to fixed volume.
        metric: as for `register`.
        optimizer: as for `register`.
        preset: as for `register`.
        stiffness: as for `register`.
        detect_padding: as for `register`.
        mirror: as for `register`.
        along: as for `register`.
        keep_rigid: as for `register`.
        jacobian: also write each subject's log det J, on the fixed grid, as log_jacobian.nii.gz.
        refresh: redo the subjects that another release of jaxreg registered.
        jobs: how many subjects run at once on this machine, or on each worker. The default is the number of cores, or
            of the worker's threads.
        memory: roughly how many bytes they may take together. The default is 4 GiB, or 60 % of a container's memory if
            that is less; on a cluster, 60 % of the worker's limit.
        client: a Dask `Client` to run on instead. Its workers must see the same files at the same paths.
        progress: as for `register`.

    Returns:
        The rows of summary.csv, as dictionaries.

    Example:
        >>> jaxreg.save_image(fixed, "atlas.nii")
        >>> jaxreg.save_image(moving, "a.nii")
        >>> [row["status"] for row in jaxreg.cohort.register_cohort(["a.nii"], "results", "rigid", fixed="atlas.nii")]
        ['ok']
    """
    if isinstance(subjects, str | Path) or not len(subjects):
        raise ValueError(
            "subjects must be a non-empty list of paths or Subjects. For a table, pass read_subjects(table)."
        )
    paths = [subject for subject in subjects if not isinstance(subject, Subject)]
    if paths and fixed is None:
        raise ValueError("Paths of moving images need the fixed image: pass fixed=.")
    if jobs is not None and jobs < 1:
        raise ValueError(f"jobs must be at least 1, not {jobs}.")
    names = iter(names_for(paths))
    cohort = [s if isinstance(s, Subject) else Subject(next(names), fixed or "", s) for s in subjects]
    cohort = [
        dataclasses.replace(s, fixed_mask=s.fixed_mask or fixed_mask, fixed_labels=s.fixed_labels or fixed_labels)
        for s in cohort
    ]
    cohort = [subject_of(str(s.name), {role: path.absolute() for role, path in s.files().items()}) for s in cohort]
    name, count = collections.Counter(subject.name for subject in cohort).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{count} subjects are named {name!r}. Give each a name of its own.")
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

    orders = worker.Orders(settings, bool(jacobian), bool(refresh))
    tasks = [(subject, output / folder, orders) for subject, folder in zip(cohort, folders, strict=True)]
    with locked(output):
        _sweep(output, folders)
        # However this run ends, nothing may go on describing the one before.
        is_input = documents.lies_in(output, model)
        for file in (summary.SUMMARY, summary.PAGE, *[documents.RECIPE] * (not is_input)):
            (output / file).unlink(missing_ok=True)
        reports = _run(tasks, client, jobs, memory, progress)
        _sweep(output, folders)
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
