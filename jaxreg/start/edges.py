"""A search on the directions of edges, which scores every shift of one rotation and scale by Fourier transforms.

With n = ∇I / √(|∇I|² + ε²), the features are the traceless part of n nᵀ. Their dot product is the squared cosine
between two edges less its mean, so it ignores contrast, and is zero on average for unrelated images.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxreg.backend.arrays import namespace, to_device
from jaxreg.backend.batching import map_stacked
from jaxreg.backend.fusion import fuse_outputs
from jaxreg.backend.kernels import kernel
from jaxreg.backend.loops import for_each, map_alike
from jaxreg.core import trees
from jaxreg.image import geometry
from jaxreg.image.interpolation import inside, interpolate
from jaxreg.start.scene import Scene
from jaxreg.start.views import View

GROUP = 4
"""One call of the program tries so many poses."""
_WIDTH = 8
"""An accelerator tries so many groups at once."""
_BLUR = 0.5
"""In cells of the grid."""
_PEAK = 0.1
"""A second peak lies at least this share of the grid from the first."""


class _Seen(NamedTuple):
    """An image blurred to suit the grid, with the map from its centred world to its indices, and its ε."""

    values: Array
    to_index: Array
    edge: Array


def _slopes(seen: _Seen, linear: Array, side: int) -> list[Array]:
    """Return the gradient on a grid about the centre whose axes are the columns of `linear`, or zero if unknown."""
    ndim = len(linear)
    mesh = geometry.mesh([jnp.arange(side + 2, dtype=linear.dtype) - (side + 1) / 2] * ndim)
    index = geometry.map_coordinates(seen.to_index @ geometry.homogeneous(linear, 0 * linear[0]), mesh)
    (values,) = fuse_outputs([jnp.where(inside(seen.values.shape, index), interpolate(seen.values, index), jnp.nan)])

    def shifted(axis: int, step: int) -> Array:
        return values[tuple(slice(1 + step * (a == axis), side + 1 + step * (a == axis)) for a in range(ndim))]

    slopes = [shifted(axis, 1) - shifted(axis, -1) for axis in range(ndim)]
    known = jnp.isfinite(sum(slopes[1:], slopes[0]))
    return [jnp.where(known, slope, 0) for slope in slopes]


def _spectra(slopes: list[Array], edge: Array) -> Array:
    """Return the Fourier transforms of the features, and last that of their energy."""
    square = sum((x**2 for x in slopes[1:]), slopes[0] ** 2)
    scale, (x, y, *rest) = 1 / (square + edge**2), slopes
    features = [x**2 - y**2, *(2 * a * b for a, b in itertools.combinations(slopes, 2))]
    features += [(3 * z**2 - square) / 3**0.5 for z in rest]
    stack = jnp.stack([*(feature * scale for feature in features), (square * scale) ** 2])
    return jnp.fft.rfftn(stack, axes=range(1, stack.ndim))


@kernel("side", small=True)
def _prepare(seen: _Seen, cell: Array, side: int) -> tuple[Array, Array]:
    """Return an image's ε, and its spectra as it lies."""
    slopes = _slopes(seen, cell * jnp.eye(seen.values.ndim, dtype=cell.dtype), side)
    length = jnp.sqrt(sum(x**2 for x in slopes))
    # Like the median outside flat regions, but with no sort.
    edge = trees.divide(jnp.sqrt(length).sum(), jnp.sum(length > 1e-3, dtype=cell.dtype)) ** 2 + 1e-4
    return edge, _spectra(slopes, edge)


def _best_shifts(linear: Array, source: _Seen, target: Array) -> tuple[Array, Array]:
    """Return the two best scores of a grid in the source, and their shifts in cells."""
    side, ndim = target.shape[1], target.ndim - 1

    def wrapped(shift: Array) -> Array:
        return shift - side * jnp.round(shift / side)

    products = jnp.conj(_spectra(_slopes(source, linear, side), source.edge)) * target
    sums = jnp.stack([functools.reduce(jnp.add, jnp.unstack(products[:-1])), products[-1]])
    agreement, energy = jnp.fft.irfftn(sums, (side,) * ndim, range(1, ndim + 1)).reshape(2, -1)
    scores = agreement * jax.lax.rsqrt(abs(energy) + 0.05 * energy.max() + 1e-6)
    shifts = np.indices((side,) * ndim).reshape(ndim, -1).astype(linear.dtype)
    first = jnp.asarray(shifts)[:, jnp.argmax(scores)]
    away = sum(wrapped(x - peak) ** 2 for x, peak in zip(shifts, first, strict=True)) > (_PEAK * side) ** 2
    others = jnp.where(away, scores, -jnp.inf)
    second = jnp.asarray(shifts)[:, jnp.argmax(others)]
    return jnp.stack([scores.max(), others.max()]), wrapped(jnp.stack([first, second]))


@kernel(small=True, hot=True)
def _try_group(linears: Array, source: _Seen, target: Array) -> tuple[Array, Array]:
    return map_stacked(_best_shifts, linears, source, target)


class EdgeGrid(NamedTuple):
    """Both images, ready for a search on one grid.

    Attributes:
        spectra: those of the target.
        cell: the size of the grid's cells.
        origin: with `middle`, the centres of the source's and of the target's detail.
    """

    source: _Seen
    spectra: Array
    cell: Array
    origin: Array
    middle: Array


def edge_grid(scene: Scene, side: int) -> EdgeGrid:
    """Prepare a grid that has `side` cells along each axis."""
    xp, ndim = namespace(scene), scene.source.view.values.ndim
    (origin, own), (middle, other) = map_alike(lambda x: x.detail.moments(x.detail.weights), scene[:2])
    cell = (1.2 * xp.sqrt(12 * other.max()) + 0.35 * xp.sqrt(12 * own.max())) / side

    def see(view: View, centre: Array) -> tuple[_Seen, Array]:
        to_index = geometry.invert(view.affine) @ geometry.scaling([1.0] * ndim, centre, centre.dtype)
        seen = to_device(_Seen(view.blurred(_BLUR * cell), to_index, cell))
        edge, spectra = _prepare(seen, cell, side)
        return seen._replace(edge=edge), spectra

    (source, _), (_, spectra) = for_each(lambda x: see(*x), [(scene.source.view, origin), (scene.target.view, middle)])
    return EdgeGrid(source, spectra, cell, origin, middle)


def search_edges(grid: EdgeGrid, linears: Float[np.ndarray, "pose d d"]) -> tuple[Array, Array]:
    """For each linear map from the source to the target, return the scores and the matrices of its two best shifts."""
    source, spectra, cell, origin, middle = grid
    xp, ndim = namespace(cell), linears.shape[-1]
    sizes = xp.sum(linears**2, (1, 2), keepdims=True) / ndim
    groups = (cell * linears.swapaxes(1, 2) / sizes).reshape(-1, GROUP, ndim, ndim)
    scores, shifts = map_stacked(_try_group, groups, source, spectra, width=_WIDTH)
    scores, shifts, linears = scores.ravel(), shifts.reshape(-1, ndim), xp.repeat(linears, 2, 0)
    offsets = middle[None] + cell * shifts - linears @ origin
    last_row = xp.broadcast_to(xp.eye(ndim + 1, dtype=linears.dtype)[-1:], (len(linears), 1, ndim + 1))
    return scores, xp.concatenate([xp.concatenate([linears, offsets[..., None]], 2), last_row], 1)
