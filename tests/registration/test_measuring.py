"""What the default deformation must not depend on: contrast, shading, noise, and the size of the image."""

import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy import ndimage

import jaxreg
from jaxreg import Stage, metrics
from tests import support

SHAPE = (150, 140)
pytestmark = pytest.mark.filterwarnings("ignore::jaxreg.DoubtWarning")


def noisy(image, sigma, seed):
    return image.replace(data=np.float32(image.data + np.random.default_rng(seed).normal(0, sigma, image.shape)))


@pytest.mark.parametrize("model", ["bspline", "elastic", "symmetric"])
@pytest.mark.parametrize("change", [lambda x: 1 - x, lambda x: np.abs(x - 0.3)], ids=["reversed", "partly reversed"])
def test_another_contrast_does_little_harm(model, change):
    fixed, moving = (support.image(2, truth, shape=SHAPE) for truth in (support.wave, None))
    changed = moving.replace(data=np.float32(change(moving.data)))
    result = jaxreg.register(noisy(fixed, 0.003, 0), noisy(changed, 0.003, 1), model, detect_padding=False)
    assert support.error(result.transform, support.wave, 2) < 0.2 * support.error(lambda x: x, support.wave, 2)


def shaded_pair(darkest):
    grain, affine = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=SHAPE), 2), support.oblique(SHAPE)
    moving = np.float32(1 + 0.25 * grain / grain.std())
    index = apply_affine(np.linalg.inv(affine), support.wave(support.world(SHAPE, affine)))
    fixed = ndimage.map_coordinates(moving, np.moveaxis(index, -1, 0), mode="reflect")
    shaded = moving * np.geomspace(1, darkest, SHAPE[1], dtype=np.float32)
    return jaxreg.Image(fixed, affine), jaxreg.Image(shaded, affine)


@pytest.mark.parametrize("model", ["bspline", "elastic", "symmetric"])
def test_shading_that_is_slower_than_the_detail_does_little_harm(model):
    result = jaxreg.register(*shaded_pair(0.2), model)
    assert support.error(result.transform, support.wave, 2) < 0.1 * support.error(lambda x: x, support.wave, 2)


def test_a_field_that_loses_its_way_in_the_dark_is_still_free_of_folds():
    """Its fold moves on to another cell whenever the floor is raised."""
    assert jaxreg.certify(jaxreg.register(*shaded_pair(0.05), "elastic").transform).ok


def test_noise_alone_does_not_change_the_volume_of_a_tissue():
    """The image is of two tissues, with soft edges where LNCC gains by stretching or squeezing."""
    blobs = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(300, 280)), 4)
    anatomy = jaxreg.Image(np.float32(np.tanh(2 * blobs / blobs.std())), support.oblique(blobs.shape))
    pair, edges = [noisy(anatomy, 0.15, seed) for seed in (1, 2)], np.abs(anatomy.data) < 0.7

    def false_change(metric):
        transform = jaxreg.register(*pair, [Stage("bspline", metric, adaptive=False)]).transform
        return abs(np.mean(jaxreg.jacobian_determinant(transform, anatomy).data[edges]) - 1)

    biased = false_change(metrics.LNCC())
    assert biased > 0.01 and false_change(None) < 0.3 * biased


def test_the_cost_is_the_same_at_every_size():
    def finest(side):
        image = jaxreg.Image(np.broadcast_to(np.float32(0), (side,) * 3), np.eye(4))
        stage = jaxreg.plan(image, image).stages[-1]
        return stage.metric, [(level.regularizer, level.smoothing) for level in stage.levels[-2:]]

    first, *others = map(finest, (40, 73, 74, 101, 256))
    assert all(other == first for other in others)
