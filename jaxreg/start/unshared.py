"""Tissue that only one image has, such as a skull against a stripped brain, or the other half of a hemisphere.

No transform can match it, and a later stage would stretch the rest to try. So it is left out of their costs.
"""

import functools
import operator

import numpy as np
from jax import Array

from jaxreg.backend.arrays import may_hold, namespace
from jaxreg.backend.kernels import portable
from jaxreg.backend.loops import map_alike
from jaxreg.backend.ops import select
from jaxreg.backend.separable import separable
from jaxreg.image import geometry
from jaxreg.image.filters import any_within, averaging_matrices, gaussian
from jaxreg.image.interpolation import inside, interpolate
from jaxreg.image.volume import Volume
from jaxreg.start.scene import Scene
from jaxreg.start.score import MatchScore
from jaxreg.start.views import Thumbnail

_BACKGROUND = 0.1
"""Empty space lies within this share of the range from the corners' value, which lies as near to one of its ends."""
_WIDE = 0.4
"""The unshared tissue must have this share of the volume of the shared. Outlines of two people differ by less."""
_TEXTURED = 0.15
"""So much of the shared tissue must have detail inside. Plain shapes have only their outlines to be matched by."""


def _silhouette(thumbnail: Thumbnail) -> Array:
    """Return 1 within the body, -1 in the empty space around it, and 0 where nothing was measured."""
    xp, values = namespace(thumbnail), thumbnail.detail.values
    corners = xp.sort(values[(slice(None, None, len(values) - 1),) * values.ndim].ravel())
    background = corners[len(corners) // 2]
    filled = (abs(values - background) > _BACKGROUND) | (abs(background - 0.5) < 0.5 - _BACKGROUND)
    seen = [xp.cumsum(filled, axis, xp.int32) for axis in range(values.ndim)]
    between = [(x > 0) & (filled | (x < x.max(axis, keepdims=True))) for axis, x in enumerate(seen)]
    return xp.where(functools.reduce(operator.and_, between), thumbnail.known, -thumbnail.known)


@portable()
def _unshared(scene: Scene, start: MatchScore) -> tuple[Array, Array]:
    """Return the cells of the fixed image's small view where just one image is empty, and whether to hide them."""
    xp = namespace(scene, start)
    sides = map_alike(lambda thumbnail: (_silhouette(thumbnail), thumbnail.detail), scene[:2])
    (own, (_, detail, affine)), (other, (_, _, other_affine)) = select(scene.swapped, sides[::-1], sides)
    cells = geometry.mesh([xp.arange(len(own), dtype=own.dtype)] * own.ndim)
    index = geometry.map_coordinates(
        geometry.invert(other_affine) @ scene.frame.T @ start.matrix @ scene.frame @ affine, cells
    )
    other = xp.where(inside(other.shape, index), interpolate(other, index), 0)
    differing = own * other < 0
    # A thin rim is for the later stages to close.
    thick = gaussian(differing.astype(own.dtype), 1.0, own.ndim) > 0.5
    shared = (own > 0) & (other > 0)
    core = ~any_within(~shared, 5, 2)
    textured = xp.where(core, detail, 0).sum() > _TEXTURED * core.sum(dtype=own.dtype)
    wide = thick.sum(dtype=own.dtype) > _WIDE * shared.sum(dtype=own.dtype)
    return any_within(thick, 3, 1) & differing, wide & textured & ~start.is_faint


@portable()
def _weights_without(cells: Array, fixed: Volume) -> Array:
    xp, side, dtype = namespace(cells, fixed), len(cells), fixed.extent.dtype
    axes = zip(fixed.data.shape[1:], fixed.extent, strict=True)
    centres = [xp.maximum((np.arange(n, dtype=dtype) + 0.5) * side / end - 0.5, 0) for n, end in axes]
    ones = xp.ones(fixed.ndim, dtype)
    matrices = averaging_matrices(cells.shape, side * ones, centres, ones, 0.2 * ones)
    kept = xp.clip(1 - 2 * separable(matrices, cells.astype(dtype)), 0, 1)
    return kept if fixed.weights is None else kept * fixed.weights


def without_unshared(fixed: Volume, scene: Scene, start: MatchScore) -> Volume:
    """Return the fixed volume with no weight where only one image has tissue, if that is clear and wide."""
    cells, wide = _unshared(scene, start)
    return fixed.replace(weights=_weights_without(cells & wide, fixed)) if may_hold(wide) else fixed
