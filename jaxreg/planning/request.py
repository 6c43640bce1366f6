"""From the arguments of a call to its plan."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxreg.image.image import Image
from jaxreg.metrics import Landmarks
from jaxreg.objective.restrictions import Bodies
from jaxreg.planning.checks import check_stages
from jaxreg.planning.defaults import Defaults, Preset
from jaxreg.planning.plan import Plan, coarsest_factors, make_plan
from jaxreg.planning.resolution import is_large, reduction
from jaxreg.planning.settings import stages_in
from jaxreg.planning.stage import DEGREES, Search, Stage
from jaxreg.planning.symmetric import factors_to, grid_between, reversed_stage, steps_of

ModelSpec = str | Stage | Sequence[Search | Stage]


class Request(NamedTuple):
    """The settings of `register` that decide its stages."""

    model: ModelSpec
    metric: Any
    optimizer: Any
    preset: Preset
    stiffness: Any
    landmarks: Landmarks | None
    mirror: bool
    along: Any = None
    keep_rigid: Bodies | None = None


def _restricted(stages: list[Search | Stage], request: Request) -> list[Search | Stage]:
    """Give `along` and `keep_rigid` to the deformable stages, or if there are none, to all."""
    deformable = [getattr(stage, "name", None) in DEGREES for stage in stages]
    given = {name: x for name in ("along", "keep_rigid") if (x := getattr(request, name)) is not None}

    def restricted(stage: Search | Stage) -> Search | Stage:
        if isinstance(stage, Stage):
            return stage.replace(**given)
        stage = stage.replace(along=given.get("along", stage.along))
        return stage.replace(max_angle=0.0) if len(stage.along or "") == 1 else stage

    return [restricted(x) if given and own == any(deformable) else x for x, own in zip(stages, deformable, strict=True)]


def _stages(request: Request, fixed: Image, moving: Image) -> list[Search | Stage]:
    """Return the stages, with no default filled in but a named model's."""
    model, metric, optimizer = request[:3]
    if isinstance(model, str):
        stages = Defaults(fixed, moving, request.preset, request.stiffness).stages(model, metric, optimizer)
    else:
        stages = stages_in(model)
        if not stages or not all(isinstance(stage, Stage | Search) for stage in stages):
            raise TypeError("model must be a name, such as 'bspline', or a list of Stage objects.")
        given = {name: value for name, value in (("metric", metric), ("optimizer", optimizer)) if value is not None}
        given |= {"fallback": None} if given else {}
        stages[-1] = stages[-1].replace(**given) if isinstance(stages[-1], Stage) else stages[-1]
    if request.mirror:
        if not isinstance(stages[0], Search):
            raise ValueError("mirror=True needs a Search as the first stage, since that is what finds a reflection.")
        stages[0] = stages[0].replace(mirror=True)
    stages = _restricted(stages, request)
    return [s.replace(landmarks=s.landmarks or request.landmarks) if isinstance(s, Stage) else s for s in stages]


def _completed(stages: Sequence[Search | Stage], request: Request, fixed: Image, moving: Image) -> list[Search | Stage]:
    defaults = Defaults(fixed, moving, request.preset, request.stiffness)
    return [defaults.complete(stage) if isinstance(stage, Stage) else stage for stage in stages]


def _limits(fixed: Image, moving: Image, stages: Sequence[Search | Stage]) -> tuple[list[Sequence[int]], ...]:
    """Return the factors beyond which each image may not be reduced. Only a large one needs them."""
    if not (is_large(fixed) or is_large(moving)):
        return [], []
    return coarsest_factors(make_plan(fixed, moving, stages, False))


def plan_request(request: Request, fixed: Image, moving: Image, detect_padding: bool) -> Plan:
    """Fill in the defaults, refuse what cannot run, and fix the shapes."""
    asked = _stages(request, fixed, moving)
    stages = _completed(asked, request, fixed, moving)
    check_stages(stages, fixed.ndim)
    detect_padding &= not any(isinstance(stage, Stage) and not stage.normalize for stage in stages)
    if getattr(stages[-1], "name", None) != "symmetric":
        limits = _limits(fixed, moving, stages)
        return make_plan(fixed, moving, stages, detect_padding, list(map(reduction, (fixed, moving), limits)))

    # Nothing may depend on which image is the fixed one.
    between = grid_between(fixed, moving)
    (last,) = _completed(asked[-1:], request, between, between)
    assert isinstance(last, Stage)
    steps = steps_of(last)
    factors = reduction(between, _limits(between, between, steps)[0])
    midpoint = make_plan(between, between, steps, False, (factors, factors), alike=True).replace(stages=())
    backwards = [reversed_stage(stage) for stage in _stages(request, moving, fixed)[:-1]]
    ways = [(fixed, moving, stages[:-1]), (moving, fixed, _completed(backwards, request, moving, fixed))]
    own, other = (_limits(*way) for way in ways)
    both = [
        reduction(image, [*as_fixed, *as_moving, factors_to(image, midpoint.fixed.spacing(between))])
        for image, as_fixed, as_moving in zip((fixed, moving), (own[0], other[0]), (other[1], own[1]), strict=True)
    ]
    forth, back = (
        make_plan(*way, detect_padding, order, alike=True) for way, order in zip(ways, (both, both[::-1]), strict=True)
    )
    forth, back = (
        plan.replace(stages=(*plan.stages, own), levels=(*plan.levels, ()))
        for plan, own in ((forth, last), (back, reversed_stage(last)))
    )
    return forth.replace(back=back, midpoint=midpoint)
