"""The regulariser and the floor on tiles of control points, against autodiff on the whole grid."""

import types

import jax
import numpy as np
import pytest

from jaxreg import constraints, optim
from jaxreg.backend import workers
from jaxreg.objective.constrained import inequalities_on
from jaxreg.objective.models.parametric import ControlGrid, FieldModel, Frame
from jaxreg.objective.tiled.floor import CellFloor
from jaxreg.objective.tiled.penalties import Penalties
from jaxreg.optim.lagrangian import Penalty
from jaxreg.regularizers import Bending, Elastic, Hyperelastic, TotalVariation
from tests import support

DEFAULT = TotalVariation(0.3, 0.2) + Hyperelastic(0.2, 0.0, 0.5) + Bending(0.7)


@pytest.mark.parametrize(
    ("shape", "degree", "regularizer", "tiles"),
    [
        ((20, 17, 9), 3, DEFAULT, 1),
        ((70, 61, 50), 3, DEFAULT, 3),
        ((4, 150, 130), 3, DEFAULT, 2),
        ((390, 310), 1, DEFAULT, 2),
        ((40, 30), 3, Hyperelastic(0.2) + Bending(0.1), 1),
        ((40, 30), 3, Elastic(0.2), 0),
    ],
)
def test_tiles_give_the_terms_of_the_whole_grid(shape, degree, regularizer, tiles):
    ndim, random = len(shape), np.random.default_rng(0)
    frame = Frame.of(np.float32(support.image(ndim).affine), np.float32(shape))
    model, constraint = FieldModel(ControlGrid(shape, (2,) * ndim, degree), frame), constraints.NoFolding(0.8)
    params = np.float32(0.5 * random.normal(size=(ndim, *model.counts)))
    floor = CellFloor(constraint, model)
    extras = random.random((2, *floor(params).shape), np.float32)
    penalty = Penalty(0.3 * extras[0], np.float32(7), 0.1 * extras[1])
    objective = types.SimpleNamespace(model=model, regularizer=regularizer, control_share=np.float32(1.5))

    penalties = Penalties(objective)
    tasks, terms = penalties.at(params, floor.penalized(penalty))
    workers.run_tasks(tasks)
    assert len(penalties.pieces) >= tiles and bool(penalties.pieces) == bool(tiles)
    assert 0.02 < np.mean(floor(params) > 0) < 0.9

    values = inequalities_on(constraint, model, model.grid.cell_centres, [0.5] * ndim)
    wholes = {
        "regularizer": lambda x: 1.5 * regularizer._with_force(x, model.spacing)[0],
        "constraint": penalty.augment(optim.Problem(lambda _: 0.0), values).value,
    }
    for name, (value, gradient) in terms().items():
        expected, slope = jax.jit(jax.value_and_grad(wholes.pop(name)))(params)
        np.testing.assert_allclose(value, expected, rtol=1e-3)
        np.testing.assert_allclose(gradient, slope, atol=1e-4 * np.abs(slope).max())
    assert not wholes
