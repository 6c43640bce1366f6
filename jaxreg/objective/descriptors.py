"""A level under the metric that it ends up with: its own or its fallback, and for MIND, SSD between descriptors."""

from collections.abc import Callable
from typing import Any, TypeVar

from jax import Array

from jaxreg.backend.arrays import cast, namespace, stop_gradient, to_host
from jaxreg.backend.kernels import portable
from jaxreg.backend.loops import for_each
from jaxreg.backend.phases import branch
from jaxreg.core.trees import Params
from jaxreg.image import geometry
from jaxreg.image.pyramid import LevelImage
from jaxreg.image.subject import Subject
from jaxreg.metrics import MIND, SSD, Metric
from jaxreg.objective.level import LevelData

Value = TypeVar("Value")


@portable()
def _described(metric: MIND, image: LevelImage, to_volume: Array, axes: Array) -> LevelImage:
    """`axes` holds the neighbours' directions in the world."""
    axes = (image.to_level @ to_volume)[:-1, :-1] @ axes
    values = cast(metric, axes.dtype)._describe(image.values, image.extent, axes)
    return image.replace(values=values, offset=None, scale=None)


def with_descriptors(level: LevelData, start: Params | None = None) -> LevelData:
    """Under MIND, return the level with descriptors for images. They turn with a linear model's `start`."""
    if not isinstance(metric := level.setting.metric, MIND):
        return level
    so_far = level.previous if start is None or level.plan.grid else level.transform(start)
    xp, frame = namespace(level.frame), level.frame
    axes = frame.affine[:-1, :-1] / frame.spacing[None] * xp.asarray(level.voxel, frame.affine.dtype)
    # Secants across the middle of the image give the linear part of any transform.
    reach = axes.T * (frame.extent * frame.spacing / (4 * level.voxel)).mean()
    ends = to_host(stop_gradient(so_far(xp.stack([frame.centre[None] + reach, frame.centre[None] - reach]))))
    carried = cast(ends[0] - ends[1], axes.dtype).T * (abs(axes).sum() / abs(2 * reach).sum())

    def describe(side: tuple[Subject[LevelImage], Array, Array]) -> Subject[LevelImage]:
        return side[0].map(lambda image: _described(metric, image, *side[1:]), lambda labels: labels)

    sides = [(level.fixed, geometry.invert(frame.affine), axes), (level.moving, level.to_moving, carried)]
    fixed, moving = for_each(describe, sides, metric)
    return level.with_setting(metric=SSD()).replace(fixed=fixed, moving=moving)


def under_metric(level: LevelData, start: Params, use: Callable[[LevelData], Value], choose: Any = branch) -> Value:
    """Call `use` with the level under its one metric. `choose` takes the branch: `cond` if gradients must flow."""
    setting = level.setting

    def under(metric: Metric | None) -> Value:
        return use(with_descriptors(level.with_setting(metric=metric, fallback=None, falls_back=None), start))

    if setting.fallback is None:
        return under(setting.metric)
    return choose(setting.falls_back, lambda: under(setting.fallback), lambda: under(setting.metric))
