"""Pictures as Pillow, tifffile and ITK write them."""

import logging
import struct
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import jaxreg
from jaxreg.io.images.formats import files_of
from jaxreg.job import Job
from jaxreg.transforms import Affine

PIL = pytest.importorskip("PIL.Image")
ImageOps = pytest.importorskip("PIL.ImageOps")
tifffile, imagecodecs, sitk = map(pytest.importorskip, ("tifffile", "imagecodecs", "SimpleITK"))
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RANDOM = np.random.default_rng(0)
LABELS = np.zeros((20, 30), np.uint8)
LABELS[:5, :5], LABELS[10:, 12:], LABELS[7, 3:20] = 1, 2, 3
MASK = np.uint8(255) * (LABELS > 0)
PHOTO = np.uint8(np.clip(128 + 900 * ndimage.gaussian_filter(RANDOM.normal(size=(40, 50, 3)), (4, 4, 0)), 0, 255))


def rows(path):
    """Return what jaxreg reads, indexed as Pillow's arrays are."""
    return jaxreg.load_image(path).data.swapaxes(0, 1)


@pytest.mark.parametrize("suffix", ["png", "jpg", "bmp", "tif"])
@pytest.mark.parametrize("dpi", [72, 300])
def test_a_print_resolution_is_no_pixel_size(tmp_path, suffix, dpi):
    PIL.fromarray(PHOTO).save(path := tmp_path / f"a.{suffix}", dpi=(dpi, dpi))
    np.testing.assert_array_equal(jaxreg.load_image(path).affine, np.diag([-1, -1, 1]))
    with PIL.open(path) as picture:
        np.testing.assert_array_equal(rows(path), picture)


def test_a_microscopes_resolution_is_not_dropped_in_silence(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", MASK, resolution=(20_000, 20_000), resolutionunit="centimeter")
    with pytest.warns(UserWarning, match="0.5 µm a pixel"):
        assert jaxreg.load_image(tmp_path / "a.tif").spacing.tolist() == [1, 1]


@pytest.mark.parametrize(("name", "shape"), [("png", (4, 3)), ("tif", (4, 3, 2))])
def test_what_earlier_releases_saved_keeps_its_pixel_size(name, shape):
    image = jaxreg.load_image(Path(__file__).parent / "data" / f"saved-by-itk.{name}")
    np.testing.assert_array_equal(image.data, np.arange(np.prod(shape)).reshape(shape))
    np.testing.assert_allclose(image.affine.diagonal()[:3], [-0.5, -0.25, 1], rtol=1e-6)


@pytest.mark.parametrize("suffix", ["png", "bmp", "tif"])
def test_a_palette_holds_labels_or_a_photograph(tmp_path, suffix):
    path, noise = tmp_path / f"a.{suffix}", RANDOM.integers(0, 9, (20, 30), np.uint8)
    for labels in (LABELS, noise, np.uint8(np.indices((20, 30)).sum(0) % 5 == 0)):
        picture = PIL.fromarray(labels)
        picture.putpalette(RANDOM.integers(0, 256, 27).tolist())
        picture.save(path)
        np.testing.assert_array_equal(rows(path), labels)
    photo = PIL.fromarray(PHOTO)
    for picture in (photo.convert("P"), photo.quantize(16), photo.quantize(256)):  # The first is dithered.
        picture.save(path)
        np.testing.assert_array_equal(rows(path), picture.convert("RGB"))
    np.testing.assert_array_equal(jaxreg.warp_labels(path, Affine.identity(2), path).data.T, picture)


@pytest.mark.parametrize(
    ("mode", "suffix", "options"),
    [("1", suffix, {}) for suffix in ("png", "bmp", "tif")]
    + [("1", "tif", {"compression": "group4"}), ("L", "tif", {"compression": "tiff_lzw"}), ("L", "bmp", {})]
    + [("LA", "png", {}), ("LA", "tif", {}), ("L", "png", {"transparency": 0})],
)
def test_masks_have_one_channel(tmp_path, mode, suffix, options):
    PIL.fromarray(MASK).convert(mode).save(path := tmp_path / f"a.{suffix}", **options)
    np.testing.assert_array_equal(rows(path), MASK)


def test_zero_is_white_in_a_picture_but_not_in_an_array(tmp_path):
    tifffile.imwrite(tmp_path / "fax.tif", MASK == 0, photometric="miniswhite", metadata=None)
    tifffile.imwrite(tmp_path / "negative.tif", ~MASK, photometric="miniswhite", metadata=None)
    tifffile.imwrite(tmp_path / "array.tif", MASK > 0)
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(rows(path), MASK)


def test_what_is_clear_in_a_grey_picture_is_missing(tmp_path):
    PIL.fromarray(np.stack([PHOTO[:20, :30, 0], MASK], -1)).save(tmp_path / "a.png")
    np.testing.assert_array_equal(rows(tmp_path / "a.png"), np.where(MASK, PHOTO[:20, :30, 0], np.nan))


@pytest.mark.parametrize("layers", [[MASK], [0, MASK], [MASK, 0, 0], [0, 0, 0, MASK], [9, 200, 9, MASK]])
def test_a_painted_mask_lies_on_the_image_of_its_shape(tmp_path, layers):
    painted = np.stack(np.broadcast_arrays(*layers), -1).astype(np.uint8).squeeze()
    PIL.fromarray(painted).save(tmp_path / "mask.png")
    image = jaxreg.Image(PHOTO[:30, :20], np.diag([-1e-3, -1e-3, 1]))
    mask = Job.of(image, image, tmp_path / "mask.png").fixed_mask
    np.testing.assert_array_equal(mask.data.T > 0, MASK > 0)
    np.testing.assert_array_equal(mask.affine, image.affine)


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_picture_is_turned_as_viewers_turn_it(tmp_path, suffix, orientation):
    (exif := PIL.Exif())[0x0112] = orientation
    PIL.fromarray(PHOTO).save(path := tmp_path / f"a.{suffix}", exif=exif)
    with path.open("rb") as file, PIL.open(file) as picture:
        np.testing.assert_array_equal(rows(path), ImageOps.exif_transpose(picture))


@pytest.mark.parametrize("shape", [(6, 7), (6, 7, 3), (6, 7, 4)])
def test_sixteen_bits_are_kept_and_itk_agrees(tmp_path, shape):
    image = jaxreg.Image(RANDOM.integers(0, 65536, shape, np.uint16), np.diag([-0.5, -0.2, 1]))
    for path in (tmp_path / "a.png", tmp_path / "a.tif"):
        jaxreg.save_image(image, path)
        theirs = sitk.ReadImage(str(path))
        np.testing.assert_array_equal(sitk.GetArrayFromImage(theirs), image.data.swapaxes(0, 1))
        np.testing.assert_allclose(theirs.GetSpacing(), [0.5, 0.2], rtol=1e-5)
        np.testing.assert_array_equal(jaxreg.load_image(path).data, image.data)
        np.testing.assert_allclose(jaxreg.load_image(path).affine, image.affine)


@pytest.mark.parametrize("suffix", ["png", "jpg", "bmp", "tif"])
def test_itk_reads_a_saved_picture_with_pixels_of_one_millimetre(tmp_path, suffix):
    jaxreg.save_image(jaxreg.Image(PHOTO, np.eye(3)), path := tmp_path / f"a.{suffix}")
    theirs = sitk.ReadImage(str(path))
    np.testing.assert_allclose(theirs.GetSpacing(), 1)
    assert abs(sitk.GetArrayFromImage(theirs).swapaxes(0, 1) - PHOTO.astype(int)).mean() < 3 * (suffix == "jpg") + 1e-9


def test_inks_become_colours_and_a_wrong_suffix_does_no_harm(tmp_path):
    PIL.fromarray(PHOTO).convert("CMYK").save(tmp_path / "a.jpg", quality=100)
    PIL.fromarray(PHOTO).convert("CMYK").save(tmp_path / "b.png", "TIFF")
    for name in ("a.jpg", "b.png"):
        np.testing.assert_allclose(rows(tmp_path / name).astype(int), PHOTO, atol=3)


@pytest.mark.parametrize("kind", ["imagej", "ome"])
@pytest.mark.parametrize("axes", ["YX", "ZYX", "TYX", "CYX", "ZCYX", "TZYX", "TZCYX", "ZYXS"])
def test_the_axes_sizes_and_frames_of_microscopes(tmp_path, kind, axes):
    lengths = {"T": 2, "Z": 5, "C": 4, "Y": 6, "X": 7, "S": 3}
    data = RANDOM.integers(0, 255, [lengths[axis] for axis in axes], np.uint8)
    described = {
        "imagej": {"spacing": 2.0, "unit": "\\u00B5m", "finterval": 1.5, "tunit": "min"},
        "ome": {"PhysicalSizeX": 0.5, "PhysicalSizeY": 250, "PhysicalSizeYUnit": "nm", "PhysicalSizeZ": 2}
        | {"TimeIncrement": 90_000, "TimeIncrementUnit": "ms"},
    }[kind] | {"axes": axes}
    colours = "rgb" if "S" in axes else "minisblack"
    tifffile.imwrite(
        tmp_path / "a.tif", data, **{kind: True}, resolution=(2, 4), metadata=described, photometric=colours
    )
    jaxreg.save_image(jaxreg.load_image(tmp_path / "a.tif"), tmp_path / "b.tif")
    for image in (jaxreg.load_image(tmp_path / name) for name in ("a.tif", "b.tif")):
        np.testing.assert_array_equal(image.data, data.transpose([axes.index(x) for x in "XYZTCS" if x in axes]))
        np.testing.assert_allclose(image.spacing, [5e-4, 2.5e-4, 2e-3][: 2 + ("Z" in axes)])
        assert image._timing == ((90, "sec", 0) if "T" in axes else None)


def test_pages_are_slices_and_a_pyramid_is_its_finest_level(tmp_path):
    pages = RANDOM.integers(0, 255, (5, 32, 48), np.uint8)
    PIL.fromarray(pages[0]).save(tmp_path / "a.tif", save_all=True, append_images=list(map(PIL.fromarray, pages[1:])))
    for page in pages:
        tifffile.imwrite(tmp_path / "b.tif", page, append=True)
    for name in ("a.tif", "b.tif"):
        np.testing.assert_array_equal(jaxreg.load_image(tmp_path / name).data, pages.T)
    with tifffile.TiffWriter(tmp_path / "c.tif", ome=True) as file:
        file.write(PHOTO, subifds=1, tile=(16, 16), compression="jpeg", compressionargs={"level": 100})
        file.write(PHOTO[::2, ::2], subfiletype=1, tile=(16, 16))
    assert abs(rows(tmp_path / "c.tif").astype(int) - PHOTO).mean() < 3


def test_what_is_left_out_or_guessed_is_said(tmp_path):
    with tifffile.TiffWriter(tmp_path / "two.tif", ome=True) as file:
        file.write(MASK), file.write(MASK)
    tifffile.imwrite(
        tmp_path / "flat.tif",
        np.stack([MASK] * 5),
        ome=True,
        metadata={"axes": "ZYX", "PhysicalSizeX": 2, "PhysicalSizeY": 2},
    )
    PIL.fromarray(MASK).save(tmp_path / "film.png", save_all=True, append_images=[PIL.fromarray(LABELS)])
    for name, said in [
        ("two.tif", "2 images"),
        ("flat.tif", "along Z"),
        ("film.png", "2 frames"),
    ]:
        with pytest.warns(UserWarning, match=said):
            jaxreg.load_image(tmp_path / name)


@pytest.mark.parametrize("options", [{}, {"imagej": True}, {"ome": True}, {"metadata": None, "compression": "zlib"}])
@pytest.mark.parametrize("kept", [0.1, 0.5, 0.8])
def test_a_stack_that_is_cut_short_is_refused(tmp_path, options, kept):
    tifffile.imwrite(path := tmp_path / "a.tif", RANDOM.integers(0, 255, (6, 40, 50), np.uint8), **options)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=r"a\.tif.*truncated"):
        jaxreg.load_image(path)


def test_a_slide_is_not_taken_for_a_bomb_and_a_bomb_is_not_allocated(tmp_path, monkeypatch):
    monkeypatch.setattr(PIL, "MAX_IMAGE_PIXELS", 10)
    PIL.fromarray(PHOTO).save(path := tmp_path / "a.bmp")
    np.testing.assert_array_equal(rows(path), PHOTO)
    raw = path.read_bytes()
    path.write_bytes(raw[:18] + struct.pack("<ii", 25_000, 25_000) + raw[26:])
    with pytest.raises(ValueError, match="too small for the shape"):
        jaxreg.load_image(path)


def test_damage_is_found_in_each_thread_and_others_keep_tifffiles_log(tmp_path, caplog):
    for plane in range(6):
        tifffile.imwrite(whole := tmp_path / "whole.tif", LABELS + plane, append=True, metadata=None)
    with tifffile.TiffFile(whole) as file:
        (cut := tmp_path / "cut.tif").write_bytes(whole.read_bytes()[: file.pages[3].offset])

    def outcome(path):
        try:
            return jaxreg.load_image(path).shape[2]
        except ValueError as error:
            return "truncated or damaged" in str(error)

    with ThreadPoolExecutor(4) as pool, caplog.at_level(logging.WARNING, "tifffile"):
        assert list(pool.map(outcome, [whole, cut] * 40)) == [6, True] * 40
        assert not caplog.records
        assert len(tifffile.imread(cut)) == 3
        assert caplog.records


def test_damaged_exif_tags_are_named_and_lose_no_pixel(tmp_path):
    PIL.fromarray(PHOTO).save(path := tmp_path / "a.png", exif=b"Exif\0\0not a header")
    with pytest.warns(UserWarning, match="a.png has damaged Exif tags"):
        np.testing.assert_array_equal(rows(path), PHOTO)


def test_an_ome_tiff_in_several_files(tmp_path):
    paths = [tmp_path / f"z{z}.ome.tif" for z in range(3)]
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1"><UUID FileName="{path.name}">urn:uuid:{z}</UUID></TiffData>'
        for z, path in enumerate(paths)
    )
    whole = (
        '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint8" SizeX="30" SizeY="20" SizeZ="3" '
        'SizeC="1" SizeT="1" PhysicalSizeX="2" PhysicalSizeY="2" PhysicalSizeZ="5">'
        f'<Channel ID="Channel:0" SamplesPerPixel="1"/>{planes}</Pixels></Image>'
    )
    for z, body in enumerate([whole, whole, '<BinaryOnly MetadataFile="z0.ome.tif" UUID="urn:uuid:0"/>']):
        text = f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{z}">{body}</OME>'
        tifffile.imwrite(paths[z], LABELS + z, description='<?xml version="1.0"?>' + text, metadata=None)
    np.testing.assert_array_equal(rows(paths[1]), LABELS[..., None] + np.arange(3))
    assert files_of(paths[1]) == [paths[1], paths[0], paths[2]]
    with pytest.warns(UserWarning, match="sizes and axes are in z0.ome.tif"):
        np.testing.assert_array_equal(rows(paths[2]), LABELS + 2)
