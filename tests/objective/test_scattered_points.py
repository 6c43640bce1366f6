import jax
import numpy as np
import pytest
from scipy import ndimage

from jaxreg.image.interpolation import interpolate
from jaxreg.objective.models.point_splines import at_points


@pytest.mark.parametrize(("shape", "degree"), [((6, 5), 3), ((4, 7), 1), ((5, 4, 6), 3), ((3, 4, 2), 1)])
def test_a_spline_at_points_is_scipys_and_its_gradient_is_the_adjoint(x64, shape, degree):
    rng, margin = np.random.default_rng(0), degree // 2
    (field, other), forces = rng.normal(size=(2, len(shape), *shape)), rng.normal(size=(len(shape), 40))
    knots = [np.r_[margin, n - 1 - margin, rng.uniform(margin, n - 1 - margin, 38)] for n in shape]

    def expected(field):
        return np.array([ndimage.map_coordinates(u, knots, order=degree, prefilter=False) for u in field])

    @jax.jit
    def evaluate(field, knots):
        values, backward = jax.vjp(lambda field: at_points(field, knots, degree), field)
        return values, backward(forces)[0]

    values, gradient = evaluate(field, knots)
    np.testing.assert_allclose(values, expected(field), atol=1e-12)
    assert np.vdot(gradient, other) == pytest.approx(np.vdot(forces, expected(other)))


@pytest.mark.parametrize("shape", [(7, 5), (4, 1, 6)])
def test_the_lookup_of_far_points_is_scipys(x64, shape):
    rng = np.random.default_rng(0)
    data, points = rng.normal(size=shape), [rng.uniform(-1, n, (1, 50)) for n in shape]
    moves = list(rng.normal(size=np.shape(points)))
    value, slope = jax.jit(lambda x: jax.jvp(lambda x: interpolate(data, x, far=True), (x,), (moves,)))(points)
    here, ahead = (
        ndimage.map_coordinates(data, np.add(points, step * np.array(moves)), order=1, mode="nearest")
        for step in (0, 1e-7)
    )
    np.testing.assert_allclose(value, here, atol=1e-12)
    np.testing.assert_allclose(slope, (ahead - here) / 1e-7, atol=1e-5)
