"""What a result tells a researcher: its history, its stationarity, a batch's members, and each iteration."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxreg
from jaxreg import Level, Stage, optim, regularizers
from tests import support


def test_a_batch_has_a_length_and_members_and_is_certified_and_printed_briefly():
    fixed, moving = support.pair(2, support.wave)
    plan = jaxreg.plan(fixed, moving)
    stack = np.stack([moving.data, 0 * moving.data, np.roll(moving.data, 2, 0)])
    results = jax.vmap(lambda data: jaxreg.solve(plan, fixed, moving.replace(data=data)))(stack)
    alone = jaxreg.solve(plan, fixed, moving.replace(data=stack[2]))
    assert len(results) == 3 and len(results[1:]) == 2 and len(results[np.asarray(results.ok)]) == 2
    assert [str(result.status) for result in results] == ["ok", "no-contrast", "ok"]
    assert repr(results) == "Result(batch of 3: affine → bspline, 2 ok, 1 no-contrast)"
    assert repr(results[-1]) == repr(alone) and len(results._repr_html_()) < 500
    np.testing.assert_array_equal(results[2].transform(support.points(2)), alone.transform(support.points(2)))
    np.testing.assert_array_equal(results.history[-1].costs[2], alone.history[-1].costs)
    bounds = jaxreg.certify(results).lower_bound
    assert bounds.shape == (3,) and bounds[2] == jaxreg.certify(alone.transform).lower_bound > 0
    with pytest.raises(IndexError, match="has 3 results"):
        results[3]
    with pytest.raises(TypeError, match="one pair"):
        len(alone)
    assert alone


@pytest.mark.parametrize("optimizer", ["lbfgs", "gradient-descent"])
def test_each_levels_terms_are_those_of_the_public_cost_at_its_transform(optimizer):
    fixed = support.image(2, support.wave, shape=(56, 48))
    moving, smooth = support.image(2, shape=(56, 48)), regularizers.Bending(2.0)
    labels = tuple(x.replace(data=np.int32(x.data > 0.5)) for x in (fixed, moving))
    stage = Stage("bspline", "ncc", optimizer, [Level(2, 5), Level(1, 5)], regularizer=smooth)
    result = jaxreg.register(fixed, moving, [stage], labels=labels, detect_padding=False)
    coarse, fine = result.history
    expected = jaxreg.Cost(fixed, moving, "ncc", smooth, labels=labels).terms(fine.transform)
    assert sorted(fine.terms) == ["constraint", "labels", "metric", "regularizer"]
    for name, value in expected.items():
        assert fine.terms[name] == pytest.approx(float(value), rel=0.02)
    for level in result.history:
        assert sum(level.terms.values()) == pytest.approx(np.nanmin(level.costs), rel=1e-5)
        assert np.isfinite(level.costs).sum() == level.iterations + 1
    errors = [support.error(x.transform, support.wave, 2) for x in (coarse, fine, result)]
    assert support.error(lambda x: x, support.wave, 2) > errors[0] > errors[1] == errors[2]


def test_the_symmetric_models_levels_lead_from_the_fixed_image_to_the_moving_one():
    truth, seen = support.linear(2, (0, 0, 0.3), (8, 5, 0)), []
    result = jaxreg.register(*support.pair(2, truth), "symmetric", callback=seen.append)
    assert max(support.error(x.transform, truth, 2) for x in (*result.history, seen[-1])) < 0.3


@pytest.mark.parametrize(
    "optimizer",
    ["lbfgs", "gauss-newton", optax.adam(0.1), optim.FPSGD(refresh=3)],
    ids=["tiled", "descent", "optax", "stochastic"],
)
def test_the_callback_sees_each_iteration_as_it_happens(optimizer):
    pair, seen = support.pair(2, support.linear(2)), []
    stages = [Stage("translation", "ssd", optimizer, [Level(1, 5)])]
    with jax.numpy_dtype_promotion("standard"):  # Adam mixes types.
        result = jaxreg.register(*pair, stages, callback=seen.append)
    (level,) = result.history
    assert [(x.model, x.shrink, x.number) for x in seen] == [("translation", 1, n + 1) for n in range(level.iterations)]
    np.testing.assert_array_equal([x.cost for x in seen], level.costs[1 : level.iterations + 1])
    assert min(support.error(x.transform, result.transform, 2) for x in seen) < 1e-5
    assert support.error(seen[0].transform, result.transform, 2) > 1e-3


def test_a_callback_changes_nothing_can_stop_a_call_and_needs_a_plain_one():
    fixed, moving = support.pair(2, support.wave)
    watched, plain = (jaxreg.register(fixed, moving, callback=x) for x in (lambda _: None, None))
    assert support.error(watched.transform, plain.transform, 2) == 0
    with pytest.raises(ZeroDivisionError):
        jaxreg.register(fixed, moving, callback=lambda step: 1 / (step.number - 2))
    with pytest.raises(TypeError, match="must be a function"):
        jaxreg.register(fixed, moving, callback=True)
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda x: jaxreg.register(fixed, moving.replace(data=x), callback=print))(moving.data)


def affine(iterations, optimizer="lbfgs"):
    return [Stage("affine", "ssd", optimizer, [Level(1, iterations)])]


@pytest.mark.parametrize("optimizer", ["lbfgs", "gauss-newton"])
def test_stationarity_estimates_the_distance_to_the_optimum(optimizer):
    pair = support.pair(2, support.linear(2))
    early, late = (jaxreg.register(*pair, affine(n, optimizer)) for n in (1, 50))
    distance = support.error(early.transform, late.transform, 2)
    assert distance / 3 < early.stationarity < 3 * distance and late.stationarity < 0.01 < distance


def test_a_gradient_far_from_the_optimum_is_not_silent(recwarn):
    fixed, moving = support.pair(2, support.linear(2))

    def slope(data, iterations):
        plan = jaxreg.plan(fixed, moving, affine(iterations))
        return jax.grad(lambda x: jaxreg.solve(plan, fixed, moving.replace(data=x)).transform.matrix[0, 2])(data)

    assert np.isfinite(slope(moving.data, 50)).all() and not recwarn
    with pytest.warns(UserWarning, match="affine stage stopped about .* voxels short"):
        assert np.isfinite(slope(moving.data, 1)).all()
    with pytest.warns(UserWarning, match="voxels short"):
        assert np.isfinite(jax.vmap(slope, (0, None))(moving.data[None], 1)).all()
    assert jnp.isnan(jax.jit(slope, static_argnums=1)(moving.data, 1)).any()
