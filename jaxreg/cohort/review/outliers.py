"""Which subjects stand out from their cohort, and in which measure."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

OUTLIER = 3.5
"""In robust standard deviations."""
LOW, HIGH, EITHER = -1, 1, 0


class Measure(NamedTuple):
    """A column of the summary.

    Attributes:
        side: which values are bad.
        least: the least deviation that counts as real, so that a uniform cohort does not flag a trifle.
        advice: what an outlier may mean.
        logarithmic: whether values are compared by their ratio.
    """

    heading: str
    side: int
    least: float
    advice: str
    logarithmic: bool = False


_HEADER = "Check the voxel size in its header."
_FIELD = "Look at its Jacobian map for tissue that was squeezed or blown up."
_COVERAGE = "The scan lacks part of the fixed image, which is hatched in its pictures."
MEASURES = {
    "similarity": Measure("Similarity", LOW, 0.01, "Look for noise, a ghost or another contrast."),
    "overlap": Measure("Overlap", LOW, 0.02, _COVERAGE),
    "dice": Measure("Dice", LOW, 0.01, "Its labels do not meet the fixed ones."),
    "min_jacobian": Measure("Least det J", LOW, 0.05, _FIELD),
    "log_jacobian_sd": Measure("SD of log det J", HIGH, 0.01, _FIELD),
    "scale": Measure("Scale", EITHER, 0.02, _HEADER, True),
    "stretch": Measure("Stretch", HIGH, 0.02, _HEADER),
    "coverage": Measure("Coverage", LOW, 0.02, _COVERAGE),
    "mismatch": Measure("Worst mismatch", HIGH, 0.1, "The ring in its picture marks the place.", True),
    "uncertainty": Measure("Uncertainty (mm)", HIGH, 0.1, "Its map is uncertainty.nii.gz.", True),
}
OF_LABELS = {
    "volume": Measure("Volume", EITHER, 0.05, "Look at that label in its warped image.", True),
    "coverage": Measure("Coverage", LOW, 0.025, "The scan lacks part of that label."),
}


class Deviation(NamedTuple):
    """By how many robust standard deviations a value lies on the bad side of the cohort's median, and in words."""

    size: float
    text: str
    advice: str


def _columns(row: Mapping[str, Any]) -> dict[str, Measure]:
    found = {name: measure for name, measure in MEASURES.items() if name in row}
    for column in row:
        kind, _, label = column.rpartition("_")
        if kind in OF_LABELS and label.lstrip("-").isdigit():
            found[column] = OF_LABELS[kind]._replace(heading=f"{OF_LABELS[kind].heading} of label {label}")
    return found


def deviations(rows: Sequence[Mapping[str, Any]]) -> list[dict[str, Deviation]]:
    """Compare each row with the others whose status is "ok". All rows have the same columns."""
    found: list[dict[str, Deviation]] = [{} for _ in rows]
    for name, (heading, side, least, advice, logarithmic) in _columns(rows[0]).items():
        given = {index: row[name] for index, row in enumerate(rows) if row["status"] == "ok" and row[name] is not None}
        if not given:
            continue
        values = np.array(list(given.values()), float)
        usual = np.median(values)
        offsets = np.log(np.maximum(values, 1e-12) / max(usual, 1e-12)) if logarithmic else values - usual
        sizes = (side * offsets if side else abs(offsets)) / max(least, 1.4826 * np.median(abs(offsets)))
        for index, value, size in zip(given, values, sizes.tolist(), strict=True):
            text = f"{heading} is {value:,.{_digits(usual)}f}, and the median {usual:,.{_digits(usual)}f}."
            found[index][name] = Deviation(size, text, advice)
    return found


def _digits(value: float) -> int:
    return 0 if abs(value) >= 100 else 2


def flagged(own: Mapping[str, Deviation]) -> list[str]:
    return [name for name, deviation in own.items() if deviation.size > OUTLIER]
