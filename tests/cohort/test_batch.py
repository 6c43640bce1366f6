import jax
import numpy as np
import pytest

import jaxreg
from jaxreg import cohort
from jaxreg.backend import batching, limits, processes
from jaxreg.cohort import batch
from jaxreg.transforms import Affine
from tests import support

STAGES = [jaxreg.Stage("rigid", "ssd", levels=[jaxreg.Level(1)] * 2)]


def group():
    truths = [support.linear(2, (0, 0, 0.02 * n), (n, 1 - n, 0)) for n in range(3)]
    return truths, [support.image(2, truth.inverse(), shape=(50 + 5 * n, 60 - 7 * n)) for n, truth in enumerate(truths)]


@pytest.mark.parametrize("strategy", ["threads", "vmap"])
def test_each_result_is_that_of_its_pair_alone(strategy):
    fixed, (_, movings) = support.image(2), group()
    images = [movings[2], fixed.replace(data=0 * fixed.data), *movings]
    results = jaxreg.register_batch(fixed, images, "rigid", strategy=strategy, memory=2_100_000)
    assert [str(result.status) for result in results] == ["ok", "no-contrast", "ok", "ok", "ok"]
    for moving, result in zip(images[2:], results[2:], strict=True):
        assert (
            support.error(result.transform, jaxreg.register(fixed, moving, "rigid").transform, 2)
            <= (strategy == "vmap") * 0.02
        )
    np.testing.assert_array_equal(results[0].transform.matrix, results[-1].transform.matrix)


def test_a_long_batch_gets_the_same_results_from_a_helper_process(monkeypatch):
    fixed, (_, movings) = support.image(2), group()
    answered, run = [], processes._Helper.run
    monkeypatch.setattr(limits, "cores", lambda: 2)
    monkeypatch.setattr(processes._Helper, "run", lambda *call: answered.append(found := run(*call)) or found)
    processes.end_helpers()

    class Own(jaxreg.metrics.SSD):
        pass

    alone = jaxreg.register_batch(fixed, movings * 3, strategy="threads")
    jaxreg.register_batch(fixed, movings)
    jaxreg.register_batch(fixed, movings * 3, memory=processes.MEMORY)
    jaxreg.register_batch(fixed, movings[:1] * 8, [STAGES[0].replace(metric=Own())])
    assert not processes._resting
    jaxreg.register_batch(fixed, movings * 3)
    assert processes._resting[0].ready.result()
    helped = jaxreg.register_batch(fixed, movings * 3)
    processes.end_helpers()
    assert answered and jax.tree.structure(helped) == jax.tree.structure(alone)
    for ours, theirs in zip(jax.tree.leaves(helped), jax.tree.leaves(alone), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


def test_a_second_chunk_compiles_nothing(compilations):
    fixed, (_, movings) = support.image(2), group()
    holed = movings[1].replace(data=np.where(movings[1].data > 0.9, np.nan, movings[1].data))
    jaxreg.register_batch(fixed, movings[:1], STAGES, strategy="vmap", memory=1)
    assert len(compilations) == 1
    results = jaxreg.register_batch(fixed, [*movings, holed], STAGES, strategy="vmap", memory=1)
    assert len(compilations) == 1 and all(result.ok for result in results)


@pytest.mark.filterwarnings("ignore::jaxreg.DoubtWarning")
def test_an_accelerators_phases_give_each_pair_its_own_result(monkeypatch):
    """One pair needs the wide search, one a stiffer second attempt, and the others neither."""
    monkeypatch.setattr(batching, "SERIAL_PLATFORMS", set())
    monkeypatch.setattr(batch, "_stacked_program", batch._stacked_program.__wrapped__)
    truths = [
        support.linear(2),
        support.linear(2, (0, 0, 2.2), (6, -9, 0), 1.25),
        support.linear(2),
        Affine.identity(2),
    ]
    fixed, moving = [support.image(2, truth) for truth in truths], support.image(2)
    fixed[2] = fixed[2].replace(data=fixed[2].data + np.float32(np.random.default_rng(0).normal(0, 0.1, moving.shape)))
    stages = [jaxreg.Search(180, "similarity"), jaxreg.Stage("bspline")]
    wide, plain = (
        jaxreg.register_batch(fixed, moving=[moving] * 4, model=stages, strategy=x) for x in ("vmap", "threads")
    )
    assert [bool(result.stiffness > 1) for result in wide] == [False, False, True, False]
    for ours, theirs, truth in zip(wide, plain, truths, strict=True):
        assert ours.ok and ours.stiffness == pytest.approx(float(theirs.stiffness), rel=0.05)
        assert (
            support.error(ours.transform, theirs.transform, 2) < 0.05 and support.error(ours.transform, truth, 2) < 0.7
        )


def test_padding_never_counts():
    fixed, moving = support.pair(2, support.linear(2))
    own, larger = (jaxreg.plan(fixed, image, STAGES) for image in (moving, support.image(2, shape=(70, 90))))
    assert own.moving.shape != larger.moving.shape
    matrices = [jaxreg.solve(plan, fixed, moving).transform.matrix for plan in (own, larger)]
    np.testing.assert_allclose(*matrices, atol=1e-4)


def test_lists_must_agree_and_errors_name_the_pair():
    image = support.image(2)
    with pytest.raises(ValueError, match="fixed_mask has 1 entries"):
        jaxreg.register_batch(image, [image, image], fixed_mask=[None])
    with pytest.raises(ValueError, match="Pair 1: fixed is 2D"):
        jaxreg.register_batch(image, [image, support.image(3)])


def test_template_has_the_mean_shape_and_is_sharper_than_the_affine_average():
    images = [support.image(2, lambda p, a=a: support.wave(p, a) + a / 2) for a in (4.0, -4.0, 2.0, -2.0)]
    built, blurred = cohort.build_template(images), cohort.build_template(images, "affine", iterations=2)
    points = support.points(2)
    mean = np.mean([result.transform(points) for result in built.results], 0)
    assert np.linalg.norm(mean - points, axis=1).mean() < 0.15 * images[0].spacing.min()

    def likeness(template):
        return np.corrcoef(template.image.data.ravel(), support.image(2, affine=template.image.affine).data.ravel())[
            0, 1
        ]

    assert 1 - likeness(built) < 0.3 * (1 - likeness(blurred))
    assert likeness(built) > 0.998


def test_motion_is_recovered():
    shifts, angles = np.array([[0, 0, 0], [1.0, -2, 0.5], [1.5, -2, 0.5]]), [0, 0.03, -0.01]
    moves = [Affine.rigid([0, angle, 0], shift, support.CENTRE) for angle, shift in zip(angles, shifts, strict=True)]
    series = support.image(3).replace(data=np.stack([support.image(3, move.inverse()).data for move in moves], -1))
    motion = cohort.correct_motion(series, 0)
    np.testing.assert_allclose(motion.parameters[:, :3], shifts, atol=0.1)
    np.testing.assert_allclose(motion.parameters[:, 3:], np.outer(angles, [0, 1, 0]), atol=5e-3)
    np.testing.assert_allclose(motion.framewise_displacement, [0, 3.5 + 1.5, 0.5 + 2], atol=0.25)
    assert motion.corrected.data.std(-1).mean() < 0.1 * series.data.std(-1).mean()
