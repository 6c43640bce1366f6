"""Aligning a stack of frames at once, as one pure function."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.backend.arrays import cast, float_type, namespace, to_host
from jaxreg.backend.kernels import kernel
from jaxreg.backend.loops import for_each
from jaxreg.backend.ops import select
from jaxreg.backend.separable import along
from jaxreg.cohort.series.level import Fit, Group, fit_level, shares_of
from jaxreg.cohort.series.plan import GroupLevel, GroupPlan
from jaxreg.cohort.series.settings import Settings
from jaxreg.cohort.series.windows import Likeness, is_still
from jaxreg.image import geometry
from jaxreg.image.image import Image
from jaxreg.image.pattern import without_pattern
from jaxreg.image.volume import Volume
from jaxreg.objective.models.parametric import Frame, LinearModel, refined
from jaxreg.objective.restrictions import Tied
from jaxreg.planning.stage import directions_of
from jaxreg.registration.arrangement import arrange, left_out_of, scaled

_SOFT, _STIFF, _STIFFEST = 1.0, 100.0, 1000.0
_OVERALL = 0.1
"""The weight of the rank over all windows, in a stiff fit. A soft one would lower that by mimicking a mixture."""
_BY_CHANGE = 5e4
"""The stiffness is this times the fourth power of the share of the variance that is left between the frames."""


def group_of(
    frames: Sequence[Image], plan: GroupPlan, settings: Settings, mask: Image | None, anchor: int | None, timed: int
) -> Group:
    """Prepare frames on one grid. `anchor` is the reference among them, or None for their mean position."""
    dtype, layout, count = float_type(frames[0].data), plan.layout, len(frames)
    detects = settings.detect_padding

    def stacked(volume: Volume) -> tuple[Array, Array, Array]:
        assert volume.scale is not None
        usable = volume.scale.max() > 0
        weights = namespace(volume).ones_like(volume.data[0]) if volume.weights is None else volume.weights
        return volume.data[0], weights * usable.astype(dtype), usable

    read, padding = zip(*for_each(lambda x: scaled(x, None, layout, dtype, detects), frames), strict=True)
    volumes, pattern = without_pattern(read) if detects else (read, np.zeros((), dtype))
    columns = (*zip(*map(stacked, volumes), strict=True), padding, [pattern] * count)
    values, weights, usable, padding, pattern = (namespace(column).stack(column) for column in columns)
    shares = shares_of(usable, dtype) if anchor is None else np.eye(count, dtype=dtype)[anchor]
    like = frames[0].replace(data=np.broadcast_to(np.zeros((), np.uint8), frames[0].shape))
    volume = arrange(like, mask, layout, dtype)
    reference = np.int32(timed // 2 if anchor is None else anchor)
    return Group(
        values,
        weights,
        volume.weights,
        Frame.of(volume.affine, volume.extent),
        shares,  # type: ignore[arg-type]
        to_host(_sources(values, weights, usable, reference, plan.levels[-1].window)),
        usable,
        None
        if settings.along is None
        else geometry.orthonormal(directions_of(cast(like.affine[:-1], dtype), settings.along)),
        left_out_of(0 * padding + shares @ padding, padding, pattern),
        plan.model,
        timed,
        settings.cyclic,
    )


@kernel("window")
def _sources(values: Array, weights: Array, usable: Array, reference: Array, window: tuple[int, ...]) -> Array:
    def still(frame: tuple[Array, Array]) -> Array:
        return is_still(frame[0], values[reference], frame[1] * weights[reference], window)

    stays = (jax.lax.map(still, (values, weights)) & usable[reference]) | ~usable
    return jnp.where(stays, reference, np.arange(len(values), dtype=np.int32))


class Aligned(NamedTuple):
    """The last level's fit, whose transforms start from the frames' mean position, and the stiffness that it had."""

    fit: Fit
    stiffness: Array


def align(group: Group, plan: GroupPlan, settings: Settings) -> Aligned:
    """Run the levels. A field is fitted stiffly down to the last level but one, and then as the frames allow."""
    model, dtype = group.model_at(plan.levels[0]), group.values.dtype
    is_linear, fits = isinstance(model, LinearModel), {}  # type: ignore[var-annotated]
    shape = (model.size,) if isinstance(model, LinearModel) else (group.frame.ndim, *model.counts)
    params: Any = np.zeros((len(group.values), *shape), dtype)
    stiffness: Any = np.asarray(_STIFF, dtype)
    before = plan.levels[0]
    for level in plan.levels if is_linear else (*plan.levels[:-1], *plan.levels[-3:]):
        if level.shrink >= before.shrink:
            params = fits.get(level, params)
        elif not is_linear:
            params = refined(params, before.grid, level.grid)
        tied, weight = tied_in(group, settings, level, params), cast(stiffness * settings.stiffness, dtype)
        overall = _OVERALL * namespace(stiffness).minimum(stiffness / _STIFF, 1)
        fit = to_host(fit_level(group, level, tied, params, weight, overall))
        params, before = fit.solution.params, level
        fits[level] = params
        if level.shrink == 2:
            stiffness = _stiffness(fit.likeness)
    return Aligned(fit, select(is_linear, 0 * stiffness + 1, stiffness))


def _stiffness(left: Likeness) -> Array:
    """What a stiff fit leaves is contrast, speckle or noise as much as motion, and a soft field would follow it.

    The pulls of speckle and noise cancel over a few windows. Those of contrast do not, so it can ask for more.
    """
    xp = namespace(left)
    by_noise = xp.clip(_BY_CHANGE * left.change**4, _SOFT, _STIFF)
    return xp.clip(_BY_CHANGE * left.brightening**4, by_noise, _STIFFEST)


def tied_in(group: Group, settings: Settings, level: GroupLevel, params: Array | None) -> Tied | None:
    """Find the bodies in the frames' mean position, or without parameters in the anchor's space."""
    if settings.keep_rigid is None or level.grid is None:
        return None
    moved = None if params is None else group.model_at(level).transform(anchor_of(group, params))
    return settings.keep_rigid.tied(level.grid, group.frame, wholly=level.shrink == 1, through=moved)


def anchor_of(group: Group, params: Array) -> Array:
    return (along(group.anchor, 0, params.ndim) * params).sum(0)
