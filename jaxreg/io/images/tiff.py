"""TIFF, through tifffile, with the voxel sizes and axes that ImageJ and OME describe."""

import contextlib
import contextvars
import io
import logging
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from jaxreg.backend.context import setting
from jaxreg.core.notices import warn
from jaxreg.image.image import Image, Timing
from jaxreg.io.files import optional, room_for
from jaxreg.io.images import pixels
from jaxreg.io.units import seconds, unit_length
from jaxreg.io.writing import narrowed

SUFFIXES = (".tif", ".tiff")

_WHITE_IS_ZERO, _GREY, _RGB, _PALETTE, _INKS, _LUMINANCE = 0, 1, 2, 3, 5, 6
_OPACITIES = (1, 2)
_RESOLUTION_UNITS = {2: 25.4, 3: 10.0}
_FINEST_PRINT = 25.4 / 2400
_MOST_COMPRESSED = {1: 1, 5: 1400, 8: 1100, 32773: 64, 32946: 1100}
"""How many bytes one can stand for, with no compression, LZW, deflate and PackBits. Other codecs have no bound."""

Sizes = dict[str, float]
"""The size of a voxel in millimetres, for those of X, Y and Z that a file states."""


_FAULTS: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("faults", default=None)


def _collect_fault(record: logging.LogRecord) -> bool:
    """Filter tifffile's log. What it says of a file that other code reads passes."""
    if (faults := _FAULTS.get()) is None:
        return True
    if re.search("offset|missing|failed to|corrupt|invalid page|no pages", text := record.getMessage()):
        faults.append(text.rpartition("> ")[2])
    return False


logging.getLogger("tifffile").addFilter(_collect_fault)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Raise what tifffile only logs: it leaves out the pages of a damaged file, or fills them with zeros."""
    tifffile, faults = optional("tifffile", "formats", f"Reading {path.name}"), list[str]()
    with setting(_FAULTS, faults), tifffile.TiffFile(path) as file:
        yield file
    if faults:
        raise ValueError(f"it is truncated or damaged ({faults[0]}). Copy or export it again")


def is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) in (b"II", b"MM")


def _resolution(page: Any) -> Sizes:
    """Return the size of a pixel, in whatever unit the resolution has."""
    tags = {axis: page.tags.valueof(f"{axis}Resolution") for axis in "XY"}
    return {axis: value[1] / value[0] for axis, value in tags.items() if value and all(value)}


def _length(unit: str, path: Path) -> float:
    return unit_length(re.sub(r"\\u([0-9a-fA-F]{4})", lambda found: chr(int(found[1], 16)), unit), path)


def _timing(step: Any, unit: str) -> Timing | None:
    if not step:
        return None
    known = seconds(float(step), unit)
    return Timing(known, "sec") if known else Timing(float(step), "unknown")


def _stated(file: Any, path: Path) -> tuple[Sizes, Timing | None]:
    page = file.pages.first
    if file.is_ome:
        described = ElementTree.fromstring(file.ome_metadata)
        if (elsewhere := described.find("{*}BinaryOnly")) is not None:
            warn(
                f"{path} is part of an image whose sizes and axes are in {elsewhere.get('MetadataFile')}. Only its own "
                "planes are read, with voxels of 1 mm. Open that file if it is a TIFF, or export the image as one file."
            )
            return {}, None
        stated = next(x.attrib for x in described.iter() if x.tag.endswith("Pixels"))
        sizes = {
            axis: float(stated[key]) * _length(stated.get(f"{key}Unit", "µm"), path)
            for axis in "XYZ"
            if (key := f"PhysicalSize{axis}") in stated
        }
        return sizes, _timing(stated.get("TimeIncrement"), stated.get("TimeIncrementUnit", "s"))
    unit = _RESOLUTION_UNITS.get(page.tags.valueof("ResolutionUnit", 2))
    if file.is_imagej:
        stated = file.imagej_metadata
        sizes = _resolution(page) | {"Z": abs(float(stated.get("spacing", 1)))} if "unit" in stated else {}
        units = {axis: str(stated.get(f"{axis.lower()}unit", stated["unit"])) for axis in sizes}
        timing = _timing(stated.get("finterval"), str(stated.get("tunit", "s")))
        return {axis: size * _length(units[axis], path) for axis, size in sizes.items()}, timing
    sizes = {axis: size * unit for axis, size in _resolution(page).items() if unit}
    if page.software == "InsightToolkit":  # ITK stores a true size there, and takes slices to be 1 mm apart.
        return sizes | {"Z": 1.0}, None
    if sizes and max(sizes.values()) < _FINEST_PRINT:
        warn(
            f"{path} has a resolution of {1000 * max(sizes.values()):.3g} µm a pixel. A TIFF's resolution is not "
            "read, so pixels are 1 mm. If that is their true size, set the affine, or export it as OME-TIFF."
        )
    return {}, None


def _stored(file: Any, path: Path) -> tuple[np.ndarray, str]:
    """Return the first image's values at full resolution, and the letters of their axes."""
    first, *others = file.series
    # A stack that was written a page at a time is a series for each page.
    is_stack = others and not file.is_ome and len(first) == 1
    is_stack = is_stack and all((x.shape, x.dtype) == (first.shape, first.dtype) for x in others)
    if others and not is_stack:
        warn(f"{path} holds {1 + len(others)} images, of which only the first is read. Export the one that you need.")
    parts = file.series if is_stack else [first]
    pages = [page for part in parts for page in part.pages]
    if None in pages:
        raise ValueError("some of its planes are missing. If they lie in other files, keep those beside it")
    for page in pages:
        if max(np.add(page.dataoffsets, page.databytecounts, dtype=float)) > page.parent.filehandle.size:
            raise ValueError("it is truncated. Copy or export it again")
    with room_for(shape := (len(parts), *first.shape), first.dtype.itemsize):
        room = sum(x.filehandle.size for x in {page.parent for page in pages})
        bound = _MOST_COMPRESSED.get(first.keyframe.compression) if all(first.keyframe.databytecounts) else None
        if math.prod(shape) * np.min(first.keyframe.bitspersample) / 8 > room * (bound or math.inf):
            raise ValueError(f"it is truncated or damaged: the file is too small for the shape {first.shape}")
        try:
            data = np.stack([part.asarray() for part in parts]) if is_stack else first.asarray()
        except ValueError as error:
            raise ValueError(f"its pixels cannot be decoded ({error}). It may be truncated") from error
    return data, "I" * bool(is_stack) + first.axes


def _in_order(data: np.ndarray, axes: str, path: Path) -> tuple[np.ndarray, str]:
    """Return the values with the axes X, Y, Z, T, C and S, as far as they have them. Unnamed pages are slices."""
    if unnamed := [n for n, axis in enumerate(axes) if axis not in "XYZTCS" and data.shape[n] > 1]:
        free = [axis for axis in "ZTC" if axis not in axes]
        if len(unnamed) > len(free):
            raise ValueError(f"it has the axes {axes}, of which jaxreg can hold X, Y, Z, T and C. Export those alone")
        names = dict(zip(reversed(unnamed), free, strict=False))
        axes = "".join(names.get(n, axis) for n, axis in enumerate(axes))
        if len(unnamed) > 1:
            warn(f"{path} does not name its axes. Those of the shape {data.shape} are taken to be {axes}.")
    kept = [axis for axis in "XYZTCS" if axis in axes and (axis in "XY" or data.shape[axes.index(axis)] > 1)]
    data = np.moveaxis(data, [axes.index(axis) for axis in kept], range(len(kept)))
    return data.reshape(data.shape[: len(kept)]), "".join(kept)


def _values(data: np.ndarray, file: Any, path: Path, labels: bool) -> np.ndarray:
    """Return what the stored values stand for, with a pixel's samples last.

    In a microscope's file they are measurements, which a palette or a negative only changes for display.
    """
    page, described = file.pages.first, file.is_imagej or file.is_ome or file.is_shaped
    if data.dtype == bool:
        data = np.uint8(255) * data
    if page.photometric == _PALETTE:
        colours = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
        return pixels.from_palette(data, colours.astype(np.uint8), labels or file.is_imagej or file.is_ome)
    if page.photometric == _INKS and page.samplesperpixel == 4 and data.dtype == np.uint8:
        return ((255 - data[..., :3]).astype(np.uint16) * (255 - data[..., 3:]) // 255).astype(np.uint8)
    if page.photometric == _WHITE_IS_ZERO and data.dtype.kind == "u" and not described:
        data = (255 if page.bitspersample == 1 else (1 << page.bitspersample) - 1) - data
    if page.photometric > _RGB and not (page.photometric == _LUMINANCE and page.compression in (6, 7)):
        warn(f"{path} is neither grey nor red, green and blue. Its samples are read as stored.")
    if page.photometric <= _GREY and page.samplesperpixel == 2 and page.extrasamples[0] in _OPACITIES:
        return pixels.from_opacity(data[..., 0], data[..., 1], labels)
    return data


def read(path: Path, labels: bool) -> Image:
    with _opened(path) as file:
        data, axes = _in_order(*_stored(file, path), path)
        data, (sizes, timing) = _values(data, file, path, labels), _stated(file, path)
        orientation = file.pages.first.tags.valueof("Orientation")
    spatial, usual = axes[: 2 + ("Z" in axes)], next(iter(sizes.values()), 1.0)
    if sizes and (missing := [axis for axis in spatial if axis not in sizes]):
        warn(f"{path} states no voxel size along {missing[0]}. It is taken to be {usual:g} mm, as along the others.")
    image = pixels.as_shown(data, [sizes.get(axis, usual) for axis in spatial], orientation)
    return image.replace(_timing=timing if "T" in axes else None)


def other_files(path: Path) -> list[Path]:
    """Return the files beside this one that hold some of its planes, as those of an OME-TIFF may."""
    if not is_tiff(path):
        return []
    with _opened(path) as file:
        parents = {page.parent for page in file.series[0].pages if page is not None} - {file}
        return sorted(Path(parent.filehandle.path) for parent in parents)


def write(image: Image, path: Path) -> None:
    """Write an OME-TIFF, whose resolution also gives the pixel size to programs that do not read its description."""
    tifffile, data = optional("tifffile", "formats", f"Writing {path.name}"), np.asarray(image.data)
    data = narrowed(data, "TIFF") if data.dtype.itemsize == 8 else data
    extra, timing = data.shape[image.ndim :], image._timing
    if len(extra) > 2:
        raise ValueError(f"TIFF holds time and channels at most, but the shape is {data.shape}. Save as .nii.gz.")
    axes = "XYZ"[: image.ndim] + ("TC" if timing or len(extra) == 2 else "C")[: len(extra)]
    is_colour = axes[-1] == "C" and extra[-1] in (3, 4)
    axes = axes[:-1] + "S" if is_colour else axes
    order = "".join(axis for axis in "TZCYXS" if axis in axes)
    sizes, described = np.asarray(image.spacing).tolist(), dict[str, Any](axes=order)
    for axis, size in zip("XYZ", sizes, strict=False):
        described[f"PhysicalSize{axis}"] = 1000 * size
    if timing and "T" in axes and (step := seconds(timing.step, timing.unit)):
        described["TimeIncrement"] = step
    buffer = io.BytesIO()  # Python then writes the bytes, since it reports a full disk and NumPy may not.
    tifffile.imwrite(
        buffer,
        data.transpose([axes.index(axis) for axis in order]),
        photometric="rgb" if is_colour else "minisblack",
        resolution=[10 / size for size in sizes[:2]],
        resolutionunit="centimeter",
        ome=True,
        metadata=described,
    )
    path.write_bytes(buffer.getbuffer())
    pixels.warn_of_lost_geometry(image, sizes, path)
