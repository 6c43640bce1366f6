"""The fields' constructors, `refine`, `approximate` and `Velocity`."""

from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import integrate, linalg

import jaxreg
from jaxreg.transforms import BSpline, DisplacementField, Inverse, Velocity, approximate, compose
from tests import support
from tests.objective.test_cost import Opaque, shaken


@pytest.mark.parametrize("ndim", [2, 3])
def test_identities_cover_the_image_and_voxels_become_millimetres(ndim):
    like = support.image(ndim)
    world, spline = support.world(like.shape, like.affine), BSpline.identity(like, 13.0)
    np.testing.assert_allclose(np.linalg.norm(spline.affine[:-1, :-1], axis=0), 13)
    marked = spline.replace(coefficients=spline.coefficients + 1, outside="zero")
    np.testing.assert_allclose(marked(world), world + 1, atol=1e-4)
    np.testing.assert_allclose(DisplacementField.identity(like)(world), world, atol=1e-4)
    shift = DisplacementField.from_voxels(np.broadcast_to(np.eye(ndim)[1] * 2, world.shape), like)
    np.testing.assert_allclose(jaxreg.warp(like, shift, like).data[:, :-2], like.data[:, 2:], atol=1e-4)


def test_a_constructed_grid_gets_no_gradient_from_any_loss():
    fixed, moving = support.pair(2, support.wave)
    chain = compose(BSpline.identity(fixed, 20.0).refine(), support.linear(2))
    slopes = jax.jit(jax.grad(lambda t: (jaxreg.warp(moving, t, fixed).data * fixed.data).sum()))(chain)
    assert slopes.parts[0].coefficients.any() and not slopes.parts[0].affine.any()
    assert not slopes.parts[1].matrix[-1].any()


@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize("ndim", [2, 3])
def test_refine_keeps_the_map(ndim, degree):
    field, points = support.random_field(ndim, degree), support.points(ndim, radius=35)
    for fine in (field.refine(), jax.jit(lambda x: x.refine())(field)):
        assert fine.shape == tuple(2 * n - degree for n in field.shape)
        np.testing.assert_allclose(fine(points), field(points), atol=1e-4)


@pytest.mark.parametrize("ndim", [2, 3])
def test_approximate_is_exact_on_its_own_grid_and_of_fourth_order_elsewhere(ndim):
    like, points = support.image(ndim), support.points(ndim)
    spline = shaken(BSpline.identity(like, 17.0), 2, np.float32)
    world = support.world(like.shape, like.affine)
    np.testing.assert_allclose(approximate(Opaque(spline), like, 17.0)(world), spline(world), atol=1e-4)
    bumps = jaxreg.evaluation.random_deformation(like, radius=(0.25, 0.3))
    coarse, fine = (np.abs(approximate(bumps, like, h)(points) - bumps(points)).mean() for h in (16.0, 8.0))
    assert fine < coarse / 10 and fine < 0.01


def test_approximate_under_grad():
    like, points = support.image(2), support.points(2, 5)
    slope = jax.grad(lambda t: approximate(jaxreg.transforms.Affine.translation(t), like, 30.0)(points).sum())
    np.testing.assert_allclose(slope(np.zeros(2, np.float32)), 5, rtol=1e-4)


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_linear_velocity_gives_the_matrix_exponential(ndim):
    like, points = support.image(ndim), support.points(ndim, radius=15)
    matrix = 0.25 * np.random.default_rng(0).normal(size=(ndim, ndim))
    velocity = (support.world(like.shape, like.affine) - support.CENTRE[:ndim]) @ matrix.T
    flow = Velocity(DisplacementField(np.float32(velocity), like.affine), 10)
    expected = (points - support.CENTRE[:ndim]) @ linalg.expm(matrix).T + support.CENTRE[:ndim]
    np.testing.assert_allclose(flow(points), expected, atol=0.01)
    middle = tuple(n // 2 for n in like.shape)
    assert jaxreg.jacobian_determinant(flow, like).data[middle] == pytest.approx(np.exp(np.trace(matrix)), rel=1e-3)


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_spline_that_folds_flows_without_folding_as_scipy_integrates_it(ndim):
    like, points = support.image(ndim), support.points(ndim)
    field = shaken(BSpline.identity(like, 25.0), 30, np.float32)
    flow = Velocity(field, 9, 12)

    def velocity(_, flat):
        return (np.asarray(field(flat.reshape(-1, ndim))) - flat.reshape(-1, ndim)).ravel()

    expected = integrate.solve_ivp(velocity, (0, 1), points.ravel(), rtol=1e-5).y[:, -1].reshape(-1, ndim)
    distance = np.linalg.norm(expected - points, axis=1).mean()
    assert np.linalg.norm(np.asarray(flow(points)) - expected, axis=1).mean() < 0.01 * distance
    assert np.linalg.norm(flow.inverse()(flow(points)) - points, axis=1).mean() < 0.02 * distance
    np.testing.assert_allclose(Inverse(flow)(flow(points)), points, atol=1e-3)
    assert jaxreg.evaluation.folded_fraction(field, like) > 0 == jaxreg.evaluation.folded_fraction(flow, like)


def test_a_velocity_is_certified_warped_saved_and_exported(tmp_path):
    sitk = pytest.importorskip("SimpleITK")
    (fixed, moving), points = support.pair(2, None), support.points(2)
    chain = compose(Velocity(shaken(BSpline.identity(fixed, 20.0), 3, np.float32), 6, 3), support.linear(2))
    assert 0 < jaxreg.certify(chain).lower_bound <= jaxreg.jacobian_determinant(chain, fixed).data.min()
    expected = jaxreg.sample(moving, chain(support.world(fixed.shape, fixed.affine)))
    np.testing.assert_allclose(jax.jit(jaxreg.warp)(moving, chain, fixed).data, expected, atol=1e-4)
    for name, tolerance in (("t.npz", 1e-5), ("t.h5", 1e-3), ("t.txt", 1e-3), ("t.nii.gz", 0.1)):
        jaxreg.save_transform(chain, tmp_path / name, like=fixed)
        np.testing.assert_allclose(jaxreg.load_transform(tmp_path / name)(points), chain(points), atol=tolerance)
    itk = sitk.ReadTransform(str(tmp_path / "t.h5"))
    np.testing.assert_allclose([itk.TransformPoint((-x).tolist()) for x in points], -chain(points), atol=1e-3)
    assert jaxreg.load_transform(tmp_path / "t.npz").parts[0].steps == 6


def test_only_a_velocity_needs_version_2_whose_file_still_opens(tmp_path):
    jaxreg.save_transform(support.random_field(2), tmp_path / "plain.npz")
    kept = Path(__file__).parents[1] / "io" / "data" / "transform-v2.npz"
    assert [int(np.load(path)["version"]) for path in (tmp_path / "plain.npz", kept)] == [1, 2]
    np.testing.assert_allclose(jaxreg.load_transform(kept)([1, 0]), [(1 + 0.5 / 8) ** 8, 0], atol=1e-5)


def test_mistakes_are_named():
    like = support.image(2)
    for error, words, call in [
        (ValueError, "component last", lambda: DisplacementField.from_voxels(np.zeros((2, *like.shape)), like)),
        (ValueError, "positive", lambda: BSpline.identity(like, 0)),
        (TypeError, "outside jit", lambda: jax.jit(lambda x: BSpline.identity(x, 9.0))(like)),
        (TypeError, "BSpline or", lambda: Velocity(support.linear(2))),
        (ValueError, "steps", lambda: Velocity(support.random_field(2), -1)),
        (TypeError, "approximate", lambda: jaxreg.certify(Opaque(support.linear(2)))),
    ]:
        with pytest.raises(error, match=words):
            call()
