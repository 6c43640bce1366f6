"""The first alignment of pairs whose headers, overlaps or contrasts mislead."""

import numpy as np
import pytest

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
    found = jaxreg.register(fixed, moving.replace(data=moving.data * (x > 5 * np.sin(y / 7))), "affine").transform
    np.testing.assert_allclose(found.matrix[:2, :2], truth.matrix[:2, :2], atol=0.05)  # Not squeezed to half.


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
