"""The evidence for a match, its chance level, and the price of leaving the headers."""

import numpy as np
import pytest
from scipy import ndimage

import jaxreg
from jaxreg.job import Job
from jaxreg.registration.arrangement import normalized
from jaxreg.start import is_unsupported, judge_change, scene_of, score_match
from jaxreg.transforms import Affine, approximate, compose
from tests import support


def scene(fixed, moving):
    job = Job.of(fixed, moving)
    subjects, _ = normalized(job.arrange(job.plan("rigid")), False)
    return scene_of(*(subject.image for subject in subjects))


def texture(seed, sigma, shape=(160, 150)):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), sigma)
    return np.float32(noise / noise.std())


def evidence(fixed, moving, transform=None):
    return float(score_match(scene(fixed, moving), transform or Affine.identity(2)).value)


@pytest.mark.parametrize("sigma", [1, 3, 9])
def test_chance_gives_about_one_deviation_an_octave_however_smooth_the_images_are(sigma):
    turn = Affine.rigid(0.5, [0, 0], center=[80, 75])
    values = [evidence(texture(2 * n, sigma), texture(2 * n + 1, sigma), turn) for n in range(8)]
    # The positive part of a standard normal variable has the mean square 1/2, and there are four to five octaves.
    assert 0.5 < np.sqrt(np.mean(np.square(values))) < 2.3 and max(values) < 4


@pytest.mark.parametrize(("shared", "own"), [(1, 8), (8, 1)], ids=["only texture", "only organs"])
@pytest.mark.parametrize("sign", [1, -1])
def test_any_one_scale_is_evidence(shared, own, sign):
    fixed, moving = (texture(0, shared) + 0.7 * texture(seed, own) for seed in (1, 2))
    assert evidence(fixed, sign * moving) > 8 > 2 * evidence(fixed, sign * moving, Affine.translation([35, 30]))


def test_the_price_counts_the_poses_that_are_as_near_to_the_headers_or_the_centres():
    fixed = support.image(2)
    far = Affine.translation([500, 0])
    pair = scene(fixed, fixed.replace(affine=np.asarray(far.matrix) @ fixed.affine))
    turns = [compose(support.linear(2, (0, 0, angle), (0, 0, 0)), far) for angle in (0, 0.3, 1, 3)]
    prices = [float(score_match(pair, turn).price) for turn in turns]
    assert score_match(pair, Affine.identity(2)).price < 1e-5
    assert prices[0] < 0.1 and np.all(np.diff(prices) > 0.3) and prices[-1] < 3


@pytest.mark.parametrize("cropped", [False, True], ids=["patches in fixed", "patches in moving"])
def test_a_deformation_is_scored_as_the_affine_that_it_equals(cropped):
    truth = support.linear(2)
    fixed, moving = support.image(2, truth, shape=(122, 110)), support.image(2, shape=(122, 110))
    pair = scene(fixed, support.cropped(moving, np.s_[30:95, 20:80]) if cropped else moving)
    assert pair.swapped == cropped
    exact, still = score_match(pair, truth), score_match(pair, Affine.identity(2))
    field = approximate(truth, fixed, 20.0)
    np.testing.assert_allclose(score_match(pair, field).matrix, truth.matrix, atol=0.02)
    assert score_match(pair, field).value == pytest.approx(exact.value, rel=0.01)
    # Patches follow a field without turning.
    found = score_match(pair, field, Affine.identity(2))
    assert found.value > 0.7 * exact.value > still.value
    assert not is_unsupported(still, found)
    assert is_unsupported(exact, score_match(pair, approximate(Affine.identity(2), fixed, 20.0), truth))


def test_a_change_that_shrinks_the_image_to_a_point_has_run_away():
    pair = scene(support.image(2), jaxreg.Image(texture(0, 1), support.oblique((160, 150))))
    before, near, shrunk = (score_match(pair, support.linear(2, stretch=x)) for x in (1, 0.97, 0.1))
    assert judge_change(pair, before, shrunk)[1] and not judge_change(pair, before, near)[1]


def test_evidence_from_patches_that_are_squeezed_together_does_not_excuse_a_lost_overlap():
    pair = scene(support.image(2), jaxreg.Image(texture(0, 1), support.oblique((160, 150))))
    before = score_match(pair, support.linear(2))._replace(value=np.float32(3))
    lucky = {"value": np.float32(16), "overlaps": before.overlaps / 3}
    slid, squeezed = (score_match(pair, support.linear(2, stretch=x))._replace(**lucky) for x in (1, 0.1))
    if pair.swapped:  # The patches lie in the moving image, so the inverse must do the squeezing.
        squeezed = squeezed._replace(matrix=np.linalg.inv(squeezed.matrix))
    assert judge_change(pair, before, squeezed)[1] and not judge_change(pair, before, slid)[1]
