"""What the examples in the docstrings take for granted. Each runs in an empty folder, with JAX's usual settings."""

from collections.abc import Iterator

import pytest


def given() -> dict[str, object]:
    import jax
    import jax.numpy as jnp
    import numpy as np
    import optax

    import jaxreg

    def picture(shift: float) -> jaxreg.Image:
        x, y = np.mgrid[-32:32, -28:28] - np.reshape([shift, 0], (2, 1, 1))
        texture = 2 + np.sin(x / 2 + y * y / 60) * np.cos(y / 3 + x * x / 90) + x / 30
        return jaxreg.Image(np.float32(texture * np.exp(-(((x / 20) ** 2 + (y / 16) ** 2) ** 3))))

    modules = {"jax": jax, "jnp": jnp, "np": np, "optax": optax, "jaxreg": jaxreg}
    return modules | {"fixed": picture(0), "moving": picture(3)}


@pytest.fixture(autouse=True)
def _example(request: pytest.FixtureRequest) -> Iterator[None]:
    if not isinstance(request.node, pytest.DoctestItem):
        yield
        return
    import jax

    request.node.dtest.globs.update(given())
    request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
