"""Local normalised cross-correlation."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.backend.arrays import namespace
from jaxreg.backend.fusion import fuse_outputs
from jaxreg.core import trees
from jaxreg.core.struct import require_positive, static
from jaxreg.metrics.base import Values, Weights
from jaxreg.metrics.ncc import NCC, Moments
from jaxreg.metrics.summed import Region, Summed

_ONE_CONTRAST = (0.9, 0.97)
"""The mean sign of the windows' correlations is over 0.99 for one contrast, and under 0.8 for T1 against T2."""
_PERFECT = (0.98, 0.995)
"""The mean squared correlation at which windows start, and finish, counting as a perfect match."""
_FAINT = 0.01
"""Added to a squared correlation before its root is taken, which keeps the slope finite."""


class Reference(NamedTuple):
    """What is constant in each window.

    Attributes:
        share: one over the sum of its weights.
        mean: with `variance`, the fixed image's.
        precision: one over that variance and the noise.
        weight: its share of the score.
        start: the warped image's variance and the noise at the start of the level, or None if there is no start.
    """

    share: Array
    mean: Array
    variance: Array
    precision: Array
    weight: Array
    start: Array | None = None


class _Windows(NamedTuple):
    """`variance` includes the noise, and `factor` takes a window's squared covariance to its squared correlation."""

    covariance: Array
    variance: Array
    factor: Array


class LNCC(Summed):
    """One minus the mean squared correlation in a window around each sample.

    It tolerates shading, and contrasts that differ or are reversed. Interleaved lattices share their windows.

    Attributes:
        radius: the window reaches this many samples to each side. The default is 2, or 1 on staggered lattices.
        noise: a variance added to each image's, so that flat regions do not count. Intensities span about [0, 1].
        global_weight: the weight of an added `NCC` term, which matches whole tissues where windows see only edges. It
            applies only as far as the windows show that the images have the same contrast.
        flat_score: the squared correlation of a window in which the warped image is flat. At 0, `noise` rewards
            sharpening the image, which helps noisy pairs but moves an image off itself; at 1 there is no such bias.
            None takes 1 where the windows already match almost perfectly, and otherwise 0.
        debias: 1 takes away what a window gains by its contrast alone. Under noise a steeper edge correlates better,
            so a deformation is rewarded for stretching some tissues and squeezing others. The correction measures each
            window's contrast against that at the start of the level, so a `Cost`'s value does not have it.
    """

    radius: int | None = static(default=None)
    noise: float = 2e-4
    global_weight: float | None = None
    flat_score: float | None = None
    debias: float = 0.0

    def __post_init__(self) -> None:
        require_positive(self, "radius", "noise")
        require_positive(self, "global_weight", "flat_score", "debias", or_zero=True)

    def __call__(self, fixed: Array, warped: Array, weights: Array, spacing: Array) -> Array:
        fixed, warped, weights = fixed[None, None], warped[None, None], weights[None]
        return self.adapt(fixed, warped, weights, spacing).bind(fixed, weights, spacing)(warped)

    def adapt(self, fixed: Values, warped: Values, weights: Weights, spacing: Array) -> Self:
        region = Region.whole(fixed, weights)
        return self._adapted(self._survey(self._prepare(region), region, warped))

    def bind(self, fixed: Values, weights: Weights, spacing: Array) -> Callable[[Values], Array]:
        return self._over(Region.whole(fixed, weights))

    def _reach(self, lattices: int) -> int:
        return self.radius or (2 if lattices == 1 else 1)

    def _window_sums(self, region: Region, *values: Values) -> Sequence[Array]:
        return region.window_sums(pool(region.weights, *values), self._reach(len(region.weights)))

    def _prepare(self, region: Region, start: Values | None = None) -> Reference:
        fixed = region.fixed
        count, total, squares = self._window_sums(region, jnp.ones_like(fixed), fixed, fixed**2)
        share = trees.divide(1.0, count)
        mean = share * total
        variance = jnp.maximum(share * squares - mean**2, 0)
        found = Reference(share, mean, variance, 1 / (variance + self.noise), region.shares.sum(0)[None] / len(fixed))
        return found if start is None else found._replace(start=self._windows(found, region, start).variance)

    def _windows(self, reference: Reference, region: Region, warped: Values) -> _Windows:
        sums = self._window_sums(region, warped, warped**2, warped * region.fixed)
        mean, square, product = (reference.share * x for x in sums)
        variance = jnp.maximum(square - mean**2, 0) + self.noise
        return _Windows(product - mean * reference.mean, variance, reference.precision / variance)

    def _local(self, prepared: Reference, region: Region, warped: Values) -> Array:
        covariance, variance, factor = self._windows(prepared, region, warped)
        squared, flat = factor * covariance**2, 0.0 if self.flat_score is None else self.flat_score
        score = squared + flat * self.noise * prepared.variance * factor
        if prepared.start is not None:  # A flat score of 1 already leaves a perfect match without bias.
            score -= self.debias * (1 - flat) * _gain_by_contrast(squared, variance, prepared.start)
        return -jnp.sum(prepared.weight * score)

    def _survey(self, prepared: Reference, region: Region, warped: Values) -> Array:
        """Return the score with each window signed by its correlation, the score, and that of a perfect match."""
        covariance, variance, factor = self._windows(prepared, region, warped)
        scores = prepared.weight * factor * covariance**2
        perfect = prepared.weight * factor * prepared.variance * (variance - self.noise)
        return jnp.stack([jnp.sum(x) for x in fuse_outputs([jnp.sign(covariance) * scores, scores, perfect])])

    def _adapted(self, survey: Array) -> Self:
        signed, score, perfect = survey
        polarity, quality = trees.divide(signed, score), trees.divide(score, perfect)
        return self.replace(
            global_weight=None if self.global_weight is None else self.global_weight * _ramp(polarity, *_ONE_CONTRAST),
            flat_score=_ramp(quality, *_PERFECT) if self.flat_score is None else self.flat_score,
        )

    @property
    def _is_local(self) -> bool:
        return self.global_weight is None

    def _constants(self, fixed: Values, weights: Weights) -> Moments | None:
        return None if self.global_weight is None else NCC()._constants(fixed, weights)

    def _centred(self, constants: Moments | None, warped: Values, weights: Weights) -> Moments | None:
        return constants and NCC()._centred(constants, warped, weights)

    def _sums(self, constants: Moments | None, region: Region, warped: Values) -> Array:
        return jnp.zeros((), warped.dtype) if constants is None else NCC()._sums(constants, region, warped)

    def _total(self, constants: Moments, sums: Array) -> Array:
        one = jnp.ones((), sums.dtype)
        return one if self.global_weight is None else one + self.global_weight * NCC()._total(constants, sums)


def _gain_by_contrast(squared: Array, variance: Array, start: Array) -> Array:
    """Return what a squared correlation has gained since its window's variance was `start`, with no better alignment.

    If both images are as noisy, r is the share of each one's variance that is signal. Then d r² = r (1 - r) d log v.
    For the logarithm stands a bounded function with the same slope at the start, as a window whose variance has changed
    manyfold holds other tissue.
    """
    root, change = jnp.sqrt(squared + _FAINT), variance - start
    return (
        squared * (1 - squared) * change * (variance + start) / (2 * root * (1 + root) * (variance * start + change**2))
    )


def pool(weights: Weights, *values: Values) -> Sequence[Array]:
    """Return each of some weighted values summed over the lattices, from one loop."""
    return fuse_outputs([_pool(x * weights[None]) for x in values])


@jax.custom_jvp
def _pool(values: Values) -> Array:
    """Sum over the lattices. Added slices fuse with what makes them, and a sum's adjoint with what uses it."""
    return functools.reduce(jnp.add, jnp.unstack(values, axis=1))


_pool.defjvp(lambda primals, tangents: (_pool(*primals), tangents[0].sum(1)))


def _ramp(value: Array, low: float, high: float) -> Array:
    return namespace(value).clip((value - low) / (high - low), 0, 1)
