import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxreg import optim

pytestmark = pytest.mark.usefixtures("x64")
INNER = optim.LBFGS(stopping=optim.Stopping(1e-14, 1e-8, 1e-8))

PROBLEMS = {
    "Rosenbrock in a disc": (
        lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
        lambda x: jnp.array([x @ x - 1]),
        [0.0, 0.0],
    ),
    "Hock-Schittkowski 35": (
        lambda x: (
            9 - 8 * x[0] - 6 * x[1] - 4 * x[2] + 2 * x[0] ** 2 + 2 * x[1] ** 2 + x[2] ** 2 + 2 * x[0] * (x[1] + x[2])
        ),
        lambda x: jnp.append(-x, x[0] + x[1] + 2 * x[2] - 3),
        [0.5, 0.5, 0.5],
    ),
    "Hock-Schittkowski 22": (
        lambda x: (x[0] - 2) ** 2 + (x[1] - 1) ** 2,
        lambda x: jnp.array([x.sum() - 2, x[0] ** 2 - x[1]]),
        [2.0, 2.0],
    ),
}


@pytest.mark.parametrize(
    "solver", [optim.AugmentedLagrangian(), optim.AugmentedLagrangian(1e4, 1000.0)], ids=["default", "paper"]
)
@pytest.mark.parametrize("name", PROBLEMS)
def test_matches_scipy(name, solver):
    cost, constraints, start = PROBLEMS[name]
    bounds = {"type": "ineq", "fun": lambda x: -np.asarray(constraints(x))}
    reference = scipy.optimize.minimize(cost, start, constraints=bounds, method="SLSQP", tol=1e-12)
    solution = solver.minimize(cost, constraints, np.array(start), inner=INNER, iterations=300, tolerance=1e-6)
    np.testing.assert_allclose(solution.params, reference.x, atol=1e-4)
    assert solution.value == pytest.approx(reference.fun, abs=1e-3)
    assert solution.violation <= 1e-6


def test_pytrees_under_vmap_and_the_multiplier():
    def solve(bound):
        cost, constraints = (lambda p: p["x"] ** 2), (lambda p: {"low": bound - p["x"]})
        return optim.AugmentedLagrangian().minimize(cost, constraints, {"x": 5.0}, inner=INNER, tolerance=1e-7)

    solution = jax.vmap(solve)(jnp.array([-1.0, 2.0]))
    np.testing.assert_allclose(solution.params["x"], [0, 2], atol=1e-5)
    np.testing.assert_allclose(solution.multipliers["low"], [0, 4], atol=1e-3)


def test_reports_an_infeasible_problem():
    solution = optim.AugmentedLagrangian(rounds=4).minimize(jnp.sum, lambda x: x**2 + 1, np.ones(1))
    assert solution.trace.stop == optim.Stop.INFEASIBLE.value
