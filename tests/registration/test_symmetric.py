"""The symmetric model."""

import numpy as np
import pytest
import SimpleITK as sitk

import jaxreg
from jaxreg import Stage, cohort
from tests import support


def bent(points):
    return support.linear(np.shape(points)[-1])(support.wave(points))


@pytest.fixture(scope="module")
def result():
    return jaxreg.register(*support.pair(2, bent), "symmetric")


@pytest.mark.parametrize("ndim", [2, 3])
def test_it_is_accurate_and_swapping_gives_the_inverse(ndim):
    pair = support.pair(ndim, bent)
    forth, back = jaxreg.register(*pair, "symmetric"), jaxreg.register(*pair[::-1], "symmetric")
    assert support.error(forth.transform, bent, ndim) < 0.25 * support.error(support.linear(ndim), bent, ndim)
    assert support.error(lambda x: back.transform(forth.transform(x)), lambda x: x, ndim) < 0.02
    assert 0 < forth.min_jacobian <= jaxreg.jacobian_determinant(forth.transform, pair[0]).data.min()
    assert jaxreg.certify(forth.transform).ok


def test_noise_stiffens_a_volume_of_only_two_levels():
    noise = np.random.default_rng(1)
    pair = [x.replace(data=x.data + np.float32(noise.normal(0, 0.1, x.shape))) for x in support.pair(3, support.wave)]
    *linear, last = jaxreg.plan(*pair, "symmetric").stages
    measured, plain = (jaxreg.register(*pair, [*linear, x]) for x in (last, last.replace(adaptive=False)))
    assert len(last.levels) == 2 and measured.stiffness > 10
    assert support.error(measured.transform, support.wave, 3) < 0.9 * support.error(plain.transform, support.wave, 3)


def test_it_is_saved_and_exported(result, tmp_path):
    fixed, points = support.pair(2, bent)[0], support.points(2, 20)
    jaxreg.save_transform(result.transform, tmp_path / "t.npz")
    np.testing.assert_array_equal(jaxreg.load_transform(tmp_path / "t.npz")(points), result.transform(points))
    jaxreg.save_transform(result.transform, tmp_path / "t.h5", like=fixed)
    theirs = sitk.ReadTransform(str(tmp_path / "t.h5"))
    moved = [theirs.TransformPoint((-point).tolist()) for point in points]
    np.testing.assert_allclose(np.negative(moved), result.transform(points), atol=1e-3)


def test_a_batch_isolates_a_failure(result):
    fixed, moving = support.pair(2, bent)
    good, bad = jaxreg.register_batch(fixed, [moving, moving.replace(data=np.nan * moving.data)], "symmetric")
    assert support.error(good.transform, result.transform, 2) < 1e-3
    assert not bad.ok


def test_its_template_lies_halfway():
    images = [support.image(2, lambda x, a=a: support.wave(x, a)) for a in (2.0, -2.0)]
    template = cohort.build_template(images, "symmetric", iterations=1)
    one, other = (x.transform for x in template.results)
    assert support.error(lambda x: (one(x) + other(x)) / 2, lambda x: x, 2) < 0.1 * support.error(one, other, 2)


def test_landmarks_and_masks_keep_the_symmetry():
    pair, points = support.pair(2, bent), support.points(2, 8)
    mask, targets = pair[0].replace(data=pair[0].data > 0.1), np.asarray(bent(points))
    forth = jaxreg.register(*pair, "symmetric", fixed_mask=mask, landmarks=(points, targets))
    back = jaxreg.register(*pair[::-1], "symmetric", moving_mask=mask, landmarks=(targets, points))
    assert support.error(forth.transform, bent, 2) < 0.3
    assert support.error(lambda x: back.transform(forth.transform(x)), lambda x: x, 2) < 0.1


def test_mistakes_are_named():
    pair = support.pair(2, bent)
    with pytest.raises(ValueError, match="starts from an affine"):
        jaxreg.register(*pair, "symmetric", initial=support.random_field(2))
    with pytest.raises(ValueError, match="last"):
        jaxreg.register(*pair, [Stage("symmetric"), Stage("bspline")])
