"""One affine Gauss-Newton evaluation at the sizes of Rühaak et al. (2017), against two baselines."""

import functools
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.ndimage import map_coordinates

import jaxreg
from bench import common
from jaxreg import metrics

SHAPES = [(512,) * 2, (1024,) * 2, (2048,) * 2, (4096,) * 2, (64,) * 3, (128,) * 3, (256,) * 3]


def _axes(fixed: Array) -> list[Array]:
    return [jnp.linspace(-1, 1, n) for n in fixed.shape]


def _points(fixed: Array) -> Array:
    return jnp.stack([*jnp.meshgrid(*_axes(fixed), indexing="ij"), jnp.ones_like(fixed)]).reshape(fixed.ndim + 1, -1)


def matrix_free(metric: Any, matrix: Array, fixed: Array, moving: Array) -> tuple[Callable[..., Any], list[Any]]:
    """Return the evaluation that `Cost` gives to Gauss-Newton, and its arguments, among which are the images."""
    to_unit = np.diag([*(2 / (np.array(fixed.shape) - 1)), 1])
    to_unit[:-1, -1] = -1
    cost = jaxreg.Cost(fixed, moving, metric, normalize=False)
    problem, start, _ = cost.problem(jaxreg.transforms.Affine(matrix @ to_unit))

    def evaluate(params: Array) -> Any:
        value, gradient, curvature = problem.gauss_newton(params)
        return value, gradient, jax.vmap(curvature.product)(jnp.eye(len(params)))

    traced = jax.make_jaxpr(evaluate)(start)
    return functools.partial(jax.core.eval_jaxpr, traced.jaxpr), [traced.consts, start]


def autodiff(matrix: Array, fixed: Array, moving: Array) -> Any:
    """The obvious form, which has no Hessian."""

    def cost(matrix: Array) -> Array:
        return (
            jnp.sum((map_coordinates(moving, list(matrix[:-1] @ _points(fixed)), 1, "nearest") - fixed.ravel()) ** 2)
            / 2
        )

    return jax.value_and_grad(cost)(matrix)


def matrix_based(matrix: Array, fixed: Array, moving: Array) -> Any:
    """The paper's baseline: it forms the n-by-p Jacobian."""
    points = _points(fixed)
    warped, backward = jax.vjp(lambda index: map_coordinates(moving, list(index), 1, "nearest"), matrix[:-1] @ points)
    jacobian = (backward(jnp.ones_like(warped))[0][:, None] * points[None]).reshape(-1, fixed.size)
    residual = warped - fixed.ravel()
    return residual @ residual / 2, jacobian @ residual, jacobian @ jacobian.T


METRICS = {"SSD": metrics.SSD(), "NGF": metrics.NGF(0.1, 0.1)}
BASELINES = {"autodiff": autodiff, "matrix-based": matrix_based}
FORMS = [*METRICS, *BASELINES]


def measure(form: str, shape: tuple[int, ...], repeats: int = 5) -> tuple[float, float]:
    """Return the milliseconds and the megabytes of temporaries."""
    rng, ndim = np.random.default_rng(0), len(shape)
    matrix = np.eye(ndim + 1, dtype=np.float32)
    matrix[:-1] = np.c_[np.eye(ndim) + 0.03 * rng.normal(size=(ndim, ndim)), np.ones(ndim)] * shape[0] / 2
    given = (matrix, *rng.random((2, *shape), np.float32))
    function, arguments = matrix_free(METRICS[form], *given) if form in METRICS else (BASELINES[form], given)
    arguments = jax.device_put(arguments)
    compiled = jax.jit(function).lower(*arguments).compile()
    seconds = common.warm(lambda: compiled(*arguments), 2 if form in BASELINES else repeats)[1]
    return 1e3 * seconds, compiled.memory_analysis().temp_size_in_bytes / 1e6


def on_cores(count: int) -> list[float]:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])
    return [measure(form, SHAPES[-1], 8)[0] for form in ("SSD", "NGF")]


def second_core() -> str:
    """Alternate between one core and two, each in a process of its own, as the machine's speed drifts."""
    rounds = np.array([[common.in_new_process("gauss_newton", "on_cores", n) for n in (1, 2)] for _ in range(3)])
    ssd, ngf = (
        f"{np.median(gains):.2f} times ({gains.min():.2f} to {gains.max():.2f})"
        for gains in (rounds[:, 0] / rounds[:, 1]).T
    )
    return f"In the median of three rounds, two cores are {ssd} as fast as one for SSD, and {ngf} for NGF."


def main() -> None:
    rows = []
    for shape in SHAPES:
        found = {form: measure(form, shape) for form in FORMS}
        ratios = [found[form][0] / found["SSD"][0] for form in ("NGF", "autodiff", "matrix-based")]
        rows.append(
            [
                f"{shape[0]}{'²³'[len(shape) - 2]}",
                *(f"{ms:.0f} ms, {mb:.0f} MB" for ms, mb in found.values()),
                *(f"{r:.1f}" for r in ratios),
            ]
        )
    text = common.table(["size", *FORMS, "NGF / SSD", "autodiff / SSD", "matrix-based / SSD"], rows)
    cost = 1e6 * found["SSD"][0] / math.prod(SHAPES[-1])
    text += f"\n\nAt 256³ SSD takes {cost:.1f} ns a voxel. {second_core()}"
    common.publish("papers.md", "gauss-newton", f"{text}\n\n{common.machine()}.")


if __name__ == "__main__":
    main()
