import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

import jaxreg
from jaxreg import Level, Stage
from jaxreg.regularizers import Bending, Elastic, Hyperelastic, Membrane, TotalVariation
from tests import support

pytestmark = pytest.mark.usefixtures("x64")
SPACING = np.array([0.7, 1.1, 2.0])
ALL = [Membrane(2.0), Bending(0.5), Elastic(1.5, 1.0, 2.0), Membrane(0.1) + Bending(3.0)]


def grid(shape):
    return np.indices(shape) * SPACING[: len(shape)].reshape(-1, *(1,) * len(shape))


def test_energies_of_polynomials():
    x, spacing = grid((60, 60, 60)), jnp.asarray(SPACING)
    matrix = np.random.default_rng(0).normal(size=(3, 3))
    linear, edge = jnp.asarray(np.tensordot(matrix, x, 1)), 59 / 60
    assert Membrane().energy(linear, spacing) == pytest.approx(edge * np.sum(matrix**2) / 2)
    assert Elastic(1, 2, 3).energy(linear, spacing) == pytest.approx(
        edge * np.sum(matrix**2) + edge**3 * 5 * np.trace(matrix) ** 2 / 2
    )
    assert Bending().energy(linear, spacing) == pytest.approx(0, abs=1e-9)
    curved = jnp.asarray(np.stack([x[0] ** 2, x[1] * x[2], 0 * x[0]]))
    assert Bending().energy(curved, spacing) == pytest.approx((4 * 58 / 60 + 2 * edge**2) / 2)


@pytest.mark.parametrize("shape", [(9, 12), (7, 6, 8)])
@pytest.mark.parametrize("regularizer", ALL, ids=repr)
def test_operator_is_the_gradient_and_inverse_inverts_it(regularizer, shape):
    rng, spacing = np.random.default_rng(0), jnp.asarray(SPACING[: len(shape)])
    field, direction = rng.normal(size=(2, len(shape), *shape))
    force = jax.jit(regularizer.operator)(field, spacing)
    assert support.taylor_order(
        jax.jit(lambda u: regularizer.energy(u, spacing)), force, field, direction
    ) == pytest.approx(2, abs=0.01)
    back = jax.jit(lambda v: regularizer.inverse(v, spacing, 1e-4, tolerance=1e-11))(force + 1e-4 * field)
    np.testing.assert_allclose(back, field, atol=1e-6)


def test_one_cosine_transform_inverts_a_membrane():
    field, spacing = jnp.asarray(np.random.default_rng(0).normal(size=(2, 9, 12))), jnp.asarray(SPACING[:2])
    np.testing.assert_allclose(
        Membrane().cosine_inverse(Membrane().operator(field, spacing) + 1e-3 * field, spacing, 1e-3), field, atol=1e-9
    )


def test_energy_is_differentiable_in_its_weight():
    field, spacing = jnp.asarray(grid((5, 6))) ** 2, jnp.asarray(SPACING[:2])
    assert jax.grad(lambda w: (Membrane(w) + Bending()).energy(field, spacing))(3.0) == pytest.approx(
        Membrane().energy(field, spacing)
    )


@pytest.mark.parametrize("shape", [(9, 12), (7, 6, 8)])
def test_total_variation_and_its_force(shape):
    rng, spacing = np.random.default_rng(0), SPACING[: len(shape)]
    field, direction = rng.normal(size=(2, len(shape), *shape))
    slopes = [np.diff(field, axis=n, append=field.take([-1], n)) / h for n, h in enumerate(spacing, 1)]
    expected = 2 * np.mean(np.sqrt(np.sum(np.square(slopes), (0, 1)) + 0.01) - 0.1)
    assert TotalVariation(2.0, 0.1).energy(field, spacing) == pytest.approx(expected)
    total = TotalVariation(2.0, 0.1) + Bending(0.5) + Membrane(0.3)
    value, force = total._with_force(field, spacing)
    energy = jax.jit(lambda u: total.energy(u, spacing))
    assert value == pytest.approx(energy(field))
    assert support.taylor_order(energy, force, field, direction) == pytest.approx(2, abs=0.02)


def linear_field(matrix, shape):
    return np.tensordot(matrix - np.eye(len(shape)), grid(shape), 1)


@pytest.mark.parametrize("shape", [(9, 12), (7, 6, 8)])
def test_hyperelastic_energy_of_a_linear_map_is_that_of_its_inverse(shape):
    ndim, spacing, cells = len(shape), SPACING[: len(shape)], np.prod(1 - 1 / np.array(shape))
    left, _, right = np.linalg.svd(np.random.default_rng(0).normal(size=(ndim, ndim)))
    right[0] *= np.linalg.det(left @ right)
    stretches = np.array([0.1, 0.3, 1.2])[:ndim]
    matrix, volume = left * stretches @ right, stretches.prod()
    by_volume, by_shape = (volume + 1 / volume - 2) / 2, np.sum((stretches - 1 / stretches) ** 2) / 8
    for regularizer, expected in (Hyperelastic(2, 3), by_volume + 3 * by_shape), (Hyperelastic(2, 0), by_volume):
        energies = [regularizer.energy(linear_field(x, shape), spacing) for x in (matrix, np.linalg.inv(matrix))]
        np.testing.assert_allclose(energies, 2 * cells * expected)
        assert regularizer.energy(linear_field(left @ right, shape), spacing) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("shape", [(9, 12), (7, 6, 8)])
@pytest.mark.parametrize("regularizer", [Hyperelastic(2.0, 0.7, 0.2), Hyperelastic(2.0, 0.0, 0.2)], ids=repr)
@pytest.mark.parametrize("size", [0.1, 1.0], ids=["mild", "folded"])
def test_hyperelastic_force_is_its_gradient(regularizer, shape, size):
    rng, spacing = np.random.default_rng(0), SPACING[: len(shape)]
    field = size * rng.normal(size=(len(shape), *shape))
    value, force = regularizer._with_force(field, spacing)
    by_autodiff = jax.jit(jax.value_and_grad(lambda u: regularizer._with_force(u, jnp.asarray(spacing))[0]))(field)
    assert isinstance(force, np.ndarray) and value == pytest.approx(by_autodiff[0])
    np.testing.assert_allclose(force, by_autodiff[1], atol=1e-10)


@pytest.mark.parametrize("regularizer", [Hyperelastic(2.0, 3.0), Hyperelastic(2.0, 0.0) + TotalVariation()], ids=repr)
def test_the_quadratic_that_preconditions_is_right_for_small_strains(regularizer):
    x, spacing = grid((40, 30)), SPACING[:2]
    bump = np.exp(-np.sum((x - x.mean((1, 2), keepdims=True)) ** 2, 0) / 20)
    field = 1e-3 * np.stack([bump, -2 * bump])
    near = float(regularizer._near_identity().energy(field, spacing))
    assert regularizer.energy(field, spacing) == pytest.approx(near, rel=0.03)


@pytest.mark.filterwarnings("ignore::jaxreg.DoubtWarning")
def test_hyperelastic_resists_the_collapse_that_a_membrane_allows():
    radius = np.linalg.norm(np.indices((64, 64)) - 31.5, axis=0)
    fixed, moving = (np.float32(1 / (1 + np.exp(radius - size))) for size in (14, 2))

    def volume_left(regularizer):
        result = jaxreg.register(fixed, moving, [Stage("bspline", "ssd", regularizer=regularizer + Bending(1e-3))])
        return np.asarray(jaxreg.jacobian_determinant(result.transform, fixed).data).min()

    assert volume_left(Hyperelastic(0.1)) > 2 * volume_left(Membrane(0.1)) > 0


def test_total_variation_lets_a_boundary_slide():
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(64, 80)), 1.5).astype(np.float32)
    fixed, moving = np.r_[texture[:32, 6:70], texture[32:, 10:74]], texture[:, 8:72]
    near = np.stack(np.meshgrid([27.0, 28, 35, 36], np.arange(12.0, 52)), -1)
    truth = near + np.where(near[..., :1] < 32, [0, -2], [0, 2])

    def miss(regularizer):
        levels = [Level(2, 40, control_spacing=2), Level(1, 80, control_spacing=1)]
        result = jaxreg.register(fixed, moving, [Stage("bspline", "ncc", levels=levels, regularizer=regularizer)])
        return np.linalg.norm(result.transform(near) - truth, axis=-1).mean()

    assert miss(TotalVariation(0.5)) < 0.5 * miss(Membrane(5.0))


@pytest.mark.parametrize(
    "regularizer", [*ALL, Hyperelastic(), TotalVariation(), TotalVariation() + Bending()], ids=repr
)
def test_a_field_in_the_wrong_layout_is_refused(regularizer):
    for field in (np.ones((9, 12, 2)), np.ones((4, 2, 9, 12)), np.ones((3, 9, 12, 5))):
        with pytest.raises(ValueError, match="component first"):
            regularizer.energy(field, SPACING[:2])
    with pytest.raises(TypeError, match="Cost"):
        regularizer.energy(support.random_field(2), SPACING[:2])
    assert regularizer.energy(np.ones((2, 9, 12)), SPACING[:2]) == pytest.approx(0, abs=1e-12)
