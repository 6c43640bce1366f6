"""Finding the first alignment, and scoring any alignment. The driver uses these names and no others."""

from jaxreg.start.choice import find_start
from jaxreg.start.discrete import search_motion
from jaxreg.start.prior import CHANCE, clearly_below
from jaxreg.start.scene import Scene, scene_of
from jaxreg.start.score import MatchScore, got_worse, is_unsupported, score_match
from jaxreg.start.unshared import without_unshared

__all__ = [
    "CHANCE",
    "MatchScore",
    "Scene",
    "clearly_below",
    "find_start",
    "got_worse",
    "is_unsupported",
    "scene_of",
    "score_match",
    "search_motion",
    "without_unshared",
]
