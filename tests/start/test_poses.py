import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jaxreg.start import poses


def test_the_coarse_sweep_has_every_order_of_the_axes():
    tried = poses.coarse_sweep(3).linears
    assert all(np.abs(tried - turn).max((1, 2)).min() < 1e-9 for turn in Rotation.create_group("O").as_matrix())


def test_spread_turns_are_rotations_that_leave_no_wide_gap():
    turns = poses.spread_turns(3, 640)
    np.testing.assert_allclose(turns @ turns.mT, np.broadcast_to(np.eye(3), turns.shape), atol=1e-12)
    tried = Rotation.from_matrix(turns)
    assert max((tried * x.inv()).magnitude().min() for x in Rotation.random(200, random_state=0)) < np.radians(25)


@pytest.mark.parametrize("scaled", [False, True])
def test_a_reflection_that_is_not_allowed_is_still_tried_at_every_scale(scaled):
    def finest_grids(mirror):
        sweeps = poses.wide_sweeps(2, scaled=scaled, mirror=mirror)[::-1]
        return {round(volume, 3): sweep.side for sweep in sweeps for volume in np.linalg.det(sweep.linears)}

    allowed, forbidden = finest_grids(True), finest_grids(False)
    assert allowed.keys() == forbidden.keys() and len(allowed) == (34 if scaled else 2)
    assert all(forbidden[volume] == side for volume, side in allowed.items() if volume > 0)
    assert forbidden[-1] < allowed[-1] == allowed[1]
