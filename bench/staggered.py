"""FAIR's elastic cost on its staggered grid, written out directly, to show what the choice of grid is worth."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.ndimage import map_coordinates

from jaxreg import Image, optim
from jaxreg.transforms import Transform


def _cost(fixed: Array, moving: Array, alpha: float, faces: list[Array]) -> Array:
    """Return SSD plus the elastic energy, for cubic voxels of size one. Component i lies on the faces normal to i."""
    index = [
        cell + (jnp.delete(u, 0, axis) + jnp.delete(u, u.shape[axis] - 1, axis)) / 2
        for axis, (cell, u) in enumerate(zip(jnp.indices(fixed.shape, fixed.dtype), faces, strict=True))
    ]
    shear = sum(jnp.sum(jnp.diff(u, axis=axis) ** 2) for u in faces for axis in range(fixed.ndim))
    divergence = sum(jnp.diff(u, axis=axis) for axis, u in enumerate(faces))
    return (jnp.sum((map_coordinates(moving, index, 1) - fixed) ** 2) + alpha * (shear + jnp.sum(divergence**2))) / 2


def reductions(fixed: Image, moving: Image, alpha: float, start: Transform, iterations: int) -> tuple[float, float]:
    """Return the cost over that of the identity: of a transform put on the faces, and after descending from there."""
    step, faces = float(fixed.spacing[0]), []
    assert np.allclose(fixed.spacing, step)
    for axis, extra in enumerate(np.eye(fixed.ndim, dtype=int)):
        points = step * (np.moveaxis(np.indices(fixed.shape + extra, np.float32), 0, -1) + (1 - extra) / 2)
        faces.append(jnp.asarray((np.asarray(start(points)) - points)[..., axis] / step, jnp.float32))
    cost = functools.partial(_cost, jnp.asarray(fixed.data), jnp.asarray(moving.data), alpha)
    identity = cost([0 * u for u in faces])
    end = optim.LBFGS(optim.Identity(), optim.Stopping(0.0, 0.0, 0.0)).minimize(cost, faces, iterations)
    return float(cost(faces) / identity), float(end.value / identity)
