"""A cohort's summary table, and its page."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxreg.cohort.review import outliers, page
from jaxreg.io.text import csv_text, printable
from jaxreg.io.writing import write_text

SUMMARY, PAGE = "summary.csv", "report.html"
PICTURES = "_pictures"
"""For the pictures that no subject's folder holds. No subject's folder starts with an underscore."""
_VERSION = 2

_FIRST = ["subject", "status", "cause", "flags", "similarity", "overlap", "dice", "min_jacobian", "log_jacobian_sd"]
_FIRST += ["folder", "fixed", "moving", "format_version", "doubts", "warnings", "build", "outdated"]
"""With the volume ratios after them, these are the columns of version 1."""
_ALWAYS, _IF_MEASURED = ["scale", "stretch", "coverage", "mismatch"], ["uncertainty", "weight"]
_UNCHECKED = {"unchecked": "An earlier release made this result, and did not look for doubts. Redo it with --refresh."}


def table(reports: Sequence[dict[str, Any]]) -> list[page.Entry]:
    """Return each subject's row, with what the page says of it."""
    labels = [report.get("labels", {}) for report in reports]
    names = sorted({name for own in labels for name in own}, key=int)
    kinds = [kind for kind in page.OF_LABELS if any(kind in found for own in labels for found in own.values())]
    further = _ALWAYS + [column for column in _IF_MEASURED if any(column in report for report in reports)]
    rows = []
    for report, own in zip(reports, labels, strict=True):
        by_kind = [{f"{kind}_{name}": own.get(name, {}).get(kind) for name in names} for kind in kinds]
        row = {column: report.get(column) for column in _FIRST}
        row |= {"format_version": _VERSION, "outdated": int(bool(row["outdated"]))}
        for part in (*by_kind[:1], {column: report.get(column) for column in further}, *by_kind[1:]):
            row |= part
        rows.append(row)
    entries = []
    for row, report, deviations in zip(rows, reports, outliers.deviations(rows), strict=True):
        doubts = report.get("doubts", _UNCHECKED if report["status"] == "ok" else {})
        warned, flags = report.get("warnings", []), outliers.flagged(deviations)
        row |= {"warnings": " ".join(warned), "flags": " ".join(flags), "doubts": " ".join(doubts)}
        shown = report.get("pictures", []), report.get("worst_place"), report.get("labels", {})
        entries.append(page.Entry(row, deviations, doubts, warned, *shown))
    return entries


def _cell(value: Any) -> Any:
    return round(value, 5) if isinstance(value, float) else printable(value) if isinstance(value, str) else value


def summarize(reports: Sequence[dict[str, Any]], output: Path) -> list[dict[str, Any]]:
    """Write the table, in the cohort's order, and the page, worst first. Return the table's rows."""
    entries = table(reports)
    rows = [entry.row for entry in entries]
    write_text(output / PAGE, page.render(entries))
    write_text(output / SUMMARY, csv_text([list(rows[0]), *(list(map(_cell, row.values())) for row in rows)]))
    return rows


def picture_of(name: str, kind: str) -> str:
    return f"{PICTURES}/{name}-{kind}"


def remove_pictures(output: Path) -> None:
    for file in (output / PICTURES).glob("*.png"):
        file.unlink()
    with contextlib.suppress(OSError):
        (output / PICTURES).rmdir()
