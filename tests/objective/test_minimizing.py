"""A `Cost` under jaxreg's optimisers, and `jaxreg.fpsgd` in a loop of the user's own."""

import jax
import numpy as np
import optax
import pytest

import jaxreg
from jaxreg import Cost, optim
from jaxreg.constraints import NoFolding
from jaxreg.regularizers import Bending, Membrane
from jaxreg.transforms import Affine, BSpline, DisplacementField, Velocity, compose
from tests import support
from tests.objective.test_cost import Opaque


def spline_on(fixed):
    return BSpline.identity(fixed, 12.0)


@pytest.mark.parametrize(
    ("optimizer", "start"),
    [
        (optim.GaussNewton(), spline_on),
        (optim.GaussNewton(), lambda fixed: Velocity(spline_on(fixed), 3)),
        (optim.GaussNewton(), lambda fixed: Opaque(spline_on(fixed))),
        (optim.Descent(optim.Majorizer()), spline_on),
        (optim.LBFGS(optim.Hilbert()), DisplacementField.identity),
        (optim.Nesterov(), spline_on),
        (optim.HessianPSGD(), spline_on),
    ],
)
def test_optimizers_take_a_cost_and_return_the_transform(optimizer, start):
    fixed, moving = support.pair(2, lambda x: support.linear(2)(support.wave(x)))
    cost, chain = Cost(fixed, moving, "ssd", Bending(0.003)), compose(start(fixed), support.linear(2))
    found = optimizer.minimize(cost, chain, 60)
    assert jax.tree.structure(found.params) == jax.tree.structure(chain)
    assert found.trace.costs[0] == pytest.approx(float(cost(chain)), rel=0.02)  # The edge of the overlap is held.
    np.testing.assert_allclose(found.params.parts[1].matrix, support.linear(2).matrix, atol=1e-5)
    assert support.error(found.params.parts[0], support.wave, 2) < 0.25 * support.error(lambda x: x, support.wave, 2)


def test_a_rigid_problem_stays_rigid():
    truth = support.linear(3)
    problem, start, to_transform = Cost(*support.pair(3, truth), "ngf").problem(Affine.translation([1, 0, 0]), "rigid")
    found = to_transform(optim.GaussNewton().minimize(problem, start).params)
    assert start.shape == (6,) and support.error(found, truth, 3) < 0.1
    np.testing.assert_allclose(found.matrix[:3, :3].T @ found.matrix[:3, :3], np.eye(3), atol=1e-5)


@pytest.mark.parametrize("oblique", [False, True])
def test_the_gauss_newton_diagonal_counts_landmarks_and_other_contrasts(oblique):
    pair, points = support.pair(2, support.wave), support.points(2, 12)
    spline = support.random_field(2, amplitude=0.5, side=7) if oblique else BSpline.identity(pair[0], 30.0)
    spline = spline.replace(affine=support.oblique(spline.shape, (0, 0, 0.4), 250)) if oblique else spline
    cost = Cost(*pair, "ssd", landmarks=(points, points + 1), also=[[x.data**2 for x in pair]])
    problem, start, _ = cost.problem(spline)

    @jax.jit
    def both():
        curvature = problem.gauss_newton(start).curvature
        return curvature.diagonal(), optim.linear.dense(curvature.product, start)[0].diagonal()

    diagonal, expected = both()
    np.testing.assert_allclose(diagonal.ravel(), expected, atol=1e-4 * expected.max())


def descend(cost, transform, steps=150, **options):
    optimizer = jaxreg.fpsgd(cost, transform, jax.random.key(0), **options)

    def step(carry, key):
        updates, state = optimizer.update(jax.grad(cost.draw(key))(carry[0]), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, (transform, optimizer.init(transform)), jax.random.split(jax.random.key(1), steps))[0][0]


@pytest.mark.parametrize(("ndim", "metric", "model"), [(3, "mi", None), (2, "ngf", "rigid")])
def test_fpsgd_finds_a_linear_map_far_from_the_origin(ndim, metric, model):
    away = Affine.translation([400.0] * ndim)
    pair = [x.replace(affine=away.matrix @ x.affine) for x in support.pair(ndim, support.linear(ndim))]
    found = descend(Cost(*pair, metric), Affine.identity(ndim), 400, model=model)
    assert support.error(compose(away, found, away.inverse()), support.linear(ndim), ndim) < 0.25
    assert model is None or np.linalg.det(found.matrix) == pytest.approx(1, abs=1e-4)


def test_fpsgd_on_a_spline_matches_the_stage_and_holds_the_affine():
    affine = support.linear(2)
    fixed, moving = support.pair(2, truth := lambda x: affine(support.wave(x)))
    levels, smoothness = [jaxreg.Level(1, 150, control_spacing=12.0)], Membrane(0.001)
    stage = jaxreg.Stage("bspline", "ssd", "fpsgd", levels, regularizer=smoothness, constraint=False)
    expected = jaxreg.register(fixed, moving, [stage], initial=affine).transform
    start = expected.replace(parts=(expected.parts[0].replace(coefficients=0 * expected.parts[0].coefficients), affine))
    found = descend(Cost(fixed, moving, "ssd", smoothness), start)
    np.testing.assert_array_equal(found.parts[1].matrix, np.float32(affine.matrix))
    assert support.error(found, truth, 2) == pytest.approx(support.error(expected, truth, 2), rel=0.1)
    assert support.error(found, truth, 2) < 0.25 * support.error(start, truth, 2)


@pytest.mark.parametrize(
    ("spacing", "terms"),
    [(8.0, {"regularizer": Bending(3.0)}), (3.0, {"regularizer": Bending(1e-3), "constraint": NoFolding(0.9)})],
    ids=["stiff", "floor"],
)
def test_fpsgd_does_not_diverge_under_a_steep_penalty(spacing, terms):
    fixed, moving = support.pair(2, support.wave)
    cost, start = Cost(fixed, moving, "ssd", **terms), BSpline.identity(fixed, spacing)
    least = optim.LBFGS().minimize(cost, start, 200).value
    assert cost(descend(cost, start, 300)) - least < 0.5 * (cost(start) - least)


def test_a_stochastic_stage_does_not_diverge_under_a_steep_penalty():
    levels = [jaxreg.Level(1, 300, control_spacing=6.0)]
    stage = jaxreg.Stage("bspline", "ssd", "fpsgd", levels, regularizer=Bending(3.0))
    costs = jaxreg.register(*support.pair(2, support.wave), [stage]).history[-1].costs
    assert costs[-50:].mean() < 0.8 * costs[0]


def test_fpsgds_memory_is_linear_in_the_parameters():
    fixed, moving = support.pair(3, None)
    cost = Cost(fixed, moving, "ssd")

    def first_step(spline, key):
        optimizer = jaxreg.fpsgd(cost, spline, key)
        return optimizer.update(jax.grad(cost.draw(key))(spline), optimizer.init(spline))[0]

    spline = BSpline.identity(fixed, 2.5)
    program = jax.jit(first_step).lower(spline, jax.random.key(0)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 100 * spline.coefficients.nbytes
