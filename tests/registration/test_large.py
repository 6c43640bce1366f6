"""A large image is kept at the resolution that its levels need. Here the limit is lowered, so small ones are large."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxreg
from jaxreg import Level, Stage
from jaxreg.image import geometry
from jaxreg.image.reduction import block_means
from jaxreg.planning import resolution
from jaxreg.regularizers import Bending
from tests import support


@pytest.fixture
def low_limit(monkeypatch):
    monkeypatch.setattr(resolution, "MOST_VALUES", {2: 5000, 3: 30_000})


def enlarged(image, factor):
    """Return an image with each voxel cut into equal ones."""
    data = np.asarray(image.data)
    for axis in range(image.ndim):
        data = data.repeat(factor, axis)
    return jaxreg.Image(data, geometry.zoomed(image.affine, np.full(image.ndim, 1 / factor)))


def blank(shape, spacing):
    return jaxreg.Image(np.broadcast_to(np.uint8(0), shape), np.diag([*spacing, 1]))


def bent(ndim):
    return support.pair(ndim, lambda x: support.linear(ndim)(support.wave(x)))


@pytest.mark.parametrize(
    ("ndim", "model", "options"),
    [
        *((2, model, {}) for model in ("rigid", "bspline", "elastic", "symmetric")),
        (3, "bspline", {}),
        (2, "bspline", {"metric": "mind"}),
        (2, "affine", {"optimizer": "fpsgd"}),
    ],
)
def test_enlarging_changes_nothing(low_limit, ndim, model, options):
    pair = bent(ndim) if model not in ("rigid", "affine") else support.pair(ndim, support.linear(ndim))
    small, large = (jaxreg.register(*(enlarged(x, n) for x in pair), model, **options) for n in (1, 4))
    assert support.error(large.transform, small.transform, ndim) < 0.03
    assert support.error(large.transform, lambda x: x, ndim) > 1


def test_masks_labels_and_further_contrasts_are_reduced_too(low_limit):
    def register(factor):
        fixed, moving = (enlarged(x, factor) for x in bent(2))
        mask, labels = fixed.data > 0.05, tuple(np.digitize(x.data, [0.3, 0.6]) * 7 for x in (fixed, moving))
        also = [(1 - fixed.data, 1 - moving.data)]
        return jaxreg.register(fixed, moving, fixed_mask=mask, labels=labels, also=also).transform

    assert support.error(register(4), register(1), 2) < 0.03


def test_a_users_levels_keep_their_meaning(monkeypatch):
    pair = [enlarged(x, 4) for x in bent(2)]
    levels = [Level(8, 15, 3.0, 25.0), Level(4, 15, 3.0, 12.5)]
    stages = [Stage("bspline", "ssd", levels=levels, regularizer=Bending(5.0))]
    whole = jaxreg.register(*pair, stages, initial=support.linear(2))
    monkeypatch.setattr(resolution, "MOST_VALUES", {2: 20_000})
    assert jaxreg.plan(*pair, stages).fixed.factors == (2, 2)
    reduced = jaxreg.register(*pair, stages, initial=support.linear(2))
    assert support.error(reduced.transform, whole.transform, 2) < 0.05
    assert float(reduced.history[-1].terms["regularizer"]) == pytest.approx(
        float(whole.history[-1].terms["regularizer"]), rel=0.15
    )


def test_the_order_of_storage_does_not_matter_and_the_plan_repeats_the_call(low_limit):
    fixed, moving = (support.cropped(enlarged(x, 2), np.s_[1:, :-3]) for x in bent(2))
    turned = jaxreg.Image(fixed.data[::-1].T, fixed.affine @ [[0, -1, fixed.shape[0] - 1], [1, 0, 0], [0, 0, 1]])
    first = jaxreg.register(fixed, moving).transform
    for other in (jaxreg.register(turned, moving), jaxreg.register(fixed, moving, jaxreg.plan(fixed, moving).stages)):
        assert support.error(other.transform, first, 2) < 0.01


def test_real_sizes():
    slide, lung = blank((8000, 8000, 3), (1, 1)), blank((512, 512, 300), (0.7, 0.7, 1))
    brain, thumbnail = blank((256, 256, 256), (1, 1, 1)), blank((500, 500, 3), (16, 16))
    for pair, options, factors in [
        ((slide, slide), {}, [(8, 8)] * 2),
        ((slide, slide), {"preset": "accurate"}, [(4, 4)] * 2),
        ((slide, slide), {"model": "symmetric"}, [(8, 8)] * 2),
        ((slide, slide), {"model": [Stage("rigid", levels=[Level(4), Level(1)])]}, [(1, 1)] * 2),
        ((slide, slide), {"model": [Stage("rigid", levels=[Level((6, 12))])]}, [(2, 4), (4, 8)]),
        ((thumbnail, slide), {}, [(1, 1), (8, 8)]),
        ((lung, lung), {}, [(2, 2, 2)] * 2),
        ((brain, brain), {}, [(1, 1, 1)] * 2),
    ]:
        plan = jaxreg.plan(*pair, **options)
        assert [plan.fixed.factors, plan.moving.factors] == factors


@given(st.tuples(*[st.integers(2, 9)] * 3), st.tuples(*[st.sampled_from([1, 2, 4])] * 3), st.booleans())
def test_blocks_average_what_is_finite_and_has_weight(shape, factors, fortran):
    rng = np.random.default_rng(0)
    data, weights = rng.normal(size=(*shape, 2)), rng.random((*shape, 1)) > 0.4
    data[rng.random(shape) < 0.3] = np.nan
    found = block_means(np.asfortranarray(data) if fortran else data, weights, factors, np.float32)
    assert found.shape[:3] == tuple(-(-np.array(shape) // factors))
    for block in np.ndindex(found.shape[:3]):
        index = np.ix_(
            *(np.minimum(b * f + np.arange(f), n - 1) for b, f, n in zip(block, factors, shape, strict=True))
        )
        values, counted = data[index].reshape(-1, 2), weights[index].ravel()
        finite = np.isfinite(values[:, 0])
        chosen = finite & counted if (finite & counted).any() else finite
        np.testing.assert_allclose(found[block], values[chosen].mean(0) if finite.mean() >= 0.5 else np.nan, atol=1e-5)


def test_blocks_are_the_same_under_jit(monkeypatch):
    monkeypatch.setattr("jaxreg.image.reduction.SLAB_SIZE", 16)
    data = np.random.default_rng(0).integers(0, 255, (37, 22, 3), np.uint8)
    found = jax.jit(lambda x: block_means(x, x[..., :1] > 99, (4, 2), np.float32))(data)
    np.testing.assert_allclose(found, block_means(data, data[..., :1] > 99, (4, 2), np.float32), rtol=1e-6)


@pytest.mark.parametrize(("model", "strides"), [("bspline", (2, 2, 2)), ("elastic", (2, 2, 1))])
def test_only_a_smooth_field_skips_thick_slices_on_its_last_level(model, strides):
    image = jaxreg.Image(np.broadcast_to(np.float32(0), (120, 160, 130)), np.diag([1.4, 1.4, 2.5, 1]))
    assert jaxreg.plan(image, image, model).levels[-1][-1].strides == strides
