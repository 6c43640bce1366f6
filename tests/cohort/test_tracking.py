"""Following a linear motion from frame to frame."""

import numpy as np
import pytest

import jaxreg
from jaxreg import Doubt, Status
from jaxreg.cohort import Tracker, correct_motion
from jaxreg.transforms import Affine
from tests import support
from tests.cohort.movies import POINTS, errors, poses, series_of

pytestmark = pytest.mark.filterwarnings("error::jaxreg.DoubtWarning")


@pytest.mark.parametrize("model", ["rigid", "affine"])
def test_a_movie_is_tracked(model):
    pulls = poses()
    motion = correct_motion(series := series_of(pulls, noise=0.01), 0, model)
    assert errors(motion.transforms, pulls).max() < 0.06 and len(motion.results[1].history) > 1
    assert motion.corrected.data.shape == series.data.shape and np.allclose(motion.corrected.affine, series.affine)
    angles = [np.arctan2(*(pull.inverse().matrix @ pulls[0].matrix)[1::-1, 0]) for pull in pulls]
    np.testing.assert_allclose(motion.parameters[:, 5], angles, atol=3e-3)
    assert not motion.parameters[:, 2:5].any()


def test_a_tracker_follows_a_turn_that_no_single_fit_reaches():
    pulls, tracker, result = (
        [support.linear(2, (0, 0, 0.2 * n), (0, 0, 0)) for n in range(13)],
        Tracker(support.image(2)),
        None,
    )
    for pull in pulls:
        result = tracker.track(frame := support.image(2, pull).data, result)
    assert support.error(result.transform, pulls[-1].inverse(), 2) < 0.05 and not result.doubts
    assert tracker.track(frame).doubts == (Doubt.UNMATCHED,)
    assert support.error(tracker.track(support.image(2), result).transform, Affine.identity(2), 2) < 0.01
    assert tracker.track(np.nan * frame, result).status == Status.NO_CONTRAST


def test_a_tracker_takes_another_grid_another_contrast_and_an_axis():
    fixed, moving = support.pair(2, truth := support.linear(2, (0, 0, 0.03), (1.5, -1, 0)))
    assert (
        support.error(Tracker(fixed, metric="ngf").track(moving.replace(data=2 - moving.data)).transform, truth, 2)
        < 0.1
    )
    moves = Tracker(fixed, along="i").track(moving).transform(POINTS) - POINTS
    assert np.abs(moves @ np.linalg.inv(moving.affine[:2, :2])[1]).max() < 1e-4 < np.abs(moves).min()


def test_tracking_is_nearly_as_precise_as_the_noise_allows():
    like, noise = support.image(2), 0.03
    world = support.world(like.shape, like.affine) - support.CENTRE[:2]
    slopes = np.stack(np.gradient(like.data), -1) @ np.linalg.inv(like.affine[:2, :2])
    jacobian = np.dstack([slopes, slopes[..., 1] * world[..., 0] - slopes[..., 0] * world[..., 1]]).reshape(-1, 3)
    cramer_rao = noise * np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)))
    motion = correct_motion(series_of([Affine.identity(2)] * 60, noise=noise), like)
    assert np.all(np.sqrt((motion.parameters[:, [0, 1, 5]] ** 2).mean(0)) < 1.5 * cramer_rao)


def test_a_tracker_measures_how_far_it_is_from_stationary(monkeypatch):
    from jaxreg.cohort.series import tracking

    frame, whole = support.image(2, support.linear(2, (0, 0, 0), (1.5, 1, 0))), tracking.frame_stage
    settled = Tracker(support.image(2)).track(frame).stationarity

    def idle(*arguments):
        return whole(*arguments).replace(levels=[x.replace(iterations=0) for x in whole(*arguments).levels])

    monkeypatch.setattr(tracking, "frame_stage", idle)
    pair = jaxreg.solve(
        jaxreg.plan(like := support.image(2), frame, [idle("rigid", "ssd", like)]),
        like,
        frame,
        initial=Affine.identity(2),
    )
    stopped = Tracker(like).track(frame)
    assert settled < 0.01 < 0.5 < stopped.stationarity
    assert stopped.history[0].stationarity == pytest.approx(float(pair.history[0].stationarity), rel=0.05)


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_border_of_a_field_that_cuts_the_object_does_not_pull_on_a_tracker(ndim):
    like = support.image(ndim, affine=support.oblique(support.SHAPES[ndim], size=50))
    tracker = Tracker(like)
    for pull in poses(ndim=ndim, size=0.4):
        found = tracker.track(support.image(ndim, pull, affine=like.affine)).transform
        assert support.error(found, pull.inverse(), ndim) < 0.01


def test_a_tracker_names_mistakes():
    with pytest.raises(ValueError, match="Unknown model of a Tracker"):
        Tracker(support.image(2), "bspline")
    with pytest.raises(ValueError, match="needs the metric"):
        Tracker(support.image(2), metric="mi")
    with pytest.raises(ValueError, match="frame has the shape"):
        Tracker(support.image(2)).track(np.ones((4, 5)))
    with pytest.raises(ValueError, match="previous must be a linear 2D"):
        Tracker(support.image(2)).track(support.image(2), support.random_field(2))
