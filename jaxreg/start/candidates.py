"""Candidates for the first alignment: seeds from the headers and from searches, each fitted and given its evidence."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxreg.backend.arrays import namespace, to_device, to_host
from jaxreg.backend.batching import map_stacked
from jaxreg.backend.loops import cond, fold
from jaxreg.backend.phases import branch
from jaxreg.start import poses
from jaxreg.start.edges import edge_grids, search_edges
from jaxreg.start.evidence import Chance, count_votes, evidence
from jaxreg.start.fitting import bend_patches, fit_patches
from jaxreg.start.patches import Patches
from jaxreg.start.prior import CLOSE, DISTINCT, centring, header_price, is_faint
from jaxreg.start.scene import Scene

_KEPT = 6
"""How many rotations of a wide sweep are fitted. A search that sees the right one at all ranks it among the first."""
_ROTATION, _REFLECTION, _SHIFT, _NONE = range(4)
"""The kinds of seed. Each kind is ranked apart."""


class Candidates(NamedTuple):
    """Maps from the source to the target, with their scores. That is minus infinity for one that does not count."""

    matrices: Array
    scores: Array

    def at(self, index: Any) -> "Candidates":
        return Candidates(self.matrices[index], self.scores[index])

    def where(self, condition: Any) -> "Candidates":
        return self._replace(scores=namespace(self, condition).where(condition, self.scores, -np.inf))

    def with_merits(self, patches: Patches) -> "Candidates":
        """Take from each one's evidence the price of its distance from the headers."""
        return self._replace(scores=self.scores - header_price(patches, self.matrices))


def _joined(*groups: Candidates) -> Candidates:
    return Candidates(*map(namespace(groups).concatenate, zip(*groups, strict=True)))


def best_few(patches: Patches, found: Candidates, kinds: np.ndarray, wanted: list[int], apart: float) -> Array:
    """Return the index of the best of each wanted kind in turn, or -1. Each lies `apart` from those before it."""
    xp = namespace(patches, found)

    def take_best(scores: Array, kind: Array) -> tuple[Array, Array]:
        own = xp.where(kinds == kind, scores, -xp.inf)
        near = (kinds == kind) & (patches.distances(found.matrices, found.matrices[xp.argmax(own)]) < apart)
        return xp.where(near, -xp.inf, scores), xp.where(own.max() > -xp.inf, xp.argmax(own), -1)

    return fold(take_best, found.scores, np.array(wanted, np.int32))[1]


def _wanted(sweep: poses.Sweep) -> list[int]:
    reflects = np.linalg.det(sweep.signed) < 0
    counts = {_ROTATION: _KEPT * (~reflects).any(), _REFLECTION: 2 * reflects.any(), _SHIFT: 2 * sweep.roomy.any()}
    return [kind for kind, count in counts.items() for _ in range(count)]


def _search(scene: Scene, sweep: poses.Sweep, max_angle: Array, wanted: list[int]) -> Candidates:
    """Return a sweep's best seeds of the wanted kinds. A shift is one from its roomy grid, with no turn."""
    scores, matrices = search_edges(edge_grids(scene, sweep), sweep)
    linears = np.repeat(sweep.signed, 2, 0)
    angles, reflects = poses.angles_of(linears).astype(scores.dtype), np.linalg.det(linears) < 0
    roomy = np.repeat(sweep.roomy, len(linears) // len(sweep.roomy)) > 0
    kinds = np.select([roomy & ~reflects & (angles == 0), roomy, reflects], [_SHIFT, _NONE, _REFLECTION], _ROTATION)
    found = Candidates(matrices, scores).where((angles <= max_angle) & namespace(scores).isfinite(scores))
    index = best_few(scene.patches, found, kinds.astype(np.int32), wanted, DISTINCT)
    return found.at(index).where(index >= 0)


def _evidence(patches: Patches, chance: Chance, matrix: Array, bends: Any) -> Array:
    return evidence(*to_host((count_votes((matrix, bends), patches), chance, patches.steps)))


def _fit(item: tuple[Candidates, Array], patches: Patches, chance: Chance, locks: Array) -> Candidates:
    seed, first = item

    def fitted() -> Candidates:
        matrix = fit_patches(patches, seed.matrices, locks, first)
        return Candidates(matrix, _evidence(patches, chance, matrix, np.zeros(patches.centres.shape, matrix.dtype)))

    return cond(seed.scores > -np.inf, fitted, lambda: seed)


def _fitted(scene: Scene, seeds: Candidates, firsts: list[int], locks: Array) -> Candidates:
    """Fit each seed that counts, from its own first scale on, and return the evidence for it."""
    items = seeds, namespace(seeds).array(firsts, np.int32)
    return map_stacked(_fit, items, to_device(scene.patches), scene.chance, locks)


def _bend(matrix: Array, patches: Patches, chance: Chance) -> Array:
    return _evidence(patches, chance, matrix, bend_patches(patches, matrix))


def after_bending(scene: Scene, matrices: Array) -> Candidates:
    """Return some maps with the evidence that each has after a coarse deformation."""
    return Candidates(matrices, map_stacked(_bend, matrices, to_device(scene.patches), scene.chance))


def find_candidates(scene: Scene, max_angle: Array, locks: Array, *, scaled: bool, mirror: bool) -> Candidates:
    """Fit the headers' map and the best of a coarse search. Unless that settles it, search widely."""
    xp, patches, dtype = namespace(scene, max_angle), scene.patches, scene.frame.dtype
    ndim, finest = len(patches.origin), len(patches.steps) - 1
    header = Candidates(xp.eye(ndim + 1, dtype=dtype)[None], xp.zeros(1, dtype))
    coarse = _search(scene, poses.coarse_sweep(ndim), max_angle, [_ROTATION, _ROTATION, _REFLECTION])
    likely = coarse.scores >= CLOSE * coarse.scores[0]
    # The middle scale is about that of the coarse search's cells. The coarsest reaches further, but can mistake one of
    # a head's layers for another. So the likeliest seeds get a fit from each.
    middle = finest - 2
    away = patches.distances(coarse.matrices, header.matrices[0]) * patches.radius
    new = coarse.where(likely & (away > patches.steps[middle]))
    early = _fitted(scene, _joined(header, new.at(slice(0, 3, 2)), header, new), [0] * 3 + [middle] * 4, locks)

    # A turned image can match a wrong pose of itself well, so only a match near the headers' orientation settles it:
    # one that a fit reaches from the coarse sweep's tilts, which lie about a fit's reach away.
    merits = early.with_merits(patches)
    best = merits.at(xp.argmax(merits.scores))
    found_twice = patches.distances(coarse.matrices[:1], best.matrices)[0] < DISTINCT
    unturned = patches.moves(best.matrices[None] - header.matrices)[0][0] < 2 * DISTINCT

    # The headers go once more from a fine scale, and once with no fit: a start must not lose to doing nothing.
    centred = header._replace(matrices=header.matrices + centring(patches)[None])
    plain, firsts = _joined(centred, header, header, coarse.where(~likely)), [0, finest - 1, finest + 2]
    sweeps = poses.wide_sweeps(ndim, scaled=scaled, mirror=mirror)
    firsts += [middle] * len(coarse.scores)
    # A seed from a finer grid starts a scale finer, since a scale that shows less than its search saw leads it astray.
    firsts += [middle + (sweep.side > poses.coarse_sweep(ndim).side) for sweep in sweeps for _ in _wanted(sweep)]

    def search_widely() -> Candidates:
        searched = [_search(scene, sweep, max_angle, _wanted(sweep)) for sweep in sweeps]
        return _fitted(scene, _joined(plain, *searched), firsts, locks)

    none = header.at(np.zeros(len(firsts), np.int32)).where(False)
    return _joined(early, branch(found_twice & unturned & ~is_faint(best.scores, ndim), lambda: none, search_widely))
