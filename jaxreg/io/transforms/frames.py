"""A folder with a transform for each frame of a series."""

import re
from collections.abc import Sequence
from pathlib import Path

from jaxreg.io.transforms.formats import load_transform, save_transform
from jaxreg.transforms import Transform


def _name(frame: int) -> str:
    return f"frame-{frame:04}.npz"


def files_in(folder: Path) -> list[Path]:
    return sorted(file for file in folder.glob("frame-*.npz") if re.fullmatch(r"frame-\d{4,}", file.stem))


def save(transforms: Sequence[Transform], folder: Path) -> None:
    for frame, transform in enumerate(transforms):
        save_transform(transform, folder / _name(frame))


def load(folder: Path) -> list[Transform]:
    """Read such a folder, or the one that `jaxreg motion` wrote within it."""
    files = files_in(folder) or files_in(folder / "transforms")
    if not files:
        raise ValueError(
            f"{folder} is a folder, and holds no {_name(0)} from `jaxreg motion`. Give a file, such as transform.npz."
        )
    return [load_transform(files[0].with_name(_name(frame))) for frame in range(len(files))]
