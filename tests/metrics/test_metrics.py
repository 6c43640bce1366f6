import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from scipy import ndimage

from jaxreg import metrics
from tests import support

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)
FIXED = RNG.uniform(0.1, 0.9, (14, 12))
WARPED = 0.6 * FIXED + RNG.uniform(0.05, 0.3, FIXED.shape)
ONES, SPACING = np.ones_like(FIXED), np.array([0.8, 1.25])
ALL = [
    metrics.SSD(),
    metrics.SSD("cauchy"),
    metrics.SSD("geman-mcclure"),
    metrics.NCC(),
    metrics.LNCC(),
    metrics.NGF(),
    metrics.MI(8),
]


def evaluate(metric, fixed=FIXED, warped=WARPED, weights=ONES):
    return jax.jit(lambda *arrays: metric(*arrays))(fixed, warped, weights, SPACING)


def test_ssd_losses():
    r = WARPED - FIXED
    for metric, loss in zip(ALL, [r**2 / 2, 0.005 * np.log(1 + 100 * r**2), r**2 / 2 / (1 + 100 * r**2)], strict=False):
        assert evaluate(metric) == pytest.approx(loss.mean())
        slope = jax.grad(lambda r, metric=metric: metric.penalty(r)[0].sum())(r)
        np.testing.assert_allclose(metric.penalty(r)[1], slope)


def test_ncc_is_pearsons():
    assert evaluate(metrics.NCC()) == pytest.approx(1 - scipy.stats.pearsonr(FIXED.ravel(), WARPED.ravel())[0])


def test_lncc_matches_a_loop_over_windows():
    squares = []
    for i, j in np.ndindex(FIXED.shape):
        window = np.s_[max(i - 2, 0) : i + 3, max(j - 2, 0) : j + 3]
        c = np.cov(FIXED[window].ravel(), WARPED[window].ravel(), bias=True)
        squares.append(c[0, 1] ** 2 / (c[0, 0] + 1e-3) / (c[1, 1] + 1e-3))
    assert evaluate(metrics.LNCC(2, 1e-3, flat_score=0.0)) == pytest.approx(1 - np.mean(squares))


def test_ngf_matches_the_papers_formula():
    f, m = (
        np.stack([ndimage.correlate1d(x, [-1, 0, 1], a, mode="nearest") / (2 * SPACING[a]) for a in (0, 1)])
        for x in (FIXED, WARPED)
    )
    for metric, edges in (
        (metrics.NGF(0.1, 0.3), (0.1, 0.3)),
        (metrics.NGF(), (np.hypot(*f).mean(), np.hypot(*m).mean())),
    ):
        r = ((f * m).sum(0) + edges[0] * edges[1]) / np.sqrt(
            ((f * f).sum(0) + edges[0] ** 2) * ((m * m).sum(0) + edges[1] ** 2)
        )
        assert evaluate(metric) == pytest.approx(np.mean(1 - r**2) / 2, rel=1e-4)


def test_mi_of_gaussians_is_its_closed_form():
    a, b = 0.5 + 0.12 * RNG.multivariate_normal([0, 0], [[1, -0.8], [-0.8, 1]], 200_000).T
    assert -evaluate(metrics.MI(64), a, b, np.ones_like(a)) == pytest.approx(-np.log(1 - 0.8**2) / 2, abs=0.02)


@pytest.mark.parametrize("metric", ALL, ids=repr)
def test_gradient_in_both_images_and_masking(metric):
    weights, start = ONES * (np.arange(12) < 7), np.stack([FIXED, WARPED])
    function = jax.jit(lambda both: metric(both[0], both[1], jnp.asarray(weights), jnp.asarray(SPACING)))
    order = support.taylor_order(function, jax.grad(function)(start), start, RNG.normal(size=start.shape), (1e-5, 5e-6))
    assert order == pytest.approx(2, abs=0.15)
    assert function(np.where(np.arange(12) < 8, start, 0.3)) == pytest.approx(function(start))
    assert np.isfinite(evaluate(metric, weights=0 * ONES))


def test_lncc_is_stationary_at_a_perfect_match_and_adds_its_global_term_for_one_contrast_alone():
    slope = jax.grad(lambda warped: metrics.LNCC(noise=0.01)(FIXED, warped, jnp.asarray(ONES), SPACING))(2 * FIXED)
    np.testing.assert_allclose(slope, 0, atol=1e-12)
    for warped, share in ((WARPED, 1), (1 - WARPED, 0)):
        added = evaluate(metrics.LNCC(global_weight=1.0), warped=warped) - evaluate(metrics.LNCC(), warped=warped)
        assert added == pytest.approx(share * evaluate(metrics.NCC(), warped=warped))


def test_mutual_information_of_masks_is_that_of_their_table():
    mask = np.zeros((32, 32), np.float32)
    mask[8:20, 8:20] = 1
    moved = np.roll(mask, 2, 0)
    table = np.histogram2d(mask.ravel(), moved.ravel(), 2)[0] / mask.size
    expected = np.sum(table * np.log(table / np.outer(table.sum(1), table.sum(0))))
    for scale in (1, 255):
        value, slope = jax.value_and_grad(metrics.MI(), 1)(scale * mask, scale * moved, np.ones_like(mask), np.ones(2))
        assert value == pytest.approx(-expected, abs=1e-3) and np.isfinite(slope).all()
