"""DICOM images. A series of files and a multi-frame file are both a list of frames, and get the same checks."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxreg.core.notices import warn
from jaxreg.image.image import Image
from jaxreg.io.files import check_size, flip_matrix, optional, room_for
from jaxreg.io.images import itk_images
from jaxreg.io.images.dicom_folders import cut_short, has_pixels, open_header, series_in

_ASTRAY = 0.05
"""How far a slice may lie from its place on the grid, in steps. Scanners round positions by less."""
_ALIKE = 1e-3
"""How far the frames' direction cosines, and their pixel sizes as a share, may differ."""
_PIXEL_GROUPS = (0x0028, 0x7FE0)
_NO_PIXEL_SIZE = "states no pixel size that holds for all of it. It is taken to be 1 mm."
_PIXEL_SIZES = (
    ("PixelMeasuresSequence", "PixelSpacing"),
    ("PixelMeasuresSequence", "ImagerPixelSpacing"),
    ("FramePixelDataPropertiesSequence", "ImagerPixelSpacing"),
    ("PixelMeasuresSequence", "ImagePlanePixelSpacing"),
    ("PixelMeasuresSequence", "NominalScannedPixelSpacing"),
)
"""Where a pixel size may stand, in a functional group or else in the file itself. One in the patient comes first."""
_CENTIMETRES = 3
_PLAIN = ("MONOCHROME1", "MONOCHROME2", "RGB")


class Frame(NamedTuple):
    """One slice's place in LPS, and the scale of its values. What the file does not state is None.

    Attributes:
        orientation: the direction along a row, and then that down a column.
        pixel: the distance between rows, and then that between columns.
    """

    position: np.ndarray | None
    orientation: np.ndarray | None
    pixel: np.ndarray | None
    thickness: float
    slope: float
    intercept: float


def _ultrasound_pixel(header: Any) -> np.ndarray | None:
    """Return the pixel size of the regions that show anatomy, if they agree. Others show time or velocity."""
    sizes = [
        10 * np.abs([region.PhysicalDeltaY, region.PhysicalDeltaX])
        for region in header.get("SequenceOfUltrasoundRegions") or []
        if region.get("PhysicalUnitsXDirection") == region.get("PhysicalUnitsYDirection") == _CENTIMETRES
    ]
    return sizes[0] if sizes and sizes[0].all() and np.allclose(sizes, sizes[0], rtol=_ALIKE, atol=0) else None


def _frame(header: Any, index: int, ultrasound: np.ndarray | None) -> Frame:
    own, shared = header.get("PerFrameFunctionalGroupsSequence"), header.get("SharedFunctionalGroupsSequence")
    groups = [*([own[index]] if own else []), *(shared or [])]

    def stated(macro: str, *names: str) -> Any:
        places = [*(item for group in groups for item in group.get(macro) or []), header]
        found = (place.get(name) for name in names for place in places)
        return next((np.array(value, np.float64) for value in found if value not in (None, "")), None)

    position = stated("PlanePositionSequence", "ImagePositionPatient")
    orientation = stated("PlaneOrientationSequence", "ImageOrientationPatient")
    if not own and _count(header) > 1:  # One position for many frames places them only with a dose grid's offsets.
        offsets = np.ravel(header.get("GridFrameOffsetVector") or [])
        known = len(offsets) == _count(header) and position is not None and orientation is not None
        position = position + (offsets[index] - offsets[0]) * np.cross(*orientation.reshape(2, 3)) if known else None
    sizes = (stated(macro, name) for macro, name in _PIXEL_SIZES)
    pixel = next((x for x in sizes if x is not None and np.all(x > 0)), None)
    return Frame(
        position,
        orientation,
        ultrasound if pixel is None else pixel,
        abs(float(stated("PixelMeasuresSequence", "SpacingBetweenSlices", "SliceThickness") or 1)),
        float(stated("PixelValueTransformationSequence", "DoseGridScaling", "RescaleSlope") or 1),
        float(stated("PixelValueTransformationSequence", "RescaleIntercept") or 0),
    )


def _frames(header: Any) -> list[Frame]:
    ultrasound = _ultrasound_pixel(header)
    return [_frame(header, index, ultrasound) for index in range(_count(header))]


def _count(header: Any) -> int:
    return int(header.get("NumberOfFrames") or 1)


def _bytes_each(header: Any) -> float:
    """Return the memory that reading takes for each pixel, as it is stored and then stacked."""
    return 2 * (header.get("BitsAllocated") or 8) / 8


def _check_header(header: Any) -> None:
    if not has_pixels(header):
        raise ValueError(f"it lacks pixels. If it is an image, {cut_short(header.filename)}")
    if "MOSAIC" in (header.get("ImageType") or ()):
        raise ValueError("it is a Siemens mosaic, which tiles a volume into one picture. Convert it with dcm2niix")
    check_size((header.Rows, header.Columns, _count(header)))
    groups = header.get("PerFrameFunctionalGroupsSequence")
    if groups and len(groups) != _count(header):
        raise ValueError(f"it has {_count(header)} frames, but describes {len(groups)}")


def _decoded_by_itk(header: Any) -> np.ndarray:
    """ITK has the decoders that pydicom lacks. Given the pixels alone, it cannot rescale or place them."""
    pydicom = optional("pydicom", "formats", "Reading DICOM")
    bare = pydicom.Dataset({tag: header[tag] for tag in header.keys() if tag.group in _PIXEL_GROUPS})  # noqa: SIM118
    for name in ("RescaleSlope", "RescaleIntercept", "PixelSpacing"):
        bare.pop(name, None)
    if bare.PhotometricInterpretation == "MONOCHROME1":  # ITK would invert the values, which is for display alone.
        bare.add_new("PhotometricInterpretation", "CS", "MONOCHROME2")
    bare.SOPClassUID, bare.SOPInstanceUID = pydicom.uid.SecondaryCaptureImageStorage, pydicom.uid.generate_uid()
    bare.file_meta = pydicom.dataset.FileMetaDataset()
    bare.file_meta.TransferSyntaxUID = header.file_meta.TransferSyntaxUID
    sitk = itk_images.simple_itk("Reading DICOM")
    with tempfile.TemporaryDirectory() as folder:
        bare.save_as(path := Path(folder) / "pixels.dcm", enforce_file_format=True)
        return sitk.GetArrayFromImage(sitk.ReadImage(str(path)))


def _stored(path: str) -> np.ndarray:
    """Return a file's values before rescaling, as frames of rows of pixels."""
    header = open_header(Path(path))
    pixels, syntax = optional("pydicom.pixels", "formats", "Reading DICOM"), header.file_meta.TransferSyntaxUID
    raw = not syntax.is_compressed
    if raw and "PixelData" in header and len(header.PixelData or b"") < pixels.utils.get_expected_length(header):
        raise ValueError(cut_short(path))
    plain = (raw or syntax.keyword == "RLELossless") and header.PhotometricInterpretation in _PLAIN
    stored = header.pixel_array if plain else _decoded_by_itk(header)
    if "ModalityLUTSequence" in header:
        stored = pixels.apply_modality_lut(stored, header)
    return stored.reshape(_count(header), header.Rows, header.Columns, -1)


def _rescaled(planes: Sequence[np.ndarray], frames: Sequence[Frame]) -> np.ndarray:
    """Stack the frames, each by its own slope and intercept, in a type that holds them all."""
    scales = np.array([(frame.slope, frame.intercept) for frame in frames])
    if (scales == (1, 0)).all():
        return np.stack(planes)
    kind: Any = np.result_type(np.float32, *{plane.dtype for plane in planes})
    if (scales % 1 == 0).all() and all(plane.dtype.kind in "iu" for plane in planes):
        largest = np.abs(np.array([(p.min(), p.max()) for p in planes]) * scales[:, :1] + scales[:, 1:]).max()
        kind = next((whole for whole in (np.int16, np.int32) if largest <= np.iinfo(whole).max), np.float64)
    volume = np.empty((len(planes), *planes[0].shape), kind)
    for index, (plane, (slope, intercept)) in enumerate(zip(planes, scales, strict=True)):
        volume[index] = plane * slope + intercept
    return volume


def _in_plane(frames: Sequence[Frame], path: Path) -> np.ndarray:
    """Return the steps along a row and down a column, which all frames must share."""
    if any(frame.pixel is None for frame in frames):
        warn(f"{path} {_NO_PIXEL_SIZE}")
    sizes = np.array([np.ones(2) if frame.pixel is None else frame.pixel for frame in frames])
    if not np.allclose(sizes, sizes[0], rtol=_ALIKE, atol=0):
        raise ValueError(f"its pixel size changes between slices, from {sizes.min(0)} to {sizes.max(0)} mm")
    directions = np.array([frame.orientation for frame in frames])
    if not np.allclose(directions, directions[0], atol=_ALIKE):
        raise ValueError("its slices are not parallel. It may be a localiser, or hold several stacks")
    axes = directions[0].reshape(2, 3)
    return axes / np.linalg.norm(axes, axis=1, keepdims=True) * sizes[0, ::-1, None]


def _step(positions: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """Return the step between sorted slices, if it puts every one where it says that it is."""
    step = (positions[-1] - positions[0]) / (len(positions) - 1)
    if repeats := np.count_nonzero(np.diff(depths) <= _ALIKE * np.linalg.norm(step)):
        raise ValueError(
            f"its {len(depths)} slices lie at only {len(depths) - repeats} positions, so it holds several volumes: "
            "echoes, phases, time points or copies. Split it with dcm2niix"
        )
    astray = np.linalg.norm(positions - positions[0] - np.outer(np.arange(len(positions)), step), axis=1).max()
    if astray > _ASTRAY * np.linalg.norm(step):
        raise ValueError(
            f"its slices are not evenly spaced along a line: one lies {astray:.3g} mm from its place. A slice may be "
            "missing. If none is, resample it with dcm2niix"
        )
    return step


def _unplaced(headers: Sequence[Any], frames: Sequence[Frame], path: Path) -> Image:
    """Read a file whose frames have no positions of their own, such as a radiograph or SPECT volume. ITK places it."""
    if len(headers) > 1:
        raise ValueError("some of its slices state no position or orientation, so they cannot be stacked")
    header = headers[0]
    if len(frames) > 1:
        warn(f"{path} gives its {len(frames)} frames no positions. They are stacked as slices; check the geometry.")
    affine, pixel = itk_images.stated_affine(Path(header.filename)), frames[0].pixel
    if pixel is None:
        warn(f"{path} {_NO_PIXEL_SIZE}")
        pixel = np.array(header.get("PixelAspectRatio") or [1, 1], np.float64)
        pixel = pixel / pixel[1] if pixel.shape == (2,) and np.all(pixel > 0) else np.ones(2)
    regions = header.get("SequenceOfUltrasoundRegions") or []
    if any(
        x.get("RegionLocationMaxX1", 0) > header.Columns or x.get("RegionLocationMaxY1", 0) > header.Rows
        for x in regions
    ):
        warn(f"{path} is smaller than the regions that give its pixel size. If it was scaled down, that size is wrong.")
    affine[:, :2] *= pixel[::-1] / np.linalg.norm(affine[:, :2], axis=0)
    with room_for((header.Rows, header.Columns, len(frames)), _bytes_each(header)):
        image = _image(_rescaled(list(_stored(header.filename)), frames), affine)
    return image.replace(oriented=frames[0].orientation is not None)


def _image(volume: np.ndarray, affine: np.ndarray) -> Image:
    data = volume.transpose(2, 1, 0, 3)
    return Image(data[..., 0] if data.shape[3] == 1 else data, affine)


def read(path: Path, series: str | None) -> Image:
    """Read a file, or a series of a folder. The affine comes from the positions, so a gantry tilt is kept."""
    headers = series_in(path, series) if path.is_dir() else [open_header(path)]
    for header in headers:
        _check_header(header)
    frames = [frame for header in headers for frame in _frames(header)]
    if any(frame.position is None or frame.orientation is None for frame in frames):
        return _unplaced(headers, frames, path)
    if len({(header.Rows, header.Columns, header.get("SamplesPerPixel")) for header in headers}) > 1:
        raise ValueError("its slices differ in their numbers of rows or columns")

    axes, positions = _in_plane(frames, path), np.array([frame.position for frame in frames])
    normal = np.cross(*axes) / np.linalg.norm(np.cross(*axes))
    order = np.argsort(depths := positions @ normal)
    step = _step(positions[order], depths[order]) if len(frames) > 1 else frames[0].thickness * normal
    affine = flip_matrix(3) @ np.vstack([np.column_stack([*axes, step, positions[order[0]]]), [0, 0, 0, 1]])
    with room_for((headers[0].Rows, headers[0].Columns, len(frames)), _bytes_each(headers[0])):
        planes = [plane for header in headers for plane in _stored(header.filename)]
        return _image(_rescaled([planes[n] for n in order], [frames[n] for n in order]), affine)
