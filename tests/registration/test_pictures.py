"""What cameras and microscopes bring: colour, opacity, tiles and a sensor's fixed pattern."""

import jax
import numpy as np
import pytest
from scipy import ndimage

import jaxreg
from jaxreg import Level, Stage
from jaxreg.job import Job
from tests import support

pytestmark = pytest.mark.filterwarnings("error::jaxreg.DoubtWarning")
TRUTH = support.linear(2)


def stained(image, alpha=None):
    channels = [255 * np.exp(-image.data * dye) for dye in (0.5, 1.8, 0.9)]
    return image.replace(data=np.stack(channels + ([] if alpha is None else [255 * alpha]), -1).astype(np.uint8))


def slide(shape, sigma, seed=0):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), sigma)
    return np.float32(noise / noise.std())


@pytest.mark.parametrize("colour", ["fixed", "moving"])
def test_grey_against_colour(colour):
    fixed, moving = support.pair(2, TRUTH)
    pair = (stained(fixed), moving) if colour == "fixed" else (fixed, stained(moving))
    assert support.error(jaxreg.register(*pair, "rigid").transform, TRUTH, 2) < 0.1


@pytest.mark.parametrize("other", ["grey", "rgb", "rgba"])
def test_what_is_transparent_has_no_effect(other):
    fixed, moving = support.pair(2, TRUTH)
    fixed = {"grey": fixed, "rgb": stained(fixed), "rgba": stained(fixed, np.ones(fixed.shape))}[other]
    opaque = np.indices(moving.shape).sum(0) > 40
    first, second = (
        jaxreg.register(fixed, stained(moving.replace(data=np.where(opaque, moving.data, x)), opaque), "rigid")
        for x in (0, np.random.default_rng(0).random(moving.shape, np.float32))
    )
    assert support.error(first.transform, second.transform, 2) < 1e-3 and support.error(first.transform, TRUTH, 2) < 0.1


def test_opacity_joins_a_mask_and_a_fourth_dye_is_no_opacity():
    fixed, moving = support.pair(2, None)
    x, y = np.indices(fixed.shape)
    job = Job.of(stained(fixed, x > 20), stained(moving, moving.data), fixed_mask=y > 10)
    np.testing.assert_array_equal(job.fixed_mask.data, (x > 20) & (y > 10))
    assert job.moving_mask is None
    np.testing.assert_array_equal(job.subjects[1].image.data, job.moving.data)


def test_opacity_is_a_mask_under_jit_too():
    fixed = stained(support.image(2), np.indices(support.SHAPES[2])[0] > 20)
    mask = jax.jit(lambda image: Job.of(image, support.image(2)).fixed_mask.data)(fixed)
    np.testing.assert_array_equal(mask, fixed.data[..., 3] > 0)


def test_other_channels_must_still_agree():
    image = support.image(2)
    with pytest.raises(ValueError, match=r"other channels.*\(61, 55, 5\)"):
        jaxreg.register(image.replace(data=np.stack([image.data] * 5, -1)), image)


@pytest.mark.parametrize("axis", [0, 1])
def test_tiles_that_share_a_tenth_of_their_width(axis):
    whole, step = slide((260, 260), 1.5), np.roll([115, 6], axis)
    tiles = [whole[x : x + 128, y : y + 128] for x, y in ((0, 0), step)]
    with pytest.warns(jaxreg.DoubtWarning, match=r"\(little-overlap\)"):
        found = jaxreg.register(*tiles, "translation").transform
    np.testing.assert_allclose(found.matrix[:2, 2], -step, atol=0.1)


def dim_frames(pattern):
    rng, sample = np.random.default_rng(1), 8 * np.exp(0.5 * slide((200, 200), 7))
    sensor = pattern * (rng.normal(size=(160, 160)) + 0.5 * rng.normal(size=(160, 1)))
    return [np.float32(sensor + rng.poisson(sample[x : x + 160, y : y + 160])) for x, y in ((20, 20), (15, 24))]


def test_a_fixed_pattern_does_not_hold_dim_frames_still():
    result = jaxreg.register(*dim_frames(7), "translation")
    np.testing.assert_allclose(result.transform.matrix[:2, 2], [5, -4], atol=1)
    assert result.left_out["sensor_pattern"] > 0.05
    kept = jaxreg.solve(jaxreg.plan(*dim_frames(7), "translation", detect_padding=False), *dim_frames(7))
    assert np.abs(kept.transform.matrix[:2, 2]).max() < 0.5 and kept.left_out["sensor_pattern"] == 0


@pytest.mark.parametrize(
    "pair", [dim_frames(0), [slide((160, 160), 0.8)] * 2], ids=["own noise", "a still, sharp scene"]
)
def test_no_pattern_is_found_where_there_is_none(pair):
    plan = jaxreg.plan(*pair, [Stage("translation", "ssd", levels=[Level(1, 0)])])
    assert jaxreg.solve(plan, *pair).left_out["sensor_pattern"] == 0


@pytest.mark.parametrize(("shift", "smoothing"), [(0, 0.0), (8, 2.0)], ids=["clear", "faint"])
def test_faint_smoothing_blurs_only_a_faint_match(shift, smoothing):
    pair, initial = support.pair(2, None), support.linear(2, shift=(shift, shift, 0)) if shift else None

    def first_cost(**settings):
        return float(
            jaxreg.solve(jaxreg.plan(*pair, [Stage("rigid", "lncc", **settings)]), *pair, initial=initial)
            .history[0]
            .costs[0]
        )

    found, same, other = (
        first_cost(levels=[Level(1)], faint_smoothing=2.0),
        *(first_cost(levels=[Level(1, smoothing=x)]) for x in (smoothing, 2 - smoothing)),
    )
    assert found == pytest.approx(same, abs=1e-5) and found != pytest.approx(other, abs=1e-4)


def test_faint_smoothing_is_for_linear_stages():
    with pytest.raises(ValueError, match="faint_smoothing needs a linear stage"):
        jaxreg.plan(*support.pair(2, None), [Stage("bspline", faint_smoothing=1.0)])
