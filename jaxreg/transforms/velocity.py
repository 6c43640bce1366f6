"""The flow of a stationary velocity field."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxreg.backend.arrays import cast, float_type, to_host
from jaxreg.backend.kernels import kernel
from jaxreg.backend.ops import matmul
from jaxreg.backend.separable import mix_components, separable_each
from jaxreg.core.struct import static, unchecked
from jaxreg.image import geometry, splines
from jaxreg.transforms.base import Transform
from jaxreg.transforms.fields import DisplacementField, Field
from jaxreg.transforms.squaring import exponential


class Velocity(Transform):
    """Where points arrive after flowing along a velocity field for unit time, by scaling and squaring.

    The velocity is divided by 2ⁿ, and that small displacement is composed with itself n times on a dense grid (Arsigny
    et al. 2006). The transform is the resulting `DisplacementField`. A velocity that is smooth on that grid does not
    fold, however large it is; `certify` checks that.

    Attributes:
        field: a `BSpline` or a `DisplacementField`, whose displacement is read as the velocity.
        steps: n. The first step should move no point by more than about half a voxel.
        subdivisions: for a `BSpline`, how many cells of the dense grid lie along a control cell. A
            `DisplacementField` keeps its own grid.

    Examples:
        >>> like = jaxreg.Image(np.zeros((41, 41)), [[1, 0, -20], [0, 1, -20], [0, 0, 1]])
        >>> x, y = np.indices(like.shape) - 20.0
        >>> turn = Velocity(DisplacementField.from_voxels(np.pi / 2 * np.stack([-y, x], -1), like), steps=10)
        >>> np.allclose(turn([5, 0]), [0, 5], atol=0.01), np.allclose(turn.inverse()([0, 5]), [5, 0], atol=0.01)
        (True, True)
    """

    field: Field
    steps: int = static(default=7)
    subdivisions: int = static(default=4)

    def __post_init__(self) -> None:
        if not isinstance(self.field, Field):
            raise TypeError(f"Velocity takes a BSpline or a DisplacementField, not {type(self.field).__name__}.")
        for name, least, most in (("steps", 0, 24), ("subdivisions", 1, 64)):
            if not isinstance(value := getattr(self, name), int | np.integer) or not least <= value <= most:
                raise ValueError(f"Velocity: {name} must be a whole number from {least} to {most}, not {value!r}.")
            self._set(**{name: int(value)})

    @property
    def ndim(self) -> int:
        return self.field.ndim

    @property
    def _parts(self) -> int:
        return self.subdivisions if self.field.degree == 3 else 1

    @property
    def _flows(self) -> bool:
        return type(self).__call__ is Velocity.__call__

    def __call__(self, points: Float[ArrayLike, "*n d"]) -> Float[Array, "*n d"]:
        return self.exponential()(points)

    def inverse(self) -> "Velocity":
        """Return the flow of the negated velocity. It undoes this one up to the dense grid's interpolation error."""
        return self.replace(field=self.field.replace(coefficients=-self.field.coefficients))

    def exponential(self) -> DisplacementField:
        """Return the transform as a dense field. Keep that, to use one transform many times."""
        field, parts = self.field, self._parts
        zoom = geometry.scaling([1 / parts] * self.ndim, [0.0] * self.ndim, field._grid.dtype)
        affine = matmul(to_host(field._grid), zoom)
        return unchecked(DisplacementField, _flow(field, parts, self.steps), affine, field.outside, field.frozen_grid)


@kernel("parts", "steps")
def _flow(field: Field, parts: int, steps: int) -> Array:
    dtype = float_type(field.coefficients)
    velocity, axes = cast((jnp.moveaxis(field.coefficients, -1, 0), field._grid[:-1, :-1] / parts), dtype)
    velocity = mix_components(geometry.invert_linear(axes), velocity)
    if field.degree == 3:
        bases = [splines.basis(np.arange((n - 1) * parts + 1)[None] / parts, n, 3).astype(dtype) for n in field.shape]
        velocity = separable_each(bases, velocity)[0]
    return jnp.moveaxis(mix_components(axes, exponential(velocity, steps)), 0, -1)
