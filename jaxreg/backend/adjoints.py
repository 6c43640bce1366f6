"""Linear maps whose adjoints are written out, because the ones that autodiff derives run slowly.

It is a primitive so that the map keeps every derivative. A `custom_vjp` has no forward one, and no transpose.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir

Map = Callable[[Any, Array], Array]
"""From some constants and an array to an array."""


def linear_map(forward: Map, adjoint: Map, constants: Any, array: Array, shape: Sequence[int]) -> Array:
    """Return `forward(constants, array)`, which has that `shape` and is linear in the array.

    Neither function may hold a traced value of its own: those belong in the pytree of `constants`.
    """
    leaves, structure = jax.tree.flatten(constants)

    def flat(function: Map) -> Callable[..., Array]:
        return lambda array, *leaves: function(jax.tree.unflatten(structure, leaves), array)

    return _linear.bind(*map(jnp.asarray, (array, *leaves)), maps=(flat(forward), flat(adjoint)), shape=tuple(shape))


def transposable(function: Callable[..., Array], linear: Callable[..., Array]) -> Callable[..., Array]:
    """Declare `function(array, *constants)` linear for `jax.linear_transpose`, and keep its own derivatives.

    It must keep the array's shape, and equal `linear` on an array without missing values.
    """

    def adjoint(constants: Any, pull: Array) -> Array:
        return jax.linear_transpose(lambda x: linear(x, *constants), pull)(pull)[0]

    @jax.custom_jvp
    def declared(array: Array, *constants: Array) -> Array:
        return linear_map(lambda constants, x: function(x, *constants), adjoint, constants, array, array.shape)

    declared.defjvp(functools.partial(jax.jvp, function))
    return declared


def _run(*operands: Array, maps: Any, shape: tuple[int, ...]) -> Array:
    return maps[0](*operands)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], **settings: Any) -> tuple[Array, Array]:
    moved = [n for n, tangent in enumerate(tangents) if n and type(tangent) is not ad.Zero]
    terms = [] if type(tangents[0]) is ad.Zero else [_linear.bind(tangents[0], *primals[1:], **settings)]

    def with_constants(*values: Array) -> Array:
        return _run(*(dict(enumerate(primals)) | dict(zip(moved, values, strict=True))).values(), **settings)

    if moved:
        terms.append(jax.jvp(with_constants, [primals[n] for n in moved], [tangents[n] for n in moved])[1])
    return _linear.bind(*primals, **settings), functools.reduce(jnp.add, terms)


def _transpose(cotangent: Any, array: Any, *constants: Array, maps: Any, shape: tuple[int, ...]) -> list[Any]:
    pulled = _linear.bind(ad.instantiate_zeros(cotangent), *constants, maps=maps[::-1], shape=array.aval.shape)
    return [pulled, *(None for _ in constants)]


def _batched(operands: Sequence[Array], axes: Sequence[Any], *, maps: Any, shape: tuple[int, ...]) -> tuple[Array, int]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    array = operands[0][None].repeat(size, 0) if axes[0] is None else jnp.moveaxis(operands[0], axes[0], 0)
    maps = tuple(jax.vmap(function, (0, *axes[1:])) for function in maps)
    return _linear.bind(array, *operands[1:], maps=maps, shape=(size, *shape)), 0


_linear = core.Primitive("linear_map")
_linear.def_impl(_run)
_linear.def_abstract_eval(lambda array, *_, maps, shape: array.update(shape=shape, weak_type=False))
ad.primitive_jvps[_linear] = _jvp
ad.primitive_transposes[_linear] = _transpose
batching.primitive_batchers[_linear] = _batched
mlir.register_lowering(_linear, mlir.lower_fun(_run, multiple_results=False))
