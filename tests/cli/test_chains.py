import numpy as np
import pytest
from scipy import ndimage

import jaxreg
from jaxreg.transforms import compose
from tests import support

sitk = pytest.importorskip("SimpleITK")
pytest.importorskip("nitransforms")

FIRST, LAST = support.linear(3), support.linear(3, (0.1, 0, -0.2), (-1, 2, 0), (1.1, 0.9, 1.2))
FIELD = support.random_field(3)


@pytest.fixture
def files(run):
    """Write three images on different grids, and a transform of another format for each link."""
    turns = {"like": (0.1, -0.15, 0.2), "via": (-0.2, 0, 0.1), "image": (0, 0.1, -0.1)}
    images = {name: support.image(3, affine=support.oblique(support.SHAPES[3], turn)) for name, turn in turns.items()}
    for name, image in images.items():
        jaxreg.save_image(image, f"{name}.nii")
    jaxreg.save_transform(FIRST, "first.txt", format="ras")
    jaxreg.save_transform(FIELD, "field.h5")
    jaxreg.save_transform(LAST, "last.mat", like=images["via"], moving=images["image"], format="fsl")
    jaxreg.save_transform(LAST.inverse(), "back.mat", like=images["image"], moving=images["via"], format="fsl")
    jaxreg.save_transform(LAST, "last.npz")
    return images


@pytest.mark.parametrize(
    "chain",
    [
        "first.txt field.h5 last.npz --transform-format ras",
        "first.txt field.h5 last.mat --via like.nii --via via.nii --transform-format ras --transform-format auto "
        "--transform-format fsl",
        "first.txt field.h5 back.mat --invert 3 --via like.nii --via via.nii --transform-format ras "
        "--transform-format auto --transform-format fsl",
    ],
)
def test_a_chain_acts_in_its_order_and_resamples_once(run, files, chain):
    assert run(f"warp image.nii {chain} --like like.nii -o out.nii")[0] == 0
    points = np.asarray(LAST(FIELD(FIRST(support.world(support.SHAPES[3], files["like"].affine)))))
    inverse = np.linalg.inv(files["image"].affine)
    voxels = np.moveaxis(points @ inverse[:3, :3].T + inverse[:3, 3], -1, 0)
    wanted = ndimage.map_coordinates(files["image"].data, voxels, order=1, cval=np.nan)
    assert np.nanmax(np.abs(jaxreg.load_image("out.nii").data - wanted)) < 1e-4


def test_the_whole_chain_can_be_inverted(run, files):
    chain = "first.txt last.npz --transform-format ras"
    assert run(f"warp like.nii {chain} --inverse --like image.nii -o out.nii")[0] == 0
    wanted = jaxreg.warp(files["like"], np.linalg.inv(LAST.matrix @ FIRST.matrix), files["image"])
    np.testing.assert_allclose(jaxreg.load_image("out.nii").data, wanted.data, atol=1e-4)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("image.nii field.h5 last.mat --transform-format fsl", "with --via"),
        ("image.nii first.txt field.h5 last.mat --via via.nii", "each gap between transforms: 2, not 1"),
        ("image.nii first.txt field.h5 last.mat --transform-format ras --transform-format fsl", "2 formats for 3"),
        ("image.nii flat.npz field.h5", "flat.npz is 2D"),
    ],
)
def test_a_chain_that_says_too_little_is_refused(run, files, command, message):
    jaxreg.save_transform(support.linear(2), "flat.npz")
    code, _, error = run(f"warp {command} --like like.nii -o out.nii")
    assert code and message in error


def test_jacobian_of_a_chain_against_differences(run, files):
    points = support.world(support.SHAPES[3], files["like"].affine)
    columns = [np.asarray(FIELD(points + step)) - np.asarray(FIELD(points - step)) for step in 0.1 * np.eye(3)]
    own = np.linalg.det(np.stack(columns, -1) / 0.2)
    for options, wanted in {"": 1.188 * own, "--log": np.log(1.188 * own), "--without-affine": own}.items():
        assert run(f"jacobian field.h5 last.npz --like like.nii -o j.nii {options}")[0] == 0
        np.testing.assert_allclose(jaxreg.load_image("j.nii").data, wanted, atol=2e-3)


def test_the_affine_is_left_out_of_an_inverse_too(run):
    jaxreg.save_transform(compose(support.random_field(2, amplitude=0), support.linear(2, stretch=1.2)), "t.npz")
    for option, wanted in {"": 1 / 1.44, "--without-affine": 1}.items():
        assert run(f"jacobian t.npz --invert 1 --like f.nii -o j.nii {option}")[0] == 0
        np.testing.assert_allclose(jaxreg.load_image("j.nii").data, wanted, atol=1e-3)


def test_a_fold_is_counted_and_has_no_logarithm(run):
    jaxreg.save_transform(compose(support.random_field(2, amplitude=25), support.linear(2)), "folds.npz")
    assert "not above 0 at" in run("jacobian folds.npz --like f.nii -o j.nii")[1]
    assert "folds at" in run("jacobian folds.npz --like f.nii -o log.nii --log")[2]
    np.testing.assert_array_equal(np.isnan(jaxreg.load_image("log.nii").data), jaxreg.load_image("j.nii").data <= 0)


@pytest.mark.parametrize("ndim", [2, 3])
def test_smooth_labels_are_those_of_itk_and_nearer_the_true_outline(run, ndim):
    def rings(shape, transform=lambda x: x):
        points = np.asarray(transform(support.world(shape, support.oblique(shape))))
        radii = np.linalg.norm(points - support.CENTRE[:ndim], axis=-1)
        return jaxreg.Image(np.int16([900, 3, 41, 0])[np.digitize(radii, [14, 25, 36])], support.oblique(shape))

    truth = rings((50, 45, 40)[:ndim], support.linear(ndim))
    jaxreg.save_image(rings((21, 19, 17)[:ndim]), "labels.nii")
    jaxreg.save_image(truth, "fine.nii")
    jaxreg.save_transform(support.linear(ndim), "t.tfm")
    found = {}
    for option in ("labels", "smooth"):
        assert run(f"warp labels.nii t.tfm --like fine.nii --{option} -o out.nii")[0] == 0
        found[option] = jaxreg.load_image("out.nii").data
    assert found["smooth"].dtype == np.int16
    assert np.mean(found["smooth"] != truth.data) < 0.85 * np.mean(found["labels"] != truth.data)
    images = map(sitk.ReadImage, ("labels.nii", "fine.nii"))
    theirs = sitk.Resample(*images, sitk.ReadTransform("t.tfm"), sitk.sitkLabelLinear)
    assert np.mean(found["smooth"] != sitk.GetArrayFromImage(theirs).T) < 5e-4


def test_points_take_a_chain_both_ways(run, files):
    jaxreg.io.save_points(points := support.points(3, 9), "p.csv")
    chain = "first.txt field.h5 last.npz --transform-format ras"
    assert run(f"points p.csv {chain} --from fixed --to moving -o q.csv")[0] == 0
    np.testing.assert_allclose(jaxreg.io.load_points("q.csv"), LAST(FIELD(FIRST(points))), atol=1e-3)
    assert run(f"points q.csv {chain} --from moving --to fixed -o r.csv")[0] == 0
    np.testing.assert_allclose(jaxreg.io.load_points("r.csv"), points, atol=1e-2)


def test_each_frame_of_a_series_is_warped_as_it_would_be_alone(run, files):
    series = files["image"].replace(data=files["image"].data[..., None] * np.float32([1, -2, 3]))
    jaxreg.save_image(series, "series.nii.gz")
    assert run("warp series.nii.gz last.npz field.h5 --like like.nii -o out.nii.gz")[0] == 0
    wanted = jaxreg.warp(series, compose(LAST, FIELD), files["like"])
    np.testing.assert_allclose(jaxreg.load_image("out.nii.gz").data, wanted.data, atol=1e-3)


def test_the_header_alone_needs_no_grid_and_no_deformation(run, files):
    assert run("warp image.nii last.npz --header-only -o out.nii")[0] == 0
    moved = jaxreg.load_image("out.nii")
    np.testing.assert_array_equal(moved.data, files["image"].data)
    np.testing.assert_allclose(LAST.matrix @ moved.affine, files["image"].affine, atol=1e-4)
    assert "linear" in run("warp image.nii field.h5 --header-only -o out.nii")[2]
    assert run("warp image.nii last.npz -o out.nii")[::2] == (2, "jaxreg: error: Missing option '--like'.\n")
