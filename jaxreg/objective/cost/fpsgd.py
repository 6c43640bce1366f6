"""FPSGD's steps on a transform's own leaves."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxreg.backend.arrays import cast, stop_gradient
from jaxreg.backend.kernels import kernel
from jaxreg.core import trees
from jaxreg.core.trees import Params
from jaxreg.objective.cost.comparison import Comparison, pose
from jaxreg.objective.models.charts import Chart, with_constant_geometry, with_first_part
from jaxreg.optim import FPSGD
from jaxreg.optim.stepping import descend, scale_by_preconditioner
from jaxreg.transforms import Transform
from jaxreg.transforms.composed import parts_of


class FPSGDState(NamedTuple):
    """The steps are taken in the parameters of the transform's `Chart`, which start at the image's centre.

    Attributes:
        params: where the steps so far have led.
    """

    params: Params
    inner: optax.OptState


@kernel("family")
def _estimate(
    settings: FPSGD, comparison: Comparison, transform: Transform, family: str | None
) -> tuple[Params, Array, Params | None]:
    problem, start, _ = pose(comparison, transform, family)
    assert problem.sampling is not None
    return cast(settings, comparison.frame.affine.dtype)._estimate(problem.sampling, start)


def transformation(
    settings: FPSGD, comparison: Comparison, transform: Transform, family: str | None
) -> optax.GradientTransformation:
    settings, comparison, transform = stop_gradient((settings, comparison, transform))
    diagonal, size, longest = _estimate(settings, comparison, transform, family)
    steps = descend(scale_by_preconditioner(diagonal), size, settings.decay, longest)
    frame = jax.tree.map(jnp.asarray, comparison.frame)
    chart = Chart.of(with_constant_geometry(parts_of(transform)[0], frame.affine.dtype), frame, family)

    def init(_: Params) -> FPSGDState:
        return FPSGDState(jax.tree.map(jnp.array, chart.start), steps.init(chart.start))

    def update(gradient: Any, state: Any, params: Any = None) -> tuple[Any, FPSGDState]:
        before, pull = jax.vjp(chart.part, state.params)
        own = parts_of(gradient)[0]
        if jax.tree.map(jnp.shape, jax.tree.leaves(own)) != jax.tree.map(jnp.shape, jax.tree.leaves(before)):
            raise ValueError(
                "The gradient is not that of the transform that fpsgd was given. After refine, or for another "
                "transform, call fpsgd again."
            )
        force = jax.tree.unflatten(jax.tree.structure(before), cast(jax.tree.leaves(own), frame.affine.dtype))
        step, inner = steps.update(pull(force)[0], state.inner)
        moved = trees.add(state.params, step)
        changes = map(jnp.subtract, jax.tree.leaves(chart.part(moved)), jax.tree.leaves(before))
        change = jax.tree.map(lambda x: next(changes).astype(x.dtype), own)
        return with_first_part(jax.tree.map(jnp.zeros_like, gradient), change), FPSGDState(moved, inner)

    return optax.GradientTransformation(init, update)
