"""One subject of a cohort, from its files to its folder. It runs in a thread or on a Dask worker."""

import contextlib
import contextvars
import functools
import hashlib
import os
import re
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxreg.api import Job, warp_labels
from jaxreg.cohort.batch import pairs_that_fit
from jaxreg.cohort.subjects import Subject
from jaxreg.core import notices
from jaxreg.evaluation import dice, log_jacobian_sd
from jaxreg.evaluation.report import describe
from jaxreg.image import preview
from jaxreg.io import results, save_image
from jaxreg.io.files import existing, split_series
from jaxreg.registration.plan import Plan
from jaxreg.transforms import Affine

Task = tuple[Subject, Path, dict[str, Any]]
"""A subject, its folder and the settings."""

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
    def admit(self, plan: Plan) -> Iterator[None]:
        share = 1 / min(self.jobs, pairs_that_fit(plan, self.memory))
        with self.changed:
            self.changed.wait_for(lambda: self.used + share <= 1.001)
            self.used += share
        try:
            yield
        finally:
            with self.changed:
                self.used -= share
                self.changed.notify_all()


@functools.lru_cache(64)
def _digest(path: Path, *stamp: int) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def _files_of(path: Path) -> list[Path]:
    """Return every file that holds part of an image: a folder's, or a header and its data."""
    if path.is_dir():
        return sorted(file for file in path.iterdir() if file.is_file())
    if path.suffix.lower() in (".mhd", ".nhdr"):
        named = re.findall(
            r"^(?:ElementDataFile *=|data ?file:) *(.+?)\s*$", os.fsdecode(path.read_bytes()), re.MULTILINE
        )
        return [path, *(file for name in named if (file := path.parent / name).is_file())]
    pair = re.fullmatch(r"(.*)\.(?:hdr|img)(\.gz)?", path.name)
    names = [f"{pair[1]}.{end}{pair[2] or ''}" for end in ("hdr", "img", "mat")] if pair else [path.name]
    return [file for name in names if (file := path.with_name(name)).is_file()]


def _fingerprint(subject: Subject, settings: dict[str, Any]) -> str:
    """Hash the contents of the inputs and the settings. Moving or touching a file does not change it."""
    total = hashlib.sha256(repr(sorted(settings.items())).encode())
    for leaf in jax.tree.leaves(settings):
        total.update(np.asarray(leaf).tobytes() if hasattr(leaf, "shape") else b"")
    for role, path in subject.files().items():
        source, series = split_series(existing(path))
        total.update((role + (series or "")).encode())
        for file in _files_of(source):
            stat = file.stat()
            total.update(_digest(file, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns))
    return total.hexdigest()


def _register(subject: Subject, folder: Path, settings: dict[str, Any], warned: list[str]) -> dict[str, Any]:
    fingerprint, report = _fingerprint(subject, settings), results.read_report(folder)
    if (
        report
        and report.get("fingerprint") == fingerprint
        and all((folder / name).is_file() for name in report["files"])
    ):
        return report

    job = Job.of(subject.fixed, subject.moving, subject.fixed_mask, subject.moving_mask)
    plan, fixed, moving = job.plan(**settings), job.fixed, job.moving
    job.check_contents()
    with gate.admit(plan) if (gate := _GATE.get()) else contextlib.nullcontext():
        result = jax.block_until_ready(job.solve(plan, None))
    if not result.ok:
        return {"status": str(result.status), "cause": result.status.message}

    report = describe(fixed, moving, result) | {"subject": subject.name, "fingerprint": fingerprint}
    report["log_jacobian_sd"] = log_jacobian_sd(result.transform, fixed)
    if report["similarity"] < _LEAST_SIMILARITY:
        report |= {
            "status": "poor-match",
            "cause": "The images look unrelated after registration. Check that it is the right scan.",
        }
    with results.publishing(folder) as scratch:
        if subject.moving_labels is not None:
            labels = warp_labels(subject.moving_labels, result.transform, fixed)
            save_image(labels, scratch / "labels.nii.gz")
            if subject.fixed_labels is not None:
                scores = dice(warp_labels(subject.fixed_labels, Affine.identity(fixed.ndim), fixed), labels)
                report["dice"] = float(np.mean(list(scores.values()))) if scores else None
        read_fixed, read_moving = preview.reader(fixed), preview.reader(moving)
        pictures = [
            preview.overlay(read_fixed(p.points), read_moving(result.transform(p.points)))
            for p in preview.planes(fixed, _THUMBNAIL)
        ]
        (scratch / "thumbnail.png").write_bytes(preview.png(pictures))
        report["files"] = sorted(["warped.nii.gz", "transform.npz", *(file.name for file in scratch.iterdir())])
        report["warnings"] = warned
        results.write_results(scratch, fixed, moving, result, report)
    return report


def failure(error: BaseException) -> dict[str, Any]:
    expected = isinstance(error, ValueError | OSError)
    cause = " ".join((str(error) if expected else f"{type(error).__name__}: {error}").split())
    return {"status": "bad-input" if isinstance(error, ValueError | FileNotFoundError) else "error", "cause": cause}


def process(subject: Subject, folder: Path, settings: dict[str, Any]) -> dict[str, Any]:
    """Register a subject unless its folder is up to date, and return its report.

    A failure leaves the folder as it was.
    """
    with notices.collecting() as warned:
        try:
            report = _register(subject, folder, settings, warned)
        except Exception as error:  # One subject must not end the cohort.
            report = failure(error)
    return {"warnings": warned} | {key: value for key, value in report.items() if key != "levels"}
