"""`solve` as one compiled program, against the plain call; and under JAX's other transformations and settings."""

import os
import subprocess
import sys
import warnings

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg import Level, Stage, optim
from jaxreg.start import candidates
from tests import support

RIGID = [Stage("rigid", "ssd", levels=[Level(1, 10)])]
CONVERGED = optim.LBFGS(optim.GaussianKernel(0.65), optim.Stopping(1e-6, 1e-4, np.inf), memory=6)
"""Where the default stops, rounding alone moves a small field's error by 1 %. Here it moves it by a quarter of that."""


def rough(points):
    """A deformation with more detail than a model can follow, so that the error is no matter of rounding."""
    return support.wave(points) + 0.8 * np.sin(np.asarray(points) * 1.3)


def turned(points):
    return np.asarray(support.linear(2, (0, 0, 2.2), (6, -9, 0), 1.25)(points)) + 0.8 * np.sin(np.asarray(points) * 1.3)


def noisy_pair(ndim, truth, sigma):
    noise = np.random.default_rng(0)
    return [x.replace(data=x.data + np.float32(noise.normal(0, sigma, x.shape))) for x in support.pair(ndim, truth)]


def costs(history):
    return [float(sum(level.terms.values())) for level in history]


def assert_same_verdict(traced, plain):
    assert (traced.status, traced.doubts) == (plain.status, plain.doubts) and plain.ok
    assert traced.stiffness == pytest.approx(float(plain.stiffness), rel=0.05)


@pytest.mark.parametrize(
    ("truth", "model", "sigma"),
    [
        (turned, "similarity", 0.05),
        (rough, [Stage("affine", levels=[Level(2)]), Stage("symmetric", optimizer=CONVERGED)], 0),
    ],
    ids=["hard start", "symmetric"],
)
def test_a_traced_call_makes_the_plain_calls_choices(monkeypatch, truth, model, sigma):
    pair = noisy_pair(2, truth, sigma)
    if isinstance(model, str):
        *first, last = jaxreg.plan(*pair, model).stages
        # Sharp noise gives the cost minima a hundredth of a voxel apart, and rounding would choose among them.
        converged = last.optimizer.replace(stopping=CONVERGED.stopping)
        model = [*first, last.replace(optimizer=converged, levels=[x.replace(smoothing=1.0) for x in last.levels])]
    plan, sweeps = jaxreg.plan(*pair, model), support.spy(monkeypatch, candidates, "search_edges")
    plain = jaxreg.solve(plan, *pair)
    assert len(sweeps) > 1 or truth is not turned  # The hard start needs the wide search.
    traced = jax.jit(jaxreg.solve)(plan, *pair)
    assert_same_verdict(traced, plain)
    assert costs(traced.history) == pytest.approx(costs(plain.history), rel=0.02)
    errors = [support.error(result.transform, truth, 2) for result in (traced, plain)]
    assert errors[0] == pytest.approx(errors[1], rel=0.01) and errors[1] < 0.8


def test_a_traced_call_makes_the_plain_calls_choices_in_a_noisy_volume():
    """The noise leaves many affines of nearly one cost, and rounding picks among them. So the fields start alike."""
    pair = noisy_pair(3, rough, 0.1)
    plan = jaxreg.plan(*pair)
    plain, traced = jaxreg.solve(plan, *pair), jax.jit(jaxreg.solve)(plan, *pair)
    assert_same_verdict(traced, plain)
    assert plain.stiffness > 2  # The noise calls for a stiff field.
    assert costs(traced.history[:1]) == pytest.approx(costs(plain.history[:1]), rel=0.005)

    field = jaxreg.register(*pair, plan.stages[-1:], initial=traced.transform.parts[1])
    assert costs(traced.history[1:]) == pytest.approx(costs(field.history), rel=0.005)
    errors = [support.error(result.transform, rough, 3) for result in (traced, field, plain)]
    assert errors[0] == pytest.approx(errors[1], rel=0.01) and max(errors) < 0.8


def test_jax_debug_nans_finds_none_in_a_result():
    fixed, moving = support.pair(2, support.linear(2))
    plan = jaxreg.plan(fixed, moving, RIGID)

    def solve(data):
        return jaxreg.solve(plan, fixed, moving.replace(data=data))

    with jax.debug_nans(True), jax.debug_infs(True):
        assert jaxreg.certify(jaxreg.register(fixed, moving)).ok
        assert jaxreg.register_batch(fixed, [moving] * 2, "rigid")[1].ok
        assert np.isfinite(jaxreg.Cost(fixed, moving)(support.linear(2)))
        assert jax.jit(solve)(moving.data).ok
        assert jax.grad(lambda data: solve(data).transform.matrix[0, 2])(moving.data).any()
        with pytest.raises(FloatingPointError):  # The user's own checks go on.
            jax.numpy.log(-jax.numpy.ones(2))


def on_two_devices():
    from jax.sharding import AxisType, PartitionSpec

    fixed, pairs = support.image(2), PartitionSpec("pair")
    truths = [support.linear(2, (0, 0, 0.02 * n), (n, 1 - n, 0)) for n in range(4)]
    stack, plan = np.stack([support.image(2, x.inverse()).data for x in truths]), jaxreg.plan(fixed, fixed, RIGID)

    def matrices(gain, stack):
        """`gain` is shared, so its gradient is a sum over the devices."""
        shaded = fixed.replace(data=fixed.data * (1 + gain * np.linspace(0, 1, fixed.shape[1], dtype=np.float32)))
        return jax.vmap(lambda data: jaxreg.solve(plan, shaded, fixed.replace(data=data)).transform.matrix)(stack)

    def with_slope(function):
        return jax.jit(jax.grad(lambda gain, x: ((found := function(gain, x)).sum(), found), has_aux=True))

    mesh = jax.make_mesh((2,), ("pair",), axis_types=(AxisType.Auto,))
    manual = with_slope(jax.shard_map(matrices, mesh=mesh, in_specs=(PartitionSpec(), pairs), out_specs=pairs))(
        0.0, stack
    )
    with jax.set_mesh(jax.make_mesh((2,), ("pair",))):
        explicit = with_slope(matrices)(0.0, jax.device_put(stack, pairs))
        assert jaxreg.register(fixed, fixed.replace(data=stack[1]), "rigid").ok
        stacked = jaxreg.register_batch(fixed, [fixed.replace(data=x) for x in stack[:3]], RIGID)
    for result, truth in zip(stacked, truths[:3], strict=True):
        assert support.error(result.transform, truth, 2) < 0.05
    for _, found in (manual, explicit):
        assert len(found.sharding.device_set) == 2 and not found.sharding.is_fully_replicated
        for matrix, truth in zip(np.asarray(found), truths, strict=True):
            assert support.error(jaxreg.transforms.Affine(matrix), truth, 2) < 0.05
    assert float(manual[0]) == pytest.approx(float(explicit[0]), rel=0.02) and abs(manual[0]) > 0.1

    with jax.default_device(jax.devices()[1]), warnings.catch_warnings(action="ignore"):
        results = [jaxreg.register(fixed, fixed, "rigid"), *jaxreg.register_batch(fixed, [fixed] * 2, "rigid")]
    assert all(result.transform.matrix.devices() == {jax.devices()[1]} for result in results)


def test_meshes_a_sharded_batch_and_a_default_device():
    script = "from tests.registration.test_traced import on_two_devices; on_two_devices()"
    subprocess.run([sys.executable, "-c", script], check=True, env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"})
