"""The programs that all sizes share, against autodiff of the whole level's cost."""

import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxreg
from jaxreg import GridSampler, Level, RandomSampler, Stage, constraints, metrics, optim
from jaxreg.image.subject import Subject
from jaxreg.objective.constrained import inequalities
from jaxreg.objective.level import make_objective, make_objectives, pose
from jaxreg.objective.tiled import boxes
from jaxreg.objective.tiled import data_term as tiles
from jaxreg.objective.tiled.floor import CellFloor
from jaxreg.objective.tiled.scattered import ScatteredCost
from jaxreg.optim.lagrangian import Penalty
from tests import support

STAGGERED = GridSampler(2, staggered=True)


def posed(stage, fixed, moving, /, detect_padding=True, **changes):
    """Return a level, its objective, its start, and parameters near its start."""
    plan = jaxreg.plan(fixed, moving, [stage], detect_padding=detect_padding)
    level, start = support.first_level(plan, fixed, moving, support.linear(fixed.ndim, (0, 0, 0.02), (1, 0, 0)))
    for role, change in changes.items():
        image = getattr(level, role).image
        level = level.replace(**{role: Subject(image.replace(**change(image)))})
    nudge = (0.02 if start.ndim == 1 else 0.3) * np.random.default_rng(0).normal(size=start.shape)
    return level, make_objective(level), start, nudge.astype(start.dtype)


def compare(level, objective, start, *path):
    sampler = level.setting.sampler
    samples = sampler.prepare(objective.fixed, level.plan.strides)(level.seed)
    parts = (tiles.TiledCost if sampler.gridded else ScatteredCost)(objective, samples, start)

    @jax.jit
    def whole(level, start, params):
        problem, _, overlap = pose(level, make_objectives(level), start)
        return *jax.value_and_grad(problem.value)(params), overlap

    for params in path:
        (value, gradient), (expected, slope, overlap) = parts(params), whole(level, start, params)
        assert value.dtype == gradient.dtype == start.dtype
        np.testing.assert_allclose([value, parts.overlap], [expected, overlap], rtol=2e-4)
        np.testing.assert_allclose(gradient, slope, atol=2e-3 * np.abs(slope).max())
    return parts


def stage(model, metric, sampler, upsample=False):
    off = {"regularizer": False} if model in ("bspline", "elastic") else {}
    return Stage(model, metric, "lbfgs", [Level(1, upsample=upsample)], sampler, **off)


def holed(image):
    return {"weights": np.float32(np.random.default_rng(1).random(image.values.shape[1:]) > 0.2)}


@pytest.mark.parametrize(
    ("ndim", "model", "metric", "sampler"),
    [
        (3, "bspline", metrics.LNCC(global_weight=0.7), STAGGERED),
        (3, "rigid", metrics.LNCC(), GridSampler()),
        (3, "affine", metrics.MI(), RandomSampler(8192)),
        (2, "elastic", metrics.LNCC(3, flat_score=1.0), GridSampler()),
        (2, "bspline", metrics.MI(), STAGGERED),
        (2, "similarity", metrics.NCC(), GridSampler()),
        (2, "translation", metrics.SSD("cauchy"), GridSampler(3)),
    ],
    ids=lambda value: value if isinstance(value, str | int) else type(value).__name__,
)
def test_value_and_gradient_with_masks_and_many_tiles(monkeypatch, ndim, model, metric, sampler):
    monkeypatch.setattr(tiles, "_SMALL", 0)
    monkeypatch.setattr(tiles, "_LARGE", {2: 300 if sampler != GridSampler() else 900, 3: 2500}[ndim])
    parts = compare(*posed(stage(model, metric, sampler), *support.pair(ndim, support.wave), fixed=holed, moving=holed))
    assert not sampler.gridded or len(parts.pieces) > 1


@pytest.mark.parametrize(("ndim", "sampler"), [(2, GridSampler()), (3, STAGGERED)])
def test_the_default_cost_where_the_background_takes_no_tile(monkeypatch, ndim, sampler):
    monkeypatch.setattr(tiles, "_SMALL", 0)
    monkeypatch.setattr(tiles, "_LARGE", {2: 900, 3: 2500}[ndim])
    shape = {2: (120, 110), 3: (60, 56, 52)}[ndim]
    pair = [support.image(ndim, t, shape=shape, affine=support.oblique(shape, size=250)) for t in (support.wave, None)]
    stripped = [x.replace(data=np.where(x.data > 0.05, x.data, 0)) for x in pair]
    *level, nudge = posed(stage("bspline", metrics.LNCC(debias=1.0), sampler, upsample=True), *stripped, False)
    assert compare(*level, nudge, nudge + 6).left_out.any() and level[0].plan.zoom == (2,) * ndim


def test_channels_in_double_precision(x64):
    pair = [
        x.replace(data=np.stack([x.data, np.cos(5 * x.data)], -1)) for x in support.pair(2, support.wave, np.float64)
    ]
    compare(*posed(stage("bspline", metrics.LNCC(global_weight=1.0), GridSampler()), *pair))


def test_background_and_masked_samples_take_no_tile_and_change_nothing(monkeypatch):
    monkeypatch.setattr(tiles, "_SMALL", 0)
    monkeypatch.setattr(tiles, "_LARGE", 900)
    affine, lncc = (
        support.oblique((120, 110), size=250),
        stage("bspline", metrics.LNCC(global_weight=1.0), GridSampler()),
    )
    pair = [support.image(2, t, shape=(120, 110), affine=affine) for t in (support.wave, None)]
    stripped = [x.replace(data=np.where(x.data > 0.05, x.data, 0)) for x in pair]
    noisy = [x.replace(data=x.data + 0.01 * np.random.default_rng(0).random(x.shape, np.float32)) for x in pair]

    def corner(image):
        return {"weights": np.float32(np.indices(image.values.shape[1:]).max(0) < 55)}

    cases = [posed(lncc, *noisy), posed(lncc, *stripped), posed(lncc, *noisy, fixed=corner)]
    full, *sparse = (len(compare(*case).pieces) for case in cases)
    assert max(sparse) < 0.35 * full


@pytest.mark.parametrize(
    ("ndim", "model", "metric"),
    [
        (2, "translation", metrics.SSD()),
        (2, "bspline", metrics.LNCC(global_weight=0.7)),
        (2, "affine", metrics.MI()),
        (3, "bspline", metrics.NCC()),
    ],
    ids=lambda value: value if isinstance(value, str | int) else type(value).__name__,
)
def test_tiles_follow_a_blob_through_a_quarter_of_the_image(monkeypatch, ndim, model, metric):
    monkeypatch.setattr(tiles, "_SMALL", 0)
    monkeypatch.setattr(tiles, "_LARGE", {2: 900, 3: 2500}[ndim])
    shape = {2: (120, 110), 3: (48, 44, 40)}[ndim]
    grids = support.oblique(shape), support.oblique(shape, (-0.1, 0.05, -0.1), 108)
    blobs = [np.linalg.norm(support.world(shape, x) - support.CENTRE[:ndim], axis=-1) / 16 for x in grids]
    pair = [jaxreg.Image(np.float32(np.maximum(1 - r**2, 0) ** 2), x) for r, x in zip(blobs, grids, strict=True)]
    level, objective, start, nudge = posed(stage(model, metric, GridSampler()), *pair, False)
    shift = np.ones_like(start) if start.ndim > 1 else np.float32(np.arange(len(start)) >= len(start) - ndim)
    path = [nudge + share * shape[0] * shift / ndim**0.5 for share in (0.02, 0.05, 0.12, -0.2, 0.25, 0)]
    left_out = compare(level, objective, start, nudge).left_out
    assert left_out.mean() > 0.5
    assert compare(level, objective, start, *path).left_out.sum() < left_out.sum()


def test_tiles_follow_single_control_points_that_drag_far_background_onto_a_blob(monkeypatch):
    monkeypatch.setattr(tiles, "_SMALL", 0)
    monkeypatch.setattr(tiles, "_LARGE", 900)
    shape, grid = (120, 110), support.oblique((120, 110))
    radius = np.linalg.norm(support.world(shape, grid) - support.CENTRE[:2], axis=-1) / 16
    blob = jaxreg.Image(np.float32(np.maximum(1 - radius**2, 0) ** 2), grid)
    *posed_level, start, _ = posed(stage("bspline", metrics.SSD(), GridSampler()), blob, blob, False)
    (_, rows, columns), path = start.shape, [start]
    for share in (0.02, 0.2, 0.4, 0.7, 1.0):
        for axis, place, way in ((0, (rows // 4, columns // 2), 1), (1, (rows // 2, 3 * columns // 4), -1)):
            path.append(path[-1].copy())
            path[-1][axis, *place] = way * share * 90
    before, after = (compare(*posed_level, start, *steps).left_out for steps in (path[:1], path))
    assert 0.5 * before.sum() < after.sum() < before.sum()


@given(st.lists(st.integers(1, 70), min_size=2, max_size=3), st.integers(0, 4), st.floats(0, 1), st.integers(0, 99))
def test_boxes_hold_each_wanted_sample_once_and_fit(shape, reach, density, seed):
    wanted, counts = np.random.default_rng(seed).random(shape) < density**6, np.zeros(shape, int)
    for box in boxes.cover(wanted, reach, 12_560):
        counts[box.own] += 1
        assert math.prod(box.shape) <= 12_560 and wanted[box.own].any()
    assert counts.max() <= 1 and counts[wanted].all()


@pytest.mark.parametrize("shape", [(3, 5000), (5000, 3), (2, 700, 700), (700, 700, 2), (1, 1, 90_000)])
def test_long_thin_grids_are_covered(shape):
    found = boxes.cover(np.ones(shape, bool), 2, 33_040)
    assert sum(math.prod(x.stop - x.start for x in box.own) for box in found) == math.prod(shape)


@pytest.mark.parametrize(("ndim", "model"), [(3, "bspline"), (2, "elastic")])
def test_the_floor_and_its_penalty(monkeypatch, ndim, model):
    monkeypatch.setattr("jaxreg.objective.tiled.floor._SLAB", 200)
    level, objective, _, params = posed(Stage(model, levels=[Level(1)]), *support.pair(ndim, None))
    params, floor = (10 if ndim == 3 else 2) * params, CellFloor(constraints.NoFolding(0.5), objective.model)
    reference = inequalities(level.with_setting(constraint=constraints.NoFolding(0.5)))
    extras = np.random.default_rng(1).random((2, *floor(params).shape), np.float32)
    penalty = Penalty(extras[0], np.float32(7), 0.1 * extras[1])
    expected = jax.jit(jax.value_and_grad(penalty.augment(optim.Problem(lambda _: 0.0), reference).value))(params)
    assert 0.02 < np.mean(floor(params) > 0) < 0.9
    np.testing.assert_allclose(floor(params), jax.jit(reference)(params), atol=1e-4)
    for found, wanted in zip(floor.penalized(penalty)(params, None), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-4 * np.abs(wanted).max())


def test_the_defaults_shared_products_give_its_regularizer():
    field, spacing = np.random.default_rng(0).normal(size=(3, 6, 7, 5)), np.array([1.0, 2.0, 0.7])
    regularizer = jaxreg.regularizers.Membrane(0.3) + jaxreg.regularizers.Bending(2.0)
    apart = sum(term.operator(field, spacing) for term in regularizer.terms)
    np.testing.assert_allclose(regularizer._with_force(field, spacing)[1], apart)


def test_python_and_xla_take_the_same_steps(x64):
    def cost(x):
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    evaluate, start, lbfgs = jax.jit(jax.value_and_grad(cost)), np.linspace(-1, 0.5, 6), optim.LBFGS(memory=3)
    with np.errstate(all="ignore"):
        stepped, _ = lbfgs._descend(lambda x: tuple(map(np.asarray, evaluate(x))), optim.Problem(cost), start, 25, 25)
    assert isinstance(stepped.params, np.ndarray)
    np.testing.assert_allclose(stepped.trace.costs, lbfgs.minimize(cost, start, 25).trace.costs, rtol=1e-7)
