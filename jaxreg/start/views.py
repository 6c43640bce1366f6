"""Thumbnails of a fixed size, on which the start is found and judged with programs that all images share."""

import functools
import operator
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxreg.backend.arrays import namespace
from jaxreg.backend.kernels import portable
from jaxreg.backend.loops import map_alike
from jaxreg.backend.ops import take, unstack
from jaxreg.backend.separable import separable
from jaxreg.core import trees
from jaxreg.image import geometry
from jaxreg.image.filters import averaging_matrix
from jaxreg.image.interpolation import interpolate
from jaxreg.image.pyramid import LEVEL_BLUR, average, too_small
from jaxreg.image.volume import Volume

SIDE = {2: 320, 3: 64}
"""The cells along each axis of a thumbnail. One fits a core's cache."""
BLUR = 0.45
"""Samples are blurred by this share of their distance: about the least that keeps finer detail from aliasing."""
FLAT = 0.2
"""What varies by less than this share of the image's usual detail is flat."""
COUNT = 512
"""How many patches there are. At the finest scale they then cover about half of a thumbnail."""
_SMALL_SIDE = {2: 64, 3: 32}
"""The cells along each axis of the map of where the detail is."""


@functools.cache
def _distances(size: int) -> np.ndarray:
    return abs(np.subtract.outer(range(size), range(size))).astype(np.uint32)


class View(NamedTuple):
    """A grey image on a square or cubic array, with how much each cell counts."""

    values: Array
    weights: Array
    affine: Array

    @property
    def spacing(self) -> Array:
        return geometry.spacing_of(self.affine)

    @property
    def volume(self) -> Array:
        """The volume that the weights cover."""
        return abs(geometry.determinant(self.affine[:-1, :-1])) * self.weights.sum()

    def shrunk(self, side: int, sigma: Array) -> "View":
        """Return it on a smaller array, blurred by `sigma` millimetres."""
        size, step = len(self.values), len(self.values) / side
        centres, zoom = (np.arange(side, dtype=self.values.dtype) + 0.5) * step - 0.5, np.full(self.values.ndim, step)
        matrices = map_alike(lambda x: averaging_matrix(size, size, centres, step, x), unstack(sigma / self.spacing))  # type: ignore[arg-type]
        return View(*(separable(matrices, x) for x in self[:2]), geometry.zoomed(self.affine, zoom))  # type: ignore[call-arg, arg-type]

    def _smooth(self, sigma: Array) -> Array:
        index = np.arange(len(self.values), dtype=self.values.dtype)

        def matrix(sigma: Array) -> Array:
            """Every row is one kernel, shifted."""
            kernel = averaging_matrix(len(index), len(index), index[:1], 1, sigma)[0]  # type: ignore[arg-type]
            rows = take(kernel, _distances(len(index)))
            return rows / rows.sum(1, keepdims=True)

        lengths = namespace(self, sigma).linalg.norm(self.affine[:-1, :-1] * sigma.reshape(-1, 1), axis=0)
        return separable(map_alike(matrix, unstack(lengths / self.spacing**2)), self.values)

    def blurred(self, sigma: Array, shading: Array | None = None) -> Array:
        """Return the values blurred by `sigma` millimetres, with NaN for those that do not count.

        It is one length, or one for each axis of the world. What a blur by `shading` keeps is taken off.
        """
        smooth = self._smooth(sigma) if shading is None else operator.sub(*map_alike(self._smooth, [sigma, shading]))
        return namespace(smooth).where(self.weights > 0.5 * self.weights.max(), smooth, np.nan)


class Thumbnail(NamedTuple):
    """One image as the start sees it.

    Attributes:
        detail: a smaller view, whose weights cover the parts that are not flat.
        known: how much each cell of that smaller view was measured.
        resolution: the finest length that `view` shows.
        places: points that are spread evenly over the detail, as columns.
        axes: of the grid, in an order and with signs that follow from the detail alone.
    """

    view: View
    detail: View
    known: Array
    resolution: Array
    places: Array
    axes: Array

    def turned(self, turn: Array) -> "Thumbnail":
        """Return it in a world that is turned by a homogeneous matrix."""
        view, detail = (x._replace(affine=turn @ x.affine) for x in (self.view, self.detail))
        linear = turn[:-1, :-1]
        return self._replace(view=view, detail=detail, places=linear @ self.places, axes=linear @ self.axes)


@portable()
def thumbnail_of(volume: Volume) -> Thumbnail:
    xp, ndim, side = namespace(volume), volume.ndim, SIDE[volume.ndim]
    steps, voxel = volume.extent / side, geometry.spacing_of(volume.affine)
    centres = [(np.arange(side, dtype=steps.dtype) + 0.5) * step - 0.5 for step in steps]
    # A voxel that spans over two cells shows as a block, and blocks match best wherever the two grids coincide.
    blur = LEVEL_BLUR * xp.maximum(voxel.min(), 2 * (voxel.min() - (steps * voxel).min()))
    values, weights = average(volume, centres, xp.maximum(steps, 1), blur)
    weights = (
        xp.ones_like(values[0]) if weights is None else xp.where(too_small(weights, weights.size, 1.0), 1, weights)
    )
    view = View(values.mean(0), weights, geometry.zoomed(volume.affine, steps))
    return _with_detail(view, xp.maximum(view.spacing, voxel).prod() ** (1 / ndim))


def _with_detail(view: View, resolution: Array) -> Thumbnail:
    xp, ndim, side = namespace(view), view.values.ndim, _SMALL_SIDE[view.values.ndim]
    small = view.shrunk(side, BLUR * view.spacing.prod() ** (1 / ndim) * len(view.values) / side)
    square = sum((slope / step) ** 2 for slope, step in zip(xp.gradient(small.values), small.spacing, strict=True))
    typical = trees.divide(xp.sum(small.weights * square), xp.sum(small.weights * xp.sqrt(square)))
    detail = small.weights * trees.divide(square, square + (FLAT * typical) ** 2)
    known = xp.round(trees.divide(small.weights, small.weights.max()))
    reindex = _upright(detail)
    cells = geometry.map_coordinates(reindex, geometry.mesh(geometry.index_axes(detail.shape, detail)))
    affine = small.affine @ reindex
    places = geometry.map_points(affine, _draw(interpolate(detail, cells, 0))).T
    return Thumbnail(view, small._replace(weights=detail), known, resolution, places, affine[:-1, :-1])


def _upright(weights: Array) -> Array:
    """Return the map from new indices to the old that orders and reverses axes by where the weights' centre lies.

    The new array is the same however the image was stored, and however its header is turned.
    """
    xp, ndim, dtype = namespace(weights), weights.ndim, weights.dtype
    middle = np.full(ndim, (len(weights) - 1) / 2, dtype)
    marginals = xp.stack([weights.sum(tuple(a for a in range(ndim) if a != axis)) for axis in range(ndim)])
    offsets = marginals @ (np.arange(len(weights), dtype=dtype) - middle[0])
    turn = xp.diag(xp.where(offsets < 0, -1, 1).astype(dtype))[:, xp.argsort(abs(offsets), stable=True)]
    return geometry.homogeneous(turn, middle - turn @ middle)


def _draw(weights: Array) -> Array:
    """Return indices that are spread evenly over some weights."""
    xp, dtype = namespace(weights), weights.dtype
    spread = xp.asarray(geometry.spread_points(COUNT, weights.ndim + 1), dtype)
    cumulative = xp.cumsum(weights.reshape(-1))
    flat = xp.searchsorted(cumulative, (xp.arange(COUNT, dtype=dtype) + spread[:, -1]) / COUNT * cumulative[-1])
    flat = xp.minimum(flat, len(cumulative) - 1)
    return xp.stack(xp.unravel_index(flat, weights.shape), -1).astype(dtype) + spread[:, :-1] - 0.5
