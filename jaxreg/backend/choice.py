"""The tests that choose a back end. Only this folder and `objective/tiled/` may import them."""

from typing import Any

import jax
import numpy as np

from jaxreg.backend.forks import is_forked

HOST_TYPES = (np.ndarray, np.generic, float, int)


def is_numpy(*values: Any) -> bool:
    """Whether no leaf of the values is a JAX array or a tracer."""
    for value in values:
        if not isinstance(value, HOST_TYPES):
            for leaf in jax.tree.leaves(value):
                if not isinstance(leaf, HOST_TYPES) and isinstance(leaf, jax.Array | jax.ShapeDtypeStruct):
                    return False
    return True


def default_device() -> Any:
    is_forked()  # JAX starts here, at the latest.
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def runs_on_host(*values: Any) -> bool:
    """Whether NumPy can take these values: they are concrete, and the default device is a CPU."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))
    return not traced and default_device().platform == "cpu"
