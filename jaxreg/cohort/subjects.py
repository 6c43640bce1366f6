"""Who is in a cohort: from paths or from a table, each with a name and a folder of its own."""

import collections
import dataclasses
import hashlib
import itertools
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxreg.core.names import choose
from jaxreg.io.files import PathLike, existing, reading, suffix_of
from jaxreg.io.images import SUFFIXES
from jaxreg.io.text import Row, find_table, read_text

_RESERVED = re.compile(r"summary\.csv|report\.html|(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Subject:
    """One pair of files in a cohort.

    Attributes:
        name: its row in the summary. Its folder has the same name, made safe.
        moving_labels: a label map that is warped along with the moving image.
        fixed_labels: with `moving_labels`, gives the summary a Dice score.
    """

    name: str
    fixed: PathLike
    moving: PathLike
    fixed_mask: PathLike | None = None
    moving_mask: PathLike | None = None
    fixed_labels: PathLike | None = None
    moving_labels: PathLike | None = None

    def files(self) -> dict[str, Path]:
        return {role: Path(path).expanduser() for role in _ROLES if (path := getattr(self, role)) is not None}


_ROLES = [field.name for field in dataclasses.fields(Subject)][1:]
_COLUMNS = {role: role for role in _ROLES} | {role.replace("_", ""): role for role in _ROLES}
_COLUMNS |= dict.fromkeys(["subject", "subject_id", "name", "id"], "subject") | {"labels": "moving_labels"}
_COLUMNS |= {
    "fixed_image": "fixed",
    "moving_image": "moving",
    "fixed_label": "fixed_labels",
    "moving_label": "moving_labels",
}


def names_for(paths: Sequence[PathLike]) -> list[str]:
    """Name files by their stems, with as many parent folders as tell them apart."""

    def parts(path: Path) -> list[str]:
        stem = path.name[: len(path.name) - len(suffix_of(path, SUFFIXES) or "")]
        return [*path.parts[1:-1], stem]

    split = [parts(Path(os.path.abspath(path))) for path in paths]  # noqa: PTH100  Links keep their own names.
    depths = [1] * len(split)
    while True:
        names = ["_".join(own[-depth:]) for own, depth in zip(split, depths, strict=True)]
        owners = collections.defaultdict(set)
        for name, own in zip(names, split, strict=True):
            owners[name].add(tuple(own))
        deeper = [
            min(depth + (len(owners[name]) > 1), len(own))
            for name, own, depth in zip(names, split, depths, strict=True)
        ]
        if deeper == depths:
            break
        depths = deeper
    taken: dict[str, None] = {}
    numbers: dict[str, Iterator[int]] = collections.defaultdict(lambda: itertools.count(2))
    for name in names:
        free = name
        while free in taken:
            free = f"{name}-{next(numbers[name])}"
        taken[free] = None
    return list(taken)


def folders_for(names: Sequence[str]) -> list[str]:
    """Return a distinct folder name for each subject that stays inside the output folder on any file system."""
    safe = [re.sub(r"[^\w.-]+", "_", unicodedata.normalize("NFC", name)).strip("._-")[:60] for name in names]
    counts = collections.Counter(folder.casefold() for folder in safe)
    return [
        folder
        if folder == name and folder and counts[folder.casefold()] == 1 and not _RESERVED.fullmatch(folder)
        else f"{folder.replace('.', '_') or 'subject'}-{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:8]}"
        for name, folder in zip(names, safe, strict=True)
    ]


def _path(cell: str, table: Path) -> Path:
    path = table.parent / Path(cell).expanduser()
    return path if path.exists() or "\\" not in cell else table.parent / cell.replace("\\", "/")


def read_subjects(table: PathLike, fixed: PathLike | None = None) -> list[Subject]:
    """Read a cohort from a CSV or TSV table, whose paths are relative to it.

    The columns are moving and, as needed, subject, fixed, fixed_mask, moving_mask, fixed_labels and moving_labels, in
    any order and letter case. Others are ignored, unless they look like a misspelling of these.

    Args:
        fixed: the fixed image of the rows that name none.
    """
    path = existing(table).absolute()
    with reading(path, "a table of subjects"):
        found = find_table(read_text(path), lambda columns: "moving" in map(_COLUMNS.get, columns))
        if found is None:
            raise ValueError("no row of it is a heading with a 'moving' column. Start it with: subject,fixed,moving")
        roles = [_COLUMNS.get(column) for column in found.columns]
        for column, role in zip(found.columns, roles, strict=True):
            if role is None and re.search(r"^(fix|mov).{0,40}(mask?|lab\w*)$|^masks?$", column):
                choose("column", column, dict.fromkeys(_ROLES))
            if role not in (None, "subject") and roles.count(role) > 1:
                raise ValueError(f"two of its columns stand for {role}")

        def entry(row: Row) -> dict[str, str]:
            cells = {role: cell for role, cell in reversed(list(zip(roles, row.cells, strict=False))) if role and cell}
            for role in ("moving", "fixed"):
                if role not in cells and (role == "moving" or fixed is None):
                    raise ValueError(f"line {row.line} names no {role} image")
            return cells

        entries = [entry(row) for row in found.rows if not (row.cells[0].startswith("#") and not any(row.cells[1:]))]
        if not entries:
            raise ValueError("it has a heading but no subjects")
        stems = names_for([_path(cells["moving"], path) for cells in entries])
        subjects = []
        for cells, stem in zip(entries, stems, strict=True):
            files: dict[str, Any] = {"fixed": fixed}
            files |= {role: _path(cell, path) for role, cell in cells.items() if role != "subject"}
            subjects.append(Subject(cells.get("subject", stem), **files))
        return subjects
