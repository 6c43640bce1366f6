"""The folder of one registration's results."""

import contextlib
import functools
import itertools
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxreg.backend.limits import give_back_memory
from jaxreg.image.background import background
from jaxreg.image.image import Image
from jaxreg.io.images.series import Series, save_frames
from jaxreg.io.locks import locked
from jaxreg.io.transforms.formats import save_transform
from jaxreg.io.writing import scratch_folder, sweep, write_text
from jaxreg.registration.result import Result
from jaxreg.transforms.warping import warp

REPORT_VERSION = 1
REPORT = "report.json"
MEASURES_VERSION = 1
MEASURES, LABELS, UNCERTAINTY = "measures.json", "labels.nii.gz", "uncertainty.nii.gz"
LOG_JACOBIAN, LOCAL_LOG_JACOBIAN = "log_jacobian.nii.gz", "log_jacobian_without_affine.nii.gz"
THUMBNAIL, WORST_PLACE = "thumbnail.png", "worst_place.png"
FILES: tuple[str, ...] = (
    "warped.nii.gz",
    "transform.npz",
    LABELS,
    LOG_JACOBIAN,
    LOCAL_LOG_JACOBIAN,
    UNCERTAINTY,
    THUMBNAIL,
)
FILES += (WORST_PLACE, "report.png", MEASURES, REPORT)
_PATIENCE = 120
"""The seconds to wait, with results in hand, for another run that is writing its own to the same folder."""


def check_folder(folder: Path) -> None:
    """Refuse, before any work, an output folder that cannot be written or is in use."""
    parent = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not parent.is_dir():
        raise NotADirectoryError(f"{parent} is a file, so it cannot hold the output folder. Choose another output.")
    if not os.access(parent, os.W_OK):
        raise PermissionError(f"{parent} cannot be written. Choose another output.")
    if folder.is_dir():
        with locked(folder):
            pass


def _move_in(scratch: Path, folder: Path, stale: tuple[str, ...]) -> None:
    for name in reversed(stale):
        (folder / name).unlink(missing_ok=True)
    for file in sorted(
        (path for path in scratch.rglob("*") if path.is_file()),
        key=lambda path: (path.suffix == ".json", path.name == REPORT),
    ):
        target = folder / file.relative_to(scratch)
        target.parent.mkdir(exist_ok=True)
        file.replace(target)


@contextlib.contextmanager
def publishing(folder: Path, stale: tuple[str, ...] = FILES) -> Iterator[Path]:
    """Give a scratch folder whose files then appear in `folder`.

    A new folder appears whole, by one rename. In an existing one, the report goes first and returns last, so a folder
    with a report is always complete. Of what was there, only the `stale` names are removed.
    """
    fresh = not folder.exists()
    with contextlib.ExitStack() as stack:
        if not fresh:
            stack.enter_context(locked(folder, _PATIENCE))
            sweep(folder.parent)  # A run that was killed before the folder appeared left its scratch there.
        scratch = stack.enter_context(scratch_folder(folder.parent if fresh else folder, folder))
        yield scratch
        if fresh and not folder.exists():
            scratch.rename(folder)
            return
        if fresh:
            stack.enter_context(locked(folder, _PATIENCE))
        _move_in(scratch, folder, stale)


@contextlib.contextmanager
def replacing(folder: Path, stale: tuple[str, ...]) -> Iterator[Path]:
    """Like `publishing`, for a folder that exists and that the caller has locked."""
    with scratch_folder(folder, folder) as scratch:
        yield scratch
        _move_in(scratch, folder, stale)


def write_results(
    scratch: Path, fixed: Image, moving: Image, result: Result, report: dict[str, Any], fill: float | None = None
) -> None:
    give_back_memory()  # Frames at full size may come next.
    series = Series.of(moving, "moving")
    fills = background(moving).reshape(series.extra).ravel("F") if fill is None else itertools.repeat(fill)
    pull = functools.partial(warp, transform=result.transform, like=fixed, antialias=True)
    frames = (pull(frame, fill=own) for frame, own in zip(series.frames(), fills, strict=False))
    save_frames(frames, series.extra, scratch / "warped.nii.gz")
    save_transform(result.transform, scratch / "transform.npz")
    write_json(scratch / REPORT, report)


def write_json(path: Path, contents: dict[str, Any]) -> None:
    write_text(path, json.dumps(contents, indent=1, default=str) + "\n")


def read_json(path: Path, kind: str, version: int) -> dict[str, Any] | None:
    """Return a file of one of our formats, or None if there is none that can be read."""
    try:
        found = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None
    if not isinstance(found, dict) or found.get("format") != kind:
        return None
    if found["version"] > version:
        raise ValueError(f"{path} has format version {found['version']}, newer than this jaxreg's. Upgrade jaxreg.")
    return found


def read_report(folder: Path) -> dict[str, Any] | None:
    return read_json(folder / REPORT, "jaxreg-report", REPORT_VERSION)


def read_measures(folder: Path) -> dict[str, Any] | None:
    return read_json(folder / MEASURES, "jaxreg-measures", MEASURES_VERSION)


def write_measures(folder: Path, measures: dict[str, Any]) -> None:
    write_json(folder / MEASURES, {"format": "jaxreg-measures", "version": MEASURES_VERSION} | measures)
