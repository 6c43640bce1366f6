"""The matrices and fields of greedy, NiftyReg and SPM, which are in RAS. The programs check us where installed."""

import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest

import jaxreg
from tests import support

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
niftyreg = pytest.mark.skipif(not shutil.which("reg_f3d"), reason="needs NiftyReg's programs")

FIXED, TRUTH = support.image(3), support.linear(3, stretch=(1.1, 0.9, 1.05))
VOXELS = support.world(FIXED.shape, FIXED.affine)
POSITIONS = nib.affines.apply_affine(TRUTH.matrix, VOXELS)


def save_field(path, vectors, intent=1007, name="", **header):
    image = nib.Nifti1Image(vectors[:, :, :, None].astype(np.float32), FIXED.affine)
    image.header.set_intent(intent, name=name)
    for key, value in header.items():
        image.header[key] = value
    nib.save(image, path)
    return path


def assert_is_truth(transform):
    np.testing.assert_allclose(transform(support.points(3)), TRUTH(support.points(3)), atol=1e-3)


def test_a_ras_matrix_is_the_map_from_fixed_to_moving(tmp_path):
    jaxreg.save_transform(TRUTH, tmp_path / "a.mat", format="ras")
    jaxreg.save_transform(TRUTH, tmp_path / "a.ras")
    np.testing.assert_allclose(np.loadtxt(tmp_path / "a.mat"), TRUTH.matrix, atol=1e-9)
    assert_is_truth(jaxreg.load_transform(tmp_path / "a.mat", format="ras"))
    assert_is_truth(jaxreg.load_transform(tmp_path / "a.ras"))
    with pytest.raises(ValueError, match='format="ras"'):
        jaxreg.load_transform(tmp_path / "a.mat")


@pytest.mark.parametrize(
    ("vectors", "header"),
    [
        (POSITIONS, {"name": "NREG_TRANS"}),
        (POSITIONS - VOXELS, {"name": "NREG_TRANS", "intent_p1": 1}),
        (POSITIONS, {"name": "NREG_TRANS", "intent_p1": 2}),  # A cubic B-spline reproduces an affine.
        (POSITIONS, {"name": "Mapping"}),
        (POSITIONS, {"intent": 0, "descrip": "Deformation"}),
        ((POSITIONS - VOXELS) * [-1, -1, 1], {}),
    ],
    ids=["positions", "displacements", "control-points", "SPM", "SPM-normalise", "ITK"],
)
def test_fields_are_told_apart(tmp_path, vectors, header):
    assert_is_truth(jaxreg.load_transform(save_field(tmp_path / "a.nii", vectors, **header)))


def test_doubtful_fields_are_pointed_out(tmp_path):
    holed = POSITIONS.copy()
    holed[0] = np.nan
    with pytest.warns(UserWarning, match="no position at 3.3%"):
        assert_is_truth(jaxreg.load_transform(save_field(tmp_path / "a.nii", holed, name="Mapping")))
    with pytest.warns(UserWarning, match="look like positions"):
        jaxreg.load_transform(save_field(tmp_path / "a.nii", POSITIONS))
    with pytest.warns(UserWarning, match="intent name 'Mine'"):
        jaxreg.load_transform(save_field(tmp_path / "a.nii", POSITIONS - VOXELS, name="Mine"))


def test_fnirt_and_velocities_are_refused_by_name(tmp_path):
    for intent in (0, 2006, 2007):
        image = nib.Nifti1Image(np.zeros((4, 4, 4, 3), np.float32), np.eye(4))
        image.header["intent_code"] = intent
        nib.save(image, tmp_path / "a.nii")
        with pytest.raises(ValueError, match="FNIRT"):
            jaxreg.load_transform(tmp_path / "a.nii")
    with pytest.raises(ValueError, match="NiftyReg's velocities"):
        jaxreg.load_transform(save_field(tmp_path / "a.nii", POSITIONS, name="NREG_TRANS", intent_p1=5))


def saved_pair(folder, ndim):
    images = support.pair(ndim, lambda points: support.linear(ndim)(support.wave(points)))
    for name, image in zip("fm", images, strict=True):
        jaxreg.save_image(image, folder / f"{name}.nii")
    return images


def assert_resampled_alike(theirs, transform, fixed, moving):
    inner = (slice(6, -6),) * fixed.ndim
    ours = jaxreg.warp(moving, transform, fixed).data
    np.testing.assert_allclose(nib.load(theirs).get_fdata().squeeze()[inner], ours[inner], atol=1e-3)


@niftyreg
@pytest.mark.parametrize("ndim", [2, 3])
def test_niftyreg_agrees(tmp_path, ndim):
    fixed, moving = saved_pair(tmp_path, ndim)
    jaxreg.save_transform(support.linear(3, (0, 0, 0.12), (3, -2, 0)), tmp_path / "b.ras")
    for command in (
        "reg_f3d -ref f.nii -flo m.nii -aff b.ras -cpp cpp.nii -ln 1 -maxit 10",
        "reg_transform -ref f.nii -def cpp.nii def.nii",
        "reg_transform -ref f.nii -disp cpp.nii disp.nii",
        "reg_resample -ref f.nii -flo m.nii -inter 1 -trans cpp.nii -res deformed.nii",
        "reg_resample -ref f.nii -flo m.nii -inter 1 -trans b.ras -res moved.nii",
    ):
        subprocess.run(command.split(), cwd=tmp_path, check=True)
    assert_resampled_alike(tmp_path / "moved.nii", jaxreg.load_transform(tmp_path / "b.ras", like=fixed), fixed, moving)
    for name in ("cpp.nii", "def.nii", "disp.nii"):
        assert_resampled_alike(tmp_path / "deformed.nii", jaxreg.load_transform(tmp_path / name), fixed, moving)


@pytest.mark.parametrize("ndim", [2, 3])
def test_greedy_agrees(tmp_path, monkeypatch, ndim):
    greedy = getattr(pytest.importorskip("picsl_greedy"), f"Greedy{ndim}D")
    fixed, moving = saved_pair(tmp_path, ndim)
    monkeypatch.chdir(tmp_path)
    jaxreg.save_transform(support.linear(ndim), "a.mat", format="ras")
    greedy().execute("-rf f.nii -rm m.nii moved.nii -r a.mat")
    assert_resampled_alike("moved.nii", support.linear(ndim), fixed, moving)
