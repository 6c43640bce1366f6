import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

import jaxreg
from jaxreg.transforms import Affine, compose, warping
from tests import support

FIELDS = pytest.mark.parametrize(("ndim", "degree"), [(2, 1), (2, 3), (3, 1), (3, 3)])


def reference(field, points):
    """Evaluate a field with SciPy."""
    index = np.moveaxis((points - field.affine[:-1, -1]) @ np.linalg.inv(field.affine[:-1, :-1]).T, -1, 0)
    padded = np.pad(field.coefficients.astype(float), [(20, 20)] * field.ndim + [(0, 0)], mode="edge")
    parts = [
        ndimage.map_coordinates(padded[..., a], index + 20, order=field.degree, prefilter=False)
        for a in range(field.ndim)
    ]
    return points + np.stack(parts, -1)


def test_similarity_matches_scipy():
    vector, points = [0.3, -1.1, 0.7], support.points(3)
    expected = 1.2 * Rotation.from_rotvec(vector).apply(points - support.CENTRE) + support.CENTRE + [1, 2, 3]
    np.testing.assert_allclose(Affine.similarity(vector, [1, 2, 3], 1.2, support.CENTRE)(points), expected, atol=1e-4)


@FIELDS
def test_fields_match_scipy_inside_and_beyond_their_domain(ndim, degree):
    field, points = support.random_field(ndim, degree), support.points(ndim, radius=130)
    np.testing.assert_allclose(field(points), reference(field, points), atol=1e-4)


@pytest.mark.parametrize("aligned", [True, False])
@pytest.mark.parametrize("ndim", [2, 3])
def test_warp_and_jacobian_match_scipy(ndim, aligned):
    like, moving = support.pair(ndim, None)
    if aligned:  # The field's axes, in another order and direction: the separable path.
        like = jaxreg.Image(
            like.data, like.affine[:, [*reversed(range(ndim)), ndim]] * np.r_[-0.3, [0.9] * (ndim - 1), 1]
        )
    else:
        like = moving
    field = support.random_field(ndim)
    matrix = support.linear(ndim, stretch=1.1).matrix
    points = support.world(like.shape, like.affine)
    transform = compose(field, Affine(matrix))
    assert (warping._alignment(transform, like) is not None) == aligned

    to_voxels = np.linalg.inv(moving.affine) @ matrix
    index = reference(field, points) @ to_voxels[:-1, :-1].T + to_voxels[:-1, -1]
    expected = ndimage.map_coordinates(moving.data, np.moveaxis(index, -1, 0), order=1, mode="nearest")
    expected[np.any((index < -0.5) | (index > np.array(moving.shape) - 0.5), -1)] = -1
    assert np.mean(np.abs(jaxreg.warp(moving, transform, like, fill=-1).data - expected) > 1e-4) < 1e-3

    columns = [
        (reference(field, points + step) - reference(field, points - step)) / 2e-4 for step in 1e-4 * np.eye(ndim)
    ]
    volumes = np.linalg.det(np.stack(columns, -1)) * np.linalg.det(matrix)
    np.testing.assert_allclose(jaxreg.jacobian_determinant(transform, like).data, volumes, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.uint8, np.int64, np.uint64, np.float64, bool])
def test_labels_keep_their_type_and_values(dtype):
    like, values = support.image(2), np.array([3, 2**24 + 1, 2**40 + 1]).astype(dtype)
    labels = like.replace(data=values[np.digitize(like.data, [0.2, 0.6])])
    warped = jaxreg.warp_labels(labels, support.linear(2), like).data
    assert warped.dtype == dtype
    assert set(np.unique(warped)) == set(values)


@pytest.mark.parametrize("interpolation", ["nearest", "linear", "cubic"])
def test_extra_axes_are_carried_along(interpolation):
    image = support.image(2)
    colour = image.replace(data=image.data[..., None] * np.array([1, 2, 3], np.float32))
    warped = np.asarray(jaxreg.warp(colour, support.linear(2), image, interpolation=interpolation).data)
    np.testing.assert_allclose(warped[..., 2], 3 * warped[..., 0], atol=1e-5)
    limit = {"nearest": 0.02, "linear": 0.004, "cubic": 0.0003}[interpolation]
    assert np.abs(warped[..., 0] - support.image(2, support.linear(2)).data).mean() < limit


def test_warping_works_in_bounded_memory():
    def temporary(rows):
        arguments = (support.image(3), support.random_field(3), np.eye(4), 0.0, (rows, 256, 256), 1, None)
        return (
            jax.jit(warping._resample, static_argnums=(4, 5, 6))
            .lower(*arguments)
            .compile()
            .memory_analysis()
            .temp_size_in_bytes
        )

    assert temporary(512) - temporary(128) <= 4 * (512 - 128) * 256**2  # One copy of the output at most.


@FIELDS
def test_inverse_returns_to_the_start(ndim, degree):
    transform = compose(
        support.random_field(ndim, degree, 5.0 if degree == 3 else 2.0), support.linear(ndim, (0, 0, 2.0), stretch=1.3)
    )
    points = support.points(ndim, 3000, radius=40)
    assert jaxreg.certify(transform).ok
    np.testing.assert_allclose(transform.inverse()(transform(points)), points, atol=2e-3)
    assert transform.inverse().residual(transform(points)).max() < 1e-3
    assert transform.inverse().inverse() is transform


def test_inverse_is_differentiable(x64):
    field, points = support.random_field(2), support.points(2).astype(float)

    @jax.jit
    def function(coefficients):
        return jnp.sum(jnp.sin(field.replace(coefficients=coefficients).inverse()(points) / 9))

    start = field.coefficients.astype(float)
    direction = np.random.default_rng(0).normal(size=start.shape)
    assert support.taylor_order(function, jax.grad(function)(start), start, direction) == pytest.approx(2, abs=0.1)


def test_dimensions_must_agree():
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 3\)"):
        support.linear(3)(np.zeros((4, 2)))
    with pytest.raises(ValueError, match="transform is 3D, but the image is 2D"):
        jaxreg.warp(support.image(2), support.linear(3), support.image(2))


@pytest.mark.parametrize("interpolation", ["linear", "cubic"])
def test_points_on_the_borders_of_cells_read_the_right_one(interpolation):
    noise = support.image(3).replace(data=np.random.default_rng(0).random(support.SHAPES[3], np.float32))
    np.testing.assert_allclose(
        jaxreg.warp(noise, np.eye(4), noise, interpolation=interpolation).data, noise.data, atol=1e-4
    )


def test_det_j_of_a_chain_has_a_gradient_by_its_field(x64):
    like, field = support.image(2, shape=(9, 8), dtype=np.float64), support.random_field(2)

    @jax.jit
    def total(coefficients):
        chain = compose(field.replace(coefficients=coefficients), field.replace(coefficients=0.5 * coefficients))
        return jnp.log(jaxreg.jacobian_determinant(chain, like).data).sum()

    start = field.coefficients.astype(np.float64)
    direction = np.random.default_rng(1).normal(size=start.shape)
    assert support.taylor_order(total, jax.grad(total)(start), start, direction) == pytest.approx(2, abs=0.1)


def test_smooth_labels_keep_wide_values_and_agree_under_jit():
    image, turn = support.image(2), support.linear(2)
    small = image.replace(data=np.int32(4 * image.data))
    wide = image.replace(data=small.data.astype(np.int64) << 40)
    np.testing.assert_array_equal(jaxreg.warp_labels(wide, np.eye(3), wide, smooth=True).data, wide.data)
    wanted = jaxreg.warp_labels(small, turn, image, smooth=True).data
    np.testing.assert_array_equal(jaxreg.warp_labels(wide, turn, image, smooth=True).data >> 40, wanted)
    traced = jax.jit(lambda labels, turn: jaxreg.warp_labels(labels, turn, image, smooth=True).data)(small, turn)
    assert np.mean(np.asarray(traced) != wanted) < 1e-3
