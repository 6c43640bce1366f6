"""Linear operators that act along one axis at a time, as products with small matrices."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.backend.adjoints import linear_map
from jaxreg.backend.choice import is_numpy
from jaxreg.backend.ops import matmul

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
    stack = matrix.astype(array.dtype).reshape(-1, *matrix.shape[-2:])
    shape = (*array.shape[:axis], stack.shape[1], *array.shape[axis + 1 :])
    on_host = is_numpy(matrix, array)
    if on_host and len(stack) == 1 and stack.shape[2] > 2 * _BLOCK and array.size * shape[axis] > _WORTH_BANDING:
        return _banded(stack[0], array.reshape(math.prod(shape[:axis]), array.shape[axis], -1)).reshape(shape)
    if axis == array.ndim - 1:
        return matmul(array.reshape(len(stack), -1, array.shape[-1]), stack.swapaxes(1, 2)).reshape(shape)
    blocks = array.reshape(len(stack), math.prod(array.shape[:axis]) // len(stack), array.shape[axis], -1)
    if on_host:
        return (stack[:, None] @ blocks).reshape(shape)
    return matmul(jnp.broadcast_to(stack[:, None], (*blocks.shape[:2], *stack.shape[1:])), blocks).reshape(shape)


def apply_with_adjoint(matrix: Any, array: Array, axis: int) -> Array:
    """`apply_along` under a trace, with the faster adjoint of `separable_each`."""
    shape = list(array.shape)
    shape[axis] = len(matrix)
    forward, adjoint = (lambda both, x, n=n: apply_along(both[n], x, axis) for n in (0, 1))
    return linear_map(forward, adjoint, (matrix, matrix.T), array, shape)


def mix_components(matrix: Any, field: Any) -> Array:
    """Multiply the vectors along a field's first axis by a matrix. XLA fuses the sums, and would not a product."""
    if is_numpy(matrix, field):
        return apply_along(matrix, field, 0)
    return jnp.stack([functools.reduce(jnp.add, map(jnp.multiply, row, jnp.unstack(field))) for row in matrix])


def nonzero_columns(matrix: np.ndarray) -> slice:
    """Return the range of a matrix's columns that holds all its non-zero entries."""
    used = np.flatnonzero(matrix.reshape(-1, matrix.shape[-1]).any(0))
    return slice(int(used[0]), int(used[-1]) + 1) if len(used) else slice(0, 1)


def _banded(matrix: np.ndarray, blocks: Any) -> Any:
    """Multiply along the middle axis, leaving out the zeros beside each few rows of the matrix."""
    result = np.empty((len(blocks), len(matrix), blocks.shape[2]), blocks.dtype)
    starts = np.arange(0, len(matrix), _BLOCK)
    used = np.logical_or.reduceat(matrix != 0, starts)
    for start, low, high in zip(starts, used.argmax(1), used.shape[1] - used[:, ::-1].argmax(1), strict=True):
        rows, band = slice(start, start + _BLOCK), slice(low, high)
        if blocks.shape[2] == 1:
            np.matmul(blocks[:, band, 0], matrix[rows, band].T.copy(), out=result[:, rows, 0])
        else:
            np.matmul(matrix[rows, band], blocks[:, band], out=result[:, rows])
    return result


def separable(matrices: Sequence[Any], array: Array) -> Array:
    """Apply one matrix to each of the last axes, with the innermost axis handled while the array is smallest."""
    axes = range(-len(matrices), 0)
    growing = math.prod(m.shape[-2] for m in matrices) >= math.prod(array.shape[-len(matrices) :])
    for axis in reversed(axes) if growing else axes:
        array = apply_along(matrices[axis], array, axis)
    return array


def separable_each(stacks: Sequence[Any], array: Array) -> Array:
    """Apply several `separable` operators to one array. Their results lie along a new first axis.

    The adjoint is written out, as autodiff's transposed products run at half speed.
    """
    if is_numpy(stacks, array):
        return separable(stacks, np.broadcast_to(array, (len(stacks[0]), *array.shape)))  # type: ignore[arg-type]
    matrices = list(stacks), [stack.swapaxes(1, 2) for stack in stacks]
    shape = (len(stacks[0]), *array.shape[: -len(stacks)], *(stack.shape[1] for stack in stacks))
    return linear_map(_spread, _gather, matrices, array, shape)


def _spread(matrices: tuple[list[Array], list[Array]], array: Array) -> Array:
    return separable(matrices[0], jnp.broadcast_to(array, (len(matrices[0][0]), *array.shape)))


def _gather(matrices: tuple[list[Array], list[Array]], forces: Array) -> Array:
    return functools.reduce(jnp.add, jnp.unstack(separable(matrices[1], forces)))
