"""A cohort's summary table and its HTML report."""

import html
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxreg.image.preview import data_url
from jaxreg.io.text import csv_text, printable
from jaxreg.io.writing import write_text

SUMMARY, PAGE = "summary.csv", "report.html"

# For each measure: its heading, the sign of its bad direction, and the least spread that counts as real.
_MEASURES = {
    "similarity": ("Similarity", -1, 0.01),
    "overlap": ("Overlap", -1, 0.02),
    "dice": ("Dice", -1, 0.01),
    "min_jacobian": ("Least det J", -1, 0.05),
    "log_jacobian_sd": ("SD of log det J", 1, 0.01),
}
_COLUMNS = ["subject", "status", "cause", "flags", *_MEASURES, "folder", "fixed", "moving", "format_version"]
_COLUMNS += ["doubts", "warnings", "build", "outdated"]
_UNCHECKED = {"unchecked": "An earlier release made this result, and did not look for doubts. Redo it with --refresh."}
_OUTLIER = 3.5

_STYLE = """
body { font: 15px system-ui, sans-serif; margin: 1.5rem; color: #1b1b1b; background: #fff }
table { border-collapse: collapse } th, td { padding: .4rem .7rem; border-bottom: 1px solid #ddd; text-align: left }
thead th { position: sticky; top: 0; background: #f2f2f2 } tbody th { overflow-wrap: anywhere; max-width: 16rem }
.number { text-align: right; font-variant-numeric: tabular-nums } .flag { background: #ffe3a3; font-weight: 600 }
td p { max-width: 24rem; margin: .3rem 0 } span.flag { white-space: nowrap }
.failed { background: #fde0de } img { display: block } p { max-width: 60rem }
"""


def _deviations(rows: Sequence[dict[str, Any]]) -> list[dict[str, float]]:
    """Return how many robust standard deviations each measure lies on the bad side of the cohort's median."""
    found: list[dict[str, float]] = [{} for _ in rows]
    for name, (_, sign, least) in _MEASURES.items():
        values = {index: row[name] for index, row in enumerate(rows) if row["status"] == "ok" and row[name] is not None}
        if values:
            median = np.median(list(values.values()))
            spread = max(least, 1.4826 * np.median(np.abs(np.array(list(values.values())) - median)))
            for index, value in values.items():
                found[index][name] = float(sign * (value - median) / spread)
    return found


def _page_row(row: dict[str, Any], output: Path) -> str:
    thumbnail, flags = output / row["folder"] / "thumbnail.png", row["flags"].split()
    name, note = html.escape(printable(row["subject"])), html.escape(row["cause"] or "")
    doubts = "".join(f'<br><span class="flag">⚠ {html.escape(name)}</span>' for name in row["doubts"])
    note += "".join(f"<p><b>{html.escape(name)}</b>: {html.escape(text)}</p>" for name, text in row["doubts"].items())
    note += "".join(f"<p><b>warning</b>: {html.escape(text)}</p>" for text in row["warnings"])
    doubts += '<br><span class="flag">⚠ warning</span>' * bool(row["warnings"])
    doubts += '<br><span class="flag">⚠ another release</span>' * row["outdated"]
    cells = [
        f'<th scope="row">{name}</th>',
        f"<td>{html.escape(row['status'])}{'<br>needs a look' if flags or doubts else ''}{doubts}</td>",
    ]
    if row["similarity"] is None:
        cells.append(f'<td colspan="{len(_MEASURES) + 1}">{note}</td>')
    else:
        for key in _MEASURES:
            text = "" if row[key] is None else f"{row[key]:.3f}"
            cells.append(
                f'<td class="number flag">⚠ {text}</td>' if key in flags else f'<td class="number">{text}</td>'
            )
        cells.append(f'<td><img alt="Overlay of {name}" src="{data_url(thumbnail.read_bytes())}">{note}</td>')
    return f'<tr class="{"ok" if row["status"] == "ok" else "failed"}">{"".join(cells)}</tr>'


def tally(rows: Sequence[dict[str, Any]]) -> str:
    """Count the subjects that need a look."""
    flagged, *counts = (sum(bool(row[key]) for row in rows) for key in ("flags", "doubts", "warnings", "outdated"))
    others = dict(zip(("in doubt", "with warnings", "kept from another release"), counts, strict=True))
    return ", ".join([f"{flagged} flagged", *(f"{count} {what}" for what, count in others.items() if count)])


def _page(rows: Sequence[dict[str, Any]], output: Path) -> str:
    failed = sum(row["status"] != "ok" for row in rows)
    counts = f"{len(rows)} subjects: {failed} failed, {tally(rows)}"
    headings = "".join(f'<th class="number">{heading}</th>' for heading, *_ in _MEASURES.values())
    body = "\n".join(_page_row(row, output) for row in rows)
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>jaxreg cohort report</title><style>{_STYLE}</style></head><body>
<h1>Cohort report</h1>
<p><strong>{counts}.</strong> The worst come first. A value marked ⚠
is more than {_OUTLIER} robust standard deviations on the bad side of the cohort's median. Thumbnails show the fixed
image in magenta and the warped one in green: grey where they agree. A volume is cut in
the axial, coronal and sagittal planes. Colour pictures follow their overlay, the fixed one first.</p>
<table><thead><tr><th>Subject</th><th>Status</th>{headings}<th>Overlay</th></tr></thead><tbody>
{body}
</tbody></table></body></html>
"""


def _cell(value: Any) -> Any:
    return round(value, 5) if isinstance(value, float) else printable(value) if isinstance(value, str) else value


def summarize(reports: Sequence[dict[str, Any]], output: Path) -> list[dict[str, Any]]:
    """Write the table, in the cohort's order, and the page, worst first. Return the table's rows."""
    rows = [{column: report.get(column) for column in _COLUMNS} | {"format_version": 1} for report in reports]
    labels = sorted({label for report in reports for label in report.get("volume_ratios", {})}, key=int)
    for row, report in zip(rows, reports, strict=True):
        row["outdated"] = int(bool(row["outdated"]))
        row |= {f"volume_ratio_{label}": report.get("volume_ratios", {}).get(label) for label in labels}
    deviations = _deviations(rows)
    doubts = [report.get("doubts", _UNCHECKED if report["status"] == "ok" else {}) for report in reports]
    warned = [report.get("warnings", []) for report in reports]
    for row, own, doubted, messages in zip(rows, deviations, doubts, warned, strict=True):
        row["warnings"] = " ".join(messages)
        row["flags"] = " ".join(name for name, deviation in own.items() if deviation > _OUTLIER)
        row["doubts"] = " ".join(doubted)
    cells = [list(map(_cell, row.values())) for row in rows]
    write_text(output / SUMMARY, csv_text([list(rows[0]), *cells]))
    # Failures come first, and then the subjects in doubt.
    ranks = [
        (bool(own), not doubted, -max(own.values(), default=0)) for own, doubted in zip(deviations, doubts, strict=True)
    ]
    order = sorted(range(len(rows)), key=ranks.__getitem__)
    page = _page([rows[n] | {"doubts": doubts[n], "warnings": warned[n]} for n in order], output)
    write_text(output / PAGE, printable(page, "\n"))
    return rows
