"""The first alignment: candidates from the headers and from two searches, each fitted and then scored."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxreg.backend.arrays import namespace, stop_gradient, to_device
from jaxreg.backend.batching import map_stacked, member_by_member
from jaxreg.backend.kernels import portable
from jaxreg.backend.loops import fold, while_loop
from jaxreg.backend.phases import branch
from jaxreg.core import trees
from jaxreg.image import geometry
from jaxreg.start import poses
from jaxreg.start.edges import EdgeGrid, edge_grid, search_edges
from jaxreg.start.fitting import COARSE, FINE, fit_patches
from jaxreg.start.information import search_information
from jaxreg.start.patches import Patches
from jaxreg.start.scene import Scene
from jaxreg.start.score import CLEAR, MatchScore, score_patches, with_overlap

_LOCKS = {"translation": (1, 1, 1), "rigid": (0, 1, 1), "similarity": (0, 0, 1), "affine": (0, 0, 0)}
"""Whether a model keeps the rotation, the scale and the shear."""
_SAME, _DISTINCT = 0.2, 0.4
"""In radii of the source: maps this close lead to one optimum, and maps this far apart are different answers."""
_DECISIVE = 0.55
"""No wrong alignment of real scans was seen to score this much."""
_SMALL_TURN = 0.5
"""A clear score is enough if the headers and the coarse search agree, on a turn of fewer radians than this."""
_CLOSE, _ALIKE = 0.7, 0.9
"""The coarse search's runner-up is fitted too if it has this share of the best one's score there. After a decisive
match only a symmetry can be a rival, so the second share applies."""
_FROM_HEADER, _HEADER_FAVOUR = (0, 2), 1.1
"""Which candidates come from the headers, and how many times their score another must have."""
_TURN_PENALTY = 0.02
"""The score that each radian away from the headers' orientation must earn."""


class Start(NamedTuple):
    """The chosen matrix with its score, and the share of that score which the best clearly different one has."""

    score: MatchScore
    runner_up_ratio: Array


class _Choice(NamedTuple):
    matrix: Array
    score: Array
    runner_up: Array


class _Candidates(NamedTuple):
    """Maps from the source to the target. One that was not worth fitting has a score of -1."""

    matrices: Array
    scores: Array


def _best_few(patches: Patches, grid: EdgeGrid, sweep: poses.Sweep, max_angle: Array, apart: float) -> _Candidates:
    """Return the best maps of a sweep that lie `apart` from each other, with their scores in the search."""
    xp, dtype = namespace(patches), patches.origin.dtype
    scores, matrices = search_edges(grid, sweep.linears.astype(dtype))
    allowed = np.repeat(sweep.angles.astype(dtype), len(scores) // len(sweep.angles)) <= max_angle + 1e-3

    def take_best(scores: Array, _: Any) -> tuple[Array, _Candidates]:
        best = _Candidates(matrices[xp.argmax(scores)], scores.max())
        return xp.where(patches.distances(matrices, best.matrices) < apart, -xp.inf, scores), best

    return fold(take_best, xp.where(allowed & xp.isfinite(scores), scores, -xp.inf), np.arange(sweep.kept))[1]


def _fit(seed: tuple[Array, Array], patches: Patches, locks: Array, bends: Array) -> _Candidates:
    matrix = fit_patches(patches, seed[0], locks, seed[1])
    return _Candidates(matrix, score_patches(patches, matrix, bends))


def _fitted(patches: Patches, seeds: Array, firsts: Array, locks: Array) -> _Candidates:
    return map_stacked(_fit, (seeds, firsts), to_device(patches), locks, namespace(patches).zeros_like(patches.centres))


def _turns(matrices: Array) -> Array:
    """Return about how many radians each matrix turns by."""
    xp, linear = namespace(matrices), matrices[:, :-1, :-1]
    ndim = linear.shape[-1]
    trace = xp.trace(linear, axis1=1, axis2=2) / xp.sqrt(xp.sum(linear**2, (1, 2)) / ndim)
    return xp.arccos(xp.clip((trace - ndim + 2) / 2, -1, 1))


def _choose(patches: Patches, found: _Candidates) -> _Choice:
    xp = namespace(patches, found)
    favour = np.where(np.isin(np.arange(len(found.scores)), _FROM_HEADER), _HEADER_FAVOUR, 1).astype(found.scores.dtype)
    # Candidates that reached one optimum compete on their scores alone.
    favoured = found.matrices[xp.argmax(favour * found.scores - _TURN_PENALTY * _turns(found.matrices))]
    best = xp.argmax(xp.where(patches.distances(found.matrices, favoured) <= _SAME / 2, found.scores, -1))
    distinct = patches.distances(found.matrices, found.matrices[best]) > _DISTINCT
    return _Choice(found.matrices[best], found.scores[best], xp.where(distinct, found.scores, 0).max())


def _without_drift(matrix: Array, patches: Patches, locks: Array) -> Array:
    """Remove the shear and the scaling that rounding has added to a model without them."""
    xp, linear = namespace(matrix, locks), matrix[:-1, :-1]
    square = xp.where(locks[1] > 0, 1, xp.sum(linear**2) / len(linear))
    change = locks[2] * (linear - linear @ linear.T @ linear / square) / 2
    return geometry.homogeneous(linear + change, matrix[:-1, -1] - change @ patches.origin)


def _early_candidates(patches: Patches, grid: EdgeGrid, max_angle: Array, locks: Array) -> _Candidates:
    """Fit the headers' map and the best of the coarse search, two at a time, and no more of them than are needed."""
    xp, ndim, dtype = namespace(patches, max_angle), len(patches.origin), patches.origin.dtype
    (searched, runner_up), scores = _best_few(patches, grid, poses.coarse_sweep(ndim), max_angle, _DISTINCT)
    header = xp.eye(ndim + 1, dtype=dtype)
    seeds = xp.stack([header, searched, header, searched, runner_up, runner_up])
    firsts = xp.array([COARSE, COARSE, FINE, FINE, COARSE, FINE], xp.int32)
    # If the search found the headers' own map it adds nothing, so the headers' two then go first and alone.
    same = patches.distances(header[None], searched)[0] < _SAME
    order = xp.where(same, np.array([0, 2, 1, 3, 4, 5], np.int32), np.arange(6, dtype=np.int32))

    def next_pair(state: tuple[Array, _Candidates]) -> tuple[Array, _Candidates]:
        number, found = state

        def with_pair() -> _Candidates:
            members = order[2 * number + np.arange(2, dtype=np.int32)]
            new = _fitted(patches, seeds[members], firsts[members], locks)
            here = np.arange(len(seeds), dtype=np.int32)[:, None] == members[None]
            source, done = xp.argmax(here, 1), here.any(1)
            return _Candidates(
                xp.where(done[:, None, None], new.matrices[source], found.matrices),
                xp.where(done, new.scores[source], found.scores),
            )

        decided = found.scores.max() > _DECISIVE * patches.chance_level
        needed = xp.array([True, ~decided & ~same, scores[1] > xp.where(decided, _ALIKE, _CLOSE) * scores[0]])[number]
        return number + 1, branch(needed, with_pair, lambda: found)

    first: Any = xp.int32(0), _Candidates(seeds, xp.full(len(seeds), -1, dtype))
    return while_loop(lambda state: state[0] < 3, next_pair, first)[1]


@portable("model")
def _find_start(scene: Scene, max_angle: Array, model: str) -> Start:
    xp, patches = namespace(scene, max_angle), scene.patches
    ndim, dtype = len(patches.origin), patches.origin.dtype
    max_angle, header = xp.asarray(max_angle, dtype) * (1 - _LOCKS[model][0]), xp.eye(ndim + 1, dtype=dtype)
    locks = xp.where((max_angle > 0) | np.array([False, True, True]), xp.array(_LOCKS[model], dtype), 1)

    coarse = edge_grid(scene, side := poses.coarse_sweep(ndim).side)
    early = _early_candidates(patches, coarse, max_angle, locks)
    start = _choose(patches, early)
    # The headers and the coarse search must each lead here. A candidate that was not fitted need only lie near.
    near = patches.distances(early.matrices, start.matrix) < xp.where(early.scores < 0, _DISTINCT, _SAME)
    sources = near[:4].reshape(2, 2).any(0)
    agreed = sources.all() & (start.score > CLEAR[ndim]) & (_turns(start.matrix[None])[0] < _SMALL_TURN)

    def search_widely() -> _Choice:
        groups = [search_information(scene, xp.minimum(max_angle, 90))[None]]
        for sweep in poses.sweeps(ndim, scaled=not _LOCKS[model][1]):
            grid = coarse if sweep.side == side else edge_grid(scene, sweep.side)
            matrices, scores = _best_few(patches, grid, sweep, max_angle, _SAME)
            groups.append(xp.where(scores[:, None, None] > -xp.inf, matrices, header[None]))
        seeds = xp.concatenate([*groups, groups[0], groups[1][:3]])
        firsts = np.where(np.arange(len(seeds)) < len(seeds) - 4, COARSE, FINE).astype(np.int32)
        late = _fitted(patches, seeds, firsts, locks)  # type: ignore[arg-type]
        return _choose(patches, _Candidates(*(xp.concatenate(x) for x in zip(early, late, strict=True))))

    start = branch(agreed | (start.score > _DECISIVE * patches.chance_level), lambda: start, search_widely)
    matrix = scene.oriented(_without_drift(start.matrix, patches, locks))
    return Start(with_overlap(scene, matrix, start.score), trees.divide(start.runner_up, start.score))


def find_start(scene: Scene, max_angle: Array | float, model: str) -> Start:
    """Return the best matrix of a linear model from the fixed to the moving image. It has no derivative."""
    return member_by_member(lambda *arguments: _find_start(*arguments, model), scene, stop_gradient(max_angle))
