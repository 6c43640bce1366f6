"""elastix's TransformParameters files, with their chains."""

from collections.abc import Sequence
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
import scipy

from jaxreg.image.image import Image
from jaxreg.io.files import reading
from jaxreg.io.images.itk_images import affine_of, geometry_of
from jaxreg.io.transforms import itk_transforms
from jaxreg.io.transforms.domains import widened
from jaxreg.io.transforms.elastix_parameters import Parameters, read_parameters, write_parameters
from jaxreg.transforms import Affine, BSpline, DisplacementField, Transform, compose
from jaxreg.transforms.composed import parts_of
from jaxreg.transforms.fields import Field

_NO_INITIAL = "NoInitialTransform"
_INITIAL_KEYS = ("InitialTransformParameterFileName", "InitialTransformParametersFileName")
"""elastix before 5.2 knows only the second, and drops the chain without a word if that is missing."""


class _MissingLink(FileNotFoundError, ValueError):
    """A file that does not exist, and a fault of the file that names it."""


def _euler(entries: Parameters, angles: np.ndarray) -> np.ndarray:
    if len(angles) == 1:
        return scipy.spatial.transform.Rotation.from_rotvec([0, 0, angles[0]]).as_matrix()[:2, :2]
    x, y, z = scipy.spatial.transform.Rotation.from_rotvec(np.diag(angles)).as_matrix()
    return z @ y @ x if entries.choice("ComputeZYX", "false", "true") == "true" else z @ x @ y


def _linear(entries: Parameters, kind: str, ndim: int) -> Affine:
    counts = {
        "TranslationTransform": (2, 3),
        "EulerTransform": (3, 6),
        "SimilarityTransform": (4, 7),
        "AffineTransform": (6, 12),
    }
    if kind not in counts:
        raise ValueError(f"jaxreg does not read elastix's {kind}. Export a deformation field with transformix -def all")
    values = entries.numbers("TransformParameters", counts[kind][ndim - 2])
    if kind == "TranslationTransform":
        return itk_transforms.from_lps(np.eye(ndim), values, np.zeros(ndim))
    shift = values[-ndim:]
    if kind == "AffineTransform":
        linear = values[:-ndim].reshape(ndim, ndim)
    elif kind == "EulerTransform":
        linear = _euler(entries, values[:-ndim])
    elif ndim == 2:
        linear = values[0] * _euler(entries, values[1:2])
    else:
        versor = [*values[:3], np.sqrt(max(0, 1 - values[:3] @ values[:3]))]
        linear, shift = values[6] * scipy.spatial.transform.Rotation.from_quat(versor).as_matrix(), values[3:6]
    return itk_transforms.from_lps(linear, shift, entries.numbers("CenterOfRotationPoint", ndim))


def _spline(entries: Parameters, ndim: int) -> Field:
    order = entries.word("BSplineTransformSplineOrder", "3")
    if order not in ("1", "3") or entries.choice("UseCyclicTransform", "false", "true") == "true":
        raise ValueError("jaxreg reads elastix's B-splines of order 1 and 3 that are not cyclic")
    direction = entries.numbers("GridDirection", ndim * ndim, np.eye(ndim)).reshape(ndim, ndim).T
    affine = affine_of(entries.numbers("GridOrigin", ndim), entries.numbers("GridSpacing", ndim), direction)
    affine[:-1, -1] += affine[:-1, :-1] @ entries.numbers("GridIndex", ndim, np.zeros(ndim))
    coefficients = itk_transforms.spline_coefficients(
        entries.numbers("TransformParameters"), entries.numbers("GridSize", ndim)
    )
    return (BSpline if order == "3" else DisplacementField)(coefficients, affine, "zero")


def _locate(name: str, beside: Path) -> Path:
    """Find a file that another names. Looking beside it first lets a folder of results be moved or copied."""
    for candidate in (beside.parent / name, Path(name), beside.parent / PureWindowsPath(name).name):
        if candidate.is_file():
            return candidate
    raise _MissingLink(f"{beside} refers to {name}, which is missing. Put that file in the same folder.")


def _own_transform(entries: Parameters, path: Path) -> Transform:
    kind = entries.word("Transform")
    if kind == "File":
        return itk_transforms.read(_locate(entries.word("TransformFileName"), path))
    ndim = entries.word("FixedImageDimension")
    if ndim not in ("2", "3"):
        raise ValueError(f"its FixedImageDimension is {ndim!r}, and jaxreg works in 2D and 3D")
    if entries.choice("UseDirectionCosines", "true", "false") != "true":
        raise ValueError(
            "it was made with UseDirectionCosines false, so it ignores the images' orientation. Run elastix with true"
        )
    return (
        _spline(entries, int(ndim))
        if kind in ("BSplineTransform", "RecursiveBSplineTransform")
        else _linear(entries, kind, int(ndim))
    )


def _add(initial: Transform, own: Transform) -> Transform:
    """Return x -> initial(x) + own(x) - x."""
    if isinstance(initial, Affine) and isinstance(own, Affine):
        return Affine(initial.matrix + own.matrix - np.eye(own.ndim + 1))
    if isinstance(initial, Affine) and isinstance(own, Field):
        return compose(own.replace(coefficients=own.coefficients @ np.linalg.inv(initial.matrix[:-1, :-1]).T), initial)
    raise ValueError(
        'it adds to a deformation (HowToCombineTransforms "Add"). Export a field with transformix -def all'
    )


def read(path: Path, seen: Sequence[Path] = ()) -> Transform:
    with reading(path, "an elastix transform"):
        if path.resolve() in seen:
            raise ValueError(
                f"its chain of initial transforms loops: {' -> '.join(file.name for file in (*seen, path))}"
            )
        if seen and itk_transforms.is_itk(path):
            return itk_transforms.read(path)
        entries = read_parameters(path)
        own = _own_transform(entries, path)
        name, *others = {entries.word(key, "") or _NO_INITIAL for key in _INITIAL_KEYS if key in entries} or [
            _NO_INITIAL
        ]
        if others:
            raise ValueError(f"its {' and '.join(_INITIAL_KEYS)} differ, and releases of elastix would too. Keep one")
        if name == _NO_INITIAL:
            return own
        initial = read(_locate(name, path), (*seen, path.resolve()))
        adds = entries.choice("HowToCombineTransforms", "Compose", "Add") == "Add"
        return _add(initial, own) if adds else compose(initial, own)


def _grid_entries(shape: Sequence[int], affine: Any, prefix: str) -> dict[str, Any]:
    origin, spacing, direction = geometry_of(affine)
    by_columns = np.reshape(direction, (len(shape), -1)).T.ravel()
    entries = {"Size": shape, "Index": [0] * len(shape), "Spacing": spacing, "Origin": origin, "Direction": by_columns}
    return {prefix + key: value for key, value in entries.items()}


def _entries(part: Transform) -> dict[str, Any]:
    extra: dict[str, Any]
    if isinstance(part, Affine):
        matrix = itk_transforms.lps_matrix(part)
        kind = "AffineTransform"
        values = np.r_[matrix[:-1, :-1].ravel(), matrix[:-1, -1]]
        extra = {"CenterOfRotationPoint": [0] * part.ndim}
    else:
        assert isinstance(part, Field)
        # elastix moves nothing on the last plane of a domain, nor just before the first.
        part = part if part.degree == 3 and part.outside == "zero" else widened(part, 1)
        kind, values = "BSplineTransform", itk_transforms.spline_parameters(part)
        extra = _grid_entries(part.shape, part.affine, "Grid") | {
            "BSplineTransformSplineOrder": part.degree,
            "UseCyclicTransform": "false",
        }
    return {"Transform": kind, "NumberOfParameters": len(values), "TransformParameters": values} | extra


def write(transform: Transform, path: Path, like: Image) -> None:
    """Write the last link to `path`, and each earlier one to a file of its own beside it."""
    parts, initial = parts_of(transform), _NO_INITIAL
    for index, part in enumerate(parts):
        entries = _entries(part) | {
            **dict.fromkeys(_INITIAL_KEYS, initial),
            "HowToCombineTransforms": "Compose",
            "FixedImageDimension": like.ndim,
            "MovingImageDimension": like.ndim,
            "FixedInternalImagePixelType": "float",
            "MovingInternalImagePixelType": "float",
            **_grid_entries(like.shape, like.affine, ""),
            "UseDirectionCosines": "true",
            "ResampleInterpolator": "FinalBSplineInterpolator",
            "FinalBSplineInterpolationOrder": 1,
            "Resampler": "DefaultResampler",
            "DefaultPixelValue": 0,
            "ResultImageFormat": "nii.gz",
            "ResultImagePixelType": "float",
        }
        file = path if index == len(parts) - 1 else path.with_suffix(f".part{index}{path.suffix}")
        write_parameters(entries, file)
        initial = file.name
