"""`Level.upsample`: the halved voxels against closed forms, and where a plan uses them."""

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg import GridSampler, Level, Stage
from jaxreg.cohort.batch import pairs_that_fit
from jaxreg.image.pyramid import LevelImage, upsampled
from jaxreg.job import Job
from tests import support


def wave(coordinates):
    return np.sin(sum(k * x for k, x in zip((0.9, -0.7, 0.5), coordinates, strict=False)))


def level_image(values, extent=None):
    return LevelImage(np.float32(values[None]), None, np.float32(extent or values.shape), (1,) * values.ndim)


@pytest.mark.parametrize("shape", [(20, 17), (14, 15, 13)])
def test_halved_voxels_keep_the_old_ones_and_leave_a_quarter_of_the_error_between_them(shape):
    image = level_image(wave(np.indices(shape)))
    halved = upsampled(image, (2,) * len(shape))
    np.testing.assert_allclose(halved.finer[0, *[slice(None, None, 2)] * len(shape)], image.values[0], atol=1e-6)
    points = list(np.float32(np.random.default_rng(0).uniform(3, 9, (len(shape), 500))))
    before, after = (np.abs(x.at(points)[0] - wave(points)).mean() for x in (image, halved))
    assert after < 0.27 * before


def test_the_padding_is_not_read_and_each_form_gives_the_same():
    values = wave(np.indices((11, 12, 9)))
    padded = level_image(np.pad(values, (0, 3), constant_values=50), values.shape)
    points = list(np.float32(np.random.default_rng(0).uniform(-2, 14, (3, 300))))
    expected = upsampled(level_image(values), (1, 2, 2)).at(points)
    traced = jax.jit(lambda image, points: upsampled(image, (1, 2, 2)).at(points))(padded, points)
    for found in (traced, upsampled(padded, (1, 2, 2)).packed(np.float32).at(points)):
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_slopes_are_those_of_the_values():
    image = upsampled(level_image(wave(np.indices((11, 12)))), (2, 1))
    points = list(np.float32(np.random.default_rng(0).integers(1, 9, (2, 50)) + 0.2))
    _, *slopes = jax.jit(lambda image, points: image.with_gradient(0, points))(image, points)
    for axis, slope in enumerate(slopes):
        moved = [x + np.float32(0.1 * (n == axis)) for n, x in enumerate(points)]
        np.testing.assert_allclose(slope, (image.at(moved) - image.at(points))[0] / 0.1, atol=1e-4)


def test_a_shift_of_a_quarter_voxel_is_found_more_precisely():
    grid, truth = support.oblique((60, 56)), np.array([0.25, -0.25])
    mask = np.pad(np.ones((48, 44), bool), 6)

    def pattern(x, y):
        return jaxreg.Image(np.float32(np.sin(1.3 * x) + np.sin(1.2 * y) + np.sin(0.8 * x - 0.9 * y)), grid)

    x, y = np.indices((60, 56))
    pair = pattern(x + truth[0], y + truth[1]), pattern(x, y)

    def error(upsample):
        stage = Stage("translation", "ncc", "lbfgs", [Level(1, smoothing=0.0, upsample=upsample)], GridSampler())
        shift = jaxreg.register(*pair, [stage], fixed_mask=mask).transform.matrix[:2, 2]
        return np.linalg.norm(np.linalg.solve(grid[:2, :2], shift) - truth)

    assert error(True) < 0.3 * error(False)


def blank(shape, spacing):
    return jaxreg.Image(np.broadcast_to(np.float32(0), shape), np.diag([*spacing, 1]))


@pytest.mark.parametrize(
    ("shape", "spacing", "zoom"),
    [
        ((100, 120, 90), (2, 2, 2), (2, 2, 2)),
        ((400, 400, 60), (1, 1, 4), (1, 1, 2)),
        ((256, 256, 200), (1, 1, 1), None),
    ],
)
def test_the_thickest_axes_are_halved_as_far_as_there_is_room(shape, spacing, zoom):
    *coarse, finest = jaxreg.plan(blank(shape, spacing), blank(shape, spacing)).levels[-1]
    assert finest.zoom == zoom and all(level.zoom is None for level in coarse)


@pytest.mark.parametrize("change", [{"interpolation": "cubic"}, {"outside": "zero"}, {"metric": jaxreg.metrics.MIND()}])
def test_a_planned_stage_can_still_be_given_another_image_model(change):
    pair = support.pair(2, None)
    changed = jaxreg.plan(*pair).stages[-1].replace(**change)
    assert changed.levels[-1].upsample and jaxreg.plan(*pair, [changed]).levels[-1][-1].zoom is None


def test_a_batch_counts_the_copy():
    pair = blank((20, 20, 20), (1, 1, 1)), blank((150, 150, 150), (1, 1, 1))
    plans = [jaxreg.plan(*pair, [Stage("bspline", levels=[Level(1, upsample=x)])]) for x in (False, True)]
    plain, halved = (pairs_that_fit(Job.of(*pair), plan, 4 << 30) for plan in plans)
    assert (4 << 30) / halved - (4 << 30) / plain > 4 * 299**3


@pytest.mark.parametrize(("shape", "zoom"), [((90, 70, 60), (2, 2, 2)), ((40, 30), (1, 1)), ((1500, 9), (2, 1))])
def test_sixteen_bits_keep_a_background_and_err_by_under_a_ten_thousandth_of_the_range(shape, zoom):
    values = np.pad(300 + 200 * wave(np.indices(shape)), [(8, 0)] * len(shape), constant_values=123.4)
    image = upsampled(level_image(values), zoom)
    points = list(np.float32(np.random.default_rng(0).uniform(0, values.shape, (2000, len(shape))).T))
    packed = image.packed(np.float32, compact=True)
    assert packed.flat.dtype == np.uint16
    np.testing.assert_allclose(packed.at(points), image.at(points), atol=1e-4 * np.ptp(values))
    np.testing.assert_allclose(packed.at(list(np.full((len(shape), 1), 1.3, np.float32))), 123.4, rtol=1e-6)
