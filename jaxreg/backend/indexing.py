"""Reading a table's rows, and adding into them, with a batch folded into the offsets.

Under `vmap`, JAX gives a gather a second index, which XLA's CPU back end stores, and then does not vectorise. Laying
the members' tables end to end keeps one index, and takes half the time.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir


def read_rows(table: Array, offsets: Array) -> Array:
    """Return `table[offsets]`, for unsigned offsets that lie within it."""
    return _read.bind(jnp.asarray(table), jnp.asarray(offsets))


def add_rows(rows: Array, offsets: Array, size: int) -> Array:
    """The adjoint of `read_rows`: return the table of `size` rows in which each is the sum of those at its offset."""
    return _add.bind(jnp.asarray(rows), jnp.asarray(offsets), size=size)


def _gather(table: Array, offsets: Array) -> Array:
    return table.at[offsets].get(mode="promise_in_bounds")


def _scatter(rows: Array, offsets: Array, size: int) -> Array:
    return jnp.zeros((size, *rows.shape[offsets.ndim :]), rows.dtype).at[offsets].add(rows, mode="promise_in_bounds")


def _batch_first(operands: Sequence[Array], axes: Sequence[Any]) -> list[Array]:
    count = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    return [batching.bdim_at_front(x, axis, count) for x, axis in zip(operands, axes, strict=True)]


def _fits(offsets: Array, size: int) -> bool:
    return offsets.dtype == np.uint32 and len(offsets) * size < 2**31


def _end_to_end(offsets: Array, size: int) -> Array:
    return offsets + np.uint32(size) * jax.lax.broadcasted_iota(np.uint32, offsets.shape, 0)


def _read_batched(operands: Sequence[Array], axes: Sequence[Any]) -> tuple[Array, int]:
    if axes[0] is None:
        return _read.bind(*operands), axes[1]
    tables, offsets = _batch_first(operands, axes)
    if not _fits(offsets, size := tables.shape[1]):
        return jax.vmap(_gather)(tables, offsets), 0
    return _read.bind(tables.reshape(len(tables) * size, *tables.shape[2:]), _end_to_end(offsets, size)), 0


def _add_batched(operands: Sequence[Array], axes: Sequence[Any], size: int) -> tuple[Array, int]:
    rows, offsets = _batch_first(operands, axes)
    if not _fits(offsets, size):
        return jax.vmap(_scatter, (0, 0, None))(rows, offsets, size), 0
    tables = _add.bind(rows, _end_to_end(offsets, size), size=len(rows) * size)
    return tables.reshape(len(rows), size, *tables.shape[1:]), 0


def _linear_primitive(name: str, function: Any, shape: Any, transpose: Any, batched: Any) -> core.Primitive:
    primitive = core.Primitive(name)
    primitive.def_impl(function)
    primitive.def_abstract_eval(lambda x, offsets, **size: x.update(shape=shape(x, offsets, **size), weak_type=False))
    ad.defjvp(primitive, lambda tangent, _, offsets, **size: primitive.bind(tangent, offsets, **size), None)
    ad.primitive_transposes[primitive] = lambda pull, x, offsets, **_: [
        transpose(ad.instantiate_zeros(pull), offsets, x.aval),
        None,
    ]
    batching.primitive_batchers[primitive] = batched
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    return primitive


_read = _linear_primitive(
    "read_rows",
    _gather,
    lambda table, offsets: (*offsets.shape, *table.shape[1:]),
    lambda rows, offsets, table: add_rows(rows, offsets, table.shape[0]),
    _read_batched,
)
_add = _linear_primitive(
    "add_rows",
    _scatter,
    lambda rows, offsets, size: (size, *rows.shape[offsets.ndim :]),
    lambda table, offsets, _: read_rows(table, offsets),
    _add_batched,
)
