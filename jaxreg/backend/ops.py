"""The array operations that NumPy and JAX spell differently, or do best in different ways."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from jaxreg.backend.arrays import float_type
from jaxreg.backend.choice import is_numpy, runs_on_host
from jaxreg.backend.indexing import read_rows

Value = TypeVar("Value")


def with_numpy_form(numpy_form: Callable[..., Value]) -> Callable[[Callable[..., Value]], Callable[..., Value]]:
    """Decorate a JAX function, so that another with the same result takes its place when all arguments are NumPy's."""
    return lambda jax_form: lambda *arguments: (numpy_form if is_numpy(*arguments) else jax_form)(*arguments)


def cache_numbers(function: Callable[..., Value]) -> Callable[..., Value]:
    """Keep a function's latest results, for arguments that are plain numbers."""
    return with_numpy_form(functools.lru_cache(32)(function))(function)


def put(array: Any, index: Any, value: Any) -> Any:
    """Return the array with `array[index] = value`. A NumPy array is changed in place, so the caller must own it."""
    if not is_numpy(array, index, value):
        return jnp.asarray(array).at[index].set(value)
    array[index] = value
    return array


def take(flat: Any, offsets: Any) -> Any:
    """Read along the last axis at unsigned offsets, which must lie within it."""
    if is_numpy(flat, offsets):
        return flat.take(offsets, -1)
    if flat.ndim == 1:
        return read_rows(flat, offsets)
    return jnp.asarray(flat).at[..., offsets].get(mode="promise_in_bounds")


def take_scattered(flat: Any, offsets: Any, shifts: Sequence[Any]) -> list[Any]:
    """`take` at each shift from offsets that lie far apart. In a loop of their own, the cache misses overlap."""
    if is_numpy(flat, offsets):
        return [flat.take(offsets + shift) for shift in shifts]
    found = take(flat, offsets[..., None] + np.array(shifts, np.uint32).reshape(*(1,) * offsets.ndim, -1))
    found = matmul(found, np.eye(len(shifts), dtype=flat.dtype))  # It keeps XLA from fusing that loop with the next.
    return [found[..., number] for number in range(len(shifts))]


def sum_by(values: Any, groups: Any, count: int) -> Any:
    """Sum along the last axis within each of `count` groups. The groups are the first axis of the result."""
    if not is_numpy(values, groups):
        return jax.ops.segment_sum(jnp.moveaxis(values, -1, 0), groups, count)
    rows = [np.bincount(groups, row, count) for row in values.reshape(-1, len(groups))]
    return np.stack(rows, 1).astype(values.dtype).reshape(count, *values.shape[:-1])


def slice_last(array: Any, start: Any, size: int) -> Any:
    return (
        array[..., start : start + size]
        if is_numpy(array, start)
        else jax.lax.dynamic_slice_in_dim(array, start, size, -1)
    )


def unstack(array: Any, axis: int = 0) -> Sequence[Any]:
    return list(np.moveaxis(array, axis, 0) if axis else array) if is_numpy(array) else jnp.unstack(array, axis=axis)


def contiguous(array: Any) -> Any:
    """Return an array that lies in memory in the order of its axes. XLA decides that for itself."""
    return np.ascontiguousarray(array) if is_numpy(array) else array


def map_channels(function: Callable[..., Array], channels: Any, *others: Any) -> Any:
    """Stack `function(channel, *others)` for each index of the first axis."""
    if is_numpy(channels, others):
        return np.stack([function(channel, *others) for channel in channels])
    if len(channels) == 1:
        return function(channels[0], *others)[None]
    return jax.vmap(lambda channel: function(channel, *others))(channels)


def compute_where(needed: Any, function: Callable[..., Any], default: Any, *arrays: Any) -> Any:
    """Return an elementwise `function(*arrays)`, which equals `default` wherever it is not `needed`.

    NumPy computes only those elements, and writes them into `default`.
    """
    if not is_numpy(needed, arrays):
        return function(*arrays)
    index = np.nonzero(needed)
    return put(default, index, function(*jax.tree.map(lambda x: x[index], arrays)))


def matmul(first: Any, second: Any) -> Any:
    """Multiply in full precision, which an accelerator would not use outside a kernel or in a backward pass."""
    return np.matmul(first, second) if is_numpy(first, second) else jnp.matmul(first, second, precision="highest")


def vdot(first: Any, second: Any, dtype: Any = None) -> Any:
    """Return the sum of two arrays' products. XLA's CPU back end runs its own `vdot` three times as slowly."""
    if is_numpy(first, second) and dtype is None:
        return first.reshape(-1) @ second.reshape(-1)
    return jnp.sum(first * second, dtype=dtype)


def select(condition: Any, yes: Value, no: Value) -> Value:
    """Return one of two pytrees of the same shapes, by one condition."""
    if is_numpy(condition, yes, no):
        return yes if condition else no
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), yes, no)


def clamp(x: Array, top: Any) -> Array:
    """Bring numbers between zero and `top`. NaN becomes zero, so that as an index even it lies inside an array."""
    if is_numpy(x, top):
        return np.fmax(np.minimum(x, top), 0)
    x = jnp.where(x > top, top, x)
    return jnp.where(x > 0, x, 0)


def divide_whole(a: Array, b: Any) -> tuple[Any, Any]:
    """Return the quotient and the remainder. Unlike `jnp.divmod`, it spends nothing on negative numbers."""
    return np.divmod(a, b) if is_numpy(a, b) else (jax.lax.div(a, b), jax.lax.rem(a, b))


def erf(x: Any) -> Any:
    return scipy.special.erf(x) if is_numpy(x) else jax.lax.erf(x)


def largest(values: Any, count: int) -> Any:
    """Return the largest few along the last axis, in falling order. XLA sorts a whole array slowly."""
    return -np.sort(-values)[..., :count] if is_numpy(values) else jax.lax.top_k(values, count)[0]


def isin(values: Any, others: Any) -> Any:
    if is_numpy(values, others):
        return np.isin(values, np.unique(others))
    return jnp.isin(values, others, method="binary_search")


def widest_float(*arrays: Any) -> np.dtype:
    """Return float64 for NumPy's arrays, and otherwise their `float_type`."""
    return np.dtype(np.float64) if is_numpy(*arrays) else float_type(*arrays)


def shape_to_compile(rounded: tuple[int, ...], *values: Any) -> tuple[int, ...] | None:
    """Return the shape to pad some values to, so that similar sizes share programs. NumPy needs none."""
    return None if runs_on_host(*values) else rounded
