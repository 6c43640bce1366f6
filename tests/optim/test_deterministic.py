import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

from jaxreg import optim
from jaxreg.optim import linear
from jaxreg.optim.linesearch import weak_wolfe

pytestmark = pytest.mark.usefixtures("x64")
TIGHT = optim.Stopping(1e-14, 1e-9, 1e-9)


def residuals(p):
    return jnp.concatenate([10 * (p[1:] - p[:-1] ** 2), 1 - p[:-1]])


ROSENBROCK = optim.Problem.least_squares(residuals)
START = np.array([-1.2, 1.0])


@pytest.mark.parametrize(
    ("optimizer", "iterations"),
    [
        (optim.LBFGS(stopping=TIGHT), 80),
        (optim.BFGS(stopping=TIGHT), 80),
        (optim.GaussNewton(stopping=TIGHT), 30),
        (optim.Descent(optim.Newton(), TIGHT), 40),
        (optim.Descent(optim.Majorizer(), TIGHT), 100),
        (optim.Descent(optim.Levenberg(1e-3), TIGHT), 200),
        (optim.Descent(optim.Marquardt(1e-3), TIGHT), 200),
        (optim.Descent(optim.Jacobi(), TIGHT), 20_000),
        (optim.Descent(stopping=TIGHT, trials=30), 30_000),
        (optim.Optax(optax.lbfgs(), TIGHT), 80),
    ],
)
def test_solves_rosenbrock(optimizer, iterations):
    with jax.numpy_dtype_promotion("standard" if isinstance(optimizer, optim.Optax) else "strict"):
        solution = optimizer.minimize(ROSENBROCK, START, iterations)
    np.testing.assert_allclose(solution.params, 1, atol=1e-4)
    assert solution.trace.costs[0] == pytest.approx(scipy.optimize.rosen(START) / 2)


def test_lbfgs_needs_about_as_many_evaluations_as_scipy():
    start = np.tile(START, 10)
    reference = scipy.optimize.minimize(scipy.optimize.rosen, start, jac=scipy.optimize.rosen_der, method="L-BFGS-B")
    solution = optim.LBFGS(stopping=optim.Stopping(1e-12, 1e-5, 1e-6)).minimize(ROSENBROCK, start, 500)
    np.testing.assert_allclose(solution.params, reference.x, atol=1e-2)
    assert solution.trace.stop == optim.Stop.CONVERGED.value
    assert solution.trace.evaluations < 2 * reference.nfev


def test_lbfgs_works_on_pytrees_under_vmap():
    def solve(target):
        return optim.LBFGS().minimize(
            lambda p: jnp.sum((p["a"] - target) ** 2) + 9 * (p["b"] + target) ** 2, {"a": np.zeros(2), "b": 0.0}
        )

    solution = jax.vmap(solve)(jnp.array([0.0, 3.0]))
    np.testing.assert_allclose(solution.params["b"], [0, -3], atol=1e-3)
    assert solution.trace.iterations[0] == 0 < solution.trace.iterations[1]


@pytest.mark.parametrize("scale", [1e-4, 1e-2, 10.0])
def test_line_search_meets_the_weak_wolfe_conditions(scale):
    evaluate = jax.value_and_grad(ROSENBROCK.value)
    value, gradient = evaluate(jnp.asarray(START))
    direction = -scale * gradient / jnp.linalg.norm(gradient)
    slope = gradient @ direction
    trial = weak_wolfe(evaluate, jnp.asarray(START), direction, value, slope, value, 20)
    assert trial.value <= value + 1e-4 * trial.step * slope
    assert trial.gradient @ direction >= 0.9 * slope


@pytest.mark.parametrize("optimizer", [optim.LBFGS(), optim.Descent()])
def test_steps_back_from_a_nan_and_reports_one_at_the_start(optimizer):
    def cost(x):
        return jnp.sum(x - 0.1 * jnp.log(x))

    np.testing.assert_allclose(optimizer.minimize(cost, np.array([0.3])).params, 0.1, atol=1e-2)
    assert optimizer.minimize(cost, np.array([-1.0])).trace.stop == optim.Stop.NOT_FINITE.value


def test_conjugate_gradients_match_a_direct_solve():
    rng = np.random.default_rng(0)
    root, target = rng.normal(size=(120, 100)), rng.normal(size=100)
    matrix = jnp.asarray(root.T @ root)
    found = linear.conjugate_gradient(
        lambda v: matrix @ v, jnp.asarray(target), lambda v: v / matrix.diagonal(), 1e-10, 500
    )
    np.testing.assert_allclose(found, np.linalg.solve(matrix, target), atol=1e-7)


def test_majorizer_is_above_the_hessian_where_gauss_newton_is_not():
    point = jnp.array([1.5, -1.0, 0.3])
    curvature = ROSENBROCK.gauss_newton(point).curvature
    fisher, hessian = linear.dense(curvature.product, point)[0], scipy.optimize.rosen_hess(np.asarray(point)) / 2
    lifted = fisher + jnp.diag(optim.Majorizer().added_diagonal(ROSENBROCK, point, curvature))
    assert np.linalg.eigvalsh(lifted - hessian).min() > -1e-9
    assert np.linalg.eigvalsh(fisher - hessian).min() < -1


def test_a_preconditioner_says_what_it_lacks():
    with pytest.raises(ValueError, match="needs a Problem that has `gauss_newton`"):
        optim.GaussNewton().minimize(jnp.sum, START)


def test_conjugate_gradients_stop_at_the_first_iteration_that_gains_little(x64):
    diagonal, target = jnp.geomspace(1, 1000, 200), jnp.ones(200)
    solve = jax.jit(lambda *limits: linear.conjugate_gradient(lambda v: diagonal * v, target, lambda v: v, 0, *limits))
    iterates = [solve(count, 0.0) for count in range(1, 40)]
    gains = np.array([0, *(x @ target - x @ (diagonal * x) / 2 for x in iterates)])
    last = np.argmax(np.diff(gains) < 0.5 * gains[1:] / np.arange(1, 40))
    assert 2 < last < 38
    np.testing.assert_allclose(solve(100, 0.5), iterates[last])


@pytest.mark.parametrize(("rows", "columns", "tolerance"), [(9, 5, 1e-5), (7, 300, 1e-5), (400, 300, 0.35)])
def test_the_diagonal_counts_added_squares(rows, columns, tolerance):
    matrix, start = np.random.default_rng(0).normal(size=(rows, columns)), jnp.zeros(columns)
    problem = optim.Problem.least_squares(lambda x: 2 * x[:3]).plus_squares(lambda x: matrix @ x)
    expected = 4 * (np.arange(columns) < 3) + np.sum(matrix**2, 0)
    assert np.mean(np.abs(np.asarray(problem.gauss_newton(start).curvature.diagonal()) / expected - 1)) < tolerance
