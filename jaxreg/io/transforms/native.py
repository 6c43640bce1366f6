"""jaxreg's own transform file: a NumPy .npz archive of plain arrays, described in docs/formats.md."""

import json
import math
import threading
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxreg.io.files import MAX_VALUES, check_size
from jaxreg.transforms import Affine, BSpline, Composed, DisplacementField, Inverse, Transform, Velocity
from jaxreg.transforms.fields import Field

VERSION = 2
"""Version 2 adds the velocity. A file without one is written as version 1, which earlier releases open too."""
_FIELDS: dict[str, type[Field]] = {"bspline": BSpline, "displacement": DisplacementField}
_INFLATION, _SMALL = 50, 64 << 20
"""We do not compress. An archive that somebody packed again may hold this many times its size, or these bytes."""
_READING = threading.Lock()
"""NumPy parses an array's header with `ast`, which early releases of Python 3.11 cannot do in two threads at once."""


def write(transform: Transform, path: Path) -> None:
    arrays: dict[str, Any] = {}
    versions = [1]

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
        if type(part) is Velocity:
            versions.append(2)
            settings = {"steps": part.steps, "subdivisions": part.subdivisions}
            return {"kind": "velocity", "field": describe(part.field), **settings}
        for kind, field in _FIELDS.items():
            if type(part) is field:
                return {
                    "kind": kind,
                    "coefficients": store(part.coefficients),
                    "affine": store(part.affine),
                    "outside": part.outside,
                }
        raise ValueError(
            f"A {type(part).__name__} is code, which .npz does not hold. Save it as a .nii.gz field with like=fixed, "
            "or turn it into a BSpline with transforms.approximate."
        )

    structure = json.dumps(describe(transform))
    with path.open("wb") as file:
        np.savez(file, format="jaxreg-transform", version=max(versions), structure=structure, **arrays)


def _check_sizes(path: Path, room: int) -> None:
    """Refuse an archive whose arrays NumPy would allocate, on its word, far beyond the size of the file."""
    with zipfile.ZipFile(path) as archive:
        for entry in archive.infolist():
            with archive.open(entry) as file:
                first = np.lib.format.read_magic(file) == (1, 0)
                shape, _, dtype = (
                    np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
                )(file)
            room -= max(entry.file_size, abs(math.prod(shape)) * max(dtype.itemsize, 1))
            if room < 0:
                raise ValueError(f"its {entry.filename} claims the shape {shape}, which is over the limit for its size")


def read(path: Path) -> Transform:
    room = min(max(_INFLATION * path.stat().st_size, _SMALL), 8 * MAX_VALUES)
    with _READING:
        _check_sizes(path, room)
    with _READING, np.load(path, allow_pickle=False) as arrays:
        if "format" not in arrays or str(arrays["format"]) != "jaxreg-transform":
            raise ValueError("it is an .npz archive, but not one that save_transform wrote")
        if int(arrays["version"]) > VERSION:
            raise ValueError(
                f"it has format version {arrays['version']}, newer than this jaxreg's {VERSION}. Upgrade jaxreg"
            )

        def array(name: str) -> np.ndarray:
            nonlocal room
            if (values := arrays[name]).dtype.kind not in "iuf":
                raise ValueError(f"its {name} holds {values.dtype}, not real numbers")
            room -= max(values.nbytes, 4 * values.size)  # Each mention is a copy, and integers become floats.
            if room < 0:
                raise ValueError(f"with its {name}, the transform is over the limit for the file's size")
            return values

        def build(part: dict[str, Any]) -> Transform:
            if part["kind"] == "affine":
                if (matrix := array(part["matrix"])).ndim != 2:
                    raise ValueError(f"it holds a matrix of the shape {matrix.shape}")
                return Affine(matrix)
            if part["kind"] == "composed":
                return Composed(tuple(map(build, part["parts"])))
            if part["kind"] == "inverse":
                return Inverse(build(part["forward"]))
            if part["kind"] == "velocity":
                velocity = Velocity(build(part["field"]), part["steps"], part["subdivisions"])  # type: ignore[arg-type]
                check_size((*((n - 1) * velocity._parts + 1 for n in velocity.field.shape), velocity.ndim))
                return velocity
            return _FIELDS[part["kind"]](array(part["coefficients"]), array(part["affine"]), part["outside"])

        return build(json.loads(str(arrays["structure"])))
