"""Finding the first alignment, and scoring any alignment. The driver uses these names and no others."""

from jaxreg.start.choice import find_start
from jaxreg.start.discrete import search_motion
from jaxreg.start.prior import chance_level, clearly_below
from jaxreg.start.scene import Scene, scene_of
from jaxreg.start.score import MatchScore, is_unsupported, judge_change, score_match
from jaxreg.start.unshared import without_unshared

__all__ = [
    "MatchScore",
    "Scene",
    "chance_level",
    "clearly_below",
    "find_start",
    "is_unsupported",
    "judge_change",
    "scene_of",
    "score_match",
    "search_motion",
    "without_unshared",
]
