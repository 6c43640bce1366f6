"""The cost of one level: the metric of the warped image, plus the regulariser."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, TypeGuard

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.backend.arrays import namespace, stop_gradient, to_host
from jaxreg.backend.separable import separable
from jaxreg.core import trees
from jaxreg.core.trees import Params
from jaxreg.image import geometry
from jaxreg.image.interpolation import agreement
from jaxreg.image.pyramid import LevelImage
from jaxreg.metrics import LNCC, Metric
from jaxreg.metrics.overlap import Overlap
from jaxreg.metrics.summed import Region
from jaxreg.objective.models.parametric import FieldModel, Frame, LinearModel, Model, SplineModel
from jaxreg.objective.samplers import Samples, Sites
from jaxreg.regularizers import Regularizer
from jaxreg.transforms import Affine, Transform

_TRACE = 1e-6


class Batch(NamedTuple):
    """Samples with their weights in both images, and the metric adapted to them.

    The weights are those at the parameters of the draw. Holding them keeps the cost smooth, and stops the optimiser
    from lowering it by changing the overlap.

    Attributes:
        share: the fraction of the fixed image that the weights cover, times the weight. It scales the metric, so that
            a mask does not change its balance with the regulariser.
        overlap: the fraction of the fixed image's weight that lies in the moving image.
        own: as in `Samples`, for a metric whose windows need the weights of the margin.
        start: the warped samples at the parameters of the draw.
    """

    sites: Sites
    fixed: Array
    weights: Array
    metric: Metric
    share: Array
    overlap: Array
    own: Array | None = None
    start: Array | None = None


def _has_windows(metric: Metric) -> TypeGuard[LNCC]:
    """Whether it is LNCC, and no subclass has changed how it is bound."""
    return isinstance(metric, LNCC) and type(metric).bind is LNCC.bind


def _linear_part(samples: Samples, positions: geometry.Coordinates) -> geometry.Coordinates:
    """Return the affine function of one lattice of sites that fits the positions best, by weighted least squares."""
    sites, weights = samples.sites, stop_gradient(samples.weights)
    axes = [(x - x.mean()) / (x.std() + 1) for x in map(jnp.asarray, sites.axes)]
    exponents = np.eye(len(axes) + 1, len(axes), dtype=int)

    def moments(values: Array, exponents: np.ndarray) -> Array:
        powers = [jnp.concatenate([jnp.ones_like(x), x, x * x]) for x in axes]
        if sites.gridded:
            return separable(powers, values[0])[*np.moveaxis(exponents, -1, 0)]
        return math.prod(x[k] for x, k in zip(powers, np.moveaxis(exponents, -1, 0), strict=True)) @ values[0]

    gram = moments(weights, exponents[:, None] + exponents[None])
    ridge = jnp.finfo(gram.dtype).eps * gram[-1, -1] + 1e-20  # A mask may lie in one plane.
    pulls = jnp.stack([moments(weights * x, exponents) for x in positions], 1)
    rows = jnp.linalg.solve(gram + ridge * np.eye(len(gram), dtype=gram.dtype), pulls).T
    return geometry.map_coordinates(
        geometry.homogeneous(rows[:, :-1], rows[:, -1]), Sites(axes, sites.gridded).coordinates
    )


@dataclasses.dataclass(frozen=True)
class Objective:
    """Everything that the cost of a level depends on, but for the samples and the parameters.

    Attributes:
        previous: what the earlier stages found. It acts after the model.
        to_moving: from the world to indices of `moving`.
        spacing: the distance between neighbouring samples, in the frame's unit.
        weight: of the metric.
        stiffness: of the regulariser.
        share: if given, it scales the metric whatever the overlap. Samples outside the moving image then keep a trace
            of weight, so that no overlap at all does not count as a perfect match.
        index_matrix: from the fixed volume's indices to those of `moving`, if the earlier stages are linear.
        control_points: for a spline, from its parameters to where that matrix takes its control points.
    """

    fixed: LevelImage
    moving: LevelImage
    frame: Frame
    model: Model
    previous: Transform
    to_moving: Array
    metric: Metric
    regularizer: Regularizer | None
    spacing: Array
    weight: float = 1.0
    stiffness: Array | float = 1.0
    share: Array | None = None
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

    def _read(self, positions: geometry.Coordinates, fixed: Array) -> Array:
        if self.compares_labels:
            return agreement(self.moving.values[0], positions, fixed[0], self.moving.last)[None]
        return self.moving.at(positions)

    def warp(self, params: Params, batch: Batch) -> Array:
        """Return what the metric compares with the fixed image's samples."""
        return self._read(self.positions(params, batch.sites), batch.fixed)

    def _weights(self, samples: Samples, reached: Array) -> Array:
        return samples.weights * (reached if self.share is None else _TRACE + (1 - _TRACE) * reached)

    def _batch(self, samples: Samples, weights: Array) -> Batch:
        own = samples.own
        if own is not None and not _has_windows(self.metric):
            weights, own = weights * own[None], None
        return Batch(samples.sites, samples.values, weights, self.metric, *self.shares(samples, weights), own)

    def weigh(self, samples: Samples, params: Params) -> Batch:
        positions = stop_gradient(self.positions(params, samples.sites))
        batch = self._batch(samples, stop_gradient(self._weights(samples, self.moving.weight_at(positions))))
        warped = self.moving.at(positions)
        metric = self.metric.adapt(samples.values, warped, batch.weights, self.spacing)
        return batch._replace(metric=metric, start=warped if _has_windows(metric) else None)

    def mismatch(self, samples: Samples, positions: geometry.Coordinates) -> Array:
        """Return the metric's term with nothing held or adapted, so that it is a function of the positions alone.

        The moving image's field of view is judged by their linear part. Otherwise a field would gain by pushing the
        samples that match worst over the edge. It fades beyond the last voxel, so on one grid every sample counts.
        """
        reached = self.moving.fade_at(_linear_part(samples, positions), 1.0) * self.moving.mask_at(positions)
        return self._bound(self._batch(samples, self._weights(samples, reached)))(self._read(positions, samples.values))

    def shares(self, samples: Samples, weights: Array) -> tuple[Array, Array]:
        """Return the `share` and the `overlap` of a `Batch` with these weights."""
        total, own = weights.sum(), samples.weights.sum()
        overlap = namespace(total).where(own > 0, trees.divide(total, own), 1)
        covered = self.weight * total * samples.volume / self.fixed.extent.prod()
        return covered if self.share is None else self.share, overlap

    @property
    def control_share(self) -> Array:
        """The volume that the control points stand for, over that of the fixed image, times the stiffness."""
        assert isinstance(self.model, SplineModel)
        return self.stiffness * self.model.share

    def energy(self, params: Params) -> Array:
        if self.regularizer is None:
            return trees.full(params, 0)
        assert isinstance(self.model, SplineModel)
        return self.control_share * self.regularizer.energy(params, self.model.spacing)

    def _bound(self, batch: Batch) -> Callable[[Array], Array]:
        if _has_windows(batch.metric):
            metric = batch.metric._over(Region.whole(batch.fixed, batch.weights, batch.own), batch.start)
        else:
            metric = batch.metric.bind(batch.fixed, batch.weights, self.spacing)
        return lambda warped: batch.share * metric(warped)

    def cost(self, batch: Batch) -> Callable[[Params], Array]:
        metric = self._bound(batch)
        return lambda params: metric(self.warp(params, batch)) + self.energy(params)
