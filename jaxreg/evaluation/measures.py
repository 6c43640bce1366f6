"""Measures of overlap, of landmark error and of regularity."""

from typing import Any

import numpy as np
from jax import Array

from jaxreg.backend.arrays import namespace, to_device, to_host
from jaxreg.backend.loops import SLAB_SIZE
from jaxreg.core.notices import warn
from jaxreg.image import preview
from jaxreg.image.geometry import spread_points
from jaxreg.image.image import Image, channels
from jaxreg.image.volume import Layout
from jaxreg.planning.resolution import reduction
from jaxreg.registration.arrangement import scaled, weights_on
from jaxreg.transforms import Affine, Transform
from jaxreg.transforms.base import as_points
from jaxreg.transforms.warping import is_reflected, jacobian_determinant

_SAMPLES, _BINS = 32_768, 16


def dice(first: Any, second: Any) -> dict[int, float]:
    """Return 2 |A ∩ B| / (|A| + |B|) for each label but 0 in either of two images or arrays on one grid.

    Args:
        first: a label map, as an image or an array.
        second: another on the same grid.

    Returns:
        The score of each label, from 0 to 1.

    Examples:
        >>> dice([0, 1, 1, 2], [0, 1, 2, 2])
        {1: 0.6666666666666666, 2: 0.6666666666666666}
    """
    a, b = (np.asarray(labels.data if isinstance(labels, Image) else labels) for labels in (first, second))
    if a.shape != b.shape:
        raise ValueError(
            f"The label maps have the shapes {a.shape} and {b.shape}. Put them on one grid with warp_labels."
        )
    in_a, in_b, in_both = (
        dict(zip(*(x.tolist() for x in np.unique(v, return_counts=True)), strict=True)) for v in (a, b, a[a == b])
    )
    labels = sorted((in_a.keys() | in_b.keys()) - {0})
    if not all(float(label).is_integer() for label in labels):
        raise ValueError("A label map holds values that are not whole numbers. Warp it with warp_labels, not warp.")
    return {int(label): 2 * in_both.get(label, 0) / (in_a.get(label, 0) + in_b.get(label, 0)) for label in labels}


def relative_overlap(first: Any, second: Any) -> dict[int, float]:
    """Return |A ∩ B| / |A ∪ B| for each label but 0 (Sdika 2008, who gives it in per cent).

    Args:
        first: a label map, as an image or an array.
        second: another on the same grid.

    Returns:
        The score of each label, from 0 to 1.

    Examples:
        >>> jaxreg.evaluation.relative_overlap([0, 1, 1, 2], [0, 1, 1, 0])
        {1: 1.0, 2: 0.0}
    """
    return {label: value / (2 - value) for label, value in dice(first, second).items()}


def landmark_error(transform: Transform, fixed_points: Any, moving_points: Any) -> Array:
    """Return the distance in millimetres from each carried fixed point to its moving point. It is differentiable.

    Args:
        transform: from fixed to moving space.
        fixed_points: shape (n, d), in RAS millimetres.
        moving_points: where each should go.

    Returns:
        An array of shape (n,).

    Examples:
        >>> shift = jaxreg.transforms.Affine.translation([3, 0])
        >>> jaxreg.evaluation.landmark_error(shift, [[0, 0], [5, 5]], [[3, 0], [8, 7]]).tolist()
        [0.0, 2.0]
    """
    fixed_points, moving_points = as_points(fixed_points), as_points(moving_points)
    if fixed_points.shape != moving_points.shape:
        raise ValueError(
            f"The point sets have the shapes {fixed_points.shape} and {moving_points.shape}, which must agree."
        )
    carried, moving_points = to_host((transform(fixed_points), moving_points))
    xp = namespace(carried, moving_points)
    square = xp.sum((carried - moving_points) ** 2, -1)
    return to_device(xp.where(square == 0, 0, xp.sqrt(xp.where(square == 0, 1, square))))


def linear_scale(linear: Affine) -> float:
    """Return by how much an affine enlarges lengths, in the geometric mean over all directions."""
    return float(abs(np.linalg.det(np.asarray(linear.matrix, np.float64))) ** (1 / linear.ndim))


def volume_ratios(determinants: Image) -> Image:
    """Return det J without the sign of a reflection, so that it is positive wherever nothing folds."""
    data = np.asarray(determinants.data)
    return determinants.replace(data=-data) if is_reflected(data) else determinants


def _determinants(transform: Transform, like: Image, mask: Image | None) -> np.ndarray:
    values = np.asarray(volume_ratios(jacobian_determinant(transform, like)).data)
    return values if mask is None else values[np.asarray(weights_on(mask, like)) > 0]


def folded_fraction(transform: Transform, like: Image, mask: Image | None = None) -> float:
    """Return the fraction of the voxels of `like`, within the mask, where the transform folds.

    That is where det J ≤ 0, or for a reflection where det J ≥ 0.

    Args:
        transform: from fixed to moving space.
        like: the fixed image.
        mask: only voxels where this is above zero count.

    Returns:
        A number from 0 to 1. It sees the voxels alone; `certify` also proves the space between them.

    Examples:
        >>> jaxreg.evaluation.folded_fraction(jaxreg.evaluation.random_deformation(fixed), fixed)
        0.0
    """
    return float(np.mean(~(_determinants(transform, like, mask) > 0)))


def log_jacobian_sd(transform: Transform, like: Image, mask: Image | None = None) -> float:
    """Return the standard deviation of log det J over the voxels of `like`, with det J taken as at least 0.001.

    Args:
        transform: from fixed to moving space.
        like: the fixed image.
        mask: only voxels where this is above zero count.

    Returns:
        A measure of roughness, which is zero for an affine.

    Examples:
        >>> round(jaxreg.evaluation.log_jacobian_sd(jaxreg.transforms.Affine.rigid(0.2, [1, 0]), fixed), 5)
        0.0
    """
    return spread_of_logs(_determinants(transform, like, mask))


def spread_of_logs(determinants: np.ndarray) -> float:
    """Return the deviation of log det J, from those of parts, which need no copy of the whole."""
    parts = np.array_split(determinants.reshape(-1), determinants.size // SLAB_SIZE + 1)
    logs = (np.log(np.maximum(part, 1e-3), dtype=np.float64) for part in parts)
    sizes, means, variances = np.array([(len(part), part.mean(), part.var()) for part in logs]).T
    return float(np.average(variances + (means - np.average(means, weights=sizes)) ** 2, weights=sizes) ** 0.5)


def logarithm(determinants: Image) -> Image:
    """Return log det J, or log |det J| for a reflection, with NaN and a warning at a fold."""
    data = np.asarray(volume_ratios(determinants).data)
    if folded := np.count_nonzero(~(data > 0)):
        warn(f"The transform folds at {folded:,} of {data.size:,} voxels. log det J is NaN there.")
    return determinants.replace(data=np.log(np.where(data > 0, data, np.nan)))


def spread_over(image: Image) -> np.ndarray:
    """Return world points that cover an image evenly."""
    affine = np.asarray(image.affine, np.float64)
    return (spread_points(_SAMPLES, image.ndim) * image.shape - 0.5) @ affine[:-1, :-1].T + affine[:-1, -1]


def grey_copy(image: Image, mask: Image | None, room: float, detect_padding: bool) -> Image:
    """Return the mean of the channels as a registration sees them, and NaN where they do not count.

    It is reduced to `room` times the largest size that is registered as it is.
    """
    layout = Layout.of(image, coarse=False, factors=reduction(image, room=room * channels(image)))
    volume = to_host(scaled(image, mask, layout, np.float32, detect_padding)[0])
    data = volume.data.mean(0)
    return Image(data if volume.weights is None else np.where(volume.weights > 0, data, np.nan), volume.affine)


def agreement(fixed: Image, moving: Image, transform: Transform | None) -> tuple[float, float]:
    """Return the similarity of two images and the fraction of the fixed one that the moving one covers.

    The similarity is √(1 - exp(-2 MI)): 0 for unrelated images, and the correlation for Gaussian ones, of any contrast.
    """
    points = spread_over(fixed)
    a = preview.reader(fixed)(points)
    b = preview.reader(moving)(points if transform is None else np.asarray(transform(points)))
    both = np.isfinite(a) & np.isfinite(b)
    if not both.any():
        return 0.0, 0.0
    joint = np.histogram2d(a[both], b[both], _BINS, [(0, 1), (0, 1)])[0] / both.sum()
    independent = np.outer(joint.sum(1), joint.sum(0))
    information = np.sum(joint[joint > 0] * np.log(joint[joint > 0] / independent[joint > 0]))
    bias = (_BINS - 1) ** 2 / (2 * min(both.sum(), np.prod(fixed.shape)))
    return float(np.sqrt(1 - np.exp(-2 * max(information - bias, 0)))), float(both.sum() / np.isfinite(a).sum())
