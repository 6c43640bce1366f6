"""Fitting a linear map, or a coarse deformation, by the squared correlation of each patch.

A patch pulls only as hard as it matches, so tissue that one image lacks has no say.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.backend.kernels import kernel
from jaxreg.image import geometry
from jaxreg.start.patches import Patches, match, read_target
from jaxreg.start.prior import DISTINCT
from jaxreg.start.views import FLAT

_STEPS = 8
"""The most steps at one scale. None is longer than a sample, so a fit reaches about the width of a patch."""
_SETTLED = 0.03
"""A step of fewer samples than this ends its scale: the next one sees that much itself."""
_STIFFNESS = 0.035
"""Against scaling and shear. A patch scores up to 1, so a clear match overrules it."""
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


def _pulls(patches: Patches, scale: Array, matrix: Array, bends: Array) -> tuple[Array, Array]:
    """Return each patch's Gauss-Newton Hessian and force, for a move in the source that is measured in samples."""
    target = read_target(patches, scale, matrix, bends, slopes=True)
    share, products, (own, other) = match(len(patches.origin), patches.values[scale, 0], *target)
    along, slope = products[1, 2:], products[0, 1] / other
    gain = share * slope / own / (share.sum() + 1)
    forces = gain[None] * (products[0, 2:] - slope[None] * along)
    hessians = products[2:, 2:] - along[:, None] * along[None] / other[None, None]
    axes = (patches.to_target @ matrix)[:-1, :-1] * patches.steps[scale]
    return jnp.einsum("ia,ijp,jb->abp", axes, (gain * slope / _GAIN)[None, None] * hessians, axes), axes.T @ forces


def _normal_equations(patches: Patches, scale: Array, matrix: Array) -> tuple[Array, Array]:
    """Return the Hessian and the force, for a step that moves the source's points by A x / radius + b samples."""
    hessians, forces = _pulls(patches, scale, matrix, jnp.zeros_like(patches.centres))
    places = jnp.concatenate([patches.centres / patches.radius, jnp.ones_like(patches.centres[:1])])
    hessian = jnp.einsum("ijp,klp->ikjl", hessians, places[:, None] * places[None])
    return hessian.reshape(matrix[:-1].size, -1), (forces @ places.T).ravel()


def _step(patches: Patches, scale: Array, matrix: Array, locks: Array) -> tuple[Array, Array]:
    """Return the next matrix, and the length of the step to it."""
    ndim, dtype, step = len(patches.origin), matrix.dtype, patches.steps[scale]
    hessian, force = _normal_equations(patches, scale, matrix)
    projections, linear, unit = _projections(ndim).astype(dtype), matrix[:-1, :-1], step / patches.radius
    size = abs(geometry.determinant(linear)) ** (1 / ndim)
    strain = linear.T @ linear / (2 * size**2) + (jnp.log(size) - 0.5) * np.eye(ndim, dtype=dtype)
    pull, locked = _STIFFNESS * projections[1:].sum(0), jnp.tensordot(locks, projections, 1)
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
    """Fit rigidly at the scale `first`, and then as the model allows at that and each finer one.

    `locks` is 1 for each of rotation, scaling and shear that must not change.
    """

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        number, matrix = state
        scale = first - 1 + number // _STEPS
        rigid = (scale < first) & np.array([False, True, True])
        matrix, length = _step(patches, jnp.maximum(scale, first), matrix, jnp.where(rigid, 1, locks))
        return jnp.where(length < _SETTLED, (number // _STEPS + 1) * _STEPS, number + 1), matrix

    return jax.lax.while_loop(lambda x: x[0] < (len(patches.steps) + 1 - first) * _STEPS, step, (0 * first, matrix))[1]


@kernel(small=True, hot=True)
def bend_patches(patches: Patches, matrix: Array) -> Array:
    """Return how far each patch moves before a matrix in a smooth deformation. The finest scale is left to judge it."""
    squares = (patches.centres**2).sum(0)
    apart = squares[:, None] + squares[None] - 2 * patches.centres.T @ patches.centres
    near = jnp.exp(-apart / (2 * (DISTINCT * patches.radius) ** 2))

    def step(bends: Array, scale: Array) -> tuple[Array, None]:
        hessians, forces = _pulls(patches, scale, matrix, bends)
        stiffness = jnp.trace(hessians) @ near
        move = jnp.nan_to_num(forces @ near / (stiffness + FLAT * stiffness.mean())[None])
        return bends + patches.steps[scale] * jnp.clip(move, -1, 1), None

    scales = np.repeat(np.arange(len(patches.steps) - 1, dtype=np.int32), _STEPS // 2)
    return jax.lax.scan(step, jnp.zeros_like(patches.centres), jnp.asarray(scales))[0]
