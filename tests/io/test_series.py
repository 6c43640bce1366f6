"""What a NIfTI header keeps through a warp, and series that are read and written a frame at a time."""

import tracemalloc

import nibabel as nib
import numpy as np
import pytest

import jaxreg
from jaxreg.io.images.series import Series, save_frames
from tests import support

AFFINE = support.oblique((5, 6, 7))


def saved(path, shape=(5, 6, 7, 4), code=1, step=None, dtype=np.float32):
    image = nib.Nifti1Image(100 * np.random.default_rng(0).random(shape), AFFINE, dtype=dtype)
    image.set_sform(AFFINE, code), image.set_qform(AFFINE, code)
    if step:
        image.header["pixdim"][4], image.header["toffset"] = step, 7
        image.header.set_xyzt_units("mm", "msec")
    nib.save(image, path)
    return path


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("warp", [jaxreg.warp, jaxreg.warp_labels])
@pytest.mark.parametrize("code", [2, 3, 4])
def test_the_space_is_the_templates_and_the_timing_is_the_series(tmp_path, warp, code):
    bold, template = saved(tmp_path / "bold.nii", step=2500), saved(tmp_path / "mni.nii", code=code, step=1)
    jaxreg.save_image(jaxreg.smooth(warp(bold, support.linear(3), template), 2), tmp_path / "out.nii")
    header = nib.load(tmp_path / "out.nii").header
    assert (header["sform_code"], header["qform_code"]) == (code, code)
    assert (header["pixdim"][4], header["toffset"], header.get_xyzt_units()) == (2500, 7, ("mm", "msec"))
    jaxreg.save_transform(support.linear(3), tmp_path / "field.nii", like=template)
    assert nib.load(tmp_path / "field.nii").header["sform_code"] == code


def test_the_timing_goes_through_mgz_and_its_loss_is_told(tmp_path):
    jaxreg.save_image(saved(tmp_path / "bold.nii", step=2500), tmp_path / "a.mgz")
    assert nib.load(tmp_path / "a.mgz").header["tr"] == 2500
    jaxreg.save_image(tmp_path / "a.mgz", tmp_path / "b.nii")
    assert nib.load(tmp_path / "b.nii").header["pixdim"][4] == 2500
    with pytest.warns(UserWarning, match="time between its frames"):
        jaxreg.save_image(tmp_path / "b.nii", tmp_path / "c.nrrd")


def test_a_file_that_itk_or_afni_will_refuse_says_so(tmp_path):
    sitk, sheared = pytest.importorskip("SimpleITK"), np.eye(4) + 0.2 * np.diag([0, 1, 0], 1)
    for image, said in [
        (jaxreg.Image(np.zeros((3, 4, 5), np.uint8), sheared), "ITK.*sheared"),
        (jaxreg.Image(np.zeros((2, 40_000), np.uint8)), "ITK.*NIfTI-2"),
        (jaxreg.Image(np.zeros((3, 4, 5), np.int64)), "AFNI.*int64"),
        (jaxreg.Image(np.zeros((3, 4, 5, 2, 2), np.uint8)), "AFNI.*frames and channels"),
    ]:
        with pytest.warns(UserWarning, match=f"a.nii is saved, but {said}"):
            jaxreg.save_image(image, tmp_path / "a.nii")
        if "ITK" in said:
            with pytest.raises(RuntimeError):
                sitk.ReadImage(str(tmp_path / "a.nii"))


@pytest.mark.filterwarnings("ignore:.*AFNI")
@pytest.mark.parametrize("shape", [(5, 6, 7), (5, 6, 7, 4), (5, 6, 1, 4), (5, 1, 7, 1, 3), (5, 6, 7, 2, 3)])
@pytest.mark.parametrize("dtype", [np.int16, ">f4"])
@pytest.mark.parametrize("suffix", [".nii", ".nii.gz", ".img"])
def test_frame_by_frame_gives_the_file_that_the_whole_does(tmp_path, shape, dtype, suffix):
    source = saved(tmp_path / f"source{suffix}", shape, 4, 800, np.dtype(dtype))
    series = Series.of(source, "series")
    save_frames(series.frames(), series.extra, tmp_path / f"frames{suffix}")
    jaxreg.save_image(source, tmp_path / f"whole{suffix}")
    frames, whole = (nib.load(tmp_path / f"{name}{suffix}") for name in ("frames", "whole"))
    assert frames.header.binaryblock == whole.header.binaryblock
    for image in (frames, whole):
        np.testing.assert_allclose(image.get_fdata().ravel("F"), nib.load(source).get_fdata().ravel("F"), rtol=1e-6)


def test_a_series_passes_in_the_memory_of_a_few_frames(tmp_path):
    source = saved(tmp_path / "a.nii.gz", (40, 40, 40, 60))
    tracemalloc.start()
    series = Series.of(source, "series")
    save_frames(series.frames(), series.extra, tmp_path / "b.nii.gz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 4 * 40**3


def test_a_series_that_ends_early_leaves_no_file(tmp_path):
    source = saved(tmp_path / "a.nii.gz", (20, 20, 20, 9))
    source.write_bytes(source.read_bytes()[:-20_000])
    series = Series.of(source, "series")
    with pytest.raises(ValueError, match=r"a\.nii\.gz cannot be read"):
        save_frames(series.frames(), series.extra, tmp_path / "b.nii")
    assert list(tmp_path.iterdir()) == [source]
