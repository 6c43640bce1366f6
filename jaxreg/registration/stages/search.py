"""The search for the first alignment, as a stage."""

from jaxreg.core.struct import unchecked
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
    return state.with_transform(unchecked(Affine, score.matrix), score)._replace(
        fixed=fixed, rivalled=start.rivalled, mirrored=start.mirrored
    )
