"""MetaImage, NRRD, DICOM and picture files through SimpleITK, and the images of SimpleITK and ANTsPy."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxreg.image.image import Image
from jaxreg.io.files import check_size, flip_matrix, optional

_PICTURES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp")
WRITABLE = (".mha", ".mhd", ".nrrd", ".nhdr", *_PICTURES)
SUFFIXES = (*WRITABLE, ".dcm", ".ima")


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


def from_simple_itk(image: Any) -> Image:
    array, ndim = simple_itk("A SimpleITK image").GetArrayFromImage(image), image.GetDimension()
    array = array.transpose(*reversed(range(ndim)), *range(ndim, array.ndim))
    return Image(array, affine_of(image.GetOrigin(), image.GetSpacing(), image.GetDirection()))


def from_ants(image: Any) -> Image:
    return Image(image.numpy(), affine_of(image.origin, image.spacing, image.direction))


def to_simple_itk(data: np.ndarray, affine: Any) -> Any:
    ndim = len(affine) - 1
    if data.ndim > ndim + 1:
        raise ValueError(
            f"This format holds one axis of channels at most, but the shape is {data.shape}. Save as .nii.gz."
        )
    array = data.transpose(*reversed(range(ndim)), *range(ndim, data.ndim))
    image = simple_itk("This format").GetImageFromArray(array, isVector=data.ndim > ndim)
    origin, spacing, direction = geometry_of(affine)
    image.SetOrigin(origin)
    image.SetSpacing(spacing)
    image.SetDirection(direction)
    return image


def is_dicom(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"


def _open_checked(path: Path) -> Any:
    reader = simple_itk(f"Reading {path.name}").ImageFileReader()
    reader.SetFileName(str(path))
    reader.ReadImageInformation()
    check_size((*reader.GetSize(), reader.GetNumberOfComponents()))
    if reader.HasMetaDataKey("0008|0008") and "MOSAIC" in reader.GetMetaData("0008|0008"):
        raise ValueError("it is a Siemens mosaic, which tiles a volume into one picture. Convert it with dcm2niix")
    return reader


def read(path: Path) -> Image:
    # libjpeg fills in what a truncated file lacks, with a warning alone.
    if path.suffix.lower() in (".jpg", ".jpeg") and b"\xff\xd9" not in path.read_bytes().rpartition(b"\xff\xda")[2]:
        raise ValueError("it is truncated, or no JPEG. Copy or export it again")
    return from_simple_itk(_open_checked(path).Execute())


def read_series(folder: Path) -> Image:
    """Read the one DICOM series of a folder. Its affine comes from the slices' positions, so a gantry tilt is kept."""
    sitk = simple_itk("Reading a DICOM series")
    reader, shown = sitk.ImageSeriesReader(), sitk.ProcessObject.GetGlobalWarningDisplay()
    sitk.ProcessObject.SetGlobalWarningDisplay(False)
    try:
        series = reader.GetGDCMSeriesIDs(str(folder))
        if len(series) != 1:
            raise ValueError(
                f"it is a folder with {len(series)} DICOM series. Give a file, or a folder that holds one series"
            )
        files = reader.GetGDCMSeriesFileNames(str(folder), series[0])
        headers = [_open_checked(Path(file)) for file in files]
        if len(files) == 1:
            return read(Path(files[0]))
        check_size((*headers[0].GetSize(), len(files)))
        steps = np.diff([header.GetOrigin() for header in headers], axis=0)
        step = steps.mean(0)
        parallel = np.allclose([header.GetDirection() for header in headers], headers[0].GetDirection(), atol=1e-3)
        if not parallel or not step.any() or np.abs(steps - step).max() > 0.05 * np.linalg.norm(step):
            raise ValueError(
                "its slices are not parallel and evenly spaced. A slice may be missing, or it holds several volumes"
            )
        reader.SetFileNames(files)
        image = from_simple_itk(reader.Execute())
    finally:
        sitk.ProcessObject.SetGlobalWarningDisplay(shown)
    affine = image.affine.copy()
    affine[:3, 2] = flip_matrix(3)[:3, :3] @ step
    return Image(image.data, affine)


def write(image: Image, path: Path) -> None:
    data, suffix = np.asarray(image.data), path.suffix.lower()
    if suffix in _PICTURES and not suffix.startswith(".tif"):
        if image.ndim != 2:
            raise ValueError(f"{suffix} holds 2D images only. Save as .nii.gz.")
        rounded, deep = np.rint(data), suffix == ".png" and data.dtype != np.uint8 and data.max() >= 255.5
        if not (rounded.min() >= 0 and rounded.max() <= (65535 if deep else 255)):
            raise ValueError(
                f"{suffix} cannot hold values from {data.min()} to {data.max()}. Rescale them, or save as "
                ".tif or .nii.gz."
            )
        data = rounded.astype(np.uint16 if deep else np.uint8)
    elif suffix in _PICTURES and data.dtype == np.float64:
        data = data.astype(np.float32)
    if image.placement is not None and suffix not in _PICTURES:
        data, affine = data[:, :, None], image.placement
    else:
        affine = image.affine
    simple_itk(f"Writing {path.name}").WriteImage(to_simple_itk(data, affine), str(path), suffix in (".mha", ".nrrd"))
