import gzip
import locale
import sys

import nibabel as nib
import numpy as np
import pytest

import jaxreg
from jaxreg import Image
from jaxreg.io.images.formats import as_image
from jaxreg.io.writing import atomic
from tests import support

sitk = pytest.importorskip("SimpleITK")
VOLUME = support.image(3)


def assert_same(image, expected, tolerance=1e-4):
    np.testing.assert_allclose(image.affine, expected.affine, atol=tolerance)
    np.testing.assert_allclose(image.data, expected.data, atol=1e-4)


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz", ".mgz", ".img", ".mha", ".mhd", ".nrrd", ".nhdr"])
def test_round_trip_and_itk_agrees(tmp_path, suffix):
    jaxreg.save_image(VOLUME, path := tmp_path / f"a{suffix}")
    assert_same(jaxreg.load_image(path), VOLUME)
    if suffix != ".mgz":
        other = sitk.ReadImage(path)
        np.testing.assert_allclose(
            other.TransformIndexToPhysicalPoint((3, 9, 7)), (VOLUME.affine @ [3, 9, 7, 1])[:3] * [-1, -1, 1], atol=1e-4
        )
        assert other.GetPixel(13, 19, 7) == VOLUME.data[13, 19, 7]
        assert_same(as_image(other, "image"), VOLUME)


def test_saved_forms_agree(tmp_path):
    jaxreg.save_image(VOLUME, tmp_path / "a.nii")
    header = nib.load(tmp_path / "a.nii").header
    np.testing.assert_allclose(header.get_qform(), header.get_sform(), atol=1e-4)
    assert (header["qform_code"], header["sform_code"], header.get_xyzt_units()[0]) == (1, 1, "mm")


@pytest.mark.parametrize(
    ("suffix", "extra"), [(".png", ()), (".png", (3,)), (".tif", (3,)), (".nii", (3,)), (".nii", ()), (".mha", ())]
)
def test_2d_and_colour(tmp_path, suffix, extra):
    image = Image(np.random.default_rng(0).integers(0, 255, (7, 9, *extra), np.uint8), np.diag([-1, -1, 1]))
    jaxreg.save_image(image, tmp_path / f"a{suffix}")
    assert_same(jaxreg.load_image(tmp_path / f"a{suffix}"), image)


def test_a_slice_is_2d_and_is_saved_in_its_place(tmp_path):
    nib.save(nib.Nifti1Image(VOLUME.data[:, :, 5:6], VOLUME.affine), tmp_path / "a.nii")
    flat = jaxreg.load_image(tmp_path / "a.nii")
    jaxreg.save_image(jaxreg.warp(flat, np.eye(3), flat), tmp_path / "b.nii")
    assert flat.ndim == 2
    np.testing.assert_allclose(nib.load(tmp_path / "b.nii").affine, VOLUME.affine, atol=1e-4)
    np.testing.assert_allclose(nib.load(tmp_path / "b.nii").get_fdata(), VOLUME.data[:, :, 5:6], atol=1e-4)


def header_variant(name):
    scale = {"metres": 1e-3, "microns": 1e3}.get(name, 1)
    affine = np.diag([scale, scale, scale, 1]) @ VOLUME.affine
    data = VOLUME.data[..., None] if name == "trailing axis" else VOLUME.data
    kind = nib.Nifti2Image if name == "NIfTI-2" else nib.Nifti1Image
    image = kind(data, affine, nib.Nifti1Header(endianness=">") if name == "big-endian" else None)
    image.header.set_xyzt_units({"metres": "meter", "microns": "micron"}.get(name, "mm"))
    if name == "qform only":
        image.set_qform(affine, 1)
        image.set_sform(None, 0)
    if name == "scale slope":
        image.set_data_dtype(np.int16)
    return image


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "name", ["NIfTI-2", "metres", "microns", "trailing axis", "big-endian", "qform only", "scale slope"]
)
def test_header_variants(tmp_path, name):
    nib.save(header_variant(name), tmp_path / "a.nii")
    assert_same(jaxreg.load_image(tmp_path / "a.nii"), VOLUME)
    assert_same(as_image(nib.load(tmp_path / "a.nii"), "image"), VOLUME)


def test_warns_of_no_orientation_and_where_itk_differs(tmp_path):
    nib.save(nib.Nifti1Image(VOLUME.data, None), tmp_path / "none.nii")
    nib.save(nib.AnalyzeImage(VOLUME.data, np.eye(4)), tmp_path / "old.img")
    both = nib.Nifti1Image(VOLUME.data, VOLUME.affine)
    both.header.set_qform(np.diag([*VOLUME.spacing, 1]), 1)
    nib.save(both, tmp_path / "both.nii")
    for name, message in {
        "none.nii": "no orientation.*L, A, S",
        "old.img": "no orientation",
        "both.nii": "sform was used",
    }.items():
        with pytest.warns(UserWarning, match=f"{name}.*{message}"):
            jaxreg.load_image(tmp_path / name)


@pytest.mark.filterwarnings("ignore:.*cannot hold")
@pytest.mark.parametrize("suffix", [".nii", ".nii.gz", ".mgz", ".mha", ".nrrd", ".png", ".jpg"])
@pytest.mark.parametrize("kept", [0, 0.6])
def test_truncated_files_are_refused_by_name(tmp_path, suffix, kept):
    path, picture = tmp_path / f"cut{suffix}", support.image(2)
    jaxreg.save_image(picture.replace(data=255 * picture.data) if suffix in (".png", ".jpg") else VOLUME, path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=f"cut{suffix} cannot be read as an image"):
        jaxreg.load_image(path)


@pytest.mark.parametrize(("side", "message"), [(30_000, "over the limit"), (1000, "truncated")])
def test_size_is_checked_from_the_header(tmp_path, side, message):
    header = nib.Nifti1Header()
    header.set_data_shape((side,) * 3)
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(100)))
    with pytest.raises(ValueError, match=message):
        jaxreg.load_image(tmp_path / "a.nii.gz")


def test_a_missing_extra_gives_its_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "SimpleITK", None)
    with pytest.raises(ImportError, match=r"pip install .*\[formats\]"):
        jaxreg.save_image(VOLUME, tmp_path / "a.mha")
    assert not list(tmp_path.iterdir())


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (path := tmp_path / "a.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic(path) as scratch:
        scratch.write_text("new")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_dicom_series_with_a_tilt_and_with_a_gap(tmp_path):
    language = locale.setlocale(locale.LC_ALL)
    values, writer = np.arange(4 * 5 * 6, dtype=np.int16).reshape(4, 5, 6), sitk.ImageFileWriter()
    writer.KeepOriginalImageUIDOn()
    for k, plane in enumerate(values):
        picture = sitk.GetImageFromArray(plane)
        tags = {
            "0008|0060": "CT",
            "0020|000e": "1.2.3",
            "0020|0032": f"10\\{k / 2}\\{3 * k}",
            "0020|0037": "1\\0\\0\\0\\1\\0",
        }
        for tag, value in tags.items():
            picture.SetMetaData(tag, value)
        writer.SetFileName(str(tmp_path / f"{9 - k}.dcm"))
        writer.Execute(picture)
    locale.setlocale(locale.LC_ALL, language)  # ITK's DICOM writer resets it to C, where text files are ASCII.
    series = jaxreg.load_image(tmp_path)
    assert locale.setlocale(locale.LC_ALL) == language
    assert_same(series, Image(values.T, [[-1, 0, 0, -10], [0, -1, -0.5, 0], [0, 0, 3, 0], [0, 0, 0, 1]]))
    (tmp_path / "8.dcm").unlink()
    with pytest.raises(ValueError, match="slice may be missing"):
        jaxreg.load_image(tmp_path)


def test_ants_images(tmp_path):
    ants = pytest.importorskip("ants")
    jaxreg.save_image(VOLUME, tmp_path / "a.nii")
    assert_same(as_image(ants.image_read(str(tmp_path / "a.nii")), "image"), VOLUME)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_real_files(data):
    folders = [data / "formats" / name for name in ("nibabel", "nrrd", "metaimage")]
    paths = [
        path for folder in folders for path in folder.iterdir() if path.name.endswith(jaxreg.io.images.formats.SUFFIXES)
    ]
    paths = [path for path in paths if path.name not in ("BallBinary30x30x30_bz2.nrrd", "test_simple4d_raw.nrrd")]
    assert len(paths) > 12
    for path in [
        *paths,
        data / "formats/dicom/itkelastix_series",
        data / "formats/dicom/pydicom_CT5N",
        data / "fair/hands-R.jpg",
    ]:
        assert jaxreg.load_image(path).ndim in (2, 3)
    with pytest.raises(ValueError, match="mosaic"):
        jaxreg.load_image(data / "formats/dicom/siemens_mosaic")


def test_itk_images_and_their_crops():
    itk = pytest.importorskip("itk")
    image = itk.image_from_array(np.ascontiguousarray(VOLUME.data.T))
    lps = np.diag([-1, -1, 1, 1]) @ VOLUME.affine
    image.SetSpacing(VOLUME.spacing.tolist())
    image.SetOrigin(lps[:3, 3].tolist())
    image.SetDirection(itk.matrix_from_array(lps[:3, :3] / VOLUME.spacing))
    assert_same(as_image(image, "image"), VOLUME)
    assert_same(jaxreg.io.images.formats.as_mask(image, Image(np.zeros((4, 4, 4))), "mask"), VOLUME)
    crop = itk.crop_image_filter(image, lower_boundary_crop_size=(2, 3, 4))
    assert_same(as_image(crop, "image"), support.cropped(VOLUME, np.s_[2:, 3:, 4:]))


def test_an_array_that_knows_its_place_is_not_stripped_in_silence():
    class MetaArray(np.ndarray):
        affine = VOLUME.affine

    placed = VOLUME.data.view(MetaArray)
    with pytest.warns(UserWarning, match="MetaArray has a geometry of its own.*identity"):
        as_image(placed, "image")
    with pytest.warns(UserWarning, match="grid of its image"):
        jaxreg.io.images.formats.as_mask(placed, VOLUME, "mask")


def with_line(path, line):
    head, _, rest = path.read_bytes().partition(b"\n")
    path.write_bytes(b"\n".join([head, line.encode(), rest]))
    return path


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("unit", "size"), [("mm", 1), ("cm", 10), ("m", 1000), ("microns", 1e-3), ("µm", 1e-3)])
def test_nrrd_space_units(tmp_path, unit, size):
    path, scale = tmp_path / "a.nrrd", np.diag([1 / size] * 3 + [1])
    jaxreg.save_image(VOLUME.replace(affine=scale @ VOLUME.affine), path)
    line = f'space units: "{unit}" "{unit}" "{unit}"\nspace origin'
    path.write_bytes(path.read_bytes().replace(b"space origin", line.encode(), 1))
    assert_same(jaxreg.load_image(path), VOLUME)


def test_nrrd_units_of_axes_and_unknown_ones(tmp_path):
    head = 'NRRD0004\ntype: uchar\ndimension: 2\nsizes: 2 2\nspacings: 2 3\nunits: "{0}" "{0}"\nencoding: raw\n\nabcd'
    (path := tmp_path / "a.nrrd").write_text(head.format("cm"))
    np.testing.assert_allclose(jaxreg.load_image(path).spacing, [20, 30])
    path.write_text(head.format("cubits"))
    with pytest.warns(UserWarning, match="'cubits', which is no known unit"):
        np.testing.assert_allclose(jaxreg.load_image(path).spacing, [2, 3])


def test_metaimage_units(tmp_path):
    jaxreg.save_image(VOLUME.replace(affine=np.diag([0.1, 0.1, 0.1, 1]) @ VOLUME.affine), path := tmp_path / "a.mha")
    assert_same(jaxreg.load_image(with_line(path, "DistanceUnits = cm")), VOLUME)


def test_a_picture_that_cannot_hold_the_geometry_says_so(tmp_path, recwarn):
    jaxreg.save_image(VOLUME.data, tmp_path / "bare.tif")
    assert not recwarn
    for image, name in ((VOLUME, "a.tif"), (support.image(2), "a.png")):
        with pytest.warns(UserWarning, match=f"{name} cannot hold this image's voxel size"):
            jaxreg.save_image(image, tmp_path / name)
