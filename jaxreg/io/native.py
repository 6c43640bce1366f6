"""jaxreg's own transform file: a NumPy .npz archive of plain arrays, described in docs/formats.md."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxreg.io.files import MAX_VALUES
from jaxreg.transforms import Affine, BSpline, Composed, DisplacementField, Inverse, Transform
from jaxreg.transforms.fields import Field

VERSION = 1
_FIELDS: dict[str, type[Field]] = {"bspline": BSpline, "displacement": DisplacementField}


def write(transform: Transform, path: Path) -> None:
    arrays: dict[str, Any] = {}

    def store(array: Any) -> str:
        name = f"array_{len(arrays)}"
        arrays[name] = np.asarray(array)
        return name

    def describe(part: Transform) -> dict[str, Any]:
        if type(part) is Affine:
            return {"kind": "affine", "matrix": store(part.matrix)}
        if type(part) is Composed:
            return {"kind": "composed", "parts": [describe(link) for link in part.parts]}
        if type(part) is Inverse:
            return {"kind": "inverse", "forward": describe(part.forward)}
        for kind, field in _FIELDS.items():
            if type(part) is field:
                return {
                    "kind": kind,
                    "coefficients": store(part.coefficients),
                    "affine": store(part.affine),
                    "outside": part.outside,
                }
        raise ValueError(
            f"A {type(part).__name__} is code, which .npz does not hold. Save it as a .nii.gz field with like=fixed."
        )

    structure = json.dumps(describe(transform))
    with path.open("wb") as file:
        np.savez(file, format="jaxreg-transform", version=VERSION, structure=structure, **arrays)


def read(path: Path) -> Transform:
    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > 8 * MAX_VALUES:
            raise ValueError(f"it is over the limit of {MAX_VALUES:,} values")
    with np.load(path, allow_pickle=False) as arrays:
        if "format" not in arrays or str(arrays["format"]) != "jaxreg-transform":
            raise ValueError("it is an .npz archive, but not one that save_transform wrote")
        if int(arrays["version"]) > VERSION:
            raise ValueError(
                f"it has format version {arrays['version']}, newer than this jaxreg's {VERSION}. Upgrade jaxreg"
            )

        def build(part: dict[str, Any]) -> Transform:
            if part["kind"] == "affine":
                return Affine(arrays[part["matrix"]])
            if part["kind"] == "composed":
                return Composed(tuple(map(build, part["parts"])))
            if part["kind"] == "inverse":
                return Inverse(build(part["forward"]))
            return _FIELDS[part["kind"]](arrays[part["coefficients"]], arrays[part["affine"]], part["outside"])

        return build(json.loads(str(arrays["structure"])))
