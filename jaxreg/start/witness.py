"""What the images say of any transform between them, whatever found it."""

import functools
from typing import NamedTuple

from jax import Array

from jaxreg.backend.arrays import cast, namespace, stop_gradient, to_host
from jaxreg.backend.kernels import portable
from jaxreg.image import geometry
from jaxreg.image.interpolation import inside, interpolate
from jaxreg.image.volume import Volume
from jaxreg.start.evidence import evidence
from jaxreg.start.patches import Patches, patches_of
from jaxreg.start.views import Scene, Thumbnail, scene_of
from jaxreg.transforms import Affine, Transform


class MatchScore(NamedTuple):
    """About one transform.

    Attributes:
        matrix: the affine that is nearest to it.
        overlap: the share of one image's detail that lies in the other, for the image where that is larger.
    """

    matrix: Array
    evidence: Array
    overlap: Array


def _covered(own: Thumbnail, other: Thumbnail, matrix: Array) -> Array:
    xp, weights = namespace(own, other, matrix), other.view.weights
    to_other = geometry.invert(other.view.affine) @ matrix @ own.detail.affine
    index = geometry.map_coordinates(to_other, geometry.split(own.detail.draw(512)))
    return xp.mean((inside(weights.shape, index) & (interpolate(weights, index, 0) > 0)).astype(matrix.dtype))


@portable()
def _testify(scene: Scene, patches: Patches, matrix: Array, bends: Array, known: Array | None) -> MatchScore:
    forward = scene.oriented(matrix := cast(matrix, bends.dtype))
    overlaps = _covered(*scene[:2], forward), _covered(scene.target, scene.source, geometry.invert(forward))
    found = to_host(evidence(patches, forward, bends)) if known is None else known
    return MatchScore(matrix, found, namespace(*overlaps).maximum(*overlaps))


@portable()
def _nearest_affine(patches: Patches, targets: Array) -> tuple[Array, Array]:
    """Return the least-squares matrix that takes the patches to their targets, and how far each must move first."""
    xp, centres = namespace(patches, targets), patches.centres
    middle = (targets := cast(targets, centres.dtype).T).mean(1)
    spread = centres @ centres.T
    ridge = 1e-6 * xp.trace(spread) * xp.eye(len(spread), dtype=spread.dtype)
    linear = ((targets - middle[:, None]) @ centres.T + ridge) @ geometry.invert_linear(spread + ridge)
    bends = geometry.invert_linear(linear) @ (targets - middle[:, None]) - centres
    return geometry.homogeneous(linear, middle - linear @ patches.origin), bends


class Witness:
    """The thumbnails and patches of a pair, made when first needed."""

    def __init__(self, fixed: Volume, moving: Volume, *, linear: bool) -> None:
        """`linear` promises that only affines will be heard, so that the patches may lie in either image."""
        self.volumes, self.linear = stop_gradient((fixed, moving)), linear

    @functools.cached_property
    def scene(self) -> Scene:
        return scene_of(*self.volumes, self.linear)  # type: ignore[call-arg]

    @functools.cached_property
    def patches(self) -> Patches:
        return patches_of(self.scene)

    def hear(self, transform: Transform, known: Array | None = None) -> MatchScore:
        """`known` is the evidence for the transform, if a search has measured it."""
        transform, patches = stop_gradient(transform), self.patches
        if isinstance(transform, Affine):
            return _testify(self.scene, patches, transform.matrix, 0 * patches.centres, known)
        return _testify(
            self.scene, patches, *_nearest_affine(patches, stop_gradient(transform(patches.points.T))), known
        )
