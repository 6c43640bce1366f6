"""A long computation for many members: one after another on a CPU, and as wide arrays on an accelerator.

It is a primitive so that the form is chosen when a program is lowered, and only that form is ever traced.
`lax.platform_dependent` would trace both, which takes three times as long.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.interpreters import batching, mlir

from jaxreg.backend import limits, workers
from jaxreg.backend.arrays import is_traced, to_device, to_host
from jaxreg.backend.choice import runs_on_host

Flat = Callable[..., Sequence[Any]]
Stacked = tuple[bool, ...]
"""For one `vmap`, which of the leaves have its members along their first axis."""


SERIAL_PLATFORMS = {"cpu"}
"""Where members run one after another. Emptying it gives a CPU the programs of an accelerator."""


def member_by_member(function: Callable[..., Any], *arguments: Any, width: int | None = None) -> Any:
    """Return `function(*arguments)`. Under `vmap` on one CPU device, it is called for each member of the batch.

    A batched `while_loop` runs until its slowest member ends and copies its whole state in every step, and a CPU gains
    nothing from wider arrays. Without `jit` the members are concrete, so they run side by side, as plain calls do.
    No gradient may flow through the arguments, and the function may hold no traced value of its own.
    An accelerator takes `width` members of that `vmap` at once, or by default all.
    """
    if not is_traced(arguments):
        return function(*arguments)
    call = _Call(function, arguments, width)
    found = _members.bind(*jax.tree.leaves(arguments), call=call, batches=())
    return jax.tree.unflatten(call.results, found)


def each_member(function: Callable[..., Any], *arguments: Any) -> Any:
    """Like `member_by_member`, for a function that has a derivative. That is taken of the function as it stands."""
    leaves, structure = jax.tree.flatten(arguments)
    traced = {n: leaf for n, leaf in enumerate(leaves) if is_traced(leaf)}
    known = [None if n in traced else leaf for n, leaf in enumerate(leaves)]

    def call(given: dict[int, Any]) -> Any:
        return function(*jax.tree.unflatten(structure, [given.get(n, leaf) for n, leaf in enumerate(known)]))

    def derivative(primals: Any, tangents: Any) -> Any:
        moves = {n: move for n, move in tangents[0].items() if not isinstance(move, SymbolicZero)}
        return jax.jvp(lambda moved: call(primals[0] | moved), ({n: primals[0][n] for n in moves},), (moves,))

    members = jax.custom_jvp(functools.partial(member_by_member, call))
    members.defjvp(derivative, symbolic_zeros=True)
    return members(traced) if traced else function(*arguments)


def map_stacked(function: Callable[..., Any], items: Any, *shared: Any, width: int | None = None) -> Any:
    """Stack `function(item, *shared)` over the first axis of a pytree.

    On the host, threads share the items. Otherwise they are the members of `member_by_member`.
    """
    if not runs_on_host(items, shared):
        each = functools.partial(member_by_member, function, width=width)
        return jax.vmap(each, (0, *(None for _ in shared)))(items, *shared)
    leaves, structure = jax.tree.flatten(items)
    listed = [jax.tree.unflatten(structure, own) for own in zip(*leaves, strict=True)]
    found = workers.in_streams(lambda item: function(item, *shared), lambda _, x: to_host(x), listed)
    return jax.tree.map(lambda *column: np.stack(column), *found)


class _Call:
    """A function as one of flat leaves. It is traced once, and only if a program needs it."""

    def __init__(self, function: Callable[..., Any], arguments: Any, width: int | None) -> None:
        leaves, self.arguments = jax.tree.flatten(arguments)
        self.function, self.types, self.width = function, [jax.typeof(leaf) for leaf in leaves], width

    def __call__(self, *leaves: Any) -> list[Any]:
        found, self.results = jax.tree.flatten(self.function(*jax.tree.unflatten(self.arguments, leaves)))
        return found

    @functools.cached_property
    def jaxpr(self) -> Any:
        return jax.make_jaxpr(lambda *leaves: self(*leaves))(*self.types)


def _size(leaves: Sequence[Any], stacked: Stacked) -> int:
    return leaves[stacked.index(True)].shape[0]


def _side_by_side(function: Flat, stacked: Stacked, *leaves: Any) -> list[Any]:
    members = [
        [x[n] if own else x for x, own in zip(leaves, stacked, strict=True)] for n in range(_size(leaves, stacked))
    ]
    results = workers.in_order(lambda member: function(*member), members, limits.cores())
    return [np.stack(column) for column in zip(*results, strict=True)]


def _in_turn(function: Flat, stacked: Stacked, *leaves: Any, width: int | None = None) -> list[Any]:
    def member(own: list[Any]) -> Sequence[Any]:
        return function(*(x if part is None else part for x, part in zip(leaves, own, strict=True)))

    return jax.lax.map(member, [x if own else None for x, own in zip(leaves, stacked, strict=True)], batch_size=width)


def _at_once(function: Flat, stacked: Stacked, *leaves: Any) -> Sequence[Any]:
    return jax.vmap(function, [0 if own else None for own in stacked])(*leaves)


def _over(form: Flat, function: Flat, batches: Sequence[Stacked]) -> Flat:
    """Map a function over each batch, from the innermost `vmap` outwards."""
    for stacked in batches:
        function = functools.partial(form, function, stacked)
    return function


def _traced(serial: bool, *leaves: Any, call: _Call, batches: Sequence[Stacked]) -> Sequence[Any]:
    function = core.jaxpr_as_fun(call.jaxpr)
    if not serial and call.width and batches:
        function, batches = functools.partial(_in_turn, function, batches[0], width=call.width), batches[1:]
    return _over(_in_turn if serial else _at_once, function, batches)(*leaves)


def _lower(context: Any, *operands: Any, **parameters: Any) -> Any:
    """A batch that the compiler spreads over devices stays wide. Within `shard_map` each device has its own."""
    module = context.module_context
    serial = {*(context.platforms or module.platforms)} <= SERIAL_PLATFORMS
    serial &= getattr(module.axis_context, "num_devices", 1) == 1
    return mlir.lower_fun(functools.partial(_traced, serial))(context, *operands, **parameters)


def _run(*leaves: Any, call: _Call, batches: Sequence[Stacked]) -> Sequence[Any]:
    if runs_on_host(leaves) and all(np.size(leaf) for leaf in leaves):
        return to_device(_over(_side_by_side, call, batches)(*to_host(leaves)))
    return _over(_at_once, call, batches)(*leaves)


def _types(*leaves: Any, call: _Call, batches: Sequence[Stacked]) -> list[Any]:
    sizes = []
    for number, stacked in enumerate(batches):
        leaf = stacked.index(True)
        sizes.append(leaves[leaf].shape[sum(outer[leaf] for outer in batches[number + 1 :])])
    return [found.update(shape=(*reversed(sizes), *found.shape)) for found in call.jaxpr.out_avals]


def _batched(leaves: Sequence[Any], axes: Sequence[Any], *, call: _Call, batches: Sequence[Stacked]) -> Any:
    leaves = [x if not axis else jnp.moveaxis(x, axis, 0) for x, axis in zip(leaves, axes, strict=True)]
    found = _members.bind(*leaves, call=call, batches=(*batches, tuple(axis is not None for axis in axes)))
    return found, [0] * len(found)


_members = core.Primitive("member_by_member")
_members.multiple_results = True
_members.def_impl(_run)
_members.def_abstract_eval(_types)
batching.primitive_batchers[_members] = _batched
mlir.register_lowering(_members, _lower)
