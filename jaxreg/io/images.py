"""Images from files and from other libraries, and to files."""

import os
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from jaxreg.image.image import Image
from jaxreg.io import itk_images, nifti
from jaxreg.io.files import PathLike, atomic, existing, reading, suffix_of

SUFFIXES = nifti.SUFFIXES + itk_images.SUFFIXES


def load_image(path: PathLike) -> Image:
    """Read an image, in RAS millimetres.

    NIfTI-1 and 2, MGZ and Analyze always work. MetaImage, NRRD, PNG, JPEG, TIFF and DICOM, as one file or as the folder
    of a series, need the `formats` extra. Voxels keep their dtype unless the header scales them.

    Raises:
        FileNotFoundError: there is no such file.
        ValueError: it is truncated, of another type or over the size limit, or its affine is singular.
    """
    path = existing(path)
    with reading(path, "an image"):
        if path.is_dir():
            return itk_images.read_series(path)
        if suffix_of(path, nifti.SUFFIXES):
            return nifti.read(path)
        if suffix_of(path, itk_images.SUFFIXES) or itk_images.is_dicom(path):
            return itk_images.read(path)
        raise ValueError(f"its type is unknown. The known ones are {' '.join(SUFFIXES)}")


def check_image_suffix(path: PathLike) -> None:
    if not suffix_of(Path(path), nifti.WRITABLE + itk_images.WRITABLE):
        raise ValueError(
            f"{path}: cannot save an image with this suffix. Use one of "
            f"{' '.join(nifti.WRITABLE + itk_images.WRITABLE)}"
        )


def save_image(image: Any, path: PathLike) -> None:
    """Write an image atomically. The suffix picks the format."""
    check_image_suffix(path)
    image = as_image(image, "image")
    data = np.asarray(image.data)
    if data.dtype.itemsize < 4 and data.dtype.kind not in "iu":
        image = image.replace(data=data.astype(np.uint8 if data.dtype == bool else np.float32))
    with atomic(path) as scratch:
        (nifti if suffix_of(scratch, nifti.WRITABLE) else itk_images).write(image, scratch)


def as_image(source: Any, name: str) -> Image:
    """Accept an `Image`, a path, a nibabel, SimpleITK or ANTsPy image, or an array, which gets the identity affine."""
    if isinstance(source, Image):
        return source
    if isinstance(source, str | os.PathLike):
        return load_image(source)
    library = type(source).__module__.partition(".")[0]
    try:
        if isinstance(source, nib.spatialimages.SpatialImage):
            return nifti.from_nibabel(source, name)
        if library in ("SimpleITK", "ants"):
            return itk_images.from_simple_itk(source) if library == "SimpleITK" else itk_images.from_ants(source)
        if _is_array(source):
            return Image(source)
    except (ValueError, TypeError) as error:
        raise type(error)(f"{name}: {error}") from error
    raise TypeError(
        f"{name} must be an Image, a path, an array, or a nibabel, SimpleITK or ANTsPy image, not "
        f"{type(source).__name__}."
    )


def _is_array(source: Any) -> bool:
    return all(hasattr(source, attribute) for attribute in ("__array__", "dtype", "shape"))


def as_mask(source: Any, image: Image, name: str) -> Image | None:
    return None if source is None else as_beside(source, image, name)


def as_beside(source: Any, image: Image, name: str) -> Image:
    """Like `as_image`, but a bare array lies on the grid of `image`."""
    if not _is_array(source) or type(source).__module__.startswith("ants"):
        return as_image(source, name)
    if tuple(n for n in source.shape if n > 1) != tuple(n for n in image.shape if n > 1):
        raise ValueError(
            f"{name} has the shape {source.shape}, but its image {image.shape}. For another grid, pass an Image."
        )
    return image.replace(data=source.reshape(image.shape))
