"""A bare matrix as lines of text. FLIRT writes one in its own coordinates; greedy, NiftyReg and MRtrix one in RAS."""

from pathlib import Path

import numpy as np

from jaxreg.image.image import Image
from jaxreg.io.text import read_text
from jaxreg.transforms import Affine


def _number(word: str) -> float:
    try:
        return float.fromhex(word) if "0x" in word.lower() else float(word)
    except ValueError:
        raise ValueError(f"it has {word[:40]!r} where a number of a matrix should be") from None


def read_rows(path: Path) -> list[list[float]]:
    """Return the numbers on each line that has any. FLIRT can write them in hexadecimal."""
    lines = (line.partition("#")[0].split() for line in read_text(path).splitlines())
    return [list(map(_number, words)) for words in lines if words]


def read_square(path: Path) -> np.ndarray:
    rows = read_rows(path)
    if len(rows) > 4 and len(rows) % 4 == 0 and {len(row) for row in rows} == {4}:
        raise ValueError(several(len(rows) // 4))
    if len(rows) not in (3, 4) or {len(row) for row in rows} != {len(rows)}:
        raise ValueError("a matrix has four lines of four numbers, or in 2D three of three")
    return np.array(rows)


def several(count: int) -> str:
    return (
        f"it lists {count} separate transforms, like the files of one transform a frame that fMRIPrep and 3dvolreg "
        "write. Split it into a file for each"
    )


def read_ras(path: Path, like: Image | None) -> Affine:
    matrix = read_square(path)
    within_plane = len(matrix) == 4 and np.allclose([matrix[2], matrix[:, 2]], [0, 0, 1, 0], atol=1e-6)
    if within_plane and like is not None and like.ndim == 2:  # NiftyReg writes four rows in 2D too.
        matrix = np.delete(np.delete(matrix, 2, 0), 2, 1)
    return Affine(matrix)


def write(matrix: np.ndarray, path: Path) -> None:
    np.savetxt(path, np.asarray(matrix, np.float64), fmt="%.12g")
