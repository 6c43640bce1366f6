"""Motion of a known kind: `along`, `keep_rigid`, and scaling by det J."""

import jax
import numpy as np
import pytest
from scipy.linalg import orthogonal_procrustes, polar

import jaxreg
from jaxreg import Level, Stage
from jaxreg.image.geometry import nearest_rotations
from jaxreg.objective.restrictions import Tied
from jaxreg.transforms import Affine
from tests import support


def axes_of(image, names):
    return image.affine[:-1, ["ijk".index(name) for name in names]]


def off_axes(moves, axes):
    moves = np.asarray(moves, np.float64)
    return np.abs(moves - moves @ axes @ np.linalg.pinv(axes)).max()


def stored_otherwise(image):
    order = [*range(1, image.ndim), 0]
    return jaxreg.Image(image.data.transpose(order), image.affine[:, [*order, -1]])


def distorted(ndim, axis="j"):
    """The truth is a pose, and then a wave along one axis of the moving image, whose axes are not in RAS order."""
    moving = stored_otherwise(support.pair(ndim, Affine.identity(ndim))[1])
    direction, pose = axes_of(moving, axis)[:, 0], support.linear(ndim)

    def truth(points):
        waves = np.sin(np.asarray(points) / 14).sum(-1, keepdims=True)
        return np.asarray(pose(points)) + 1.5 * waves * direction / np.linalg.norm(direction)

    return support.image(ndim, truth), moving, truth


@pytest.mark.parametrize(("ndim", "model"), [(2, "bspline"), (3, "bspline"), (2, "elastic")])
def test_a_deformation_keeps_to_an_axis_of_the_moving_image(ndim, model):
    fixed, moving, truth = distorted(ndim)
    result, points = jaxreg.register(fixed, moving, model, along="j-"), support.points(ndim)
    affine = result.transform.parts[1]
    assert off_axes(result.transform(points) - affine(points), axes_of(moving, "j")) < 1e-4
    assert support.error(result.transform, truth, ndim) < 0.3 * support.error(affine, truth, ndim)
    assert jaxreg.certify(result).ok


def test_the_symmetric_model_keeps_to_it_too():
    fixed, moving, truth = distorted(2, "i")
    transform, points = jaxreg.register(fixed, moving, "symmetric", along="i").transform, support.points(2)
    assert off_axes(transform(points) - transform.parts[-1](points), axes_of(moving, "i")) < 1e-3
    assert support.error(transform, truth, 2) < 0.3 * support.error(transform.parts[-1], truth, 2)


@pytest.mark.parametrize("optimizer", ["gauss-newton", "fpsgd"])
def test_other_optimisers_keep_to_it(optimizer):
    fixed, moving, truth = distorted(2)
    stage = Stage("bspline", "ssd", optimizer, [Level(1, 30 if optimizer[0] == "g" else 300, control_spacing=12.0)])
    pose, points = support.linear(2), support.points(2)
    transform = jaxreg.register(fixed, moving, [stage], initial=pose, along="j").transform
    assert off_axes(transform(points) - pose(points), axes_of(moving, "j")) < 1e-4
    assert support.error(transform, truth, 2) < 0.3 * support.error(pose, truth, 2)


@pytest.mark.parametrize(
    ("ndim", "model", "along"),
    [(2, "translation", "i"), (2, "rigid", "j"), (2, "affine", "j"), (3, "rigid", "ik"), (3, "similarity", ("i", "j"))],
)
def test_a_linear_model_keeps_to_a_line_or_a_plane(ndim, model, along):
    moving = stored_otherwise(support.image(ndim))
    axes = np.linalg.qr(axes_of(moving, along))[0]
    change = np.zeros((len(along), ndim))
    if len(along) == 2:
        change = ((1.05 if model == "similarity" else 1) * support.rotation((0, 0, 0.2), 2) - np.eye(2)) @ axes.T
    elif model == "affine":
        change += [0.06, -0.04]

    def truth(points):
        return points + (4 + (points - support.CENTRE[:ndim]) @ change.T) @ axes.T

    found, points = jaxreg.register(support.image(ndim, truth), moving, model, along=along), support.points(ndim)
    assert off_axes(found.transform(points) - points, axes) < 1e-4
    assert support.error(found.transform, truth, ndim) < 0.05


def test_a_linear_fit_is_not_undone_for_a_fraction_of_a_voxel():
    truth = Affine.translation([-0.8, 3.9])
    assert support.error(jaxreg.register(support.image(2, truth), support.image(2), "rigid").transform, truth, 2) < 0.03


def test_what_lies_off_the_axis_is_left_alone():
    fixed, moving = support.pair(2, support.linear(2, (0, 0, 0.03), (2, 2, 0)))
    points = support.points(2)
    found = jaxreg.solve(jaxreg.plan(fixed, moving, "affine", along="i"), fixed, moving).transform(points) - points
    assert off_axes(found, axes_of(moving, "i")) < 1e-4 and np.abs(found).max() > 1


def bones(ndim):
    """Return two balls as labels, and a smooth map that turns and shifts each differently."""
    centres = support.CENTRE[:ndim] + np.array([[-19.0, 2, 0], [19, -3, 0]])[:, :ndim]
    poses = [
        Affine.rigid([0.1, 0, turn][2 * (ndim == 2) :], shift[:ndim], centre)
        for turn, shift, centre in zip((0.2, -0.15), ([1, 3, -1], [2, -2, 1]), centres, strict=True)
    ]

    def truth(points):
        share = np.clip((points[..., :1] - support.CENTRE[0] + 9) / 18, 0, 1)
        share = share**2 * (3 - 2 * share)
        return (1 - share) * np.asarray(poses[0](points)) + share * np.asarray(poses[1](points))

    like = support.image(ndim)
    world = support.world(like.shape, like.affine)
    inside = [np.linalg.norm(world - centre, axis=-1) < 8 for centre in centres]
    return like.replace(data=np.uint8(7 * inside[0] + 200 * inside[1])), [world[x] for x in inside], truth


def bending(transform, points):
    """Return how far a transform leaves some points from their best rigid fit."""
    before, after = (x - x.mean(0) for x in (points, np.asarray(transform(points), np.float64)))
    return np.abs(before @ orthogonal_procrustes(before, after)[0] - after).max()


@pytest.mark.parametrize(
    ("ndim", "model", "as_mask"), [(2, "bspline", True), (2, "elastic", False), (3, "bspline", False)]
)
def test_each_region_moves_as_a_body(ndim, model, as_mask):
    labels, regions, truth = bones(ndim)
    (fixed, clean), errors = support.pair(ndim, truth), []
    for seed in range(3):
        moving = clean.replace(data=clean.data + np.float32(np.random.default_rng(seed).normal(0, 0.02, clean.shape)))
        free = jaxreg.register(fixed, moving, model).transform
        held = jaxreg.register(fixed, moving, model, keep_rigid=labels.data > 0 if as_mask else labels).transform
        assert all(bending(held, points) < 1e-3 and bending(free, points) > 0.05 for points in regions)
        assert jaxreg.certify(held).ok
        errors.append([[np.linalg.norm(t(x) - truth(x), axis=1).mean() for x in regions] for t in (held, free)])
    with_bodies, without = np.moveaxis(errors, 1, 0)
    assert with_bodies.mean(0).max() < 0.3 * fixed.spacing.min()
    # In the volume the bodies are three control spacings apart, so the tissue between them pulls on both.
    assert ndim == 3 or np.all(with_bodies < 1.2 * without)


def test_total_variation_lets_a_body_turn():
    owners, field = np.zeros((9, 8), int), np.zeros((2, 9, 8), np.float32)
    owners[3:6, 2:6], field[:, 3:6, 2:6] = 1, np.random.default_rng(0).normal(size=(2, 3, 4))
    whole = jaxreg.regularizers.TotalVariation()
    spared, spacing = Tied(owners, 1).sparing(whole), np.ones(2, np.float32)
    assert spared.energy(field, spacing) == pytest.approx(0, abs=1e-7) and whole.energy(field, spacing) > 0.1
    tissue = np.zeros_like(field)
    tissue[0, 7, 7] = 1
    assert spared.energy(field + tissue, spacing) == pytest.approx(float(whole.energy(tissue, spacing)), rel=1e-4)


@pytest.mark.parametrize("kind", ["along", "keep_rigid"])
def test_a_restricted_field_has_its_derivative_under_jit(kind):
    labels, regions, truth = bones(2)
    fixed, moving = support.pair(2, truth)
    stage = Stage(
        "bspline",
        "ssd",
        jaxreg.optim.LBFGS(stopping=jaxreg.optim.Stopping(0, 0, 0)),
        [Level(1, 300, control_spacing=8.0)],
        regularizer=jaxreg.regularizers.Bending(0.05) + jaxreg.regularizers.Membrane(0.01),
        constraint=False,
        interpolation="cubic",
    )
    plan = jaxreg.plan(fixed, moving, [stage], **{kind: "j" if kind == "along" else labels}, detect_padding=False)
    points = np.float32(regions[0])

    def spread(stretch):
        initial = Affine(np.eye(3, dtype=np.float32) + stretch * np.float32([[1, 0.5, 0], [-1, 0.3, 0], [0, 0, 0]]))
        ends = jaxreg.solve(plan, fixed, moving, initial=initial).transform(points)
        return (ends * np.float32(points - points.mean(0) + 1)).mean(0).sum()

    with_slope = jax.jit(jax.value_and_grad(spread))
    (low, _), (_, slope), (high, _) = (with_slope(np.float32(x)) for x in (-0.01, 0, 0.01))
    assert float(slope) == pytest.approx(float(high - low) / 0.02, rel=0.1)


def test_the_nearest_rotation_is_the_polar_factor_with_its_derivative():
    rng = np.random.default_rng(0)
    for matrix in (np.eye(3), 2 * support.rotation((1, 2, 3), 3) + 0.3 * rng.normal(size=(3, 3))):
        change = rng.normal(size=(3, 3))
        found, slope = jax.jvp(nearest_rotations, *((np.float32(x[None]),) for x in (matrix, change)))
        np.testing.assert_allclose(found[0], polar(matrix)[0], atol=1e-5)
        np.testing.assert_allclose(slope[0], (polar(matrix + 1e-6 * change)[0] - polar(matrix)[0]) / 1e-6, atol=1e-3)


def test_a_stack_of_pairs_keeps_each_to_its_own_axis():
    fixed, moving = support.pair(2, support.linear(2, (0, 0, 0), (2, 2, 0)))
    images, points = [moving, stored_otherwise(moving)], support.points(2)
    stages = [Stage("translation", "ssd", levels=[Level(1)])]
    for image, result in zip(
        images, jaxreg.register_batch(fixed, images, stages, along="i", strategy="vmap"), strict=True
    ):
        assert off_axes(result.transform(points) - points, axes_of(image, "i")) < 1e-4


@pytest.mark.parametrize("ndim", [2, 3])
def test_modulation_keeps_the_total_signal_and_the_fill(ndim):
    image, transform = (
        support.image(ndim),
        jaxreg.transforms.compose(support.random_field(ndim), support.linear(ndim, stretch=1.2)),
    )
    plain, scaled = (jaxreg.warp(image, transform, image, modulate=x, fill=-1).data for x in (False, True))
    assert (plain == -1).any() and np.array_equal(plain == -1, scaled == -1)
    assert np.maximum(scaled, 0).sum() == pytest.approx(image.data.sum(), rel=0.01)
    assert np.maximum(plain, 0).sum() < 0.8 * image.data.sum()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"along": "y"}, "names no axes"),
        ({"along": 1}, "names no axes"),
        ({"along": ""}, "names no axes"),
        ({"along": "k"}, "images are 2D"),
        ({"along": "i", "model": "rigid", "mirror": True}, "mirror cannot go with along"),
        ({"keep_rigid": np.zeros(support.SHAPES[2])}, "has 0 regions"),
        ({"keep_rigid": np.full(support.SHAPES[2], 0.5)}, "holds fractions"),
        ({"keep_rigid": np.ones((3, 4))}, "keep_rigid has the shape"),
        ({"keep_rigid": jaxreg.Image(np.ones((3, 3)), [[1, 0, 900], [0, 1, 0], [0, 0, 1]])}, "covers none"),
        ({"keep_rigid": np.ones(support.SHAPES[2]), "model": "affine"}, "belongs to the 'bspline'"),
        ({"keep_rigid": np.ones(support.SHAPES[2]), "along": "i"}, "cannot go with along"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        jaxreg.plan(support.image(2), support.image(2), **options)
