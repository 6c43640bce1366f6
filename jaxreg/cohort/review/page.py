"""A cohort's page. Its table reads without scripts; page.js sorts it, filters it and draws the distributions."""

import html
import importlib.resources
import json
import urllib.parse
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxreg.cohort.review.outliers import MEASURES, OUTLIER, Deviation, flagged
from jaxreg.io.text import printable

OF_LABELS = {
    "volume_ratio": "Volume ratio",
    "volume_ratio_low": "Ratio, low",
    "volume_ratio_high": "Ratio, high",
    "volume": "Volume (mm³)",
    "coverage": "Covered",
    "dice": "Label's Dice",
    "surface_distance": "Surface distance (mm)",
}
"""The headings of a label's measures, in the order of their columns in the summary."""
_HEADINGS = {name: measure.heading for name, measure in MEASURES.items()} | {"weight": "Weight"}
_MOST_NOTES = 4


class Entry(NamedTuple):
    """One subject. `pictures` are paths within the output folder: an overview, and then its worst place."""

    row: dict[str, Any]
    deviations: Mapping[str, Deviation]
    doubts: Mapping[str, str]
    warnings: Sequence[str]
    pictures: Sequence[str]
    place: Sequence[float] | None
    labels: Mapping[str, Mapping[str, float | None]]

    def rank(self) -> tuple[bool, bool, float]:
        """Failures come first, then the subjects in doubt, then those that stand out most."""
        worst = max((deviation.size for deviation in self.deviations.values()), default=0)
        return self.row["status"] == "ok", not self.doubts, -worst


def tally(rows: Sequence[dict[str, Any]]) -> str:
    """Count the subjects that need a look."""
    first, *counts = (sum(bool(row[key]) for row in rows) for key in ("flags", "doubts", "warnings", "outdated"))
    others = dict(zip(("in doubt", "with warnings", "kept from another release"), counts, strict=True))
    return ", ".join([f"{first} flagged", *(f"{count} {what}" for what, count in others.items() if count)])


def _text(value: str) -> str:
    return html.escape(printable(value))


def _notes(entry: Entry) -> list[tuple[str, str]]:
    """Return what there is to say of a subject, the weightiest first."""
    row, deviations = entry.row, entry.deviations
    # A fault of the whole subject comes before the labels that it affects.
    flags = sorted(flagged(deviations), key=lambda x: (x not in MEASURES, -deviations[x].size))
    notes = [(row["status"], row["cause"] or "")] * (row["status"] != "ok") + list(entry.doubts.items())
    notes += [(name, f"{deviations[name].text} {deviations[name].advice}") for name in flags[:_MOST_NOTES]]
    notes += [("also flagged", ", ".join(flags[_MOST_NOTES:]))] * (len(flags) > _MOST_NOTES)
    notes += [("warning", text) for text in entry.warnings]
    return notes + [("another release", "It made this result. Redo it with --refresh.")] * row["outdated"]


def _least_usual(entry: Entry) -> str:
    """Say what gives a subject its row, if there is nothing else to say of it."""
    if (worst := max(entry.deviations.values(), default=None)) is None:
        return ""
    return f'<p class="aside">Least usual: {_text(worst.text)} That is {max(worst.size, 0):.1f} deviations.</p>'


def _pictures(entry: Entry) -> str:
    place = "" if entry.place is None else f", at {', '.join(f'{x:.0f}' for x in entry.place)} mm"
    captions = ["Not registered" if entry.row["similarity"] is None else "Overlay", f"Worst place{place}"]
    figures = []
    for path, caption in zip(map(urllib.parse.quote, entry.pictures), captions, strict=False):
        picture = f'<img loading="lazy" src="{path}" alt="{caption}: {_text(entry.row["subject"])}">'
        figures.append(f'<figure><a href="{path}">{picture}</a><figcaption>{caption}</figcaption></figure>')
    return "".join(figures) or "No image could be read."


def _row(entry: Entry, columns: Sequence[str]) -> str:
    """Return a subject's lines: its numbers, and under them its pictures and notes."""
    row, notes, flags = entry.row, _notes(entry), flagged(entry.deviations)
    kind = "failed" if row["status"] != "ok" else "look" if notes else "fine"
    cells = [
        f'<th scope="row">{_text(row["subject"])}</th><td>{"needs a look" if kind == "look" else row["status"]}</td>'
    ]
    for name in columns:
        number = "" if row[name] is None else f"{row[name]:.3f}"
        cells.append(
            f'<td class="number flag">⚠ {number}</td>' if name in flags else f'<td class="number">{number}</td>'
        )
    said = "".join(f"<p><b>{_text(name)}</b>: {_text(text)}</p>" for name, text in notes)
    said = f'<div class="notes">{said}</div>' if notes else _least_usual(entry)
    detail = f'<td colspan="99"><div class="detail">{_pictures(entry)}{said}</div></td>'
    return f'<tbody class="{kind}"><tr>{"".join(cells)}</tr><tr>{detail}</tr></tbody>'


def _data(entries: Sequence[Entry], columns: Sequence[str]) -> str:
    """Return the numbers as JSON, a list for each column, in the order of the page."""

    def column(name: str, heading: str) -> dict[str, Any]:
        values = [None if (x := entry.row[name]) is None else float(f"{x:.6g}") for entry in entries]
        flags = [
            n for n, entry in enumerate(entries) if name in entry.deviations and entry.deviations[name].size > OUTLIER
        ]
        return {"heading": heading, "values": values, "flagged": flags}

    names, present = sorted({name for entry in entries for name in entry.labels}, key=int), entries[0].row
    labels = {
        name: [column(f"{kind}_{name}", heading) for kind, heading in OF_LABELS.items() if f"{kind}_{name}" in present]
        for name in names
    }
    return json.dumps({"columns": [column(name, _HEADINGS[name]) for name in columns], "labels": labels})


def render(entries: Sequence[Entry]) -> str:
    entries, rows = sorted(entries, key=Entry.rank), [entry.row for entry in entries]
    columns = [name for name in _HEADINGS if any(row.get(name) is not None for row in rows)]
    files = importlib.resources.files(__package__)
    template, style, script = ((files / f"page.{kind}").read_text(encoding="utf-8") for kind in ("html", "css", "js"))
    return template.format(
        style=style,
        script=script,
        counts=f"{len(rows)} subjects: {sum(row['status'] != 'ok' for row in rows)} failed, {tally(rows)}",
        outlier=OUTLIER,
        headings="".join(f'<th scope="col" class="number">{_HEADINGS[name]}</th>' for name in columns),
        rows="\n".join(_row(entry, columns) for entry in entries),
        data=_data(entries, columns),
    )
