"""Fitting a linear map by the squared correlation of each patch: rigid first, then with a prior on its strain.

A patch pulls only as hard as it matches, so tissue that one image lacks has no say.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.backend.kernels import kernel
from jaxreg.image import geometry
from jaxreg.start.patches import Patches, match

_SCALES = np.repeat([0, 1, 2], [10, 7, 9]).astype(np.int32)
"""The scale of each step."""
_RIGID = 6
"""So many steps are rigid, whatever the model."""
COARSE, FINE = 0, 17
"""Where a fit may begin. The coarse scales reach far, but can mistake one of a head's layers for another."""
_SETTLED = 0.03
"""After a step of fewer samples than this, the rest of the steps of its kind are left out."""
_ENDS = np.array([_RIGID, *np.cumsum(np.bincount(_SCALES))], np.int32)
_PRIOR = (0.02, 0.05)
"""The stiffness against scaling and against shear. A patch scores up to 1, so a clear match overrules them."""
_GAIN = 1.6
"""Gauss-Newton steps fall short where patches match in part."""


def _solve(matrix: Array, vector: Array) -> Array:
    """Solve a positive definite system by elimination, which needs no library when a program is loaded."""

    def eliminate(row: Array, rows: Array) -> Array:
        pivot = rows[row] / rows[row, row]
        return (rows - jnp.outer(rows[:, row], pivot)).at[row].set(pivot)

    return jax.lax.fori_loop(0, len(vector), eliminate, jnp.concatenate([matrix, vector[:, None]], 1))[:, -1]


@functools.cache
def _projections(ndim: int) -> np.ndarray:
    """Return the projections of a flattened d by d+1 step onto its rotation, its scaling and its shear."""
    linear = np.eye(ndim * (ndim + 1)).reshape(-1, ndim, ndim + 1)[..., :-1]
    turn = (linear - linear.swapaxes(1, 2)) / 2
    size = np.trace(linear, axis1=1, axis2=2)[:, None, None] * np.eye(ndim) / ndim
    return np.pad([turn, size, linear - turn - size], [(0, 0)] * 3 + [(0, 1)]).reshape(3, len(linear), -1)


def _normal_equations(patches: Patches, scale: Array, matrix: Array) -> tuple[Array, Array]:
    """Return the Hessian and the force, for a step that moves the source's points by A x / radius + b samples."""
    found = match(patches, scale, matrix, jnp.zeros_like(patches.centres[:, :1]), sloped=True)
    slopes, (own, other) = jnp.stack(found.slopes), found.variances
    along, slope = (slopes * found.target[None]).sum(1), found.covariance / other
    gain = found.share * slope / own / (found.share.sum() + 1)
    forces = gain[None] * ((slopes * found.source[None]).sum(1) - slope[None] * along)
    stiffness = (slopes[:, None] * slopes[None]).sum(2) - along[:, None] * along[None] / other[None, None]

    axes = (patches.to_target @ matrix)[:-1, :-1] * patches.steps[scale]
    places = jnp.concatenate([patches.centres / patches.radius, jnp.ones_like(patches.centres[:1])])
    hessian = jnp.einsum("ijp,klp->ikjl", (gain * slope)[None, None] * stiffness, places[:, None] * places[None])
    hessian = jnp.einsum("ia,ikjl,jb->akbl", axes, hessian, axes).reshape(matrix[:-1].size, -1)
    return hessian / _GAIN, (axes.T @ forces @ places.T).ravel()


def _step(patches: Patches, scale: Array, matrix: Array, locks: Array) -> tuple[Array, Array]:
    """Return the next matrix, and the length of the step to it."""
    ndim, dtype, step = len(patches.origin), matrix.dtype, patches.steps[scale]
    hessian, force = _normal_equations(patches, scale, matrix)
    projections, linear, unit = _projections(ndim).astype(dtype), matrix[:-1, :-1], step / patches.radius
    size = abs(geometry.determinant(linear)) ** (1 / ndim)
    strain = linear.T @ linear / (2 * size**2) + (jnp.log(size) - 0.5) * np.eye(ndim, dtype=dtype)
    pull, locked = np.tensordot(_PRIOR, projections[1:], 1).astype(dtype), jnp.tensordot(locks, projections, 1)
    damping = (1e-3 * jnp.trace(hessian) / len(force) + 1e-7) * np.eye(len(force), dtype=dtype)
    free = np.eye(len(force), dtype=dtype) - locked
    force = free @ (force - unit * pull @ jnp.pad(strain, [(0, 0), (0, 1)]).ravel())
    move = free @ _solve(free @ (hessian + unit**2 * pull) @ free + damping, force)
    move = jnp.nan_to_num(move / jnp.maximum(1, jnp.linalg.norm(move))).reshape(ndim, -1)

    # The exponential keeps a rigid step rigid.
    turn, identity = unit * move[:, :-1], np.eye(ndim + 1, dtype=dtype)
    change = geometry.homogeneous(turn, step * move[:, -1] - turn @ patches.origin).at[-1, -1].set(0)
    exponential = functools.reduce(lambda rest, n: identity + change @ rest / n, (4, 3, 2, 1), identity)
    return matrix @ exponential, jnp.linalg.norm(move)


@kernel(small=True, hot=True)
def fit_patches(patches: Patches, matrix: Array, locks: Array, first: Array) -> Array:
    """Take the steps from `first` on. `locks` is 1 for each of rotation, scaling and shear that must not change."""

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        number, matrix = state
        rigid = (number < _RIGID) & np.array([False, True, True])
        matrix, length = _step(patches, jnp.asarray(_SCALES)[number], matrix, jnp.where(rigid, 1, locks))
        return jnp.where(length < _SETTLED, jnp.where(number < _ENDS, _ENDS, _ENDS[-1]).min(), number + 1), matrix

    return jax.lax.while_loop(lambda state: state[0] < _ENDS[-1], step, (first, matrix))[1]
