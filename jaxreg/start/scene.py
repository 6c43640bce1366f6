"""A pair of images as the start sees it."""

from typing import NamedTuple

from jax import Array

from jaxreg.backend.arrays import namespace, stop_gradient
from jaxreg.backend.kernels import portable
from jaxreg.backend.loops import for_each
from jaxreg.backend.ops import select
from jaxreg.image import geometry
from jaxreg.image.volume import Volume
from jaxreg.start.evidence import Chance, measure_chance
from jaxreg.start.patches import Patches, patches_of
from jaxreg.start.views import Thumbnail, thumbnail_of

_LESS = 0.8
"""The moving image is the source if it has less than this share of the other's detail. Equals keep their roles."""


class Scene(NamedTuple):
    """Both thumbnails. Patches are drawn in the source, which has the less detail, so that most can find a match.

    Attributes:
        swapped: whether the source is the moving image.
        frame: the orthogonal map from the scene's coordinates to the world's. They lie along the fixed thumbnail's
            `axes`, so that turning both headers changes nothing.
    """

    source: Thumbnail
    target: Thumbnail
    swapped: Array
    frame: Array
    patches: Patches
    chance: Chance

    def oriented(self, matrix: Array) -> Array:
        """Turn a map from the fixed to the moving image into one from the source to the target, or back."""
        return namespace(self.swapped, matrix).where(self.swapped, geometry.invert(matrix), matrix)

    def from_world(self, matrix: Array) -> Array:
        """Return a map from the fixed to the moving image as one from the source to the target."""
        return self.oriented(self.frame.T @ matrix @ self.frame)

    def to_world(self, matrix: Array) -> Array:
        return self.frame @ self.oriented(matrix) @ self.frame.T


@portable()
def _arranged(thumbnails: list[Thumbnail]) -> Scene:
    axes = geometry.orthonormal(thumbnails[0].axes)
    frame = geometry.homogeneous(axes, 0 * axes[0])
    thumbnails = [thumbnail.turned(frame.T) for thumbnail in thumbnails]
    swapped = thumbnails[1].detail.volume < _LESS * thumbnails[0].detail.volume
    source, target = select(swapped, thumbnails[::-1], thumbnails)
    patches = patches_of(source, target)
    return Scene(source, target, swapped, frame, patches, measure_chance(patches))


def scene_of(fixed: Volume, moving: Volume) -> Scene:
    return _arranged(for_each(thumbnail_of, stop_gradient([fixed, moving])))
