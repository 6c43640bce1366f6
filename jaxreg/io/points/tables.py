"""Points in a plain table, whose headings and titles say what the numbers mean."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxreg.core.notices import warn
from jaxreg.io.points.point_list import SYSTEMS, Points, coordinate, in_world, listed, unplaced
from jaxreg.io.text import Table, find_table, split_rows
from jaxreg.io.units import millimetres

_AXES = ("xyz", "xy", "ras", "lps")
_ANTS_COLUMNS = {"x", "y", "z", "t", "label", "comment", "mass", "volume", "count", ""}
_INDICES = re.compile(r"vox(els?)?|vx|px|pix(els?)?|index|indices|ijk")
_NEUTRAL = re.compile(r"mni\d*|tal(airach)?|world|scanner|physical|space|coord\w*|in")
"""Words in a heading that change nothing: these spaces are all RAS."""
_UNIT_LINE = re.compile(r"\bunits?\W{1,4}(\w+)|(?:\bin |[(\[])(\w{2,12})\b", re.IGNORECASE)


def _is_unit(word: str) -> bool:
    return bool(millimetres(word) or _INDICES.fullmatch(word))


def _axis_columns(columns: list[str]) -> dict[str, int] | None:
    """Return the column of each axis. A heading may carry its unit without brackets, as x_mm does."""
    parts = [re.fullmatch(r"(\w)(?:_in_|[_/,]+)(\w+)", name) for name in columns]
    found = {part[1]: index for index, part in enumerate(parts) if part and _is_unit(part[2])}
    found |= {name: index for index, name in enumerate(columns)}
    return next(({axis: found[axis] for axis in axes} for axes in _AXES if set(axes) <= found.keys()), None)


def _remarks(heading: str, path: Path) -> list[str]:
    """Return the words after the letter of an axis."""
    words = re.findall(r"[^\W_]+", heading.lower())[1:]
    words = [word for word in words if not (_NEUTRAL.fullmatch(word) and words != ["in"])]
    if not all(_is_unit(word) or word in SYSTEMS for word in words):
        warn(f"{path}: the heading {heading!r} is not understood. Its numbers are read as if it were a bare letter.")
    return words


def _titled(titles: str) -> list[str]:
    """Return the units and coordinate systems that the lines above the numbers state."""
    units = [(labelled or bare).lower() for labelled, bare in _UNIT_LINE.findall(titles)]
    return [*filter(_is_unit, units), *map(str.lower, re.findall(r"\b(?:LPS|RAS)\b", titles))]


def _only(kind: str, words: list[str], meaning: Any = str) -> str | None:
    if len({meaning(word) for word in words}) > 1:
        raise ValueError(f"it states more than one {kind}: {', '.join(sorted(set(words)))}. Keep one")
    return words[0] if words else None


def _is_ants(table: Table, path: Path) -> bool:
    """ANTs writes x,y,z,t in LPS, with a time that is 0 in a still image. Elsewhere t is a statistic."""
    if "t" not in table.columns:
        return False
    column = table.columns.index("t")
    times = [cells[column].replace(",", ".") for _, cells in table.rows]
    if all(re.fullmatch(r"[-+0.]*(e[-+]?\d+)?", time.lower()) for time in times):
        return True
    whole = all(re.fullmatch(r"\d*(\.0*)?", time) for time in times)
    like_ants = set(table.columns) <= _ANTS_COLUMNS
    if like_ants or whole:
        warn(
            f"{path} has a column t that is not 0, so it may or may not be ANTs'. It is read as "
            f'{"LPS" if like_ants and whole else "RAS"}. Give coordinates="lps" or "ras" (--coordinates in the shell).'
        )
    return like_ants and whole


def _labels(table: Table) -> list[str]:
    named = [table.columns.index(name) for name in ("label", "name") if name in table.columns]
    labels = [re.sub(r"^'(?=\s*[=+@-])", "", cells[named[0]]) for _, cells in table.rows] if named else []
    if len(labels) > 2 and labels[-1].lower() in ("total", "sum", "mean", "average"):
        raise ValueError(f"line {table.rows[-1].line} looks like a row of totals. Delete it, or rename that point")
    return labels


def _column(table: Table, *names: str) -> list[str]:
    columns = [table.columns.index(name) for name in names if name in table.columns]
    return [cells[columns[0]].lower() for _, cells in table.rows] if columns else []


def _in_millimetres(points: Points, remarks: list[list[str]], lps: bool, like: Any, path: Path) -> Points:
    """Apply what is stated of each axis. One with no unit of its own shares that of the others."""
    units = [_only("unit for an axis", list(filter(_is_unit, words)), millimetres) for words in remarks]
    stated = [unit for unit in units if unit]
    if not all(map(millimetres, stated)):
        _only("kind of unit", stated, lambda unit: bool(millimetres(unit)))
        if like is not None:
            return Points(in_world(points.coordinates, like), points.labels)
        warn(f"{path} holds voxel indices, which are taken for millimetres. Give their image as `like`.")
        return points
    shared = (_only("unit", stated, millimetres) if None in units else None) or "mm"
    sizes = np.array([millimetres(unit or shared) for unit in units])
    with np.errstate(over="ignore"):
        return listed((points.coordinates * sizes).tolist(), list(points.labels), lps)


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max(index for index, cell in enumerate(cells) if cell) + 1]


def read_table(text: str, lps: bool | None, like: Any, path: Path) -> Points:
    table = find_table(text, lambda columns: _axis_columns(columns) is not None)
    if table is None:
        lines = text.split("\n")
        general = _titled("\n".join(line for line in lines if line.lstrip().startswith("#")))
        text = "\n".join("" if line.lstrip().startswith("#") else line for line in lines)
        delimiter = next((mark for mark in ";\t," if mark in text), " ")
        rows = split_rows(text, delimiter)
        points = listed(
            [[coordinate(x, n, delimiter in ";\t") for x in _trimmed(cells)] for n, cells in rows], [], False
        )
        remarks = [general] * points.coordinates.shape[1]
    else:
        axes, labels = _axis_columns(table.columns) or {}, _labels(table)
        for index, defined in enumerate(_column(table, "defined")):  # Slicer writes the others at the origin.
            if defined in ("0", "false"):
                raise unplaced(labels[index] if labels else index + 1)
        values = [[coordinate(cells[c], n, table.delimiter != ",") for c in axes.values()] for n, cells in table.rows]
        points, cells = listed(values, labels, False), sorted(set(_column(table, "unit", "units")))
        general = _titled(table.titles) + list(filter(_is_unit, cells))
        remarks = [general + _remarks(table.headings[column], path) for column in axes.values()]
        lps = SYSTEMS.get("".join(axes), lps)
    if lps is None:
        system = _only("coordinate system", [word for words in remarks for word in words if word in SYSTEMS])
        lps = SYSTEMS[system] if system else table is not None and _is_ants(table, path)
    return _in_millimetres(points, remarks, lps, like, path)
