"""Pure functions that choose the preconditioner and the step size of stochastic descent (Qiao et al. 2019)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.core import trees
from jaxreg.core.trees import Params
from jaxreg.optim.problem import Operator
from jaxreg.optim.sensitivity import Sensitivity

_FLOOR = 1e-4
"""No parameter is taken to be less sensitive than this fraction of the most sensitive one."""
_POWER_ITERATIONS = 12


def _clamped_inverse(values: Params, condition: Array | float) -> Params:
    """Invert, with no entry more than `condition` times the smallest.

    The paper's eq. 19 anchors on the largest entry, which one control point in flat background would send to infinity.
    """
    floor = trees.largest(values) / condition
    return jax.tree.map(lambda value: trees.divide(1.0, jnp.maximum(value, floor)), values)


def displacement_preconditioner(
    gradient: Params,
    sensitivity: Sensitivity,
    displacement: Array | float = 1.0,
    regularization: Array | float = 0.6,
    condition: Array | float = 4.0,
) -> Params:
    """Return FPSGD's diagonal pᵢ = δ / (mean sᵢ + 2 std sᵢ), by Algorithm 2.

    Parameters with no gradient or no samples get a finite entry, and an all-zero gradient gives zeros.

    Args:
        gradient: g, from many samples.
        sensitivity: how far the parameters move the image's points.
        displacement: δ, how far one parameter's step may move a point.
        regularization: τ, the weight of a parameter's own sᵢ against those of related ones.
        condition: κ, the largest ratio between entries. It applies to splines alone, as in the paper.

    Returns:
        The diagonal, shaped like the parameters.

    Examples:
        >>> jacobians = jnp.array([[[1.0, 0], [0, 2]]])  # At one point, the second parameter moves it twice as far.
        >>> sensitivity = jaxreg.optim.DenseSensitivity(jacobians, jnp.zeros(2))
        >>> jaxreg.optim.displacement_preconditioner(jnp.array([4.0, 1]), sensitivity, regularization=1.0).tolist()
        [0.25, 0.5]
    """
    # Squares of small gradients would underflow in single precision.
    size = trees.largest(jax.tree.map(jnp.abs, gradient))
    mean, square = sensitivity.moments(trees.scale(trees.divide(1.0, size), gradient), regularization)
    reach = jax.tree.map(lambda m, s: m + 2 * jnp.sqrt(jnp.maximum(s - m**2, 0)), mean, square)
    if sensitivity.local:
        return trees.scale(trees.divide(displacement, size), _clamped_inverse(reach, condition))
    # The floor is relative to each column's own size, since matrix entries and translations differ by orders.
    columns = jax.tree.map(lambda c: trees.divide(1.0, c), sensitivity.column_squares())
    inverse = trees.multiply(_clamped_inverse(trees.multiply(reach, columns), 1 / _FLOOR), columns)
    return trees.scale(trees.divide(displacement, size), inverse)


def jacobi_preconditioner(
    sensitivity: Sensitivity, power: Array | float = 1.0, condition: Array | float = 4.0
) -> Params:
    """Return pᵢ = (mean ‖Jⁱ‖²)^-power. The paper's eq. 6 has the power 1/2; the units call for 1.

    Args:
        sensitivity: how far the parameters move the image's points.
        power: the exponent.
        condition: κ, the largest ratio between a spline's entries.

    Returns:
        The diagonal, shaped like the parameters.

    Examples:
        >>> jacobians = jnp.array([[[1.0, 0], [0, 2]]])  # At one point, the second parameter moves it twice as far.
        >>> sensitivity = jaxreg.optim.DenseSensitivity(jacobians, jnp.zeros(2))
        >>> jaxreg.optim.jacobi_preconditioner(sensitivity).tolist()
        [1.0, 0.25]
    """
    squares = jax.tree.map(lambda square: square**power, sensitivity.column_squares())
    return _clamped_inverse(squares, condition if sensitivity.local else 1e12)


def displacement_step(direction: Params, sensitivity: Sensitivity, displacement: Array | float = 1.0) -> Array:
    """Return the step along `direction` that moves few points further than δ: δ / (mean + 2 std), as FASGD does.

    Args:
        direction: shaped like the parameters.
        sensitivity: how far the parameters move the image's points.
        displacement: δ.

    Returns:
        The step size.

    Examples:
        >>> jacobians = jnp.array([[[1.0, 0], [0, 2]]])  # At one point, the second parameter moves it twice as far.
        >>> sensitivity = jaxreg.optim.DenseSensitivity(jacobians, jnp.zeros(2))
        >>> jaxreg.optim.displacement_step(jnp.array([0.0, 2]), sensitivity).item()
        0.25
    """
    size = trees.divide(1.0, trees.largest(jax.tree.map(jnp.abs, direction)))
    lengths = sensitivity.lengths(trees.scale(size, direction))
    return trees.divide(displacement * size, jnp.nan_to_num(jnp.nanmean(lengths) + 2 * jnp.nanstd(lengths)))


def noise_factor(exact: Params, noisy: Params, precondition: Operator) -> Array:
    """Return η = gᵀPg / (gᵀPg + εᵀPε) (eq. 5), from exact and noisy gradients that are stacked along a first axis.

    Args:
        exact: gradients from many samples.
        noisy: those from one draw at the same parameters. ε is the difference.
        precondition: the function v -> P v.

    Returns:
        η, from 0 for pure noise to 1 for none.

    Examples:
        >>> jaxreg.optim.noise_factor(jnp.array([[1.0, 0]]), jnp.array([[1.0, 1]]), lambda v: v).item()
        0.5
    """

    def energy(stack: Params) -> Array:
        return jax.lax.map(lambda vector: trees.dot(vector, precondition(vector)), stack).sum()

    signal, noise = energy(exact), energy(trees.subtract(exact, noisy))
    return jnp.where(signal + noise > 0, trees.divide(signal, signal + noise), 1)


def largest_curvature(
    penalty: Callable[[Params], Array], params: Params, precondition: Operator, reach: Params, key: Array
) -> Array:
    """Return the largest eigenvalue λ of P H, where H is the penalty's Hessian. Steps longer than 2/λ diverge.

    H is taken from gradients that are as far apart as a step may go, `reach` for each parameter. At a kink, as total
    variation has at zero, the Hessian itself would be far larger than any step finds it.
    """
    here = jax.grad(penalty)(params)

    def size(vector: Params) -> Array:
        return trees.largest(jax.tree.map(lambda x, unit: trees.divide(jnp.abs(x), unit), vector, reach))

    def iterate(_: Array, vector: Params) -> Params:
        there = jax.grad(penalty)(trees.add(params, vector, trees.divide(1.0, size(vector))))
        return precondition(trees.subtract(there, here))

    start = trees.multiply(reach, trees.random_normal(key, params))
    return size(jax.lax.fori_loop(0, _POWER_ITERATIONS, iterate, start))
