"""What every transform can do, and the inverse of one that has no closed form."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxreg.backend.arrays import float_type, is_traced, namespace, to_device, to_host
from jaxreg.backend.chunks import in_chunks
from jaxreg.backend.kernels import kernel, portable
from jaxreg.core.struct import Struct
from jaxreg.transforms import newton


@kernel(small=True)
def _apply(transform: "Transform", points: Array) -> Array:
    return transform(points)


class Transform(Struct, eq=False):
    """A map from fixed-space points to moving-space points, in RAS millimetres.

    To write your own, subclass it, declare the parameters as fields and define `__call__`. An instance can then be
    the model of a `Stage`, which optimises its fields.

    Examples:
        >>> import jax.numpy as jnp
        >>> class Zoom(Transform):
        ...     factors: jnp.ndarray
        ...     def __call__(self, points):
        ...         return points * jnp.broadcast_to(self.factors, points.shape)
        >>> Zoom(jnp.array([2.0, 4.0])).inverse()(jnp.array([2.0, 2.0])).tolist()
        [1.0, 0.5]
    """

    def __call__(self, points: Float[ArrayLike, "*n d"]) -> Float[Array, "*n d"]:
        """Carry points from fixed space to moving space."""
        raise TypeError(f"{type(self).__name__} must define __call__(points).")

    def inverse(self) -> "Transform":
        """Return the map from moving space to fixed space: exact if this one is linear, else an `Inverse`."""
        return Inverse(self)

    @property
    def _flows(self) -> bool:
        """Whether it is the same map as its `exponential()`."""
        return False

    def _guess_inverse(self, points: Array) -> Array:
        """Return where Newton's iteration should start."""
        return points

    def _packed(self, dtype: Any) -> "Transform":
        """Return the same map for a compiled program, with leaves whose shapes do not depend on its size."""
        return self

    def _carry(self, points: Any) -> Array:
        """Carry any number of points, by a program that is compiled once. Call it on a packed transform."""
        return in_chunks(_apply, self, points)


class Inverse(Transform):
    """The inverse of a transform, found at each point by a safeguarded Newton iteration.

    It is differentiable, in the points and in the transform.

    Attributes:
        forward: the transform that it inverts.
    """

    forward: Transform

    def __call__(self, points: Float[ArrayLike, "*n d"]) -> Float[Array, "*n d"]:
        return to_device(_inverted(integrated(self.forward), as_points(points)))

    def residual(self, points: Float[ArrayLike, "*n d"]) -> Float[Array, " *n"]:
        """Return by how many millimetres the forward transform misses each point, coming back from its inverse."""
        points = as_points(points)
        back, points = to_host((self.forward(self(points)), points))
        return to_device(namespace(back, points).linalg.norm(back - points, axis=-1))

    def inverse(self) -> Transform:
        return self.forward

    def _packed(self, dtype: Any) -> Transform:
        return Inverse(self.forward._packed(dtype)) if type(self) is Inverse else self

    def _carry(self, points: Any) -> Array:
        if type(self) is not Inverse:
            return super()._carry(points)
        return in_chunks(newton.solve_chunk, self.forward, points, newton.CHUNK)


@portable()
def _inverted(forward: Transform, points: Array) -> Array:
    return Inverse(forward._packed(points.dtype))._carry(points)


def integrated(transform: Any) -> Any:
    """Return a transform with each `Velocity` in it replaced by its dense field, so that it is integrated once."""

    def flows(node: Any) -> bool:
        return isinstance(node, Transform) and node._flows

    if not any(map(flows, jax.tree.leaves(transform, flows))):
        return transform
    return jax.tree.map(lambda node: node.exponential() if flows(node) else node, transform, is_leaf=flows)


def as_points(points: Any, ndim: int | None = None) -> Array:
    """Return points as a floating-point array, and refuse those of the wrong dimension."""
    if is_traced(points):
        points = jnp.asarray(points, float_type(points))
    elif not isinstance(points, Array) or points.dtype != float_type(points):
        given, points = points, np.asarray(points)
        if points.dtype == object and not points.ndim:
            raise TypeError(f"Points must be an array of shape (..., d), not {type(given).__name__}.")
        points = to_device(np.array(points, float_type(points)))
    if points.shape[-1:] not in ([(2,), (3,)] if ndim is None else [(ndim,)]):
        raise ValueError(f"Points must have the shape (..., {ndim or '2 or 3'}), but theirs is {points.shape}.")
    return points
