"""The regulariser and the constraint of any transform: from a field's control points, or else by sampling it."""

import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.backend.ops import matmul
from jaxreg.constraints import Constraint, NoFolding
from jaxreg.core import trees
from jaxreg.core.trees import Params
from jaxreg.image import geometry
from jaxreg.objective.constrained import inequalities_on, is_exempt
from jaxreg.objective.models.charts import Chart
from jaxreg.objective.models.parametric import CustomModel, Frame
from jaxreg.objective.models.placed import PlacedField
from jaxreg.objective.samplers import Sites
from jaxreg.optim.lagrangian import Penalty
from jaxreg.regularizers import Regularizer

_STENCIL = 3
"""The width of the widest difference that a regulariser is taken to use."""


def _moves(model: CustomModel, params: Params, sites: Sites) -> Array:
    """Return the displacements along the fixed image's axes, in the frame's unit, with the component first."""
    pairs = zip(model.displace(params, sites), sites.coordinates, model.frame.spacing, strict=True)
    return jnp.stack([(after - before) * step for after, before, step in pairs])


def _energy_near(regularizer: Regularizer, model: CustomModel, params: Params, sites: Sites) -> Array:
    """Estimate the mean energy from small blocks around some of the scattered sites.

    A block's own mean would be too low, as differences do not cross its border. But the energy that a block gains
    from one more voxel along every axis, by inclusion and exclusion, holds each kind of difference exactly once.
    """
    ndim, steps = model.frame.ndim, np.arange(_STENCIL, dtype=model.frame.affine.dtype)[None] - _STENCIL // 2
    blocks = _moves(model, params, Sites([x[0, :: _STENCIL**ndim, None] + steps for x in sites.axes], True))

    def gain(block: Array) -> Array:
        parts = [
            (block[:, *(slice(_STENCIL - n) for n in less)], (-1) ** sum(less))
            for less in itertools.product((0, 1), repeat=ndim)
        ]
        return jnp.stack([sign * x[0].size * regularizer.energy(x, model.frame.spacing) for x, sign in parts]).sum()

    return jax.vmap(gain, 1)(blocks).mean()


def energy(regularizer: Regularizer, chart: Chart, params: Params, sites: Sites) -> Array:
    """Return the regulariser's term. `sites` are all voxels of the fixed image, or points spread evenly over it."""
    model = chart.model
    if isinstance(model, PlacedField):
        return model.share * regularizer.energy(params, model.spacing)
    if not isinstance(model, CustomModel):
        return trees.full(params, 0)
    if sites.gridded:
        return regularizer.energy(_moves(model, params, sites)[:, 0], model.frame.spacing)
    return _energy_near(regularizer, model, params, sites)


def _along_axes(function: Callable[[Array], Array], index: Array) -> list[Array]:
    """Return a pointwise function's derivative along each axis."""
    tangent = jax.linearize(function, index)[1]
    return [tangent(jnp.broadcast_to(axis, index.shape)) for axis in np.eye(index.shape[-1], dtype=index.dtype)]


def _sampled_inequalities(constraint: Constraint, model: CustomModel, params: Params, sites: Sites) -> Array:
    def carry(index: Array) -> Array:
        return geometry.join(model.displace(params, Sites(geometry.split(index), False)))

    def jacobian(index: Array) -> Array:
        return geometry.determinant(list(map(geometry.split, _along_axes(carry, index))))

    index = geometry.join(sites.coordinates)
    slope = sum(x**2 / 2 for x in _along_axes(jacobian, index)) if constraint.uses_slope else 0.0
    values = constraint.value(jacobian(index), slope)
    if constraint.exempt is None:
        return values
    return jnp.where(is_exempt(constraint, model.frame.affine, sites.coordinates), -1, values)


def _field_inequalities(constraint: Constraint, model: PlacedField, params: Array, voxels: int) -> Array:
    if constraint.uses_slope and model.degree == 1:
        raise ValueError(
            f"{type(constraint).__name__} needs second derivatives, which a dense field and a Velocity lack. Use a "
            "BSpline, or JacobianFloor."
        )
    cells = [count - model.degree for count in model.counts]
    each = 1 if isinstance(constraint, NoFolding) else max(1, round((voxels / math.prod(cells)) ** (1 / len(cells))))
    lattices = [model.degree // 2 + (np.arange(n * each)[None] + 0.5) / each for n in cells]
    voxel = list(1 / geometry.spacing_of(model.knots_to_index))
    return inequalities_on(constraint, model, lattices, voxel)(params)


def violations(constraint: Constraint, chart: Chart, params: Params, sites: Sites, voxels: int) -> Array:
    """Return the residuals of the first round's penalty, for a fixed image of so many voxels. See `energy`."""
    model = chart.model
    share: Array | float = 1.0
    if isinstance(model, PlacedField):
        model, params = model.displacement(params)
        values = _field_inequalities(constraint, model, params, voxels)
        share = model.share * math.prod(1 - model.degree / count for count in model.counts)
    elif isinstance(model, CustomModel):
        values = _sampled_inequalities(constraint, model, params, sites)
    else:
        values = trees.full(params, 0)
    return Penalty(None, trees.full(values, constraint.solver.penalty * share / values.size), None).residuals(values)


def carried(frame: Frame, chart: Chart) -> Frame:
    """Return where the next link of a chain finds the fixed image. Only an affine is taken to move it."""
    if chart.base is None:
        return frame
    return Frame.of(matmul(chart.base.matrix, frame.affine), frame.extent)
