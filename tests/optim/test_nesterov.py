import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxreg import optim

pytestmark = pytest.mark.usefixtures("x64")
SCHEMES = [optim.nesterov_1983, optim.nesterov_general, optim.nesterov_constant_1, optim.nesterov_constant_2]


def run(scheme, cost, start, steps):
    """Return the cost at each x_k, and the last state."""

    def step(carry, _):
        params, state = carry
        value, gradient = jax.value_and_grad(cost)(params)
        update, state = scheme.update(gradient, state, params, value=value, value_fn=cost)
        params = optax.apply_updates(params, update)
        return (params, state), cost(getattr(state, "iterate", params))

    (_, state), costs = jax.lax.scan(step, (jnp.asarray(start), scheme.init(jnp.asarray(start))), length=steps)
    return np.asarray(costs), state


def quadratic(eigenvalues):
    return lambda x: jnp.sum(eigenvalues * x**2) / 2


@pytest.mark.parametrize("scheme", SCHEMES)
def test_meets_the_accelerated_bound_that_gradient_descent_breaks(scheme):
    cost, start, k = quadratic(np.logspace(-5, 0, 60)), np.ones(60), np.arange(1, 601)
    bound = 4 * (start @ start) / (k + 2) ** 2
    assert np.all(run(scheme(1.0), cost, start, 600)[0] <= bound)
    assert np.all(run(scheme("backtracking"), cost, start, 600)[0] <= 2 * bound)
    assert np.any(run(optax.with_extra_args_support(optax.sgd(1.0)), cost, start, 600)[0] > bound)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_converges_linearly_when_mu_is_given(scheme):
    mu, start, k = 1e-3, np.ones(40), np.arange(1, 1501)
    cost = quadratic(np.geomspace(mu, 1, 40))
    # The 1983 paper proves that each cycle between restarts halves the error.
    rate = 0.5 ** (k // np.ceil(np.sqrt(8 / mu))) if scheme is optim.nesterov_1983 else (1 - np.sqrt(mu)) ** k
    costs = run(scheme(1.0, mu), cost, start, len(k))[0]
    assert np.all(costs <= rate * (start @ start))
    assert costs[-1] < 1e-6 * run(scheme(1.0), cost, start, len(k))[0][-50:].max()


@pytest.mark.parametrize("lipschitz", ["backtracking", "power"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_finds_the_minimum_of_the_thesis_quadratic(scheme, lipschitz):
    _, state = run(scheme(lipschitz, 1.0), lambda p: p[0] ** 2 / 2 + 2 * p[1] ** 2 + 10 * p.sum(), [-1.2, 1.0], 60)
    np.testing.assert_allclose(state.iterate, [-10, -2.5], atol=1e-4)
    if lipschitz == "power":
        assert 4 - 1e-6 <= state.lipschitz <= 8 + 1e-6


@pytest.mark.parametrize("name", ["1983", "general", "constant-1", "constant-2"])
def test_solves_rosenbrock_with_restart(name):
    optimizer = optim.Nesterov(name, stopping=optim.Stopping(1e-14, 1e-8, 1e-8))
    solution = optimizer.minimize(
        lambda p: 100 * (p[1] - p[0] ** 2) ** 2 + (1 - p[0]) ** 2, np.array([-1.2, 1.0]), 3000
    )
    np.testing.assert_allclose(solution.params, 1, atol=1e-3)


def test_the_exact_preconditioner_solves_a_quadratic_at_once():
    eigenvalues = np.logspace(-4, 0, 10)
    scheme = optim.nesterov_constant_2("power", precondition=lambda v: v / eigenvalues)
    assert run(scheme, quadratic(eigenvalues), np.ones(10), 1)[0][0] < 1e-20


def test_asks_for_the_value_function():
    scheme = optim.nesterov_1983()
    with pytest.raises(TypeError, match="value_fn"):
        scheme.update(jnp.ones(2), scheme.init(jnp.ones(2)), jnp.ones(2))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_constant_stays_finite_where_rounding_hides_every_decrease(scheme):
    scheme, params = scheme(), jnp.ones(2, jnp.float32)

    def step(state, _):
        return scheme.update(1e-3 * params, state, params, value=jnp.float32(0), value_fn=lambda x: 1e-3 * x @ x)[1], ()

    assert 1 < jax.lax.scan(step, scheme.init(params), length=20)[0].lipschitz < 1e6


TRANSFORMATIONS = {
    "1983": optim.nesterov_1983(4.0),
    "general": optim.nesterov_general("power"),
    "constant-1": optim.nesterov_constant_1(restart=True),
    "constant-2": optim.nesterov_constant_2(4.0, 1.0),
    "sgd": optim.preconditioned_sgd(lambda g: g, jnp.float32(0.4)),
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_optaxs_contract_of_donation_empty_parts_mixed_types_and_keywords(name):
    def cost(params, target=0.0):
        return sum((jnp.sum((x.astype(float) - target) ** 2) for x in jax.tree.leaves(params)), jnp.zeros(()))

    def step(scheme, params, state):
        value, grad = jax.value_and_grad(cost)(params, 5.0)
        update, state = scheme.update(grad, state, params, value=value, grad=grad, value_fn=cost, target=5.0, other=1)
        return optax.apply_updates(params, update), state

    scheme, params = TRANSFORMATIONS[name], {"a": jnp.ones(2), "b": jnp.ones(2, jnp.bfloat16)}
    masked = optax.masked(scheme, {"a": False, "b": False})
    jax.eval_shape(lambda: step(masked, params, masked.init(params)))
    run = jax.jit(lambda *both: jax.lax.fori_loop(0, 60, lambda _, x: step(scheme, *x), both), donate_argnums=(0, 1))
    found = run(params, scheme.init(params))[0]
    assert found["b"].dtype == jnp.bfloat16
    np.testing.assert_allclose([np.float32(x) for x in found.values()], 5, atol=0.1)
