"""Text and tables as people and spreadsheets save them."""

import codecs
import collections
import csv
import io
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxreg.core.notices import warn

_MAX_BYTES = 1 << 30
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = ",;\t|"
_SPARSEST = 10
"""Short rows are filled up, to at most this many cells for each character of a large file."""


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
            warn(f"{path} is not Unicode, and was read as Windows-1252. If names look wrong, save it as UTF-8.")
    if "\0" in text.rstrip("\0"):
        raise ValueError("it is not a text file. Save a spreadsheet as CSV")
    return re.sub("\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\0\x1a"))


class Row(NamedTuple):
    line: int
    cells: list[str]


def column_name(cell: str) -> str:
    """Return a heading in lower case with underscores, without a unit in brackets."""
    return re.sub(r"[\s_-]+", "_", re.sub(r"[(\[][^(\[]*[)\]]", "", cell).strip("# \t\xa0").lower())


def split_rows(text: str, delimiter: str) -> list[Row]:
    """Return the rows that are not blank, with their cells trimmed."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    return [row for row in rows if any(row.cells)]


class Table(NamedTuple):
    """Rows of equal length, the columns' names as `column_name` gives them and as written, and the text above."""

    columns: list[str]
    rows: list[Row]
    delimiter: str
    headings: list[str]
    titles: str


def find_table(text: str, is_heading: Callable[[list[str]], bool]) -> Table | None:
    """Find the delimiter and the first row that make a heading. Title lines above it, and its repeats, are skipped."""
    for delimiter in _DELIMITERS:
        try:
            rows = split_rows(text, delimiter)
        except csv.Error as error:
            raise ValueError(
                f"it has a cell of over {csv.field_size_limit():,} characters, or an open quote"
            ) from error
        for index, row in enumerate(rows[:50]):
            columns = [column_name(cell) for cell in row.cells]
            if is_heading(columns):
                repeated = [name for name, count in collections.Counter(columns).items() if name and count > 1]
                if repeated:
                    raise ValueError(f"line {row.line} has the column {repeated[0]!r} twice")
                body = [r for r in rows[index + 1 :] if r.cells != row.cells]
                for line, cells in body:
                    if any(cells[len(columns) :]):
                        raise ValueError(
                            f"line {line} has more cells than the heading. Put quotes round a cell that "
                            f"holds {delimiter!r}"
                        )
                if len(columns) * len(body) > max(_SPARSEST * len(text), 1 << 20):
                    raise ValueError(f"its heading has {len(columns):,} columns, but its rows have far fewer cells")
                filled = [Row(r.line, r.cells + [""] * (len(columns) - len(r.cells))) for r in body]
                titles = "\n".join(" ".join(title.cells) for title in rows[:index])
                return Table(columns, filled, delimiter, row.cells, titles)
    return None


def printable(text: str, kept: str = "") -> str:
    """Spell out control characters but those `kept`, and the bytes of a file name that are not UTF-8, as in \\xfc."""

    def spelled(found: re.Match[str]) -> str:
        letter = chr(ord(found[0]) - 0xDC00) if "\udc80" <= found[0] <= "\udcff" else found[0]
        return letter if letter in kept else letter.encode("unicode_escape").decode()

    return re.sub("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]", spelled, text)


def csv_text(rows: Iterable[Sequence[Any]], delimiter: str = ",") -> str:
    """Return CSV in which no text can act as a spreadsheet formula."""

    def safe(cell: Any) -> Any:
        if not isinstance(cell, str):
            return cell
        return "'" * (cell.lstrip()[:1] in tuple("=+-@")) + printable(cell, "\t\n")

    buffer = io.StringIO()
    csv.writer(buffer, delimiter=delimiter, lineterminator="\n").writerows([safe(cell) for cell in row] for row in rows)
    return buffer.getvalue()
