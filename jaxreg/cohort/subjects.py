"""Who is in a cohort: from paths or from a table, each with a name and a folder of its own."""

import collections
import dataclasses
import hashlib
import itertools
import os
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxreg.core.names import choose
from jaxreg.io.files import PathLike, existing, reading, suffix_of
from jaxreg.io.images.formats import SUFFIXES
from jaxreg.io.text import Row, find_table, read_text
from jaxreg.registration.checks import as_pair

_RESERVED = re.compile(
    r"summary\.csv|recipe\.(toml|exempt.*)|report\.html|(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE
)


@dataclasses.dataclass(frozen=True)
class Subject:
    """One pair of files in a cohort.

    Attributes:
        name: its row in the summary. Its folder has the same name, made safe.
        moving_labels: a label map that is warped along with the moving image.
        fixed_labels: with `moving_labels`, gives the summary a Dice score. Neither changes the registration.
        also: (fixed, moving) pairs of further contrasts, as for `register`.
        guide: (fixed, moving) label maps that guide the registration, as `labels` does for `register`.
    """

    name: str
    fixed: PathLike
    moving: PathLike
    fixed_mask: PathLike | None = None
    moving_mask: PathLike | None = None
    fixed_labels: PathLike | None = None
    moving_labels: PathLike | None = None
    also: Sequence[tuple[PathLike, PathLike]] = ()
    guide: tuple[PathLike, PathLike] | None = None

    def files(self) -> dict[str, Path]:
        """Return its files, by the columns that a table has them in."""
        found = {role: getattr(self, role) for role in _SINGLE}
        pairs = {f"also_{number}": pair for number, pair in enumerate(self.also, 1)} | {"guide": self.guide}
        for name, pair in pairs.items():
            if pair is not None:
                both = as_pair(
                    pair, f"Subject {self.name}: {'guide' if name == 'guide' else 'each of also'}", "fixed, moving"
                )
                found |= {f"{side}_{name}": path for side, path in zip(_SIDES, both, strict=True)}
        return {role: Path(path).expanduser() for role, path in found.items() if path is not None}


def subject_of(name: str, files: Mapping[str, Any]) -> Subject:
    """Return the subject that has these `files`."""
    pairs = {}
    for key in sorted({role.partition("_")[2] for role in files if role not in _SINGLE}, key=lambda x: (len(x), x)):
        if missing := [side for side in _SIDES if f"{side}_{key}" not in files]:
            raise ValueError(f"has half a pair: {missing[0]}_{key.removesuffix('_1')} is missing")
        pairs[key] = files[f"fixed_{key}"], files[f"moving_{key}"]
    guide = pairs.pop("guide", None)
    return Subject(name, **{r: files[r] for r in _SINGLE if r in files}, also=tuple(pairs.values()), guide=guide)


_SIDES = ("fixed", "moving")
_SINGLE = ["fixed", "moving", "fixed_mask", "moving_mask", "fixed_labels", "moving_labels"]
_ROLES = [*_SINGLE, "fixed_guide", "moving_guide"]
_COLUMNS = {role: role for role in _ROLES} | {role.replace("_", ""): role for role in _ROLES}
_COLUMNS |= dict.fromkeys(["subject", "subject_id", "name", "id"], "subject") | {"labels": "moving_labels"}
_COLUMNS |= {
    "fixed_image": "fixed",
    "moving_image": "moving",
    "fixed_label": "fixed_labels",
    "moving_label": "moving_labels",
}
_COLUMNS |= {f"{side}_guide_labels": f"{side}_guide" for side in _SIDES}
_OF_A_GROUP = dict.fromkeys(["image", "atlas"], "moving") | {"mask": "moving_mask", "label": "moving_labels"}
"""Further names, for a table of single images."""
_NEAR_A_COLUMN = re.compile(r"^(fix|mov).{0,40}(mask?|lab\w*|also\w*|guide?s?)$|^masks?$|^(also|guide)\w*(fix|mov)")


def _role(column: str, known: Mapping[str, str]) -> str | None:
    """Return what a column holds, or None if it is one of the user's own."""
    if also := re.fullmatch(r"(fixed|moving)_?also_?(\d{0,3})", column):
        return f"{also[1]}_also_{int(also[2] or 1)}"
    if column not in known and _NEAR_A_COLUMN.search(column):
        choose("column", column, dict.fromkeys([*_ROLES, "fixed_also", "moving_also"]))
    return known.get(column)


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


def subjects_of(given: Sequence[Subject | PathLike], fixed: PathLike, **defaults: Any) -> list[Subject]:
    """Return subjects with distinct names and absolute paths. `defaults` are files for those that have none."""
    names, found = iter(names_for([x for x in given if not isinstance(x, Subject)])), []
    for subject in (x if isinstance(x, Subject) else Subject(next(names), fixed, x) for x in given):
        subject = dataclasses.replace(subject, **{role: getattr(subject, role) or x for role, x in defaults.items()})
        found.append(subject_of(str(subject.name), {role: x.absolute() for role, x in subject.files().items()}))
    for name, count in collections.Counter(subject.name for subject in found).most_common(1):
        if count > 1:
            raise ValueError(f"{count} subjects are named {name!r}. Give each a name of its own.")
    return found


def folders_for(names: Sequence[str]) -> list[str]:
    """Return a distinct folder name for each subject that stays inside the output folder on any file system."""
    safe = [re.sub(r"[^\w.-]+", "_", unicodedata.normalize("NFC", name)).strip("._-")[:60] for name in names]
    counts = collections.Counter(folder.casefold() for folder in safe)
    digests = [hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()[:8] for name in names]
    return [
        folder
        if folder == name and folder and counts[folder.casefold()] == 1 and not _RESERVED.fullmatch(folder)
        else f"{folder.replace('.', '_') or 'subject'}-{digest}"
        for name, folder, digest in zip(names, safe, digests, strict=True)
    ]


def _path(cell: str, table: Path) -> Path:
    path = table.parent / Path(cell).expanduser()
    return path if path.exists() or "\\" not in cell else table.parent / cell.replace("\\", "/")


def read_subjects(table: PathLike, fixed: PathLike | None = None) -> list[Subject]:
    """Read a cohort from a CSV or TSV table, whose paths are relative to it.

    The columns are moving and, as needed, subject, fixed, and fixed_ or moving_ before mask, labels, guide, also,
    also_2 and so on, in any order and letter case. Others are ignored, unless they look like a misspelling of these.

    Args:
        table: the path of the table.
        fixed: the fixed image of the rows that name none.

    Returns:
        A `Subject` for each row, to give to `register_cohort`.

    Examples:
        >>> jaxreg.save_image(fixed, "atlas.nii")
        >>> jaxreg.save_image(moving, "a.nii")
        >>> with open("subjects.csv", "w") as table:
        ...     print("subject,moving", file=table)
        ...     print("anna,a.nii", file=table)
        >>> [subject.name for subject in jaxreg.cohort.read_subjects("subjects.csv", "atlas.nii")]
        ['anna']
    """
    return _read(table, fixed, _COLUMNS, "'moving' column. Start it with: subject,fixed,moving")


def read_group(table: PathLike) -> list[Subject]:
    """Read a table of images with their masks and labels, as the moving side of subjects that have no fixed one."""
    return _read(table, "", _COLUMNS | _OF_A_GROUP, "column 'image'. Start it with: subject,image,labels")


def _read(table: PathLike, fixed: PathLike | None, known: Mapping[str, str], needed: str) -> list[Subject]:
    path = existing(table).absolute()
    with reading(path, "a table of subjects"):
        found = find_table(read_text(path), lambda columns: "moving" in map(known.get, columns))
        if found is None:
            raise ValueError(f"no row of it is a heading with a {needed}")
        roles = [_role(column, known) for column in found.columns]
        for role in roles:
            if role not in (None, "subject") and roles.count(role) > 1:
                raise ValueError(f"two of its columns stand for {role}")

        def entry(row: Row) -> dict[str, str]:
            cells = {role: cell for role, cell in reversed(list(zip(roles, row.cells, strict=False))) if role and cell}
            for role in ("moving", "fixed"):
                if role not in cells and (role == "moving" or fixed is None):
                    raise ValueError(f"line {row.line} names no {role} image")
            return cells

        rows = [row for row in found.rows if not (row.cells[0].startswith("#") and not any(row.cells[1:]))]
        entries = list(map(entry, rows))
        if not entries:
            raise ValueError("it has a heading but no subjects")
        stems = names_for([_path(cells["moving"], path) for cells in entries])
        subjects = []
        for row, cells, stem in zip(rows, entries, stems, strict=True):
            files: dict[str, Any] = {"fixed": fixed}
            files |= {role: _path(cell, path) for role, cell in cells.items() if role != "subject"}
            try:
                subjects.append(subject_of(cells.get("subject", stem), files))
            except ValueError as error:
                raise ValueError(f"line {row.line} {error}") from None
        return subjects
