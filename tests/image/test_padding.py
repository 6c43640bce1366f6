"""What counts as not measured, and what as background."""

import jax
import numpy as np
import pytest
from scipy import ndimage

import jaxreg
from jaxreg.image.background import background
from jaxreg.image.intensities import normalize
from jaxreg.image.padding import without_padding
from jaxreg.image.volume import Layout
from jaxreg.registration.arrangement import arrange
from tests import support

SHAPES = {2: (120, 110), 3: (48, 50, 36)}


def volume(data, mask=None):
    image = jaxreg.Image(np.asarray(data, np.float32), np.diag([*(100 / np.array(data.shape)), 1]))
    return arrange(
        image, None if mask is None else image.replace(data=mask), Layout.of(image, coarse=False), np.float32
    )


def missing(data):
    return np.isnan(without_padding(volume(data)).data[0])


def tissue(shape):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 2.5)
    return 100 + 20 * noise / noise.std()


def coordinates(shape):
    return np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")


def assert_found(found, outside):
    """All of it, and besides only a rim, and the odd patch beside that which has the padding's own value."""
    assert found[outside].all()
    assert found[ndimage.distance_transform_edt(~outside) > 4].mean() < 0.01


@pytest.mark.parametrize("value", [-32768, -3024, 0, 90, 4000])
@pytest.mark.parametrize("ndim", [2, 3])
def test_padding_of_any_value_outside_a_cylinder(ndim, value):
    x, y, *_ = coordinates(SHAPES[ndim])
    outside = np.hypot(x - 0.05, y) > 0.9
    assert_found(missing(np.where(outside, value, tissue(x.shape))), outside)


def test_a_fan_a_noisy_frame_and_a_zero_filled_slab():
    x, y = coordinates(SHAPES[2])
    fan = (np.hypot(x, y + 1) > 1.8) | (abs(np.arctan2(x, y + 1)) > 0.5)
    assert_found(missing(tissue(x.shape) * ~fan), fan)
    frame = np.hypot(x, y) > 0.92
    assert_found(missing(np.where(frame, np.random.default_rng(1).normal(4, 0.5, x.shape), tissue(x.shape))), frame)
    x, _, z = coordinates(SHAPES[3])
    assert_found(missing(tissue(x.shape) * (abs(z) < 0.3)), abs(z) >= 0.3)


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_background_of_an_organ_a_mask_or_labels_is_information(ndim):
    x, y, *rest = coordinates(SHAPES[ndim])
    radius = np.sqrt(x**2 + y**2 + sum(z**2 for z in rest))
    lobed, box = radius < 0.7 + 0.1 * np.cos(5 * np.arctan2(x, y)), np.max(np.abs([x, y, *rest]), 0) < 0.6
    for data in (tissue(x.shape) * lobed, radius < 0.8, box, box * (1 + (x > 0) + 2 * (y > 0.2)), tissue(x.shape)):
        assert not missing(data).any()


def test_the_same_is_found_under_jit():
    x, y = coordinates(SHAPES[2])
    data = tissue(x.shape) * (np.hypot(x, y) < 0.9)
    traced = jax.jit(lambda padded: without_padding(padded).data[0])(volume(data).padded((128, 128)))
    np.testing.assert_array_equal(np.isnan(traced)[:120, :110], missing(data))


def test_detection_can_be_turned_off():
    x, y = coordinates(SHAPES[2])
    padded = volume(tissue(x.shape) * (np.hypot(x, y) < 0.9))
    assert normalize(padded, True).weights[0, 0] == 0
    assert normalize(padded, False).weights is None


def test_a_cylinder_that_cuts_through_the_anatomy_is_not_what_is_aligned():
    truth = support.linear(2, shift=(7, -5, 0))
    x, y = coordinates(support.SHAPES[2])
    fixed, moving = (
        image.replace(data=np.where(np.hypot(x, y) > 0.6, np.float32(-3), image.data))
        for image in (support.image(2, truth), support.image(2))
    )
    assert support.error(jaxreg.register(fixed, moving, "rigid").transform, truth, 2) < 0.1
    kept = jaxreg.register(fixed, moving, [jaxreg.Stage("rigid", "ssd")], detect_padding=False)
    assert support.error(kept.transform, truth, 2) > 1


def test_what_a_mask_hides_has_no_effect():
    fixed, moving = support.pair(2, support.linear(2))
    x, y = coordinates(moving.shape)
    mask = np.hypot(x - 0.2, y) > 0.25
    first, second = (
        jaxreg.register(fixed, moving.replace(data=np.where(mask, moving.data, np.float32(value))), moving_mask=mask)
        for value in (0, 5)
    )
    assert support.error(first.transform, second.transform, 2) < 1e-4


def test_background_is_air_or_white_and_never_tissue():
    x, y = coordinates(SHAPES[2])
    body, values = np.hypot(x, y) < 0.7, tissue(x.shape)
    assert background(jaxreg.Image(np.where(body, values, -1000))) == -1000
    slide = np.where(body[..., None], values[..., None] * [1, 0.5, 1], [250, 245, 240])
    np.testing.assert_array_equal(background(jaxreg.Image(slide, np.eye(3))), [250, 245, 240])
    lung_and_rib = np.select([np.hypot(x, y) < 0.3, abs(x - 0.6) < 0.05], [-1000, 700], values)
    assert background(jaxreg.Image(lung_and_rib)) == -1000


def test_dark_corners_and_a_smooth_blob_are_no_frame():
    x, y = coordinates(SHAPES[2])
    corners = (abs(x) > 0.85) & (y < -0.9) | (x > 0.9) & (y > 0.93)
    assert missing(tissue(x.shape) * ~corners)[np.hypot(x, y) < 1].sum() == 0
    assert not missing(np.exp(-((np.hypot(x, y) / 0.4) ** 2))).any()


def test_the_result_says_how_much_was_taken_for_padding():
    x, y = coordinates(SHAPES[2])
    whole, stages = np.float32(tissue(x.shape)), [jaxreg.Stage("translation", "ssd", levels=[jaxreg.Level(1, 0)])]
    pair = [jaxreg.Image(data, volume(whole).affine) for data in (whole, whole * (np.hypot(x, y) < 0.9))]
    found = jaxreg.register(*pair, stages, fixed_mask=x > -0.5).left_out
    assert found["moving_padding"] == pytest.approx(1 - np.pi * 0.9**2 / 4, abs=0.06)
    assert found["fixed_padding"] == found["unshared"] == 0


def test_corners_of_different_values_hide_the_same_whichever_comes_first():
    data = tissue((120, 110))
    data[np.indices(data.shape).sum(0) < 60], data[-4:, -4:] = 0, 500
    hidden = missing(data)
    assert hidden[:25, :25].all()
    np.testing.assert_array_equal(missing(data[::-1, ::-1])[::-1, ::-1], hidden)
