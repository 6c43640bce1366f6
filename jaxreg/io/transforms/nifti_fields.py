"""Deformations in NIfTI files. ITK, NiftyReg and SPM share a shape and an intent code, and mean different things."""

from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import scipy

from jaxreg.core.notices import warn
from jaxreg.image.image import Image
from jaxreg.io.files import flip_vectors
from jaxreg.io.images import nifti
from jaxreg.transforms import BSpline, DisplacementField, Transform

_RAS_VECTORS, _LPS_VECTORS = 1006, 1007
_FSL_INTENTS = range(2006, 2019)
_NIFTYREG_POSITIONS, _NIFTYREG_DISPLACEMENTS, _NIFTYREG_CUBIC, _NIFTYREG_LINEAR = 0, 1, 2, 6
"""Values of intent_p1. Those in between are velocities."""
_SPM_DESCRIPTIONS = ("deformation", "inverse deformation", "deformation field")
_FROM_FSL = "Convert a field to ITK's with: wb_command -convert-warpfield -from-fnirt FIELD MOVING -to-itk OUT"


def _text(header: Any, key: str) -> str:
    return header[key].item().partition(b"\0")[0].decode("latin-1").strip()


def _check_layout(file: Any) -> None:
    shape, intent = file.shape, int(file.header["intent_code"])
    if intent in _FSL_INTENTS:
        raise ValueError(
            f"it holds a field or coefficients of FSL's FNIRT or topup (intent {intent}), which jaxreg does not read. "
            f"{_FROM_FSL}"
        )
    if len(shape) == 4 and shape[3] == 3:
        raise ValueError(
            f"it has the shape {shape}, as do the fields of FSL's FNIRT and convertwarp and those of MRtrix, and does "
            f"not say what its vectors mean. {_FROM_FSL}"
        )
    if len(shape) != 5 or shape[3] != 1 or shape[4] != (2 if shape[2] == 1 else 3):
        raise ValueError(f"a displacement field has the shape (X, Y, Z, 1, 3), but this has {shape}")


def _positions(field: Image) -> np.ndarray:
    indices = np.indices(field.shape, sparse=True)
    steps = (index[..., None] * step for index, step in zip(indices, field.affine[:-1, :-1].T, strict=True))
    return sum(steps, field.affine[:-1, -1])


def _from_positions(field: Image, path: Path) -> np.ndarray:
    """Return displacements. SPM leaves NaN where it has no position."""
    displacements = (field.data - _positions(field)).astype(field.data.dtype)
    unknown = np.isnan(displacements).any(-1)
    if not unknown.any() or unknown.all():
        return displacements
    warn(f"{path} has no position at {unknown.mean():.1%} of its voxels. They move as the nearest voxel that has one.")
    nearest = scipy.ndimage.distance_transform_edt(unknown, field.spacing, return_distances=False, return_indices=True)
    return displacements[tuple(nearest)]


def _from_niftyreg(field: Image, header: Any, path: Path) -> Transform:
    kind = header["intent_p1"]
    if kind == _NIFTYREG_DISPLACEMENTS:
        return DisplacementField(field.data, field.affine)
    if kind == _NIFTYREG_POSITIONS or (kind in (_NIFTYREG_CUBIC, _NIFTYREG_LINEAR) and not header.extensions):
        return (BSpline if kind == _NIFTYREG_CUBIC else DisplacementField)(_from_positions(field, path), field.affine)
    raise ValueError(
        "it holds NiftyReg's velocities, or a grid with an affine of its own. Make a deformation field of it with: "
        "reg_transform -ref FIXED -def FILE OUT"
    )


def _resembles_positions(field: Image) -> bool:
    """Whether the vectors grow with the position, one to one. As displacements they would double or crush the image."""
    sparse = tuple(slice(None, None, max(1, n // 16)) for n in field.shape)
    indices = np.moveaxis(np.indices(field.shape, np.int32)[(slice(None), *sparse)], 0, -1).reshape(-1, field.ndim)
    places, vectors = indices @ field.affine[:-1, :-1].T, field.data[sparse].reshape(-1, field.ndim)
    return any(4 * (own - places).var(0).sum() < places.var(0).sum() for own in (vectors, flip_vectors(vectors)))


def read(path: Path) -> Transform:
    file = nifti.open_checked(path)
    _check_layout(file)
    intent, name = int(file.header["intent_code"]), _text(file.header, "intent_name")
    field = nifti.from_nibabel(file, str(path))
    field = field.replace(data=field.data.astype(np.result_type(field.data, np.float32)))
    if name == "NREG_TRANS":
        return _from_niftyreg(field, file.header, path)
    if name == "Mapping" or (not intent and _text(file.header, "descrip").lower() in _SPM_DESCRIPTIONS):
        return DisplacementField(_from_positions(field, path), field.affine)
    if intent not in (_RAS_VECTORS, _LPS_VECTORS):
        raise ValueError(f"a displacement field has a vector intent, 1006 or 1007, but this has {intent}")
    if name:
        warn(f"{path} has the intent name {name!r}, which jaxreg does not know. It is read as ITK's displacements.")
    elif _resembles_positions(field):
        warn(
            f"{path} is read as ITK's displacements, but its vectors look like positions. If they are, in RAS, set "
            'its intent name to "Mapping".'
        )
    return DisplacementField(field.data if intent == _RAS_VECTORS else flip_vectors(field.data), field.affine, "zero")


def write(field: Image, path: Path) -> None:
    vectors, affine = nifti.spatial_form(Image(flip_vectors(field.data), field.affine))
    image = nifti.to_nibabel(vectors[:, :, :, None], affine, field._space)
    image.header.set_intent(_LPS_VECTORS)
    nib.save(image, path)
    nifti.warn_of_refusal(image, path)
