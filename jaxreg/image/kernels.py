"""Helpers that keep XLA's loops fast and their memory bounded."""

import functools
import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.image.geometry import is_traced

Function = TypeVar("Function", bound=Callable[..., Any])
Value = TypeVar("Value")

SLAB_SIZE = 1 << 17
"""How many points one step of a slab loop holds."""
_ROW = 64

UNDERSTUDY: ContextVar[Callable[..., Any] | None] = ContextVar("understudy", default=None)
"""While it is set, kernels hand it their compiled function and their arguments instead of running."""


def kernel(*static_argnames: str) -> Callable[[Function], Function]:
    """Compile a function with full-precision matrix products, which accelerators do not use by default."""

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def precise(*args: Any, **kwargs: Any) -> Any:
            with jax.default_matmul_precision("highest"):
                return function(*args, **kwargs)

        compiled = jax.jit(precise, static_argnames=static_argnames)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            understudy = UNDERSTUDY.get()
            return compiled(*args, **kwargs) if understudy is None else understudy(compiled, *args, **kwargs)

        call.lower = compiled.lower  # type: ignore[attr-defined]
        return cast(Function, call)

    return decorate


def rarely(condition: Any, change: Callable[..., Value], value: Value, *arguments: Any) -> Value:
    """Return `change(value, *arguments)` if the condition holds, and otherwise `value`.

    Unless the condition is traced, `change` is compiled only once it is needed. A rehearsal, which has only the
    condition's shape, leaves it out.
    """
    if is_traced(condition):
        return jax.lax.cond(condition, lambda: change(value, *arguments), lambda: value)
    return change(value, *arguments) if isinstance(condition, Array) and condition else value


@jax.custom_jvp
def together(outputs: Sequence[Array]) -> Sequence[Array]:
    """Return arrays of one shape unchanged, but make XLA compute them in one loop.

    The CPU back end does not fuse a loop that has several outputs: it writes what they share, such as the eight
    corners of a trilinear lookup, to memory. A variadic reduction is the one loop with several results that it
    does emit. So each output is stacked on zeros, and the stacks are summed together.

    It also stores its outputs once. XLA may otherwise repeat a computation in two loops that round differently, and a
    coordinate on a cell's border would get its index from one cell and its weights from the other.
    """
    if jax.default_backend() != "cpu":
        return list(outputs)
    stacks = [jnp.stack([x, jnp.zeros_like(x)]) for x in outputs]
    zeros = [jnp.zeros((), x.dtype) for x in outputs]
    return jax.lax.reduce(stacks, zeros, lambda a, b: [x + y for x, y in zip(a, b, strict=True)], (0,))


together.defjvp(lambda primals, tangents: (together(primals[0]), list(tangents[0])))


def slab_rows(shape: Sequence[int], size: int = SLAB_SIZE) -> int:
    """Return how many rows along the first axis make a slab of about `size` points, evenly."""
    slabs = math.ceil(shape[0] / max(1, size // math.prod(shape[1:])))
    return math.ceil(shape[0] / slabs)


def map_slabs(function: Callable[..., Any], *arrays: Array, rows: int) -> Any:
    """Apply a function that keeps the first axis to `rows` rows of the arrays at a time, and join its results."""
    count = len(arrays[0])
    if count <= rows:
        return function(*arrays)
    padded = [jnp.pad(x, [(0, -count % rows)] + [(0, 0)] * (x.ndim - 1), mode="edge") for x in arrays]
    slabs = [x.reshape(-1, rows, *x.shape[1:]) for x in padded]
    results = jax.lax.map(lambda slab: jax.checkpoint(function, prevent_cse=False)(*slab), slabs)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], results)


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
    if axis == array.ndim - 1:
        return jnp.matmul(array.reshape(len(stack), -1, array.shape[-1]), stack.swapaxes(1, 2)).reshape(shape)
    blocks = array.reshape(len(stack), math.prod(array.shape[:axis]) // len(stack), array.shape[axis], -1)
    return (jnp.broadcast_to(stack[:, None], (*blocks.shape[:2], *stack.shape[1:])) @ blocks).reshape(shape)


def separable(matrices: Sequence[Any], array: Array) -> Array:
    """Apply one matrix to each of the last axes, with the innermost axis handled while the array is smallest."""
    axes = range(-len(matrices), 0)
    growing = math.prod(m.shape[-2] for m in matrices) >= math.prod(array.shape[-len(matrices) :])
    for axis in reversed(axes) if growing else axes:
        array = apply_along(matrices[axis], array, axis)
    return array


def separable_each(stacks: Sequence[Any], array: Array) -> Array:
    """Apply several `separable` operators to one array. Their results lie along a new first axis.

    The adjoint is written out, as autodiff's transposed products run at half speed. So it has a reverse derivative
    alone, and only in `array`.
    """
    return _separable_each(list(stacks), [stack.swapaxes(1, 2) for stack in stacks], array)


def _forward(stacks: list[Any], transposes: list[Any], array: Array) -> Array:
    return separable(stacks, jnp.broadcast_to(array, (len(stacks[0]), *array.shape)))


_separable_each = jax.custom_vjp(_forward)
_separable_each.defvjp(
    lambda stacks, transposes, array: (_forward(stacks, transposes, array), transposes),
    lambda transposes, forces: (None, None, functools.reduce(jnp.add, jnp.unstack(separable(transposes, forces)))),
)


def compact(selected: Array) -> tuple[Array, Array]:
    """Return the indices of a vector's true entries, followed by zeros, and their number."""
    # A running sum in rows, by a product with a triangle, compiles and runs faster than one long `cumsum`.
    rows = jnp.pad(selected, (0, -len(selected) % _ROW)).reshape(-1, _ROW).astype(jnp.float32)
    within = (rows @ np.triu(np.ones((_ROW, _ROW), np.float32))).astype(jnp.int32)
    ends = jnp.cumsum(within[:, -1], dtype=jnp.int32)
    rank = (within + (ends - within[:, -1])[:, None]).reshape(-1)[: len(selected)]
    index = jnp.arange(len(selected), dtype=jnp.int32)
    return jnp.zeros_like(index).at[jnp.where(selected, rank - 1, len(index))].set(index, mode="drop"), ends[-1]
