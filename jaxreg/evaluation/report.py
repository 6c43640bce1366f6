"""What report.json says of a registration."""

from typing import Any

import numpy as np

from jaxreg.backend.fingerprint import BUILD
from jaxreg.evaluation.measures import agreement
from jaxreg.image.image import Image
from jaxreg.io.results import REPORT_VERSION
from jaxreg.optim import Stop
from jaxreg.registration.result import Result
from jaxreg.version import __version__


def describe(fixed: Image, moving: Image, result: Result) -> dict[str, Any]:
    """Return the contents of report.json."""
    similarity, overlap = agreement(fixed, moving, result.transform)
    levels = [
        {
            "model": level.model,
            "shrink": level.shrink,
            "iterations": int(level.iterations),
            "stop": Stop(int(level.stop)).name.lower(),
            "costs": [float(f"{cost:.7g}") for cost in np.asarray(level.costs).tolist() if np.isfinite(cost)],
        }
        for level in result.history
    ]
    return {
        "format": "jaxreg-report",
        "version": REPORT_VERSION,
        "jaxreg": __version__,
        "build": BUILD,
        "status": str(result.status),
        "doubts": {str(doubt): doubt.message for doubt in result.doubts},
        "min_jacobian": float(result.min_jacobian) if np.isfinite(result.min_jacobian) else None,
        "mirrored": bool(result.mirrored),
        "stiffness": float(result.stiffness),
        "left_out": {name: round(float(share), 4) for name, share in result.left_out.items()},
        "similarity_before": agreement(fixed, moving, None)[0],
        "similarity": similarity,
        "overlap": overlap,
        "levels": levels,
    }
