"""A discrete search for large motion, which starts a spline (Heinrich et al. 2014; Siebert et al. 2021).

Each cell of a coarse grid tries every displacement by whole cells within a reach, so no local minimum holds it.
"""

import math
from typing import Any

import numpy as np
from jax import Array

from jaxreg.backend.arrays import cast, namespace
from jaxreg.backend.batching import map_stacked
from jaxreg.backend.kernels import portable
from jaxreg.backend.loops import fold, map_slabs
from jaxreg.backend.ops import slice_last
from jaxreg.backend.separable import along, apply_along, separable
from jaxreg.core import trees
from jaxreg.image import geometry, splines
from jaxreg.image.filters import averaging_matrices, averaging_matrix
from jaxreg.image.pyramid import LevelImage
from jaxreg.metrics import MIND
from jaxreg.objective.level import LevelData, LevelPlan, make_objective

CELLS = {2: 32, 3: 21}
"""About how many cells lie along each side of the image."""
VOXELS = 3
"""A cell pools the descriptors of so many voxels along each axis."""
_REACH = {2: 5, 3: 4}
"""In cells. It is a sixth to a fifth of the image. Where there are fewer cells, it is fewer too."""
_WINDOW = 1.3
"""A cell's costs are averaged with its neighbours', by a Gaussian of so many cells."""
_COUPLINGS = (0.002, 0.006, 0.02, 0.06, 0.2, 0.6)
"""The growing price of a squared cell's distance from the neighbours' mean, in standard deviations of the costs."""
_SLAB = 128
"""The costs of so many cells stay in a core's cache."""


def _blur(count: int, sigma: float, like: Array) -> Array:
    return averaging_matrix(count, count, np.arange(count, dtype=like.dtype), 0.01, sigma)  # type: ignore[arg-type]


def _averaged(image: LevelImage, steps: Array, centres: list[Any]) -> tuple[Array, Array]:
    """Return an image and its weights in boxes of `steps` voxels."""
    xp = namespace(image)
    matrices = averaging_matrices(image.values.shape[1:], image.extent, centres, xp.maximum(steps, 1), 0.2 * steps)
    values = separable(matrices, image.values)
    return values, xp.ones_like(values[0]) if image.weights is None else separable(matrices, image.weights)


def _cells(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return each cell's mean MIND-SSC descriptor, and its weight."""
    xp, dtype = namespace(values), values.dtype
    pools = [averaging_matrix(n, n, np.arange(VOXELS // 2, n, VOXELS, dtype=dtype), VOXELS, 0.0) for n in weights.shape]
    described = cast(MIND(), dtype)._describe(values, xp.array(weights.shape, dtype), xp.eye(weights.ndim, dtype=dtype))
    return separable(pools, described), separable(pools, weights)


def _costs(fixed: tuple[Array, Array], moving: tuple[Array, Array], moves: np.ndarray) -> Array:
    """Return each cell's cost of each move, less its mean. The moving grid has a margin for the moves."""
    (own, weights), (other, known) = fixed, moving
    xp, cells, reach = namespace(own, other), weights.shape, int(moves.max())
    # In the moving grid's flat layout, a move is one offset.
    size, inner = cells[0] * math.prod(known.shape[1:]), tuple(slice(n) for n in cells)
    flat = xp.pad(xp.concatenate([-2 * own, xp.ones_like(own[:1])]), [(0, 0)] * 2 + [(0, 2 * reach)] * (len(cells) - 1))
    rows = xp.concatenate([other, (other**2).sum(0)[None], known[None]]).reshape(len(other) + 2, -1)

    def moved(offset: Array, flat: Array, rows: Array) -> list[Array]:
        there = slice_last(rows, offset, size)
        found = xp.einsum("cn,cn->n", flat, there[:-1]), there[-1]
        return [x.reshape(cells[0], *known.shape[1:])[inner].ravel() for x in found]

    def centred(costs: Array, counted: Array, weights: Array) -> Array:
        mean = trees.divide(xp.einsum("nm,nm->n", costs, counted), counted.sum(1))
        return (costs - mean[:, None]) * counted * weights[:, None]

    offsets = xp.asarray(np.ravel_multi_index(tuple((moves + reach).T), known.shape), np.int32)
    rows = xp.pad(rows, [(0, 0), (0, math.prod(known.shape[1:]))])
    found = map_stacked(moved, offsets, flat.reshape(len(flat), -1), rows, width=(2 * reach + 1) ** 2)
    costs = map_slabs(centred, found[0].T, found[1].T, weights.ravel(), rows=_SLAB).reshape(*cells, -1)
    for axis, count in enumerate(cells):
        costs = apply_along(_blur(count, _WINDOW, own), costs, axis)
    return costs


def _coupled(costs: Array, moves: np.ndarray) -> Array:
    """Return a smooth field of low cost, by turns of choosing each cell's best move and of smoothing."""
    xp, cells = namespace(costs), costs.shape[:-1]
    costs, moves = costs.reshape(-1, len(moves)), xp.asarray(moves, costs.dtype)
    blurs, field = [_blur(n, 1.0, costs) for n in cells], xp.zeros((len(cells), *cells), costs.dtype)
    deviation = xp.maximum(trees.norm(costs) / costs.size**0.5, 1e-12)
    terms = deviation * xp.concatenate([-2 * moves.T, (moves**2).sum(1)[None]])

    def turn(field: Array, coupling: Any) -> tuple[Array, None]:
        mean = coupling * xp.concatenate([field, xp.ones_like(field[:1])]).reshape(len(terms), -1)
        best = map_slabs(lambda own, mean: xp.argmin(own + mean @ terms, 1), costs, mean.T, rows=_SLAB)
        return separable(blurs, moves[best].T.reshape(field.shape)), None

    return fold(turn, field, np.array(_COUPLINGS, costs.dtype))[0]


@portable("onto")
def search_motion(level: LevelData, onto: LevelPlan) -> Array:
    """Search on one level's images, after an affine. Return the parameters of a spline on another level's grid."""
    dtype, grid, cells = level.dtype, onto.grid, onto.cells
    objective = make_objective(cast(level.plain, dtype))
    assert grid is not None and cells is not None and objective.index_matrix is not None
    fixed, ndim = objective.fixed, len(cells)
    reach = min(_REACH[ndim], max(2, round(_REACH[ndim] * math.prod(cells) ** (1 / ndim) / CELLS[ndim])))
    steps = fixed.extent / (VOXELS * np.array(cells, dtype))

    def centres(margin: int) -> list[Any]:
        counts = [np.arange(-margin * VOXELS, (n + margin) * VOXELS, dtype=dtype) for n in cells]
        return [(x + 0.5) * step - 0.5 for x, step in zip(counts, steps, strict=True)]

    to_moving = objective.index_matrix @ np.linalg.inv(fixed.to_level)
    places = geometry.map_coordinates(to_moving, geometry.mesh(centres(reach)))
    warped = _cells(*objective.moving.sampled(places))
    moves = np.indices((2 * reach + 1,) * ndim).reshape(ndim, -1).T - reach
    field = _coupled(_costs(_cells(*_averaged(fixed, steps, centres(0))), warped, moves), moves)

    widths = objective.frame.extent / np.array(cells, dtype)
    knots = [
        (np.arange(n, dtype=dtype) - grid.degree // 2) * step for n, step in zip(grid.counts, grid.spacing, strict=True)
    ]
    bases = [splines.basis(x / width - 0.5, n, 1) for x, width, n in zip(knots, widths, cells, strict=True)]
    return separable(bases, field * along(widths * objective.frame.spacing, 0, ndim + 1))
