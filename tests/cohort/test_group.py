"""Aligning all frames of a series at once."""

import functools
import warnings

import jax
import numpy as np
import pytest
from scipy.linalg import orthogonal_procrustes

import jaxreg
from jaxreg.cohort import align_group, correct_motion
from jaxreg.cohort.series import stack, windows
from jaxreg.transforms import Affine
from tests import support
from tests.cohort.movies import COUNT, NULL, POINTS, beat, errors, poses, recovery, series_of, with_frame

pytestmark = pytest.mark.filterwarnings("error::jaxreg.DoubtWarning")


@pytest.mark.parametrize(("model", "pulls"), [("rigid", poses()), ("bspline", beat())])
def test_a_group_lies_in_its_mean_position(model, pulls):
    transforms = correct_motion(series_of(pulls, noise=0.005, contrast=recovery), "group", model).transforms
    assert np.abs(np.mean([transform(POINTS) for transform in transforms], 0) - POINTS).max() < 0.05
    assert np.delete(errors(transforms, pulls), NULL).max() < 0.4 * errors([Affine.identity(2)] * COUNT, pulls).max()


@pytest.mark.parametrize("model", ["bspline", "elastic"])
def test_a_heartbeat_is_followed_and_its_still_frames_stay(model):
    motion = correct_motion(series_of(pulls := beat(), noise=0.01), 0, model, cyclic=True)
    assert errors(motion.transforms, pulls).max() < 0.2 * errors([Affine.identity(2)] * COUNT, pulls).max()
    for number, result in enumerate(motion.results):
        field, affine = result.transform.parts
        assert 0 < result.min_jacobian <= jaxreg.jacobian_determinant(result, support.image(2)).data.min() + 1e-5
        assert jaxreg.certify(result).ok and np.array_equal(affine.matrix, np.eye(3))
        assert np.any(field.coefficients) == (number not in (0, COUNT // 2))
    # Motion along an edge does not show, and the term in time evens it out.
    assert motion.framewise_displacement[1] > 1.5 * motion.framewise_displacement[2] > 0
    steps = np.linalg.norm(np.diff([pull(POINTS) for pull in pulls], axis=0), axis=2).mean(1)
    np.testing.assert_allclose(motion.framewise_displacement[1:], steps, rtol=0.25)


def test_time_smooths_a_jitter_and_a_cycle_closes_it(monkeypatch):
    from jaxreg.cohort.series import level

    fields = np.zeros((6, 2, 3, 3), np.float32) + np.arange(6, dtype=np.float32).reshape(-1, 1, 1, 1)
    group = level.Group(*[None] * 6, np.ones(6, bool), None, {}, "bspline", 6, False)
    assert level._unsteadiness(group, fields, 1) == 0 < level._unsteadiness(group.replace(cyclic=True), fields, 1)

    clean, jitters = series_of(pulls := beat()), []
    noises = [np.random.default_rng(seed).normal(0, 0.08, clean.data.shape) for seed in range(8)]

    def wrong(noise):
        with warnings.catch_warnings(action="ignore"):
            results = align_group(clean.replace(data=np.float32(clean.data + noise)), "bspline", cyclic=True)
        return [pull(np.asarray(result.transform(POINTS))) for result, pull in zip(results, pulls, strict=True)]

    for weight in (level._STEADINESS, 0.0):
        monkeypatch.setattr(level, "_STEADINESS", weight)
        monkeypatch.setattr(
            "jaxreg.cohort.series.group.fit_level",
            jax.jit(lambda *x: level.fit_level.__wrapped__(*x), static_argnums=1),
        )
        jitters.append(np.diff([wrong(noise) for noise in noises], 2, axis=1).std())
    assert jitters[0] < 0.9 * jitters[1]


@pytest.mark.parametrize("ndim", [2, 3])
def test_stillness_sees_a_faint_shift_and_a_small_spot(ndim):
    rng, scene = np.random.default_rng(0), support.image(ndim).data
    still = jax.jit(
        lambda a, b: windows.is_still(a, b, np.ones_like(scene), windows.window_shape(scene.shape, [1] * ndim))
    )

    def noisy(data):
        return np.float32(data + rng.normal(0, 0.01, data.shape) * np.sqrt(0.5 + scene))

    spot = scene.copy()
    spot[(slice(12, 14),) * ndim] += 0.15
    shifted = support.image(ndim, Affine.translation([0.3] * ndim)).data
    assert sum(bool(still(noisy(1.3 * scene + 0.1), noisy(scene))) for _ in range(50)) >= 49 and still(scene, scene)
    assert not any(still(noisy(other), noisy(scene)) for other in (spot, shifted) for _ in range(10))


def test_a_contrast_that_changes_wholly_does_not_bend_the_frames():
    def inverted(values, number):
        return np.abs(1 - 2 * np.exp(-0.15 * 1.5**number / (0.3 + values)))

    motion = correct_motion(series_of(pulls := beat(), noise=0.005, contrast=inverted), "group", "bspline")
    assert errors(motion.transforms, pulls).max() < 0.4 * errors([Affine.identity(2)] * COUNT, pulls).max()


def test_a_long_series_is_aligned_in_blocks(monkeypatch):
    monkeypatch.setattr(stack, "MOST_FRAMES", 10)
    monkeypatch.setattr(stack, "_COMPANIONS", 2)
    for count in range(2, 40):
        for cyclic in (False, True):
            assert [n for numbers, own in stack._blocks(count, cyclic) for n in numbers[own]] == list(range(count))
    for model, pulls in (("rigid", poses(12)), ("bspline", beat(12))):
        transforms = correct_motion(series_of(pulls, noise=0.005), "group", model).transforms
        assert np.abs(np.mean([transform(POINTS) for transform in transforms], 0) - POINTS).max() < 0.05
        assert errors(transforms, pulls).max() < 0.3


def test_a_group_is_a_pure_function_under_jit_and_vmap():
    both = [series_of(poses(size=size), contrast=recovery) for size in (1, -0.5)]
    batch = jax.jit(jax.vmap(lambda data: align_group(both[0].replace(data=data))))(np.stack([x.data for x in both]))
    for results, series in zip(batch, both, strict=True):
        for ours, plain in zip(results, align_group(series), strict=True):
            assert ours.ok and not ours.doubts and support.error(ours.transform, plain.transform, 2) < 0.03
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda data: align_group(both[0].replace(data=data)).min_jacobian.sum())(both[0].data)
    with pytest.raises(TypeError, match="Trace the voxels alone"):
        jax.jit(align_group)(both[0])


def test_a_deformable_group_can_be_traced():
    series, labels = series_of(beat()), support.image(2).data > 0.8
    traced = jax.eval_shape(
        lambda data: align_group(series.replace(data=data), "bspline", keep_rigid=labels), series.data
    )
    assert traced.transform.parts[0].coefficients.shape[0] == COUNT


def test_a_deformation_of_a_series_keeps_to_an_axis():
    axis = support.image(2).affine[:2, 1]
    pulls = [lambda x, n=n: x + 0.3 * n * np.sin(np.asarray(x)[..., :1] / 15) * axis for n in range(COUNT)]
    transforms = correct_motion(series_of(pulls, noise=0.01), 0, "bspline", along="j").transforms
    assert errors(transforms, pulls).max() < 0.2
    moves = np.array([transform(POINTS) - POINTS for transform in transforms])
    assert np.abs(moves @ [axis[1], -axis[0]]).max() < 1e-4


def test_a_region_of_a_series_moves_as_a_body():
    world = support.world(support.SHAPES[2], support.image(2).affine)
    ball = np.linalg.norm(world - support.CENTRE[:2], axis=-1) < 9
    transform = correct_motion(series_of(pulls := beat()), 0, "bspline", keep_rigid=ball).transforms[2]
    before, after = (x - x.mean(0) for x in (world[ball], np.asarray(transform(world[ball]))))
    assert np.abs(before @ orthogonal_procrustes(before, after)[0] - after).max() < 1e-3
    assert np.linalg.norm(pulls[2](np.asarray(transform(world[ball]))) - world[ball], axis=1).mean() < 1.5


@pytest.mark.parametrize("count", [COUNT, 12], ids=["at once", "in blocks"])
def test_blank_frames_have_no_share_in_the_mean_position(monkeypatch, count):
    monkeypatch.setattr(stack, "MOST_FRAMES", 10)
    monkeypatch.setattr(stack, "_COMPANIONS", 2)
    pulls = [functools.partial(support.wave, amplitude=x) for x in np.linspace(-2, 3, count)]
    series = with_frame(with_frame(series_of(pulls), 0, np.nan), 1, 0)
    found = correct_motion(series, "group", "bspline").transforms[2:]
    assert support.error(lambda x: np.mean([t(x) for t in found], 0), Affine.identity(2), 2) < 0.01
    assert errors(found, pulls[2:]).max() < 0.25
