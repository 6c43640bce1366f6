"""`sample`, `smooth`, `normalize` and `pyramid`, against SciPy and closed forms."""

import jax
import numpy as np
import pytest
from scipy import ndimage

import jaxreg
from tests import support


def ramp(ndim):
    shape = support.SHAPES[ndim]
    world = support.world(shape, affine := support.oblique(shape))
    return jaxreg.Image(np.float32(world @ [0.3, -0.2, 0.1][:ndim]), affine)


@pytest.mark.parametrize(("how", "order"), [("nearest", 0), ("linear", 1), ("cubic", 3)])
@pytest.mark.parametrize("ndim", [2, 3])
def test_sample_is_scipys_interpolation(ndim, how, order):
    image, points = support.image(ndim), support.points(ndim).reshape(20, 10, ndim)
    inverse = np.linalg.inv(image.affine)
    index = np.moveaxis(points @ inverse[:-1, :-1].T + inverse[:-1, -1], -1, 0)
    expected = ndimage.map_coordinates(image.data, index, order=order, mode="mirror")
    colour = image.replace(data=np.stack([image.data, -image.data], -1))
    np.testing.assert_allclose(jaxreg.sample(image, points, how), expected, atol=1e-5)
    np.testing.assert_allclose(
        jax.jit(jaxreg.sample, static_argnums=2)(colour, points, how)[..., 1], -expected, atol=1e-5
    )
    assert jaxreg.sample(image, [500.0] * ndim, how, fill=-3) == -3


def test_sample_has_the_slope_of_a_ramp_under_vmap():
    slopes = jax.vmap(jax.grad(jaxreg.sample, 1), (None, 0))(ramp(3), support.points(3, 5))
    np.testing.assert_allclose(slopes, [[0.3, -0.2, 0.1]] * 5, atol=1e-5)


@pytest.mark.parametrize("how", ["linear", "cubic"])
def test_warp_has_a_transpose(how):
    like, image = support.pair(2, None)
    first, second = np.random.default_rng(0).random((2, *like.shape), np.float32)

    def pull(data):
        return jaxreg.warp(image.replace(data=data), support.random_field(2), like, interpolation=how).data

    pushed = jax.jit(jax.linear_transpose(pull, first))(second)[0]
    assert np.vdot(pushed, first) == pytest.approx(np.vdot(pull(first), second), rel=1e-4)


@pytest.mark.parametrize("ndim", [2, 3])
def test_smooth_is_a_gaussian_in_millimetres(ndim):
    image, inner = support.image(ndim), (slice(6, -6),) * ndim
    expected = ndimage.gaussian_filter(image.data, 4 / image.spacing)
    for found in (jaxreg.smooth(image, 4), jax.jit(jaxreg.smooth)(image, 4.0)):
        np.testing.assert_allclose(np.asarray(found.data)[inner], expected[inner], atol=1e-3)
    np.testing.assert_allclose(jaxreg.smooth(image, 0).data, image.data, atol=1e-6)


def test_smooth_keeps_holes_and_edges_and_has_a_gradient_by_sigma():
    flat = np.full((20, 20), 5.0)
    flat[3, 4] = np.nan
    np.testing.assert_allclose(jaxreg.smooth(flat, [2, 1]).data, flat, rtol=1e-5)
    wave = jaxreg.Image(np.cos(0.3 * (np.indices((61, 5))[0] - 30)))
    slope = jax.grad(lambda sigma: jaxreg.smooth(wave, sigma).data[30, 2])(2.0)
    assert slope == pytest.approx(-0.18 * np.exp(-0.18), rel=0.01)


def test_normalize_ignores_units_outliers_and_storage():
    data = np.random.default_rng(0).normal(size=(90, 80)).astype(np.float32)
    low, high = np.quantile(data, [0.005, 0.995])
    data[0, :2] = 1e9, np.nan
    found = jaxreg.normalize(data).data
    np.testing.assert_allclose(found, np.clip((data - low) / (high - low), -0.5, 1.5), atol=0.03)
    turned = jaxreg.Image(40 * data[::-1].T + 7, [[0, -1, 89], [1, 0, 0], [0, 0, 1]])
    np.testing.assert_allclose(jax.jit(jaxreg.normalize)(turned).data.T[::-1], found, atol=1e-5)
    assert np.median(jaxreg.normalize(data, data > 0).data[data > 0]) < 0.3


def test_normalize_under_vmap_with_a_member_that_is_nearly_blank():
    stack = np.zeros((2, 300, 300), np.float32)
    stack[0, 7, 9], stack[1] = 4, np.linspace(0, 9, 300)
    found = jax.vmap(lambda data: jaxreg.normalize(data).data)(stack)
    np.testing.assert_allclose(found, [jaxreg.normalize(data).data for data in stack], atol=1e-6)
    assert found[0].max() == 1


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_pyramids_levels_lie_where_the_image_does(ndim):
    shrinks = [3, (2, 1, 4)[:ndim], 1]
    for levels in (jaxreg.pyramid(ramp(ndim), shrinks), jax.jit(lambda x: jaxreg.pyramid(x, shrinks))(ramp(ndim))):
        for level, shrink in zip(levels, shrinks, strict=True):
            assert level.shape == tuple(-(-np.array(support.SHAPES[ndim]) // shrink))
            expected = support.world(level.shape, np.asarray(level.affine)) @ [0.3, -0.2, 0.1][:ndim]
            inner = (slice(1, -2),) * ndim
            np.testing.assert_allclose(np.asarray(level.data)[inner], expected[inner], atol=1e-3)


def test_a_slices_pyramid_is_saved_in_its_place(tmp_path):
    image = jaxreg.Image(np.ones((8, 6, 1)), support.oblique((8, 6, 1)))
    (level,) = jaxreg.pyramid(image, [2])
    jaxreg.save_image(level, tmp_path / "level.nii")
    np.testing.assert_allclose(
        jaxreg.load_image(tmp_path / "level.nii").placement[:, 3], image.placement @ [0.5, 0.5, 0, 1], atol=1e-4
    )


def test_mistakes_are_named():
    image = support.image(2)
    for error, words, call in [
        (ValueError, "shape", lambda: jaxreg.sample(image, np.zeros((4, 3)))),
        (TypeError, "array of shape .* not Image", lambda: jaxreg.sample(np.zeros((4, 2)), image)),
        (ValueError, "mask is empty", lambda: jaxreg.normalize(image, 0 * image.data)),
        (ValueError, "negative", lambda: jaxreg.smooth(image, -1)),
        (ValueError, "one length or 2", lambda: jaxreg.smooth(image, [1, 2, 3])),
        (TypeError, "list", lambda: jaxreg.pyramid(image, 3)),
        (ValueError, "whole", lambda: jaxreg.pyramid(image, [1.5])),
    ]:
        with pytest.raises(error, match=words):
            call()
