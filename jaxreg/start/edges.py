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

from jaxreg.backend.arrays import namespace, to_device, to_host
from jaxreg.backend.batching import map_stacked
from jaxreg.backend.fusion import fuse_outputs
from jaxreg.backend.kernels import kernel
from jaxreg.backend.loops import for_each
from jaxreg.backend.ops import unstack
from jaxreg.core import trees
from jaxreg.image import geometry
from jaxreg.image.interpolation import inside, interpolate
from jaxreg.start.poses import GROUP, Sweep
from jaxreg.start.scene import Scene
from jaxreg.start.views import BLUR, View

_PEAK = 0.1
"""A second peak lies at least this share of the grid from the first."""
_SLIVER = 0.05
"""An overlap with less than this share of the detail counts less and less, since a sliver can match by luck."""


class _Seen(NamedTuple):
    """An image blurred to suit the grid, with the map from its centred world to its indices, and its ε."""

    values: Array
    to_index: Array
    cell: Array
    edge: Array


def _slopes(seen: _Seen, linear: Array, side: int) -> list[Array]:
    """Return the gradient on a grid about the centre that is turned by `linear`, or zero if unknown."""
    ndim = len(linear)
    mesh = geometry.mesh([jnp.arange(side + 2, dtype=linear.dtype) - (side + 1) / 2] * ndim)
    index = geometry.map_coordinates(
        seen.to_index @ geometry.homogeneous(linear * seen.cell[None], 0 * linear[0]), mesh
    )
    (values,) = fuse_outputs([jnp.where(inside(seen.values.shape, index), interpolate(seen.values, index), jnp.nan)])

    def shifted(axis: int, step: int) -> Array:
        return values[tuple(slice(1 + step * (a == axis), side + 1 + step * (a == axis)) for a in range(ndim))]

    slopes = [(shifted(axis, 1) - shifted(axis, -1)) * (seen.cell.max() / seen.cell[axis]) for axis in range(ndim)]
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
def _prepare(seen: _Seen, side: int) -> tuple[Array, Array]:
    """Return an image's ε, and its spectra as it lies."""
    slopes = _slopes(seen, jnp.eye(seen.values.ndim, dtype=seen.cell.dtype), side)
    length = jnp.sqrt(sum(x**2 for x in slopes))
    # Like the median outside flat regions, but with no sort.
    edge = trees.divide(jnp.sqrt(length).sum(), jnp.sum(length > 1e-3, dtype=length.dtype)) ** 2 + 1e-4
    return edge, _spectra(slopes, edge)


def _highest(scores: Array) -> tuple[Array, Array]:
    """Return the highest score and its indices. `argmax` is slow, so it searches only the row that `max` points to."""
    rows = scores.reshape(len(scores), -1)
    tops = rows.max(1)
    row = jnp.argmax(tops)
    place = row * rows.shape[1] + jnp.argmax(rows[row])
    return tops[row], jnp.stack(jnp.unravel_index(place, scores.shape)).astype(scores.dtype)


def _best_shifts(linear: Array, source: _Seen, target: Array) -> tuple[Array, Array]:
    """Return the two best scores of a grid in the source and their shifts in cells, and then those of its negative.

    Negating a grid only reverses its features, which conjugates their spectra.
    """
    side, ndim = target.shape[1], target.ndim - 1
    spectra = _spectra(_slopes(source, linear, side), source.edge)
    (a, b), (c, d) = ((jnp.unstack(x.real), jnp.unstack(x.imag)) for x in (spectra, target))
    # The parts of a complex product, for the features and for the energy. XLA vectorises real arithmetic alone.
    parts = [list(map(jnp.multiply, *pair)) for pair in ((a, c), (b, d), (a, d), (b, c))]
    ac, bd, ad, bc = fuse_outputs([jnp.stack([functools.reduce(jnp.add, x[:-1]), x[-1]]) for x in parts])
    axes = geometry.mesh([np.arange(side, dtype=linear.dtype)] * ndim)

    def wrapped(shift: Array) -> Array:
        return shift - side * jnp.round(shift / side)

    def peaks(negated: Array) -> tuple[Array, Array]:
        sign = 2 * negated - 1
        sums = jax.lax.complex(ac - sign * bd, ad + sign * bc)
        agreement, energy = jnp.fft.irfftn(sums, (side,) * ndim, range(1, ndim + 1))
        scores = agreement * jax.lax.rsqrt(abs(energy) + _SLIVER * jnp.maximum(energy.max(), 1))
        best, first = _highest(scores)
        away = sum(wrapped(x - peak) ** 2 for x, peak in zip(axes, first, strict=True)) > (_PEAK * side) ** 2
        next_best, second = _highest(jnp.where(away, scores, -jnp.inf))
        return jnp.stack([best, next_best]), wrapped(jnp.stack([first, second]) + negated)

    return jax.lax.map(peaks, np.arange(2, dtype=linear.dtype))


@kernel(small=True, hot=True)
def _try_group(group: tuple[Array, Array], sources: _Seen, targets: Array) -> tuple[Array, Array]:
    linears, grid = group
    return map_stacked(_best_shifts, linears, *jax.tree.map(lambda x: x[grid], (sources, targets)))


class EdgeGrids(NamedTuple):
    """Both images, ready for a search on a tight grid and, if there are two, on a roomy one.

    Attributes:
        spectra: those of the target.
        origin: with `middle`, the centres of the source's and of the target's detail.
    """

    sources: _Seen
    spectra: Array
    cells: Array
    origin: Array
    middle: Array


def edge_grids(scene: Scene, sweep: Sweep) -> EdgeGrids:
    """Prepare the grids of a sweep.

    Shifts wrap around a grid. A roomy one holds both images side by side. A tight one tells apart the shifts at which
    half of them overlap.
    """
    xp, ndim, side = namespace(scene), scene.source.view.values.ndim, sweep.side
    places = xp.stack([scene.source.places, scene.target.places])
    (origin, middle), (own, other) = places.mean(2), 12**0.5 * places.std(2)  # The sides of a box of that variance.
    tight = xp.full_like(own, other.max() + own.max() / 2)
    cells = xp.stack([tight, (other + own) * (1 + _PEAK)][: 1 + sweep.roomy.max()]) / side

    def see(item: tuple[View, Array, Array]) -> tuple[_Seen, Array]:
        view, centre, cell = item
        to_index = geometry.invert(view.affine) @ geometry.scaling([1.0] * ndim, centre, centre.dtype)
        seen = _Seen(view.blurred(BLUR * cell), to_index, cell, cell[0])
        edge, spectra = to_host(_prepare(seen, side))
        return seen._replace(edge=edge), spectra

    images = (scene.source.view, origin), (scene.target.view, middle)
    found = for_each(see, [(*image, cell) for cell in unstack(cells) for image in images])
    sources = jax.tree.map(lambda *x: xp.stack(x), *(seen for seen, _ in found[::2]))
    targets = xp.stack([spectra for _, spectra in found[1::2]])
    return EdgeGrids(to_device(sources), to_device(targets), cells, origin, middle)


def search_edges(grids: EdgeGrids, sweep: Sweep) -> tuple[Array, Array]:
    """Return the scores and the matrices of the two best shifts, for each of a sweep's `signed` maps."""
    sources, spectra, cells, origin, middle = grids
    xp, ndim, dtype = namespace(cells), len(origin), origin.dtype
    inverses = np.linalg.inv(sweep.linears).astype(dtype).reshape(-1, GROUP, ndim, ndim)
    groups = xp.asarray(inverses), xp.asarray(sweep.roomy)
    scores, shifts = map_stacked(_try_group, groups, sources, spectra, width=2 * GROUP)
    linears = xp.asarray(np.repeat(sweep.signed, 2, 0), dtype)
    shifts = (cells[sweep.roomy][:, None] * shifts.reshape(len(sweep.roomy), -1, ndim)).reshape(-1, ndim)
    offsets = middle[None] + shifts - linears @ origin
    last_row = xp.broadcast_to(xp.eye(ndim + 1, dtype=dtype)[-1:], (len(linears), 1, ndim + 1))
    return scores.ravel(), xp.concatenate([xp.concatenate([linears, offsets[..., None]], 2), last_row], 1)
