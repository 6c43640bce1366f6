"""Fields of a known kind: those that keep to some directions, and those in which some regions move as rigid bodies.

Each is a subset of the parameters, so it holds exactly and leaves the cost as well conditioned as it was.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxreg.backend.arrays import cast, is_traced, namespace, to_host
from jaxreg.backend.ops import sum_by
from jaxreg.backend.separable import mix_components
from jaxreg.core.struct import Struct, static, unchecked
from jaxreg.image import geometry
from jaxreg.image.image import Image, channels
from jaxreg.objective.models.parametric import ControlGrid, FieldModel, Frame, Model
from jaxreg.regularizers import Regularizer
from jaxreg.regularizers.sums import with_variation_at
from jaxreg.transforms import Affine, Composed, Transform
from jaxreg.transforms.warping import warp_labels

Operator = Callable[[Array], Array]

_MOST_BODIES = 1000
"""More regions than this are taken for a mistake: an image, or a mask with specks."""


class Restriction(Protocol):
    def onto(self, params: Array) -> Array:
        """Return the nearest parameters that are allowed."""

    def tangent(self, params: Array) -> Operator:
        """Return the orthogonal projection onto the changes that are allowed at some parameters."""


class Along(NamedTuple):
    """Every control point moves within one line or plane."""

    projector: Float[Array, "d d"]

    @classmethod
    def of(cls, directions: Float[Array, "d k"], frame: Frame) -> "Along":
        """The directions are those of the world."""
        basis = geometry.orthonormal(geometry.invert_linear(frame.directions) @ directions)
        return cls(basis @ basis.T)

    def onto(self, params: Array) -> Array:
        return mix_components(self.projector, params)

    def tangent(self, params: Array) -> Operator:
        return self.onto


class AlongOrAffine:
    """Like `Along`, but across those directions the field may be affine.

    A distortion along one axis biases the affine that is fitted before it, across that axis too. This lets the field's
    stage mend that, and `split` hands the correction back to the affine.
    """

    def __init__(self, along: Along, model: FieldModel) -> None:
        self.along, self.model, dtype = along, model, along.projector.dtype
        centred = [np.arange(count, dtype=dtype) - (count - 1) / 2 for count in model.counts]
        self.ramps = [x[None] for x in geometry.mesh(centred)]

    def _trend(self, params: Array) -> tuple[Array, list[Array], Array]:
        """Return the mean across the directions, its slope along each axis, and the affine field that they make."""
        across, axes = params - self.along.onto(params), tuple(range(1, params.ndim))
        mean = across.mean(axes, keepdims=True)
        slopes = [(across * x).mean(axes, keepdims=True) / (x * x).mean() for x in self.ramps]
        return mean, slopes, sum((slope * x for slope, x in zip(slopes, self.ramps, strict=True)), mean)

    def onto(self, params: Array) -> Array:
        return self.along.onto(params) + self._trend(params)[2]

    def tangent(self, params: Array) -> Operator:
        return self.onto

    def split(self, params: Array) -> Composed:
        """Return the same map as a field along the directions, followed by an affine."""
        xp, model, frame = namespace(params), self.model, self.model.frame
        (mean, slopes, trend), to_world = self._trend(params), frame.unit * frame.directions
        strain = xp.stack([slope.reshape(-1) for slope in slopes], 1) / model.spacing[None]
        field = model.transform(
            mix_components(geometry.invert_linear(strain + np.eye(frame.ndim, dtype=strain.dtype)), params - trend)
        )
        middle = geometry.map_points(field.affine, (np.array(model.counts, strain.dtype) - 1) / 2)
        change = to_world @ strain @ geometry.invert_linear(to_world)
        matrix = geometry.homogeneous(
            change + np.eye(frame.ndim, dtype=change.dtype), to_world @ mean.reshape(-1) - change @ middle
        )
        return Composed((field, unchecked(Affine, matrix)))


class Bodies(Struct, eq=False):
    """Regions of fixed space, numbered from 1 to `count`."""

    labels: Image
    count: int = static()

    @classmethod
    def of(cls, regions: Image) -> "Bodies":
        """Each label is a body. Of a mask, which has one value besides zero, each connected part is."""
        if is_traced(regions):
            raise TypeError("keep_rigid is traced here, but its regions must be counted. Make the plan outside jit.")
        if channels(regions) > 1:
            raise ValueError(f"keep_rigid has the shape {regions.data.shape}, but must be one mask or map of labels.")
        data = np.nan_to_num(np.asarray(regions.data)).reshape(regions.shape)
        if data.dtype.kind == "f" and np.any(data != np.round(data)):
            raise ValueError("keep_rigid holds fractions, so it is no mask or map of labels. Threshold it first.")
        values = np.unique(data[data > 0])
        if len(values) == 1:
            from scipy import ndimage

            numbered, count = ndimage.label(data > 0, np.ones((3,) * data.ndim))
        else:
            numbered, count = np.searchsorted(values, data, "right"), len(values)
        if not 0 < count <= _MOST_BODIES:
            raise ValueError(
                f"keep_rigid has {count} regions, and needs 1 to {_MOST_BODIES}. Give a mask or labels of the parts "
                "that each move as a body, without specks."
            )
        return cls(Image(numbered.astype(np.int16), regions.affine), count)

    def tied(self, grid: ControlGrid, frame: Frame, *, wholly: bool, through: Transform | None = None) -> "Tied":
        """Give each control point to the body that it lies in, or `wholly`, to any that it acts on, nearest first.

        `through` leads from the grid's space to the bodies'.
        """
        like = Image(np.broadcast_to(np.float32(0), grid.shape), frame.affine)
        labels = to_host(warp_labels(self.labels, through or Affine.identity(frame.ndim), like, 0).data)
        xp = namespace(labels)

        def largest(reach: int) -> Array:
            """Return the highest label within so many cells of each control point, or in the voxels beside it."""
            found = labels
            for axis, (step, count) in enumerate(zip(grid.spacing, grid.counts, strict=True)):
                radius = max(1, reach * step)
                near = (np.arange(count)[:, None] - grid.degree // 2) * step + np.arange(-radius, radius)[None]
                found = xp.take(found, np.clip(near, 0, grid.shape[axis] - 1), axis).max(axis + 1)
            return found

        rings = [largest(reach) for reach in range(1 + wholly * (grid.degree + 1) // 2)]
        return Tied(functools.reduce(lambda near, far: xp.where(near > 0, near, far), rings), self.count)


class Tied(Struct, eq=False):
    """The body of each control point, or 0 for a free one."""

    owners: Int[Array, " *grid"]
    count: int = static()

    def sparing(self, regularizer: Regularizer) -> Regularizer:
        """Return a regulariser whose total variation does not pull on the bodies. It would take a turn for a strain.

        Its term at a control point holds the differences to the next point along each axis.
        """
        counted = free = self.owners == 0
        for axis, size in enumerate(free.shape):
            counted = counted & namespace(free).take(free, np.minimum(np.arange(size) + 1, size - 1), axis)
        return with_variation_at(regularizer, counted)


class Rigid:
    """The control points of each body move rigidly. A spline reproduces linear maps, so what lies among them does too.

    `after` is the linear map that follows the field. It is the two together that are rigid.
    """

    def __init__(self, tied: Tied, model: FieldModel, after: Float[Array, "d d"]) -> None:
        frame, xp = model.frame, namespace(tied, model.frame, after)
        self.xp, self.count, self.owners = xp, tied.count + 1, tied.owners.reshape(-1).astype(np.int32)
        self.sizes = xp.maximum(self._sums(xp.ones(len(self.owners), after.dtype)), 1)
        self.after, self.to_moving = after, after @ frame.directions
        self.from_moving = geometry.invert_linear(self.to_moving)
        knots = np.indices(model.counts, after.dtype).reshape(frame.ndim, -1) * model.spacing[:, None]
        self.knots = knots - self._means(knots)
        self.places = frame.directions @ self.knots

    def _sums(self, values: Array) -> Array:
        return sum_by(values, self.owners, self.count)

    def _each(self, by_body: Array) -> Array:
        """Give each control point its body's entry of the first axis, along a last one."""
        return self.xp.moveaxis(by_body, 0, -1)[..., self.owners]

    def _means(self, vectors: Array) -> Array:
        return self._each(self._sums(vectors) / self.sizes[:, None])

    def _where_tied(self, flat: Array, params: Array) -> Array:
        return self.xp.where(self.owners[None] > 0, flat, params.reshape(flat.shape)).reshape(params.shape)

    def _arms(self, params: Array) -> tuple[Array, Array]:
        """Return each body's mean move, and where its points end from its centre, in moving space."""
        moves = params.reshape(len(params), -1)
        mean = self._means(moves)
        return mean, self.to_moving @ (self.knots + moves - mean)

    def onto(self, params: Array) -> Array:
        mean, arms = self._arms(params)
        # A body that is flat, or one point, gives no turn about some axis. A trace of `after` decides that.
        products = self._sums(arms[:, None] * self.places[None]) / self.sizes[:, None, None] + 1e-3 * self.after[None]
        turns = geometry.nearest_rotations(products, self.xp.sign(geometry.determinant(self.after)))
        arms = (self._each(turns) * self.places[None]).sum(1)
        return self._where_tied(mean + self.from_moving @ arms - self.knots, params)

    def tangent(self, params: Array) -> Operator:
        xp, arms = self.xp, self._arms(params)[1]
        planes = np.eye(len(arms), dtype=arms.dtype)[np.transpose(np.triu_indices(len(arms), 1))]
        turns = xp.stack([self.from_moving @ (np.outer(a, b) - np.outer(b, a)) @ arms for a, b in planes])
        gram = self._sums((turns[:, None] * turns[None]).sum(2))
        ridge = (
            1e-6 * (1 + xp.trace(gram, axis1=1, axis2=2))[:, None, None] * np.eye(len(turns), dtype=arms.dtype)[None]
        )
        inverse = xp.linalg.inv(gram + ridge)

        def project(change: Array) -> Array:
            flat = change.reshape(len(change), -1)
            angles: Any = (inverse @ self._sums((turns * flat[None]).sum(1))[..., None])[..., 0]
            return self._where_tied(self._means(flat) + (self._each(angles)[:, None] * turns).sum(0), change)

        return project


def restriction_of(
    model: Model, directions: Array | None, tied: Tied | None, after: Transform | None = None, affine: bool = False
) -> Restriction | None:
    """Return what a field is restricted to. A linear model has fewer parameters instead.

    `after` follows the field. With `affine`, the field may be affine across the directions.
    """
    if not isinstance(model, FieldModel):
        return None
    if tied is not None:  # An earlier deformation has kept the bodies rigid already.
        matrix = after.matrix if isinstance(after, Affine) else np.eye(model.frame.ndim + 1)
        return Rigid(tied, model, cast(matrix[:-1, :-1], model.frame.affine.dtype))
    if directions is None:
        return None
    along = Along.of(directions, model.frame)
    return AlongOrAffine(along, model) if affine else along
