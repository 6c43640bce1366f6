"""Each subject's worst place: where it differs most from the fixed image, beyond what is usual there in the cohort."""

import base64
import collections
from collections.abc import Sequence
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from jaxreg.evaluation.cells import Cells
from jaxreg.image.image import Image

_BINS, _SIDE = 24, 20
"""Of the intensities, and about how many cells a map has along each axis."""
_PLACE = 1 / 24
"""The deviation of the Gaussian that a place is seen through, as a share of the image's side."""
_TRIFLE = 0.04
"""A difference that does not matter, even where the other subjects have none. Intensities span about [0, 1]."""
_FEWEST, _USUAL = 4, 0.75
"""With so many subjects on one fixed image, this quantile of their differences is what is usual at a place."""


def _unexplained(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the square of what is left of one image's values, after the best function of the other's."""
    bins = np.clip(others * _BINS, 0, _BINS).astype(int)
    counts = np.bincount(bins)
    centres, means = (np.bincount(bins, x)[counts > 0] / counts[counts > 0] for x in (others, values))
    return (values - np.interp(others, centres, means)) ** 2


def differences(fixed: Image, warped: Image, both: np.ndarray, ratios: np.ndarray) -> dict[str, Any]:
    """Return a coarse map of the difference that no change of contrast explains, in the form of measures.json.

    `both` says where it is known, and `ratios` is det J of the deformation. What that has squeezed away, as it does a
    hole, counts at its own size.
    """
    side, squares = both.size ** (1 / both.ndim), np.zeros(both.shape, np.float32)
    cells, ours, theirs = Cells.of(fixed, max(side / _SIDE, 2)), fixed.data[both], warped.data[both]
    if both.any():
        squares[both] = (_unexplained(ours, theirs) + _unexplained(theirs, ours)) / 2 * np.maximum(ratios[both], 1)
    mean, share = (
        cells.blurred(cells.sums(x), cells.voxel * max(_PLACE * side, 1.5), "constant") / cells.sizes.prod()
        for x in (squares, both.astype(np.float32))
    )
    values = np.where(share > share.max() / 2, np.sqrt(mean), np.nan).astype("<f2")
    packed = base64.b64encode(values.tobytes()).decode()
    return {"shape": list(values.shape), "affine": cells.affine_on(fixed).tolist(), "values": packed}


def _excesses(maps: np.ndarray) -> np.ndarray:
    """Return each of some flat maps over what is usual. That is never taken for less than half the overall median."""
    counts, typical = np.isfinite(maps).sum(0), np.nanmedian(maps) + _TRIFLE
    usual = np.sort(maps, 0)[(_USUAL * np.maximum(counts - 1, 0)).astype(int), np.arange(maps.shape[1])]
    if (counts >= _FEWEST).any():
        return np.where(counts >= _FEWEST, maps / (usual + typical / 2), np.nan)
    return maps / (1.5 * typical)


def located(reports: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return the reports with their "differences" turned into a "mismatch" and its "worst_place".

    The mismatch is 1 if a subject differs nowhere more than is usual.
    """
    groups, found = collections.defaultdict(list), [dict(report) for report in reports]
    for report in found:
        if own := report.pop("differences", None):
            values = np.frombuffer(base64.b64decode(own["values"]), "<f2")
            if np.isfinite(values).any():
                groups[report.get("fixed"), str(own["affine"]), *own["shape"]].append((report, own, values))
    for members in groups.values():
        excesses = _excesses(np.array([values for *_, values in members], np.float32))
        for (report, own, values), excess in zip(members, excesses, strict=True):
            excess = excess if np.isfinite(excess).any() else _excesses(values[None].astype(np.float32))[0]
            place = apply_affine(own["affine"], np.unravel_index(np.nanargmax(excess), own["shape"]))
            report |= {"mismatch": max(float(np.nanmax(excess)), 1.0), "worst_place": place.round(2).tolist()}
    return found
