"""A pair of images as the start sees it."""

from typing import NamedTuple

from jax import Array

from jaxreg.backend.arrays import namespace, stop_gradient
from jaxreg.backend.kernels import portable
from jaxreg.backend.loops import for_each
from jaxreg.backend.ops import select
from jaxreg.image import geometry
from jaxreg.image.volume import Volume
from jaxreg.start.patches import Patches, patches_of
from jaxreg.start.views import Thumbnail, thumbnail_of


class Scene(NamedTuple):
    """Both thumbnails. Patches are drawn in the source, which has the less detail, so that most can find a match.

    Attributes:
        swapped: whether the source is the moving image.
    """

    source: Thumbnail
    target: Thumbnail
    swapped: Array
    patches: Patches

    def oriented(self, matrix: Array) -> Array:
        """Turn a map from the fixed to the moving image into one from the source to the target, or back."""
        return namespace(self.swapped, matrix).where(self.swapped, geometry.invert(matrix), matrix)


@portable()
def _ordered(thumbnails: list[Thumbnail], may_swap: bool) -> Scene:
    swapped = may_swap & (thumbnails[1].detail.volume < 0.8 * thumbnails[0].detail.volume)
    source, target = select(swapped, thumbnails[::-1], thumbnails)
    return Scene(source, target, swapped, patches_of(source, target))


def scene_of(fixed: Volume, moving: Volume, *, linear: bool) -> Scene:
    """`linear` promises that only affines will be scored, so that the patches may lie in either image."""
    return _ordered(for_each(thumbnail_of, stop_gradient([fixed, moving])), linear)
