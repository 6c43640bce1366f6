"""Series and multi-frame files are written here from the standard's definitions, on an oblique grid."""

import io

import numpy as np
import pytest

import jaxreg
from tests import support

pydicom = pytest.importorskip("pydicom")
pytestmark = pytest.mark.filterwarnings("error::UserWarning:jaxreg")

AXES, ORIGIN, PIXEL, STEP = support.rotation((0.2, -0.1, 0.3), 3), np.array([10.0, -20, 30]), (0.7, 1.1), 2.5
AFFINE = np.diag([-1, -1, 1, 1]) @ np.r_[np.c_[AXES * [PIXEL[1], PIXEL[0], STEP], ORIGIN], [[0, 0, 0, 1]]]
PLANES = np.random.default_rng(0).integers(0, 31000, (6, 4, 5), np.uint16)


def dataset(**attributes):
    made = pydicom.Dataset()
    made.update(attributes)
    return made


def save(path, stored, **attributes):
    file = dataset(SOPClassUID=pydicom.uid.MRImageStorage, Modality="MR", SeriesInstanceUID="1.2.3", SeriesNumber=3)
    file.set_pixel_data(stored, attributes.pop("PhotometricInterpretation", "MONOCHROME2"), 8 * stored.itemsize)
    file.update(attributes)
    path.parent.mkdir(exist_ok=True)
    file.save_as(path, enforce_file_format=True)
    return path


def frames(depths=range(6), **changes):
    """Return each slice's attributes. A change is a list with a value for each."""
    return [
        {
            "ImagePositionPatient": (ORIGIN + depth * STEP * AXES[:, 2]).round(4).tolist(),
            "ImageOrientationPatient": AXES.T[:2].ravel().round(8).tolist(),
            "PixelSpacing": list(PIXEL),
            "RescaleSlope": 1,
            "RescaleIntercept": 0,
        }
        | {name: values[n] for name, values in changes.items()}
        for n, depth in enumerate(depths)
    ]


def series(folder, slices, planes=PLANES, prefix="IM", **attributes):
    for n, own in enumerate(slices):
        save(folder / f"{prefix}{n * 5 % 7}", planes[n], **own, **attributes)
    return folder


def multiframe(folder, slices):
    macros = {
        "PlanePositionSequence": ["ImagePositionPatient"],
        "PlaneOrientationSequence": ["ImageOrientationPatient"],
        "PixelMeasuresSequence": ["PixelSpacing"],
        "PixelValueTransformationSequence": ["RescaleSlope", "RescaleIntercept"],
    }
    groups = [
        dataset(**{macro: [dataset(**{name: own[name] for name in names})] for macro, names in macros.items()})
        for own in slices
    ]
    kind = pydicom.uid.EnhancedMRImageStorage
    return save(folder / "a.dcm", PLANES[::-1].copy(), SOPClassUID=kind, PerFrameFunctionalGroupsSequence=groups[::-1])


@pytest.mark.parametrize("write", [series, multiframe])
@pytest.mark.parametrize("slopes", [[1] * 6, [2, 1, 1, 3, 6, 1], [2, 1e-4, 1, 0.5, 6, 1]])
def test_each_slice_has_its_own_place_and_scale(tmp_path, write, slopes):
    intercepts = np.array([0, -1024, 0, 0, 5, 0])
    image = jaxreg.load_image(write(tmp_path, frames(RescaleSlope=slopes, RescaleIntercept=intercepts.tolist())))
    np.testing.assert_allclose(image.affine, AFFINE, atol=1e-4)
    np.testing.assert_allclose(image.data, PLANES.T * np.array(slopes, float) + intercepts, rtol=1e-6)


@pytest.mark.parametrize("write", [series, multiframe])
@pytest.mark.parametrize(
    ("slices", "message"),
    [
        (frames([0, 1, 2, 4, 5, 6]), "slice may be missing"),
        (frames([0, 0, 1, 1, 2, 2]), "6 slices lie at only 3 positions.*echoes"),
        (frames(np.cumsum([0, 0.96, 0.96, 1, 1.04, 1.04])), "not evenly spaced"),
        (frames(PixelSpacing=[list(PIXEL)] * 5 + [[0.7, 1.2]]), "pixel size changes"),
        (frames(ImageOrientationPatient=[[1, 0, 0, 0, 1, 0]] * 5 + [[0, 1, 0, 0, 0, 1]]), "not parallel"),
    ],
    ids=["gap", "echoes", "drift", "pixels", "localiser"],
)
def test_slices_that_make_no_grid_are_refused(tmp_path, write, slices, message):
    with pytest.raises(ValueError, match=message):
        jaxreg.load_image(write(tmp_path, slices))


@pytest.mark.filterwarnings("ignore:::pydicom")
def test_a_last_file_cut_anywhere_is_refused(tmp_path):
    last = series(tmp_path, frames(range(3))) / "IM3"
    whole = last.read_bytes()
    for kept in range(0, len(whole), 3):
        last.write_bytes(whole[:kept])
        with pytest.raises(ValueError, match=r"IM3 is truncated"):
            jaxreg.load_image(tmp_path)


def test_one_of_several_series_is_named(tmp_path):
    series(tmp_path, frames(), SeriesDescription="T1 MPRAGE")
    series(tmp_path, frames(), PLANES // 2, "B", SeriesInstanceUID="1.2.4", SeriesNumber=7, SeriesDescription="FLAIR")
    (tmp_path / "notes.txt").write_text("scanned on a Monday")
    with pytest.raises(ValueError, match=r"2 DICOM series.*7 'FLAIR', UID 1.2.4, 6 files.*3 'T1 MPRAGE'"):
        jaxreg.load_image(tmp_path)
    for name in (7, "flair", "1.2.4"):
        np.testing.assert_array_equal(jaxreg.load_image(tmp_path, series=name).data, PLANES.T // 2)
    np.testing.assert_array_equal(jaxreg.load_image(tmp_path / "series=3").data, PLANES.T)
    with pytest.raises(ValueError, match="0 DICOM series called 'T2'"):
        jaxreg.load_image(tmp_path, series="T2")


@pytest.mark.filterwarnings("ignore:::pydicom")
@pytest.mark.parametrize("syntax", [pydicom.uid.RLELossless, pydicom.uid.JPEG2000Lossless], ids=["RLE", "JPEG2000"])
def test_compressed_slices_keep_their_scale(tmp_path, syntax):
    for path in series(tmp_path, frames(RescaleSlope=[1, 2, 3, 4, 5, 6])).iterdir():
        file = pydicom.dcmread(path)
        if syntax == pydicom.uid.RLELossless:
            file.compress(syntax)
        else:
            pytest.importorskip("PIL.Image").fromarray(file.pixel_array).save(
                coded := io.BytesIO(), "JPEG2000", no_jp2=True
            )
            file.PixelData, file.file_meta.TransferSyntaxUID = pydicom.encaps.encapsulate([coded.getvalue()]), syntax
        file.save_as(path)
    np.testing.assert_array_equal(jaxreg.load_image(tmp_path).data, PLANES.T * np.arange(1, 7))
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match="truncated"):
        jaxreg.load_image(tmp_path)


def test_colour_is_a_last_axis(tmp_path):
    planes = np.random.default_rng(0).integers(0, 255, (6, 4, 5, 3), np.uint8)
    image = jaxreg.load_image(series(tmp_path, frames(), planes, PhotometricInterpretation="RGB"))
    np.testing.assert_array_equal(image.data, planes.transpose(2, 1, 0, 3))


def test_a_dose_grid_is_placed_by_its_offsets(tmp_path):
    first = {name: value for name, value in frames()[0].items() if "Rescale" not in name}
    offsets = [STEP * n for n in range(6)]
    image = jaxreg.load_image(
        save(tmp_path / "a.dcm", PLANES, **first, GridFrameOffsetVector=offsets, DoseGridScaling=0.01)
    )
    np.testing.assert_allclose(image.affine, AFFINE, atol=1e-4)
    np.testing.assert_allclose(image.data, PLANES.T * 0.01, rtol=1e-6)


def test_missing_geometry_is_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match="no pixel size"):
        jaxreg.load_image(series(tmp_path / "a", frames(PixelSpacing=[None] * 6)))
    with pytest.warns(UserWarning, match="6 frames no positions"):
        jaxreg.load_image(save(tmp_path / "b.dcm", PLANES, PixelSpacing=list(PIXEL)))
    with pytest.warns(UserWarning, match="no pixel size"):
        jaxreg.load_image(save(tmp_path / "c.dcm", PLANES[0]))


def test_real_series_are_read_as_itk_reads_them(data):
    sitk = pytest.importorskip("SimpleITK")
    for name in ("itkelastix_series", "pydicom_CT5N"):
        folder = data / "formats" / "dicom" / name
        theirs = jaxreg.io.images.formats.as_image(
            sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(folder)), name
        )
        ours = jaxreg.load_image(folder)
        np.testing.assert_allclose(ours.affine, theirs.affine, atol=1e-4)
        np.testing.assert_array_equal(ours.data, theirs.data)


def region(width, height, unit=3):
    units = {"PhysicalUnitsXDirection": unit, "PhysicalUnitsYDirection": 3}
    return dataset(PhysicalDeltaX=width, PhysicalDeltaY=height, **units)


@pytest.mark.parametrize(
    ("kind", "stated"),
    [
        ("DigitalXRayImageStorageForPresentation", {"PixelSpacing": [0.1, 0.2], "ImagerPixelSpacing": [0.3, 0.3]}),
        ("DigitalMammographyXRayImageStorageForProcessing", {"ImagerPixelSpacing": [0.1, 0.2], "PixelSpacing": [0, 0]}),
        ("ComputedRadiographyImageStorage", {"PixelSpacing": [0.1, 0.2]}),
        ("XRayAngiographicImageStorage", {"PixelSpacing": [0.1, 0.2], "ImagerPixelSpacing": [0.3, 0.3]}),
        ("OphthalmicPhotography16BitImageStorage", {"PixelSpacing": [0.1, 0.2]}),
        ("RTImageStorage", {"ImagePlanePixelSpacing": [0.1, 0.2]}),
        ("SecondaryCaptureImageStorage", {"NominalScannedPixelSpacing": [0.1, 0.2]}),
        ("UltrasoundImageStorage", {"SequenceOfUltrasoundRegions": [region(0.5, 0.5, 4), region(0.02, 0.01)]}),
    ],
)
def test_the_pixel_size_of_a_picture_is_that_in_the_patient(tmp_path, kind, stated):
    image = jaxreg.load_image(save(tmp_path / "a.dcm", PLANES[0], SOPClassUID=getattr(pydicom.uid, kind), **stated))
    np.testing.assert_allclose(image.spacing, [0.2, 0.1])
    np.testing.assert_array_equal(image.data, PLANES[0].T)


def test_regions_that_differ_give_no_size_and_an_aspect_ratio_is_kept(tmp_path):
    regions = [region(0.02, 0.02), region(0.01, 0.01)]
    stated = {"SOPClassUID": pydicom.uid.UltrasoundImageStorage, "PixelAspectRatio": [4, 3]}
    with pytest.warns(UserWarning, match="no pixel size"):
        image = jaxreg.load_image(save(tmp_path / "a.dcm", PLANES[0], SequenceOfUltrasoundRegions=regions, **stated))
    np.testing.assert_allclose(image.spacing, [1, 4 / 3])


@pytest.mark.parametrize("syntax", [None, "RLELossless", "JPEG2000Lossless"])
def test_monochrome1_is_for_display_alone(tmp_path, syntax):
    own = frames([0], RescaleIntercept=[-1024])[0]
    path = save(tmp_path / "a.dcm", PLANES[0], PhotometricInterpretation="MONOCHROME1", **own)
    if syntax:
        file = pydicom.dcmread(path)
        if syntax == "RLELossless":
            file.compress(pydicom.uid.RLELossless)
        else:
            encoded = pytest.importorskip("imagecodecs").jpeg2k_encode(PLANES[0], codecformat="j2k", reversible=True)
            file.PixelData = pydicom.encaps.encapsulate([encoded])
            file.file_meta.TransferSyntaxUID = pydicom.uid.JPEG2000Lossless
        file.save_as(path)
    np.testing.assert_array_equal(jaxreg.load_image(path).data, PLANES[0].T.astype(int) - 1024)


def test_a_scaled_down_ultrasound_picture_is_warned_of(tmp_path):
    (stated := region(0.02, 0.02)).RegionLocationMaxX1 = 600
    with pytest.warns(UserWarning, match="scaled down"):
        jaxreg.load_image(save(tmp_path / "a.dcm", PLANES[0], SequenceOfUltrasoundRegions=[stated]))
