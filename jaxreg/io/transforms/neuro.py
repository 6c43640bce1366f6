"""The affines of FSL, AFNI and FreeSurfer, through nitransforms."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxreg.core.notices import warn
from jaxreg.image.image import Image
from jaxreg.io.files import optional
from jaxreg.io.images import nifti
from jaxreg.io.text import read_text
from jaxreg.io.transforms import matrices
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


def _fsl_text(path: Path) -> str:
    matrix = matrices.read_square(path)
    if len(matrix) != 4:
        raise ValueError("an FSL matrix has four lines of four numbers")
    return "\n".join(" ".join(map(repr, row)) for row in matrix.tolist())


def _afni_text(path: Path) -> str:
    values = [value for row in matrices.read_rows(path) for value in row]  # A matrix may be on one line or on three.
    if len(values) > 12 and len(values) % 12 == 0:
        raise ValueError(matrices.several(len(values) // 12))
    if len(values) != 12:
        raise ValueError(f"it holds {len(values)} numbers, where one AFNI matrix has 12")
    return " ".join(map(repr, values))


def _lta_text(path: Path) -> str:
    """Return the file with single spaces, and without its names, which nitransforms would parse as numbers."""
    lines = (" ".join(line.partition("#")[0].replace("=", " = ").split()) for line in read_text(path).splitlines())
    kept = (line for line in lines if line and not line.startswith(("subject", "fscale")))
    text = re.sub(r"(?m)^filename\b.*", "filename = none", "\n".join(kept))
    kind = re.match(r"type = (\d+)\b", text)
    if not kind or kind[1] not in ("0", "1"):
        raise ValueError("jaxreg reads an LTA of type 0 or 1, vox2vox or ras2ras. Make one with lta_convert")
    if kind[1] == "0" and len(re.findall(r"(?m)^valid = 1$", text)) < 2:
        raise ValueError("it maps voxels, but does not hold the geometry of both volumes")
    return text


def read(path: Path, kind: str, like: Image | None, moving: Image | None) -> Affine:
    text = {"fsl": _fsl_text, "afni": _afni_text, "lta": _lta_text}[kind](path)
    if kind == "afni" and (like is None or moving is None):
        warn(f"{path} is read as if neither image were oblique. If one is, give `like` and `moving`.")
    loaded = _class(kind).from_string(text)
    found = np.reshape(loaded.to_ras(**_headers(kind, like, moving, kind == "fsl")), (-1, 4, 4))
    if len(found) != 1:
        raise ValueError(matrices.several(len(found)))
    return Affine(found[0])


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
        matrices.write(values if kind == "fsl" else values[:3].reshape(1, 12), path)
