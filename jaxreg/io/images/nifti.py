"""NIfTI, MGZ and Analyze images, through nibabel."""

import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from jaxreg.core.notices import warn
from jaxreg.image.image import Image, Timing
from jaxreg.io.files import check_size, reading, room_for
from jaxreg.io.units import millimetres, seconds
from jaxreg.io.writing import narrowed, require_room

WRITABLE = (".nii", ".nii.gz", ".mgz", ".mgh", ".img", ".hdr", ".img.gz", ".hdr.gz")
SUFFIXES = (*WRITABLE, ".mnc")

_MILLIMETRES = {1: 1000.0, 3: 0.001}
_TIME_BITS = 0x38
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


def _timing(header: Any, shape: tuple[int, ...]) -> Timing | None:
    if len(shape) < 4 or shape[3] == 1:
        return None
    if not isinstance(header, nib.Nifti1Header):  # MGH has milliseconds, and Analyze no unit.
        step, is_mgh = float((*header.get_zooms(), 0)[3]), isinstance(header, nib.MGHImage.header_class)
        return Timing(step, "msec" if is_mgh else "unknown") if step else None
    unit = nib.nifti1.unit_codes.label.get(int(header["xyzt_units"]) & _TIME_BITS, "unknown")
    timing = Timing(float(header["pixdim"][4]), str(unit), float(header["toffset"]))
    return None if timing == (1, "unknown", 0) else timing


def _placed(data: np.ndarray, image: Any, name: str) -> Image:
    """Return voxels as an `Image`, with what a nibabel image's header says."""
    affine, header = world_affine(image), image.header
    if data.ndim == 2 and not affine[2, [0, 1, 3]].any():
        result = Image(data, np.delete(np.delete(affine, 2, 0), 2, 1))
    else:
        result = Image(data.reshape(*data.shape[:3], *(n for n in data.shape[3:] if n > 1)), affine)
    message = _UNORIENTED if image.affine is None else _orientation_warning(image)
    if image.affine is not None and message:
        warn(f"{name} {message}")
    space = isinstance(header, nib.Nifti1Header) and (int(header["sform_code"]) or int(header["qform_code"]))
    return result.replace(oriented=message != _UNORIENTED, _space=space or 1, _timing=_timing(header, image.shape))


def _is_scaled(proxy: Any) -> bool:
    return (getattr(proxy, "slope", 1), getattr(proxy, "inter", 0)) != (1, 0)


def _dtype(image: Any) -> np.dtype:
    """Return the type in which voxels are read."""
    stored = image.get_data_dtype()
    return np.dtype(np.float32 if _is_scaled(image.dataobj) and stored != np.float64 else stored).newbyteorder("=")


def _voxels(image: Any) -> np.ndarray:
    if not _is_scaled(proxy := image.dataobj):
        return np.asanyarray(proxy)
    stored = proxy.get_unscaled()
    data = np.empty(stored.shape, _dtype(image), order="F")
    for plane in range(data.shape[-1]):  # nibabel would make two copies of the whole in double precision.
        data[..., plane] = stored[..., plane] * np.float64(proxy.slope) + proxy.inter
    return data


def from_nibabel(image: Any, name: str = "The image") -> Image:
    with room_for(image.shape, _dtype(image).itemsize * (not image.in_memory)):
        data = _voxels(image)
    if data.dtype.names:
        data = structured_to_unstructured(data.reshape(data.shape + (1,) * (3 - data.ndim)))
    return _placed(data, image, name)


def open_checked(path: Path, *, by_frames: bool = False) -> Any:
    """Read a header, and check from it that the voxels are there before they are allocated."""
    image: Any = nib.load(path, mmap=False, **({"keep_file_open": True} if by_frames else {}))
    if not isinstance(image, nib.spatialimages.SpatialImage):
        raise ValueError("it holds surface data, not voxels")
    check_size(image.shape[:3] if by_frames and min(image.shape) > 0 else image.shape)
    voxels = Path(image.file_map["image"].filename or path)
    room = voxels.stat().st_size * (_DEFLATE_LIMIT if voxels.suffix.lower() in (".gz", ".mgz") else 1)
    if voxels.suffix != ".mnc" and math.prod(map(int, image.shape)) * image.get_data_dtype().itemsize > room:
        raise ValueError(f"it is truncated: the file is too small for the shape {image.shape}. Copy or export it again")
    return image


def read(path: Path) -> Image:
    return from_nibabel(open_checked(path), str(path))


def open_frames(path: Path) -> tuple[Image, Callable[[tuple[int, ...]], np.ndarray]] | None:
    """Return an image without its values and what reads a frame of it, or None for a file of packed colours."""
    image = open_checked(path, by_frames=True)
    proxy, dtype = image.dataobj, _dtype(image)
    if dtype.names:
        return None
    whole = _placed(np.broadcast_to(np.zeros((), dtype), image.shape), image, str(path))

    def frame(index: tuple[int, ...]) -> np.ndarray:
        given = iter(index)
        place = [next(given) if size > 1 else 0 for size in image.shape[3:]]
        with reading(path, "an image"), room_for(whole.shape, dtype.itemsize):
            return (proxy[..., *place] if place else _voxels(image)).astype(dtype, copy=False).reshape(whole.shape)

    return whole, frame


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


def to_nibabel(data: np.ndarray, affine: np.ndarray, space: int = 1, pair: bool = False) -> Any:
    """Return a NIfTI image whose qform, sform and units agree. A qform cannot hold a shear, and is then left unset."""
    kinds = (nib.Nifti1Pair, nib.Nifti2Pair) if pair else (nib.Nifti1Image, nib.Nifti2Image)
    image = kinds[max(data.shape) >= 2**15](data, affine, dtype=data.dtype)
    image.set_qform(affine, code=space * _orthogonal(affine))
    image.set_sform(affine, code=space)
    image.header.set_xyzt_units("mm")
    return image


def warn_of_refusal(image: Any, path: Path) -> None:
    """Say so if ITK or AFNI will not open a NIfTI image."""
    saved, itk, dtype = f"{path.name} is saved, but", "ITK, and so ANTs and elastix,", image.get_data_dtype()
    if not _orthogonal(image.affine):
        warn(f"{saved} {itk} will refuse its sheared axes. Warp it onto an upright grid for them.")
    if isinstance(image.header, nib.Nifti2Header):
        warn(f"{saved} {itk} will refuse NIfTI-2, which a side of over 32,767 needs. Save as .nrrd for them.")
    if dtype.kind in "iu" and dtype.itemsize == 8:
        warn(f"{saved} AFNI will refuse its type, {dtype}. Convert it to int32 for AFNI.")
    if image.ndim > 4 and min(image.shape[3:5]) > 1:
        warn(f"{saved} AFNI will refuse a file with both frames and channels. Split it for AFNI.")


def _for_saving(image: Image, path: Path) -> Any:
    found = to_nibabel(*spatial_form(image), image._space, pair=".nii" not in "".join(path.suffixes[-2:]).lower())
    if image._timing is not None and found.ndim > 3:
        found.header["pixdim"][4], found.header["toffset"] = image._timing.step, image._timing.start
        found.header.set_xyzt_units("mm", image._timing.unit)
    return found


def write(image: Image, path: Path) -> None:
    if path.suffix.lower() not in (".mgz", ".mgh"):
        nib.save(saved := _for_saving(image, path), path)
        warn_of_refusal(saved, path)
        return
    data, affine = spatial_form(image)
    if data.dtype not in (np.uint8, np.int16, np.int32, np.float32):
        data = narrowed(data, "MGZ")
    saved = nib.MGHImage(data, affine)
    if image._timing is not None and data.ndim > 3:
        saved.header["tr"] = 1000 * (seconds(image._timing.step, image._timing.unit) or 0)
    nib.save(saved, path)


def write_frames(whole: Image, frames: Iterable[np.ndarray], path: Path) -> None:
    """Write a .nii or .nii.gz with the header of `whole`, and the voxels of each frame in turn."""
    saved = _for_saving(whole, path)
    if path.suffix.lower() == ".nii":
        require_room(path, whole.data.nbytes)
    saved.update_header()
    saved.header.set_slope_inter(1, 0)
    with nib.openers.ImageOpener(str(path), "wb") as file:
        saved.header.write_to(file)
        for frame in frames:
            nib.volumeutils.array_to_file(frame, file, saved.get_data_dtype(), offset=None)  # type: ignore[arg-type]
            del frame
    warn_of_refusal(saved, path)
