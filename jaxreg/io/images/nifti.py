"""NIfTI, MGZ and Analyze images, through nibabel."""

import math
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from jaxreg.core.notices import warn
from jaxreg.image.image import Image
from jaxreg.io.files import check_size, suffix_of
from jaxreg.io.units import millimetres

WRITABLE = (".nii", ".nii.gz", ".mgz", ".mgh", ".img", ".hdr", ".img.gz", ".hdr.gz")
SUFFIXES = (*WRITABLE, ".mnc")

_MILLIMETRES = {1: 1000.0, 3: 0.001}
_DEFLATE_LIMIT = 1100
"""gzip cannot compress by more than about 1032 to 1."""
_UNORIENTED = "has no orientation. It is taken to be centred, with axes L, A, S as in nibabel; ITK assumes L, P, S."


def _orthogonal(affine: np.ndarray) -> bool:
    directions = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    return bool(np.allclose(directions.T @ directions, np.eye(3), atol=1e-4))


def _orientation_warning(image: Any) -> str | None:
    """Say so where the header has no orientation, or where ITK would place the image elsewhere."""
    header = image.header
    if not isinstance(header, nib.Nifti1Header):
        spm_matrix = image.file_map.get("mat")
        has_matrix = spm_matrix is not None and spm_matrix.filename and Path(spm_matrix.filename).exists()
        return (
            _UNORIENTED if isinstance(header, nib.AnalyzeHeader) and image.get_filename() and not has_matrix else None
        )
    sform, qform = int(header["sform_code"]), int(header["qform_code"])
    if not sform:
        return None if qform else _UNORIENTED
    if not _orthogonal(image.affine):
        return "has a sheared sform, which was used. ITK would use the qform, or refuse the file."
    voxel = np.linalg.norm(image.affine[:3, :3], axis=0)
    if qform and sform != 1 and not np.allclose(header.get_qform(), image.affine, atol=1e-2 * voxel.min()):
        return "has a qform and an sform that differ. The sform was used; ITK would use the qform."
    spatial = min(len(image.shape), 3)
    if not np.allclose(voxel[:spatial], np.abs(header["pixdim"][1 : 1 + spatial]), rtol=1e-3):
        return "has voxel sizes that differ from its sform's. The sform was used; ITK would use the voxel sizes."
    return None


def world_affine(image: Any) -> np.ndarray:
    """Return a nibabel image's affine in millimetres."""
    affine = np.array(image.header.get_best_affine() if image.affine is None else image.affine, np.float64)
    if isinstance(image.header, nib.Nifti1Header):
        affine[:3] *= _MILLIMETRES.get(int(image.header["xyzt_units"]) % 8, 1.0)
    elif isinstance(image.header, nib.AnalyzeHeader):
        affine[:3] *= millimetres(image.header["vox_units"].item().decode("latin-1")) or 1.0
    return affine


def from_nibabel(image: Any, name: str = "The image") -> Image:
    check_size(image.shape)
    proxy, affine = image.dataobj, world_affine(image)
    scaled = (getattr(proxy, "slope", 1), getattr(proxy, "inter", 0)) != (1, 0)
    data = np.asanyarray(proxy)
    if scaled and proxy.dtype != np.float64:
        data = data.astype(np.float32)
    if data.dtype.names:
        data = structured_to_unstructured(data.reshape(data.shape + (1,) * (3 - data.ndim)))
    if data.ndim == 2 and not affine[2, [0, 1, 3]].any():
        result = Image(data, np.delete(np.delete(affine, 2, 0), 2, 1))
    else:
        result = Image(data.reshape(*data.shape[:3], *(n for n in data.shape[3:] if n > 1)), affine)
    message = _UNORIENTED if image.affine is None else _orientation_warning(image)
    if image.affine is not None and message:
        warn(f"{name} {message}")
    return result.replace(oriented=message != _UNORIENTED)


def open_checked(path: Path) -> Any:
    """Read a header, and check from it that the voxels are there before they are allocated."""
    image: Any = nib.load(path, mmap=False)
    if not isinstance(image, nib.spatialimages.SpatialImage):
        raise ValueError("it holds surface data, not voxels")
    check_size(image.shape)
    voxels = Path(image.file_map["image"].filename or path)
    room = voxels.stat().st_size * (_DEFLATE_LIMIT if voxels.suffix.lower() in (".gz", ".mgz") else 1)
    if voxels.suffix != ".mnc" and math.prod(map(int, image.shape)) * image.get_data_dtype().itemsize > room:
        raise ValueError(f"it is truncated: the file is too small for the shape {image.shape}. Copy or export it again")
    return image


def read(path: Path) -> Image:
    return from_nibabel(open_checked(path), str(path))


def spatial_form(image: Image) -> tuple[np.ndarray, np.ndarray]:
    """Return the voxels and the 4 by 4 affine. A 2D image gets a third axis if it has channels or came from a slice."""
    data, affine = np.asarray(image.data), np.asarray(image.affine, np.float64)
    if image.ndim == 3:
        return data, affine
    if image.placement is not None:
        return data[:, :, None], np.asarray(image.placement, np.float64)
    embedded = np.eye(4)
    embedded[np.ix_([0, 1, 3], [0, 1, 3])] = affine
    return (data[:, :, None] if data.ndim > 2 else data), embedded


def to_nibabel(data: np.ndarray, affine: np.ndarray, pair: bool = False) -> Any:
    """Return a NIfTI image whose qform, sform and units agree. A qform cannot hold a shear, and is then left unset."""
    kinds = (nib.Nifti1Pair, nib.Nifti2Pair) if pair else (nib.Nifti1Image, nib.Nifti2Image)
    image = kinds[max(data.shape) >= 2**15](data, affine, dtype=data.dtype)
    image.set_qform(affine, code=int(_orthogonal(affine)))
    image.set_sform(affine, code=1)
    image.header.set_xyzt_units("mm")
    return image


def write(image: Image, path: Path) -> None:
    data, affine = spatial_form(image)
    if path.suffix.lower() not in (".mgz", ".mgh"):
        nib.save(to_nibabel(data, affine, pair=".nii" not in "".join(path.suffixes[-2:]).lower()), path)
        return
    if data.dtype not in (np.uint8, np.int16, np.int32, np.float32):
        narrowed = data.astype(np.float32 if data.dtype.kind == "f" else np.int32)
        if data.dtype.kind != "f" and not np.array_equal(narrowed, data):
            raise ValueError("MGZ cannot hold integers this large. Save as .nii.gz.")
        data = narrowed
    nib.save(nib.MGHImage(data, affine), path)


def copy_timing(source: Path, target: Path) -> None:
    """Give a NIfTI series that is not yet published the repetition time of the one that it was made from."""
    header: Any = nib.load(source).header if suffix_of(source, SUFFIXES) else None
    if isinstance(header, nib.Nifti1Header) and len(header.get_data_shape()) == 4:
        loaded: Any = nib.load(target, mmap=False)  # A map would lose its file to the write below.
        series = type(loaded)(np.asanyarray(loaded.dataobj), None, loaded.header)
        series.header["pixdim"][4] = header["pixdim"][4]
        series.header.set_xyzt_units("mm", header.get_xyzt_units()[1])
        nib.save(series, target)
