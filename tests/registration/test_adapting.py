"""What a deformable stage chooses from the pair: its stiffness and its start."""

import numpy as np
import pytest
from scipy import ndimage

import jaxreg
from jaxreg import Level, Stage
from jaxreg.evaluation.report import describe
from jaxreg.registration.stages import deformable
from jaxreg.registration.stages.stiffness import SOFT
from jaxreg.registration.stages.windows import WindowMatch
from jaxreg.regularizers.sums import with_bending_scaled
from tests import support

SHAPE = (150, 140)
pytestmark = pytest.mark.filterwarnings("ignore::jaxreg.DoubtWarning")


def texture(seed, sigma, shape=SHAPE):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), sigma)
    return np.float32(values / values.std())


def sections():
    """Return a pair that shares its anatomy and none of its grain."""
    pair = [support.image(2, truth, shape=SHAPE) for truth in (support.linear(2), None)]
    return [x.replace(data=x.data + 0.06 * texture(seed, 0.8)) for seed, x in enumerate(pair)]


def measured_and_soft(pair, **options):
    """The second is what the stage would give if it found no reason to stiffen."""
    (stage,) = jaxreg.plan(*pair, [Stage("bspline")]).stages
    levels = [x.replace(regularizer=with_bending_scaled(x.regularizer, SOFT)) for x in stage.levels]
    return [jaxreg.register(*pair, [x], **options) for x in (stage, stage.replace(levels=levels, adaptive=False))]


def test_unshared_detail_is_not_fitted():
    pair, truth = sections(), support.linear(2)
    chosen, plain = measured_and_soft(pair, initial=truth)
    assert plain.stiffness == 1 and chosen.stiffness > 5
    assert support.error(chosen.transform, truth, 2) < 0.7 * support.error(plain.transform, truth, 2)
    assert describe(*pair, chosen)["stiffness"] == pytest.approx(float(chosen.stiffness), rel=1e-3)


def test_a_noisy_volume_gets_a_stiffer_field():
    pair = support.pair(3, support.wave)
    pair = [x.replace(data=x.data + 0.15 * texture(seed, 0, x.shape)) for seed, x in enumerate(pair)]
    chosen, plain = measured_and_soft(pair)
    assert chosen.stiffness > 3
    assert support.error(chosen.transform, support.wave, 3) < 0.85 * support.error(plain.transform, support.wave, 3)


def test_stiffness_multiplies_the_choice():
    pair = support.pair(2, support.wave)
    usual, stiff = (jaxreg.register(*pair, stiffness=x) for x in (1, 300))
    assert float(usual.stiffness) == pytest.approx(SOFT)
    assert support.error(stiff.transform, support.wave, 2) > 2 * support.error(usual.transform, support.wave, 2)


def sliding_pair(shape, sigma):
    """Return a fine texture whose middle has moved by many times its grain, and that map."""
    affine = support.oblique(shape)
    moving = jaxreg.Image(texture(0, sigma, shape), affine)

    def truth(points):
        offset = np.asarray(points) - support.CENTRE[: len(shape)]
        return points + np.exp(-(np.sum((offset / 45) ** 2, -1, keepdims=True) ** 2)) * [11.0, -8.0, 6.0][: len(shape)]

    index = (truth(support.world(shape, affine)) - affine[:-1, -1]) @ np.linalg.inv(affine[:-1, :-1]).T
    data = ndimage.map_coordinates(moving.data, np.moveaxis(index, -1, 0), mode="reflect")
    return jaxreg.Image(data, affine), moving, truth


def test_the_discrete_search_finds_motion_that_descent_misses():
    *pair, truth = sliding_pair(SHAPE, 2.0)
    searched, plain = (jaxreg.register(*pair, [Stage("bspline", adaptive=False, discrete=x)]) for x in (True, False))
    assert support.error(searched.transform, truth, 2) < 0.3 < 1 < support.error(plain.transform, truth, 2)
    assert len(searched.transform.parts) == 2 and jaxreg.certify(searched.transform).ok


def test_a_stiff_field_finds_large_motion_too():
    *pair, truth = sliding_pair(SHAPE, 2.0)
    pair = [x.replace(data=x.data + 0.8 * texture(seed, 0.8)) for seed, x in enumerate(pair, 1)]
    result = jaxreg.register(*pair, [Stage("bspline")])
    assert result.stiffness > 5 and support.error(result.transform, truth, 2) < 0.55


def test_the_discrete_search_alone_comes_close_in_a_volume():
    *pair, truth = sliding_pair((44, 42, 40), 1.2)
    result = jaxreg.register(*pair, [Stage("bspline", levels=[Level(2, 0), Level(1, 0)], discrete=True)])
    assert support.error(result.transform, truth, 3) < 0.3 * support.error(lambda x: x, truth, 3)


def test_a_search_that_misleads_is_dropped(monkeypatch):
    pair, calls = support.pair(2, support.wave), []
    usual, propose = jaxreg.register(*pair), deformable.search_motion
    monkeypatch.setattr(deformable, "_POOR", 2.0)
    monkeypatch.setattr(deformable, "search_motion", lambda *x: calls.append(x) or propose(*x) + 12)
    assert support.error(jaxreg.register(*pair).transform, usual.transform, 2) == 0
    assert calls


def test_a_fit_beats_another_only_by_more_than_their_noise():
    random, ones = np.random.default_rng(0), np.ones(400)

    def wins(gain, margin=0.0):
        draws = 0.5 + random.normal(0, 0.1 / 2**0.5, (500, 2, len(ones)))
        pairs = [[WindowMatch(x, ones, ones, 0.1) for x in (new + gain, old)] for new, old in draws]
        return np.mean([new.beats(old, margin) for new, old in pairs])

    # The mean gain has a standard error of 0.005, and 16 % of a normal variable lie more than one above its mean.
    assert wins(0) == pytest.approx(0.16, abs=0.05)
    assert wins(0.005) == pytest.approx(0.5, abs=0.07)
    assert wins(0.025) == 1 and wins(0.025, margin=0.04) == 0
