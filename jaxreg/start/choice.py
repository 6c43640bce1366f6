"""The first alignment: candidates from the headers and from two searches, refined, and judged on fine detail."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxreg.backend.arrays import namespace, stop_gradient, to_device, to_host
from jaxreg.backend.batching import member_by_member
from jaxreg.backend.kernels import portable
from jaxreg.backend.loops import apply_if, cond, while_loop
from jaxreg.backend.workers import each
from jaxreg.image import geometry
from jaxreg.start import poses
from jaxreg.start.edges import search_edges
from jaxreg.start.evidence import CLEAR, evidence
from jaxreg.start.fitting import COARSE, FINE, fit_patches
from jaxreg.start.information import search_information
from jaxreg.start.patches import Patches
from jaxreg.start.views import Scene

_LOCKS = {"translation": (1, 1, 1), "rigid": (0, 1, 1), "similarity": (0, 0, 1), "affine": (0, 0, 0)}
"""Whether a model keeps the rotation, the scale and the shear."""
_SAME, _DISTINCT = 0.2, 0.4
"""In radii of the source: maps this close lead to one optimum, and maps this far apart are different answers."""
_DECISIVE = 0.55
"""No wrong alignment of real scans was seen to have this much evidence."""
_SMALL_TURN = 0.5
"""Clear evidence will do if the headers and a glance at the edges agree, on a turn of fewer radians than this."""
_CLOSE, _ALIKE = 0.7, 0.9
"""The glance's runner-up is refined too if it scores the first share of its best. Decisive evidence can be rivalled
only by a symmetry, which scores the second."""
_FROM_HEADER, _HEADER_FAVOUR = (0, 2), 1.1
"""Which candidates come from the headers, and how many times their evidence another must have."""
_TURN_PENALTY = 0.02
"""The evidence that each radian away from the headers' orientation must earn."""


class Start(NamedTuple):
    """The chosen matrix, its evidence, and the most evidence for a clearly different one."""

    matrix: Array
    evidence: Array
    rival: Array


class _Candidates(NamedTuple):
    """Maps from the source to the target. One that was not worth refining has an evidence of -1."""

    matrices: Array
    evidence: Array


def _best_few(
    patches: Patches, scene: Scene, sweep: poses.Sweep, max_angle: Array, apart: float
) -> tuple[Array, Array]:
    """Return the best maps of a sweep that lie `apart` from each other, and their scores."""
    xp, dtype = namespace(patches, scene), patches.origin.dtype
    scores, matrices = search_edges(scene, sweep.linears.astype(dtype), sweep.side)
    allowed = xp.repeat(sweep.angles.astype(dtype) <= max_angle + 1e-3, len(scores) // len(sweep.angles))
    scores, kept = xp.where(allowed & xp.isfinite(scores), scores, -xp.inf), []
    for _ in range(sweep.kept):
        kept.append((matrices[xp.argmax(scores)], scores.max()))
        scores = xp.where(patches.distances(matrices, kept[-1][0]) < apart, -xp.inf, scores)
    return xp.stack([matrix for matrix, _ in kept]), xp.stack([score for _, score in kept])


def _refined(patches: Patches, seeds: Array, firsts: Array, locks: Array) -> _Candidates:
    bends, on_device = namespace(patches).zeros_like(patches.centres), to_device(patches)

    def follow(seed: tuple[Array, Array]) -> _Candidates:
        matrix = fit_patches(on_device, seed[0], locks, seed[1])
        return _Candidates(matrix, evidence(on_device, matrix, bends))

    if namespace(patches, seeds, firsts, locks) is not np:
        return jax.lax.map(follow, (seeds, firsts))
    found = each(lambda seed: to_host(follow(seed)), zip(seeds, firsts, strict=True))
    return _Candidates(*map(np.stack, zip(*found, strict=True)))  # type: ignore[arg-type]


def _turns(matrices: Array) -> Array:
    """Return about how many radians each matrix turns by."""
    xp, linear = namespace(matrices), matrices[:, :-1, :-1]
    ndim = linear.shape[-1]
    trace = xp.trace(linear, axis1=1, axis2=2) / xp.sqrt(xp.sum(linear**2, (1, 2)) / ndim)
    return xp.arccos(xp.clip((trace - ndim + 2) / 2, -1, 1))


def _choose(patches: Patches, found: _Candidates) -> Start:
    xp = namespace(patches, found)
    favour = np.where(np.isin(np.arange(len(found.evidence)), _FROM_HEADER), _HEADER_FAVOUR, 1).astype(
        found.evidence.dtype
    )
    # Candidates that reached one optimum compete on evidence alone.
    favoured = found.matrices[xp.argmax(favour * found.evidence - _TURN_PENALTY * _turns(found.matrices))]
    best = xp.argmax(xp.where(patches.distances(found.matrices, favoured) <= _SAME / 2, found.evidence, -1))
    distinct = patches.distances(found.matrices, found.matrices[best]) > _DISTINCT
    return Start(found.matrices[best], found.evidence[best], xp.where(distinct, found.evidence, 0).max())


def _without_drift(matrix: Array, patches: Patches, locks: Array) -> Array:
    """Remove the shear and the scaling that rounding has added to a model without them."""
    xp, linear = namespace(matrix, locks), matrix[:-1, :-1]
    square = xp.where(locks[1] > 0, 1, xp.sum(linear**2) / len(linear))
    change = locks[2] * (linear - linear @ linear.T @ linear / square) / 2
    return geometry.homogeneous(linear + change, matrix[:-1, -1] - change @ patches.origin)


def _early_candidates(scene: Scene, patches: Patches, max_angle: Array, locks: Array) -> _Candidates:
    """Refine the header's map and the best of a glance, two at a time, and no more of them than are needed."""
    xp, ndim, dtype = namespace(scene, patches, max_angle), len(patches.origin), patches.origin.dtype
    (glimpsed, runner_up), scores = _best_few(patches, scene, poses.coarse_sweep(ndim), max_angle, _DISTINCT)
    header = xp.eye(ndim + 1, dtype=dtype)
    seeds = xp.stack([header, glimpsed, header, glimpsed, runner_up, runner_up])
    firsts = xp.array([COARSE, COARSE, FINE, FINE, COARSE, FINE], xp.int32)
    # A glimpse of the header's own map adds nothing, so the header's two then go first and alone.
    same = patches.distances(header[None], glimpsed)[0] < _SAME
    order = xp.where(same, np.array([0, 2, 1, 3, 4, 5], np.int32), np.arange(6, dtype=np.int32))

    def next_pair(state: tuple[Array, _Candidates]) -> tuple[Array, _Candidates]:
        number, found = state

        def with_pair() -> _Candidates:
            members = order[2 * number + np.arange(2, dtype=np.int32)]
            new = _refined(patches, seeds[members], firsts[members], locks)
            here = np.arange(len(seeds), dtype=np.int32)[:, None] == members[None]
            source, done = xp.argmax(here, 1), here.any(1)
            return _Candidates(
                xp.where(done[:, None, None], new.matrices[source], found.matrices),
                xp.where(done, new.evidence[source], found.evidence),
            )

        decided = found.evidence.max() > _DECISIVE * patches.chance_level
        needed = xp.array([True, ~decided & ~same, scores[1] > xp.where(decided, _ALIKE, _CLOSE) * scores[0]])[number]
        return number + 1, cond(needed, with_pair, lambda: found)

    first: Any = xp.int32(0), _Candidates(seeds, xp.full(len(seeds), -1, dtype))
    return while_loop(lambda state: state[0] < 3, next_pair, first)[1]


@portable("model")
def _find_start(scene: Scene, patches: Patches, max_angle: Array, model: str) -> Start:
    xp, ndim, dtype = namespace(scene, patches, max_angle), len(patches.origin), patches.origin.dtype
    max_angle, header = xp.asarray(max_angle, dtype) * (1 - _LOCKS[model][0]), xp.eye(ndim + 1, dtype=dtype)
    locks = xp.where((max_angle > 0) | np.array([False, True, True]), xp.array(_LOCKS[model], dtype), 1)

    early = _early_candidates(scene, patches, max_angle, locks)
    start = _choose(patches, early)
    # The header and the glimpse must each lead here. A glimpse that was not refined need only lie near.
    near = patches.distances(early.matrices, start.matrix) < xp.where(early.evidence < 0, _DISTINCT, _SAME)
    witnesses = near[:4].reshape(2, 2).any(0)
    agreed = witnesses.all() & (start.evidence > CLEAR[ndim]) & (_turns(start.matrix[None])[0] < _SMALL_TURN)

    def search_widely(_: Start) -> Start:
        groups = [search_information(scene, xp.minimum(max_angle, 90))[None]]
        for sweep in poses.sweeps(ndim, scaled=not _LOCKS[model][1]):
            matrices, scores = _best_few(patches, scene, sweep, max_angle, _SAME)
            groups.append(xp.where(scores[:, None, None] > -xp.inf, matrices, header[None]))
        seeds = xp.concatenate([*groups, groups[0], groups[1][:3]])
        firsts = np.where(np.arange(len(seeds)) < len(seeds) - 4, COARSE, FINE).astype(np.int32)
        late = _refined(patches, seeds, firsts, locks)  # type: ignore[arg-type]
        return _choose(patches, _Candidates(*(xp.concatenate(x) for x in zip(early, late, strict=True))))

    start = apply_if(~(agreed | (start.evidence > _DECISIVE * patches.chance_level)), search_widely, start)
    return start._replace(matrix=scene.oriented(_without_drift(start.matrix, patches, locks)))


def find_start(scene: Scene, patches: Patches, max_angle: Array | float, model: str) -> Start:
    """Return the best matrix of a linear model from the fixed to the moving image. It has no derivative."""
    return member_by_member(
        lambda *arguments: _find_start(*arguments, model), *stop_gradient((scene, patches, max_angle))
    )
