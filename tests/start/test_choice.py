"""The first alignment of pairs whose headers, overlaps or contrasts mislead."""

import numpy as np
import pytest
from scipy import ndimage

import jaxreg
from jaxreg import Search
from jaxreg.start import candidates
from jaxreg.transforms import Affine
from tests import support

pytestmark = pytest.mark.filterwarnings("error::jaxreg.DoubtWarning")


def misplaced(image, truth):
    return image.replace(affine=np.asarray(truth.matrix) @ image.affine)


def other_contrast(image):
    return image.replace(data=np.sin(4 * image.data))


@pytest.mark.parametrize(
    ("ndim", "turn"), [(2, (0, 0, 1.3)), (2, (0, 0, 2.9)), (2, (0, 0, -2.1)), (3, (1.9, -1.2, 0.8)), (3, (0, 2.8, 1))]
)
def test_any_orientation_and_shift_in_another_contrast(ndim, turn):
    truth = support.linear(ndim, turn, (140, -90, 60))
    fixed, moving = support.pair(ndim, None)
    found = jaxreg.register(fixed, misplaced(other_contrast(moving), truth), "rigid").transform
    assert support.error(found, truth, ndim) < 0.25


@pytest.mark.parametrize("scale", [0.72, 1.4])
def test_a_turned_picture_at_another_scale(scale):
    truth = support.linear(2, (0, 0, 2.2), stretch=scale)
    fixed, moving = support.pair(2, None)
    assert support.error(jaxreg.register(fixed, misplaced(moving, truth), "similarity").transform, truth, 2) < 0.1


@pytest.mark.parametrize("swapped", [False, True])
def test_a_part_finds_its_place_in_the_whole(swapped):
    truth, whole = support.linear(2, (0, 0, -1.9), (30, 20, 0)), support.image(2, shape=(122, 110))
    part = misplaced(support.cropped(whole, np.s_[30:90, 25:70]), truth)
    found = jaxreg.register(*((part, whole) if swapped else (whole, part)), "rigid").transform
    assert support.error(found.inverse() if swapped else found, truth, 2) < 0.1


def test_a_missing_half_stretches_nothing():
    truth = support.linear(2)
    fixed, moving = support.pair(2, truth)
    x, y = np.moveaxis(support.world(moving.shape, moving.affine) - support.CENTRE[:2], -1, 0)
    found = jaxreg.register(fixed, moving.replace(data=moving.data * (x > 5 * np.sin(y / 7))), "affine")
    np.testing.assert_allclose(found.transform.matrix[:2, :2], truth.matrix[:2, :2], atol=0.05)  # Not squeezed to half.
    assert found.left_out["unshared"] == pytest.approx(np.pi * 38 * 31 / 2 / 100**2, abs=0.05)


def test_evidence_overrules_the_prior_on_shear():
    truth = support.linear(2, stretch=(1.2, 0.85, 1))
    assert support.error(jaxreg.register(*support.pair(2, truth), [Search(model="affine")]).transform, truth, 2) < 0.3


@pytest.mark.parametrize(
    ("search", "turns"), [(Search(), True), (Search(0), False), (Search(model="translation"), False)]
)
def test_a_search_stays_within_its_model(search, turns):
    found = jaxreg.solve(jaxreg.plan(*(pair := support.pair(2, support.linear(2, stretch=1.05))), [search]), *pair)
    linear = np.asarray(found.transform.matrix)[:2, :2]
    np.testing.assert_allclose(linear @ linear.T, np.eye(2), atol=1e-5)
    assert (abs(linear[0, 1]) > 1e-5) == turns


def test_only_a_hard_pair_is_searched_widely(monkeypatch):
    sweeps = support.spy(monkeypatch, candidates, "search_edges")
    jaxreg.register(*support.pair(3, support.linear(3)), "rigid")
    assert len(sweeps) == 1
    fixed = support.image(3)
    with pytest.warns(jaxreg.DoubtWarning):
        jaxreg.register(fixed, fixed.replace(data=np.random.default_rng(0).random(fixed.shape, np.float32)), "rigid")
    assert len(sweeps) > 2


def test_the_header_decides_between_equal_alignments():
    x, y = np.meshgrid(*(np.linspace(-30, 30, n) for n in support.SHAPES[2]), indexing="ij")
    half = support.scene(np.stack([x, y], -1) + support.CENTRE[:2])
    image = support.image(2).replace(data=np.float32(half + half[::-1, ::-1]))
    with pytest.warns(jaxreg.DoubtWarning, match="rival"):
        found = jaxreg.register(image, image, "rigid").transform
    assert support.error(found, Affine.identity(2), 2) < 0.05


@pytest.mark.parametrize("angles", [(0.2, 0.3, -0.45), (1.2, -0.9, 2.1)], ids=["a little", "to other axes"])
@pytest.mark.parametrize("ndim", [2, 3])
def test_turning_both_headers_changes_no_choice(ndim, angles):
    fixed, moving = support.pair(ndim, None)
    moving = misplaced(other_contrast(moving), support.linear(ndim, (0.3, -0.2, 2.0), (20, -10, 5)))
    turn = support.linear(ndim, angles, (40, 50, 60))
    plain = jaxreg.register(fixed, moving, [Search(180)]).transform.matrix
    turned = jaxreg.register(misplaced(fixed, turn), misplaced(moving, turn), [Search(180)]).transform.matrix
    assert support.error(Affine(np.linalg.inv(turn.matrix) @ turned @ turn.matrix), Affine(plain), ndim) < 0.05


def test_with_no_evidence_the_start_stays_near_the_headers_and_is_doubted_nine_times_in_ten():
    corners, doubted = np.array([[20.0, 20], [100, 20], [20, 90], [100, 90]]), []
    for rng in map(np.random.default_rng, range(10)):
        pair = [jaxreg.Image(np.float32(ndimage.gaussian_filter(rng.normal(size=(120, 110)), 1.5))) for _ in range(2)]
        result = jaxreg.solve(jaxreg.plan(*pair, "affine"), *pair)
        assert np.linalg.norm(result.transform(corners) - corners, axis=1).mean() < 30
        doubted.append(jaxreg.Doubt.CHANCE in result.doubts)
    assert sum(doubted) >= 9


def test_shapes_that_share_no_texture_align_by_their_coarse_scales():
    truth, shape = support.linear(2, (0, 0, 0.5), (9, -7, 0)), (122, 110)
    images = support.image(2, truth, shape=shape), support.image(2, shape=shape)
    textures = (ndimage.gaussian_filter(np.random.default_rng(n).normal(size=shape), 0.8) for n in range(2))
    pair = [x.replace(data=np.float32(x.data + 0.4 * own)) for x, own in zip(images, textures, strict=True)]
    assert support.error(jaxreg.register(*pair, "rigid").transform, truth, 2) < 1.5  # From 9 voxels.
