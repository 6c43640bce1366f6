"""What is measured of one registered subject, so that it can be set beside the others."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxreg.cohort.review.places import differences
from jaxreg.evaluation import regions
from jaxreg.evaluation.measures import dice, grey_copy, linear_scale
from jaxreg.image.background import background
from jaxreg.image.image import Image
from jaxreg.job import Job
from jaxreg.transforms import Affine, Transform
from jaxreg.transforms.composed import linear_part
from jaxreg.transforms.warping import jacobian_determinant, warp

COVERED = 0.9
"""The least share of a label that a scan must cover, for its volume to be given."""
_ROOM = 1 / 32


class Inspection(NamedTuple):
    """A registered pair, with small grey copies of both images on one grid. They are NaN where a scan has no data."""

    job: Job
    transform: Transform
    fixed: Image
    warped: Image

    @classmethod
    def of(cls, job: Job, transform: Transform, detect_padding: bool) -> "Inspection":
        fixed, moving = (grey_copy(subject.image, None, _ROOM, detect_padding) for subject in job.subjects)
        warped = warp(moving, transform, fixed, fill=np.nan, antialias=True)
        return cls(job, transform, fixed, warped.replace(data=np.asarray(warped.data)))

    def _wanted(self) -> np.ndarray:
        """Return where the fixed image has data that counts."""
        mask, same = self.job.fixed_mask, Affine.identity(self.fixed.ndim)
        return np.isfinite(self.fixed.data) & (mask is None or np.asarray(warp(mask, same, self.fixed).data) > 0)

    def measures(self) -> dict[str, Any]:
        """Return the measures of the whole subject, and its map of differences."""
        linear, wanted = linear_part(self.transform, self.fixed.ndim), self._wanted()
        lengths = np.linalg.svd(np.asarray(linear.matrix, np.float64)[:-1, :-1], compute_uv=False)
        both = wanted & np.isfinite(self.warped.data)
        tissue = abs(self.fixed.data - background(self.fixed)[0])
        ratios = abs(np.asarray(jacobian_determinant(self.transform, self.fixed).data)) / lengths.prod()
        return {
            "scale": linear_scale(linear),
            "stretch": float(lengths[0] / lengths[-1]),
            "coverage": float(tissue[both].sum() / max(tissue[wanted].sum(), 1e-12)),
            "differences": differences(self.fixed, self.warped, both, ratios),
        }

    def covered(self, like: Image) -> np.ndarray:
        """Return which voxels of an image in fixed space the moving scan has data for."""
        flags = self.warped.replace(data=np.isfinite(self.warped.data))
        return np.asarray(warp(flags, Affine.identity(like.ndim), like, "nearest").data) > 0

    def typical(self, errors: Image) -> float | None:
        """Return the median of a map over the tissue that it has values for."""
        values = np.asarray(warp(errors, Affine.identity(errors.ndim), self.fixed, "nearest", np.nan).data)
        weights = abs(self.fixed.data - background(self.fixed)[0])
        known = np.isfinite(values) & (weights > 0)
        if not known.any():
            return None
        return float(np.quantile(values[known], 0.5, weights=weights[known], method="inverted_cdf"))

    def by_label(
        self, ratios: Image, fixed: Image | None, moving: Image | None, warped: Image | None, errors: Image | None
    ) -> dict[str, dict[str, float | None]]:
        """Return the measures of each label. `ratios` is det J, and all images but the `moving` labels are on its grid.

        The regions are the fixed labels or, without those, the moving ones.
        """
        found: dict[int, dict[str, float | None]] = {}
        if (labels := fixed or warped) is None:
            return {}
        if regions.is_label_map(labels):
            sizes = regions.volumes(fixed or moving or labels)
            found = {name: {"volume": size} for name, size in sizes.items()}
            margins = {} if errors is None else regions.volume_margins(errors, labels)
            scale = linear_scale(linear_part(self.transform, ratios.ndim))
            for name, (ratio, share) in regions.means(labels, np.asarray(ratios.data), self.covered(labels)).items():
                volume = {"volume": sizes[name] * (1 if fixed is None else ratio), "volume_ratio": ratio}
                if name in margins:
                    factor = math.exp(min(margins[name] / scale, 10))
                    volume |= {"volume_ratio_low": ratio / factor, "volume_ratio_high": ratio * factor}
                found[name] = {key: x if share >= COVERED and math.isfinite(x) else None for key, x in volume.items()}
                found[name]["coverage"] = share
        if fixed is not None and warped is not None:
            scores = dice(fixed, warped)
            distances = regions.surface_distances(fixed, warped) if regions.is_label_map(fixed) else {}
            for name, score in scores.items():
                found.setdefault(name, {}).update(dice=score, surface_distance=distances.get(name))
        return {str(name): found[name] for name in sorted(found)}
