"""Linear solves with a matrix known by its products."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxreg.backend.arrays import namespace
from jaxreg.core import trees
from jaxreg.core.trees import Params
from jaxreg.optim.problem import PROBES, Curvature, Operator

DENSE_LIMIT = 64
"""Up to this many parameters a matrix is formed and factored. Beyond it, conjugate gradients solve."""


def dense(product: Operator, like: Params) -> tuple[Array, Callable[[Array], Params]]:
    """Return the matrix of a symmetric operator, and the function that turns a flat vector into a pytree."""
    flat, unravel = ravel_pytree(like)
    matrix = jax.lax.map(lambda v: ravel_pytree(product(unravel(v)))[0], jnp.eye(flat.size, dtype=flat.dtype))
    return (matrix + matrix.T) / 2, unravel


def diagonal(curvature: Curvature, like: Params) -> Params:
    """Return the diagonal: as given, from the dense matrix, or by Hutchinson's estimate."""
    if curvature.diagonal is not None:
        return curvature.diagonal()
    if trees.size(like) <= DENSE_LIMIT:
        matrix, unravel = dense(curvature.product, like)
        return unravel(jnp.diag(matrix))

    def probe(index: Array, total: Params) -> Params:
        signs = jax.tree.map(jnp.sign, trees.random_normal(jax.random.key(index), like))
        return trees.add(total, trees.multiply(signs, curvature.product(signs)), 1 / PROBES)

    return jax.lax.fori_loop(0, PROBES, probe, trees.zeros_like(like))


def absolute_inverse(matrix: Array) -> Array:
    """Invert a symmetric matrix with each eigenvalue made positive, leaving out its null space."""
    xp = namespace(matrix)
    scale = xp.sqrt(trees.divide(1.0, xp.abs(matrix).diagonal() + 1e-12 * xp.abs(matrix).max()))
    scale = xp.outer(scale, scale)
    values, vectors = xp.linalg.eigh(matrix * scale)
    values = xp.abs(values)
    inverse = trees.divide(1.0, xp.where(values <= 10 * xp.finfo(values.dtype).eps * values.max(), 0, values))
    return scale * ((vectors * inverse[None]) @ vectors.T)


class _Iterate(NamedTuple):
    solution: Params
    residual: Params
    direction: Params
    energy: Array
    first_energy: Array
    decrease: Array
    passes: Array
    running: Array


def conjugate_gradient(
    product: Operator,
    target: Params,
    precondition: Operator,
    tolerance: Array | float,
    iterations: Array | int,
    progress: Array | float = 0.0,
) -> Params:
    """Solve H x = target by preconditioned conjugate gradients, from zero.

    It stops at a direction without positive curvature, so the result is always a descent direction. It also
    stops after an iteration that lowers the quadratic by less than `progress` times the mean of all so far.
    """

    def iterate(old: _Iterate) -> _Iterate:
        first = old.passes == 0
        scaled = precondition(old.residual)
        energy = trees.dot(old.residual, scaled)
        first_energy = jnp.where(first, energy, old.first_energy)
        direction = trees.add(scaled, old.direction, trees.divide(energy, old.energy))
        image = product(direction)
        curvature = trees.dot(direction, image)
        step = trees.divide(energy, jnp.where(first, jnp.abs(curvature), curvature))
        passes, decrease = old.passes + 1, old.decrease + step * energy
        running = (curvature > 0) & (energy > tolerance**2 * first_energy) & (passes < iterations)
        running &= passes.astype(energy.dtype) * step * energy >= progress * decrease
        solution, residual = trees.add(old.solution, direction, step), trees.add(old.residual, image, -step)
        return _Iterate(solution, residual, direction, energy, first_energy, decrease, passes, running)

    zero, zeros = trees.full(target, 0), trees.zeros_like(target)
    start = _Iterate(zeros, target, zeros, zero, zero, zero, jnp.int32(0), jnp.array(True))
    return jax.lax.while_loop(lambda state: state.running, iterate, start).solution


def solver(
    curvature: Curvature, like: Params, tolerance: Array | float, iterations: Array | int, progress: Array | float = 0.0
) -> Operator:
    """Return v -> H⁻¹ v: exact for a few parameters, by conjugate gradients for many."""
    if trees.size(like) <= DENSE_LIMIT:
        matrix, unravel = dense(curvature.product, like)
        inverse = absolute_inverse(matrix)
        return lambda vector: unravel(inverse @ ravel_pytree(vector)[0])
    precondition = curvature.solver() if curvature.solver is not None else lambda vector: vector
    return lambda vector: conjugate_gradient(curvature.product, vector, precondition, tolerance, iterations, progress)
