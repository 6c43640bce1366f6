"""Transforms to and from files: choosing the format."""

import re
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxreg.core.names import choose
from jaxreg.core.notices import warn
from jaxreg.image.image import Image
from jaxreg.io.files import PathLike, existing, reading, suffix_of
from jaxreg.io.images.series import as_grid
from jaxreg.io.text import read_text
from jaxreg.io.transforms import domains, elastix, itk_transforms, matrices, native, neuro, nifti_fields
from jaxreg.io.writing import atomic
from jaxreg.transforms import Affine, DisplacementField, Transform, compose
from jaxreg.transforms.base import integrated
from jaxreg.transforms.composed import dimension_of, parts_of
from jaxreg.transforms.fields import Field
from jaxreg.transforms.warping import displacement_field

_FORMATS = {
    "jaxreg": (".npz",),
    "itk": (".tfm", ".mat", ".h5", ".hdf5"),
    "field": (".nii", ".nii.gz"),
    "elastix": (".txt", ".toml"),
    "ras": (".ras",),
    "fsl": (".fsl",),
    "afni": (".1d", ".afni"),
    "lta": (".lta",),
}
_SHARED = (".mat", ".txt")


def format_of(path: PathLike, name: str | None) -> str:
    """Return the format that was asked for, or else the one that the suffix stands for."""
    if name is not None:
        choose("transform format", name, _FORMATS)
        return name
    for kind, suffixes in _FORMATS.items():
        if suffix_of(Path(path), suffixes):
            return kind
    known = " ".join(suffix for suffixes in _FORMATS.values() for suffix in suffixes)
    raise ValueError(f"{path}: the suffix names no transform format. Use one of {known}, or give the format.")


def _by_content(path: Path) -> str | None:
    """Tell apart the formats that share .mat and .txt. A bare 4 by 4 matrix does not say."""
    if itk_transforms.is_itk(path):
        return "itk"
    if itk_transforms.is_binary(path):
        raise ValueError("it is not ITK's, and not text. If it is SPM's, write it as a y_*.nii deformation field")
    if re.search(r"(?m)^[ \t]*(\(|//)", read_text(path)):
        return "elastix"
    return "ras" if len(matrices.read_square(path)) == 3 else None  # FLIRT has no 2D form.


def is_ambiguous(path: Path) -> bool:
    """Whether neither a file's suffix nor its content gives its format."""
    if suffix_of(path, _SHARED):
        with reading(path, "a transform"):
            return _by_content(path) is None
    return not any(suffix_of(path, suffixes) for suffixes in _FORMATS.values())


def _sniff(path: Path, kind: str, images: tuple[Image | None, Image | None]) -> str:
    if found := _by_content(path) if suffix_of(path, _SHARED) else kind:
        return found
    choices = (
        'greedy, NiftyReg and MRtrix write RAS matrices in the same form. Give format="ras" or "fsl" '
        "(--transform-format in the shell)"
    )
    if any(image is None for image in images):
        raise ValueError(f"if it is FLIRT's, it needs both images, as `like` and `moving`. But {choices}")
    warn(f"{path} is read as FLIRT's matrix, but {choices}.")
    return "fsl"


def _images(like: Any, moving: Any) -> tuple[Image | None, Image | None]:
    return (None if like is None else as_grid(like, "like")), (None if moving is None else as_grid(moving, "moving"))


def load_transform(path: PathLike, *, like: Any = None, moving: Any = None, format: str | None = None) -> Transform:
    """Read a transform, as a map from fixed to moving RAS millimetres.

    Args:
        path: jaxreg's .npz; ITK's and ANTs' .tfm, .mat, .h5 or displacement NIfTI; NiftyReg's or SPM's NIfTI; elastix's
            .txt or .toml, with its chain; or an FSL, AFNI, LTA or RAS affine. A .mat or .txt is recognised by its
            content.
        like: the fixed image. FSL needs it, and so does AFNI for oblique images.
        moving: the moving image, likewise.
        format: "jaxreg", "itk", "field", "elastix", "ras", "fsl", "afni" or "lta", where the suffix does not say. A
            bare 4 by 4 matrix needs it: without, it is taken for FLIRT's, with a warning.

    Returns:
        A `Transform`.

    Examples:
        >>> jaxreg.save_transform(jaxreg.transforms.Affine.translation([3, 0]), "shift.npz")
        >>> jaxreg.load_transform("shift.npz")([1, 1]).tolist()
        [4.0, 1.0]
    """
    path, images = existing(path), _images(like, moving)
    kind = format_of(path, format)
    with reading(path, "a transform"):
        kind = kind if format else _sniff(path, kind, images)
        if kind in ("fsl", "afni", "lta"):
            transform: Transform = neuro.read(path, kind, *images)
        else:
            readers: dict[str, Any] = {
                "jaxreg": native.read,
                "itk": itk_transforms.read,
                "field": nifti_fields.read,
                "elastix": elastix.read,
                "ras": lambda path: matrices.read_ras(path, images[0]),
            }
            transform = readers[kind](path)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(transform)):
            raise ValueError("it holds NaN or infinite values")
        if len({dimension_of(part) for part in parts_of(transform)}) != 1:
            raise ValueError("its chain is empty, or mixes 2D and 3D")
        return transform


def _needed(like: Image | None, path: PathLike) -> Image:
    if like is None:
        raise ValueError(f"{path}: this format needs the fixed image's grid. Give that image as `like`.")
    return like


def save_transform(
    transform: Transform, path: PathLike, *, like: Any = None, moving: Any = None, format: str | None = None
) -> None:
    """Write a transform atomically. The suffix picks the format, unless `format` does.

    | suffix | format | holds |
    |---|---|---|
    | .npz | jaxreg | any built-in transform, exactly |
    | .tfm .h5 | itk | affines, B-splines and fields, as a composite |
    | .mat | itk | an affine, as ANTs writes it |
    | .nii .nii.gz | field | any transform, sampled on the grid of `like` |
    | .txt .toml | elastix | a chain of parameter files; needs `like` |
    | .ras | ras | an affine, as greedy and NiftyReg write it |
    | .fsl .1D .lta | fsl, afni, lta | an affine; needs `like` and `moving` |

    For ITK and elastix, a `Velocity` becomes its dense field, an `Inverse` or a transform of your own is sampled on the
    grid of `like`, and fields are widened to cover that image.

    Args:
        transform: from fixed to moving space.
        path: of the file.
        like: the fixed image, for the formats that need it.
        moving: the moving image, likewise.
        format: a name from the table, where the suffix does not say.

    Examples:
        >>> jaxreg.save_transform(jaxreg.transforms.Affine.translation([3, 0]), "shift.npz")
        >>> jaxreg.load_transform("shift.npz")([1, 1]).tolist()
        [4.0, 1.0]
    """
    if not isinstance(transform, Transform):
        raise TypeError(f"save_transform takes a Transform, such as result.transform, not {type(transform).__name__}.")
    kind, (like, moving) = format_of(path, format), _images(like, moving)
    if like is not None and dimension_of(transform) not in (None, like.ndim):
        raise ValueError(f"The transform is {dimension_of(transform)}D, but `like` is {like.ndim}D.")
    if kind != "jaxreg":
        transform = compose(integrated(transform))
    if (kind in ("ras", "fsl", "afni", "lta") or str(path).lower().endswith(".mat")) and not isinstance(
        transform, Affine
    ):
        raise ValueError(f"{path}: this format holds an affine only. Save a deformation as .h5, .nii.gz, .txt or .npz.")
    if kind in ("itk", "elastix") and not all(isinstance(part, Affine | Field) for part in parts_of(transform)):
        sampled = displacement_field(transform, _needed(like, path))
        transform = DisplacementField(sampled.data, sampled.affine)
    if kind in ("itk", "elastix"):
        transform = domains.covering(transform, like)
    with atomic(path) as scratch:
        if kind == "jaxreg":
            native.write(transform, scratch)
        elif kind == "itk":
            itk_transforms.write(transform, scratch)
        elif kind == "field":
            nifti_fields.write(displacement_field(transform, _needed(like, path)), scratch)
        elif kind == "elastix":
            elastix.write(transform, scratch, _needed(like, path))
        else:
            assert isinstance(transform, Affine)
            if kind == "ras":
                matrices.write(transform.matrix, scratch)
            else:
                neuro.write(transform, scratch, kind, like, moving)
