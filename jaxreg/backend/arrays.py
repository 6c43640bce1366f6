"""Array code that is written once, and runs in NumPy on concrete values and in JAX under a trace.

XLA compiles a program for each shape, at 20 ms or more a loop. NumPy compiles nothing, and is as fast on matrix
products and on small arrays. So a function takes its operations from `xp = namespace(its arguments)`.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg.backend.choice import HOST_TYPES, is_numpy, runs_on_host
from jaxreg.backend.forks import is_forked

_ALIGNMENT = 64
"""JAX takes a NumPy array without copying it if its address is a multiple of this."""


def namespace(*values: Any) -> Any:
    """Return `jax.numpy` if any leaf of the values is a JAX array or a tracer, and otherwise `numpy`."""
    return np if is_numpy(*values) else jnp


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def may_hold(condition: Any) -> bool:
    """Whether a condition is true, or is traced and so might be. Work that only matters if it holds can test this."""
    return is_traced(condition) or bool(condition)


def concrete(array: Any) -> Any:
    """Return an array as NumPy's, on any device, unless it is traced."""
    return array if is_traced(array) else np.asarray(array)


def to_host(tree: Any) -> Any:
    """View a tree's JAX arrays as NumPy ones, if it `runs_on_host`. That copies nothing."""
    if not runs_on_host(tree):
        return tree
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, np.ndarray | jax.Array) else x, tree)


def to_device(tree: Any) -> Any:
    """Turn NumPy leaves into JAX arrays, compiling nothing. Under an outer `jit` they stay concrete."""
    if is_forked():  # Copying a large array would wait for a thread.
        return tree
    with jax.ensure_compile_time_eval():
        return jax.tree.map(lambda x: jax.device_put(x) if isinstance(x, HOST_TYPES) else x, tree)


def stop_gradient(tree: Any) -> Any:
    """Stop gradients, without turning concrete values into new arrays."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf, tree)


def float_type(*arrays: Any) -> np.dtype:
    """Return float64 if an array has it and JAX allows it, and otherwise float32."""
    double = any(getattr(array, "dtype", None) == np.float64 for array in arrays)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if double else np.float32))


def cast(tree: Any, dtype: Any) -> Any:
    """Turn every leaf that is a floating-point number into an array of `dtype`."""

    def convert(leaf: Any) -> Any:
        floating = isinstance(leaf, float) or (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating))
        return namespace(leaf).asarray(leaf, dtype) if floating else leaf

    return jax.tree.map(convert, tree)


def aligned(shape: tuple[int, ...], dtype: Any, *, zeroed: bool = True) -> np.ndarray:
    """Return a new array that a compiled program can read where it lies. Pages that nothing touches take no memory."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = (np.zeros if zeroed else np.empty)(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)
