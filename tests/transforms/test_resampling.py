"""Warping onto a coarser grid and by the header alone, and det J of dense fields."""

import jax
import numpy as np
import pytest
from scipy import ndimage

import jaxreg
from jaxreg.image import geometry
from jaxreg.transforms import Affine, DisplacementField, compose
from jaxreg.transforms.warping import tabulated
from tests import support


def coarser(image, *factors):
    shape = tuple((np.array(image.shape) / factors).astype(int))
    return jaxreg.Image(np.zeros(shape, np.float32), geometry.zoomed(image.affine, np.array(factors, float)))


@pytest.mark.parametrize("factor", [2, 3, 5])
@pytest.mark.parametrize("interpolation", ["linear", "cubic"])
def test_stripes_do_not_alias_and_a_ramp_stays(factor, interpolation):
    x, y = np.indices((61, 55), np.float32)
    image = jaxreg.Image(x % 2 + 10 * (y % 2) + x / 7, support.oblique((61, 55)))
    shift = Affine.translation(image.affine[:2, 0] * ((factor - 1) / 2 % 1))  # Onto the centres of voxels.
    like, inner = coarser(image, factor, 1), np.s_[2:-2]
    smooth = (0.5 + 10 * (y % 2) + x / 7)[factor // 2 :: factor][: like.shape[0]]
    found, plain = (jaxreg.warp(image, shift, like, interpolation=interpolation, antialias=x) for x in (True, False))
    np.testing.assert_allclose(found.data[inner], smooth[inner], atol=0.16)
    np.testing.assert_allclose(abs(plain.data - smooth)[inner], 0.5, atol=1e-3)


def test_a_grid_that_is_not_coarser_gets_no_blur():
    image = jaxreg.Image(np.random.default_rng(0).random((20, 20, 6), np.float32), np.diag([1, 1, 5, 1]))
    magnified = jaxreg.Image(image.data, np.diag([4, 4, 20, 1]))
    for transform, like in [
        (Affine.rigid([0.4, 0, 0], [0, 0, 0], [10, 10, 15]), image),
        (Affine.identity(3), coarser(image, 1.45, 1.2, 1)),
        (Affine(np.diag([0.25, 0.25, 0.25, 1])), magnified),
    ]:
        np.testing.assert_array_equal(*(jaxreg.warp(image, transform, like, antialias=x).data for x in (True, False)))


def test_it_is_the_same_under_jit_keeps_holes_small_and_has_a_transpose():
    image, move = support.image(2), support.linear(2)
    like = coarser(image, 3, 2.5)
    holed = image.replace(data=np.where(np.indices(image.shape).sum(0) == 3, np.nan, image.data))
    found = jaxreg.warp(holed, move, like).data
    np.testing.assert_allclose(jax.jit(jaxreg.warp)(holed, move, like).data, found, atol=1e-4)
    assert np.isnan(found).mean() < 0.02

    @jax.jit
    def both_sides(image, like, pull):
        def warp(data):
            return jaxreg.warp(image.replace(data=data), move, like).data

        pulled = jax.linear_transpose(warp, image.data)(pull)[0], jax.vjp(warp, image.data)[1](pull)[0]
        return (warp(image.data) * pull).sum(), [(x * image.data).sum() for x in pulled]

    forward, backward = both_sides(image, like, np.random.default_rng(0).random(like.shape, np.float32))
    np.testing.assert_allclose(backward, [forward] * 2, rtol=1e-4)


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_header_alone_puts_the_voxels_where_resampling_finds_them(ndim):
    image, like, move = support.image(ndim), support.image(ndim), support.linear(ndim, stretch=1.1)
    image = image.replace(data=np.int16(1000 * image.data))
    moved = jaxreg.warp(image, move, header_only=True)
    assert moved.data is image.data
    wanted = jaxreg.warp(image, move, like).data
    assert np.mean(abs(jaxreg.warp(moved, Affine.identity(ndim), like).data - wanted) < 0.1) > 0.999
    np.testing.assert_allclose(
        jax.jit(lambda x: jaxreg.warp(image, x, header_only=True).affine)(move), moved.affine, atol=1e-4
    )
    with pytest.raises(ValueError, match="linear"):
        jaxreg.warp(image, support.random_field(ndim), header_only=True)
    with pytest.raises(TypeError, match="like"):
        jaxreg.warp(image, move)


def test_a_slices_header_moves_into_the_plane_of_the_fixed_slice(tmp_path):
    fixed = jaxreg.Image(np.zeros((9, 8, 1)), support.oblique((9, 8, 40)))
    moved = jaxreg.warp(support.image(2), support.linear(2), fixed, header_only=True)
    jaxreg.save_image(moved, tmp_path / "a.nii")
    np.testing.assert_allclose(jaxreg.load_image(tmp_path / "a.nii").affine, moved.affine, atol=1e-4)


@pytest.mark.parametrize("ndim", [2, 3])
def test_det_j_of_a_dense_field_is_centred_in_any_order_of_storage(ndim):
    like = support.image(ndim)
    moves = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 6, (*like.shape, ndim)), (1,) * ndim + (0,))
    positions, inner = support.world(like.shape, like.affine) + moves, (slice(1, -1),) * ndim
    wanted = np.linalg.det(np.stack(np.gradient(positions, axis=range(ndim)), -1)) / np.linalg.det(like.affine)
    flip = geometry.scaling([-1] * ndim, np.array(like.shape) - 1, float)
    for field in (
        DisplacementField(moves, like.affine),
        DisplacementField(np.flip(moves, range(ndim)), like.affine @ flip),
    ):
        # After another link a field is differentiated point by point, a hundredth of a voxel to each side.
        for transform, tolerance in ((field, 1e-3), (compose(Affine.identity(ndim), field), 0.01 * np.ptp(wanted))):
            found = jaxreg.jacobian_determinant(transform, like).data
            np.testing.assert_allclose(found[inner], wanted[inner], atol=tolerance)


def test_det_j_is_that_of_itk_at_the_edges_too():
    sitk = pytest.importorskip("SimpleITK")
    moves = np.random.default_rng(0).normal(0, 0.2, (7, 8, 9, 3)).astype(np.float32)
    theirs = sitk.DisplacementFieldJacobianDeterminant(sitk.GetImageFromArray(moves.transpose(2, 1, 0, 3), True))
    found = jaxreg.jacobian_determinant(DisplacementField(moves, np.eye(4)), moves[..., 0]).data
    np.testing.assert_allclose(found, sitk.GetArrayFromImage(theirs).T, atol=1e-5)


def test_a_tabulated_chain_warps_as_the_chain_does():
    image, chain = support.image(2), compose(support.linear(2, stretch=1.2), support.random_field(2).inverse())
    like = coarser(image, 2, 2)
    table = tabulated(chain, like)
    assert [type(part) for part in table.parts] == [DisplacementField, Affine]
    np.testing.assert_allclose(*(jaxreg.warp(image, x, like).data for x in (table, chain)), atol=1e-4)
