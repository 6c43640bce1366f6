"""Along a long axis every filter is a band. Each is held to SciPy or a closed form, in NumPy and under `jit`."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

import jaxreg
from jaxreg import regularizers
from jaxreg.backend import bands
from jaxreg.backend.separable import apply_along
from jaxreg.image import filters, splines
from jaxreg.transforms import Affine, BSpline, approximate

LONG = 2100


def noise(*shape, sigma=0):
    return ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), sigma).astype(np.float32)


@pytest.fixture
def dense(monkeypatch):
    """Return a function that runs another with dense matrices alone."""

    def run(function):
        with monkeypatch.context() as patch:
            patch.setattr(bands, "_MOST_DENSE", 1 << 60)
            return function()

    return run


@pytest.mark.parametrize("sigma", [2.0, 70.0])
@pytest.mark.parametrize("traced", [False, True])
def test_smoothing_is_scipys(sigma, traced):
    data = noise(3, LONG)
    smooth = jax.jit(jaxreg.smooth) if traced else jaxreg.smooth
    found = smooth(jaxreg.Image(data), np.float32([0, sigma])).data
    total, weight = (ndimage.gaussian_filter1d(x, sigma, mode="constant") for x in (data, np.ones_like(data)))
    np.testing.assert_allclose(found, total / weight, atol=2e-3 / sigma**0.5)


def test_a_traced_blur_has_the_gradients_of_the_dense_one(dense):
    data, pull, centres = noise(3, LONG, sigma=2), noise(3, LONG // 2, sigma=1), np.arange(0.5, LONG, 2, np.float32)

    def gradients(sigma):
        def total(data, sigma):
            return (apply_along(filters.averaging_matrix(LONG, LONG - 50, centres, 2.0, sigma), data, 1) * pull).sum()

        return jax.jit(jax.grad(total, (0, 1)))(data, sigma)

    for found, wanted in zip(gradients(40.0), dense(lambda: gradients(40.0)), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("traced", [False, True])
def test_cubic_interpolation_is_scipys(traced):
    data, points = noise(LONG, 6), np.random.default_rng(1).uniform(0, [LONG - 1, 5], (300, 2)).round(1)
    sample = jax.jit(jaxreg.sample, static_argnums=2) if traced else jaxreg.sample
    wanted = ndimage.map_coordinates(data, points.T, order=3, mode="mirror")
    np.testing.assert_allclose(sample(jaxreg.Image(data), np.float32(points), "cubic"), wanted, atol=1e-3)


@pytest.mark.parametrize(
    "make",
    [
        lambda: filters.halving_matrix(LONG, np.float32(LONG - 9)),
        lambda: filters._gaussian_matrix(LONG, jnp.float32(1.5), np.dtype(np.float32)),
        lambda: splines.basis(np.linspace(-3, LONG + 3, 900, dtype=np.float32), LONG, 3, 1),
        lambda: splines.basis(jnp.linspace(LONG + 3, -3, 900), LONG, 1),
        lambda: splines.basis(np.linspace(0, 899, LONG, dtype=np.float32), 900, 3).mT,
        lambda: splines.basis(jnp.linspace(0, 899, LONG), 900, 3).mT,
        lambda: splines.prefilter(LONG, np.float32, mirror=False),
        lambda: splines.prefilter(LONG, np.float32, mirror=True, smoothing=20.0),
        lambda: splines.refinement.__wrapped__(3 * (LONG - 1), 3, LONG, 7, 1),
    ],
)
def test_a_band_is_its_dense_matrix(make, dense):
    data, band, matrix = noise(2, LONG, 3), make(), dense(make)
    assert not bands.is_dense(band)
    np.testing.assert_allclose(apply_along(band, data, 1), np.asarray(matrix) @ data, atol=1e-4)


def test_regularizers_have_their_closed_forms():
    x, spacing = np.arange(LONG, dtype=np.float32), np.ones(2, np.float32)
    stretch, bend = np.zeros((2, 2, 4, LONG), np.float32)
    stretch[1], bend[0] = x / 4, x % 2
    for regularizer, field, wanted in [
        (regularizers.Membrane(), stretch, 1 / 32),
        (regularizers.Bending(), bend, 2),
        (regularizers.Elastic(), stretch, (1 + 3 / 4) / 32),
        (regularizers.TotalVariation(1, 1e-6), stretch, 1 / 4),
        (regularizers.Hyperelastic(shape=0), stretch, 3 / 4 * (1.25 + 0.8 - 2) / 2),
    ]:
        energy, force = regularizer._with_force(field, spacing)
        assert energy == pytest.approx(wanted, rel=2e-3)
        traced = jax.jit(jax.grad(lambda x, own=regularizer: own._with_force(x, jnp.ones(2))[0]))(field)
        np.testing.assert_allclose(force, traced, atol=2e-3 * abs(force).max())
    membrane, field = regularizers.Membrane(1e4), noise(2, 4, LONG)
    found = np.asarray(membrane.cosine_inverse(field, jnp.ones(2), 1.0))
    np.testing.assert_allclose(membrane.operator(found, spacing) + found, field, atol=1e-4)


def test_splines_are_refined_fitted_and_evaluated_on_a_long_grid():
    like = jaxreg.Image(np.zeros((6, 2 * LONG), np.float32))
    spline = BSpline.identity(like, 3.0)
    spline = spline.replace(coefficients=0.3 * noise(*spline.coefficients.shape))
    points = np.float32(np.random.default_rng(1).uniform(0, np.subtract(like.shape, 1), (300, 2)))
    for same in (spline.refine(), approximate(spline, like, 3.0)):
        np.testing.assert_allclose(same(points), spline(points), atol=3e-3)
    ramp = like.replace(data=np.float32(np.indices(like.shape)[1]))
    wanted = np.asarray(spline(np.float32(np.indices(like.shape).transpose(1, 2, 0))))[2:4, 2:-2, 1]
    for warp in (jaxreg.warp, jax.jit(lambda image, spline, _: jaxreg.warp(image, spline, like))):
        np.testing.assert_allclose(warp(ramp, spline, like).data[2:4, 2:-2], wanted, atol=3e-3)


def test_a_strip_is_registered_in_memory_that_grows_with_its_length():
    peaks = []
    for length in (3000, 9000):
        fixed = jaxreg.Image(noise(16, length, sigma=2))
        moving = jaxreg.warp(fixed, Affine.translation([0, -2]), fixed)
        tracemalloc.start()
        result = jaxreg.register(fixed, moving)
        # A packed image has address space that it does not touch, of the same size for both.
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        points = np.float32(np.linspace([8, 50], [8, length - 50], 40))
        np.testing.assert_allclose(result.transform(points), points + np.float32([0, 2]), atol=0.2)
    assert peaks[1] - peaks[0] < 2000 * 16 * 6000
