"""Steering how XLA's CPU back end fuses loops."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.core.arrays import namespace


def together(outputs: Sequence[Array]) -> Sequence[Array]:
    """Return arrays of one shape unchanged, but where they are lowered for a CPU, compute them in one loop.

    The CPU back end does not fuse a loop that has several outputs: it writes what they share, such as the eight
    corners of a trilinear lookup, to memory. A variadic reduction is the one loop with several results that it
    does emit. So each output is stacked on zeros, and the stacks are summed together.

    It also stores its outputs once. XLA may otherwise repeat a computation in two loops that round differently, and a
    coordinate on a cell's border would get its index from one cell and its weights from the other.
    """
    return list(outputs) if namespace(*outputs) is np else _together(list(outputs))


@jax.custom_jvp
def _together(outputs: list[Array]) -> list[Array]:
    return jax.lax.platform_dependent(outputs, cpu=_one_reduction, default=list)


def _one_reduction(outputs: list[Array]) -> list[Array]:
    stacks = [jnp.stack([x, jnp.zeros_like(x)]) for x in outputs]
    zeros = [jnp.zeros((), x.dtype) for x in outputs]
    return jax.lax.reduce(stacks, zeros, lambda a, b: [x + y for x, y in zip(a, b, strict=True)], (0,))


_together.defjvp(lambda primals, tangents: (_together(primals[0]), list(tangents[0])))


def as_index(whole: Array) -> Array:
    """Make whole numbers from 0 to 2²³ unsigned. XLA does not vectorise its own conversion, which saturates."""
    if namespace(whole) is np or whole.dtype != np.float32:
        return whole.astype(np.int32).astype(np.uint32)
    return jax.lax.bitcast_convert_type(jax.lax.stop_gradient(whole) + 2.0**23, jnp.uint32) & np.uint32(2**23 - 1)
