"""One subject of a cohort, from its files to its folder. It runs in a thread or on a Dask worker."""

import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxreg.api import jacobian_determinant, warp_labels
from jaxreg.backend.fingerprint import BUILD
from jaxreg.backend.limits import TooLarge
from jaxreg.cohort.batch import pairs_that_fit
from jaxreg.cohort.identity import fingerprint_of
from jaxreg.cohort.subjects import Subject
from jaxreg.core import notices
from jaxreg.evaluation.measures import dice, logarithm, mean_by_label, spread_of_logs, volume_ratios
from jaxreg.evaluation.report import describe
from jaxreg.image import preview
from jaxreg.image.image import Image
from jaxreg.io import results, save_image
from jaxreg.io.images.formats import as_beside
from jaxreg.job import Job
from jaxreg.planning.plan import Plan
from jaxreg.transforms import Affine, Transform


class Orders(NamedTuple):
    """What is asked for every subject.

    Attributes:
        settings: the arguments of `plan`.
        jacobian: write the map of log det J.
        refresh: redo a result that other code made.
    """

    settings: dict[str, Any]
    jacobian: bool
    refresh: bool


Task = tuple[Subject, Path, Orders]
"""A subject, its folder and what is asked."""

_LEAST_SIMILARITY = 0.25
"""Below this a subject is hopeless. Noise scores under 0.1, and aligned scans of any two modalities over 0.5."""
_THUMBNAIL = 112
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


def _finished(folder: Path, fingerprint: str, refresh: bool) -> dict[str, Any] | None:
    """Return the report of a folder whose result still holds."""
    report = results.read_report(folder)
    if report is None or report.get("fingerprint") != fingerprint or (refresh and report.get("build") != BUILD):
        return None
    return report if all((folder / name).is_file() for name in report["files"]) else None


def _measure_labels(subject: Subject, job: Job, transform: Transform, volumes: Image, scratch: Path) -> dict[str, Any]:
    """Write the warped labels, and return what the labels say. `volumes` is det J on the fixed grid."""
    found: dict[str, Any] = {}
    own = warped = None
    if subject.moving_labels is not None:
        warped = warp_labels(
            as_beside(subject.moving_labels, job.moving, "moving_labels", labels=True), transform, volumes
        )
        save_image(warped, scratch / "labels.nii.gz")
    if subject.fixed_labels is not None:
        own = as_beside(subject.fixed_labels, job.fixed, "fixed_labels", labels=True)
        own = warp_labels(own, Affine.identity(volumes.ndim), volumes)
    if own is not None and warped is not None:
        scores = dice(own, warped)
        found["dice"] = float(np.mean(list(scores.values()))) if scores else None
        if subject.guide is not None and subject.moving_labels == subject.guide[1]:
            notices.warn("Dice is measured on the labels that guided the registration, so it flatters the result.")
    if (labels := own or warped) is not None:
        found["volume_ratios"] = {str(label): ratio for label, ratio in mean_by_label(volumes, labels).items()}
    return found


def _thumbnail(fixed: Image, moving: Image, transform: Transform) -> bytes:
    read_fixed, read_moving = preview.reader(fixed), preview.reader(moving)
    planes = preview.planes(fixed, _THUMBNAIL)
    moved = [np.asarray(transform(plane.points)) for plane in planes]
    pictures = [preview.overlay(read_fixed(p.points), read_moving(q)) for p, q in zip(planes, moved, strict=True)]
    if preview.has_colour(fixed):
        pictures += [preview.in_colour(fixed)(planes[0].points), preview.in_colour(moving)(moved[0])]
    return preview.png(pictures)


def _register(subject: Subject, folder: Path, orders: Orders, warned: list[str]) -> dict[str, Any]:
    fingerprint = fingerprint_of(subject, orders.settings)
    if report := _finished(folder, fingerprint, orders.refresh):
        if orders.jacobian and not (folder / results.LOG_JACOBIAN).is_file():
            volumes = jacobian_determinant(folder / "transform.npz", subject.fixed)
            save_image(logarithm(volumes), folder / results.LOG_JACOBIAN)
        return report | {"outdated": report.get("build") != BUILD}

    masks = subject.fixed_mask, subject.moving_mask
    job = Job.of(subject.fixed, subject.moving, *masks, also=subject.also, labels=subject.guide)
    plan, fixed, moving = job.plan(**orders.settings), job.fixed, job.moving
    job.check_contents()
    with gate.admit(job, plan) if (gate := _GATE.get()) else contextlib.nullcontext():
        result = jax.block_until_ready(job.solve(plan, None))
    if not result.ok:
        return {"status": str(result.status), "cause": result.status.message}

    report = describe(fixed, moving, result) | {"subject": subject.name, "fingerprint": fingerprint}
    volumes = volume_ratios(jacobian_determinant(result.transform, fixed))
    report["log_jacobian_sd"] = spread_of_logs(np.asarray(volumes.data))
    if report["similarity"] < _LEAST_SIMILARITY:
        report |= {
            "status": "poor-match",
            "cause": "The images look unrelated after registration. Check that it is the right scan.",
        }
    with results.publishing(folder) as scratch:
        report |= _measure_labels(subject, job, result.transform, volumes, scratch)
        (scratch / "thumbnail.png").write_bytes(_thumbnail(fixed, moving, result.transform))
        report["files"] = sorted(["warped.nii.gz", "transform.npz", *(file.name for file in scratch.iterdir())])
        if orders.jacobian:  # Not among the files that make a folder complete, as the transform gives it again.
            save_image(logarithm(volumes), scratch / results.LOG_JACOBIAN)
        report["warnings"] = warned
        del volumes  # It is as large as the warped image.
        results.write_results(scratch, fixed, moving, result, report)
    return report


def failure(error: BaseException) -> dict[str, Any]:
    expected = isinstance(error, ValueError | OSError | TooLarge)
    cause = " ".join((str(error) if expected else f"{type(error).__name__}: {error}").split())
    return {"status": "bad-input" if isinstance(error, ValueError | FileNotFoundError) else "error", "cause": cause}


def process(subject: Subject, folder: Path, orders: Orders) -> dict[str, Any]:
    """Register a subject unless its folder is up to date, and return its report.

    A failure leaves the folder as it was.
    """
    with notices.collecting() as warned:
        try:
            report = _register(subject, folder, orders, warned)
        except Exception as error:  # One subject must not end the cohort.
            report = failure(error)
    return {"warnings": warned} | {key: value for key, value in report.items() if key != "levels"}
