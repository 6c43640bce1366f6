import base64
import io
import re

import nibabel as nib
import numpy as np
import pytest

import jaxreg
from jaxreg import plot
from tests import support

pyplot = pytest.importorskip("matplotlib.pyplot")


def pictures(figure):
    return [np.ma.filled(axis.images[0].get_array(), np.nan) for axis in figure.axes if axis.images]


@pytest.mark.parametrize("turn", [(0, 0, 0), (1.3, 0.4, 2.5)])
def test_views_put_a_marker_on_the_side_that_the_labels_name(turn):
    affine = support.oblique((40, 30, 20), turn)
    offset = support.world((40, 30, 20), affine) - support.CENTRE
    marked = jaxreg.Image(np.all(offset > -3, -1) * 1.0, affine)  # The right, anterior, superior corner.
    figure = plot.views(marked)
    for axis, picture, sides in zip(figure.axes, pictures(figure), ["RLAP", "RLSI", "APSI"], strict=True):
        rows, columns = np.nonzero(picture > 0.5)
        assert rows.mean() < 0.45 * picture.shape[0] and columns.mean() < 0.45 * picture.shape[1]
        assert "".join(text.get_text() for text in axis.texts) == sides


@pytest.mark.parametrize("mode", ["overlay", "checkerboard", "edges", "difference"])
def test_after_the_true_transform_it_looks_like_the_image_against_itself(mode):
    fixed, moving = support.pair(2, support.linear(2))
    (before, after) = pictures(plot.compare(fixed, moving, support.linear(2), mode=mode))
    (ideal,) = pictures(plot.compare(fixed, fixed, mode=mode))
    assert np.nanmean(np.abs(after - ideal)) < 0.25 * np.nanmean(np.abs(before - ideal))


def test_jacobian_and_grid():
    like = support.image(3)
    assert np.nanmean(pictures(plot.jacobian(support.linear(3, stretch=1.1), like))[0]) == pytest.approx(
        3 * np.log(1.1), abs=1e-3
    )
    lines = [
        plot.grid(t, like).axes[0].lines[3].get_ydata()
        for t in (support.random_field(3, amplitude=0), support.random_field(3))
    ]
    assert np.ptp(lines[0]) < 1e-3 < 1 < np.ptp(lines[1])


def test_convergence_and_notebook_display():
    result = jaxreg.register(*support.pair(2, support.wave), "rigid")
    figure = plot.convergence({"a": result, "b": result})
    assert len(figure.axes) == len(result.history)
    assert figure.axes[-1].lines[1].get_ydata()[0] == result.history[-1].costs[0]
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert "ok: rigid" in result._repr_html_()
    encoded = re.search(r'base64,([^"]+)', support.image(3)._repr_html_())[1]
    assert pyplot.imread(io.BytesIO(base64.b64decode(encoded))).max() > 0.9


def test_a_report_states_each_doubt():
    fixed, moving = support.pair(2, None)
    result = jaxreg.register(fixed, moving, "rigid")
    assert not plot.report(fixed, moving, result).get_suptitle()
    title = plot.report(
        fixed, moving, result.replace(doubt_code=jaxreg.Doubt.RIVAL | jaxreg.Doubt.CHANCE)
    ).get_suptitle()
    assert all(doubt.message in " ".join(title.split()) for doubt in (jaxreg.Doubt.RIVAL, jaxreg.Doubt.CHANCE))


def letters(image):
    return "".join(text.get_text() for text in plot.views(image).axes[0].texts)


@pytest.mark.filterwarnings("ignore:.*no orientation")
def test_only_an_image_with_an_orientation_gets_letters(tmp_path):
    pytest.importorskip("SimpleITK")
    data = np.uint8(255 * support.image(2).data)
    jaxreg.save_image(data, tmp_path / "picture.png")
    nib.save(nib.Nifti1Image(data[..., None], None), tmp_path / "bare.nii")
    (tmp_path / "bare.nrrd").write_bytes(
        b"NRRD0004\ntype: uchar\ndimension: 3\nsizes: 2 2 2\nencoding: raw\n\n12345678"
    )
    for source in (data, *tmp_path.iterdir()):
        assert letters(source) == letters(jaxreg.warp(source, np.eye(3 + ("nrrd" in str(source))), source)) == ""
    for name in ("placed.nii", "placed.nrrd", "placed.mha"):
        jaxreg.save_image(support.image(3), tmp_path / name)
        assert letters(tmp_path / name) == "RLAP"


@pytest.mark.parametrize(("normal", "sides"), [(2, "RLAP"), (1, "RLSI"), (0, "APSI")])
def test_a_slice_gets_the_letters_of_its_own_plane(normal, sides):
    shape = tuple(1 if axis == normal else 30 for axis in range(3))
    offset = np.delete(support.world(shape, support.oblique(shape)) - support.CENTRE, normal, -1)
    marked = jaxreg.Image(np.all(offset > -3, -1) * 1.0, support.oblique(shape))
    (picture,) = pictures(plot.views(marked))
    assert letters(marked) == sides
    assert all(where.mean() < 0.45 * len(picture) for where in np.nonzero(picture > 0.5))


@pytest.mark.parametrize("scale", [np.uint8(255), np.float32(1)])
def test_a_colour_picture_keeps_its_colours(scale):
    tint = np.array([0.8, 0.4, 0.2])
    picture = jaxreg.Image((np.ones((20, 30, 1)) * tint * scale).astype(scale.dtype), np.eye(3))
    result = jaxreg.Result(jaxreg.transforms.Affine.identity(2), np.int32(0), np.float32(1), ())
    encoded = re.search(r'base64,([^"]+)', picture._repr_html_())[1]
    shown = [
        *pictures(plot.views(picture)),
        *pictures(plot.compare(picture, picture, mode="checkerboard")),
        *pictures(plot.compare(picture, picture))[:2],
        *pictures(plot.report(picture, picture, result))[:2],
        pyplot.imread(io.BytesIO(base64.b64decode(encoded))),
    ]
    np.testing.assert_allclose([np.median(one, (0, 1)) for one in shown], [tint] * 7, atol=0.01)
