"""Vector algebra on pytrees."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

Params = Any
"""Any pytree of floating-point arrays."""


def dot(a: Params, b: Params) -> Array:
    # A product and a sum, because XLA's CPU back end runs `vdot` three times slower.
    return jax.tree.reduce(jnp.add, jax.tree.map(lambda x, y: jnp.sum(x * y), a, b))


def norm(a: Params) -> Array:
    return jnp.sqrt(dot(a, a))


def scale(factor: ArrayLike, a: Params) -> Params:
    return jax.tree.map(lambda x: factor * x, a)


def add(a: Params, b: Params, factor: ArrayLike = 1.0) -> Params:
    """Return a + factor * b."""
    return jax.tree.map(lambda x, y: x + factor * y, a, b)


def subtract(a: Params, b: Params) -> Params:
    return jax.tree.map(jnp.subtract, a, b)


def multiply(a: Params, b: Params) -> Params:
    return jax.tree.map(jnp.multiply, a, b)


def zeros_like(a: Params) -> Params:
    return jax.tree.map(jnp.zeros_like, a)


def where(condition: Array, a: Params, b: Params) -> Params:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def largest(a: Params) -> Array:
    return jnp.max(jnp.stack([jnp.max(x) for x in jax.tree.leaves(a)]))


def size(a: Params) -> int:
    return sum(x.size for x in jax.tree.leaves(a))


def full(a: Params, value: ArrayLike) -> Array:
    """Return `value` in the floating-point type of the tree."""
    return jnp.asarray(value).astype(jax.tree.leaves(a)[0].dtype)


def random_normal(key: Array, like: Params) -> Params:
    leaves, structure = jax.tree.flatten(like)
    keys = jax.random.split(key, len(leaves))
    return jax.tree.unflatten(
        structure, [jax.random.normal(k, x.shape, x.dtype) for k, x in zip(keys, leaves, strict=True)]
    )


def divide(a: ArrayLike, b: Array) -> Array:
    """Return a / b where b is positive and zero elsewhere, with finite gradients. A NaN stays one."""
    return jnp.where(b <= 0, 0, a / jnp.where(b <= 0, 1, b))
