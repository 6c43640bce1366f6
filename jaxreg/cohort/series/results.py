"""From a stack's parameters to each frame's result: in the reference's space, proved free of folds, and judged."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxreg.backend.arrays import cast, namespace, to_host
from jaxreg.backend.batching import map_stacked
from jaxreg.backend.kernels import portable
from jaxreg.backend.separable import along, mix_components
from jaxreg.cohort.series.group import Aligned, anchor_of, tied_in
from jaxreg.cohort.series.level import Group, shares_of
from jaxreg.cohort.series.plan import GroupLevel
from jaxreg.cohort.series.settings import Settings
from jaxreg.cohort.series.windows import ALIKE
from jaxreg.core.struct import altered, unchecked
from jaxreg.image import geometry
from jaxreg.objective.models.parametric import FieldModel
from jaxreg.objective.relaxation import relax
from jaxreg.objective.restrictions import Tied, restriction_of
from jaxreg.registration.doubts import Doubt
from jaxreg.registration.history import LevelHistory
from jaxreg.registration.result import Result, Status
from jaxreg.registration.status import first_failure
from jaxreg.transforms import Affine, Composed, Inverse, Transform
from jaxreg.transforms.affine import FAMILIES
from jaxreg.transforms.approximation import knots_of, through_knots
from jaxreg.transforms.certificate import bound_chain


def rebased(transforms: Any, base: Any) -> Any:
    """Return a stack of transforms from one space as those from the space that `base` leads to."""
    if isinstance(base, Affine):
        return unchecked(Affine, transforms.matrix @ geometry.invert(base.matrix)[None])
    knots = knots_of(base)
    return map_stacked(_from_points, transforms, to_host(Inverse(base)(knots)), knots)


def _from_points(field: Any, points: Array, knots: Array) -> Transform:
    return through_knots(field, to_host(field(points)) - knots)


def mean_of(drafts: Result, group: Group) -> Transform:
    """Return the mean transform of a stack of results. That of some rotations is brought back to a rotation."""
    transforms: Any = drafts.transform
    shares = shares_of(drafts.code == Status.OK.value, drafts.min_jacobian.dtype)
    mean = jax.tree.map(lambda leaf: (along(shares, 0, leaf.ndim) * leaf).sum(0), transforms)
    if not isinstance(mean, Affine):
        return altered(mean, affine=transforms.affine[0])
    return unchecked(Affine, FAMILIES[group.model].nearest(mean.matrix, group.frame.centre, group.directions))


def _transform(params: Array, group: Group, level: GroupLevel) -> Transform:
    return group.model_at(level).transform(params)


def drafted(group: Group, level: GroupLevel, aligned: Aligned, *, from_anchor: bool) -> Result:
    """Return a stack of results whose transforms are still to be `finished`."""
    (solution, likeness, metric, distances), xp = aligned.fit, namespace(aligned)
    light, count = without_images(group), len(group.usable)
    transforms = map_stacked(lambda params, group: _transform(params, group, level), solution.params, light)
    if from_anchor:
        transforms = rebased(transforms, _transform(anchor_of(group, solution.params), light, level))
        still, eye = (
            group.sources == group.anchor.argmax().astype(np.int32),
            np.eye(group.frame.ndim + 1, dtype=metric.dtype),
        )
        name, rest = ("matrix", eye[None]) if level.grid is None else ("coefficients", 0)
        own = getattr(transforms, name)
        transforms = altered(transforms, **{name: xp.where(still.reshape(-1, *(1,) * (own.ndim - 1)), rest, own)})
    root = group.anchor.argmax() if from_anchor else likeness.pairs.sum(1).argmax()
    doubts = xp.where(_held(likeness.pairs, group.usable, root) | ~group.usable, 0, Doubt.UNMATCHED.value)
    code = xp.where(group.usable, Status.OK.value, Status.NO_CONTRAST.value)

    trace, terms = (
        solution.trace,
        {"metric": metric} | ({} if level.grid is None else {"regularizer": solution.value - metric}),
    )
    shared = trace.iterations, trace.evaluations, trace.stop, terms, xp.nan_to_num(trace.costs), aligned.stiffness
    *counts, terms, costs, stiffness = jax.tree.map(lambda x: xp.broadcast_to(x, (count, *np.shape(x))), shared)
    history = unchecked(LevelHistory, group.model, 1, *counts, terms, distances, None, costs)
    mirrored = xp.zeros(count, bool)
    return Result(
        transforms,
        code.astype(np.int32),
        0 * distances,
        (history,),
        doubts.astype(np.int32),
        stiffness,
        distances,
        group.left_out,
        mirrored,
    )


def without_images(group: Group) -> Group:
    return group.replace(values=None, weights=None, mask=None)


def _held(pairs: Array, usable: Array, root: Array) -> Array:
    """Return which frames a chain of alike frames joins to one. Alike is at least half as much as is usual here."""
    xp, others = namespace(pairs), ~np.eye(len(pairs), dtype=bool)
    best = xp.where(others, pairs, 0).max(1)
    links = ((pairs > xp.maximum(ALIKE, xp.nanmedian(xp.where(usable, best, np.nan)) / 2)) | ~others).astype(
        pairs.dtype
    )
    for _ in range(len(pairs).bit_length()):
        links = xp.minimum(links @ links, 1)
    return links[root] > 0


def finished(drafts: Result, group: Group, level: GroupLevel, settings: Settings) -> Result:
    """Restrict each field again in its final space, smooth out any fold, and bound det J."""
    tied = tied_in(group, settings, level, None)
    return map_stacked(lambda draft, *shared: _finished(draft, *shared, level), drafts, without_images(group), tied)


@portable("level")
def _finished(draft: Result, group: Group, tied: Tied | None, level: GroupLevel) -> Result:
    model, xp, frame = group.model_at(level), namespace(draft), group.frame
    transform: Any = draft.transform
    if isinstance(model, FieldModel):
        world, restriction = xp.moveaxis(transform.coefficients, -1, 0), restriction_of(model, group.directions, tied)
        params = mix_components(geometry.invert_linear(frame.unit * frame.directions), world)
        params, bounds, _ = relax(model, params if restriction is None else restriction.onto(params), None, True)
        transform = Composed((model.transform(params), cast(Affine.identity(frame.ndim), params.dtype)))
        least = bounds.lower.min()
    else:
        least = bound_chain(transform, everywhere=False).lower_bound
    failures = {Status.NO_CONTRAST: draft.code > 0, Status.NOT_FINITE: xp.isnan(least), Status.FOLDED: ~(least > 0)}
    history = (altered(draft.history[0], transform=transform),)
    return draft.replace(transform=transform, code=first_failure(failures), min_jacobian=least, history=history)
