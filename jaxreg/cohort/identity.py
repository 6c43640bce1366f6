"""What a subject's result depends on, so that a rerun knows which results still hold."""

import functools
import hashlib
import re
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxreg.cohort.subjects import Subject
from jaxreg.constraints import Constraint
from jaxreg.io.files import existing, split_series
from jaxreg.io.images.formats import files_of
from jaxreg.planning.settings import stages_in


@functools.lru_cache(64)
def _digest(path: Path, *stamp: int) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def fingerprint_of(subject: Subject, settings: dict[str, Any]) -> str:
    """Hash the contents of the inputs and the settings. Moving or touching a file does not change it."""
    # Left out at their defaults, so that folders from a release without them still count as finished.
    later = {"detect_padding": True, "mirror": False, "along": None, "keep_rigid": None}
    settings = {name: value for name, value in settings.items() if name not in later or value is not later[name]}
    files = subject.files()
    if isinstance(settings.get("keep_rigid"), Path):
        files = files | {"keep_rigid": settings.pop("keep_rigid")}
    text = re.sub(", (mirror=False|along=None|keep_rigid=None)", "", repr(sorted(settings.items())))
    total = hashlib.sha256(text.encode())
    for stage in stages_in(settings["model"]):  # A constraint's repr leaves out its solver.
        constraint = getattr(stage, "constraint", None)
        if isinstance(constraint, Constraint) and constraint.solver != type(constraint).solver:
            total.update(repr(constraint.solver).encode())
    for leaf in jax.tree.leaves(settings):
        total.update(np.asarray(leaf).tobytes() if hasattr(leaf, "shape") else b"")
    for role, path in files.items():
        source, series = split_series(existing(path))
        total.update((role + (series or "")).encode(errors="surrogatepass"))
        for file in files_of(source):
            stat = file.stat()
            total.update(_digest(file, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns))
    return total.hexdigest()
