"""A level under MIND, as the sum of squared differences between two images of descriptors."""

from typing import Any

from jax import Array

from jaxreg.backend.arrays import cast, namespace, stop_gradient, to_host
from jaxreg.backend.kernels import portable
from jaxreg.backend.loops import for_each
from jaxreg.image import geometry
from jaxreg.image.pyramid import LevelImage
from jaxreg.metrics import MIND, SSD
from jaxreg.objective.level import Contrast, LevelData
from jaxreg.transforms import Transform


@portable()
def _described(metric: MIND, image: LevelImage, to_volume: Array, axes: Array) -> LevelImage:
    """`axes` holds the neighbours' directions in the world."""
    axes = (image.to_level @ to_volume)[:-1, :-1] @ axes
    return image.replace(values=cast(metric, axes.dtype)._describe(image.values, image.extent, axes))


def with_descriptors(inputs: LevelData, metric: MIND, so_far: Transform) -> LevelData:
    """Return a level's inputs with descriptors for images, given the whole transform at its start."""
    frame = inputs.pair.frame
    xp: Any = namespace(frame, inputs.voxel)
    axes = frame.affine[:-1, :-1] / frame.spacing[None] * xp.asarray(inputs.voxel, frame.affine.dtype)
    # Secants across the middle of the image give the linear part of any transform.
    reach = axes.T * (frame.extent * frame.spacing / (4 * inputs.voxel)).mean()
    ends = to_host(stop_gradient(so_far(xp.stack([frame.centre[None] + reach, frame.centre[None] - reach]))))
    carried = cast(ends[0] - ends[1], axes.dtype).T * (abs(axes).sum() / abs(2 * reach).sum())
    ranges = (xp.zeros((), axes.dtype), xp.ones((), axes.dtype)) * 2

    def describe(own: LevelData) -> Contrast:
        sides = [(own.fixed, geometry.invert(frame.affine), axes), (own.moving, own.pair.to_moving, carried)]
        fixed, moving = for_each(lambda side: _described(metric, *side), sides, metric)
        return Contrast(fixed, moving, ranges)

    (fixed, moving, _), *others = map(describe, inputs.contrasts)
    terms, pair = inputs.terms.replace(metric=SSD()), inputs.pair._replace(ranges=ranges)
    return inputs.replace(terms=terms, fixed=fixed, moving=moving, pair=pair, others=tuple(others))
