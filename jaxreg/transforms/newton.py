"""Solving T(x) = y at many points at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.backend.kernels import kernel
from jaxreg.image.geometry import cofactors, determinant, join

_ITERATIONS = 60
CHUNK = 2048  # Small, because a chunk iterates until its slowest point has converged.


class _State(NamedTuple):
    points: Array
    error: Array
    direction: Array
    step: Array
    passes: Array


def _newton_step(function: Callable[[Array], Array], points: Array, targets: Array) -> tuple[Array, Array]:
    """Return the residual, and the Newton direction. Where the Jacobian is singular, the steepest one."""
    mapped, tangent = jax.linearize(function, points)
    residual, ndim = mapped - targets, points.shape[-1]
    columns = jax.vmap(lambda axis: tangent(jnp.broadcast_to(axis, points.shape)))(jnp.eye(ndim, dtype=points.dtype))
    rows = [[columns[j, :, i] for j in range(ndim)] for i in range(ndim)]
    volume, minors = determinant(rows), cofactors(rows)
    size = jnp.sum(columns**2, (0, 2))
    regular = jnp.abs(volume) > 1e-6 * (size / ndim) ** (ndim / 2)
    exact = join([sum(minors[i][j] * residual[:, i] for i in range(ndim)) for j in range(ndim)])  # type: ignore[misc]
    steepest = jnp.sum(columns * residual[None], -1).T / (size[:, None] + 1e-30)
    return residual, jnp.where(regular[:, None], exact / jnp.where(regular, volume, 1)[:, None], steepest)


def _iterate(transform: Any, targets: Array) -> Array:
    start = transform._guess_inverse(targets)
    resolution = 2 * jnp.finfo(targets.dtype).eps * jnp.max(jnp.nan_to_num(jnp.abs(start) + jnp.abs(targets)))

    def attempt(old: _State) -> _State:
        trial = old.points - old.step * old.direction
        residual, direction = _newton_step(transform, trial, targets)
        error = jnp.linalg.norm(residual, axis=-1, keepdims=True)
        better = error < old.error
        kept = [jnp.where(better, new, last) for new, last in zip((trial, error, direction), old, strict=False)]
        step = jnp.where(better, jnp.minimum(1, 2 * old.step), old.step / 3)
        return _State(kept[0], kept[1], kept[2], step, old.passes + 1)

    def moving(state: _State) -> Array:
        unsettled = (state.error > resolution) & (jnp.abs(state.step * state.direction) > resolution)
        return (state.passes == 0) | (jnp.any(unsettled) & (state.passes < _ITERATIONS))

    ones = jnp.ones_like(start[:, :1])
    state = _State(start, ones * jnp.inf, jnp.zeros_like(start), ones, jnp.int32(0))
    return jax.lax.while_loop(moving, attempt, state).points


@jax.custom_jvp
def _root(transform: Any, targets: Array) -> Array:
    return _iterate(transform, targets)


@_root.defjvp
def _root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The implicit function theorem: J dx = dy - dT.
    (transform, targets), (transform_tangent, target_tangent) = primals, tangents
    points = _root(transform, targets)
    moved = jax.jvp(lambda t: t(points), (transform,), (transform_tangent,))[1]
    inverse = jnp.linalg.inv(jax.vmap(jax.jacfwd(transform))(points))
    return points, jnp.sum(inverse * (target_tangent - moved)[:, None], -1)


@kernel(small=True)
def solve_chunk(transform: Any, targets: Array) -> Array:
    """Return the points that the transform carries to `targets`. Steps that do not lower the error are cut."""
    return _root(transform, targets)
