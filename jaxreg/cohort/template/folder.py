"""A template of files. Each round's results are kept on disk, so that a run can go on where one was stopped."""

import contextlib
import dataclasses
import functools
import hashlib
import itertools
import shutil
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxreg.api import jacobian_determinant, warp_labels
from jaxreg.backend.fingerprint import BUILD
from jaxreg.cohort import summary, worker
from jaxreg.cohort.dispatch import Resources, sweep, with_worst_places
from jaxreg.cohort.identity import fingerprint_of
from jaxreg.cohort.review import pictures
from jaxreg.cohort.review.inspection import Inspection
from jaxreg.cohort.subjects import Subject, folders_for, read_group, subjects_of
from jaxreg.cohort.template import rounds
from jaxreg.cohort.template.average import Member, scaled
from jaxreg.evaluation.measures import dice, spread_of_logs, volume_ratios
from jaxreg.image.ballot import Ballot
from jaxreg.image.image import Image
from jaxreg.io import load_image, load_transform, results, save_image, save_transform, templates
from jaxreg.io.files import PathLike, existing, protect
from jaxreg.io.images.formats import as_beside, as_image, as_mask
from jaxreg.io.locks import locked
from jaxreg.io.recipes import documents
from jaxreg.io.recipes.parts import HoldsCode
from jaxreg.io.writing import write_bytes
from jaxreg.planning.request import ModelSpec
from jaxreg.planning.settings import DEFAULTS, outranking_recipe, rounds_of, settings_of
from jaxreg.registration.checks import check_contents, check_labels
from jaxreg.transforms import Transform

_ROUNDS, _DIGITS = "_rounds", 16
"""A run keeps its rounds within that folder, in one that is named by so many digits of its fingerprint."""
_KEPT: dict[str, Any] = {"format": "jaxreg-template-round", "version": 1}


class _Place(NamedTuple):
    """Where one image's results of one round are kept."""

    folder: Path
    name: str

    def file(self, suffix: str) -> Path:
        return self.folder / "images" / f"{self.name}{suffix}"


def _fit(subject: Subject, place: _Place, settings: Any, is_last: bool, warned: list[str]) -> Any:
    if kept := results.read_json(place.file(".json"), *_KEPT.values()):
        return kept
    job = worker.job_of(subject)
    plan, labels = job.plan(**settings), None
    if subject.moving_labels is not None:  # In every round, so that bad ones show before the image has counted.
        labels = as_beside(subject.moving_labels, job.moving, "labels", labels=True)
        check_labels(labels, job.moving, str(subject.moving_labels))
    result, failed = worker.solved(job, plan)
    if failed:
        return failed
    seen = Inspection.of(job, result.transform, plan.detect_padding)
    report: rounds.Report = _KEPT | rounds.report_of(seen, result) | {"warnings": warned, "build": BUILD}
    if is_last:
        ratios = volume_ratios(jacobian_determinant(result.transform, job.fixed))
        report["log_jacobian_sd"] = spread_of_logs(np.asarray(ratios.data))
        report["pictures"] = [summary.picture_of(place.name, results.THUMBNAIL)]
        write_bytes(place.folder / report["pictures"][0], pictures.thumbnail(seen))
        if labels is not None:
            save_image(carried := warp_labels(labels, result, ratios, smooth=True), place.file(".nii.gz"))
            report["labels"] = seen.by_label(ratios, None, labels, carried, None)
    save_transform(result.transform, place.file(".npz"))
    results.write_json(place.file(".json"), report)
    return report


def _process(subject: Subject, place: _Place, settings: Any, is_last: bool) -> rounds.Report:
    """Register one image, unless this round already has. It runs in a thread or on a Dask worker."""
    report = worker.reporting(functools.partial(_fit, subject, place, settings, is_last))
    return worker.with_picture(report, subject, *place) if is_last else report


@dataclasses.dataclass
class _OnDisk:
    """A `Group` with a folder for each round."""

    subjects: list[Subject]
    names: list[str]
    folder: Path
    resources: Resources

    def place(self, name: str, index: int) -> _Place:
        return _Place(self.folder / name, self.names[index])

    def paired(self, name: str) -> list[Subject]:
        """Return the subjects, with a round's template as their fixed image."""
        return [dataclasses.replace(subject, fixed=self.folder / name / templates.IMAGE) for subject in self.subjects]

    def with_worst_places(self, name: str, reports: list[rounds.Report], detect_padding: bool) -> list[rounds.Report]:
        sources = [
            (subject, self.place(name, n).file(".npz"), summary.picture_of(self.names[n], results.WORST_PLACE))
            for n, subject in enumerate(self.paired(name))
        ]
        return with_worst_places(reports, sources, self.folder / name, detect_padding, self.resources)

    def member(self, index: int) -> Member:
        image = as_image(self.subjects[index].moving, "image")
        return image, as_mask(self.subjects[index].moving_mask, image, "mask")

    def register(self, name: str, template: Image, settings: Any, is_last: bool) -> list[rounds.Report]:
        tasks = [
            (subject, self.place(name, index), settings, is_last) for index, subject in enumerate(self.paired(name))
        ]
        return self.resources.run(_process, tasks, "last round" if is_last else f"round {name.rstrip('a')}")

    def transform(self, name: str, index: int) -> Transform:
        return load_transform(self.place(name, index).file(".npz"))

    def remembered(self, name: str, make: Callable[[], Image]) -> Image:
        if not (path := self.folder / name / templates.IMAGE).exists():
            save_image(make(), path)
        return load_image(path)

    def starts(self) -> Iterator[Image]:
        """Yield the images that can be read. If there is none, raise the first one's error."""
        errors = []
        for index, subject in enumerate(self.subjects):
            try:
                check_contents(*(member := self.member(index)), str(subject.moving), str(subject.moving_mask))
            except (ValueError, OSError) as error:
                errors.append(error)
            else:
                yield scaled(member)
        if len(errors) == len(self.subjects):
            raise errors[0]


def _fingerprint(subjects: Sequence[Subject], settings: dict[str, Any], iterations: int, start: Path | None) -> str:
    total = hashlib.sha256(f"{BUILD} {iterations}".encode())
    for subject in subjects:
        total.update(repr((subject.name, str(subject.moving))).encode())
        with contextlib.suppress(ValueError, OSError):  # Its row will say what is wrong.
            total.update(fingerprint_of(dataclasses.replace(subject, fixed=start or subject.moving), settings).encode())
    return total.hexdigest()


def _remove_rounds(output: Path, but: Path | None = None) -> None:
    """Remove what runs have kept, and leave anything else."""
    for folder in (output / _ROUNDS).glob("[0-9a-f]" * _DIGITS):
        if folder != but:
            shutil.rmtree(folder, ignore_errors=True)
    with contextlib.suppress(OSError):
        (output / _ROUNDS).rmdir()


def _vote(group: _OnDisk, last: str, template: Image, reports: list[rounds.Report]) -> Image | None:
    """Return the labels that most images have, and add to each report its Dice with them."""
    ballot = Ballot(template.shape)
    files = {n: group.place(last, n).file(".nii.gz") for n, x in enumerate(reports) if "labels" in x}
    for index, file in files.items():
        moving, chain = group.member(index)[0], group.transform(last, index)
        covered = warp_labels(Image(np.ones(moving.shape, np.uint8), moving.affine), chain, template, fill=0)
        ballot.add(np.asarray(load_image(file).data), reports[index]["weight"] * np.asarray(covered.data))
    winners = ballot.count()[0]
    for index, file in files.items():
        scores = dice(winners, load_image(file))
        reports[index]["dice"] = float(np.mean(list(scores.values()))) if scores else None
        for label, score in scores.items():
            reports[index]["labels"].setdefault(str(label), {})["dice"] = score
    return template.replace(data=winners) if files else None


def _publish(group: _OnDisk, last: str, template: Image, reports: list[rounds.Report], output: Path, key: str) -> Any:
    """Replace the folder's template by the one of the last round, and return the summary's rows."""
    labels = _vote(group, last, template, reports)
    files: dict[str, Path] = {}
    for index, (subject, name, report) in enumerate(zip(group.subjects, group.names, reports, strict=True)):
        report |= {
            "subject": subject.name,
            "folder": name,
            "fixed": str(output / templates.IMAGE),
            "moving": str(subject.moving),
        }
        files |= {path: group.folder / last / path for path in report.get("pictures", [])}
        if "matrix" in report:
            files[templates.transform_of(name)] = group.place(last, index).file(".npz")
        if "labels" in report:
            files[templates.labels_of(name)] = group.place(last, index).file(".nii.gz")
    sources = {
        name: Path(x.moving)
        for name, x in zip(group.names, group.subjects, strict=True)
        if templates.transform_of(name) in files
    }
    with results.replacing(output, templates.stale_files(output, sources)) as scratch:
        for path, source in files.items():
            (scratch / path).parent.mkdir(exist_ok=True)
            shutil.copyfile(source, scratch / path)
        rows = summary.summarize(reports, scratch)
        templates.write(scratch, template, labels, sources, key, rows)
    return rows


@outranking_recipe
def write_template(
    images: Sequence[Subject | PathLike] | PathLike,
    output: PathLike,
    model: ModelSpec = "bspline",
    *,
    iterations: int = rounds.ROUNDS,
    start: PathLike | None = None,
    jobs: int | None = None,
    memory: int | None = None,
    client: Any = None,
    progress: bool = False,
    **settings: Any,
) -> list[dict[str, Any]]:
    """Build the template of a group of files, as `build_template` does, and write it to a folder.

    The folder gets template.nii.gz, each image's transform, summary.csv, report.html and recipe.toml. Labels are
    carried to the template, and fused by a vote. Memory does not grow with the group. A run that was stopped goes on
    where it was. An image that fails has a status other than "ok", and the template is made of the rest.

    Args:
        images: paths; `Subject`s, of which the moving image, its mask and its labels are used; or the path of a table
            with the column image and, as needed, subject, mask and labels.
        output: the folder for the results. It is locked, and a second run on it is refused.
        model: as for `build_template`.
        iterations: as for `build_template`.
        start: as for `build_template`, as a path.
        jobs: as for `register_cohort`.
        memory: as for `register_cohort`.
        client: as for `register_cohort`. The workers register, and this process averages.
        progress: as for `register`.
        settings: `metric`, `optimizer`, `preset`, `stiffness`, `detect_padding` and `along`, as for `register`.

    Returns:
        The rows of summary.csv, as dictionaries. Each has the image's "weight" in the average.

    Examples:
        >>> jaxreg.save_image(fixed, "a.nii")
        >>> jaxreg.save_image(moving, "b.nii")
        >>> [row["weight"] for row in jaxreg.cohort.write_template(["a.nii", "b.nii"], "group", "rigid", iterations=1)]
        [1.0, 1.0]
    """
    if unknown := settings.keys() - DEFAULTS.keys():
        raise TypeError(f"write_template got an unexpected keyword argument {min(unknown)!r}")
    table = images if isinstance(images, str | Path) else None
    given = subjects_of(read_group(table) if table else images, "")  # type: ignore[arg-type]
    subjects = [
        Subject(x.name, x.moving, x.moving, moving_mask=x.moving_mask, moving_labels=x.moving_labels) for x in given
    ]
    if len(subjects) < 2:
        raise ValueError("A template needs at least two images.")
    (resources := Resources(client, jobs, memory, progress)).check()
    settings, stated = settings_of(model, **settings), getattr(model, "rounds", None) or rounds.ROUNDS
    iterations, first = rounds_of(model, iterations), None if start is None else existing(start).absolute()
    output, names = Path(output).expanduser().absolute(), folders_for([subject.name for subject in subjects])
    inputs = [table, first, *(path for subject in subjects for path in subject.files().values())]
    protect(inputs, [output / name for name in (summary.SUMMARY, summary.PAGE, *templates.files_of(output, names))])
    documents.protect_recipe(output, model, settings, None if iterations == stated else iterations)
    results.check_folder(output)

    key = _fingerprint(subjects, settings, iterations, first)
    group = _OnDisk(subjects, names, output / _ROUNDS / key[:_DIGITS], resources)
    starts = group.starts() if first is None else iter([scaled(rounds.read_start(first))])
    schedule = rounds.schedule(image := next(starts), settings, iterations)
    output.mkdir(parents=True, exist_ok=True)
    with locked(output):
        if not (rows := templates.finished(output, key)):
            sweep([output])
            _remove_rounds(output, but=group.folder)
            template, last, reports = rounds.build(group, itertools.chain([image], starts), schedule)
            reports = group.with_worst_places(last, reports, settings["detect_padding"])
            rows = _publish(group, last, template, reports, output, key)
        if not documents.lies_in(output, model):
            (output / documents.RECIPE).unlink(missing_ok=True)
            with contextlib.suppress(HoldsCode):  # No recipe repeats such a run.
                documents.write_recipe(settings, output / documents.RECIPE, iterations, [documents.WRITTEN])
        _remove_rounds(output)
    return rows
