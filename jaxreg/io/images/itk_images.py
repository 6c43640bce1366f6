"""MetaImage and NRRD files through SimpleITK, and the images of ITK, SimpleITK and ANTsPy."""

import glob
import importlib
import itertools
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxreg.core.notices import warn
from jaxreg.image.image import Image
from jaxreg.io.files import check_size, flip_matrix, itk_name, optional, room_for
from jaxreg.io.units import unit_length
from jaxreg.io.writing import write_checked

SUFFIXES = (".mha", ".mhd", ".nrrd", ".nhdr")


def simple_itk(purpose: str) -> Any:
    return optional("SimpleITK", "formats", purpose)


def affine_of(origin: Any, spacing: Any, direction: Any) -> np.ndarray:
    """Return the RAS affine of ITK's geometry, of which at most three axes are spatial."""
    ndim = min(len(origin), 3)
    affine = np.eye(ndim + 1)
    affine[:-1, :-1] = (np.reshape(direction, (len(origin), -1)) * np.asarray(spacing))[:ndim, :ndim]
    affine[:-1, -1] = origin[:ndim]
    return flip_matrix(ndim) @ affine


def geometry_of(affine: Any) -> tuple[list[float], list[float], list[float]]:
    """Return ITK's origin, spacing and direction, row by row."""
    affine = flip_matrix(len(affine) - 1) @ np.asarray(affine, np.float64)
    spacing = np.linalg.norm(affine[:-1, :-1], axis=0)
    return affine[:-1, -1].tolist(), spacing.tolist(), (affine[:-1, :-1] / spacing).ravel().tolist()


def _reversed_axes(array: np.ndarray, ndim: int) -> np.ndarray:
    """ITK's arrays have their spatial axes in the opposite order to its indices."""
    return array.transpose(*reversed(range(ndim)), *range(ndim, array.ndim))


def from_simple_itk(image: Any, scale: np.ndarray | None = None) -> Image:
    array = _reversed_axes(simple_itk("A SimpleITK image").GetArrayFromImage(image), image.GetDimension())
    affine = affine_of(image.GetOrigin(), image.GetSpacing(), image.GetDirection())
    return Image(array, affine if scale is None else scale @ affine)


def from_itk(image: Any) -> Image:
    itk = importlib.import_module("itk")
    array = _reversed_axes(itk.array_from_image(image), image.GetImageDimension())
    first = image.TransformIndexToPhysicalPoint(image.GetBufferedRegion().GetIndex())  # A crop keeps its indices.
    return Image(array, affine_of(tuple(first), tuple(image.GetSpacing()), itk.array_from_matrix(image.GetDirection())))


def from_ants(image: Any) -> Image:
    return Image(image.numpy(), affine_of(image.origin, image.spacing, image.direction))


def to_simple_itk(data: np.ndarray, affine: Any) -> Any:
    ndim = len(affine) - 1
    if data.ndim > ndim + 1:
        raise ValueError(
            f"This format holds one axis of channels at most, but the shape is {data.shape}. Save as .nii.gz."
        )
    image = simple_itk("This format").GetImageFromArray(_reversed_axes(data, ndim), isVector=data.ndim > ndim)
    origin, spacing, direction = geometry_of(affine)
    image.SetOrigin(origin)
    image.SetSpacing(spacing)
    image.SetDirection(direction)
    return image


def _open_checked(path: Path) -> Any:
    reader = simple_itk(f"Reading {path.name}").ImageFileReader()
    reader.SetFileName(itk_name(path))
    reader.ReadImageInformation()
    check_size((*reader.GetSize(), reader.GetNumberOfComponents()))
    return reader


def stated_affine(path: Path) -> np.ndarray:
    """Return the affine that ITK takes from a file's header."""
    reader = _open_checked(path)
    return affine_of(reader.GetOrigin(), reader.GetSpacing(), reader.GetDirection())


def _nrrd_units(path: Path) -> list[str]:
    """Return the units of the world's axes or, in a file without a space, those of the spatial array axes."""
    with path.open("rb") as file:
        lines = itertools.takewhile(str.strip, (line.decode(errors="replace") for line in file))
        header = "".join(lines).replace("\ufffd", "µ")
    fields = {
        key.replace(" ", "").lower(): value for key, value in re.findall(r"^([\w ]+): (.*)", header, re.MULTILINE)
    }
    if "spaceunits" in fields:
        return re.findall(r'[^"\s]+', fields["spaceunits"])
    units, kinds = re.findall(r'"([^"]*)"', fields.get("units", "")), fields.get("kinds", "").lower().split()
    return [unit for n, unit in enumerate(units) if unit and (n >= len(kinds) or kinds[n] in ("domain", "space"))]


def _scale(path: Path, reader: Any) -> np.ndarray:
    """Return the matrix that turns a file's world into millimetres. ITK itself ignores the units."""
    tags, ndim = {key: reader.GetMetaData(key) for key in reader.GetMetaDataKeys()}, min(reader.GetDimension(), 3)
    is_nrrd = path.suffix.lower() in (".nrrd", ".nhdr")
    units = (_nrrd_units(path) if is_nrrd else tags.get("ITK_VoxelUnits", "").split())[:ndim]
    sizes = {unit: unit_length(unit, path) for unit in dict.fromkeys(units)}
    return np.diag([*np.resize([sizes[unit] for unit in units] or [1.0], ndim), 1])


def _is_oriented(path: Path, reader: Any) -> bool:
    """These formats have no orientation in 2D, nor has a NRRD file that names no space."""
    is_nrrd = path.suffix.lower() in (".nrrd", ".nhdr")
    return reader.GetDimension() > 2 and (not is_nrrd or reader.HasMetaDataKey("NRRD_space"))


def read(path: Path) -> Image:
    reader = _open_checked(path)
    bits = re.search(r"\d+", simple_itk(f"Reading {path.name}").GetPixelIDValueAsString(reader.GetPixelID()))
    with room_for((*reader.GetSize(), reader.GetNumberOfComponents()), 2 * int(bits[0] if bits else 8) // 8):
        return from_simple_itk(reader.Execute(), _scale(path, reader)).replace(oriented=_is_oriented(path, reader))


def data_files(path: Path) -> list[Path]:
    """Return the files that a detached header names: one, a list of them, or those of a numbered pattern."""
    found = re.search(r"^(?:ElementDataFile *=|data ?file:) *(.+?)\s*$", os.fsdecode(path.read_bytes()), re.MULTILINE)
    if found is None:
        return []
    names = [found[1]]
    if re.fullmatch(r"LIST( +\dD?)?", found[1]):
        names = [line.strip() for line in found.string[found.end() :].splitlines()]
    elif numbered := re.fullmatch(r"(.*)%[\d.]*[di](.*?)(?: +-?\d+)*", found[1]):
        pattern = "*".join(map(glob.escape, numbered.groups()))
        names = sorted(glob.glob(pattern, root_dir=path.parent))  # noqa: PTH207 (it may be absolute)
    return [file for name in names if (file := path.parent / name).is_file()]


def write(image: Image, path: Path) -> None:
    sitk, data, name = simple_itk(f"Writing {path.name}"), np.asarray(image.data), itk_name(path)
    saved = to_simple_itk(*((data, image.affine) if image.placement is None else (data[:, :, None], image.placement)))
    write_checked(
        path,
        lambda: sitk.WriteImage(saved, name, path.suffix.lower() in (".mha", ".nrrd")),
        lambda: sitk.Hash(sitk.ReadImage(name)) == sitk.Hash(saved),
    )
    if image._timing is not None and data.ndim > image.ndim:
        warn(f"{path.name} is saved without the time between its frames. Save as .nii.gz to keep it.")
