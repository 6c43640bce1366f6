"""Images from files and from other libraries, and to files."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import nibabel as nib
import numpy as np

from jaxreg.image.image import Image, warn_of_own_geometry
from jaxreg.io.files import PathLike, existing, reading, split_series, suffix_of
from jaxreg.io.images import dicom, dicom_folders, itk_images, nifti, pictures, pixels, tiff
from jaxreg.io.writing import atomic

_WRITERS = {
    **dict.fromkeys(nifti.WRITABLE, nifti.write),
    **{suffix: module.write for module in (itk_images, pictures, tiff) for suffix in module.SUFFIXES},
}
SUFFIXES = (*dict.fromkeys([*nifti.SUFFIXES, *_WRITERS]), *dicom_folders.SUFFIXES)


def load_image(path: PathLike, *, series: str | int | None = None) -> Image:
    """Read an image, in RAS millimetres.

    NIfTI-1 and 2, MGZ and Analyze always work. MetaImage, NRRD, PNG, JPEG, TIFF and DICOM, as one file or as the folder
    of a series, need the `formats` extra. Voxels keep their dtype unless the header scales them.

    Args:
        path: of a file, or of a folder of DICOM files.
        series: the number, description or UID of one of a folder's DICOM series. The path FOLDER/series=NAME says the
            same, wherever an image is expected.

    Returns:
        An `Image`.

    Raises:
        FileNotFoundError: there is no such file.
        ValueError: it is truncated, of another type or over the size limit, or its affine is singular.
        MemoryError: there is too little memory for it.

    Examples:
        >>> jaxreg.save_image(fixed, "scan.nii.gz")
        >>> jaxreg.load_image("scan.nii.gz")
        Image(64×56 float32, voxels 1×1 mm, axes RA)
    """
    return _read(path, series, False)


def _read(path: PathLike, series: str | int | None, labels: bool) -> Image:
    path, named = split_series(existing(path))
    named = named if series is None else str(series)
    with reading(path, "an image"):
        if path.is_dir():
            return dicom.read(path, named)
        if named is not None:
            raise ValueError("a series can be named only in a folder of DICOM files")
        if suffix_of(path, nifti.SUFFIXES):
            return nifti.read(path)
        if suffix_of(path, itk_images.SUFFIXES):
            return itk_images.read(path)
        if suffix_of(path, pictures.SUFFIXES + tiff.SUFFIXES):
            return pictures.read(path, labels)
        if dicom_folders.is_dicom(path):
            return dicom.read(path, None)
        raise ValueError(f"its type is unknown. The known ones are {' '.join(SUFFIXES)}")


def files_of(path: Path) -> list[Path]:
    """Return every file that holds part of an image: a folder's, a header and its data, or a TIFF's planes."""
    if path.is_dir():
        return sorted(file for file in path.iterdir() if file.is_file())
    with reading(path, "an image"):
        if suffix_of(path, tiff.SUFFIXES):
            return [path, *tiff.other_files(path)]
        if suffix_of(path, (".mhd", ".nhdr")):
            return [path, *itk_images.data_files(path)]
    pair = re.fullmatch(r"(.*)\.(?:hdr|img)(\.gz)?", path.name)
    names = [f"{pair[1]}.{end}{pair[2] or ''}" for end in ("hdr", "img", "mat")] if pair else [path.name]
    return [file for name in names if (file := path.with_name(name)).is_file()]


def check_image_suffix(path: PathLike) -> None:
    if not suffix_of(Path(path), _WRITERS):
        raise ValueError(f"{path}: cannot save an image with this suffix. Use one of {' '.join(_WRITERS)}")


def storable(image: Image) -> Image:
    """Return an image in a type that files have."""
    data = np.asarray(image.data)
    if data.dtype.itemsize < 4 and data.dtype.kind not in "iu":
        return image.replace(data=data.astype(np.uint8 if data.dtype == bool else np.float32))
    return image


def save_image(image: Any, path: PathLike) -> None:
    """Write an image atomically. The suffix picks the format.

    Args:
        image: an `Image`, or anything that `register` takes for one.
        path: ends in .nii or .nii.gz, or in another suffix that docs/formats.md lists as written.

    Raises:
        OSError: it could not be written whole, as on a full disk. A file that was there is unchanged.

    Examples:
        >>> jaxreg.save_image(fixed, "scan.nii.gz")
        >>> jaxreg.load_image("scan.nii.gz")
        Image(64×56 float32, voxels 1×1 mm, axes RA)
    """
    check_image_suffix(path)
    image = storable(as_image(image, "image"))
    with atomic(path) as scratch:
        _WRITERS[suffix_of(scratch, _WRITERS) or ""](image, scratch)


def as_image(source: Any, name: str, *, labels: bool = False) -> Image:
    """Accept an `Image`, a path, another library's image, or an array, which gets the identity affine.

    `labels` says that it is a mask or a label map, which settles what a picture's palette or opacity means.
    """
    if isinstance(source, Image):
        return source
    if isinstance(source, str | os.PathLike):
        return _read(source, None, labels)
    try:
        if isinstance(source, nib.spatialimages.SpatialImage):
            return nifti.from_nibabel(source, name)
        if convert := _converter(source):
            return convert(source)
        if _is_array(source):
            return Image(source)
    except (ValueError, TypeError) as error:
        raise type(error)(f"{name}: {error}") from error
    raise TypeError(
        f"{name} must be an Image, a path, an array, or a nibabel, ITK, SimpleITK or ANTsPy image, not "
        f"{type(source).__name__}."
    )


def _converter(source: Any) -> Callable[[Any], Image] | None:
    """Return what reads an image of ITK's family, or one of a subclass."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    if hasattr(source, "GetOrigin") and libraries & {"SimpleITK", "itk"}:
        return itk_images.from_simple_itk if "SimpleITK" in libraries else itk_images.from_itk
    return itk_images.from_ants if "ants" in libraries else None


def _is_array(source: Any) -> bool:
    return all(hasattr(source, attribute) for attribute in ("__array__", "dtype", "shape"))


def as_mask(source: Any, image: Image, name: str) -> Image | None:
    return None if source is None else pixels.painted(as_beside(source, image, name, labels=True))


def as_beside(source: Any, image: Image, name: str, *, labels: bool = False) -> Image:
    """Like `as_image`, but a bare array lies on the grid of `image`, as does a picture of its shape with no size."""
    if not _is_array(source) or _converter(source):
        found = as_image(source, name, labels=labels)
        return image.replace(data=found.data) if pixels.has_no_size(found) and found.shape == image.shape else found
    if tuple(n for n in source.shape if n > 1) != tuple(n for n in image.shape if n > 1):
        raise ValueError(
            f"{name} has the shape {source.shape}, but its image {image.shape}. For another grid, pass an Image."
        )
    warn_of_own_geometry(source, "is laid on the grid of its image")
    return image.replace(data=(source if isinstance(source, jax.Array) else np.asarray(source)).reshape(image.shape))
