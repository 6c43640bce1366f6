"""The interface of a constraint, and its evaluation from a spline's analytic derivatives."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxreg.backend.fusion import fuse_outputs
from jaxreg.backend.loops import SLAB_SIZE, map_slabs, slab_rows
from jaxreg.core.struct import Struct
from jaxreg.image.geometry import cofactors, determinant
from jaxreg.image.image import Image
from jaxreg.optim.lagrangian import AugmentedLagrangian
from jaxreg.transforms.fields import spline_jacobian


class Constraint(Struct):
    """An inequality g(J, ∇J) ≤ 0 at every voxel of a level, where J is the determinant of x + u(x).

    Attributes:
        exempt: a mask of the region that is freed from it, such as a lesion. A keyword argument.
        solver: the settings of the method of multipliers. A keyword argument.
    """

    exempt: Image | None = dataclasses.field(default=None, kw_only=True)
    solver: AugmentedLagrangian = dataclasses.field(default=AugmentedLagrangian(), kw_only=True, repr=False)

    uses_slope: ClassVar[bool] = False

    def value(self, jacobian: Array, slope: Array | float) -> Array:
        """Return g from J and ‖∇J‖² / 2, with the gradient taken per voxel."""
        raise TypeError(f"{type(self).__name__} must define value(jacobian, slope).")

    def tolerance(self) -> Array | float:
        """Return the violation at which the method of multipliers stops (C_stop)."""
        raise TypeError(f"{type(self).__name__} must define tolerance().")

    def on_lattices(
        self, coefficients: Float[Array, "d *grid"], lattices: Sequence[np.ndarray], degree: int, voxel: Sequence[float]
    ) -> Float[Array, "lattice *n"]:
        """Return g on tensor-product lattices, a slab at a time. Lengths, such as `voxel`, are in control spacings."""

        def evaluate(sites: Sequence[Any]) -> Array:
            columns, slope = spline_jacobian(coefficients, sites, degree), 0.0
            for axis, size in enumerate(voxel if self.uses_slope else ()):
                pairs = zip(cofactors(columns), spline_jacobian(coefficients, sites, degree, along=axis), strict=True)
                change = sum(a * b for minors, column in pairs for a, b in zip(minors, column, strict=True))
                slope = slope + (size * change) ** 2 / 2
            return self.value(_determinant(columns), slope)

        def on_lattice(first: Any, *rest: Any) -> Array:
            rows = slab_rows([len(x) for x in (first, *rest)], 4 * SLAB_SIZE)
            first = first if rows == len(first) else jnp.asarray(first, coefficients.dtype)
            return map_slabs(lambda x: evaluate([x, *rest]), first, rows=rows)

        return jnp.stack([on_lattice(*lattice) for lattice in zip(*lattices, strict=True)])


@jax.custom_jvp
def _determinant(columns: list[list[Array]]) -> Array:
    """Return the determinant. Its derivative stores the cofactors from one loop; autodiff's takes a loop for each."""
    return determinant(columns)


@_determinant.defjvp
def _determinant_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, *minors = fuse_outputs([determinant(*primals), *jax.tree.leaves(cofactors(*primals))])
    first, *rest = map(jnp.multiply, minors, jax.tree.leaves(tangents))
    return value, sum(rest, first)
