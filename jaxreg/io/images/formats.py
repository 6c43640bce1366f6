"""Images from files and from other libraries, and to files."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import nibabel as nib
import numpy as np

from jaxreg.image.image import Image, warn_of_own_geometry
from jaxreg.io.files import PathLike, atomic, existing, reading, split_series, suffix_of
from jaxreg.io.images import dicom, dicom_folders, itk_images, nifti

SUFFIXES = nifti.SUFFIXES + itk_images.WRITABLE + dicom_folders.SUFFIXES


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

    Example:
        >>> jaxreg.save_image(fixed, "scan.nii.gz")
        >>> jaxreg.load_image("scan.nii.gz")
        Image(64×56 float32, voxels 1×1 mm, axes RA)
    """
    path, named = split_series(existing(path))
    named = named if series is None else str(series)
    with reading(path, "an image"):
        if path.is_dir():
            return dicom.read(path, named)
        if named is not None:
            raise ValueError("a series can be named only in a folder of DICOM files")
        if suffix_of(path, nifti.SUFFIXES):
            return nifti.read(path)
        if suffix_of(path, itk_images.WRITABLE):
            return itk_images.read(path)
        if dicom_folders.is_dicom(path):
            return dicom.read(path, None)
        raise ValueError(f"its type is unknown. The known ones are {' '.join(SUFFIXES)}")


def check_image_suffix(path: PathLike) -> None:
    if not suffix_of(Path(path), nifti.WRITABLE + itk_images.WRITABLE):
        raise ValueError(
            f"{path}: cannot save an image with this suffix. Use one of "
            f"{' '.join(nifti.WRITABLE + itk_images.WRITABLE)}"
        )


def save_image(image: Any, path: PathLike) -> None:
    """Write an image atomically. The suffix picks the format.

    Args:
        image: an `Image`, or anything that `register` takes for one.
        path: ends in .nii or .nii.gz, or in another suffix that docs/formats.md lists as written.

    Example:
        >>> jaxreg.save_image(fixed, "scan.nii.gz")
        >>> jaxreg.load_image("scan.nii.gz")
        Image(64×56 float32, voxels 1×1 mm, axes RA)
    """
    check_image_suffix(path)
    image = as_image(image, "image")
    data = np.asarray(image.data)
    if data.dtype.itemsize < 4 and data.dtype.kind not in "iu":
        image = image.replace(data=data.astype(np.uint8 if data.dtype == bool else np.float32))
    with atomic(path) as scratch:
        (nifti if suffix_of(scratch, nifti.WRITABLE) else itk_images).write(image, scratch)


def as_image(source: Any, name: str) -> Image:
    """Accept an `Image`, a path, another library's image, or an array, which gets the identity affine."""
    if isinstance(source, Image):
        return source
    if isinstance(source, str | os.PathLike):
        return load_image(source)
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
    return None if source is None else as_beside(source, image, name)


def as_beside(source: Any, image: Image, name: str) -> Image:
    """Like `as_image`, but a bare array lies on the grid of `image`."""
    if not _is_array(source) or _converter(source):
        return as_image(source, name)
    if tuple(n for n in source.shape if n > 1) != tuple(n for n in image.shape if n > 1):
        raise ValueError(
            f"{name} has the shape {source.shape}, but its image {image.shape}. For another grid, pass an Image."
        )
    warn_of_own_geometry(source, "is laid on the grid of its image")
    return image.replace(data=(source if isinstance(source, jax.Array) else np.asarray(source)).reshape(image.shape))
