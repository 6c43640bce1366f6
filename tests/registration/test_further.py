"""Other contrasts and labels in the cost."""

import json
import tracemalloc

import jax
import numpy as np
import pytest
from scipy import ndimage

import jaxreg
from jaxreg import Level, Stage, evaluation
from jaxreg.image.subject import Subject
from jaxreg.objective.level import make_objectives
from jaxreg.objective.samplers import GridSampler, RandomSampler
from jaxreg.objective.tiled.data_term import TiledCost
from jaxreg.objective.tiled.scattered import ScatteredCost
from jaxreg.transforms import Affine
from tests import support

FIELD = [Stage("bspline", levels=[Level(2, 20), Level(1, 20)])]


def noisy(image, seed, contrast=lambda x: x, sigma=0.1):
    noise = sigma * np.random.default_rng(seed).normal(size=image.shape)
    return image.replace(data=np.float32(contrast(image.data) + noise))


def cells(image, transform=lambda x: x, size=17.0):
    """Return a label map of tiles, which the scene does not show."""
    index = np.floor((transform(support.world(image.shape, image.affine)) + 500) / size).astype(np.int64)
    return image.replace(data=1 + index @ 1000 ** np.arange(image.ndim)[::-1] % 1_000_003)


@pytest.mark.filterwarnings("ignore::jaxreg.DoubtWarning")
def test_two_contrasts_on_their_own_grids_beat_either_alone():
    errors = []
    for seed in range(0, 12, 4):
        first = [noisy(x, seed + n) for n, x in enumerate(support.pair(2, support.wave))]
        grids = [support.oblique((70, 50), (0, 0, turn), 110) for turn in (0.5, -0.3)]
        second = [
            noisy(support.image(2, truth, shape=(70, 50), affine=grid), seed + 2 + n, lambda x: 1 - x)
            for n, (truth, grid) in enumerate(zip((support.wave, None), grids, strict=True))
        ]
        runs = [(first, None), (second, None), (first, [second])]
        results = [jaxreg.register(*pair, FIELD, also=also, stiffness=30) for pair, also in runs]
        errors.append([support.error(result.transform, support.wave, 2) for result in results])
    one, other, both = np.mean(errors, 0)
    assert both < 0.9 * min(one, other)


@pytest.mark.parametrize("metric", ["lncc", "mind"])
def test_a_repeated_pair_changes_nothing(metric):
    pair = support.pair(2, support.wave)
    alone, twice = (jaxreg.register(*pair, FIELD, metric=metric, also=also) for also in (None, [pair]))
    assert support.error(alone.transform, twice.transform, 2) < 0.05


@pytest.mark.parametrize("ndim", [2, 3])
def test_labels_align_what_the_images_do_not_show(ndim):
    fixed, moving = support.pair(ndim, support.wave)
    labels = cells(fixed, support.wave, 25), cells(moving, size=25)

    def dice(**options):
        result = jaxreg.register(fixed, moving, FIELD, **options)
        warped = jaxreg.warp_labels(labels[1], result.transform, fixed, fill=0).data
        return np.mean((warped == labels[0].data)[warped > 0])

    assert 1 - dice(labels=labels) < 0.75 * (1 - dice())


@pytest.mark.parametrize(("model", "sampler"), [("bspline", GridSampler()), ("affine", RandomSampler(500))])
def test_overlap_is_that_of_one_channel_for_each_label(model, sampler):
    fixed, moving = support.pair(2, support.wave)
    plan = jaxreg.plan(fixed, moving, [Stage(model, "ssd", "lbfgs", [Level(1)], sampler)])
    level, start = support.first_level(plan, fixed, moving, Affine.identity(2))
    images = level.fixed.image, level.moving.image
    maps = [np.float32(np.indices(x.values.shape[1:]).sum(0, keepdims=True) // 13) for x in images]
    labelled = [Subject(image, (), image.replace(values=own)) for image, own in zip(images, maps, strict=True)]
    _, objective = make_objectives(level.replace(fixed=labelled[0], moving=labelled[1]))
    samples = sampler.prepare(objective.fixed, level.plan.strides)(level.seed)
    batch, places = objective.weigh(samples, start), objective.positions(start, samples.sites)
    places = [np.clip(x, 0, last) for x, last in zip(places, objective.moving.last, strict=True)]
    shares = sum(
        (samples.values[0] == label) * ndimage.map_coordinates(np.float32(maps[1][0] == label), places, order=1)
        for label in np.unique(maps[0])
    )
    expected = batch.share * np.average((1 - shares) ** 2 / 2, weights=batch.weights)
    value, gradient = (TiledCost if sampler.gridded else ScatteredCost)(objective, samples, start)(start)
    whole, slope = jax.jit(jax.value_and_grad(objective.cost(batch)))(start)
    np.testing.assert_allclose([value, whole], expected, rtol=1e-4)
    np.testing.assert_allclose(gradient, slope, atol=1e-3 * np.abs(slope).max())


def test_memory_does_not_grow_with_the_number_of_labels():
    fixed, moving = support.pair(3, support.wave)
    peaks = []
    for size in (60, 60, 8):
        labels = cells(fixed, support.wave, size), cells(moving, size=size)
        tracemalloc.start()
        jaxreg.register(fixed, moving, [Stage("bspline", levels=[Level(1, 1)])], labels=labels)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert len(np.unique(labels[0].data)) > 500
    assert peaks[2] < peaks[1] + 50 * fixed.data.nbytes


def test_traced_and_stacked_calls_agree_with_the_plain_one():
    truth = support.linear(2)
    fixed, moving = support.pair(2, truth)
    stages = [Stage("rigid", "ssd", levels=[Level(1, 10)])]
    also, labels = (noisy(fixed, 0), noisy(moving, 1)), (cells(fixed, truth), cells(moving))
    labels = tuple(x.replace(data=x.data.astype(np.int32)) for x in labels)
    plain = jaxreg.register(fixed, moving, stages, also=[also], labels=labels)
    assert support.error(plain.transform, truth, 2) < 0.1
    plan = jaxreg.plan(fixed, moving, stages)
    traced = jax.jit(lambda also, labels: jaxreg.solve(plan, fixed, moving, also=[also], labels=labels))(also, labels)
    options = {"also": [(also[0], [also[1]] * 2)], "labels": labels, "strategy": "vmap"}
    for result in (traced, *jaxreg.register_batch(fixed, [moving] * 2, stages, **options)):
        assert support.error(result.transform, plain.transform, 2) < 0.01


def test_mistakes_are_named():
    fixed, moving = pair = support.pair(2, support.wave)
    labels, far = cells(fixed), moving.replace(affine=moving.affine + np.eye(3, k=2) * 900)
    for options, kind, words in [
        ({"also": pair}, TypeError, "list of pairs"),
        ({"also": [(fixed, far)]}, ValueError, r"moving image of also\[0\] has no voxel within"),
        ({"also": [(0 * fixed.data, moving)]}, ValueError, "constant"),
        ({"also": [support.pair(3, None)]}, ValueError, "3D"),
        ({"labels": labels}, TypeError, "must be a pair"),
        ({"labels": pair}, ValueError, "fractions"),
        ({"labels": (labels, np.full(moving.shape, 7))}, ValueError, "share no label"),
    ]:
        with pytest.raises(kind, match=words):
            jaxreg.register(fixed, moving, FIELD, **options)


def test_labels_on_a_real_hippocampus(data):
    folder = data / "cases"
    case = json.loads((folder / "cases.json").read_text())["hippocampus-033"]
    fixed, moving, *labels = (folder / case[role] for role in ("fixed", "moving", "fixed_labels", "moving_labels"))
    result = jaxreg.register(fixed, moving, labels=labels)
    dice = evaluation.dice(jaxreg.load_image(labels[0]), jaxreg.warp_labels(labels[1], result.transform, fixed))
    assert min(dice.values()) > 0.9
