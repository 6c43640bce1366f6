"""Vector algebra on pytrees."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxreg.backend.arrays import float_type, namespace
from jaxreg.backend.ops import vdot

Params = Any
"""Any pytree of floating-point arrays."""


def each(function: Callable[..., Any], *trees: Params) -> Params:
    """`jax.tree.map`, without its cost for a lone NumPy array, which Python's loops pass many times a step."""
    return function(*trees) if isinstance(trees[0], np.ndarray) else jax.tree.map(function, *trees)


def scalar_type(a: Params) -> np.dtype:
    """Return the type of the numbers that describe a whole tree: that of its widest leaf, and at least float32."""
    return float_type(*jax.tree.leaves(a))


def _like(factor: Any, leaf: Any) -> Any:
    """Return a number in a leaf's type, so that the leaves of a tree of mixed precision each keep their own."""
    return factor.astype(leaf.dtype) if isinstance(factor, jax.Array) and hasattr(leaf, "dtype") else factor


def dot(a: Params, b: Params) -> Array:
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return vdot(a, b)
    dtype = scalar_type((a, b))
    products = jax.tree.leaves(jax.tree.map(lambda x, y: vdot(x, y, dtype), a, b))
    return functools.reduce(jnp.add, products) if products else jnp.zeros((), dtype)


def norm(a: Params) -> Array:
    square = dot(a, a)
    return namespace(square).sqrt(square)


def scale(factor: ArrayLike, a: Params) -> Params:
    return each(lambda x: _like(factor, x) * x, a)


def add(a: Params, b: Params, factor: ArrayLike = 1.0) -> Params:
    """Return a + factor * b."""
    if isinstance(factor, float) and factor == 1:
        return each(operator.add, a, b)
    return each(lambda x, y: x + _like(factor, y) * y, a, b)


def subtract(a: Params, b: Params) -> Params:
    return each(operator.sub, a, b)


def multiply(a: Params, b: Params) -> Params:
    return each(operator.mul, a, b)


def zeros_like(a: Params) -> Params:
    return jax.tree.map(namespace(a).zeros_like, a)


def largest(a: Params) -> Array:
    xp = namespace(a)
    return xp.max(xp.stack([xp.max(x).astype(scalar_type(a)) for x in jax.tree.leaves(a)] or [full(a, -np.inf)]))


def size(a: Params) -> int:
    return sum(x.size for x in jax.tree.leaves(a))


def full(a: Params, value: ArrayLike) -> Array:
    """Return `value` in the `scalar_type` of the tree."""
    return namespace(a, value).asarray(value).astype(scalar_type(a))


def random_normal(key: Array, like: Params) -> Params:
    leaves, structure = jax.tree.flatten(like)
    keys = jax.random.split(key, len(leaves))
    return jax.tree.unflatten(
        structure, [jax.random.normal(k, x.shape, x.dtype) for k, x in zip(keys, leaves, strict=True)]
    )


def divide(a: ArrayLike, b: Array) -> Array:
    """Return a / b where b is positive and zero elsewhere, with finite gradients. A NaN stays one."""
    if isinstance(a, np.floating) and isinstance(b, np.floating):  # Python's loops divide several times a step.
        return np.result_type(a, b).type(0) if b <= 0 else a / b  # type: ignore[return-value]
    xp = namespace(a, b)
    return xp.where(b <= 0, 0, a / xp.where(b <= 0, 1, b))
