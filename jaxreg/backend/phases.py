"""Costly work that only some pairs need.

Under `vmap`, `lax.cond` runs both of its branches for every member of the batch. Here the batch goes through phases
instead: the members that need a branch are gathered, and take it in groups. No gradient may flow through these.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.backend.arrays import is_traced
from jaxreg.backend.loops import blank_result, traced_once, update_where
from jaxreg.backend.ops import select

Value = TypeVar("Value")

_GROUPS = 4
"""A group holds this fraction of the batch. A rare branch then costs that share, and a common one is still wide."""


def branch(condition: Any, yes: Callable[[], Value], no: Callable[[], Value]) -> Value:
    """Return `yes()` if the condition holds, and otherwise `no()`."""
    if not is_traced(condition):
        return yes() if condition else no()
    return _branch(condition, traced_once(yes), traced_once(no))


def retry(
    attempt: Callable[[Any], Value], argument: Any, wanted: Callable[[Value], Any], another: Callable[[Value], Any]
) -> tuple[Value, Value]:
    """Return the result of `attempt(argument)`, and that of a second attempt if the first makes it `wanted`.

    `another` gives the second argument from the first result. Without a second attempt, both results are the first.
    Under a trace the attempts are turns of one loop, so that they are compiled once. `argument` must then be traced.
    """
    if not is_traced(argument):
        first = attempt(argument)
        return first, attempt(another(first)) if wanted(first) else first
    attempt = traced_once(attempt, argument)
    result = jax.eval_shape(attempt, argument)
    return _retry(attempt, argument, traced_once(wanted, result), traced_once(another, result))


def in_turn(function: Callable[[Any], Value], *items: Any) -> list[Value]:
    """Apply a function to each item. Traced ones are turns of one loop, so that it is compiled once."""
    if not is_traced(items):
        return list(map(function, items))
    found = jax.lax.map(function, jnp.stack(items))
    return [jax.tree.map(operator.itemgetter(n), found) for n in range(len(items))]


@jax.custom_batching.custom_vmap
def _branch(condition: Array, yes: Any, no: Any) -> Any:
    return jax.lax.cond(condition, yes, no)


@_branch.def_vmap
def _branch_in_groups(size: int, batched: Any, condition: Array, *functions: Any) -> tuple[Any, Any]:
    def for_members(function: Any, stacked: Any, members: Array) -> Any:
        return jax.vmap(lambda n: jax.tree.map(lambda x, own: x[n] if own else x, function, stacked)())(members)

    condition = jnp.broadcast_to(condition, (size,))
    shapes = jax.eval_shape(lambda: for_members(functions[0], batched[1], jnp.arange(size)))
    found = jax.tree.map(jnp.zeros_like, shapes)
    for chosen, function, stacked in zip((condition, ~condition), functions, batched[1:], strict=True):
        found = update_where(chosen, functools.partial(for_members, function, stacked), found, -(-size // _GROUPS))
    return found, jax.tree.map(lambda _: True, found)


@jax.custom_batching.custom_vmap
def _retry(attempt: Any, argument: Any, wanted: Any, another: Any) -> tuple[Any, Any]:
    def turn(state: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
        count, first, _ = state
        found = attempt(jax.lax.cond(count == 0, lambda: argument, lambda: another(first)))
        return count + 1, select(count == 0, found, first), found

    blank = blank_result(attempt, argument)
    start = jnp.int32(0), blank, blank
    return jax.lax.while_loop(lambda state: (state[0] == 0) | ((state[0] == 1) & wanted(state[1])), turn, start)[1:]


@_retry.def_vmap
def _retry_in_groups(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
    """The first attempt takes the whole batch at once, for which it is compiled apart from the second."""

    def one_member(attempt: Any, argument: Any, wanted: Any, another: Any) -> tuple[Any, Any]:
        first = attempt(argument)
        return first, branch(wanted(first), lambda: attempt(another(first)), lambda: first)

    found = jax.vmap(one_member, tuple(jax.tree.map(lambda own: 0 if own else None, batched)))(*arguments)
    return found, jax.tree.map(lambda _: True, found)
