"""The transform files of ITK and ANTs: .tfm, .mat and .h5 through SimpleITK, and displacement fields in NIfTI."""

import re
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from jaxreg.image.image import Image
from jaxreg.io import nifti
from jaxreg.io.files import check_size, flip_matrix, flip_vectors, optional
from jaxreg.io.itk_images import affine_of, from_simple_itk, geometry_of, simple_itk, to_simple_itk
from jaxreg.io.text import read_text
from jaxreg.transforms import Affine, BSpline, DisplacementField, Transform, compose
from jaxreg.transforms.composed import parts_of
from jaxreg.transforms.fields import Field

_RAS_VECTORS, _LPS_VECTORS = 1006, 1007


def lps_matrix(transform: Affine) -> np.ndarray:
    flip = flip_matrix(transform.ndim)
    return flip @ np.asarray(transform.matrix, np.float64) @ flip


def from_lps(linear: np.ndarray, translation: Any, centre: Any) -> Affine:
    """Return the transform that ITK writes as y = A (x - c) + c + t."""
    matrix, flip = np.eye(len(linear) + 1), flip_matrix(len(linear))
    matrix[:-1, :-1], matrix[:-1, -1] = linear, np.add(translation, centre) - linear @ centre
    return Affine(flip @ matrix @ flip)


def spline_parameters(field: Field) -> np.ndarray:
    """Return ITK's list of coefficients: LPS, one component after another, the first grid index fastest."""
    return flip_vectors(np.asarray(field.coefficients, np.float64)).ravel("F")


def spline_coefficients(parameters: Any, size: Any) -> np.ndarray:
    """Undo `spline_parameters`."""
    shape = (*map(int, size), len(size))
    if len(parameters) != np.prod(shape, dtype=object):
        raise ValueError(
            f"it has {len(parameters)} parameters, which do not fill a grid of {shape[:-1]}. It may be truncated"
        )
    return flip_vectors(np.reshape(parameters, shape, order="F"))


def _from_itk(transform: Any) -> Transform:
    transform = transform.Downcast()
    name, ndim = transform.GetName(), transform.GetDimension()
    if name == "CompositeTransform":
        links = [_from_itk(transform.GetNthTransform(n)) for n in reversed(range(transform.GetNumberOfTransforms()))]
        return compose(*links) if links else Affine.identity(ndim)
    if name == "DisplacementFieldTransform":
        field = from_simple_itk(transform.GetDisplacementField())
        return DisplacementField(flip_vectors(field.data), field.affine, "zero")
    if name == "BSplineTransform" and transform.GetOrder() == 3:
        size, origin, spacing, direction = np.split(transform.GetFixedParameters(), [ndim, 2 * ndim, 3 * ndim])
        return BSpline(
            spline_coefficients(transform.GetParameters(), size), affine_of(origin, spacing, direction), "zero"
        )
    if not transform.IsLinear():
        raise ValueError(f"it holds a {name} of a kind that jaxreg does not read. Export it as a displacement field")
    offset, *ends = np.array([transform.TransformPoint(point) for point in np.eye(ndim + 1, ndim, -1).tolist()])
    return from_lps((ends - offset).T, offset, np.zeros(ndim))


def _check_grid(kind: str, fixed_parameters: Any) -> None:
    """Refuse a grid that ITK would allocate, on the file's word, before it looks for the values."""
    if found := re.match(r"(?:BSpline|\w*Field)\w*_(\d)_\d", kind):
        check_size((*map(int, fixed_parameters[: int(found[1])]), int(found[1])))


def _check_text(path: Path) -> None:
    text = read_text(path)
    kinds = re.findall(r"^Transform: *(\w+)", text, re.MULTILINE)
    if len(kinds) > 1 and not kinds[0].startswith("Composite"):
        raise ValueError(f"it lists {len(kinds)} separate transforms. Split it into a file for each")
    kinds = [kind for kind in kinds if not kind.startswith("Composite")]
    fixed = re.findall(r"^FixedParameters:(.*)", text, re.MULTILINE)
    if len(fixed) < len(kinds):
        raise ValueError("it is truncated: a transform has no FixedParameters")
    for kind, values in zip(kinds, fixed[len(fixed) - len(kinds) :], strict=True):
        _check_grid(kind, np.array(values.split(), np.float64))


def _check_hdf5(path: Path) -> None:
    with optional("h5py", "formats", f"Reading {path.name}").File(path) as file:
        for link in file["TransformGroup"].values():
            for name, values in link.items():
                check_size([max(values.size, 1)])
                if name.endswith("FixedParameters"):  # Older releases of ITK misspell the rest of the name.
                    _check_grid(link["TransformType"].asstr()[0], values[:3])


def read(path: Path) -> Transform:
    if path.suffix.lower() in (".tfm", ".txt"):
        _check_text(path)
    elif path.suffix.lower() in (".h5", ".hdf5"):
        _check_hdf5(path)
    return _from_itk(simple_itk(f"Reading {path.name}").ReadTransform(str(path)))


def _to_itk(part: Transform) -> Any:
    sitk = simple_itk("Writing an ITK transform")
    if isinstance(part, Affine):
        matrix = lps_matrix(part)
        return sitk.AffineTransform(matrix[:-1, :-1].ravel().tolist(), matrix[:-1, -1].tolist())
    assert isinstance(part, Field)
    if part.degree == 1:
        return sitk.DisplacementFieldTransform(
            to_simple_itk(flip_vectors(np.asarray(part.coefficients, np.float64)), part.affine)
        )
    spline = sitk.BSplineTransform(part.ndim, 3)
    spline.SetFixedParameters([*map(float, part.shape), *np.concatenate(geometry_of(part.affine)).tolist()])
    spline.SetParameters(spline_parameters(part).tolist())
    return spline


def write(transform: Transform, path: Path) -> None:
    """Write affines and fields. ITK applies the last transform of a composite first."""
    sitk, links = simple_itk(f"Writing {path.name}"), [_to_itk(part) for part in reversed(parts_of(transform))]
    sitk.WriteTransform(links[0] if len(links) == 1 else sitk.CompositeTransform(links), str(path))


def read_field(path: Path) -> Transform:
    file = nifti.open_checked(path)
    shape, intent = file.shape, int(file.header["intent_code"])
    if (
        len(shape) != 5
        or shape[3] != 1
        or shape[4] != (2 if shape[2] == 1 else 3)
        or intent not in (_RAS_VECTORS, _LPS_VECTORS)
    ):
        raise ValueError(
            f"a displacement field has the shape (X, Y, Z, 1, 3) and a vector intent, but this has {shape} "
            f"and intent {intent}"
        )
    field = nifti.from_nibabel(file, str(path))
    vectors = field.data.astype(np.result_type(field.data, np.float32))
    return DisplacementField(vectors if intent == _RAS_VECTORS else flip_vectors(vectors), field.affine, "zero")


def write_field(field: Image, path: Path) -> None:
    vectors, affine = nifti.spatial_form(Image(flip_vectors(field.data), field.affine))
    image = nifti.to_nibabel(vectors[:, :, :, None], affine)
    image.header.set_intent(_LPS_VECTORS)
    nib.save(image, path)
