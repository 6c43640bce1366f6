"""Whatever a file holds, our parsers give a result or a ValueError that names it, and allocate little."""

import io
import json
import re
import tracemalloc
import zipfile

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxreg
from jaxreg.cohort import read_subjects
from jaxreg.io import Points, load_points, save_points
from jaxreg.io.images.formats import files_of
from jaxreg.transforms import compose
from tests import support

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

WORDS = ["", "0", "-1", "3", "4", "99999999999", "1e308", "1e999", "nan", "1,5", "x", "true", "null", "[]", "{}", "\0"]
WORDS += [*'"()[]{},;\t\n#=', "a.txt", "..", "Add", "EulerTransform", "File", "index", "cm", "voxels", "LPS"]
CHAIN = compose(support.random_field(2, side=5), support.linear(2))
TABLES = {
    "subjects.csv": "subject,fixed,moving,labels\na,f.nii,m.nii,l.nii\nb,f.nii,n.nii,\n",
    "peaks.csv": "Peaks in mm\nx (cm);y (cm);z (cm);t;label\n1,5;2;3;0;a\n4;5;6;0;b\n",
}
TRANSFORMS, POINTS = ["a.txt", "a.toml", "a.ras", "a.npz"], ["p.csv", "p.fcsv", "p.mrk.json", "p.pts", "peaks.csv"]
PICTURES = ["a.png", "deep.png", "palette.png", "a.jpg", "a.bmp", "plain.tif", "imagej.tif", "ome.tif"]


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """A folder with a valid file of each kind, and their contents."""
    folder = tmp_path_factory.mktemp("fuzz")
    for name in TRANSFORMS:
        jaxreg.save_transform(CHAIN.parts[1] if name == "a.ras" else CHAIN, folder / name, like=support.image(2))
    for name in POINTS:
        save_points(Points(support.points(3, 2), ("a", "b")), folder / name)
    for name, text in TABLES.items():
        (folder / name).write_text(text)
    return folder, {path.name: path.read_bytes() for path in folder.iterdir()}


def assert_result_or_named_error(path):
    tracemalloc.start()
    try:
        if path.name == "subjects.csv":
            assert all(subject.moving for subject in read_subjects(path))
        elif path.name in PICTURES:
            assert np.isfinite(jaxreg.load_image(path).affine).all()
        elif path.name in POINTS:
            assert np.isfinite(load_points(path)).all()
        else:
            assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(jaxreg.load_transform(path)))
    except ValueError as error:
        assert path.name in str(error) or "a.txt" in str(error)
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < (20 << 20) + 200 * path.stat().st_size


def reworded(data, text):
    """Replace a few of a text's words and marks."""
    tokens = re.findall(r"[\w.+-]+|.", text, re.DOTALL)
    for _ in range(data.draw(st.integers(1, 3))):
        tokens[data.draw(st.integers(0, len(tokens) - 1))] = data.draw(st.sampled_from(WORDS))
    return "".join(tokens)


@pytest.mark.parametrize("name", [*TRANSFORMS, "a.part0.txt", *POINTS, "subjects.csv"])
@settings(max_examples=2 * settings.default.max_examples)
@given(data=st.data())
def test_damaged_files(samples, name, data):
    folder, contents = samples
    raw = contents[name]
    if name != "a.npz" and data.draw(st.integers(0, 2)):
        damaged = reworded(data, raw.decode()).encode()
    else:
        cut, length = data.draw(st.integers(0, len(raw))), data.draw(st.sampled_from([1, 30, len(raw)]))
        damaged = raw[:cut] + data.draw(st.binary(max_size=4)) + raw[cut + length :]
    (folder / name).write_bytes(damaged)
    try:
        assert_result_or_named_error(folder / name)
    finally:
        (folder / name).write_bytes(raw)


@given(text=st.text('xyz0123456789.,;-e \n"#point()', max_size=40), name=st.sampled_from([*POINTS, *TRANSFORMS]))
def test_any_text(tmp_path_factory, text, name):
    (path := tmp_path_factory.mktemp("text") / name).write_text(text)
    assert_result_or_named_error(path)


@given(data=st.data())
def test_archives_with_other_structures_and_arrays(samples, tmp_path_factory, data):
    arrays = dict(np.load(io.BytesIO(samples[1]["a.npz"])))
    if data.draw(st.booleans()):
        arrays["structure"] = reworded(data, str(arrays["structure"]))
    else:
        shape, kind = data.draw(st.lists(st.integers(0, 4), max_size=4)), data.draw(st.sampled_from("fi?UF"))
        arrays[data.draw(st.sampled_from(sorted(arrays)))] = np.ones(shape, kind)
    np.savez(path := tmp_path_factory.mktemp("archive") / "a.npz", **arrays)
    assert_result_or_named_error(path)


def test_an_archive_is_not_allocated_on_its_word(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("format.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**9,)})
    with pytest.raises(ValueError, match="over the limit for its size"):
        jaxreg.load_transform(tmp_path / "a.npz")


def test_an_archive_that_names_one_array_many_times_is_refused(tmp_path):
    field = {"kind": "displacement", "coefficients": "a", "affine": "b", "outside": "edge"}
    structure = json.dumps({"kind": "composed", "parts": [field] * 500})
    arrays = {"format": "jaxreg-transform", "version": 1, "a": np.zeros((200, 200, 2), "i1"), "b": np.eye(3)}
    np.savez(tmp_path / "a.npz", structure=structure, **arrays)
    with pytest.raises(ValueError, match="over the limit for the file's size"):
        jaxreg.load_transform(tmp_path / "a.npz")


@pytest.mark.parametrize("name", ["a.txt", "a.toml", "p.csv", "p.pts", "p.mrk.json", "subjects.csv"])
@pytest.mark.parametrize("unit", ["(", "[", '"', "x,", "\n", "OutputPoint = ["])
def test_long_runs_of_one_mark(tmp_path, name, unit):
    """A pattern that backtracks would take hours over these."""
    (tmp_path / name).write_text("point\n" * (name == "p.pts") + unit * (30_000 // len(unit)))
    assert_result_or_named_error(tmp_path / name)


@pytest.fixture(scope="module")
def pictures(tmp_path_factory):
    """The contents of a valid picture of each kind."""
    folder, tifffile = tmp_path_factory.mktemp("pictures"), pytest.importorskip("tifffile")
    stack = np.random.default_rng(0).integers(0, 255, (2, 5, 6, 7), np.uint8)
    colours = jaxreg.Image(stack[0, :, :, :3], np.diag([-0.5, -0.5, 1]))
    for name in ("a.png", "a.jpg", "a.bmp"):
        jaxreg.save_image(colours, folder / name)
    jaxreg.save_image(colours.replace(data=np.uint16(99) * colours.data), folder / "deep.png")
    pytest.importorskip("PIL.Image").fromarray(colours.data).quantize(5).save(folder / "palette.png", transparency=1)
    described = {"axes": "TZYX", "spacing": 2, "unit": "um", "finterval": 3}
    tifffile.imwrite(folder / "plain.tif", stack[0], compression="lzw", metadata=None)
    tifffile.imwrite(folder / "imagej.tif", stack, imagej=True, resolution=(2, 2), metadata=described)
    jaxreg.save_image(folder / "imagej.tif", folder / "ome.tif")
    return {name: (folder / name).read_bytes() for name in PICTURES}


@pytest.mark.parametrize("name", PICTURES)
@settings(max_examples=4 * settings.default.max_examples)
@given(data=st.data())
def test_damaged_pictures(pictures, tmp_path_factory, name, data):
    raw = bytearray(pictures[name])
    numbers = list(re.finditer(rb'(?<==)"?[\w.]+"?', raw)) if name in ("imagej.tif", "ome.tif") else []
    if numbers and data.draw(st.booleans()):  # A value of the description, in the room that it had.
        start, end = data.draw(st.sampled_from(numbers)).span()
        quoted = raw[start : start + 1] == b'"'
        room = end - start - 2 * quoted
        raw[start + quoted : start + quoted + room] = data.draw(st.sampled_from(WORDS)).encode()[:room].ljust(room)
    else:
        start, other = data.draw(st.integers(0, len(raw) - 1)), data.draw(st.binary(min_size=1, max_size=4))
        raw[start : start + data.draw(st.sampled_from([len(other), len(other), len(raw)]))] = other
    (path := tmp_path_factory.mktemp("picture") / name).write_bytes(raw)
    assert_files_or_named_error(path)
    assert_result_or_named_error(path)


def assert_files_or_named_error(path):
    try:
        files = files_of(path)
    except ValueError as error:
        assert path.name in str(error)
    else:
        assert files[0] == path
        assert all(file.is_file() for file in files)


@pytest.mark.parametrize("named", ["s0.raw", "LIST 2D\ns0.raw\ns1.raw", "s%01d.raw 0 1 1"])
@given(data=st.data())
def test_damaged_names_of_data_files(tmp_path_factory, named, data):
    folder = tmp_path_factory.mktemp("header")
    (folder / "s0.raw").touch()
    (folder / "a.mhd").write_text(reworded(data, f"ElementDataFile = {named}\n"))
    assert_files_or_named_error(folder / "a.mhd")


@pytest.mark.parametrize("unit", [" ", " 1", "%d", "%d 1", "x", "/"])
def test_long_names_of_data_files(tmp_path, unit):
    (tmp_path / "a.nhdr").write_text("data file: a" + unit * (30_000 // len(unit)) + "b\n")
    assert_files_or_named_error(tmp_path / "a.nhdr")
