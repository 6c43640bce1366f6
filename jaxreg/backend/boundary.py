"""Keeping a caller's meshes and checks for NaN out of a long computation, which knows of neither."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxreg.backend.arrays import is_traced

Value = TypeVar("Value")


@contextlib.contextmanager
def allowing_nan() -> Iterator[None]:
    """Turn off `jax_debug_nans` and `jax_debug_infs`. Inside jaxreg, NaN marks missing voxels and infinity no bound."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


def unsharded(function: Callable[..., Value], *arguments: Any) -> Value:
    """Return `function(*arguments)`, with the axes of any mesh hidden from its types. It must use no collective.

    Under `shard_map` or explicit axes, a type says how its array is spread over devices. A loop whose state starts
    from constants would then change that type, and be refused.
    """
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.manual_axes and is_traced(arguments):
        same = np.zeros((), np.float32)
        varying = jax.lax.pcast(same, mesh.manual_axes, to="varying")
        # Every input is first made to vary, so that the devices' gradients of a shared one are summed.
        inputs = _map_traced(lambda x: _retype.bind(jnp.where(varying == 0, x, x), same, varying), arguments)
        return _map_traced(lambda x: _retype.bind(x, varying, same), _on_auto_axes(function, *inputs))
    return _on_auto_axes(function, *arguments)


def _map_traced(function: Callable[[Array], Array], tree: Value) -> Value:
    return jax.tree.map(lambda x: function(x) if is_traced(x) else x, tree)


def _on_auto_axes(function: Callable[..., Value], *arguments: Any) -> Value:
    if not (axes := jax.sharding.get_abstract_mesh().explicit_axes):
        return function(*arguments)
    return jax.sharding.auto_axes(function, axes=axes, out_sharding=jax.sharding.PartitionSpec())(*arguments)


# `_retype(x, new, old)` is x, said to vary over the devices as `new` does and no longer as `old` does.
_retype = core.Primitive("retype")
_retype.def_impl(lambda x, new, old: x)
_retype.def_abstract_eval(lambda x, new, old: new.update(shape=x.shape, dtype=x.dtype, weak_type=x.weak_type))
ad.defjvp(_retype, lambda tangent, x, new, old: _retype.bind(tangent, new, old), None, None)
ad.primitive_transposes[_retype] = lambda pull, x, new, old: [
    _retype.bind(ad.instantiate_zeros(pull), old, new),
    None,
    None,
]
batching.primitive_batchers[_retype] = lambda operands, axes: (_retype.bind(*operands), axes[0])
mlir.register_lowering(_retype, lambda context, x, new, old: [x])
