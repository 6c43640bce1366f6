"""The search for the first alignment, as a stage."""

import numpy as np
from jax import Array

from jaxreg.backend.arrays import namespace, stop_gradient
from jaxreg.backend.kernels import portable
from jaxreg.core.struct import unchecked
from jaxreg.image import geometry
from jaxreg.planning.stage import Search
from jaxreg.registration.state import State
from jaxreg.start import find_start, without_unshared
from jaxreg.transforms import Affine


def run_search(state: State, search: Search) -> State:
    """Find the start. Then give no weight to a wide region where only one image has tissue."""
    assert state.scene is not None
    start = find_start(state.scene, search.max_angle, search.model, mirror=search.mirror, deforms=state.plan._deforms)
    score = start.score
    fixed = state.fixed
    if state.plan.detect_padding:
        fixed = fixed._replace(image=without_unshared(fixed.image, state.scene, score))
    state = state._replace(fixed=fixed, rivalled=start.rivalled, mirrored=start.mirrored)
    if (directions := state.directions(search.along)) is None:
        return state.with_transform(unchecked(Affine, score.matrix), score)
    place = stop_gradient((fixed.image.affine, fixed.image.extent))
    return state.with_transform(unchecked(Affine, _kept_to(directions, score.matrix, *place, search.model)))


@portable("model")
def _kept_to(directions: Array, matrix: Array, affine: Array, extent: Array, model: str) -> Array:
    """Return the nearest map of a model that moves points along some directions alone, around an image's centre."""
    xp, (ndim, rank) = namespace(directions, matrix, affine), directions.shape
    centre = geometry.map_points(affine, (extent - 1) / 2)
    eye, rows = np.eye(ndim, dtype=matrix.dtype), directions.T @ matrix[:-1, :-1]
    if model != "affine":
        turn = geometry.nearest_rotations((rows @ directions)[None])[0]
        size = xp.maximum(xp.trace(turn.T @ rows @ directions) / rank, 0.1) if model == "similarity" else 1
        rows = size * turn @ directions.T
    change = directions @ (rows - directions.T)
    shift = directions @ directions.T @ (geometry.map_points(matrix, centre) - centre)
    return geometry.homogeneous(eye + change, shift - change @ centre)
