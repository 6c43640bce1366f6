"""Paths, and reading with errors that name the file."""

import contextlib
import importlib
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxreg.backend.limits import TooLarge, needing

PathLike = str | os.PathLike[str]

MAX_VALUES = 2**31 - 1
"""The most values in one image or field, such as 1290³. Offsets into an image are 32-bit."""

SERIES = "series="
"""The path FOLDER/series=NAME stands for one of the DICOM series in a folder."""


def flip_matrix(ndim: int) -> np.ndarray:
    """Return the homogeneous matrix between RAS and LPS, which is its own inverse."""
    return np.diag([-1.0, -1.0] + [1.0] * (ndim - 1))


def flip_vectors(vectors: Any) -> np.ndarray:
    """Convert points or vectors, along the last axis, between RAS and LPS."""
    vectors = np.asarray(vectors)
    return vectors * flip_matrix(vectors.shape[-1]).diagonal()[:-1].astype(vectors.dtype)


def optional(module: str, extra: str, purpose: str) -> Any:
    """Import a module that an extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ModuleNotFoundError(
            f'{purpose} needs {module.partition(".")[0]}. In jaxreg\'s source folder, run: pip install ".[{extra}]" '
            f'(or, where jaxreg is installed: pip install "jaxreg[{extra}]")'
        ) from error


def split_series(path: Path) -> tuple[Path, str | None]:
    """Return the file or folder that a path leads to, and the series that it names there, if any."""
    named = path.name.startswith(SERIES) and not path.exists() and path.parent.is_dir()
    return (path.parent, path.name.removeprefix(SERIES)) if named else (path, None)


def existing(path: PathLike) -> Path:
    path = Path(path).expanduser()
    if not split_series(path)[0].exists():
        raise FileNotFoundError(f"{path}: no such file. Check the path.")
    return path


def suffix_of(path: Path, suffixes: Iterable[str]) -> str | None:
    """Return the longest of the suffixes that the name ends in, whatever its letter case."""
    return max((suffix for suffix in suffixes if path.name.lower().endswith(suffix)), key=len, default=None)


def check_size(shape: Sequence[int]) -> None:
    if min(shape, default=0) < 1:
        raise ValueError(f"its header gives the shape {tuple(shape)}. The file is damaged.")
    if math.prod(map(int, shape)) > MAX_VALUES:
        raise ValueError(f"its shape {tuple(shape)} is over the limit of {MAX_VALUES:,} values. Crop or downsample it.")


def room_for(shape: Sequence[int], itemsize: float) -> contextlib.AbstractContextManager[None]:
    """Refuse to read an array that is over the limit, or for which there is too little memory."""
    check_size(shape)
    what = f"its shape {tuple(map(int, shape))}"
    return needing(math.prod(map(int, shape)) * itemsize, what, "Crop or downsample it, or allow more memory.")


def itk_name(path: Path) -> str:
    """Return a path as ITK takes it."""
    if any("\ud800" <= letter <= "\udfff" for letter in str(path)):
        raise ValueError(f"ITK cannot open {path.name!a}, since its path is not UTF-8. Rename it")
    return str(path)


class _FileError(ValueError):
    """An error that already names its file."""


@contextlib.contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a parser raises into one line that names the file."""
    try:
        yield
    except (_FileError, ImportError, FileNotFoundError, PermissionError):
        raise
    except MemoryError as error:
        cause = error if isinstance(error, TooLarge) else "there is too little memory for it. Allow more."
        raise TooLarge(f"{path} cannot be read as {kind}: {cause}") from error
    except Exception as error:
        lines = [line.strip() for line in str(error).splitlines() if line.strip()] or [type(error).__name__]
        # ITK puts its source location first and the cause after "ERROR:".
        cause = next((line.rpartition("ERROR:")[2].strip() for line in lines if "ERROR:" in line), " ".join(lines))
        advice = "" if type(error) is ValueError else " The file may be truncated, damaged or of another type."
        raise _FileError(f"{path} cannot be read as {kind}: {cause.rstrip('.')}.{advice}") from error


def protect(inputs: Iterable[PathLike | None], outputs: Iterable[PathLike]) -> None:
    """Refuse to write over an input, whatever link leads to it. The two files of an Analyze pair count as one."""

    def identities(path: Path) -> set[tuple[int, int]]:
        files = [path.with_suffix(other) for other in (".hdr", ".img")] if path.suffix in (".hdr", ".img") else [path]
        return {(file.stat().st_dev, file.stat().st_ino) for file in files if file.exists()}

    sources = {identity for path in inputs if path is not None for identity in identities(Path(path).expanduser())}
    for output in outputs:
        if identities(Path(output).expanduser()) & sources:
            raise ValueError(f"{output} is also an input, and would be overwritten. Choose another output.")
