import jax
import numpy as np
import pytest
from scipy import ndimage

import jaxreg
from jaxreg.evaluation import regions
from jaxreg.transforms import Affine, compose
from tests import support


def noisy(image, deviation, seed):
    return image.replace(data=np.float32(image.data + np.random.default_rng(seed).normal(0, deviation, image.shape)))


def detailed(ndim, transform):
    """Return the scene with detail a few voxels wide, as a scan has."""
    like, random = support.image(ndim, transform), np.random.default_rng(0)
    waves = random.normal(0, 0.7, (ndim, 40)) / like.spacing.mean()
    phases = transform(support.world(like.shape, like.affine)) @ waves + random.uniform(0, 7, 40)
    return like.replace(data=like.data * (1 + 0.05 * np.sin(phases).sum(-1)))


def errors_of(transform, truth, like):
    points = support.world(like.shape, like.affine)
    return np.linalg.norm(np.asarray(transform(points)) - truth(points), axis=-1)


@pytest.mark.parametrize("ndim", [2, 3])
def test_it_bounds_most_errors_and_grows_where_there_is_nothing_to_match(ndim):
    fixed, moving = (noisy(detailed(ndim, x), 0.02, n) for n, x in enumerate((support.wave, np.asarray)))
    result = jaxreg.register(fixed, moving)
    found, errors = jaxreg.uncertainty(fixed, moving, result), errors_of(result.transform, support.wave, fixed)
    assert found.shape == fixed.shape and np.allclose(found.affine, fixed.affine)
    clean = support.image(ndim, support.wave).data
    inside, outside = clean > 0.2, (clean < 0.01) & np.isfinite(found.data)
    assert 0.7 < np.mean(errors[inside] < 2 * found.data[inside]) < 0.97  # Nine in ten holds over many pairs.
    assert 0.6 < np.median(errors[inside]) / np.median(found.data[inside]) < 1.4
    assert np.median(found.data[outside]) > 3 * np.median(found.data[inside])


def test_it_finds_the_place_where_a_transform_was_spoiled(tmp_path):
    fixed, moving = support.pair(2, support.wave)
    good, centre = jaxreg.register(fixed, moving).transform, support.CENTRE[:2] + np.array([8, -5])
    away = np.linalg.norm(support.world(fixed.shape, fixed.affine) - centre, axis=-1)
    bump = jaxreg.transforms.DisplacementField(np.float32(np.exp(-(away[..., None] ** 2) / 80) * [4, 3]), fixed.affine)
    jaxreg.save_transform(compose(bump, good), tmp_path / "spoiled.npz")
    before, after = (jaxreg.uncertainty(fixed, moving, x).data for x in (good, tmp_path / "spoiled.npz"))
    assert np.median(after[away < 6] / before[away < 6]) > 5
    assert np.median((after / before)[(away > 25) & (fixed.data > 0.2)]) == pytest.approx(1, abs=0.3)


def test_what_was_not_measured_is_nan():
    fixed = support.image(2)
    moving, mask = support.cropped(fixed, np.s_[:45, :]), np.ones(fixed.shape, bool)
    mask[20:30, 20:30] = False
    found = jaxreg.uncertainty(fixed, moving, np.eye(3), fixed_mask=mask).data
    mask[45:] = False
    np.testing.assert_array_equal(np.isfinite(found), mask)


def test_it_is_in_the_moving_images_millimetres_and_takes_a_reflection():
    fixed, moving = (noisy(x, 0.02, n) for n, x in enumerate(support.pair(2, support.wave)))
    transform, change = jaxreg.register(fixed, moving).transform, np.diag([-10.0, 10, 1])
    usual = jaxreg.uncertainty(fixed, moving, transform).data
    larger = fixed.replace(affine=abs(change) @ fixed.affine), moving.replace(affine=change @ moving.affine)
    chain = compose(Affine(np.diag([0.1, 0.1, 1])), transform, Affine(change))
    assert np.nanmedian((jaxreg.uncertainty(*larger, chain).data / usual)[fixed.data > 0.2]) == pytest.approx(
        10, rel=0.3
    )


def test_mistakes_are_named():
    pair = support.pair(2, None)
    with pytest.raises(ValueError, match="result is 3D"):
        jaxreg.uncertainty(*pair, np.eye(4))
    with pytest.raises(TypeError, match="result must be a Transform"):
        jaxreg.uncertainty(*pair, None)
    with pytest.raises(TypeError, match="on the host"):
        jax.jit(lambda matrix: jaxreg.uncertainty(*pair, Affine(matrix)))(np.eye(3))


def ball(like, radius, label=1):
    away = np.linalg.norm(support.world(like.shape, like.affine) - support.CENTRE[: like.ndim], axis=-1)
    return like.replace(data=np.int16(label * (away < radius)))


@pytest.mark.parametrize("ndim", [2, 3])
def test_volumes_and_surface_distances_of_balls(ndim):
    like = support.image(ndim, shape=(90, 70, 50)[:ndim])
    assert regions.volumes(ball(like, 30, -3)) == {-3: pytest.approx(np.pi * 30**ndim * [1, 4 / 3][ndim - 2], rel=0.01)}
    assert regions.surface_distances(ball(like, 35), ball(like, 20)) == {1: pytest.approx(15, abs=1)}
    assert regions.surface_distances(ball(like, 35), ball(like, 35, 2)) == {}


def test_a_volumes_margin_holds_for_nine_in_ten_random_fields():
    like = support.image(2, shape=(120, 100))
    labels, spacing = ball(like, 25), like.spacing
    sigmas = (0, *3 * np.sqrt(spacing.prod()) / spacing)
    moves = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=(2, 400, *like.shape)), (0, *sigmas), mode="wrap"
    )
    moves *= 0.5 / np.linalg.norm(moves, axis=0).mean()
    divergence = sum(np.gradient(moves[n], spacing[n], axis=n + 1) for n in (0, 1))
    margin = regions.volume_margins(like.replace(data=np.full(like.shape, 0.5)), labels)[1]
    assert 0.85 < np.mean(abs(divergence[:, labels.data > 0].mean(1)) < margin) < 0.97
