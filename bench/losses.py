"""The value and gradient of a learning loss, beside the same in plain JAX: `python -m bench.losses`.

The loss integrates a dense velocity by 7 squarings, warps, and adds LNCC and the bending energy. Its gradient is by
the velocity. The images are arguments, as they are in training.
"""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.ndimage import map_coordinates
from scipy import ndimage

import jaxreg
from bench import common
from jaxreg.transforms import DisplacementField, Velocity

BATCHES = {"8 slices of 96²": (8, 96, 96), "1 volume of 128³": (1, 128, 128, 128)}
STEPS, RADIUS, NOISE, BENDING = 7, 2, 2e-4, 0.5
Loss = Callable[[Array, Array, Array], Array]


def plain(velocity: Array, fixed: Array, moving: Array) -> Array:
    """Mapping over the components is the fastest way to write the squarings; a list of them, or a scan, is slower."""
    index, velocity = jnp.indices(fixed.shape, fixed.dtype), jnp.moveaxis(velocity, -1, 0)

    def read(array: Array, moves: Array) -> Array:
        return map_coordinates(array, list(index + moves), 1, "nearest")

    def box(array: Array) -> Array:
        for window in np.eye(fixed.ndim, dtype=int) * 2 * RADIUS + 1:
            array = jax.lax.reduce_window(array, 0.0, jax.lax.add, tuple(window), (1,) * fixed.ndim, "SAME")
        return array

    moves = velocity / 2**STEPS
    for _ in range(STEPS):
        moves = moves + jax.vmap(read, (0, None))(moves, moves)
    warped, count = read(moving, moves), box(jnp.ones_like(fixed))
    f, w, ff, ww, fw = (box(x) / count for x in (fixed, warped, fixed**2, warped**2, fixed * warped))
    score = (fw - f * w) ** 2 / ((ff - f**2 + NOISE) * (ww - w**2 + NOISE))
    pairs = itertools.combinations_with_replacement(range(1, velocity.ndim), 2)
    bending = sum((1 + (a != b)) * jnp.sum(jnp.diff(jnp.diff(velocity, axis=a), axis=b) ** 2) for a, b in pairs)
    return 1 - score.mean() + BENDING * bending / (2 * fixed.size)


def with_cost(**options: object) -> Loss:
    def loss(velocity: Array, fixed: Array, moving: Array) -> Array:
        like = jaxreg.Image(fixed)
        cost = jaxreg.Cost(like, jaxreg.Image(moving), regularizer=jaxreg.regularizers.Bending(BENDING), **options)
        return cost(Velocity(DisplacementField.from_voxels(velocity, like), STEPS))

    return loss


FORMS = {
    "plain JAX": plain,
    "`Cost`, the same loss": with_cost(metric=jaxreg.metrics.LNCC(RADIUS, NOISE, flat_score=0.0), normalize=False),
    "`Cost`, which also scales the intensities and adapts LNCC": with_cost(),
}


def inputs(shape: tuple[int, ...]) -> list[Array]:
    """Return smooth velocities of a few voxels, which vanish at the border, and textured images."""
    rng, ndim = np.random.default_rng(0), len(shape) - 1

    def texture(sigma: float) -> np.ndarray:
        noise = ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), [0] + [sigma] * ndim)
        return noise / noise.std()

    window = np.prod(np.sin(np.pi * np.indices(shape[1:]) / (shape[1] - 1)), 0)[None]
    velocity, fixed = np.stack([3 * window * texture(6) for _ in range(ndim)], -1), 0.5 + 0.15 * texture(2)
    return [jnp.asarray(x, jnp.float32) for x in (velocity, fixed, np.roll(fixed, 1, 1) + 0.03 * texture(1))]


def compare(name: str, shape: tuple[int, ...]) -> list[list[str]]:
    arguments, programs, compiling = inputs(shape), [], []
    for loss in FORMS.values():
        mean = jax.jit(jax.value_and_grad(lambda *batch, loss=loss: jax.vmap(loss)(*batch).mean()))
        program, seconds = common.timed(lambda mean=mean: mean.lower(*arguments).compile())
        programs.append(program)
        compiling.append(seconds)
    (value, slope), (own, own_slope) = (program(*arguments) for program in programs[:2])
    assert abs(own / value - 1) < 1e-4, (own, value)
    inner = (slice(None), *(slice(16, -16) for _ in shape[1:]))  # Where nothing moves, one-sided slopes differ.
    assert jnp.linalg.norm((own_slope - slope)[inner]) < 0.02 * jnp.linalg.norm(slope[inner])
    turns = range(40 if len(shape) == 3 else 3)  # In turns, so that a change in the machine's speed falls on all.
    times = np.median([[common.timed(lambda p=p: p(*arguments))[1] for p in programs] for _ in turns], 0)
    sizes = [program.memory_analysis().temp_size_in_bytes / 1e6 for program in programs]
    return [
        [
            name * (not n),
            form,
            f"{1e3 * times[n]:.0f}",
            f"{times[0] / times[n]:.1f}",
            f"{sizes[n]:.0f}",
            f"{compiling[n]:.0f}",
        ]
        for n, form in enumerate(FORMS)
    ]


if __name__ == "__main__":
    heading = ["batch", "form", "milliseconds", "times as fast", "temporaries (MB)", "compiling (s)"]
    rows = [row for name, shape in BATCHES.items() for row in compare(name, shape)]
    common.publish("benchmarks.md", "learning-loss", f"{common.table(heading, rows)}\n\n{common.machine()}.")
