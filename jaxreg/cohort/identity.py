"""What a subject's result depends on, so that a rerun knows which results still hold."""

import functools
import hashlib
import os
import re
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxreg.cohort.subjects import Subject
from jaxreg.constraints import Constraint
from jaxreg.io.files import existing, split_series
from jaxreg.planning.settings import stages_in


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


def fingerprint_of(subject: Subject, settings: dict[str, Any]) -> str:
    """Hash the contents of the inputs and the settings. Moving or touching a file does not change it."""
    # Left out at their defaults, so that folders from a release without them still count as finished.
    later = ("detect_padding", True), ("mirror", False)
    settings = {name: value for name, value in settings.items() if (name, value) not in later}
    total = hashlib.sha256(repr(sorted(settings.items())).replace(", mirror=False", "").encode())
    for stage in stages_in(settings["model"]):  # A constraint's repr leaves out its solver.
        constraint = getattr(stage, "constraint", None)
        if isinstance(constraint, Constraint) and constraint.solver != type(constraint).solver:
            total.update(repr(constraint.solver).encode())
    for leaf in jax.tree.leaves(settings):
        total.update(np.asarray(leaf).tobytes() if hasattr(leaf, "shape") else b"")
    for role, path in subject.files().items():
        source, series = split_series(existing(path))
        total.update((role + (series or "")).encode(errors="surrogatepass"))
        for file in _files_of(source):
            stat = file.stat()
            total.update(_digest(file, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns))
    return total.hexdigest()
