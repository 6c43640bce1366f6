"""Control flow that Python runs on NumPy arrays, and XLA under a trace. Both drive the same body."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.backend import workers
from jaxreg.backend.arrays import aligned, is_traced
from jaxreg.backend.choice import is_numpy, runs_on_host
from jaxreg.backend.ops import select

Value = TypeVar("Value")

SLAB_SIZE = 1 << 17
"""How many points one step of a slab loop holds."""
_ROW = 64


def while_loop(
    running: Callable[[Value], Any],
    step: Callable[[Value], Value],
    state: Value,
    watch: Callable[[Value, Value], None] | None = None,
) -> Value:
    """Like `lax.while_loop`. A state without JAX arrays is stepped by Python, which Ctrl-C can interrupt.

    So is one with a `watch`, which is given the states before and after each step, and needs them to be concrete.
    """
    if not is_numpy(state):
        if watch is None:
            return jax.lax.while_loop(running, step, state)
        step = functools.partial(jax.jit(operator.call), traced_once(step, state))
    while running(state):
        workers.check_stop()
        before, state = watch and state, step(state)
        if watch is not None:
            watch(before, state)  # type: ignore[arg-type]
    return state


def traced_once(function: Callable[..., Value], *arguments: Any) -> Callable[..., Value]:
    """Trace a function. Return it as a pytree, whose leaves are the arrays that it closes over."""
    closed, results = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(results)

    def call(constants: list[Any], *arguments: Any) -> Value:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(arguments)))

    return jax.tree_util.Partial(call, list(closed.consts))


def blank_result(function: Callable[..., Value], *arguments: Any) -> Value | None:
    """Return a stand-in for a result in a loop's first state. XLA needs its shapes, and Python needs nothing."""
    return None if is_numpy(arguments) else jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arguments))


def fold(step: Callable[[Value, Any], tuple[Value, Any]], state: Value, items: np.ndarray) -> tuple[Value, Any]:
    """Like `lax.scan`. A state without JAX arrays is stepped by Python."""
    if not is_numpy(state):
        return jax.lax.scan(step, state, items)
    results = []
    for item in items:
        state, result = step(state, item)
        results.append(result)
    return state, jax.tree.map(lambda *column: np.stack(column), *results)


def for_each(function: Callable[[Any], Value], items: Sequence[Any], *others: Any) -> list[Value]:
    """Like `map_alike`, but on the host the items run side by side in threads."""
    return workers.each(function, items) if runs_on_host(items, others) else map_alike(function, items, *others)


def map_alike(function: Callable[[Any], Value], items: Sequence[Any], *others: Any) -> list[Value]:
    """Apply a function to each item. `others` are the arrays that it uses besides.

    XLA compiles code again wherever it is called. So under a trace, items of the same shapes go through one `vmap`.
    """
    if not (len(items) > 1 and (is_traced(others) or all(map(is_traced, items))) and _are_alike(items)):
        return list(map(function, items))
    found, structure = jax.tree.flatten(jax.vmap(function)(jax.tree.map(lambda *own: jnp.stack(own), *items)))
    return [jax.tree.unflatten(structure, own) for own in zip(*map(jnp.unstack, found), strict=True)]


def _are_alike(items: Sequence[Any]) -> bool:
    if not all(hasattr(leaf, "dtype") for leaf in jax.tree.leaves(items)):
        return False
    return (
        len({(jax.tree.structure(x), *((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(x))) for x in items}) == 1
    )


def apply_if(condition: Any, change: Callable[..., Value], value: Value, *arguments: Any) -> Value:
    """Return `change(value, *arguments)` if the condition holds, and otherwise `value`.

    Under `vmap` the change is computed for all members if any needs it. For costly work, see `phases.branch`.
    """
    if not is_traced(condition):
        return change(value, *arguments) if condition else value
    return jax.lax.cond(
        any_member(condition),
        lambda: select(condition, change(value, *arguments), value),
        lambda: value,
    )


@jax.custom_batching.custom_vmap
def any_member(condition: Array) -> Array:
    """Return a condition, or under `vmap` whether it holds for any member. A branch on that is still a branch."""
    return condition


any_member.def_vmap(lambda size, batched, conditions: (any_member(conditions.any(0)), False))


def cond(condition: Any, yes: Callable[[], Value], no: Callable[[], Value]) -> Value:
    """Like `lax.cond`, but a known condition runs one branch as plain Python."""
    return jax.lax.cond(condition, yes, no) if is_traced(condition) else yes() if condition else no()


def slab_rows(shape: Sequence[int], size: int = SLAB_SIZE) -> int:
    """Return how many rows along the first axis make a slab of about `size` points, evenly."""
    slabs = math.ceil(shape[0] / max(1, size // math.prod(shape[1:])))
    return math.ceil(shape[0] / slabs)


def map_slabs(function: Callable[..., Any], *arrays: Array, rows: int) -> Any:
    """Apply a function that keeps the first axis to `rows` rows of the arrays at a time, and join its results."""
    count = len(arrays[0])
    if count <= rows:
        return function(*arrays)
    if is_numpy(*arrays):
        return _fill_slabs(lambda start: function(*(x[start : start + rows] for x in arrays)), count, rows)
    padded = [jnp.pad(x, [(0, -count % rows)] + [(0, 0)] * (x.ndim - 1), mode="edge") for x in arrays]
    slabs = [x.reshape(-1, rows, *x.shape[1:]) for x in padded]
    results = jax.lax.map(lambda slab: jax.checkpoint(function, prevent_cse=False)(*slab), slabs)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], results)


def _fill_slabs(slab_at: Callable[[int], Any], count: int, rows: int) -> Any:
    first, structure = jax.tree.flatten(slab_at(0))
    wholes = [aligned((count, *x.shape[1:]), x.dtype, zeroed=False) for x in first]

    def fill(start: int) -> None:
        for whole, part in zip(wholes, jax.tree.leaves(slab_at(start)) if start else first, strict=True):
            whole[start : start + rows] = part

    workers.each(fill, range(0, count, rows))
    return jax.tree.unflatten(structure, wholes)


def update_where(selected: Array, function: Callable[[Array], Value], vectors: Value, chunk: int) -> Value:
    """Return the vectors with `function(indices)` in the selected places, computed a chunk of indices at a time.

    The work grows with the number selected. The last chunk is filled up with zeros. NumPy vectors are changed in place.
    """
    if is_numpy(selected, vectors):
        order = np.flatnonzero(selected)

        def send(start: int) -> Value:
            index = np.zeros(chunk, np.int32)
            index[: len(order) - start] = order[start : start + chunk]
            return function(index)  # type: ignore[arg-type]

        def receive(start: int, parts: Value) -> None:
            jax.tree.map(
                lambda vector, part: vector.put(order[start : start + chunk], np.asarray(part)), vectors, parts
            )

        workers.in_streams(send, receive, range(0, len(order), chunk))
        return vectors

    chunk = min(chunk, len(selected))
    members, count = compact(selected)
    members = jnp.pad(members, (0, chunk))

    def step(number: Array, vectors: Value) -> Value:
        index = jax.lax.dynamic_slice_in_dim(members, number * chunk, chunk)
        places = jnp.where(number * chunk + jnp.arange(chunk, dtype=jnp.int32) < count, index, len(selected))
        return jax.tree.map(lambda vector, part: vector.at[places].set(part, mode="drop"), vectors, function(index))

    return jax.lax.fori_loop(jnp.int32(0), -(-count // chunk), step, vectors)


def compact(selected: Array) -> tuple[Array, Array]:
    """Return a vector that starts with the indices of the true entries, and their number."""
    if is_numpy(selected):
        found: Any = np.flatnonzero(selected).astype(np.int32)
        return np.append(found, np.int32(0)), np.int32(len(found))  # type: ignore[return-value]
    # A running sum in rows, by a product with a triangle, compiles and runs faster than one long `cumsum`.
    rows = jnp.pad(selected, (0, -len(selected) % _ROW)).reshape(-1, _ROW).astype(jnp.float32)
    within = (rows @ np.triu(np.ones((_ROW, _ROW), np.float32))).astype(jnp.int32)
    ends = jnp.cumsum(within[:, -1], dtype=jnp.int32)
    rank = (within + (ends - within[:, -1])[:, None]).reshape(-1)[: len(selected)]
    index = jnp.arange(len(selected), dtype=jnp.int32)
    return jnp.zeros_like(index).at[jnp.where(selected, rank - 1, len(index))].set(index, mode="drop"), ends[-1]
