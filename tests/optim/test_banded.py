import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxreg.optim import banded


@pytest.mark.parametrize(("shape", "reach"), [((2, 4, 9), 3), ((3, 6, 7, 2), 2), ((2, 3, 2), 3)])
def test_the_factor_solves_as_numpy_does(x64, shape, reach):
    rng, size = np.random.default_rng(0), np.prod(shape)
    places = np.indices(shape).reshape(len(shape), -1)[1:]
    near = (np.abs(places[:, :, None] - places[:, None]) <= reach).all(0)
    matrix = rng.normal(size=(size, size))
    matrix = near * (matrix + matrix.T)
    matrix += (0.1 - np.linalg.eigvalsh(matrix)[0]) * np.eye(size)
    target = rng.normal(size=shape)

    def solve(vector):
        return banded.cholesky_solver(lambda v: (matrix @ v.reshape(-1)).reshape(shape), vector, reach)(vector)

    found = jax.jit(solve)(jnp.asarray(target))
    np.testing.assert_allclose(found.ravel(), np.linalg.solve(matrix, target.ravel()), atol=1e-9)
