"""A coarse search over rigid transforms, scored by mutual information on thumbnails."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.backend.arrays import namespace, to_device
from jaxreg.backend.batching import map_stacked
from jaxreg.backend.fusion import as_index, fuse_outputs
from jaxreg.backend.kernels import kernel, portable
from jaxreg.backend.loops import while_loop
from jaxreg.image import geometry
from jaxreg.image.geometry import spread_points
from jaxreg.image.interpolation import inside, interpolate
from jaxreg.metrics.mi import mutual_information
from jaxreg.start.scene import Scene
from jaxreg.start.views import View
from jaxreg.transforms.affine import FAMILIES, rotation_matrix

_SIDE = {2: 64, 3: 32}
_SAMPLES = 1024
_BINS = 10
_KEPT = 8
_TRIALS = 32
_ROUNDS = 8
_GROUPS = 4
"""A round is scored in so many parts, which run side by side and each stay in a core's cache."""
_TURN_PENALTY = 0.06
"""The score falls by this fraction for each radian, so that a symmetric object keeps the headers' orientation."""


def _bin(values: Array) -> Array:
    xp = namespace(values)
    return as_index(xp.where(values > 0, xp.minimum(xp.floor(values * _BINS), _BINS - 1), 0))


def _starts(source: View, target: View, origin: Array, max_angle: Array) -> Array:
    """Return rigid parameters about `origin`. The first three are the headers, the centres and the centres of mass."""
    xp, ndim, dtype = namespace(origin), len(origin), origin.dtype
    middle = target.centre(target.weights)
    mass, target_mass = (view.centre(view.weights * xp.maximum(view.values, 0)) for view in (source, target))
    if ndim == 2:
        turns = np.linspace(-1, 1, 25)[:, None]
    else:
        turns = np.indices((7, 7, 7)).reshape(3, -1).T / 3 - 1
        turns = turns[np.linalg.norm(turns, axis=1) <= 1.001]
    angles = xp.asarray(turns, dtype) * max_angle
    turned = target_mass[None] - rotation_matrix(angles) @ (mass - origin)

    lines = np.concatenate([np.outer(np.linspace(-0.45, 0.45, 16), axis) for axis in np.eye(ndim)])
    cloud = 0.7 * (spread_points(_KEPT * _TRIALS - 3 - len(turns) - len(lines), ndim) - 0.5)
    placed = middle[None] + xp.asarray(np.concatenate([lines, cloud]), dtype) @ target.axes.T
    shifts = xp.concatenate([xp.stack([origin, middle, target_mass - mass + origin]), placed])
    return xp.concatenate([xp.pad(shifts, [(0, 0), (turns.shape[1], 0)]), xp.concatenate([angles, turned], 1)])


@kernel(small=True, hot=True)
def _scores(matrices: Array, offsets: Array, bins: Array, target: View) -> Array:
    """Return how much information points share with the target, under each of some maps into its indices."""
    rows = jnp.moveaxis(matrices, 0, -1)[..., None]
    index = geometry.map_coordinates(rows, list(offsets[:, None]))
    weights = jnp.where(inside(target.values.shape, index), interpolate(target.weights, index, 0), 0)
    first = _BINS**2 * jnp.arange(len(matrices), dtype=jnp.uint32)[:, None]
    cells, weights = fuse_outputs([first + _BINS * bins[None] + _bin(interpolate(target.values, index)), weights])
    counts = jnp.zeros(len(matrices) * _BINS**2, weights.dtype)
    counts = counts.at[cells.ravel()].add(weights.ravel(), mode="promise_in_bounds").reshape(-1, _BINS, _BINS)
    totals = counts.sum((1, 2))
    # Few samples show information that is not there (Miller and Madow's bias).
    information = jax.vmap(mutual_information)(counts) - _BINS**2 / 4 / (totals + 1)
    return information * jnp.sqrt(totals / _SAMPLES)


def _moves(count: int) -> np.ndarray:
    """Return each round's trial moves of `count` parameters, within ±1. The first of a round stays in place."""
    moves = (2 * spread_points(_ROUNDS * _TRIALS, count) - 1).reshape(_ROUNDS, _TRIALS, -1)
    moves *= (np.arange(_TRIALS) > 0)[:, None] * np.where(np.arange(_TRIALS) % 2, 1, 0.4)[:, None]
    return moves * 0.75 ** np.arange(_ROUNDS)[:, None, None]


@portable()
def search_information(scene: Scene, max_angle: Array | float) -> Array:
    """Return the rigid matrix from the source to the target under which they share the most information."""
    xp, ndim, dtype = namespace(scene), scene.source.view.values.ndim, scene.source.view.values.dtype
    views = scene.source.view, scene.target.view
    sigma = 0.5 * xp.minimum(*(view.spacing.max() for view in views)) * len(views[0].values) / _SIDE[ndim]
    source, target = (view.shrunk(_SIDE[ndim], sigma) for view in views)
    points = geometry.map_points(source.affine, source.draw(_SAMPLES))
    bins = _bin(source.at(points))
    origin, rigid = source.centre(source.weights), FAMILIES["rigid"]
    offsets, to_target = (points - origin[None]).T, geometry.invert(target.affine)
    max_angle = xp.deg2rad(xp.asarray(max_angle, dtype))

    constants = to_device((offsets, bins, target))

    def score(trials: Array) -> Array:
        turns, shifts = trials[:, :-ndim], trials[:, -ndim:, None]
        last_row = xp.broadcast_to(xp.eye(ndim + 1, dtype=dtype)[-1:], (len(trials), 1, ndim + 1))
        matrices = xp.concatenate([xp.concatenate([rotation_matrix(turns), shifts], 2), last_row], 1)
        groups = (to_target[None] @ matrices).reshape(_GROUPS, -1, ndim + 1, ndim + 1)
        return map_stacked(_scores, groups, *constants).ravel() * (1 - _TURN_PENALTY * xp.linalg.norm(turns, axis=1))

    starts = _starts(source, target, origin, max_angle)
    radius = xp.sqrt(xp.sum(offsets**2) / _SAMPLES)
    reach = xp.concatenate([xp.full(rigid.count(ndim), xp.minimum(max_angle, 0.25)), xp.full(ndim, 0.2 * radius)])
    moves = xp.asarray(_moves(len(reach)), dtype) * reach[None, None]

    # The first round ranks the starts. Each later one moves every kept candidate to the best of its neighbours.
    def next_round(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        number, trials, _ = state
        scores = score(trials)
        favoured = scores[:3] + xp.array([0, 10, 10], dtype) + 10 * (scores[:3] > 0).astype(dtype)
        ranked = xp.argsort(-xp.concatenate([favoured, scores[3:]]), stable=True)[:_KEPT]
        local = scores.reshape(_KEPT, _TRIALS).argmax(1) + _TRIALS * xp.arange(_KEPT)
        neighbours = trials[xp.where(number == 0, ranked, local)][:, None] + moves[number % _ROUNDS][None]
        return number + 1, neighbours.reshape(trials.shape), trials[xp.argmax(scores)]

    best = while_loop(lambda state: state[0] <= _ROUNDS, next_round, (xp.int32(0), starts, starts[0]))[2]
    return rigid.matrix(best, ndim) @ geometry.scaling([1.0] * ndim, -origin, dtype)
