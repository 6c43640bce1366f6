"""The affines of FSL, AFNI and FreeSurfer, through nitransforms."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxreg.image.image import Image
from jaxreg.io import nifti
from jaxreg.io.files import optional
from jaxreg.io.text import read_text
from jaxreg.transforms import Affine

_CLASSES = {"fsl": "FSLLinearTransform", "afni": "AFNILinearTransform", "lta": "FSLinearTransformArray"}


def _class(kind: str) -> Any:
    return getattr(optional(f"nitransforms.io.{kind}", "formats", f"The {kind.upper()} format"), _CLASSES[kind])


def _headers(kind: str, like: Image | None, moving: Image | None, needed: bool) -> dict[str, Any]:
    if needed and (like is None or moving is None):
        raise ValueError(
            f"the {kind.upper()} format depends on both images' grids. Give the fixed one as `like` and the "
            "other as `moving`"
        )
    if any(image is not None and image.ndim != 3 for image in (like, moving)):
        raise ValueError(f"the {kind.upper()} format is for 3D images only")
    return {
        role: None
        if image is None
        else nifti.to_nibabel(np.broadcast_to(np.uint8(0), image.shape), np.asarray(image.affine, np.float64))
        for role, image in (("reference", like), ("moving", moving))
    }


def read(path: Path, kind: str, like: Image | None, moving: Image | None) -> Affine:
    lines = [line.strip() for line in read_text(path).splitlines() if line.strip()]
    if kind == "afni":
        # One matrix may be on one line or on three.
        values = " ".join(line for line in lines if not line.startswith("#")).split()
        if len(values) != 12:
            raise ValueError(f"it holds {len(values)} numbers, where one AFNI matrix has 12")
        lines = [" ".join(values)]
        if like is None or moving is None:
            warnings.warn(
                f"{path} is read as if neither image were oblique. If one is, give `like` and `moving`.", stacklevel=2
            )
    elif kind == "fsl" and [len(line.split()) for line in lines] != [4] * 4:
        raise ValueError("an FSL matrix has four lines of four numbers")
    loaded = _class(kind).from_string("\n".join(lines))
    matrices = np.reshape(loaded.to_ras(**_headers(kind, like, moving, kind == "fsl")), (-1, 4, 4))
    if len(matrices) != 1:
        raise ValueError(f"it lists {len(matrices)} separate transforms. Split it into a file for each")
    return Affine(matrices[0])


def write(transform: Affine, path: Path, kind: str, like: Image | None, moving: Image | None) -> None:
    matrix = np.asarray(transform.matrix, np.float64)
    if kind == "lta":  # nitransforms records its reference as the source volume, which to FreeSurfer is the moving one.
        like, moving = moving, like
    converted = _class(kind).from_ras(
        matrix[None] if kind == "lta" else matrix, **_headers(kind, like, moving, needed=True)
    )
    if kind == "lta":
        path.write_text(converted.to_string(), encoding="utf-8")
    else:
        # Written here, because nitransforms keeps too few digits for a thousandth of a millimetre.
        values = np.asarray(converted["parameters"])
        np.savetxt(path, values if kind == "fsl" else values[:3].reshape(1, 12), fmt="%.12g")
