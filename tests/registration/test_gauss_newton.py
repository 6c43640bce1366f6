import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.ndimage import map_coordinates

import jaxreg
from jaxreg import Level, Stage, metrics, optim
from jaxreg.image.pyramid import LevelImage
from jaxreg.objective.gauss_newton import moments
from jaxreg.optim import linear
from tests import support


@pytest.mark.parametrize("metric", [metrics.SSD(), metrics.SSD("cauchy"), metrics.NGF(0.05, 0.1)], ids=repr)
@pytest.mark.parametrize(("shape", "channels"), [((13, 11), 2), ((7, 9, 5), 3)])
def test_sums_match_a_dense_autodiff_jacobian(x64, monkeypatch, shape, channels, metric):
    monkeypatch.setattr(moments, "_TILE", 50)  # Tiles do not divide the shape. In 3D there are 27, for two lanes.
    rng, ndim = np.random.default_rng(0), len(shape)
    fixed, weights = rng.random((channels, *shape)), rng.random(shape)
    moving = jnp.asarray(rng.random((channels, *(10,) * ndim)))
    axes, spacing = [jnp.linspace(-1, 1, n) for n in shape], jnp.array([0.8, 1.3, 2.0][:ndim])
    matrix = jnp.asarray(
        np.r_[np.c_[4 * np.eye(ndim) + rng.random((ndim, ndim)), np.full(ndim, 4.5)], np.eye(ndim + 1)[-1:]]
    )

    def residuals(entries):
        points = jnp.stack([*jnp.meshgrid(*axes, indexing="ij"), jnp.ones(shape)])
        index = list(jnp.tensordot(entries.reshape(ndim, -1), points, 1))
        warped = jnp.stack([map_coordinates(channel, index, 1, "nearest") for channel in moving])
        return metric.residual(jnp.asarray(fixed), warped, spacing).ravel()

    with jax.numpy_dtype_promotion("standard"):
        residual, jacobian = jax.jit(lambda e: (residuals(e), jax.jacfwd(residuals)(e)))(matrix[:-1].ravel())
    (cost, force, curvature), w = metric.penalty(residual), np.tile(weights.ravel(), channels)
    image = LevelImage(moving, None, jnp.full(ndim, 10.0), (1,) * ndim)
    found = jax.jit(moments.affine_sums)(metric, fixed, weights, image, matrix, axes, spacing)
    assert found.value == pytest.approx(w @ cost)
    np.testing.assert_allclose(found.gradient, (w * force) @ jacobian, atol=1e-9)
    np.testing.assert_allclose(found.hessian, jacobian.T @ ((w * curvature)[:, None] * jacobian), atol=1e-8)


@pytest.mark.parametrize("metric", [metrics.SSD(), metrics.NGF(0.1, 0.1)], ids=repr)
@pytest.mark.parametrize("shape", [(4096, 4096), (256, 256, 256)])
def test_working_memory_is_small_for_large_images(shape, metric):
    def array(*shape):
        return jax.ShapeDtypeStruct(shape, jnp.float32)

    ndim = len(shape)
    moving = LevelImage(array(1, *shape), None, array(ndim), (1,) * ndim)
    arguments = (
        metric,
        array(1, *shape),
        array(*shape),
        moving,
        array(ndim + 1, ndim + 1),
        [array(n) for n in shape],
        array(ndim),
    )
    assert jax.jit(moments.affine_sums).lower(*arguments).compile().memory_analysis().temp_size_in_bytes < 32e6


@pytest.mark.parametrize(
    ("model", "metric", "ndim"), [("rigid", "ssd", 3), ("affine", "ngf", 3), ("similarity", "ssd", 2)]
)
def test_linear_models_converge_in_a_few_steps(model, metric, ndim):
    truth = support.linear(ndim, (0.02, -0.03, 0.04), (1.5, -1, 1))
    result = jaxreg.register(*support.pair(ndim, truth), [Stage(model, metric, "gauss-newton", [Level(1, 30)])])
    assert support.error(result.transform, truth, ndim) < 0.1
    assert metric == "ngf" or result.history[0].iterations <= 10


def test_a_fields_curvature_diagonal_and_majorizer_against_dense_matrices(x64):
    stage = Stage("bspline", "ssd", levels=[Level(1, control_spacing=30.0)], regularizer=False, interpolation="cubic")
    pair = support.pair(2, support.wave, np.float64)
    level, start = support.first_level(jaxreg.plan(*pair, [stage]), *pair, jaxreg.transforms.Affine.identity(2))

    @jax.jit
    def matrices(level, start):
        problem = support.problem_of(level, start)
        model, true = problem.gauss_newton(start), optim.Newton().model(problem, start)
        dense = [linear.dense(m.curvature.product, start)[0] for m in (model, true)]
        return *dense, model.curvature.diagonal(), problem.majorizer(start), model.gradient - true.gradient

    fisher, hessian, diagonal, lift, difference = map(np.asarray, matrices(level, start))
    np.testing.assert_allclose(difference, 0, atol=1e-15)
    np.testing.assert_allclose(diagonal.ravel(), fisher.diagonal(), atol=1e-15)
    assert np.linalg.eigvalsh(fisher + np.diag(lift.ravel()) - hessian).min() > -1e-15
    assert np.linalg.eigvalsh(fisher - hessian).min() < -1e-7
