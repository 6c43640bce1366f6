import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxreg
from jaxreg.transforms import Affine, fit
from tests import support

STRETCHES = {"rigid": 1.0, "similarity": 1.3, "affine": (1.3, 0.8, 1.1)}


@pytest.mark.parametrize("model", STRETCHES)
@pytest.mark.parametrize("ndim", [2, 3])
def test_a_quarter_of_the_pairs_may_be_wrong(ndim, model):
    truth, points = support.linear(ndim, (0.9, -0.5, 2.5), stretch=STRETCHES[model]), support.points(ndim, 16)
    targets = np.asarray(truth(points)) + np.random.default_rng(0).normal(0, 0.2, points.shape)
    right = fit(points[4:], targets[4:], model, robust=False)
    targets[:4] += np.random.default_rng(1).choice([-15, 20], (4, ndim))
    found, residuals = fit(points, targets, model, return_residuals=True)
    np.testing.assert_allclose(found.matrix, right.matrix, atol=1e-8)
    np.testing.assert_allclose(residuals, np.linalg.norm(np.asarray(found(points)) - targets, axis=1), atol=1e-4)
    assert (
        support.error(found, truth, ndim) < 0.1 < support.error(fit(points, targets, model, robust=False), truth, ndim)
    )


def test_least_squares_are_scipys_and_never_a_reflection():
    points, targets = np.random.default_rng(0).normal(size=(2, 9, 3))
    targets = points * [-1, 1, 1] + 0.3 * targets
    turn = Rotation.align_vectors(targets - targets.mean(0), points - points.mean(0))[0].as_matrix()
    np.testing.assert_allclose(fit(points, targets, "rigid", robust=False).matrix[:3, :3], turn, atol=1e-9)
    expected = np.linalg.lstsq(np.c_[points, np.ones(9)], targets)[0].T
    np.testing.assert_allclose(fit(points, targets, "affine", robust=False).matrix[:3], expected, atol=1e-9)


def test_it_is_differentiable_under_jit_even_for_a_cube(x64):
    cube, direction = 1.0 * np.indices((2, 2, 2)).reshape(3, -1).T, np.random.default_rng(0).normal(size=(8, 3))
    targets = np.asarray(Affine.rigid([0.2, 0.4, -0.1], [1, 2, 3])(cube))

    def entry(targets):
        return fit(cube, targets, "similarity").matrix[0, 1]

    slope = np.sum(jax.jit(jax.grad(entry))(targets) * direction)
    ahead, behind = (fit(cube, targets + h * direction, "similarity", robust=False).matrix[0, 1] for h in (1e-5, -1e-5))
    assert slope == pytest.approx((ahead - behind) / 2e-5, rel=1e-4)


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_spline_predicts_other_points_despite_wrong_pairs(ndim):
    def truth(x):
        return np.array(support.linear(ndim)(support.wave(x)))

    like, points = (
        support.image(ndim),
        np.float32(support.CENTRE[:ndim] + np.random.default_rng(5).uniform(-30, 30, (60 * ndim, ndim))),
    )
    targets = truth(points)
    targets[:5] += 25
    found, residuals = fit(points, targets, "bspline", like, return_residuals=True)
    assert np.flatnonzero(residuals > 2).tolist() == [0, 1, 2, 3, 4] and jaxreg.certify(found).ok
    assert support.error(found, truth, ndim) < 0.1 * support.error(fit(points, targets, "affine"), truth, ndim)
    if ndim == 2:
        traced = jax.jit(lambda y: fit(points, y, "bspline", like))(targets)
        assert support.error(traced, found, 2) < 0.01


def test_mistakes_are_named():
    points = support.points(3, 6)
    for words, call in [
        ("at least 4", lambda: fit(points[:3], points[:3], "affine")),
        ("in one plane", lambda: fit(points * [1, 1, 0], points, "affine")),
        ("one shape", lambda: fit(points, points[:5], "rigid")),
        ("NaN", lambda: fit(points, points * np.nan, "rigid")),
        ("as `like`", lambda: fit(points, points, "bspline")),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
