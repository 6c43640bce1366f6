"""The interface of a regulariser, and what quadratic ones share."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.fft
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxreg.backend.arrays import float_type
from jaxreg.backend.bands import is_large
from jaxreg.backend.separable import along, separable
from jaxreg.core import trees
from jaxreg.core.struct import Struct
from jaxreg.optim.linear import conjugate_gradient
from jaxreg.regularizers.differences import Differences, Displacements


class Regularizer(Struct):
    """A penalty on a deformation.

    To write your own, subclass it and define `energy`; JAX differentiates it.

    Examples:
        >>> import jax.numpy as jnp
        >>> class Magnitude(Regularizer):
        ...     weight: float = 0.01
        ...     def energy(self, field, spacing):
        ...         return self.weight * jnp.mean(jnp.sum(field**2, axis=0)) / 2
    """

    def energy(self, field: Displacements, spacing: Array) -> Array:
        """Return the mean energy over the grid, so that one weight serves every level.

        Args:
            field: the control points' displacements along the grid's own axes, with the component first.
            spacing: the distance between control points along each axis. Both are in mean voxel sizes.
        """
        raise TypeError(f"{type(self).__name__} must define energy(field, spacing).")

    def _near_identity(self) -> "Quadratic | None":
        """Return a quadratic energy that is close to this one for small strains, if one is known. It preconditions."""
        return None

    def __add__(self, other: "Regularizer") -> "Regularizer":
        if not isinstance(other, Regularizer):
            return NotImplemented
        from jaxreg.regularizers.sums import total  # It knows the terms, which import this module.

        return total(self, other)


def check_layout(regularizer: Regularizer, field: Any, spacing: Any) -> None:
    """Refuse a field whose components are not first. A transform's own coefficients have them last."""
    shape, name = np.shape(field), type(regularizer).__name__
    if not hasattr(field, "dtype"):
        raise TypeError(f"{name} takes an array, not {type(field).__name__}. jaxreg.Cost regularises a transform.")
    if np.shape(spacing) != (len(shape) - 1,) or shape[0] != len(shape) - 1:
        raise ValueError(
            f"{name} needs a field of shape (d, *grid), with the component first, and a spacing of shape (d,). Their "
            f"shapes are {shape} and {np.shape(spacing)}. To regularise a transform, give it to jaxreg.Cost."
        )


class WithForce(Regularizer):
    """A regulariser whose gradient is written out. NumPy can then compute it, and XLA has no adjoint to compile."""

    def _with_force(self, field: Displacements, spacing: Array) -> tuple[Array, Displacements]:
        """Return the energy, and its gradient in a new array."""
        return self._on_grid(field, Differences(field.shape[1:], spacing))

    def _on_grid(self, field: Displacements, grid: Differences) -> tuple[Array, Displacements]:
        """Like `_with_force`, from the differences of a whole grid or of one tile."""
        raise TypeError(f"{type(self).__name__} must define _with_force(field, spacing).")

    def energy(self, field: Displacements, spacing: Array) -> Array:
        check_layout(self, field, spacing)
        return _energy(self, *(jnp.asarray(x, float_type(field)) for x in (field, spacing)))


class Quadratic(WithForce):
    """A regulariser whose energy is uᵀ R u / 2, with free borders."""

    def spectrum(self, laplacians: Sequence[Array], component: int) -> Array:
        """Return the eigenvalue of R for each cosine mode, given those of the second difference along each axis.

        It need only be close: it preconditions `inverse`.
        """
        raise TypeError(f"{type(self).__name__} must define spectrum(laplacians, component).")

    def operator(self, field: Displacements, spacing: Array) -> Displacements:
        """Return R u, without forming R."""
        raise TypeError(f"{type(self).__name__} must define operator(field, spacing).")

    def _near_identity(self) -> "Quadratic":
        return self

    def _with_force(self, field: Displacements, spacing: Array) -> tuple[Array, Displacements]:
        force = self.operator(field, spacing)
        return trees.dot(field, force) / 2, force

    def eigenvalues(self, shape: Sequence[int], spacing: Array) -> Displacements:
        """Return `spectrum` on a grid, for each component."""
        waves = [(2 - 2 * np.cos(np.pi * np.arange(n) / n)).astype(spacing.dtype) for n in shape]
        laplacians = [along(wave / spacing[axis] ** 2, axis, len(shape)) for axis, wave in enumerate(waves)]
        return jnp.stack([self.spectrum(laplacians, c) for c in range(len(shape))]) / math.prod(shape)

    def cosine_inverse(self, field: Displacements, spacing: Array, shift: Any) -> Displacements:
        """Return about (R + shift)⁻¹ u, by one discrete cosine transform. For a membrane it is exact."""
        check_layout(self, field, spacing)
        shape, axes = field.shape[1:], range(1, field.ndim)
        eigenvalues = self.eigenvalues(shape, spacing) + shift
        if is_large(max(shape), max(shape)):
            modes = jax.scipy.fft.dctn(field, axes=axes, norm="ortho") / eigenvalues
            return jax.scipy.fft.idctn(modes, axes=axes, norm="ortho")
        cosines = [jnp.asarray(_cosines(n), field.dtype) for n in shape]
        return separable([matrix.T for matrix in cosines], separable(cosines, field) / eigenvalues)

    def inverse(self, field: Displacements, spacing: Array, shift: Any, tolerance: float = 1e-6) -> Displacements:
        """Return (R + shift)⁻¹ u. R is singular on constant fields, so `shift` must be positive.

        The cosine transform diagonalises R except at the borders and across components. A few conjugate-gradient
        iterations around it remove that difference.
        """
        return conjugate_gradient(
            lambda v: self.operator(v, spacing) + shift * v,
            field,
            lambda v: self.cosine_inverse(v, spacing, shift),
            tolerance,
            200,
        )


@jax.custom_jvp
def _energy(regularizer: WithForce, field: Displacements, spacing: Array) -> Array:
    return regularizer._with_force(field, spacing)[0]


def _energy_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (regularizer, field, spacing), (regularizer_tangent, move, spacing_tangent) = primals, tangents
    value, force = regularizer._with_force(field, spacing)
    change = jnp.zeros((), field.dtype) if isinstance(move, SymbolicZero) else jnp.sum(force * move)
    settings = (regularizer_tangent, spacing_tangent)
    if not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(settings)):
        settings = jax.tree.map(lambda t: jnp.zeros(t.shape, t.dtype) if isinstance(t, SymbolicZero) else t, settings)
        change += jax.jvp(lambda r, h: r._with_force(field, h)[0], (regularizer, spacing), settings)[1]
    return value, change


_energy.defjvp(_energy_jvp, symbolic_zeros=True)


def _cosines(size: int) -> np.ndarray:
    """Return the orthonormal matrix of the discrete cosine transform, of type II."""
    waves = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    return waves / np.linalg.norm(waves, axis=1, keepdims=True)
