"""`jaxreg.Cost`, against closed forms, SciPy and Taylor remainders."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree
from scipy import ndimage

import jaxreg
from jaxreg import Cost, constraints, metrics
from jaxreg.regularizers import Bending, Elastic, Membrane, TotalVariation
from jaxreg.transforms import Affine, BSpline, DisplacementField, Inverse, Transform, Velocity, compose
from tests import support

METRICS = ["ssd", "ncc", "lncc", "ngf", "mi", "mind"]


class Network(Transform):
    """One hidden layer."""

    inner: jax.Array
    outer: jax.Array

    def __call__(self, points):
        return points + jnp.tanh(points @ self.inner / 30) @ self.outer


class Opaque(Transform):
    """Hides what a transform is, so that it must be sampled."""

    hidden: Transform

    def __call__(self, points):
        return self.hidden(points)


def shaken(field, amplitude, dtype=np.float64):
    noise = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=field.coefficients.shape), [1] * field.ndim + [0]
    )
    return field.replace(coefficients=(amplitude * noise / noise.std()).astype(dtype))


def transform_of(kind, like):
    ndim, rng = like.ndim, np.random.default_rng(3)
    spline, oblique = shaken(BSpline.identity(like, 20.0), 1.5), shaken(support.random_field(ndim), 1.5)
    return {
        "affine": lambda: support.linear(ndim),
        "bspline": lambda: spline,
        "oblique": lambda: oblique.replace(outside="zero"),
        "dense": lambda: shaken(DisplacementField.identity(like), 0.5),
        "velocity": lambda: Velocity(spline, 4),
        "chain": lambda: compose(spline, support.linear(ndim), oblique),
        "inverse": lambda: Inverse(oblique),
        "network": lambda: Network(rng.normal(size=(ndim, 5)), rng.normal(size=(5, ndim))),
    }[kind]()


KINDS = ["affine", "bspline", "oblique", "dense", "velocity", "chain", "inverse", "network"]


def check_taylor(cost, transform):
    """The step is so short that few samples cross a kink, and downhill, where the curvature stands above rounding."""
    evaluate = jax.jit(jax.value_and_grad(lambda t, cost: (cost(t), cost.terms(t)), has_aux=True))
    flat, unravel = ravel_pytree(transform)
    (value, terms), gradient = evaluate(unravel(flat), cost)
    gradient = np.asarray(ravel_pytree(gradient)[0])
    assert np.abs(gradient).max() > 1e-6 and sum(terms.values()) == pytest.approx(float(value))
    direction = -np.sign(gradient) * np.random.default_rng(1).uniform(0.5, 1, len(flat))
    steps = np.array([2, 1]) * (1e-6 if isinstance(transform, Affine | jaxreg.transforms.Composed) else 3e-5)
    order = support.taylor_order(lambda x: evaluate(unravel(x), cost)[0][0], gradient, flat, direction, steps)
    assert order == pytest.approx(2, abs=0.1)
    return terms


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("metric", METRICS)
def test_taylor_remainder_of_each_metric_and_transform(x64, metric, kind):
    fixed, moving = support.pair(2, support.wave, np.float64)
    check_taylor(Cost(fixed, moving, metric, interpolation="cubic"), transform_of(kind, fixed))


@pytest.mark.parametrize(
    ("ndim", "kind", "constraint", "drawn"),
    [
        (2, "chain", constraints.JacobianRange(0.98, 1.02), False),
        (3, "velocity", constraints.NoFolding(0.99), True),
        (2, "network", constraints.VolumePreserving(), True),
        (2, "dense", constraints.JacobianFloor(0.99), False),
    ],
)
def test_taylor_remainder_with_every_term(x64, ndim, kind, constraint, drawn):
    pair, points = support.pair(ndim, support.wave, np.float64), np.float64(support.points(ndim, 9))
    cost = Cost(
        *pair,
        metrics.LNCC(global_weight=0.5),
        Elastic(0.1) + TotalVariation(0.1),
        pair[0].data > 0.1,
        moving_mask=pair[1].data < 0.8,
        constraint=constraint,
        landmarks=(points, support.wave(points)),
        labels=[np.uint8(4 * x.data) for x in pair],
        also=[[np.cos(3 * x.data) for x in pair]] if kind == "dense" else None,
    )
    cost, transform = cost.draw(jax.random.key(0), 500) if drawn else cost, transform_of(kind, pair[0])
    terms = check_taylor(cost, transform)
    assert sorted(terms) == ["constraint", "labels", "landmarks", "metric", "regularizer"] and min(terms.values()) > 0


@pytest.mark.parametrize(("ndim", "kind"), [(2, kind) for kind in KINDS] + [(3, "bspline"), (3, "oblique")])
def test_ssd_is_what_scipy_finds_at_the_transforms_own_points(ndim, kind):
    fixed, moving = support.pair(ndim, support.wave)
    transform, mask = transform_of(kind, fixed), fixed.data > 0.4
    world = np.asarray(transform(support.world(fixed.shape, fixed.affine)))
    index = np.moveaxis(world @ (to_index := np.linalg.inv(moving.affine))[:-1, :-1].T + to_index[:-1, -1], -1, 0)
    expected = np.mean(mask * (ndimage.map_coordinates(moving.data, index, order=1) - fixed.data) ** 2) / 2
    assert Cost(fixed, moving, "ssd", None, mask, normalize=False)(transform) == pytest.approx(expected, rel=1e-3)


def test_storage_order_units_and_missing_voxels():
    fixed, moving = support.pair(2, support.wave)
    spline, mask = transform_of("bspline", fixed), np.indices(fixed.shape)[0] > 20
    expected = Cost(fixed, moving, "ssd", Bending(), mask).terms(spline)
    reindex = np.array([[0, -1, fixed.shape[0] - 1], [1, 0, 0], [0, 0, 1]])
    turned = jaxreg.Image(7 + 90 * np.where(mask, fixed.data, np.nan)[::-1].T, fixed.affine @ reindex)
    found = Cost(turned, moving.replace(data=7 + 90 * moving.data), "ssd", Bending()).terms(spline)
    np.testing.assert_allclose(list(found.values()), list(expected.values()), rtol=1e-3)


def test_leaving_the_moving_image_is_no_match():
    cost = Cost(*support.pair(2, None), "ssd")
    assert cost(Affine.translation([500, 0])) > 100 * cost(Affine.identity(2))


def test_optax_moves_the_coefficients_and_neither_grid_nor_last_row():
    fixed, moving = support.pair(2, support.wave)
    plain = BSpline(np.zeros((10, 10, 2), np.float32), BSpline.identity(fixed, 15.0).affine)
    cost, adam = Cost(fixed, moving, "lncc", Bending(0.1)), optax.adam(0.2)
    slopes = jax.grad(cost)(compose(plain, support.linear(2)))
    assert not slopes.parts[0].affine.any() and not slopes.parts[1].matrix[-1].any() and slopes.parts[1].matrix.any()

    def step(_, carry):
        updates, state = adam.update(jax.grad(cost)(carry[0]), carry[1])
        return optax.apply_updates(carry[0], updates), state

    with jax.numpy_dtype_promotion("standard"):  # Adam's own.
        found = jax.lax.fori_loop(0, 150, step, (plain, adam.init(plain)))[0]
    np.testing.assert_array_equal(found.affine, np.float32(plain.affine))
    assert support.error(found, support.wave, 2) < 0.25 * support.error(plain, support.wave, 2)


def test_it_is_built_and_differentiated_under_jit_and_vmap():
    fixed, moving = support.pair(2, support.wave)
    other = support.image(2, affine=support.oblique(fixed.shape, (0, 0, 0.5)))
    moves = shaken(DisplacementField.identity(fixed), 0.5, np.float32).coefficients

    def loss(weight, like, moving, u):
        return Cost(like, moving, "lncc", Membrane(weight))(Velocity(DisplacementField.from_voxels(u, like), 3))

    stack = jax.tree.map(lambda *x: np.stack(x), fixed, other)
    values, (by_weight, by_image) = jax.jit(jax.vmap(jax.value_and_grad(loss, (0, 2)), (None, 0, None, None)))(
        0.5, stack, moving, moves
    )
    for like, value, slope in zip((fixed, other), values, by_weight, strict=True):
        terms = Cost(like, moving, "lncc", Membrane(0.5)).terms(Velocity(DisplacementField.from_voxels(moves, like), 3))
        np.testing.assert_allclose([value, slope], [sum(terms.values()), 2 * terms["regularizer"]], rtol=1e-4)
    assert np.isfinite(by_image.data).all() and by_image.data.any() and not by_image.affine.any()


def test_forward_and_second_derivatives(x64):
    fixed, moving = support.pair(2, support.wave, np.float64)
    cost, spline = Cost(fixed, moving, "ssd", Bending(), interpolation="cubic"), transform_of("bspline", fixed)
    start, direction = spline.coefficients, np.random.default_rng(0).normal(size=spline.coefficients.shape)

    def value(x):
        return cost(Velocity(spline.replace(coefficients=x), 2))

    derivatives = jax.jit(lambda x: jax.jvp(jax.value_and_grad(value), (x,), (direction,)))
    (_, gradient), (slope, product) = derivatives(start)
    assert jax.jit(lambda x: jax.jvp(value, (x,), (direction,))[1])(start) == pytest.approx(float(slope))
    assert slope == pytest.approx(float(np.sum(gradient * direction)))
    np.testing.assert_allclose((derivatives(start + 1e-8 * direction)[0][1] - gradient) / 1e-8, product, atol=1e-8)


@pytest.mark.parametrize(("ndim", "metric"), [(2, "ssd"), (2, "lncc"), (3, "lncc"), (2, "ngf")])
def test_draws_average_to_the_cost_and_its_gradient(ndim, metric):
    fixed, moving = support.pair(ndim, support.wave)
    cost, spline = Cost(fixed, moving, metric, None, fixed.data > 0.2), transform_of("bspline", fixed)
    draws = jax.jit(lambda keys: jax.lax.map(lambda key: jax.value_and_grad(cost.draw(key, 600))(spline), keys))
    (values, slopes), (value, slope) = draws(jax.random.split(jax.random.key(0), 200)), jax.value_and_grad(cost)(spline)
    assert values.std() > 0 and values.mean() == pytest.approx(float(value), rel=0.05)
    assert np.linalg.norm(slopes.coefficients.mean(0) - slope.coefficients) < 0.1 * np.linalg.norm(slope.coefficients)


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_users_transform_is_charged_as_its_closed_form_says(x64, ndim):
    class Parabola(Transform):
        curvature: float

        def __call__(self, points):
            return points.at[..., 0].add(self.curvature / 2 * (points[..., 0] - 30) ** 2)

    image = jaxreg.Image(support.image(ndim, dtype=float).data, np.diag([2.0] * ndim + [1]))
    cost = Cost(image, image, "ssd", Bending(3.0), constraint=constraints.JacobianFloor(1.0))
    slopes = 0.01 * (2 * np.arange(size := image.shape[0]) - 30)
    penalty = 10 / 2 * np.mean(np.minimum(slopes, 0) ** 2)
    whole, drawn = cost.terms(Parabola(0.01)), cost.draw(jax.random.key(0)).terms(Parabola(0.01))
    assert whole["regularizer"] == pytest.approx(3 * 0.02**2 / 2 * (size - 2) / size, rel=0.01)
    assert drawn["regularizer"] == pytest.approx(3 * 0.02**2 / 2, rel=0.02)
    assert [whole["constraint"], drawn["constraint"]] == pytest.approx([penalty, penalty], rel=0.15)


def test_a_field_is_charged_as_sampling_it_would_and_an_affine_is_not():
    fixed, moving = support.pair(2, None)
    spline = jaxreg.transforms.approximate(
        Network(np.float32([[3, 1], [-1, 2]]), np.float32([[4, 0], [1, -5]])), fixed, 2.0
    )
    half = fixed.replace(data=np.indices(fixed.shape)[1] > 30)
    cost = Cost(fixed, moving, "ssd", Membrane(), constraint=constraints.JacobianFloor(0.9, exempt=half))
    own, sampled = cost.terms(spline), cost.terms(Opaque(spline))
    assert own["constraint"] > 0 and list(own.values()) == pytest.approx(list(map(float, sampled.values())), rel=0.15)
    assert cost.terms(support.linear(2, stretch=0.5))["regularizer"] == 0
    assert cost.terms(compose(spline, support.linear(2)))["regularizer"] == pytest.approx(float(own["regularizer"]))


def test_mistakes_are_named():
    fixed, moving = support.pair(2, None)
    cost = Cost(fixed, moving)
    for error, words, call in [
        (ValueError, "Did you mean 'lncc'", lambda: Cost(fixed, moving, "lnc")),
        (TypeError, "Regularizer instance", lambda: Cost(fixed, moving, "ssd", Bending)),
        (ValueError, "is empty", lambda: Cost(fixed, moving, fixed_mask=0 * fixed.data)),
        (ValueError, "normalize=True", lambda: Cost(fixed, 255 * moving.data, "mi", normalize=False)),
        (TypeError, "takes a Transform", lambda: cost(np.eye(3))),
        (ValueError, "is 3D", lambda: cost(Affine.identity(3))),
        (TypeError, "random key", lambda: cost.draw(0)),
        (ValueError, "one key", lambda: cost.draw(jax.random.split(jax.random.key(0)))),
        (ValueError, "least-squares metric", lambda: jaxreg.optim.GaussNewton().minimize(cost, Affine.identity(2))),
        (ValueError, "restricts an Affine", lambda: cost.problem(support.random_field(2), "rigid")),
    ]:
        with pytest.raises(error, match=words):
            call()
