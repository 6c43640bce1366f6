"""The search for the first alignment, as a stage."""

from jax import Array

from jaxreg.backend.arrays import stop_gradient
from jaxreg.backend.kernels import portable
from jaxreg.core.struct import unchecked
from jaxreg.image import geometry
from jaxreg.planning.stage import Search
from jaxreg.registration.state import State
from jaxreg.start import find_start, without_unshared
from jaxreg.transforms import Affine
from jaxreg.transforms.affine import FAMILIES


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
    return FAMILIES[model].nearest(matrix, geometry.map_points(affine, (extent - 1) / 2), directions)
