"""Series: tracking, aligning a stack at once, sections, and what goes wrong."""

import functools
import warnings

import jax
import numpy as np
import pytest
from scipy import ndimage
from scipy.linalg import orthogonal_procrustes

import jaxreg
from jaxreg import Doubt, Status
from jaxreg.cohort import Tracker, align_group, correct_motion
from jaxreg.cohort.series import stack, windows
from jaxreg.transforms import Affine, Transform
from tests import support

COUNT = 8
NULL = 3
"""In this frame of `recovery` the outline is dark, and the only edges are where the signal changes its sign."""
POINTS = support.points(2)
pytestmark = pytest.mark.filterwarnings("error::jaxreg.DoubtWarning")


def series_of(pulls, ndim=2, noise=0.0, contrast=lambda values, number: values):
    """Each frame is the scene seen through its pull, so a frame's transform is right if the pull undoes it."""
    rng = np.random.default_rng(0)
    frames = [contrast(support.image(ndim, pull).data, n) for n, pull in enumerate(pulls)]
    data = np.stack(frames, -1) + rng.normal(0, noise, (*frames[0].shape, len(frames)))
    return support.image(ndim).replace(data=np.float32(data))


def errors(transforms, pulls, reference=0, ndim=2):
    target = lambda points: pulls[reference](np.asarray(transforms[reference](points)))  # noqa: E731
    return np.array(
        [
            support.error(lambda x, t=t, p=p: p(np.asarray(t(x))), target, ndim)
            for t, p in zip(transforms, pulls, strict=True)
        ]
    )


def poses(count=COUNT, ndim=2, size=1.0):
    rng = np.random.default_rng(3)
    return [support.linear(ndim, size * rng.normal(0, 0.03, 3), size * rng.normal(0, 1.5, 3)) for _ in range(count)]


def beat(count=COUNT):
    return [functools.partial(support.wave, amplitude=2.5 * np.sin(2 * np.pi * n / count)) for n in range(count)]


def recovery(values, number):
    """Magnitudes after an inversion: each tissue passes through zero at its own time."""
    return np.minimum(values / 0.3, 1) * np.abs(1 - 2 * np.exp(-0.15 * 1.5**number / (0.3 + np.maximum(values, 0.3))))


def with_frame(series, number, values):
    data = series.data.copy()
    data[..., number] = values
    return series.replace(data=data)


@pytest.mark.parametrize("model", ["rigid", "affine"])
def test_a_movie_is_tracked(model):
    pulls = poses()
    motion = correct_motion(series := series_of(pulls, noise=0.01), 0, model)
    assert errors(motion.transforms, pulls).max() < 0.06 and len(motion.results[1].history) > 1
    assert motion.corrected.data.shape == series.data.shape and np.allclose(motion.corrected.affine, series.affine)
    angles = [np.arctan2(*(pull.inverse().matrix @ pulls[0].matrix)[1::-1, 0]) for pull in pulls]
    np.testing.assert_allclose(motion.parameters[:, 5], angles, atol=3e-3)
    assert not motion.parameters[:, 2:5].any()


def test_a_tracker_follows_a_turn_that_no_single_fit_reaches():
    pulls, tracker, result = (
        [support.linear(2, (0, 0, 0.2 * n), (0, 0, 0)) for n in range(13)],
        Tracker(support.image(2)),
        None,
    )
    for pull in pulls:
        result = tracker.track(frame := support.image(2, pull).data, result)
    assert support.error(result.transform, pulls[-1].inverse(), 2) < 0.05 and not result.doubts
    assert tracker.track(frame).doubts == (Doubt.UNMATCHED,)
    assert support.error(tracker.track(support.image(2), result).transform, Affine.identity(2), 2) < 0.01
    assert tracker.track(np.nan * frame, result).status == Status.NO_CONTRAST


def test_a_tracker_takes_another_grid_another_contrast_and_an_axis():
    fixed, moving = support.pair(2, truth := support.linear(2, (0, 0, 0.03), (1.5, -1, 0)))
    assert (
        support.error(Tracker(fixed, metric="ngf").track(moving.replace(data=2 - moving.data)).transform, truth, 2)
        < 0.1
    )
    moves = Tracker(fixed, along="i").track(moving).transform(POINTS) - POINTS
    assert np.abs(moves @ np.linalg.inv(moving.affine[:2, :2])[1]).max() < 1e-4 < np.abs(moves).min()


def test_a_changing_contrast_is_noticed_and_aligned():
    pulls = poses()
    series = series_of(pulls, noise=0.005, contrast=recovery)
    found = errors(correct_motion(series, 0).transforms, pulls)
    assert np.delete(found, NULL).max() < 0.15 and found[NULL] < 1
    with warnings.catch_warnings(action="ignore"):
        assert np.delete(errors(correct_motion(series, 0, metric="ssd").transforms, pulls), NULL).max() > 0.3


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

    series, jitters = series_of(pulls := beat(), noise=0.08), []
    for weight in (level._STEADINESS, 0.0):
        monkeypatch.setattr(level, "_STEADINESS", weight)
        monkeypatch.setattr(
            "jaxreg.cohort.series.group.fit_level",
            jax.jit(lambda *x: level.fit_level.__wrapped__(*x), static_argnums=1),
        )
        with warnings.catch_warnings(action="ignore"):
            transforms = [result.transform for result in align_group(series, "bspline", cyclic=True)]
        wrong = np.array([pull(np.asarray(t(POINTS))) for t, pull in zip(transforms, pulls, strict=True)])
        jitters.append(np.diff(wrong, 2, axis=0).std())
    assert jitters[0] < 0.95 * jitters[1]


@pytest.mark.parametrize("reference", [0, "group"])
@pytest.mark.parametrize("model", ["rigid", "bspline"])
def test_noise_alone_moves_nothing(model, reference):
    pulls = [Affine.identity(2)] * COUNT
    for noise in (0.015,) if (model, reference) == ("rigid", 0) else (0.015, 0.03, 0.06):
        transforms = correct_motion(series_of(pulls, noise=noise), reference, model).transforms
        assert max(support.error(transform, pulls[0], 2) for transform in transforms) < 0.05


def test_tracking_is_nearly_as_precise_as_the_noise_allows():
    like, noise = support.image(2), 0.03
    world = support.world(like.shape, like.affine) - support.CENTRE[:2]
    slopes = np.stack(np.gradient(like.data), -1) @ np.linalg.inv(like.affine[:2, :2])
    jacobian = np.dstack([slopes, slopes[..., 1] * world[..., 0] - slopes[..., 0] * world[..., 1]]).reshape(-1, 3)
    cramer_rao = noise * np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)))
    motion = correct_motion(series_of([Affine.identity(2)] * 60, noise=noise), like)
    assert np.all(np.sqrt((motion.parameters[:, [0, 1, 5]] ** 2).mean(0)) < 1.5 * cramer_rao)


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


def test_a_tracker_measures_how_far_it_is_from_stationary(monkeypatch):
    from jaxreg.cohort.series import tracking

    frame, whole = support.image(2, support.linear(2, (0, 0, 0), (1.5, 1, 0))), tracking.frame_stage
    settled = Tracker(support.image(2)).track(frame).stationarity

    def idle(*arguments):
        return whole(*arguments).replace(levels=[x.replace(iterations=0) for x in whole(*arguments).levels])

    monkeypatch.setattr(tracking, "frame_stage", idle)
    pair = jaxreg.solve(
        jaxreg.plan(like := support.image(2), frame, [idle("rigid", "ssd", like)]),
        like,
        frame,
        initial=Affine.identity(2),
    )
    stopped = Tracker(like).track(frame)
    assert settled < 0.01 < 0.5 < stopped.stationarity
    assert stopped.history[0].stationarity == pytest.approx(float(pair.history[0].stationarity), rel=0.05)


@pytest.mark.parametrize("reference", [0, "group"])
def test_a_sensors_pattern_does_not_hold_a_movie_still(reference):
    rng = np.random.default_rng(1)
    sample = ndimage.gaussian_filter(rng.normal(size=(200, 200)), 7)
    sample, sensor = 8 * np.exp(0.5 * sample / sample.std()), 5 * rng.normal(size=(160, 160))
    movie = np.stack([sensor + rng.poisson(sample[20 - n : 180 - n, 20:180]) for n in range(6)], -1)
    motion = correct_motion(movie, reference, "translation")
    np.testing.assert_allclose(motion.parameters[:, 0] - motion.parameters[0, 0], range(6), atol=0.6)
    assert all(result.left_out["sensor_pattern"] > 0.05 for result in motion.results)
    kept = correct_motion(movie, reference, "translation", detect_padding=False)
    assert np.ptp(kept.parameters[:4, 0]) < 1 and kept.results[1].left_out["sensor_pattern"] == 0


@pytest.mark.parametrize("reference", [0, "group"])
def test_a_frames_padding_is_reported_as_a_pairs_is(reference):
    series = series_of(poses(), noise=0.01)
    series = series.replace(data=series.data + 1)
    series.data[:12, :, 2] = 0
    pair = jaxreg.register(*(series.replace(data=series.data[..., n]) for n in (0, 2)), "rigid").left_out
    results = correct_motion(series, reference).results
    assert results[2].left_out.keys() == pair.keys() and not results[1].left_out["moving_padding"]
    assert results[2].left_out["moving_padding"] == pytest.approx(float(pair["moving_padding"])) != 0


def test_the_corrected_frames_have_their_final_transforms():
    pulls = poses(12)
    pulls[7] = support.linear(2, (0, 0, 2.0), (5, 5, 0))
    for series in (series_of(pulls), series_of(poses(), contrast=recovery)):
        motion = correct_motion(series, 0)
        for number, transform in enumerate(motion.transforms):
            wanted = jaxreg.warp(
                series.replace(data=series.data[..., number]), transform, support.image(2), interpolation="cubic"
            )
            np.testing.assert_array_equal(motion.corrected.data[..., number], wanted.data)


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


def test_an_image_on_another_grid_can_be_the_reference():
    reference = support.pair(2, Affine.identity(2))[1]
    motion = correct_motion(series_of(pulls := beat()[1:]), reference, "bspline")
    assert errors([Affine.identity(2), *motion.transforms], [Affine.identity(2), *pulls]).max() < 0.3
    assert np.allclose(motion.corrected.affine, reference.affine)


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


def test_a_mask_says_what_to_follow():
    def pulls(sign):
        return lambda x: x + np.where(np.asarray(x)[..., :1] < support.CENTRE[0], sign, -sign) * np.array([0.0, 1.5])

    like = support.image(2)
    left = support.world(like.shape, like.affine)[..., 0] < support.CENTRE[0] - 6
    series = series_of([pulls(sign) for sign in np.linspace(0, 1, COUNT)], contrast=recovery)
    np.testing.assert_allclose(
        correct_motion(series, 0, "translation", mask=left).parameters[-1, :2], [0, -1.5], atol=0.3
    )


def sections(count=6):
    """Slices through the volume, far enough apart that only neighbours are alike, each in a pose of its own."""
    rng, like = np.random.default_rng(5), support.image(2)
    pulls = [support.linear(2, rng.uniform(-1.5, 1.5, 3), rng.normal(0, 4, 3)) for _ in range(count)]
    planes = [np.asarray(pull(support.world(like.shape, like.affine))) for pull in pulls]
    frames = [
        support.scene(np.dstack([x, np.full(like.shape, support.CENTRE[2] + 1.5 * n)])) for n, x in enumerate(planes)
    ]
    return like.replace(data=np.float32(np.stack(frames, -1))), pulls


@pytest.mark.parametrize("told", [True, False])
def test_sections_are_aligned_from_neighbour_to_neighbour(told):
    series, pulls = sections()
    motion = correct_motion(series, 2, sections=told)
    assert errors(motion.transforms, pulls, 2).max() < 0.7 and np.abs(motion.parameters[2]).max() < 1e-4


def test_each_section_gets_its_own_entry_of_an_option():
    series, pulls = sections(4)
    masks = [np.full(series.shape, number != 3) for number in range(4)]
    motion = correct_motion(series, 0, sections=True, moving_mask=masks)
    assert [result.ok for result in motion.results] == [True, True, True, False]
    assert errors(motion.transforms[:3], pulls[:3]).max() < 0.7


def test_one_bad_section_does_not_break_the_stack():
    series, pulls = sections()
    noise = np.random.default_rng(0).normal(size=series.shape)
    volume = jaxreg.Image(
        with_frame(series, 3, noise).data, np.insert(np.insert(series.affine, 2, 0, 0), 2, [0, 0, 1, 0], 1)
    )
    with pytest.warns(jaxreg.DoubtWarning, match=r"In doubt: frame 3 \([^)]*unmatched\)\."):
        motion = correct_motion(volume, 2, "bspline", sections=True)
    assert np.delete(errors(motion.transforms, pulls, 2), 3).max() < 1.5
    assert all(len(transform.parts) == 2 for transform in motion.transforms)


@pytest.mark.parametrize(("model", "reference"), [("rigid", 0), ("rigid", "group"), ("bspline", 0)])
def test_a_blank_frame_fails_and_a_wrong_one_is_doubted(model, reference):
    pulls = poses(size=0.5)
    series = with_frame(with_frame(series_of(pulls), 2, np.nan), 5, np.random.default_rng(0).random(support.SHAPES[2]))
    with pytest.warns(jaxreg.DoubtWarning, match=r"In doubt: frame 5 \([^)]*unmatched\)\."):
        motion = correct_motion(series, reference, model)
    assert [str(result.status) for result in motion.results] == ["ok"] * 2 + ["no-contrast"] + ["ok"] * 5
    assert np.isnan(motion.parameters[2]).all() and np.delete(errors(motion.transforms, pulls), [2, 5]).max() < 0.2


@pytest.mark.parametrize("count", [COUNT, 12], ids=["at once", "in blocks"])
def test_blank_frames_have_no_share_in_the_mean_position(monkeypatch, count):
    monkeypatch.setattr(stack, "MOST_FRAMES", 10)
    monkeypatch.setattr(stack, "_COMPANIONS", 2)
    pulls = [functools.partial(support.wave, amplitude=x) for x in np.linspace(-2, 3, count)]
    series = with_frame(with_frame(series_of(pulls), 0, np.nan), 1, 0)
    found = correct_motion(series, "group", "bspline").transforms[2:]
    assert support.error(lambda x: np.mean([t(x) for t in found], 0), Affine.identity(2), 2) < 0.01
    assert errors(found, pulls[2:]).max() < 0.25


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_border_of_a_field_that_cuts_the_object_does_not_pull_on_a_tracker(ndim):
    like = support.image(ndim, affine=support.oblique(support.SHAPES[ndim], size=50))
    tracker = Tracker(like)
    for pull in poses(ndim=ndim, size=0.4):
        found = tracker.track(support.image(ndim, pull, affine=like.affine)).transform
        assert support.error(found, pull.inverse(), ndim) < 0.01


def test_a_frame_that_jumped_is_found_again():
    pulls = poses(12)
    pulls[7] = support.linear(2, (0, 0, 2.0), (5, 5, 0))
    assert errors(correct_motion(series_of(pulls), 0).transforms, pulls).max() < 0.1


def test_the_default_reference_is_not_a_blank_frame():
    motion = correct_motion(with_frame(series_of(poses()), COUNT // 2, 0))
    assert np.abs(motion.parameters[COUNT // 2 - 1]).max() < 1e-3


@pytest.mark.parametrize(
    "options",
    [
        {"metric": "ncc"},
        {"initial": [Affine.identity(2)] * 3, "strategy": "threads"},
        {"model": [jaxreg.Stage("rigid", "ncc")], "reference": "group"},
    ],
)
def test_other_settings_register_each_frame(options):
    motion = correct_motion(series_of(pulls := poses(3)), **options)
    assert errors(motion.transforms, pulls).max() < 0.1 and all(isinstance(x, Transform) for x in motion.transforms)


@pytest.mark.parametrize(
    ("series", "options", "words"),
    [
        (support.image(2), {}, "series has one frame"),
        (support.image(3), {}, "pass sections=True"),
        (series_of(poses(1)), {}, "series has one frame"),
        (np.ones((8, 8, 8, 2, 3)), {}, "Take one channel"),
        (np.ones((8, 8, 3)), {"reference": "group"}, "Every frame"),
        (None, {"reference": 3}, "frames 0 to 2"),
        (None, {"reference": support.image(3)}, "must be one 2D image"),
        (None, {"model": "spline"}, "Did you mean 'bspline'"),
        (None, {"along": "k"}, "images are 2D"),
        (None, {"along": "x", "model": "bspline"}, "names no axes"),
        (None, {"keep_rigid": np.ones(support.SHAPES[2])}, "belongs to the 'bspline'"),
        (None, {"sections": True, "reference": "group"}, "outwards from one of them"),
        (None, {"sections": True, "cyclic": True}, "cannot be cyclic"),
        (None, {"mask": np.zeros(support.SHAPES[2]), "reference": "group"}, "mask is empty"),
        (None, {"model": "bspline", "stiffness": -1}, "positive number"),
    ],
)
def test_mistakes_are_named(series, options, words):
    with pytest.raises(ValueError, match=words):
        correct_motion(series_of(poses(3)) if series is None else series, **options)


def test_an_unknown_keyword_is_refused_whatever_its_value():
    with pytest.raises(TypeError, match="unexpected keyword argument 'masks'"):
        correct_motion(series_of(poses(3)), masks=None)


def test_a_tracker_names_mistakes():
    with pytest.raises(ValueError, match="Unknown model of a Tracker"):
        Tracker(support.image(2), "bspline")
    with pytest.raises(ValueError, match="needs the metric"):
        Tracker(support.image(2), metric="mi")
    with pytest.raises(ValueError, match="frame has the shape"):
        Tracker(support.image(2)).track(np.ones((4, 5)))
    with pytest.raises(ValueError, match="previous must be a linear 2D"):
        Tracker(support.image(2)).track(support.image(2), support.random_field(2))
