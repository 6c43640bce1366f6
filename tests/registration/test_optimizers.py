import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxreg
from jaxreg import Level, RandomGridSampler, RandomSampler, Stage, optim
from jaxreg.image.pyramid import LevelImage
from jaxreg.planning.stage import OPTIMIZERS
from tests import support

SMALL = support.linear(2, (0, 0, 0.06), (2.5, -2, 0))


def wave(points):
    return support.wave(points, 2.0)


@pytest.mark.parametrize(
    ("model", "metric", "optimizer"),
    [
        ("affine", "mi", "fpsgd"),
        ("rigid", "ncc", optim.FASGD(matrix_scale=500.0)),
        ("affine", "ssd", "psgd-j"),
        ("rigid", "ssd", "psgd-h"),
        ("rigid", "mi", "adagrad"),
        ("rigid", "ssd", "gradient-descent"),
        ("affine", "ncc", "nesterov-general"),
        ("affine", "ssd", optax.adam(0.1)),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_linear_stage(model, metric, optimizer):
    # MI's optimum is a cusp, round which the iterate jumps by its last step. So it gets the paper's 500 iterations.
    iterations, keys, bound = (500, 5, 0.2) if metric == "mi" else (300, 1, 0.1)
    stages = [Stage(model, metric, optimizer, [Level(1, iterations)])]
    for key in map(jax.random.key, range(keys)):
        with jax.numpy_dtype_promotion("strict" if isinstance(optimizer, str) else "standard"):  # Adam promotes.
            result = jaxreg.register(*support.pair(2, SMALL), stages, key=key)
        assert support.error(result.transform, SMALL, 2) < bound


@pytest.mark.parametrize(
    ("model", "metric", "optimizer", "sampler"),
    [
        ("bspline", "mi", "fpsgd", None),
        ("bspline", "ssd", "psgd-h", RandomGridSampler(1000)),
        ("bspline", "ngf", "gauss-newton", None),
        ("elastic", "ssd", optim.Descent(optim.Marquardt()), None),
        ("elastic", "ssd", optim.Nesterov("constant-1", optim.Hilbert(), "power"), None),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_deformable_stage(model, metric, optimizer, sampler):
    finest = Level(1, 150, control_spacing=14.0 if model == "bspline" else None)
    result = jaxreg.register(*support.pair(2, wave), [Stage(model, metric, optimizer, [finest], sampler)])
    assert support.error(result.transform, wave, 2) < 0.3 * support.error(lambda x: x, wave, 2)
    assert result.min_jacobian > 0


def test_noisy_stopping_rule_and_refresh_end_early_at_the_optimum():
    optimizer = optim.FPSGD(patience=25, refresh=10)
    result = jaxreg.register(
        *support.pair(2, SMALL), [Stage("rigid", "ssd", optimizer, [Level(1, 500)], RandomSampler(500))]
    )
    assert result.history[0].stop == optim.Stop.CONVERGED.value
    assert result.history[0].iterations < 250
    assert support.error(result.transform, SMALL, 2) < 0.05


@pytest.mark.parametrize("sampler", [RandomSampler(400), RandomGridSampler(400)], ids=repr)
def test_samplers_draw_fresh_points_from_a_tiny_mask(sampler):
    mask = jnp.zeros((40, 50)).at[10:12, 20:23].set(1)
    draw = sampler.prepare(LevelImage(mask[None], mask, jnp.array([40.0, 50.0]), (1, 1)), (1, 1))
    first, second = (
        np.stack(np.broadcast_arrays(*draw([jnp.uint32(n)]).sites.coordinates), -1).reshape(-1, 2) for n in (0, 1)
    )
    assert np.all(np.abs(first - [10.5, 21]) <= [1, 1.5])
    np.testing.assert_allclose([first.mean(0), first.std(0)], [[10.5, 21], np.array([2, 3]) / 12**0.5], atol=0.06)
    assert not np.any(first == second)


@pytest.mark.parametrize("model", ["translation", "rigid", "affine", "bspline"])
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_every_optimizer_finds_a_metric_that_suits_it(name, model):
    last = jaxreg.plan(*support.pair(2, None), model, optimizer=name).stages[-1]
    assert type(last.optimizer) is type(OPTIMIZERS[name]())


@pytest.mark.parametrize(
    ("model", "options", "reason"),
    [
        ("affine", {"metric": "mi", "optimizer": "psgd-h"}, "Hessian of SSD"),
        ("bspline", {"metric": "lncc", "optimizer": "fpsgd"}, "neighbouring voxels"),
        ("rigid", {"metric": "mi", "optimizer": "gauss-newton"}, "least-squares"),
        ("elastic", {"optimizer": "fpsgd"}, "dense field"),
        ("rigid", {"optimizer": optim.LBFGS(optim.Hilbert())}, "smooths a field"),
        ([Stage("affine", regularizer=jaxreg.regularizers.Bending())], {}, "belong to"),
        ("bsplin", {}, "Did you mean 'bspline'"),
        ("rigid", {"metric": "NMI"}, "Did you mean 'mi'"),
        ("rigid", {"preset": "fsat"}, "Did you mean 'fast'"),
        ("bspline", {"stiffness": -1}, "positive"),
    ],
)
def test_plan_refuses_with_the_reason(model, options, reason):
    with pytest.raises(ValueError, match=reason):
        jaxreg.plan(*support.pair(2, None), model, **options)


def test_psgd_h_knows_how_far_its_hessian_couples_control_points(x64):
    """The banded factor reads no entry beyond that reach, so one that is too short would go unnoticed."""
    fixed, moving = support.pair(2, wave, np.float64)
    stage = Stage("bspline", "ssd", "psgd-h", [Level(1, 1, control_spacing=10.0)], RandomSampler(100))
    level, start = support.first_level(jaxreg.plan(fixed, moving, [stage]), fixed, moving, support.linear(2))

    @jax.jit
    def column(level, unit):
        hessian = support.problem_of(level, start).sampling.hessian()
        return hessian.product(unit), hessian.reach

    unit = np.zeros(start.shape)
    unit[0, 6, 6] = 1
    entries, reach = column(level, unit)
    assert np.abs(np.argwhere(entries)[:, 1:] - 6).max() == reach
