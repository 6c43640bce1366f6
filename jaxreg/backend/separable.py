"""Linear operators that act along one axis at a time, as products with small matrices."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.backend.adjoints import linear_map
from jaxreg.backend.bands import is_dense
from jaxreg.backend.blocks import Blocks
from jaxreg.backend.choice import is_numpy

_BLOCK = 16
"""How many rows of a banded matrix NumPy multiplies by at once."""
_WORTH_BANDING = 4_000_000
"""Below this many multiplications, finding the band takes longer than it saves."""


def along(vector: Any, axis: int, ndim: int) -> Array:
    """Shape a vector to broadcast along one axis of an `ndim`-dimensional array."""
    return vector.reshape([-1 if a == axis % ndim else 1 for a in range(ndim)])


def apply_along(matrix: Any, array: Array, axis: int) -> Array:
    """Multiply every line of `array` along `axis` by a matrix, with no transposition of the array.

    A stack of matrices goes with the array's first axis.
    """
    axis %= array.ndim
    shape = (*array.shape[:axis], matrix.shape[-2], *array.shape[axis + 1 :])
    if not is_dense(matrix):
        blocks = array.reshape(math.prod(matrix.shape[:-2]), -1, array.shape[axis], math.prod(shape[axis + 1 :]))
        return matrix.astype(array.dtype).apply(blocks).reshape(shape)
    return (_on_host if is_numpy(matrix, array) else _by_xla)(matrix.astype(array.dtype), array, axis).reshape(shape)


def _on_host(matrix: Any, array: Any, axis: int) -> Any:
    stack, before = matrix.reshape(-1, *matrix.shape[-2:]), math.prod(array.shape[:axis])
    if len(stack) == 1 and stack.shape[2] > 2 * _BLOCK and array.size * stack.shape[1] > _WORTH_BANDING:
        blocks, lines = Blocks(stack[0], math.ceil(stack.shape[1] / _BLOCK)), array.reshape(before, stack.shape[2], -1)
        return blocks.along_last(lines[..., 0]) if lines.shape[2] == 1 else blocks.along_middle(lines)
    if axis == array.ndim - 1:
        return array.reshape(len(stack), -1, array.shape[-1]) @ stack.swapaxes(1, 2)
    return stack[:, None] @ array.reshape(len(stack), before // len(stack), array.shape[axis], -1)


def _by_xla(matrix: Any, array: Array, axis: int) -> Array:
    """It is one product, with as few operations around it as can be, since each adds to the time to compile."""
    count, before = math.prod(matrix.shape[:-2]), math.prod(array.shape[:axis])
    stack, size = matrix.reshape(count, *matrix.shape[-2:]), array.shape[axis]
    if axis == array.ndim - 1:
        return jax.lax.dot_general(array.reshape(count, -1, size), stack, (((2,), (2,)), ((0,), (0,))), "highest")
    if before > count:
        stack = jax.lax.broadcast_in_dim(stack, (count, before // count, *stack.shape[1:]), (0, 2, 3))
    stack, blocks = stack.reshape(before, -1, size), array.reshape(before, size, -1)
    return jax.lax.dot_general(stack, blocks, (((2,), (1,)), ((0,), (0,))), "highest")


def apply_with_adjoint(matrix: Any, array: Array, axis: int) -> Array:
    """`apply_along` under a trace, with the faster adjoint of `separable_each`."""
    shape = list(array.shape)
    shape[axis] = matrix.shape[0]
    forward, adjoint = (lambda both, x, n=n: apply_along(both[n], x, axis) for n in (0, 1))
    return linear_map(forward, adjoint, (matrix, matrix.mT), array, shape)


def mix_components(matrix: Any, field: Any) -> Array:
    """Multiply the vectors along a field's first axis by a matrix. XLA fuses the sums, and would not a product."""
    if is_numpy(matrix, field):
        return apply_along(matrix, field, 0)
    return jnp.stack([functools.reduce(jnp.add, map(jnp.multiply, row, jnp.unstack(field))) for row in matrix])


def separable(matrices: Sequence[Any], array: Array) -> Array:
    """Apply one matrix to each of the last axes, with the innermost axis handled while the array is smallest."""
    axes = range(-len(matrices), 0)
    if not all(map(is_dense, matrices)):  # The axes may differ widely, so what shrinks most goes first.
        for axis in sorted(axes, key=lambda axis: matrices[axis].shape[-2] / array.shape[axis]):
            array = apply_along(matrices[axis], array, axis)
        return array
    if not is_numpy(matrices, array) and all(matrix.ndim == 2 for matrix in matrices):
        return _by_turning(matrices, array)
    growing = math.prod(m.shape[-2] for m in matrices) >= math.prod(array.shape[-len(matrices) :])
    for axis in reversed(axes) if growing else axes:
        array = apply_along(matrices[axis], array, axis)
    return array


def _by_turning(matrices: Sequence[Any], array: Array) -> Array:
    """Each product takes the last axis and puts its result first. XLA's library does that with no loop to compile."""
    leading = array.shape[: -len(matrices)]
    for matrix in reversed(matrices):
        rows = array.reshape(-1, matrix.shape[1])
        array = jax.lax.dot_general(matrix.astype(array.dtype), rows, (((1,), (1,)), ((), ())), "highest")
    return array.reshape(-1, math.prod(leading)).T.reshape(*leading, *map(len, matrices))


def separable_each(stacks: Sequence[Any], array: Array) -> Array:
    """Apply several `separable` operators to one array. Their results lie along a new first axis.

    The adjoint is written out, as autodiff's transposed products run at half speed.
    """
    if is_numpy(stacks, array):
        return separable(stacks, np.broadcast_to(array, (stacks[0].shape[0], *array.shape)))  # type: ignore[arg-type]
    matrices = list(stacks), [stack.mT for stack in stacks]
    shape = (stacks[0].shape[0], *array.shape[: -len(stacks)], *(stack.shape[1] for stack in stacks))
    return linear_map(_spread, _gather, matrices, array, shape)


def _spread(matrices: tuple[list[Array], list[Array]], array: Array) -> Array:
    return separable(matrices[0], jnp.broadcast_to(array, (matrices[0][0].shape[0], *array.shape)))


def _gather(matrices: tuple[list[Array], list[Array]], forces: Array) -> Array:
    return functools.reduce(jnp.add, jnp.unstack(separable(matrices[1], forces)))
