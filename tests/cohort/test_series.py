"""Correcting a series by any method: references, options, sections, and what goes wrong."""

import warnings

import numpy as np
import pytest
from scipy import ndimage

import jaxreg
from jaxreg.cohort import correct_motion
from jaxreg.transforms import Affine, Transform
from tests import support
from tests.cohort.movies import COUNT, NULL, beat, errors, poses, recovery, series_of, with_frame

pytestmark = pytest.mark.filterwarnings("error::jaxreg.DoubtWarning")


def test_a_changing_contrast_is_noticed_and_aligned():
    pulls = poses()
    series = series_of(pulls, noise=0.005, contrast=recovery)
    found = errors(correct_motion(series, 0).transforms, pulls)
    assert np.delete(found, NULL).max() < 0.15 and found[NULL] < 1
    with warnings.catch_warnings(action="ignore"):
        assert np.delete(errors(correct_motion(series, 0, metric="ssd").transforms, pulls), NULL).max() > 0.3


@pytest.mark.parametrize("reference", [0, "group"])
@pytest.mark.parametrize("model", ["rigid", "bspline"])
def test_noise_alone_moves_nothing(model, reference):
    pulls = [Affine.identity(2)] * COUNT
    for noise in (0.015,) if (model, reference) == ("rigid", 0) else (0.015, 0.03, 0.06):
        transforms = correct_motion(series_of(pulls, noise=noise), reference, model).transforms
        assert max(support.error(transform, pulls[0], 2) for transform in transforms) < 0.05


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


def test_an_image_on_another_grid_can_be_the_reference():
    reference = support.pair(2, Affine.identity(2))[1]
    motion = correct_motion(series_of(pulls := beat()[1:]), reference, "bspline")
    assert errors([Affine.identity(2), *motion.transforms], [Affine.identity(2), *pulls]).max() < 0.3
    assert np.allclose(motion.corrected.affine, reference.affine)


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
