"""Lists of points: CSV, Slicer's .fcsv and .mrk.json, and elastix's point files."""

import csv
import io
import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxreg.core.names import choose
from jaxreg.io.files import PathLike, existing, flip_vectors, reading, suffix_of
from jaxreg.io.points.point_list import SYSTEMS, Points, coordinate, in_world, listed, unplaced
from jaxreg.io.points.tables import read_table
from jaxreg.io.text import Row, csv_text, read_text, split_rows
from jaxreg.io.writing import write_text

_SUFFIXES = (".csv", ".tsv", ".fcsv", ".json", ".txt", ".pts")
_FCSV_STATUS = 14
"""The cell, beyond the named columns, in which Slicer 5 writes 2 for a point that is placed."""
_SCHEMA = "https://raw.githubusercontent.com/slicer/slicer/master/Modules/Loadable/Markups/Resources/Schema/markups-schema-v1.0.3.json#"


def _read_fcsv(text: str) -> Points:
    found = re.search(r"^[ \t\"]*#[ \t]*CoordinateSystem[ \t]*=[ \t]*(\w+)", text, re.MULTILINE | re.IGNORECASE)
    lps = choose("CoordinateSystem", found[1].lower() if found else "ras", SYSTEMS | {"0": False, "1": True})
    rows = [row for row in split_rows(text, ",") if not row.cells[0].startswith("#")]
    for row in rows:
        if len(row.cells) < 4:
            raise ValueError(f"line {row.line} has fewer than the four comma-separated cells id,x,y,z")
        if row.cells[_FCSV_STATUS : _FCSV_STATUS + 1] in (["0"], ["1"], ["3"]):
            raise unplaced(row.cells[11] or row.cells[0])
    values = [[coordinate(cell, line) for cell in cells[1:4]] for line, cells in rows]
    return listed(values, [cells[11] if len(cells) > 11 else "" for _, cells in rows], lps)


def _read_markups(text: str) -> Points:
    values, labels = [], []
    for markup in json.loads(text)["markups"]:
        lps = choose("coordinateSystem", markup.get("coordinateSystem", "LPS").lower(), SYSTEMS)
        unit = markup.get("coordinateUnits", "mm")
        scale = choose("coordinateUnits", unit if isinstance(unit, str) else unit[0], {"mm": 1.0, "um": 1e-3})
        for number, point in enumerate(markup.get("controlPoints", []), 1):
            if point.get("positionStatus", "defined") != "defined":
                raise unplaced(point.get("label", number))
            position = scale * np.array(point["position"], np.float64)
            if position.shape != (3,) or not np.isfinite(position).all():
                raise ValueError(f"its point {number} does not have three finite coordinates")
            values.append((flip_vectors(position) if lps else position).tolist())
            labels.append(str(point.get("label", "")))
    return listed(values, labels, lps=False)


def _read_elastix(text: str, like: Any) -> Points:
    outputs = re.findall(r"OutputPoint\s*=\s*\[([^][]*)\]", text)
    if len(outputs) < text.count("InputPoint"):
        raise ValueError("a line has no whole OutputPoint. It may be truncated")
    if outputs:
        return listed(
            [[coordinate(cell, line) for cell in found.split()] for line, found in enumerate(outputs, 1)], [], lps=True
        )
    rows = [Row(number, line.split()) for number, line in enumerate(text.splitlines(), 1) if line.split()]
    kind = rows.pop(0).cells[0].lower() if rows[0].cells[0].lower() in ("point", "index") else "index"
    if not rows or rows[0].cells != [str(len(rows) - 1)]:
        raise ValueError(
            f"it should give the number of points first, and has {max(len(rows) - 1, 0)} of them. It may be truncated"
        )
    points = listed([[coordinate(cell, line) for cell in cells] for line, cells in rows[1:]], [], lps=kind == "point")
    if kind == "point":
        return points
    if like is None:
        raise ValueError("it holds voxel indices. Give the image that they belong to as `like`")
    return Points(in_world(np.floor(points.coordinates + 0.5), like))


def points_suffix(path: PathLike) -> str:
    suffix = suffix_of(Path(path), _SUFFIXES)
    if suffix is None:
        raise ValueError(
            f"{path}: the suffix names no point format. Use .csv, .tsv, .fcsv, .mrk.json, or .txt or .pts for elastix."
        )
    return suffix


def load_points(path: PathLike, *, like: Any = None, coordinates: str | None = None) -> Points:
    """Read points into RAS millimetres.

    Args:
        path: .csv or .tsv, with the columns x, y, z and perhaps label; Slicer's .fcsv or .mrk.json; or an elastix point
            file (.txt, .pts), input or output.
        like: the image, for a file of voxel indices.
        coordinates: "ras" or "lps", for a plain table. The default is RAS, unless it says LPS or is ANTs'.

    Returns:
        `Points`, which serve wherever an array of points does.

    Examples:
        >>> jaxreg.io.save_points([[1, 2, 3], [4, 5, 6]], "points.csv")
        >>> jaxreg.io.load_points("points.csv").coordinates.tolist()
        [[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]]
    """
    path = existing(path)
    suffix = points_suffix(path)
    lps = None if coordinates is None else choose("coordinate system", coordinates, SYSTEMS)
    with reading(path, "points"):
        text = read_text(path)
        if suffix in (".fcsv", ".json"):
            return _read_fcsv(text) if suffix == ".fcsv" else _read_markups(text)
        is_elastix = re.match(r"\s*(point\b|index\s|\d+[ \t]*\n)", text, re.IGNORECASE) and suffix in (".txt", ".pts")
        return _read_elastix(text, like) if is_elastix else read_table(text, lps, like, path)


def save_points(points: Any, path: PathLike, *, coordinates: str = "ras") -> None:
    """Write points atomically. The suffix picks the format.

    Args:
        points: `Points`, or an array of shape (n, d) in RAS millimetres.
        path: with a suffix that `load_points` reads.
        coordinates: "ras" or "lps": the system of a plain table.

    Examples:
        >>> jaxreg.io.save_points([[1, 2, 3], [4, 5, 6]], "points.csv")
        >>> jaxreg.io.load_points("points.csv").coordinates.tolist()
        [[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]]
    """
    suffix, values, labels = points_suffix(path), np.asarray(points, np.float64), getattr(points, "labels", ())
    if values.shape[1:] not in ((2,), (3,)) or (values.shape[1] == 2 and suffix in (".fcsv", ".json")):
        raise ValueError(
            f"{path}: points need the shape (n, 3), or (n, 2) outside Slicer's formats, not {values.shape}."
        )
    lps, names = flip_vectors(values).tolist(), labels or [""] * len(values)
    if suffix == ".json":
        marks = [{"label": name, "position": point} for name, point in zip(names, lps, strict=True)]
        text = json.dumps(
            {"@schema": _SCHEMA, "markups": [{"type": "Fiducial", "coordinateSystem": "LPS", "controlPoints": marks}]},
            indent=1,
        )
    elif suffix == ".fcsv":
        buffer = io.StringIO()
        buffer.write("# Markups fiducial file version = 4.11\n# CoordinateSystem = LPS\n")
        buffer.write("# columns = id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID\n")
        rows = [
            [n, *point, 0, 0, 0, 1, 1, 1, 0, name, "", ""]
            for n, (name, point) in enumerate(zip(names, lps, strict=True), 1)
        ]
        csv.writer(buffer, lineterminator="\n").writerows(rows)
        text = buffer.getvalue()
    elif suffix in (".txt", ".pts"):
        text = f"point\n{len(lps)}\n" + "".join(" ".join(map(repr, point)) + "\n" for point in lps)
    else:
        # LPS tables get ANTs' column t, by which they are recognised again.
        is_lps = choose("coordinate system", coordinates, SYSTEMS)
        table = (
            [[*"xyz"[: values.shape[1]], *"t" * is_lps], *([*p, 0] for p in lps)]
            if is_lps
            else [list("xyz"[: values.shape[1]]), *values.tolist()]
        )
        text = csv_text(
            [[*row, name] for row, name in zip(table, ["label", *labels], strict=True)] if labels else table,
            "\t" if suffix == ".tsv" else ",",
        )
    write_text(path, text)
