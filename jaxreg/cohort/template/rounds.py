"""The method: register the group to the template, weigh its members, average them, and repeat."""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

import numpy as np

from jaxreg.cohort import summary
from jaxreg.cohort.review.inspection import Inspection
from jaxreg.cohort.review.outliers import OUTLIER
from jaxreg.cohort.review.places import located
from jaxreg.cohort.template.average import Member, average
from jaxreg.cohort.worker import verdict
from jaxreg.evaluation.measures import agreement
from jaxreg.image.image import Image
from jaxreg.io.images.formats import as_image
from jaxreg.job import Job, name_of
from jaxreg.planning.settings import stages_in
from jaxreg.planning.stage import DEGREES, Stage
from jaxreg.registration.checks import check_contents
from jaxreg.registration.doubts import Doubt
from jaxreg.registration.result import Result
from jaxreg.transforms import Transform
from jaxreg.transforms.composed import linear_part

ROUNDS = 3
STARTS = 3
"""So many images are tried as the start."""
_HASTE, _FINEST_HASTE = 3, 2
"""A round that only moves the template takes this many times fewer steps than a registration. The finest level keeps
more, since an unfinished fit there looks like a local fault, and costs a sound image its weight."""
_WEIGHED = ("similarity", "mismatch", "scale", "stretch")
"""The measures in which an outlier weighs little. An image that merely lacks a part still serves for the rest."""
_UNRELATED = {str(Doubt.CHANCE), str(Doubt.MIRRORED)}
_LITTLE = 0.01
_FEW = 4
"""The spread of a group of n is itself uncertain, so an outlier lies 1 + 4 / n times as far out."""
_FALL = 4
"""Beyond that its weight falls by this power, with no jump, so that a person who is merely unusual still counts."""

Report = dict[str, Any]
Settings = dict[str, Any]


class Group(Protocol):
    """The images, and where their transforms are kept. A round is known by its name."""

    def member(self, index: int) -> Member: ...

    def register(self, name: str, template: Image, settings: Settings, is_last: bool) -> list[Report]:
        """Register each image, and return its `report_of`, or a status alone if it failed."""

    def transform(self, name: str, index: int) -> Transform: ...

    def remembered(self, name: str, make: Callable[[], Image]) -> Image:
        """Return the template that a round registers to."""


def read_start(source: Any) -> Member:
    check_contents(image := as_image(source, "start"), None, name_of(source, "start"), "")
    return image, None


def report_of(seen: Inspection, result: Result) -> Report:
    similarity, overlap = agreement(seen.job.fixed, seen.job.moving, result.transform)
    return {
        "status": "ok",
        "doubts": {str(doubt): doubt.message for doubt in result.doubts},
        "similarity": similarity,
        "overlap": overlap,
        "min_jacobian": float(result.min_jacobian),
        "matrix": np.asarray(linear_part(result.transform, seen.fixed.ndim).matrix, float).tolist(),
        **seen.measures(),
        **verdict(similarity),
    }


def schedule(start: Image, settings: Settings, iterations: int) -> list[Settings]:
    """Return each round's settings. A deformable template has a linear one first.

    The rounds in between need only find the mean shape, in which the errors of the single images average out. So with
    the default stages they take few steps. Each searches afresh, since an affine that was fitted to a single image can
    be far off, and would hold the template back.
    """
    if iterations < 1:
        raise ValueError("A template needs at least one iteration.")
    stages = Job.of(start, start).plan(**settings).stages  # A mistake in the last stage shows before the first round.
    if any(getattr(stage, "keep_rigid", None) for stage in stages):
        raise ValueError("keep_rigid lies in fixed space, and a template's changes with each iteration. Leave it out.")
    if getattr(stages[0], "mirror", False):
        raise ValueError(
            "A template has no mean pose if some images are mirrored. Flip those that are doubted as such."
        )

    def with_stages(some: Iterable[Any]) -> Settings:
        return settings | {"model": list(some), "metric": None, "optimizer": None}

    is_named, last = isinstance(settings["model"], str), stages[-1]
    given = stages if is_named else stages_in(settings["model"])
    linear = list(itertools.takewhile(lambda stage: getattr(stage, "name", None) not in DEGREES, given))
    first = [with_stages(linear) | {"along": None}] * (0 < len(linear) < len(given))
    middle = settings
    if first and is_named and isinstance(last, Stage) and last.name != "symmetric":
        levels = last.levels or ()
        hastes = [*[_HASTE] * (len(levels) - 1), _FINEST_HASTE]
        few = [x.replace(iterations=max(x.iterations // n, 1)) for x, n in zip(levels, hastes, strict=True)]
        middle = with_stages([*linear, last.replace(levels=few, adaptive=False)])
    return [*first, *[middle] * iterations, settings]


def _is_unrelated(report: Report) -> bool:
    return report["status"] != "ok" or bool(_UNRELATED & report["doubts"].keys())


def weigh(reports: Sequence[Report]) -> dict[int, float]:
    """Return the weight of each image that was registered: 1, or less for an outlier."""
    limit, weights = OUTLIER * (1 + _FEW / len(reports)), {}
    for index, (report, entry) in enumerate(zip(reports, summary.table(located(reports)), strict=True)):
        if "matrix" in report:
            worst = max((entry.deviations[name].size for name in _WEIGHED if name in entry.deviations), default=0)
            weights[index] = _LITTLE if _is_unrelated(report) else (limit / max(worst, limit)) ** _FALL
    if len(weights) < 2:
        causes = dict.fromkeys(report["cause"] for report in reports if "matrix" not in report)
        raise ValueError(f"Fewer than two images could be registered to the template. {' '.join(list(causes)[:3])}")
    return {index: weight / max(weights.values()) for index, weight in weights.items()}


def _first_round(group: Group, starts: Iterable[Image], settings: Settings) -> tuple[str, Image, list[Report]]:
    """Register the group to the first start that most of it resembles, or else to the first of all."""
    tried = []
    for letter, start in zip("abc"[:STARTS], starts, strict=False):
        tried.append((name := f"1{letter}", template := group.remembered(name, lambda: start)))  # noqa: B023
        reports = group.register(name, template, settings, False)
        if sum(map(_is_unrelated, reports)) <= len(reports) / 2:
            return name, template, reports
    return *tried[0], reports if len(tried) == 1 else group.register(*tried[0], settings, False)


def build(group: Group, starts: Iterable[Image], rounds: Sequence[Settings]) -> tuple[Image, str, list[Report]]:
    """Return the template, the name of the last round, and its reports with their weights."""
    name, template, reports = _first_round(group, starts, rounds[0])

    def averaged(centred: bool) -> Image:
        matrices = {index: np.array(reports[index]["matrix"]) for index in weights} if centred else None
        return average(template, group.member, functools.partial(group.transform, name), weights, matrices)

    for number, settings in enumerate(rounds[1:], 2):
        weights = weigh(reports)
        template, name = group.remembered(str(number), functools.partial(averaged, True)), str(number)
        reports = group.register(name, template, settings, number == len(rounds))

    weights = weigh(reports)
    final = averaged(False)  # It stays in place, so that the last transforms hold for it.
    reports = [report | {"weight": weights.get(index, 0.0)} for index, report in enumerate(reports)]
    return final.replace(data=np.nan_to_num(final.data)), name, reports
