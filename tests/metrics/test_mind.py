import numpy as np
import pytest
from scipy import ndimage

import jaxreg
from jaxreg import Level, Search, Stage
from jaxreg.metrics import MIND
from jaxreg.objective import descriptors
from tests import support


def describe(data):
    return MIND()._describe(data[None], np.array(data.shape, data.dtype), np.eye(data.ndim, dtype=data.dtype))


@pytest.mark.parametrize(("ndim", "channels"), [(2, 6), (3, 12)])
def test_descriptors_ignore_gain_offset_and_sign(ndim, channels):
    data = np.asarray(support.image(ndim).data)
    found = describe(data)
    assert found.shape == (channels, *data.shape) and found.min() >= 0
    np.testing.assert_allclose(found.max(0), 1)
    np.testing.assert_allclose(describe(2 - 3 * data), found, atol=2e-3)


def test_descriptors_of_a_ramp_have_a_closed_form():
    slope, metric = np.array([1.0, 2.0, -0.5]), MIND(noise=1e-9)
    data = np.tensordot(slope, np.indices((24, 24, 24)), 1)
    found = metric._describe(data[None], np.full(3, 24.0), np.eye(3))[:, 12, 12, 12]
    distances = np.array([(slope[a] + s * slope[b]) ** 2 for a, b in [(0, 1), (0, 2), (1, 2)] for s in (1, 1, -1, -1)])
    distances -= distances.min()
    np.testing.assert_allclose(np.sort(found), np.sort(np.exp(-distances / distances.mean())), atol=1e-3)


def test_its_value_grows_with_misalignment():
    data, ones = np.asarray(support.image(2).data), np.ones(support.SHAPES[2], np.float32)
    values = [float(MIND()(data, -ndimage.shift(data, (n, 0), mode="nearest"), ones, ones[0, :2])) for n in range(3)]
    assert values[0] < 1e-8 < values[1] < values[2]


@pytest.mark.parametrize(
    ("ndim", "model"),
    [(2, "translation"), (2, "rigid"), (2, "similarity"), (3, "affine"), (2, "bspline"), (2, "elastic")],
)
def test_every_model_aligns_another_contrast(ndim, model):
    truth = support.linear(ndim, (0, 0, 0.12 * (model != "translation")))
    truth = support.wave if model in ("bspline", "elastic") else truth
    fixed, moving = support.pair(ndim, truth)
    shading = np.linspace(0.8, 1.2, moving.shape[-1], dtype=np.float32)
    found = jaxreg.register(fixed, moving.replace(data=1 - moving.data * shading), model, metric="mind").transform
    # The best affine leaves 0.8 mm of the wave, and the pixels are twice that.
    assert support.error(found, truth, ndim) < (0.5 if truth is support.wave else 0.35)


def test_descriptors_turn_with_the_image_and_are_made_once_a_level(monkeypatch):
    made, described = [], descriptors._described
    monkeypatch.setattr(descriptors, "_described", lambda *arguments: made.append(1) or described(*arguments))
    truth = support.linear(2, (0, 0, 1.2))
    result = jaxreg.register(*support.pair(2, truth), [Search(), Stage("rigid", "mind", levels=[Level(1), Level(1)])])
    assert support.error(result.transform, truth, 2) < 0.05
    assert len(made) == 4


def test_a_fallback_is_used_only_where_the_detail_matches_faintly(monkeypatch):
    made, described = [], descriptors._described
    monkeypatch.setattr(descriptors, "_described", lambda *arguments: made.append(1) or described(*arguments))
    fixed, moving = support.pair(2, None)
    plan = jaxreg.plan(fixed, moving, [Stage("rigid", "lncc", levels=[Level(1)], fallback="mind")])
    jaxreg.solve(plan, fixed, moving)
    assert not made
    jaxreg.solve(plan, fixed, moving, initial=support.linear(2, shift=(8, 8, 0)))
    assert made
