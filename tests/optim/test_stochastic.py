import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxreg import optim
from jaxreg.optim.estimation import largest_curvature
from jaxreg.optim.sensitivity import LocalSensitivity


def affine_sensitivity():
    rng = np.random.default_rng(0)
    points = rng.uniform(8, 50, (500, 2)) * rng.choice([-1, 1], (500, 2))
    jacobians = np.stack([np.kron(np.eye(2), [*point, 1]) for point in points]).astype(np.float32)
    return optim.DenseSensitivity(jnp.asarray(jacobians), jnp.zeros(6)), jacobians


def test_each_parameter_moves_points_by_delta():
    (sensitivity, jacobians), gradient = affine_sensitivity(), np.array([3, -40, 0.1, 7, 2, -0.5], np.float32)
    diagonal = optim.displacement_preconditioner(gradient, sensitivity, displacement=2.0, regularization=1.0)
    moves = np.linalg.norm(jacobians, axis=1) * np.abs(diagonal * gradient)[None]
    np.testing.assert_allclose(moves.mean(0) + 2 * moves.std(0), 2, rtol=2e-3)


def test_tau_mixes_an_entry_with_the_others_of_its_column():
    gradient = np.array([3, -40, 0.1, 7, 2, -0.5], np.float32)
    found = optim.displacement_preconditioner(gradient, affine_sensitivity()[0], regularization=0.6)
    mixed = 0.6 * np.abs(gradient) + 0.4 * np.abs(np.roll(gradient, 3))
    np.testing.assert_allclose(
        found, optim.displacement_preconditioner(mixed, affine_sensitivity()[0], regularization=1.0), rtol=0.02
    )


@pytest.mark.parametrize("gradient", [[0, 0, 0, 0, 0, 0], [0, 0, 1e-25, 0, 0, 0]])
def test_parameters_without_a_gradient_stay_finite(gradient):
    assert np.isfinite(optim.displacement_preconditioner(np.array(gradient, np.float32), affine_sensitivity()[0])).all()


def test_spline_statistics_match_the_loop_of_algorithm_2_and_the_clamp_lowers_large_entries():
    basis = np.maximum(0, 1 - np.abs(np.linspace(0.1, 5.9, 40)[:, None] - np.arange(9))).astype(np.float32)
    gradient = np.array([1, -2, 0.5, 0.01, 0, 3, 1, 0, 0], np.float32)
    collect = lambda values, power: np.where(basis > 0, basis**power, 0).T @ values  # noqa: E731
    sensitivity = LocalSensitivity(lambda step: jnp.abs(basis @ step), collect, jnp.ones(40), 1.0)
    reach = np.zeros(9)
    for i in range(7):
        samples = [0.6 * row[i] * abs(gradient[i]) + 0.4 * abs(row @ gradient) for row in basis if row[i] > 0]
        reach[i] = np.mean(samples) + 2 * np.std(samples)
    found = optim.displacement_preconditioner(gradient, sensitivity, condition=4.0)
    np.testing.assert_allclose(found, 1 / np.maximum(reach, reach.max() / 4), rtol=1e-3)


def test_noise_factor_is_the_share_of_signal():
    exact = jnp.array([[3.0, 0.0]])
    assert optim.noise_factor(
        exact, exact + jnp.array([[0.0, 1.0]]), lambda v: v * jnp.array([1.0, 3.0])
    ) == pytest.approx(0.75)


def test_time_rises_when_gradients_disagree_and_falls_when_they_agree():
    sgd, steps = optim.preconditioned_sgd(jnp.array([2.0]), step=0.5, decay=20.0), []
    state = sgd.init(jnp.zeros(1))
    for gradient in [1.0, -1.0, 1.0, 1.0, 1.0, 1.0, 1.0]:
        update, state = sgd.update(jnp.array([gradient]), state)
        steps.append(-float(update[0]) / gradient)
    np.testing.assert_allclose(steps, 1 / (1 + np.array([0, 0, 1, 2, 1.2, 0.4, 0]) / 20), rtol=1e-5)


def test_steps_chain_with_optax_under_jit_and_vmap():
    curvature = jnp.array([1.0, 1e4])

    def solve(key):
        sgd = optax.chain(optax.clip_by_global_norm(1e6), optim.preconditioned_sgd(1 / curvature))

        def step(carry, noise):
            update, state = sgd.update(curvature * (carry[0] - 3 + noise), carry[1])
            return (optax.apply_updates(carry[0], update), state), None

        return jax.lax.scan(step, (jnp.zeros(2), sgd.init(jnp.zeros(2))), jax.random.normal(key, (4000, 2)))[0][0]

    np.testing.assert_allclose(jax.jit(jax.vmap(solve))(jax.random.split(jax.random.key(0), 3)), 3, atol=0.5)


def test_the_largest_curvature_is_that_of_the_preconditioned_hessian():
    root = np.float32(np.random.default_rng(0).random((6, 6)))
    hessian, diagonal = root @ root.T, np.float32([1, 0.5, 2, 1, 3, 0.1])
    found = largest_curvature(
        lambda x: x @ (hessian @ x) / 2, jnp.ones(6), lambda v: diagonal * v, jnp.arange(1.0, 7), jax.random.key(0)
    )
    assert found == pytest.approx(np.linalg.eigvals(diagonal[:, None] * hessian).real.max(), rel=1e-3)
