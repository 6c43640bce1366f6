"""Outcomes on real scans. They need JAXREG_DATA."""

import jax
import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy import ndimage
from scipy.spatial.transform import Rotation

import jaxreg
from bench import common, fair, families, stochastic
from jaxreg.core import shipped
from jaxreg.evaluation.measures import agreement
from jaxreg.start import views
from tests import support

pytestmark = pytest.mark.usefixtures("data")


@pytest.mark.parametrize(
    ("name", "reduction", "parameters"),
    [
        ("Hands rigid", 0.34, [-0.43, -4.32, 6.05]),
        ("HNSP affine", 0.03, [0.96, 0.30, -0.12, -0.31, 0.97, 0.34]),
        ("Hands elastic", 0.05, None),
        ("HNSP elastic", 0.01, None),
    ],
)
def test_gauss_newton_rows_of_the_thesis(name, reduction, parameters):
    example = fair.EXAMPLES[name]
    result = example.as_in_the_thesis()
    assert round(example.reduction(result), 2) <= reduction
    if parameters:
        np.testing.assert_allclose(example.parameters(result), parameters, rtol=0, atol=0.01)


@pytest.mark.parametrize(("name", "limit"), [("lung", 1.5), ("contrast-rigid", 0.07), ("contrast-affine", 0.3)])
def test_default_call_meets_its_landmarks(name, limit):
    case = common.cases()[name]
    result = jaxreg.register(model=case["model"], **common.images(case))
    assert common.accuracy(case, result.transform) < limit
    assert jaxreg.certify(result.transform).ok


@pytest.mark.parametrize("axis", [(1, 0, 0), (0, 0, 1), (2 / 3, -1 / 3, 2 / 3)])
def test_a_turn_of_50_degrees_costs_no_precision_between_contrasts(data, axis):
    t1, pd = (jaxreg.load_image(data / "cases" / "atlas" / f"{name}.nii.gz") for name in ("t1", "pd"))
    points = apply_affine(t1.affine, np.argwhere(t1.data > 0.2 * t1.data.max())[::997])
    truth = jaxreg.transforms.Affine.rigid(np.radians(50) * np.array(axis), [5, -3, 4], points.mean(0))
    matrix = np.linalg.inv(np.asarray(truth.matrix @ pd.affine, float)) @ np.asarray(pd.affine)
    turned = pd.replace(data=ndimage.affine_transform(np.asarray(pd.data, np.float32), matrix, order=1))
    result = jaxreg.register(t1, turned, "rigid")
    assert np.linalg.norm(result.transform(points) - truth(points), axis=1).mean() < 0.07 and not result.doubts


@pytest.mark.parametrize("names", [("head1_t1", "head1_pet"), ("head2_t2", "head2_ct")])
def test_heads_of_two_modalities_align_and_agree_both_ways(data, names):
    first, second = (jaxreg.load_image(data / "pairs" / f"{name}.nii.gz") for name in names)
    there, back = jaxreg.register(first, second, "rigid").transform, jaxreg.register(second, first, "rigid").transform
    assert agreement(first, second, there)[0] > agreement(first, second, None)[0]
    points = jaxreg.evaluation.measures.spread_over(first)
    assert np.linalg.norm(back(there(points)) - points, axis=1).mean() < second.spacing.max()


@pytest.mark.parametrize("kind", ["60 degrees", "fixed slab", "moving slab", "cropped", "tiny mask"])
def test_awkward_overlaps_of_a_head_land_on_the_truth(data, kind):
    head, whole = jaxreg.load_image(data / "cases" / "atlas" / "t1.nii.gz"), slice(None)
    box = {"cropped": np.s_[24:120, 24:120, 15:77], "tiny mask": np.s_[120:125, 120:125, 77:82]}.get(kind)
    part = support.cropped(head, box or (whole, whole, slice(46, 51) if "slab" in kind else whole))
    points = jaxreg.evaluation.measures.spread_over(part)
    turn = np.array([2, -1, 2]) * (np.pi / 9 if kind == "60 degrees" else 0.03)
    truth = jaxreg.transforms.Affine.rigid(turn, [6, -4, 5], points.mean(0))
    fixed, moving = (head, part) if kind == "moving slab" else (head if kind == "tiny mask" else part, head)
    mask = part.replace(data=np.ones(part.shape)) if kind == "tiny mask" else None
    moving = moving.replace(affine=truth.matrix @ moving.affine)
    found = jaxreg.register(fixed, moving, "rigid", fixed_mask=mask).transform
    assert np.linalg.norm(found(points) - truth(points), axis=1).mean() < 0.1


def test_motion_parameters_are_those_of_itk_and_the_known_turns(data):
    pytest.importorskip("SimpleITK")
    from bench import motion

    path = data / "series" / "fmri_moved.nii.gz"
    theirs = motion.parameters(motion.itk, path)
    # The frames are the first, turned by 25° about its array axes. ITK has the tilt of frame 3 wrong by 0.12°.
    volume, turns = jaxreg.load_image(path), 25 * np.array([[0, 0, 0], [0, 0, 1], [0, 0, -1], [0, -1, 0], [0, 0, 0]])
    for detect_padding, limit in ((True, 0.2), (False, 0.05)):
        found = jaxreg.cohort.correct_motion(path, detect_padding=detect_padding).parameters
        gaps, rotations = np.abs(found - theirs), Rotation.from_euler("xyz", found[:, 3:])
        assert gaps[:, :3].max() < limit and np.degrees(gaps[[0, 1, 2, 4], 3:]).max() < limit
        vectors = (rotations * rotations[0].inv()).as_rotvec(degrees=True) @ volume.affine[:3, :3] / volume.spacing
        np.testing.assert_allclose(vectors, turns, atol=limit)


@pytest.mark.parametrize("recipe", shipped.recipes())
def test_a_shipped_recipe_does_its_job(recipe):
    name, limit = ("contrast-affine", 0.6) if recipe == "ruhaak" else ("liver-18a", 4)  # From 35 and 20 mm.
    case = common.cases()[name]
    images = common.images(case)
    transform = jaxreg.register(model=jaxreg.io.load_recipe(recipe), **images).transform
    assert common.accuracy(case, transform) < limit
    if recipe == "volume-preserving":
        assert np.abs(jaxreg.jacobian_determinant(transform, images["fixed"]).data - 1).max() < 0.021


def test_fpsgd_in_a_users_loop_matches_the_stage_on_the_lung(data):
    case = common.cases()["lung"]
    fixed, moving = common.images(case).values()
    stage = jaxreg.register(fixed, moving, optimizer="fpsgd").transform
    own = stochastic.in_own_loop(fixed, moving, stage.parts[1], jax.random.key(0))
    assert common.accuracy(case, own) == pytest.approx(common.accuracy(case, stage), rel=0.05)


@pytest.mark.filterwarnings("ignore::jaxreg.DoubtWarning")
@pytest.mark.parametrize("flips", [(1, 1), (1, -1), (-1, 1), (-1, -1)])
@pytest.mark.parametrize(("name", "limit"), [("retina-024", 6), ("retina-058", 1.5), ("mrpet-04", 1.5)])
def test_a_faint_pair_does_not_depend_on_which_patches_are_drawn(data, monkeypatch, name, limit, flips):
    reindex = np.diag(np.float32([*flips, 1]))
    reindex[:2, 2] = (np.array(flips) < 0) * (views._SMALL_SIDE[2] - 1)
    monkeypatch.setattr(views, "_upright", lambda _: reindex)
    case = families.members(name)[name]
    assert common.accuracy(case, jaxreg.register(model=case["model"], **common.images(case)).transform) < limit
