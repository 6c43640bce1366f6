"""The cost of one level: the metric of the warped image, plus the regulariser."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxreg.core import trees
from jaxreg.core.arrays import held, namespace, to_host
from jaxreg.core.trees import Params
from jaxreg.image import geometry
from jaxreg.image.interpolation import agreement
from jaxreg.image.pyramid import Scaled
from jaxreg.metrics import Metric
from jaxreg.metrics.overlap import Overlap
from jaxreg.objective.models import FieldModel, Frame, LinearModel, Model
from jaxreg.objective.samplers import Samples, Sites
from jaxreg.regularizers import Regularizer
from jaxreg.transforms import Affine, Transform


class Batch(NamedTuple):
    """Samples with their weights in both images, and the metric adapted to them.

    The weights are those at the parameters of the draw. Holding them keeps the cost smooth, and stops the optimiser
    from lowering it by changing the overlap.

    Attributes:
        share: the fraction of the fixed image that the weights cover, times the weight. It scales the metric, so that
            a mask does not change its balance with the regulariser.
        overlap: the fraction of the fixed image's weight that lies in the moving image.
    """

    sites: Sites
    fixed: Array
    weights: Array
    metric: Metric
    share: Array
    overlap: Array


@dataclasses.dataclass(frozen=True)
class Objective:
    """Everything that the cost of a level depends on, but for the samples and the parameters.

    Attributes:
        previous: what the earlier stages found. It acts after the model.
        to_moving: from the world to indices of `moving`.
        spacing: the distance between neighbouring samples, in the frame's unit.
        weight: of the metric.
        stiffness: of the regulariser.
        index_matrix: from the fixed volume's indices to those of `moving`, if the earlier stages are linear.
        control_points: for a spline, from its parameters to where that matrix takes its control points.
    """

    fixed: Scaled
    moving: Scaled
    frame: Frame
    model: Model
    previous: Transform
    to_moving: Array
    metric: Metric
    regularizer: Regularizer | None
    spacing: Array
    weight: float = 1.0
    stiffness: Array | float = 1.0
    index_matrix: Array | None = None
    control_points: Callable[[Array], Array] | None = dataclasses.field(default=None, init=False)

    def __post_init__(self) -> None:
        # Formed here, outside an optimiser's loop. XLA would lift them out once for the weights and once for the cost,
        # and then no longer see that both evaluate the same spline.
        if isinstance(self.previous, Affine):
            matrix = self.to_moving @ self.previous.matrix @ self.frame.affine
            object.__setattr__(self, "index_matrix", matrix)
            if isinstance(self.model, FieldModel):
                object.__setattr__(self, "control_points", self.model.control_points(matrix))

    def positions(self, params: Params, sites: Sites) -> geometry.Coordinates:
        """Return where the sites land in the moving image."""
        matrix = self.index_matrix
        if matrix is not None and isinstance(self.model, LinearModel):
            return geometry.map_coordinates(matrix @ self.model.matrix(params), sites.coordinates)
        if self.control_points is not None and isinstance(self.model, FieldModel):
            # A spline reproduces linear maps, so the matrix acts on the few control points, not on the many samples.
            return self.model.evaluate(self.control_points(params), sites)
        index = self.model.displace(params, sites)
        if matrix is not None:
            return geometry.map_coordinates(matrix, index)
        world = self.previous(geometry.join(geometry.map_coordinates(self.frame.affine, index)))
        return geometry.map_coordinates(self.to_moving, geometry.split(to_host(world)))

    @property
    def compares_labels(self) -> bool:
        return isinstance(self.metric, Overlap)

    def warp(self, params: Params, batch: Batch) -> Array:
        """Return what the metric compares with the fixed image's samples."""
        positions = self.positions(params, batch.sites)
        if self.compares_labels:
            return agreement(self.moving.values[0], positions, batch.fixed[0], self.moving.last)[None]
        return self.moving.at(positions)

    def weigh(self, samples: Samples, params: Params) -> Batch:
        positions = held(self.positions(params, samples.sites))  # A spline has no forward derivative.
        weights = held(samples.weights * self.moving.weight_at(positions))
        warped = self.moving.at(positions)
        metric = self.metric.adapt(samples.values, warped, weights, self.spacing)
        return Batch(samples.sites, samples.values, weights, metric, *self.shares(samples, weights))

    def shares(self, samples: Samples, weights: Array) -> tuple[Array, Array]:
        """Return the `share` and the `overlap` of a `Batch` with these weights."""
        total, own = weights.sum(), samples.weights.sum()
        overlap = namespace(total).where(own > 0, trees.divide(total, own), 1)
        return self.weight * total * samples.volume / self.fixed.extent.prod(), overlap

    @property
    def control_share(self) -> Array:
        """The volume that the control points stand for, over that of the fixed image, times the stiffness."""
        assert isinstance(self.model, FieldModel)
        volume = float(math.prod(self.model.grid.counts) * math.prod(self.model.grid.spacing))
        return self.stiffness * volume / self.frame.extent.prod()

    def energy(self, params: Params) -> Array:
        if self.regularizer is None:
            return trees.full(params, 0)
        assert isinstance(self.model, FieldModel)
        return self.control_share * self.regularizer.energy(params, self.model.spacing)

    def cost(self, batch: Batch) -> Callable[[Params], Array]:
        metric = batch.metric.bind(batch.fixed, batch.weights, self.spacing)
        return lambda params: batch.share * metric(self.warp(params, batch)) + self.energy(params)
