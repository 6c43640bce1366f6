"""One subject of a cohort, from its files to its folder. It runs in a thread or on a Dask worker."""

import contextlib
import contextvars
import functools
import math
import threading
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxreg import reliability
from jaxreg.api import jacobian_determinant, warp_labels
from jaxreg.backend.fingerprint import BUILD
from jaxreg.backend.limits import TooLarge
from jaxreg.cohort import summary
from jaxreg.cohort.batch import pairs_that_fit
from jaxreg.cohort.identity import fingerprint_of
from jaxreg.cohort.review import pictures
from jaxreg.cohort.review.inspection import Inspection
from jaxreg.cohort.subjects import Subject
from jaxreg.core import notices
from jaxreg.evaluation.measures import linear_scale, logarithm, spread_of_logs, volume_ratios
from jaxreg.evaluation.report import describe
from jaxreg.image.image import Image
from jaxreg.io import load_transform, results, save_image
from jaxreg.io.images.formats import as_beside
from jaxreg.io.writing import write_bytes
from jaxreg.job import Job
from jaxreg.planning.plan import Plan
from jaxreg.registration.result import Result
from jaxreg.transforms import Affine, Transform
from jaxreg.transforms.composed import linear_part


class Orders(NamedTuple):
    """What is asked for every subject.

    Attributes:
        settings: the arguments of `plan`.
        maps: the names of the maps of log det J to write.
        refresh: redo a result that other code made.
        uncertainty: write its map, and give volume ratios an interval.
    """

    settings: dict[str, Any]
    maps: tuple[str, ...]
    refresh: bool
    uncertainty: bool


Task = tuple[Subject, Path, Orders]
"""A subject, its folder and what is asked."""

_LEAST_SIMILARITY = 0.25
"""Below this a subject is hopeless. Noise scores under 0.1, and aligned scans of any two modalities over 0.5."""
_GATE: contextvars.ContextVar["Gate | None"] = contextvars.ContextVar("gate", default=None)


class Gate:
    """Admits at most `jobs` pairs at once, within a memory budget."""

    def __init__(self, jobs: int, memory: int) -> None:
        self.jobs, self.memory, self.used = jobs, memory, 0.0
        self.changed = threading.Condition()

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function, whose registrations then wait at this gate."""
        context = contextvars.copy_context()
        context.run(_GATE.set, self)
        return context.run(function, *arguments)

    @contextlib.contextmanager
    def admit(self, job: Job, plan: Plan) -> Iterator[None]:
        share = 1 / min(self.jobs, pairs_that_fit(job, plan, self.memory))
        with self.changed:
            self.changed.wait_for(lambda: self.used + share <= 1.001)
            self.used += share
        try:
            yield
        finally:
            with self.changed:
                self.used -= share
                self.changed.notify_all()


def _admitted(job: Job, plan: Plan) -> contextlib.AbstractContextManager[None]:
    """Wait for room to register a pair, if this thread has a gate."""
    return gate.admit(job, plan) if (gate := _GATE.get()) else contextlib.nullcontext()


def solved(job: Job, plan: Plan) -> tuple[Result, dict[str, str]]:
    """Register a pair when there is room. Return the result, and what the report must say if it has failed."""
    job.check_contents()
    with _admitted(job, plan):
        result = jax.block_until_ready(job.solve(plan, None))
    return result, {} if result.ok else {"status": str(result.status), "cause": result.status.message}


def verdict(similarity: float) -> dict[str, str]:
    """Return what a subject's report must say if its images do not match."""
    cause = "The images look unrelated after registration. Check that it is the right scan."
    return {"status": "poor-match", "cause": cause} if similarity < _LEAST_SIMILARITY else {}


def job_of(subject: Subject) -> Job:
    masks = subject.fixed_mask, subject.moving_mask
    return Job.of(subject.fixed, subject.moving, *masks, also=subject.also, labels=subject.guide)


def _finished(folder: Path, fingerprint: str, refresh: bool) -> dict[str, Any] | None:
    """Return the report of a folder whose result still holds."""
    report = results.read_report(folder)
    if report is None or report.get("fingerprint") != fingerprint or (refresh and report.get("build") != BUILD):
        return None
    return report if all((folder / name).is_file() for name in report["files"]) else None


def _write_maps(names: Iterable[str], ratios: Image, transform: Transform, folder: Path) -> None:
    for name in names:
        logs = logarithm(ratios)
        if name == results.LOCAL_LOG_JACOBIAN:
            logs.data[...] -= ratios.ndim * math.log(linear_scale(linear_part(transform, ratios.ndim)))
        save_image(logs, folder / name)


def _review(
    subject: Subject, job: Job, plan: Plan, transform: Transform, ratios: Image, orders: Orders, scratch: Path
) -> Any:
    """Write a subject's thumbnail, warped labels and uncertainty, and return its measures. `ratios` is det J."""
    seen = Inspection.of(job, transform, plan.detect_padding)
    found, errors = seen.measures(), None
    if orders.uncertainty:
        with _admitted(job, plan):
            errors = reliability.as_planned(job, plan, transform, orders.settings["metric"])
        save_image(errors, scratch / results.UNCERTAINTY)
        found["uncertainty"] = seen.typical(errors)
    fixed = moving = warped = None
    if subject.moving_labels is not None:
        moving = as_beside(subject.moving_labels, job.moving, "moving_labels", labels=True)
        save_image(warped := warp_labels(moving, transform, ratios), scratch / results.LABELS)
    if subject.fixed_labels is not None:
        fixed = as_beside(subject.fixed_labels, job.fixed, "fixed_labels", labels=True)
        fixed = warp_labels(fixed, Affine.identity(ratios.ndim), ratios)
    (scratch / results.THUMBNAIL).write_bytes(pictures.thumbnail(seen))
    return found | {"labels": seen.by_label(ratios, fixed, moving, warped, errors)}


def _of_labels(subject: Subject, labels: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """Return what report.json says of the labels."""
    found: dict[str, Any] = {}
    if subject.fixed_labels is not None and subject.moving_labels is not None:
        scores = [own["dice"] for own in labels.values() if "dice" in own]
        found["dice"] = float(np.mean(scores)) if scores else None
        if subject.guide is not None and subject.moving_labels == subject.guide[1]:
            notices.warn("Dice is measured on the labels that guided the registration, so it flatters the result.")
    if subject.fixed_labels is not None or subject.moving_labels is not None:
        ratios = {name: own.get("volume_ratio") for name, own in labels.items()}
        found["volume_ratios"] = {name: ratio for name, ratio in ratios.items() if ratio is not None}
    return found


def _origin(report: dict[str, Any]) -> list[str | None]:
    """Return what ties measures to the result that they were taken of."""
    return [report["fingerprint"], report.get("build")]


def _completed(subject: Subject, folder: Path, orders: Orders, report: dict[str, Any]) -> dict[str, Any]:
    """Return a finished subject's measures. What its folder lacks is made from its transform."""
    measures, missing = results.read_measures(folder) or {}, [x for x in orders.maps if not (folder / x).is_file()]
    needed = [results.THUMBNAIL, *[results.UNCERTAINTY] * orders.uncertainty]
    holds = measures.get("of") == _origin(report) and all((folder / name).is_file() for name in needed)
    holds &= "uncertainty" in measures or not orders.uncertainty
    if holds and not missing:
        return measures
    job, transform = job_of(subject), load_transform(folder / "transform.npz")
    ratios = volume_ratios(jacobian_determinant(transform, job.fixed))
    # An earlier release redoes a subject without removing the files that it does not know.
    is_replaced = measures.get("of", _origin(report)) != _origin(report)
    stale = (results.UNCERTAINTY, results.WORST_PLACE) if is_replaced else ()
    with results.publishing(folder, stale) as scratch:
        _write_maps(missing, ratios, transform, scratch)
        if not holds:
            plan = job.plan(**orders.settings)
            measures = _review(subject, job, plan, transform, ratios, orders, scratch) | {"of": _origin(report)}
            results.write_measures(scratch, measures)
    return measures


def _register(subject: Subject, folder: Path, orders: Orders, warned: list[str]) -> dict[str, Any]:
    fingerprint = fingerprint_of(subject, orders.settings)
    shown = {"pictures": [f"{folder.name}/{results.THUMBNAIL}"]}
    if report := _finished(folder, fingerprint, orders.refresh):
        return _completed(subject, folder, orders, report) | report | shown | {"outdated": report.get("build") != BUILD}

    job = job_of(subject)
    plan, fixed, moving = job.plan(**orders.settings), job.fixed, job.moving
    result, failed = solved(job, plan)
    if failed:
        return failed

    report = describe(fixed, moving, result) | {"subject": subject.name, "fingerprint": fingerprint}
    ratios = volume_ratios(jacobian_determinant(result.transform, fixed))
    report |= {"log_jacobian_sd": spread_of_logs(np.asarray(ratios.data))} | verdict(report["similarity"])
    with results.publishing(folder) as scratch:
        measures = _review(subject, job, plan, result.transform, ratios, orders, scratch) | {"of": _origin(report)}
        results.write_measures(scratch, measures)
        _write_maps(orders.maps, ratios, result.transform, scratch)
        # These make a folder complete. The transform gives the others again.
        files = [*[results.LABELS] * (subject.moving_labels is not None), results.THUMBNAIL]
        report |= _of_labels(subject, measures["labels"])
        report |= {"files": [*files, "transform.npz", "warped.nii.gz"], "warnings": warned}
        del ratios  # It is as large as the warped image.
        results.write_results(scratch, fixed, moving, result, report)
    return measures | report | shown


def failure(error: BaseException) -> dict[str, Any]:
    expected = isinstance(error, ValueError | OSError | TooLarge)
    cause = " ".join((str(error) if expected else f"{type(error).__name__}: {error}").split())
    return {"status": "bad-input" if isinstance(error, ValueError | FileNotFoundError) else "error", "cause": cause}


def reporting(work: Callable[[list[str]], dict[str, Any]]) -> dict[str, Any]:
    """Return the report of some work on a subject, or of its failure. The work is given the list of its warnings."""
    with notices.collecting() as warned:
        try:
            report = work(warned)
        except Exception as error:  # One subject must not end the cohort.
            report = failure(error)
    return {"warnings": warned} | {key: value for key, value in report.items() if key != "levels"}


def with_picture(report: dict[str, Any], subject: Subject, output: Path, name: str) -> dict[str, Any]:
    """Give a subject that was not registered a picture too."""
    if "pictures" not in report and (picture := pictures.of_failure(subject.fixed, subject.moving)):
        with contextlib.suppress(OSError):  # It may have failed for lack of room.
            write_bytes(output / (path := summary.picture_of(name, results.THUMBNAIL)), picture)
            return report | {"pictures": [path]}
    return report


def draw_place(subject: Subject, transform: Path, detect_padding: bool, place: list[float], picture: Path) -> Any:
    """Draw a registered subject's worst place, which is known only once the whole cohort is."""

    def draw(warned: list[str]) -> dict[str, Any]:
        seen = Inspection.of(Job.of(subject.fixed, subject.moving), load_transform(transform), detect_padding)
        write_bytes(picture, pictures.worst_place(seen, place))
        return {"status": "ok"}

    with notices.repeating():
        return reporting(draw)


def process(subject: Subject, folder: Path, orders: Orders) -> dict[str, Any]:
    """Register a subject unless its folder is up to date, and return its report.

    A failure leaves the folder as it was.
    """
    report = reporting(functools.partial(_register, subject, folder, orders))
    return with_picture(report, subject, folder.parent, folder.name)
