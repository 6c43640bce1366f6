"""A write that fails replaces nothing and names its file, and what a killed one leaves is removed by the next."""

import contextlib
import errno
import os
import signal
import subprocess
import sys

import numpy as np
import pytest

import jaxreg
from jaxreg.io import Points, save_points, save_recipe, writing
from jaxreg.io.images.series import save_frames
from jaxreg.io.results import publishing
from tests import support

resource, sitk = map(pytest.importorskip, ("resource", "SimpleITK"))
pytestmark = pytest.mark.filterwarnings("ignore:.*cannot hold")

PICTURE = jaxreg.Image(np.random.default_rng(0).integers(1, 255, (90, 90), np.uint8))
LIKE = support.image(3)
SAVERS = {
    **{
        f"image{x}": lambda path: jaxreg.save_image(PICTURE, path)
        for x in [".nii", ".nii.gz", ".mgz", ".img", ".mha", ".mhd"]
    },
    **{
        f"image{x}": lambda path: jaxreg.save_image(PICTURE, path)
        for x in [".nrrd", ".nhdr", ".png", ".jpg", ".bmp", ".tif"]
    },
    **{
        f"affine{x}": lambda path: jaxreg.save_transform(support.linear(3), path, like=LIKE, moving=LIKE)
        for x in [".mat", ".tfm", ".h5", ".npz", ".ras", ".fsl", ".lta", ".1D", ".txt"]
    },
    **{
        f"field{x}": lambda path: jaxreg.save_transform(support.random_field(3), path, like=LIKE)
        for x in (".tfm", ".h5", ".nii")
    },
    "frames.nii.gz": lambda path: save_frames([PICTURE] * 3, (3,), path),
    "points.csv": lambda path: save_points(Points(support.points(3)), path),
    "recipe.toml": lambda path: save_recipe("rigid", path),
}


@contextlib.contextmanager
def room(size):
    """Let no file grow beyond a size, as on a full disk."""
    usual, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
        signal.signal(signal.SIGXFSZ, handler)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("name", SAVERS)
def test_a_full_disk_replaces_nothing(tmp_path, name):
    SAVERS[name](tmp_path / name)
    before = contents(tmp_path)
    largest = max(map(len, before.values()))
    for size in (0, largest // 2, largest - 1):
        with pytest.raises(OSError) as caught, room(size):
            SAVERS[name](tmp_path / name)
        assert (caught.value.errno, caught.value.filename) == (errno.EFBIG, str(tmp_path / name))
        assert contents(tmp_path) == before


@pytest.mark.parametrize(("name", "writer"), [("image.nrrd", "WriteImage"), ("field.tfm", "WriteTransform")])
def test_a_cut_file_is_found_even_if_there_is_room_again(tmp_path, monkeypatch, name, writer):
    write = getattr(sitk, writer)

    def cut(value, path, *others):
        write(value, path, *others)
        os.truncate(path, (tmp_path / path).stat().st_size * 9 // 10)

    monkeypatch.setattr(sitk, writer, cut)
    with pytest.raises(OSError, match=f"does not read back.*{name}"):
        SAVERS[name](tmp_path / name)
    assert not contents(tmp_path)


def test_an_error_names_the_folder_of_results_and_not_its_scratch(tmp_path):
    with pytest.raises(OSError) as caught, publishing(tmp_path / "out") as scratch, room(100):
        jaxreg.save_image(PICTURE, scratch / "warped.nii")
    assert caught.value.filename == str(tmp_path / "out" / "warped.nii") and not contents(tmp_path)


def test_a_series_that_the_disk_cannot_hold_is_refused_after_one_frame(tmp_path):
    with pytest.raises(OSError, match=r"It takes .* bytes.*a\.nii"):
        save_frames([jaxreg.Image(np.zeros((400, 400, 400), np.uint8))], (30_000, 30_000), tmp_path / "a.nii")


def test_the_scratch_of_a_killed_run_goes_and_that_of_a_live_one_stays(tmp_path):
    script = "import sys, jaxreg.io.writing as w\nwith w.atomic(sys.argv[1]): print(flush=True); input()"
    foreign, old = (tmp_path / f"{writing.SCRATCH_PREFIX}00000000.{name}" for name in "ab")
    foreign.mkdir(), old.mkdir(), os.utime(old, (0, 0))
    with subprocess.Popen([sys.executable, "-c", script, tmp_path / "a"], stdin=-1, stdout=-1) as run:
        run.stdout.readline()
        writing.write_text(tmp_path / "b", "")
        assert len(list(tmp_path.glob(".jaxreg*"))) == 2
        run.kill()
    writing.write_text(tmp_path / "b", "")
    assert list(tmp_path.glob(".jaxreg*")) == [foreign]


@pytest.mark.parametrize("suffix", [".nii.gz", ".png", ".tif", ".nrrd"])
def test_a_name_that_is_not_text_works_or_is_refused(tmp_path, suffix):
    path = tmp_path / (os.fsdecode(b"M\xfcller") + suffix)
    if suffix != ".nrrd":
        jaxreg.save_image(PICTURE, path)
        np.testing.assert_array_equal(jaxreg.load_image(path).data, PICTURE.data)
        return
    with pytest.raises(ValueError, match="not UTF-8"):
        jaxreg.save_image(PICTURE, path)
    path.write_bytes(b"NRRD")
    with pytest.raises(ValueError, match="not UTF-8"):
        jaxreg.load_image(path)
