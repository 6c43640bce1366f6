import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreg
from jaxreg import Level, Stage
from jaxreg.transforms import Affine
from tests import support

TRUTHS = {
    "translation": {"turn": (0, 0, 0)},
    "rigid": {},
    "similarity": {"stretch": 1.08},
    "affine": {"stretch": (1.1, 0.93, 1.04)},
}


@pytest.mark.parametrize(("model", "ndim"), [*((model, 2) for model in TRUTHS), ("rigid", 3)])
def test_linear_models_across_contrasts(model, ndim):
    truth = support.linear(ndim, **TRUTHS[model])
    fixed, moving = support.pair(ndim, truth)
    result = jaxreg.register(fixed, moving.replace(data=np.cos(3 * moving.data)), model)
    assert result.status == jaxreg.Status.OK
    assert support.error(result.transform, truth, ndim) < 0.15
    assert result.min_jacobian == pytest.approx(np.linalg.det(truth.matrix), rel=0.02)


@pytest.mark.parametrize(("model", "ndim"), [("bspline", 2), ("elastic", 2), ("bspline", 3)])
def test_deformable_models_are_accurate_certified_and_invertible(model, ndim):
    def truth(points):
        return support.linear(ndim)(support.wave(points))

    result = jaxreg.register(*support.pair(ndim, truth), model)
    assert support.error(result.transform, truth, ndim) < 0.25 * support.error(support.linear(ndim), truth, ndim)
    assert result.min_jacobian > 0
    assert jaxreg.certify(result.transform).lower_bound > 0
    points = support.points(ndim)
    np.testing.assert_allclose(result.transform.inverse()(result.transform(points)), points, atol=0.01)


def test_another_pair_of_similar_size_compiles_nothing(compilations):
    jaxreg.register(*support.pair(2, support.wave), "bspline")
    jax.jit(lambda x: x + 1)(np.zeros(5))
    assert compilations
    compilations.clear()
    jaxreg.register(
        support.image(2, support.wave, shape=(59, 53)), support.image(2, shape=(50, 63)), "bspline", stiffness=2.0
    )
    assert not compilations


def test_solve_under_jit_and_vmap_isolates_a_failure():
    fixed, moving = support.pair(2, support.wave)
    plan = jaxreg.plan(fixed, moving, "bspline")
    assert hash(plan) == hash(jaxreg.plan(fixed, moving, "bspline"))
    stack = jax.tree.map(lambda *x: np.stack(x), moving, moving.replace(data=0 * moving.data))
    results = jax.jit(jax.vmap(jaxreg.solve, (None, None, 0, None)), static_argnums=0)(
        plan, fixed, stack, jax.random.key(0)
    )
    assert results.ok.tolist() == [True, False]
    first, second = (jax.tree.map(lambda x, n=n: x[n], results) for n in (0, 1))
    assert second.status == jaxreg.Status.NO_CONTRAST
    assert support.error(first.transform, jaxreg.register(fixed, moving).transform, 2) < 0.05


def test_the_key_decides_the_samples():
    pair = support.pair(2, support.linear(2))
    costs = [
        jaxreg.register(*pair, "rigid", key=key).history[0].costs[0]
        for key in (None, jax.random.key(0), jax.random.key(1))
    ]
    assert costs[0] == costs[1] != costs[2]


def test_a_deformable_initial_is_kept_in_the_result():
    field, extra = support.random_field(2), support.linear(2, (0, 0, 0.03), (1, -1, 0))
    fixed, moving = support.pair(2, lambda points: field(extra(points)))
    result = jaxreg.register(fixed, moving, [Stage("rigid", "ssd", levels=[Level(1)])], initial=field)
    assert support.error(result.transform.parts[0], extra, 2) < 0.02


@pytest.mark.filterwarnings("ignore::jaxreg.DoubtWarning")
def test_landmarks_outweigh_the_images():
    image, points = support.image(2), support.points(2, 6)
    landmarks = jaxreg.metrics.Landmarks(points, points + np.float32([4, 0]), weight=10.0)
    result = jaxreg.register(image, image, [Stage("translation", "ssd", levels=[Level(1)])], landmarks=landmarks)
    np.testing.assert_allclose(result.transform.matrix[:2, 2], [4, 0], atol=0.02)


@pytest.mark.filterwarnings("ignore::jaxreg.DoubtWarning")
def test_channels_all_count():
    # Each channel varies along one axis alone, so neither can fix both coordinates.
    def stripes(shift):
        points = support.world(support.SHAPES[2], support.oblique(support.SHAPES[2])) + shift
        return support.image(2).replace(data=np.sin(points / 9).astype(np.float32))

    result = jaxreg.register(stripes([2, -3]), stripes(0), [Stage("translation", "ssd", levels=[Level(1), Level(1)])])
    np.testing.assert_allclose(result.transform.matrix[:2, 2], [2, -3], atol=0.05)


def test_numerical_failures_raise_with_their_status():
    class Broken(jaxreg.metrics.Metric):
        def __call__(self, fixed, warped, weights, spacing):
            return jnp.log(-1 - warped.sum() ** 2)

    image = support.image(2)
    with pytest.raises(jaxreg.RegistrationError, match="not finite") as caught:
        jaxreg.register(image, image, [Stage("translation", Broken(), levels=[Level(1)])])
    assert caught.value.result.status == jaxreg.Status.NOT_FINITE
    with pytest.raises(jaxreg.RegistrationError, match="do not overlap"):
        jaxreg.register(image, image, "rigid", initial=Affine.translation([900, 0]))


def test_progress_shows_each_stage(capsys):
    jaxreg.register(*support.pair(2, None), "rigid", progress=True)
    assert "0/2" in capsys.readouterr().err


def test_an_image_against_itself_does_not_deform():
    image = support.image(2)
    assert support.error(jaxreg.register(image, image).transform, lambda points: points, 2) < 0.05


def test_the_pyramid_respects_thick_slices_and_leaves_thin_axes_alone():
    def factors(shape, spacing):
        image = jaxreg.Image(np.zeros(shape, np.uint8), np.diag([*spacing, 1]))
        return [x.fixed for x in jaxreg.plan(image, image).levels[-1]]

    assert factors((256, 256, 32), (1, 1, 8)) == [(8, 8, 1), (4, 4, 1), (1, 1, 1)]
    assert factors((256, 256, 6), (1, 1, 1)) == [(4, 4, 1), (2, 2, 1), (1, 1, 1)]


def test_semi_coarsening_with_the_cubic_image_model():
    stage = Stage("bspline", "ssd", levels=jaxreg.semi_coarsening(2, ndim=2), interpolation="cubic")
    result = jaxreg.register(*support.pair(2, support.wave), [stage])
    assert [level.shrink for level in result.history] == [(2, 2), (1, 2), (1, 1)]
    assert support.error(result.transform, support.wave, 2) < 0.15
