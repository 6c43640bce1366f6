"""Steering how XLA's CPU back end fuses loops."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxreg.backend.choice import is_numpy


def fuse_outputs(outputs: Sequence[Array]) -> Sequence[Array]:
    """Return arrays of one shape unchanged, but where they are lowered for a CPU, compute them in one loop.

    The CPU back end does not fuse a loop that has several outputs: it writes what they share, such as the eight
    corners of a trilinear lookup, to memory. A variadic reduction is the one loop with several results that it
    does emit. So each output is stacked on zeros, and the stacks are summed together.

    It also stores its outputs once. XLA may otherwise repeat a computation in two loops that round differently, and a
    coordinate on a cell's border would get its index from one cell and its weights from the other.
    """
    return list(outputs) if is_numpy(*outputs) else _fuse.bind(*outputs)


def _unchanged(*outputs: Any) -> list[Any]:
    return list(outputs)


def _sums_in_one_loop(*terms: Array) -> list[Array]:
    zeros = [jnp.zeros((), x.dtype) for x in terms]
    return jax.lax.reduce(list(terms), zeros, lambda a, b: [x + y for x, y in zip(a, b, strict=True)], (0,))


def fused_sums(terms: Sequence[Array]) -> list[Array]:
    """Sum arrays of one shape over their first axis. A CPU takes one loop, which is vectorised if the axis is short."""
    return jax.lax.platform_dependent(*terms, cpu=_sums_in_one_loop, default=lambda *own: [x.sum(0) for x in own])


def _one_reduction(*outputs: Array) -> list[Array]:
    return _sums_in_one_loop(*(jnp.stack([x, jnp.zeros_like(x)]) for x in outputs))


def _transposed(cotangents: Sequence[Any], *outputs: Any) -> list[Any]:
    return [x if ad.is_undefined_primal(output) else None for x, output in zip(cotangents, outputs, strict=True)]


def _batched(outputs: Sequence[Array], axes: Sequence[int | None]) -> tuple[Sequence[Array], list[int]]:
    leading = [x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(outputs, axes, strict=True)]
    return _fuse.bind(*jnp.broadcast_arrays(*leading)), [0] * len(outputs)


# A primitive, since a second derivative inside a loop loses a `custom_jvp`, and JAX then fails on the reduction.
_fuse = core.Primitive("fuse_outputs")
_fuse.multiple_results = True
_fuse.def_impl(_unchanged)
_fuse.def_abstract_eval(_unchanged)
ad.primitive_jvps[_fuse] = lambda primals, tangents: (_fuse.bind(*primals), list(tangents))
ad.primitive_transposes[_fuse] = _transposed
batching.primitive_batchers[_fuse] = _batched
mlir.register_lowering(_fuse, mlir.lower_fun(_unchanged))
mlir.register_lowering(_fuse, mlir.lower_fun(_one_reduction), platform="cpu")


def as_index(whole: Array) -> Array:
    """Make whole numbers from 0 to 2²³ unsigned. XLA does not vectorise its own conversion, which saturates."""
    if is_numpy(whole) or whole.dtype != np.float32:
        return whole.astype(np.int32).astype(np.uint32)
    return jax.lax.bitcast_convert_type(jax.lax.stop_gradient(whole) + 2.0**23, jnp.uint32) & np.uint32(2**23 - 1)
