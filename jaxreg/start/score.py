"""The score of any transform: the evidence for it, and how much of the images it brings together."""

from typing import NamedTuple

from jax import Array

from jaxreg.backend.arrays import cast, namespace, stop_gradient, to_host
from jaxreg.backend.kernels import portable
from jaxreg.backend.loops import while_loop
from jaxreg.core import trees
from jaxreg.image import geometry
from jaxreg.image.interpolation import inside, interpolate
from jaxreg.start.evidence import count_votes, evidence
from jaxreg.start.prior import CHANCE, CLEAR, DISTINCT, clearly_below, header_price, is_faint, price
from jaxreg.start.scene import Scene
from jaxreg.start.views import Thumbnail
from jaxreg.transforms import Affine, Transform

_INVERSE_STEPS = 4
"""Each shrinks the error of an inverse by the deformation's strain."""


class MatchScore(NamedTuple):
    """How well a transform matches the images.

    Attributes:
        matrix: the transform, or for a deformation the affine that fits it best.
        value: the evidence for it, in standard deviations above chance.
        price: how much of that a search can gain by luck, so far from the headers.
        overlaps: the share of each image's detail that lies in the other.
        motion: how far a deformation moves the detail from the affine that it follows, in radii of the image.
    """

    matrix: Array
    value: Array
    price: Array
    overlaps: Array
    motion: Array

    @property
    def motion_price(self) -> Array:
        """Moving as far as a distinct alignment lies costs as much evidence as a clear match has."""
        return CLEAR * self.motion / DISTINCT

    @property
    def merit(self) -> Array:
        return self.value - self.price - self.motion_price

    @property
    def is_faint(self) -> Array:
        """Whether the images have little detail in common."""
        return is_faint(self.merit, len(self.matrix) - 1)


def _covered(points: Array, other: Thumbnail, matrix: Array) -> Array:
    xp, weights = namespace(points, other, matrix), other.view.weights
    index = geometry.map_coordinates(geometry.invert(other.view.affine) @ matrix, list(points))
    return xp.mean((inside(weights.shape, index) & (interpolate(weights, index, 0) > 0)).astype(matrix.dtype))


def completed(scene: Scene, forward: Array, value: Array) -> MatchScore:
    """Return the score of a matrix from the source to the target, given its evidence."""
    patches = scene.patches
    overlaps = (
        _covered(patches.points, scene.target, forward),
        _covered(patches.places, scene.source, geometry.invert(forward)),
    )
    paid = header_price(patches, forward[None])[0]
    return MatchScore(scene.to_world(forward), value, paid, namespace(*overlaps).stack(overlaps), 0 * paid)


@portable()
def _score(scene: Scene, matrix: Array, bends: Array) -> MatchScore:
    forward = scene.from_world(cast(matrix, bends.dtype))
    votes = to_host(count_votes((forward, bends), scene.patches))
    score = completed(scene, forward, evidence(votes, scene.chance, scene.patches.steps))
    return score._replace(motion=namespace(bends).sqrt((bends**2).sum(0).mean()) / scene.patches.radius)


def _bends(scene: Scene, transform: Transform, matrix: Array) -> Array:
    """Return how far each patch must move before the matrix, to end where the transform or its inverse takes it."""
    xp, turn = namespace(scene, matrix), scene.frame[:-1, :-1]
    centres, back = scene.patches.points.T @ turn.T, geometry.invert(matrix)
    straight = xp.where(scene.swapped, geometry.map_points(back, centres), centres)

    def improved(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, points, _ = state
        moved = geometry.map_points(back, cast(to_host(transform(points)), points.dtype))
        return left - 1, points + straight - moved, moved

    steps = xp.where(scene.swapped, _INVERSE_STEPS, 1)
    _, points, moved = while_loop(lambda state: state[0] > 0, improved, (steps, straight, straight))
    ends = xp.where(scene.swapped, geometry.map_points(matrix, points), moved)
    return ((ends - centres) @ turn).T


def score_match(scene: Scene, transform: Transform, linear: Affine | None = None) -> MatchScore:
    """Score any transform from the fixed to the moving image. It has no derivative.

    `linear` is an affine that lies near it. The default is the one that fits it best.
    """
    transform, linear = stop_gradient((transform, linear))
    if isinstance(transform, Affine):
        return _score(scene, transform.matrix, 0 * scene.patches.centres)
    matrix = _nearest_affine(scene, transform) if linear is None else cast(to_host(linear.matrix), scene.frame.dtype)
    bends = _bends(scene, transform, matrix)
    return _score(scene, matrix, bends)._replace(matrix=_with_trend(scene, matrix, bends))


@portable()
def _with_trend(scene: Scene, matrix: Array, bends: Array) -> Array:
    """Return a matrix together with the linear trend of the bends that precede it."""
    points = scene.patches.points
    return scene.to_world(scene.from_world(matrix) @ _least_squares(points, (points + bends).T))


def _nearest_affine(scene: Scene, transform: Transform) -> Array:
    """Return the matrix that fits a transform best on the fixed image's detail."""
    xp, patches = namespace(scene, transform), scene.patches
    points = scene.frame[:-1, :-1] @ xp.where(scene.swapped, patches.places, patches.points)
    return _least_squares(points, transform(points.T))


@portable()
def _least_squares(points: Array, targets: Array) -> Array:
    xp, targets = namespace(points, targets), cast(targets, points.dtype).T
    origin, middle = points.mean(1), targets.mean(1)
    spread = (points - origin[:, None]) @ (points - origin[:, None]).T
    ridge = xp.finfo(spread.dtype).eps * len(spread) * xp.trace(spread) * xp.eye(len(spread), dtype=spread.dtype)
    linear = ((targets - middle[:, None]) @ (points - origin[:, None]).T + ridge) @ geometry.invert_linear(
        spread + ridge
    )
    return geometry.homogeneous(linear, middle - linear @ origin)


@portable()
def judge_change(scene: Scene, before: MatchScore, after: MatchScore) -> tuple[Array, Array]:
    """Return whether a change matches clearly worse once it has paid its `price`, and whether it ran away.

    It ran away if it lost half of either image's overlap, unless that gave a clear match which is no worse. Where
    nothing matches, a sliver can have the lowest cost.
    """
    paid = price(scene.patches, (scene.from_world(after.matrix) - scene.from_world(before.matrix))[None])[0]
    # A faint start owes part of its evidence to having been fitted on these very patches.
    worse = clearly_below(after.value - paid, before.value, paired=~before.is_faint)
    # Patches that are squeezed into a part of the target see the same voxels there, and so vote as one.
    old, new = (abs(geometry.determinant(scene.from_world(x.matrix)[:-1, :-1])) for x in (before, after))
    independent = namespace(old, new).minimum(trees.divide(new, old), 1) ** 0.5
    return worse, (after.overlaps < before.overlaps / 2).any() & (worse | (independent * after.value - paid < CLEAR))


def is_unsupported(linear: MatchScore, deformed: MatchScore) -> Array:
    """Whether a deformation matches worse than its affine, or moves so far that none of its evidence is left."""
    left = deformed.value - deformed.motion_price
    return clearly_below(namespace(left).where(left < CHANCE, left, deformed.value), linear.value)
