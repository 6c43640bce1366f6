"""The transform files of ITK and ANTs: .tfm, .mat and .h5, through SimpleITK."""

import codecs
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy

from jaxreg.io.files import check_size, flip_matrix, flip_vectors, itk_name, optional
from jaxreg.io.images.itk_images import affine_of, from_simple_itk, geometry_of, simple_itk, to_simple_itk
from jaxreg.io.text import read_text
from jaxreg.io.transforms import matrices
from jaxreg.io.writing import write_checked
from jaxreg.transforms import Affine, BSpline, DisplacementField, Transform, compose
from jaxreg.transforms.composed import parts_of
from jaxreg.transforms.fields import Field

_DEEPEST = 4
"""SimpleITK gives a transform that it has no class for as a composite of itself, without end."""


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


def _from_itk(transform: Any, depth: int = 0) -> Transform:
    ndim = transform.GetDimension()
    if transform.IsLinear():  # By its points, since SimpleITK has no class for many of ITK's linear transforms.
        offset, *ends = np.array([transform.TransformPoint(point) for point in np.eye(ndim + 1, ndim, -1).tolist()])
        return from_lps((ends - offset).T, offset, np.zeros(ndim))
    transform = transform.Downcast()
    name = transform.GetName()
    if name == "CompositeTransform":
        links = [transform.GetNthTransform(n) for n in reversed(range(transform.GetNumberOfTransforms()))]
        if depth < _DEEPEST:
            return compose(*(_from_itk(link, depth + 1) for link in links))
    if name == "DisplacementFieldTransform":
        field = from_simple_itk(transform.GetDisplacementField())
        return DisplacementField(flip_vectors(field.data), field.affine, "zero")
    if name == "BSplineTransform" and transform.GetOrder() == 3:
        size, origin, spacing, direction = np.split(transform.GetFixedParameters(), [ndim, 2 * ndim, 3 * ndim])
        return BSpline(
            spline_coefficients(transform.GetParameters(), size), affine_of(origin, spacing, direction), "zero"
        )
    raise ValueError(f"it holds a {name} of a kind that jaxreg does not read. Export it as a displacement field")


def _check_grid(kind: str, fixed_parameters: Any) -> None:
    """Refuse a grid that ITK would allocate, on the file's word, before it looks for the values."""
    if found := re.match(r"(?:BSpline|\w*Field)\w*_(\d)_\d", kind):
        check_size((*map(int, fixed_parameters[: int(found[1])]), int(found[1])))


def _check_single(kinds: Sequence[str]) -> None:
    """Refuse a list, of which ITK would read the first alone."""
    if len(kinds) > 1 and not kinds[0].startswith("Composite"):
        raise ValueError(matrices.several(len(kinds)))


def _values(key: str, text: str) -> list[np.ndarray]:
    """ITK would stop reading at the first thing that is no number, such as a decimal comma, and say nothing."""
    try:
        return [np.array(line.split(), np.float64) for line in re.findall(rf"^{key}:(.*)", text, re.MULTILINE)]
    except ValueError:
        raise ValueError(f"its {key} hold something that is not a number") from None


def _read_text(path: Path) -> Any:
    text = "".join(f"{line.strip()}\n" for line in read_text(path).splitlines())
    kinds = re.findall(r"^Transform: *(\w+)", text, re.MULTILINE)
    _check_single(kinds)
    kinds = [kind for kind in kinds if not kind.startswith("Composite")]
    parameters, fixed = _values("Parameters", text), _values("FixedParameters", text)
    if min(len(parameters), len(fixed)) < len(kinds):
        raise ValueError("it is truncated: a transform has no Parameters or FixedParameters")
    for kind, values in zip(kinds, fixed[len(fixed) - len(kinds) :], strict=True):
        _check_grid(kind, values)
    with tempfile.TemporaryDirectory() as folder:  # ITK reads plain UTF-8 alone, and only under its own suffixes.
        (plain := Path(folder) / "plain.tfm").write_text(text, encoding="utf-8")
        transform = simple_itk(f"Reading {path.name}").ReadTransform(str(plain))
    if len(parameters) == 1 and len(parameters[0]) != transform.GetNumberOfParameters():
        raise ValueError(f"it has {len(parameters[0])} Parameters, and should have {transform.GetNumberOfParameters()}")
    return transform


def _check_hdf5(path: Path) -> None:
    with optional("h5py", "formats", f"Reading {path.name}").File(path) as file:
        links = [link for _, link in sorted(file["TransformGroup"].items())]
        _check_single([link["TransformType"].asstr()[0] for link in links])
        for link in links:
            for name, values in link.items():
                check_size([max(values.size, 1)])
                if name.endswith("FixedParameters"):  # Older releases of ITK misspell the rest of the name.
                    _check_grid(link["TransformType"].asstr()[0], values[:3])


def is_itk(path: Path) -> bool:
    """Whether a file starts as one of ITK's does, in HDF5, MATLAB's format or text of any encoding."""
    with path.open("rb") as file:
        head = file.read(4096).replace(b"\0", b"")
    named = re.search(rb"(?m)^[^/#(\n]*\w_(double|float)_\d_\d", head)
    return head.startswith(b"\x89HDF") or b"#Insight Transform File" in head or bool(named)


def read(path: Path) -> Transform:
    if path.suffix.lower() in (".h5", ".hdf5"):
        _check_hdf5(path)
    elif path.suffix.lower() == ".mat" and is_binary(path):
        _check_single([name for name, *_ in scipy.io.whosmat(path)][::2])
    else:
        return _from_itk(_read_text(path))
    return _from_itk(simple_itk(f"Reading {path.name}").ReadTransform(itk_name(path)))


def is_binary(path: Path) -> bool:
    """MATLAB's oldest format starts with small 32-bit numbers, and its later ones with its name."""
    with path.open("rb") as file:
        head = file.read(8)
    return head.startswith(b"MATLAB") or (b"\0\0\0" in head and not head.startswith(codecs.BOM_UTF32_LE))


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
    whole, name = links[0] if len(links) == 1 else sitk.CompositeTransform(links), itk_name(path)

    def reads_back() -> bool:
        found = read(path)
        pairs = zip(*(jax.tree.leaves(compose(x)) for x in (_from_itk(whole), found)), strict=True)
        return all(np.allclose(own, other, equal_nan=True) for own, other in pairs)

    write_checked(path, lambda: sitk.WriteTransform(whole, name), reads_back)
