import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jaxreg.io import Points, load_points, save_points
from tests import support

SUFFIXES = st.sampled_from([".csv", ".tsv", ".fcsv", ".mrk.json", ".txt"])
RAS = [[1.5, -2, 3], [4, 5, -6.25]]


@given(
    arrays(float, (3, 3), elements=st.floats(-1e6, 1e6)),
    st.from_regex(r'[=a-zé][a-z,;" ]*[a-z]', fullmatch=True),
    SUFFIXES,
    st.sampled_from(["ras", "lps"]),
)
def test_round_trip(tmp_path_factory, values, label, suffix, system):
    path = tmp_path_factory.mktemp("points") / f"a{suffix}"
    save_points(Points(values, (label, "b", "c")), path, coordinates=system)
    loaded = load_points(path)
    np.testing.assert_array_equal(loaded, values)
    assert loaded.labels == (() if suffix == ".txt" else (label, "b", "c"))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.csv", "1.5,-2,3\n4,5,-6.25"),
        ("a.csv", "My points\r\n\r\nLabel;Z (mm);X (mm);Y (mm)\r\na;3;1,5;-2\r\n;;;\r\nb;-6,25;4;5\r\n"),
        ("a.csv", "x,y,z,t\n-1.5,2,3,0\n-4,-5,-6.25,0\n"),
        ("a.csv", "label,l,p,s\na,-1.5,2,3\nb,-4,-5,-6.25\n"),
        ("a.txt", "1.5 -2  3\n4 5 -6.25\n"),
        ("a.txt", "point\n2\n-1.5 2 3\n-4 -5 -6.25\n"),
        ("a.fcsv", "# CoordinateSystem = 0\n1,1.5,-2,3\n2,4,5,-6.25\n"),
        ("a.fcsv", "# CoordinateSystem = LPS\n1,-1.5,2,3\n2,-4,-5,-6.25\n"),
        (
            "a.mrk.json",
            '{"markups": [{"coordinateUnits": "um", "controlPoints": [{"position": [-1500, 2e3, 3e3]}, '
            '{"position": [-4e3, -5e3, -6250]}]}]}',
        ),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_as_tools_and_people_write_them(tmp_path, name, text, encoding):
    (tmp_path / name).write_bytes(text.encode(encoding))
    np.testing.assert_allclose(load_points(tmp_path / name), RAS)


def test_elastix_indices_are_rounded_and_need_their_image(tmp_path):
    (path := tmp_path / "a.txt").write_text("index\n1\n1.4 2.6 3\n")
    np.testing.assert_allclose(load_points(path, like=support.image(3)), [(support.image(3).affine @ [1, 3, 3, 1])[:3]])
    with pytest.raises(ValueError, match="voxel indices"):
        load_points(path)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", "x,y,z\n1,2,3\n4,five,6\n", "line 3 has 'five'"),
        ("a.csv", "x,y,z\n1,5,2,5,3,5\n", "line 2 has more cells"),
        ("a.csv", "1,,3\n4,,6\n", "line 1 has ''"),
        ("a.txt", "point\n3\n1 2 3\n", "truncated"),
        ("a.csv", "", "no points"),
        ("a.csv", "label,x,y\na,1,2\nb,3,4\nTotal,4,6\n", "line 4 looks like a row of totals"),
    ],
)
def test_bad_files_name_the_line(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        load_points(tmp_path / name)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "x,y,z,T,p\n1.5,-2,3,7.31,0.001\n4,5,-6.25,4.2,0.01",
        "x (cm),y (cm),z (cm)\n.15,-.2,.3\n.4,.5,-.625",
        "X [µm];Y [µm];Z [mm]\n1500;-2000;3\n4000;5000;-6,25",
        "x_m,y_m,z_m\n.0015,-.002,.003\n.004,.005,-.00625",
        "Landmarks in cm\nx,y,z\n.15,-.2,.3\n.4,.5,-.625",
        "x,y,z,unit\n.15,-.2,.3,cm\n.4,.5,-.625,cm",
        "# LPS\n-1.5,2,3\n-4,-5,-6.25",
        "x (LPS),y (LPS),z (LPS)\n-1.5,2,3\n-4,-5,-6.25",
        "x (MNI),y (MNI),z (MNI)\n1.5,-2,3\n4,5,-6.25",
    ],
)
def test_what_a_table_states_is_applied(tmp_path, text):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    np.testing.assert_allclose(load_points(tmp_path / "a.csv"), RAS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,z,t\n1,2,3,4.5", "may or may not be ANTs'. It is read as RAS"),
        ("x (furlongs),y,z\n1,2,3", "not understood"),
        ("x (voxels),y (voxels),z (voxels)\n1,2,3", "voxel indices"),
    ],
)
def test_what_a_table_leaves_open_is_pointed_out(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.warns(UserWarning, match=message):
        np.testing.assert_allclose(load_points(tmp_path / "a.csv"), [[1, 2, 3]])


def test_a_table_of_voxels_is_placed_by_its_image(tmp_path):
    (path := tmp_path / "a.csv").write_text("x (px),y (px)\n1.5,2\n")
    np.testing.assert_allclose(load_points(path, like=support.image(2)), [(support.image(2).affine @ [1.5, 2, 1])[:2]])


@pytest.mark.parametrize(
    ("name", "text"),
    [
        (
            "a.mrk.json",
            '{"markups": [{"controlPoints": [{"label": "F-2", "position": [0, 0, 0], '
            '"positionStatus": "undefined"}]}]}',
        ),
        ("a.fcsv", "1,1,2,3,0,0,0,1,1,1,0,F-1,,,2,0\n2,0,0,0,0,0,0,1,1,1,0,F-2,,,0,0\n"),
        ("a.csv", "label,l,p,s,defined\nF-1,1,2,3,1\nF-2,0,0,0,0\n"),
    ],
)
def test_slicers_unplaced_points_are_refused(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match="'F-2' is not placed"):
        load_points(tmp_path / name)
