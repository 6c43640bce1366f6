"""A pointwise metric on scattered samples under a linear model, in a program that every image and level shares."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.backend.arrays import to_device
from jaxreg.backend.kernels import bound, kernel
from jaxreg.backend.workers import Task
from jaxreg.image import geometry
from jaxreg.image.packed import PackedImage
from jaxreg.metrics import Metric
from jaxreg.metrics.overlap import Overlap
from jaxreg.objective.models.parametric import LinearModel
from jaxreg.objective.objective import Objective
from jaxreg.objective.samplers import Samples


@kernel(small=True, hot=True)
def _scattered_cost(
    metric: Metric, moving: PackedImage, points: Array, fixed: Array, weights: Array, spacing: Array, matrix: Array
) -> tuple[Array, Array]:
    """Return the cost, and its gradient by the matrix that takes the homogeneous points to the moving image."""
    positions = geometry.map_coordinates(matrix, list(points[:-1, None]))
    channels = moving.with_gradient(positions, fixed[0] if isinstance(metric, Overlap) else None)
    warped, *slopes = map(jnp.stack, zip(*channels, strict=True))
    value, force = jax.value_and_grad(metric.bind(fixed, weights, spacing))(warped)
    return value, jnp.stack([(force * slope).sum((0, 1)) for slope in slopes]) @ points.T


class ScatteredCost:
    """The data term of a level. Calling it gives the value and the gradient.

    Attributes:
        overlap: as in `Batch`.
    """

    def __init__(self, objective: Objective, samples: Samples, start: Any) -> None:
        assert isinstance(objective.model, LinearModel) and objective.index_matrix is not None
        image, self.model, self.after = objective.moving, objective.model, objective.index_matrix
        weights = samples.weights * image.weight_at(objective.positions(start, samples.sites))
        self.share, self.overlap = objective.shares(samples, weights)
        points = np.vstack([*samples.sites.axes, np.ones_like(weights)])
        moving = image.packed(start.dtype)
        constants = to_device((objective.metric, moving, points, samples.values, weights, objective.spacing))
        self.cost = bound(_scattered_cost, *constants)

    def __call__(self, params: Any, others: Sequence[Task] = ()) -> tuple[Any, Any]:
        assert not others
        value, forces = map(np.asarray, self.cost(self.after @ self.model.matrix(params)))
        return self.share * value, self.share * self.model.pull(params, self.after, forces)
