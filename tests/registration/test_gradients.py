"""Implicit gradients of a result, against central differences in double precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreg
from jaxreg import Level, Stage, metrics, optim, regularizers
from tests import support

EXACT = optim.LBFGS(stopping=optim.Stopping(1e-15, 1e-9, 1e-9), memory=20)


def check(stages_of, truth, count, tolerance=0.01):
    """Vary both images and `count` settings, one at a time."""
    fixed, moving = support.pair(2, truth, np.float64)
    fixed = fixed.replace(data=fixed.data + 0.03 * np.random.default_rng(0).normal(size=fixed.shape))
    patterns = [image.data * np.sin(support.world(image.shape, image.affine)[..., 0] / 5) for image in (fixed, moving)]
    points = support.points(2).astype(float)

    def outcome(z):
        images = [
            image.replace(data=image.data + 0.1 * t * p)
            for image, t, p in zip((fixed, moving), z, patterns, strict=False)
        ]
        result = jaxreg.solve(jaxreg.plan(fixed, moving, stages_of(*jnp.exp(z[2:]))), *images)
        return jnp.mean(jnp.sin(result.transform(points) / 20))

    start = jnp.zeros(2 + count)
    differences = [(outcome(start + step) - outcome(start - step)) / 0.02 for step in 0.01 * np.eye(len(start))]
    np.testing.assert_allclose(jax.grad(outcome)(start), differences, rtol=tolerance)


def test_linear_model_by_images_and_a_metrics_parameter(x64):
    check(
        lambda a: [Stage("affine", metrics.SSD("cauchy", 0.05 * a), EXACT, [Level(1, 200)], interpolation="cubic")],
        support.wave,
        1,
    )


def test_bspline_after_affine_by_images_and_weights(x64):
    def stages(noise, weight):
        regularizer = regularizers.Membrane(0.05 * weight) + regularizers.Bending(3.0)
        common = {"optimizer": EXACT, "interpolation": "cubic", "outside": "zero"}
        return [
            Stage("affine", "ncc", levels=[Level(1, 200)], **common),
            Stage(
                "bspline",
                metrics.LNCC(2, 1e-3 * noise),
                levels=[Level(1, 1000, control_spacing=14.0)],
                regularizer=regularizer,
                **common,
            ),
        ]

    check(stages, lambda points: support.wave(points, 1.5), 2)


def test_the_default_plan_has_finite_gradients_beside_missing_voxels():
    fixed, moving = support.pair(2, support.linear(2))
    moving.data[30:33, 20:22] = np.nan
    plan, point = jaxreg.plan(fixed, moving, "rigid"), support.CENTRE[:2]

    def position(shift, data):
        shifted = jaxreg.Image(data, jnp.asarray(moving.affine).at[0, 2].add(shift))
        return jaxreg.solve(plan, fixed, shifted).transform(point)[0]

    by_shift, by_voxel = jax.grad(position, (0, 1))(0.0, moving.data)
    assert by_shift == pytest.approx(1, abs=0.01)
    assert np.isfinite(by_voxel).all()
    assert by_voxel.any() and not by_voxel[30:33, 20:22].any()


def test_the_default_field_has_a_gradient_by_its_stiffness():
    pair, points = support.pair(2, support.wave), support.points(2)

    def miss(stiffness):
        plan = jaxreg.plan(*pair, [Stage("bspline")], stiffness=stiffness)
        return jnp.sum((jaxreg.solve(plan, *pair).transform(points) - np.float32(support.wave(points))) ** 2)

    assert jax.grad(miss)(100.0) == pytest.approx((miss(120.0) - miss(80.0)) / 40, rel=0.25)
