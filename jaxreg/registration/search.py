"""The initial alignment: a coarse search over rigid transforms, scored by mutual information on thumbnails."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.image import geometry
from jaxreg.image.geometry import spread_points
from jaxreg.image.interpolation import inside, interpolate
from jaxreg.image.kernels import kernel
from jaxreg.metrics.mi import mutual_information
from jaxreg.optim import trees
from jaxreg.registration.pyramid import average, too_small
from jaxreg.registration.volume import Volume
from jaxreg.transforms.affine import FAMILIES, Affine

_SIDE = {2: 64, 3: 32}
_SAMPLES = 1024
_BINS = 10
_KEPT = 8
_TRIALS = 32
_ROUNDS = 8
_TURN_PENALTY = 0.06
"""The score falls by this fraction for each radian, so that a symmetric object keeps the headers' orientation."""


class _View(NamedTuple):
    values: Array
    weights: Array
    affine: Array

    @property
    def axes(self) -> Array:
        """The edges of the field of view, as columns."""
        return self.affine[:-1, :-1] * len(self.values)

    def centre(self, weights: Array) -> Array:
        index = geometry.mesh(geometry.index_axes(weights.shape, weights.dtype))
        return geometry.map_points(
            self.affine, jnp.stack([trees.divide(jnp.sum(weights * i), weights.sum()) for i in index])
        )


def _draw(view: _View) -> tuple[Array, Array]:
    """Return world points that follow the weights, and the histogram bin of each."""
    ndim, dtype = view.values.ndim, view.values.dtype
    spread = jnp.asarray(spread_points(_SAMPLES, ndim + 1), dtype)
    cumulative = jnp.cumsum(view.weights.reshape(-1))
    flat = jnp.searchsorted(cumulative, (jnp.arange(_SAMPLES, dtype=dtype) + spread[:, -1]) / _SAMPLES * cumulative[-1])
    index = jnp.stack(jnp.unravel_index(flat, view.values.shape), -1).astype(dtype) + spread[:, :-1] - 0.5
    return geometry.map_points(view.affine, index), _bin(interpolate(view.values, geometry.split(index)))


def _bin(values: Array) -> Array:
    return jnp.clip(values * _BINS, 0, _BINS - 1).astype(jnp.int32)


def _starts(source: _View, target: _View, origin: Array, max_angle: Array) -> Array:
    """Return rigid parameters about `origin`. The first three are the headers, the centres and the centres of mass."""
    ndim, dtype = len(origin), origin.dtype
    middle = target.centre(target.weights)
    mass, target_mass = (view.centre(view.weights * jnp.maximum(view.values, 0)) for view in (source, target))
    if ndim == 2:
        turns = np.linspace(-1, 1, 25)[:, None]
    else:
        turns = np.indices((7, 7, 7)).reshape(3, -1).T / 3 - 1
        turns = turns[np.linalg.norm(turns, axis=1) <= 1.001]
    angles = jnp.asarray(turns, dtype) * max_angle
    turned = jax.vmap(lambda angle: target_mass - FAMILIES["rigid"].linear(angle, ndim) @ (mass - origin))(angles)

    lines = np.concatenate([np.outer(np.linspace(-0.45, 0.45, 16), axis) for axis in np.eye(ndim)])
    cloud = 0.7 * (spread_points(_KEPT * _TRIALS - 3 - len(turns) - len(lines), ndim) - 0.5)
    placed = middle[None] + jnp.asarray(np.concatenate([lines, cloud]), dtype) @ target.axes.T
    shifts = jnp.concatenate([jnp.stack([origin, middle, target_mass - mass + origin]), placed])
    return jnp.concatenate([jnp.pad(shifts, [(0, 0), (turns.shape[1], 0)]), jnp.concatenate([angles, turned], 1)])


@kernel()
def _thumbnail(volume: Volume, sigma: Array) -> _View:
    """Resample a volume to a fixed size, so that the search compiles once for all shapes."""
    steps = volume.extent / _SIDE[volume.ndim]
    centres = [(jnp.arange(_SIDE[volume.ndim], dtype=steps.dtype) + 0.5) * step - 0.5 for step in steps]
    values, weights = average(volume, centres, jnp.maximum(steps, 1), sigma)
    affine = geometry.zoomed(volume.affine, steps)
    return _View(
        values.mean(0),
        jnp.ones_like(values[0]) if weights is None else jnp.where(too_small(weights, weights.size, 1.0), 1, weights),
        affine,
    )


@kernel()
def _search(views: list[_View], max_angle: Array | float) -> Affine:
    ndim, dtype = views[0].values.ndim, views[0].values.dtype
    # Points are drawn in the smaller image, where most of them will overlap the other.
    volumes = [jnp.abs(geometry.determinant(view.affine[:-1, :-1])) * view.weights.sum() for view in views]
    swapped = volumes[1] < 0.8 * volumes[0]
    source, target = trees.where(swapped, views[::-1], views)
    points, bins = _draw(source)
    origin, rigid = source.centre(source.weights), FAMILIES["rigid"]
    offsets, to_target = geometry.split(points - origin[None]), geometry.invert(target.affine)
    max_angle = jnp.deg2rad(jnp.asarray(max_angle, dtype))

    def score(params: Array) -> Array:
        index = geometry.map_coordinates(to_target @ rigid.matrix(params, ndim), offsets)
        weights = jnp.where(inside(target.values.shape, index), interpolate(target.weights, index, 0), 0)
        cells = bins * _BINS + _bin(interpolate(target.values, index))
        counts = jnp.zeros(_BINS**2, dtype).at[cells].add(weights, mode="promise_in_bounds")
        # Few samples show information that is not there (Miller and Madow's bias).
        information = mutual_information(counts.reshape(_BINS, _BINS)) - _BINS**2 / 4 / (counts.sum() + 1)
        turn = jnp.linalg.norm(params[:-ndim])
        return information * jnp.sqrt(counts.sum() / _SAMPLES) * (1 - _TURN_PENALTY * turn)

    starts = _starts(source, target, origin, max_angle)
    radius = jnp.sqrt(sum(jnp.mean(x**2) for x in offsets))
    reach = jnp.concatenate([jnp.full(rigid.count(ndim), jnp.minimum(max_angle, 0.25)), jnp.full(ndim, 0.2 * radius)])
    moves = (2 * spread_points(_ROUNDS * _TRIALS, len(reach)) - 1).reshape(_ROUNDS, _TRIALS, -1)
    moves *= (np.arange(_TRIALS) > 0)[:, None] * np.where(np.arange(_TRIALS) % 2, 1, 0.4)[:, None]
    moves *= 0.75 ** np.arange(_ROUNDS)[:, None, None]

    # The first round ranks the starts. Each later one moves every kept candidate to the best of its neighbours.
    def refine(carry: tuple[Array, Array, Array], move: Array) -> tuple[tuple[Array, Array, Array], None]:
        trials, _, first = carry
        scores = jax.vmap(score)(trials)
        ranked = jax.lax.top_k(
            scores.at[:3].add(jnp.array([0, 10, 10], dtype) + 10 * (scores[:3] > 0).astype(dtype)), _KEPT
        )[1]
        local = scores.reshape(_KEPT, _TRIALS).argmax(1).astype(jnp.int32) + _TRIALS * jnp.arange(
            _KEPT, dtype=jnp.int32
        )
        kept = jnp.where(first, ranked, local)
        neighbours = trials[kept][:, None] + (move * reach[None])[None]
        return (neighbours.reshape(trials.shape), trials[jnp.argmax(scores)], jnp.array(False)), None

    schedule = jnp.asarray(np.concatenate([moves, moves[:1]]), dtype)
    best = jax.lax.scan(refine, (starts, starts[0], jnp.array(True)), schedule)[0][1]
    found = rigid.matrix(best, ndim) @ geometry.scaling([1.0] * ndim, -origin, dtype)
    return Affine(jnp.where(swapped, geometry.invert(found), found))


@kernel()
def _blur(fixed_affine: Array, fixed_extent: Array, moving_affine: Array, moving_extent: Array) -> Array:
    lengths = [
        jnp.max(geometry.spacing_of(a) * n) for a, n in ((fixed_affine, fixed_extent), (moving_affine, moving_extent))
    ]
    return 0.5 * jnp.minimum(*lengths) / _SIDE[len(fixed_extent)]


def search(fixed: Volume, moving: Volume, max_angle: Array | float) -> Affine:
    """Return the rigid transform under which the images look most alike."""
    sigma = _blur(fixed.affine, fixed.extent, moving.affine, moving.extent)
    return _search([_thumbnail(volume, sigma) for volume in (fixed, moving)], max_angle)
