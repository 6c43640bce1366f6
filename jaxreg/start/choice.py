"""The first alignment: seeds from the headers and from searches are fitted, and the one of most merit is chosen.

Merit is a candidate's evidence, less the price of its distance from the headers.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxreg.backend.arrays import namespace, stop_gradient, to_device, to_host
from jaxreg.backend.batching import map_stacked, member_by_member
from jaxreg.backend.kernels import portable
from jaxreg.backend.loops import cond, fold
from jaxreg.backend.phases import branch
from jaxreg.image import geometry
from jaxreg.start import poses
from jaxreg.start.edges import edge_grids, search_edges
from jaxreg.start.evidence import Chance, count_votes, evidence
from jaxreg.start.fitting import bend_patches, fit_patches
from jaxreg.start.patches import Patches
from jaxreg.start.prior import CHANCE, CLEAR, DISTINCT, clearly_below, header_price
from jaxreg.start.scene import Scene
from jaxreg.start.score import MatchScore, completed

_LOCKS = {"translation": (1, 1, 1), "rigid": (0, 1, 1), "similarity": (0, 0, 1), "affine": (0, 0, 0)}
"""Whether a model keeps the rotation, the scale and the shear."""
_KEPT = 6
"""How many seeds a wide sweep gives, besides a third as many reflections. A right one is seldom further down."""
_CLOSE = 0.7
"""A seed with less than this share of the best one's score is no rival to a match that is clear."""


class Start(NamedTuple):
    """The chosen matrix with its score.

    Attributes:
        rivalled: whether a distinct candidate is not clearly worse.
        mirrored: whether a reflection, which was not allowed, is clearly better.
    """

    score: MatchScore
    rivalled: Array
    mirrored: Array


class _Candidates(NamedTuple):
    """Maps from the source to the target, with their scores. That is minus infinity for one that does not count."""

    matrices: Array
    scores: Array

    def at(self, index: Any) -> "_Candidates":
        return _Candidates(self.matrices[index], self.scores[index])

    def where(self, condition: Any) -> "_Candidates":
        return self._replace(scores=namespace(self, condition).where(condition, self.scores, -np.inf))


def _joined(*groups: _Candidates) -> _Candidates:
    return _Candidates(*map(namespace(groups).concatenate, zip(*groups, strict=True)))


def _best_few(patches: Patches, found: _Candidates, kinds: np.ndarray, wanted: list[int], apart: float) -> _Candidates:
    """Return the best candidate of each wanted kind in turn. Each lies `apart` from those of its kind before it."""
    xp = namespace(patches, found)

    def take_best(scores: Array, kind: Array) -> tuple[Array, _Candidates]:
        own = xp.where(kinds == kind, scores, -xp.inf)
        best = _Candidates(found.matrices[xp.argmax(own)], own.max())
        return xp.where(
            (kinds == kind) & (patches.distances(found.matrices, best.matrices) < apart), -xp.inf, scores
        ), best

    return fold(take_best, found.scores, np.array(wanted, np.int32))[1]


def _search(scene: Scene, sweep: poses.Sweep, max_angle: Array, count: int) -> _Candidates:
    """Return so many of a sweep's rotations, then its best reflections, and then the best shifts on its roomy grid."""
    scores, matrices = search_edges(edge_grids(scene, sweep), sweep)
    xp, linears = namespace(scores), np.repeat(sweep.signed, 2, 0)
    angles, flipped = poses.angles_of(linears).astype(scores.dtype), np.linalg.det(linears) < 0
    roomy = np.repeat(sweep.roomy, len(linears) // len(sweep.roomy)) > 0
    kinds = np.where(roomy, np.where(flipped | (angles > 0), -1, 2), flipped).astype(np.int32)
    found = _Candidates(matrices, scores).where((angles <= max_angle) & xp.isfinite(scores))
    return _best_few(
        scene.patches, found, kinds, [0] * count + [1] * -(-count // 3) + [2, 2] * int(roomy.any()), DISTINCT
    )


def _evidence(patches: Patches, chance: Chance, matrix: Array, bends: Array) -> Array:
    return evidence(to_host(count_votes((matrix, bends), patches)), to_host(chance), to_host(patches.steps))


def _fit(seed: tuple[_Candidates, Array], patches: Patches, chance: Chance, locks: Array) -> _Candidates:
    (matrix, score), first = seed

    def fitted() -> _Candidates:
        found = fit_patches(patches, matrix, locks, first)
        return _Candidates(found, _evidence(patches, chance, found, np.zeros(patches.centres.shape, matrix.dtype)))

    return cond(score > -np.inf, fitted, lambda: _Candidates(matrix, score))


def _fitted(scene: Scene, seeds: _Candidates, firsts: list[int], locks: Array) -> _Candidates:
    """Fit each seed that counts, from its own first scale on, and return the evidence for it."""
    items = seeds, namespace(seeds).array(firsts, np.int32)
    return map_stacked(_fit, items, to_device(scene.patches), scene.chance, locks)


def _bent(matrix: Array, patches: Patches, chance: Chance) -> Array:
    return _evidence(patches, chance, matrix, bend_patches(patches, matrix))


def _merits(patches: Patches, found: _Candidates) -> _Candidates:
    return found._replace(scores=found.scores - header_price(patches, found.matrices))


def _is_reflection(matrices: Array) -> Array:
    return geometry.determinant(namespace(matrices).moveaxis(matrices[:, :-1, :-1], 0, -1)) < 0


def _candidates(scene: Scene, max_angle: Array, locks: Array, scaled: bool) -> _Candidates:
    """Fit the headers' map and the best of a coarse search. Search widely unless that settles it."""
    xp, patches = namespace(scene, max_angle), scene.patches
    ndim, scales, dtype = len(patches.origin), len(patches.steps), patches.origin.dtype
    # Coarse scales reach far, but can mistake one of a head's layers for another. So the likely seeds get two fits.
    middle, header = scales - 3, _Candidates(xp.eye(ndim + 1, dtype=dtype)[None], xp.zeros(1, dtype))
    coarse = _search(scene, poses.coarse_sweep(ndim), max_angle, 2)
    new = patches.distances(coarse.matrices, header.matrices[0]) > DISTINCT / 2
    close = coarse.scores >= _CLOSE * coarse.scores[0]
    seeds = _joined(header, header, coarse.where(new & close).at(np.array([0, 0, 1, 2])))
    early = _fitted(scene, seeds, [0, middle, 0, middle, middle, middle], locks)

    merits = _merits(patches, early)
    best = merits.at(xp.argmax(merits.scores))
    agrees = patches.distances(coarse.matrices[:1], best.matrices)[0] < DISTINCT
    unturned = patches.moves(best.matrices[None] - header.matrices)[0][0] < DISTINCT
    sweeps = poses.wide_sweeps(ndim, scaled=scaled)

    def wide_seeds() -> _Candidates:
        centred = xp.pad((patches.places.mean(1) - patches.origin)[None, :, None], [(0, 0), (0, 1), (ndim, 0)])
        found = [_search(scene, sweep, max_angle, _KEPT) for sweep in sweeps]
        return _joined(
            header, header, header._replace(matrices=header.matrices + centred), coarse.where(~close), *found
        )

    def search_widely() -> _Candidates:
        seeds = wide_seeds()
        return _fitted(scene, seeds, [scales + 1, scales - 2, 0] + [middle] * (len(seeds.scores) - 3), locks)

    count = 6 + sum(_KEPT + _KEPT // 3 + 2 * int(sweep.roomy.any()) for sweep in sweeps)
    none = header.at(np.zeros(count, np.int32)).where(False)
    return _joined(early, branch(agrees & unturned & (best.scores > CLEAR), lambda: none, search_widely))


def _without_drift(matrix: Array, patches: Patches, locks: Array) -> Array:
    """Remove the shear and the scaling that rounding has added to a model without them."""
    xp, linear = namespace(matrix, locks), matrix[:-1, :-1]
    square = xp.where(locks[1] > 0, 1, xp.sum(linear**2) / len(linear))
    change = locks[2] * (linear - linear @ linear.T @ linear / square) / 2
    return geometry.homogeneous(linear + change, matrix[:-1, -1] - change @ patches.origin)


@portable("model", "deforms")
def _find_start(scene: Scene, max_angle: Array, mirror: Array, model: str, deforms: bool) -> Start:
    xp, patches, dtype = namespace(scene, max_angle, mirror), scene.patches, scene.frame.dtype
    max_angle = xp.asarray(max_angle, dtype) * (1 - _LOCKS[model][0])
    locks = xp.where((max_angle > 0) | np.array([False, True, True]), xp.array(_LOCKS[model], dtype), 1)
    found = _candidates(scene, max_angle, locks, scaled=not _LOCKS[model][1])
    merits, barred = _merits(patches, found), _is_reflection(found.matrices) & ~xp.asarray(mirror)
    allowed = merits.where(~barred)
    reflected = merits.where(barred).scores.max()
    mirrored = (reflected > CHANCE) & clearly_below(allowed.scores.max(), reflected)

    kinds = np.zeros(len(found.scores), np.int32)
    few = _best_few(patches, allowed, kinds, [0] * 4, DISTINCT / 3) if deforms else allowed
    if deforms:

        def bent() -> _Candidates:
            values = map_stacked(_bent, few.matrices, to_device(patches), scene.chance)
            return _merits(patches, few._replace(scores=values)).where(few.scores >= _CLOSE * few.scores[0])

        few = branch(few.scores[1] > _CLOSE * few.scores[0], bent, lambda: few)
    best = few.at(xp.argmax(few.scores))
    # A deformation reaches about as far as a fit does, and so leads from more starts to one answer.
    runner_up = few.where(patches.distances(few.matrices, best.matrices) > DISTINCT * (1 + deforms)).scores.max()
    value = found.scores[xp.argmin(patches.distances(found.matrices, best.matrices) + xp.isinf(found.scores))]
    score = completed(scene, _without_drift(best.matrices, patches, locks), value)
    return Start(score, ~clearly_below(runner_up, best.scores), mirrored)


def find_start(scene: Scene, max_angle: Array | float, model: str, *, mirror: bool, deforms: bool) -> Start:
    """Return the best matrix of a linear model from the fixed to the moving image. It has no derivative.

    `mirror` lets it be a reflection, and `deforms` says that a deformation will follow.
    """
    arguments = scene, stop_gradient(max_angle), np.bool_(mirror)
    return member_by_member(lambda *given: _find_start(*given, model, deforms), *arguments)
