"""Text and tables as people and spreadsheets save them."""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

_MAX_BYTES = 1 << 30
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = ",;\t|"


def read_text(path: Path) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with or without a byte-order mark.

    Anything else is Windows-1252, with a warning.
    """
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"it is over the limit of {_MAX_BYTES:,} bytes for a text file")
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
        if "\0" not in text:
            warnings.warn(
                f"{path} is not Unicode, and was read as Windows-1252. If names look wrong, save it as UTF-8.",
                stacklevel=2,
            )
    if "\0" in text.rstrip("\0"):
        raise ValueError("it is not a text file. Save a spreadsheet as CSV")
    return re.sub("\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\0\x1a"))


class Row(NamedTuple):
    line: int
    cells: list[str]


def column_name(cell: str) -> str:
    """Return a heading in lower case with underscores, without a unit in brackets."""
    return re.sub(r"[\s_-]+", "_", re.sub(r"[(\[].*[)\]]", "", cell).strip("# \t\xa0").lower())


def split_rows(text: str, delimiter: str) -> list[Row]:
    """Return the rows that are not blank, with their cells trimmed."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    return [row for row in rows if any(row.cells)]


class Table(NamedTuple):
    columns: list[str]
    rows: list[Row]
    delimiter: str


def find_table(text: str, is_heading: Callable[[list[str]], bool]) -> Table | None:
    """Find the delimiter and the first row that make a heading. Title lines above it, and its repeats, are skipped."""
    for delimiter in _DELIMITERS:
        rows = split_rows(text, delimiter)
        for index, row in enumerate(rows[:50]):
            columns = [column_name(cell) for cell in row.cells]
            if is_heading(columns):
                repeated = [name for name in columns if name and columns.count(name) > 1]
                if repeated:
                    raise ValueError(f"line {row.line} has the column {repeated[0]!r} twice")
                body = [r for r in rows[index + 1 :] if r.cells != row.cells]
                for line, cells in body:
                    if any(cells[len(columns) :]):
                        raise ValueError(
                            f"line {line} has more cells than the heading. Put quotes round a cell that "
                            f"holds {delimiter!r}"
                        )
                return Table(
                    columns, [Row(r.line, r.cells + [""] * (len(columns) - len(r.cells))) for r in body], delimiter
                )
    return None


def csv_text(rows: Iterable[Sequence[Any]], delimiter: str = ",") -> str:
    """Return CSV in which no text can act as a spreadsheet formula."""

    def safe(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@") else cell

    buffer = io.StringIO()
    csv.writer(buffer, delimiter=delimiter, lineterminator="\n").writerows([safe(cell) for cell in row] for row in rows)
    return buffer.getvalue()
