"""What small windows say of a stack of frames: how alike they are, and whether anything moved."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxreg.core import trees
from jaxreg.image.filters import central_gradient
from jaxreg.registration.stages.windows import FLAT

Frames = Float[Array, "frame *shape"]
Windows = Float[Array, "window frame sample"]

ALIKE = 0.15
"""Two frames whose `Likeness` is lower do not hold each other in place."""
_SAMPLES = 64
_RIDGE = 0.01
"""An eigenvalue far below this counts as zero."""
_UNLIKELY = 4.0
"""In standard deviations. Noise exceeds it in one frame of thirty thousand."""


def window_shape(shape: Sequence[int], spacing: Sequence[float]) -> tuple[int, ...]:
    """Return a box of about `_SAMPLES` voxels, whose sides are as equal in millimetres as they can be."""
    sides = [1] * len(shape)
    while math.prod(sides) < min(_SAMPLES, math.prod(shape)):
        growing = [axis for axis, side in enumerate(sides) if side < shape[axis]]
        sides[min(growing, key=lambda axis: (sides[axis] + 0.5) * spacing[axis])] += 1
    return tuple(sides)


def in_windows(frames: Frames, window: Sequence[int]) -> Windows:
    """Cut the frames into boxes that do not overlap. The last along each axis is filled up with zeros."""
    ndim, padding = len(window), [(0, -size % side) for size, side in zip(frames.shape[1:], window, strict=True)]
    frames = jnp.pad(frames, [(0, 0), *padding])
    shape = [n for size, side in zip(frames.shape[1:], window, strict=True) for n in (size // side, side)]
    boxes = frames.reshape(len(frames), *shape).transpose(*range(1, 2 * ndim, 2), 0, *range(2, 2 * ndim + 1, 2))
    return boxes.reshape(-1, len(frames), math.prod(window))


def _centred(values: Windows, weights: Windows) -> Windows:
    mean = (values * weights).sum(2, keepdims=True) / (weights.sum(2, keepdims=True) + 1e-6)
    return (values - mean) * weights / values.shape[2] ** 0.5


def rank_cost(values: Windows, weights: Windows, power: int, overall: Array | float) -> Array:
    """Return a cost that falls with the rank of the frames: in each window, and with the weight `overall` in all.

    In a window it is minus the mean of the correlations between frames, each to an even power, over half that power.
    With squares that is minus the sum of the squared eigenvalues, whose sum is fixed. Fourth powers reach less far,
    but frames whose contrast differs in a window hardly pull on each other there.

    Over all windows it is the mean logarithm of the eigenvalues. That is low where each frame is
    a mixture of the others, so it ties in a frame whose contrast is like no other's.
    """
    centred, count = _centred(values, weights), values.shape[1]
    products, eye = centred @ centred.mT, np.eye(count, dtype=values.dtype)
    precisions = 1 / (jnp.diagonal(products, axis1=1, axis2=2) + FLAT)
    squares = products**2 * precisions[:, :, None] * precisions[:, None] * (1 - eye)[None]
    pooled = products.mean(0)
    scales = jax.lax.rsqrt(pooled.diagonal() + 1e-8)
    correlations = pooled * jnp.outer(scales, scales) * (1 - eye) + (1 + _RIDGE) * eye
    local = (squares ** (power // 2)).mean() * count / (count - 1) * 2 / power
    return overall * jnp.linalg.slogdet(correlations)[1] / count - local


class Likeness(NamedTuple):
    """How alike aligned frames are.

    Attributes:
        pairs: for each two frames, the mean squared correlation of the windows with detail. It is 0 by chance, and 1
            at most.
        change: the share of a window's variance that lies between the frames, with no allowance for contrast.
        brightening: the part of that share which lies between the frames' means in the window. Noise has little.
    """

    pairs: Float[Array, "frame frame"]
    change: Array
    brightening: Array

    @classmethod
    def of(cls, values: Windows, weights: Windows) -> "Likeness":
        centred = _centred(values, weights)
        variances = (centred**2).sum(2)
        standard, detail = centred / jnp.sqrt(variances + FLAT)[..., None], variances / (variances + FLAT)

        def match(shift: int) -> Array:
            scores = ((standard @ jnp.roll(standard, shift, 0).mT) ** 2).sum(0)
            return trees.divide(scores, detail.T @ jnp.roll(detail, shift, 0))

        chance = jnp.minimum(match(len(values) // 3 + 1), 0.5)
        mean = trees.divide((values * weights).sum(1, keepdims=True), weights.sum(1, keepdims=True))
        between, within = (weights * (values - mean) ** 2).mean((1, 2)), variances.mean(1)
        worth = 1 - FLAT / (between + within + FLAT)
        offsets = trees.divide((weights * (values - mean)).sum(2) ** 2, weights.sum(2)).mean(1) / values.shape[2]
        shares = (trees.divide((x / (between + within + FLAT)).sum(), worth.sum()) for x in (between, offsets))
        return cls((match(0) - chance) / (1 - chance), *shares)


def is_still(frame: Array, reference: Array, weights: Array, window: Sequence[int]) -> Array:
    """Whether two frames differ by no more than white noise, a gain and an offset.

    Motion makes their difference follow the slope of their mean. Noise does not, however strong it is in each place.
    So in each window the sum of those products, over the root of the sum of their squares, is about normal. A small
    thing that moves shows instead as a difference far beyond the noise.
    """
    share = trees.divide(weights, weights.sum())
    first, second = (x - (share * x).sum() for x in (frame, reference))
    first = first * jnp.sqrt(trees.divide((share * second**2).sum(), (share * first**2).sum()))
    difference = weights * (first - second)
    slopes = jnp.stack(central_gradient(first + second, jnp.ones(frame.ndim, frame.dtype)))
    forces = in_windows(difference[None] * slopes, window)
    scales = (forces**2 + 1e-8 * in_windows(slopes, window) ** 2).sum(2)
    counted = (abs(forces).max(2) > 0).sum(dtype=frame.dtype)
    coherent = trees.divide(forces.sum(2) ** 2, scales).sum() > counted + _UNLIKELY * jnp.sqrt(2 * counted)
    squares = in_windows(difference[None] ** 2, window)
    noise = jax.lax.top_k(squares.mean((1, 2)), len(squares) // 10 + 1)[0][-1] + 1e-8
    return ~coherent & (squares.max() < noise * (_UNLIKELY**2 + 2 * math.log(frame.size)))
