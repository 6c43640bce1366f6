"""Each doubt arises from its cause, and reaches whoever asks."""

import warnings

import jax
import numpy as np
import pytest
from scipy import ndimage

import jaxreg
from jaxreg import Doubt, Level, Stage, regularizers
from tests import support


def unrelated(ndim=2, blur=0):
    noise = ndimage.gaussian_filter(np.random.default_rng(3).normal(size=support.SHAPES[ndim]), blur)
    return support.image(ndim).replace(data=noise.astype(np.float32))


def doubts_of(*arguments, **options):
    with pytest.warns(jaxreg.DoubtWarning) as said:
        result = jaxreg.register(*arguments, **options)
    assert result.ok and len(said) == 1 and said[0].filename == __file__
    assert all(doubt.message in str(said[0].message) and str(doubt) in repr(result) for doubt in result.doubts)
    return list(map(str, result.doubts))


@pytest.mark.parametrize("model", ["rigid", "affine", "bspline", "elastic"])
@pytest.mark.parametrize("ndim", [2, 3])
def test_a_right_result_has_none(ndim, model):
    with warnings.catch_warnings(action="error"):
        assert jaxreg.register(*support.pair(ndim, support.linear(ndim)), model).doubts == ()


@pytest.mark.parametrize(("ndim", "model"), [(2, "rigid"), (2, "bspline"), (3, "affine")])
def test_unrelated_images_match_by_chance(ndim, model):
    assert "chance" in doubts_of(support.image(ndim), unrelated(ndim), model)
    # So few blobs can match well by luck, but then they do so in several places.
    assert {"chance", "rival"} & {*doubts_of(support.image(ndim), unrelated(ndim, 1), model)}


@pytest.mark.parametrize("shape", [(16, 16), (32, 30), (12, 13, 12)])
def test_a_few_voxels_that_match_by_luck_are_no_evidence(shape):
    fixed, moving = (support.image(len(shape), shape=shape, transform=x) for x in (support.linear(len(shape)), None))
    assert jaxreg.register(fixed, moving, "affine").doubts == ()
    assert doubts_of(fixed, moving.replace(data=np.random.default_rng(0).random(shape, np.float32)), "affine")


def test_a_wrong_initial_transform_is_doubted_without_a_search():
    assert "chance" in doubts_of(*support.pair(2, None), [Stage("translation")], initial=support.linear(2, (0, 0, 2)))


@pytest.mark.parametrize("stretch", [1.6, (1.35, 0.75, 1)])
def test_a_wrong_voxel_size_is_distorted(stretch):
    truth, image = support.linear(2, stretch=stretch), support.image(2)
    moving = image.replace(affine=np.asarray(truth.matrix) @ image.affine)
    assert doubts_of(image, moving, "affine", initial=truth) == ["distorted"]


def test_a_deformation_is_distorted_by_what_it_does_as_a_whole():
    """The field may undo its affine's stretch, or bring a stretch of its own."""
    image, stretch = support.image(2), support.linear(2, (0, 0, 0), stretch=(1.35, 0.75, 1))
    stretched = image.replace(affine=np.asarray(stretch.matrix) @ image.affine)
    stage = Stage("bspline", "ssd", regularizer=regularizers.Bending(1e-3))
    assert jaxreg.register(image, image, [stage], initial=stretch).doubts == ()
    plausible = support.linear(2, (0, 0, 0), stretch=(1.2, 0.85, 1))
    assert doubts_of(image, stretched, [stage], initial=plausible) == ["distorted"]


def test_fields_of_view_that_barely_meet():
    whole = support.image(2, shape=(122, 110))
    left, right = support.cropped(whole, np.s_[:66, :]), support.cropped(whole, np.s_[56:, :])
    assert "little-overlap" in doubts_of(left, right, [Stage("translation", "ssd", levels=[Level(1)])])


def disc_and_none():
    image = support.image(2)
    radius = np.linalg.norm(support.world(image.shape, image.affine) - support.CENTRE[:2], axis=-1)
    return [image.replace(data=np.float32(np.tanh((radius - size) / 12))) for size in (36, -6)]


def test_squeezing_a_large_part_away_leans_on_the_fold_limit():
    stage = Stage("bspline", "ssd", levels=[Level(1, 100, control_spacing=8.0)], regularizer=regularizers.Bending(1e-5))
    assert "fold-limit" in doubts_of(*disc_and_none(), [stage])


@pytest.mark.parametrize("order", [1, -1])
def test_the_fold_limit_counts_in_every_step_and_direction_of_the_symmetric_model(order):
    levels = [Level(1, steps, control_spacing=8.0) for steps in (100, 1)]
    stage = Stage("symmetric", "ssd", levels=levels, regularizer=regularizers.Bending(1e-5))
    assert "fold-limit" in doubts_of(*disc_and_none()[::order], [stage])


def test_a_batch_warns_once_and_names_the_pair():
    fixed, moving = support.pair(2, support.linear(2))
    with pytest.warns(jaxreg.DoubtWarning, match=r"In doubt: pair 1 \([^)]*\)\. ") as said:
        results = jaxreg.register_batch(fixed, [moving, unrelated(), moving.replace(data=0 * moving.data)], "rigid")
    assert len(said) == 1
    assert [(result.ok, bool(result.doubts)) for result in results] == [(True, False), (True, True), (False, False)]


def test_doubts_are_bits_under_jit_and_vmap():
    fixed, moving = support.pair(2, None)
    plan = jaxreg.plan(fixed, moving, [Stage("translation", "ssd", levels=[Level(1, 3)])])
    voxels = np.stack([moving.data, unrelated().data])
    codes = jax.jit(jax.vmap(lambda data: jaxreg.solve(plan, fixed, moving.replace(data=data)).doubts))(voxels)
    assert codes.tolist() == [sum(jaxreg.solve(plan, fixed, moving.replace(data=data)).doubts) for data in voxels]
    assert codes[0] == 0 and codes[1] & Doubt.CHANCE.value


def test_an_initial_transform_that_is_given_backwards_has_a_rival():
    truth = support.linear(2, (0, 0, 0.9))
    pair = support.pair(2, truth)
    assert "rival" in doubts_of(*pair, "rigid", initial=truth.inverse())
    assert jaxreg.register(*pair, "rigid", initial=truth).doubts == ()


def test_a_field_that_makes_the_match_worse_is_unsupported():
    """Squared differences between reversed contrasts push the images apart."""
    fixed, moving = support.pair(2, None)
    stage = Stage("bspline", "ssd", levels=[Level(1, 60, control_spacing=8.0)], regularizer=regularizers.Bending(1e-4))
    assert "unsupported" in doubts_of(fixed, moving.replace(data=1 - moving.data), [stage])


def test_a_stage_that_runs_out_of_the_overlap_is_undone():
    """Squared differences push an image away from its negative."""
    stage = Stage("translation", "ssd", "lbfgs", [Level(2), Level(1)], outside="zero", normalize=False)
    fixed, moving = support.pair(2, support.linear(2))
    fixed = fixed.replace(data=-fixed.data)
    result = jaxreg.solve(jaxreg.plan(fixed, moving, [stage]), fixed, moving)
    assert np.linalg.norm(result.history[-1].transform.matrix[:2, 2]) > 60
    assert result.ok and np.allclose(result.transform.matrix, np.eye(3), atol=1e-4)
