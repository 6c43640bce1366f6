"""A sensor's fixed pattern: noise that two pictures have at the same pixels, and that would hold them still.

It is an offset for each pixel, each column and each row. It is white, whereas a scene has several times more power in
each coarser octave.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxreg.backend.arrays import may_hold, namespace, stop_gradient
from jaxreg.backend.kernels import portable
from jaxreg.backend.loops import apply_if, map_alike
from jaxreg.backend.separable import separable
from jaxreg.core import trees
from jaxreg.image import geometry
from jaxreg.image.filters import averaging_matrices
from jaxreg.image.volume import Volume

_HARMLESS = 0.01
"""A pattern whose deviation is below this share of the range is as faint as the detail that LNCC ignores."""
_WINDOW = 256
"""The pattern is measured in a central window with up to so many pixels a side."""


@functools.cache
def _second_differences(size: int, dtype: np.dtype) -> np.ndarray:
    offsets = np.arange(size)[None] - np.arange(size)[:, None]
    rows = [sum(w * (offsets // n == k) for k, w in enumerate((1, -2, 1))) / (6 * n) ** 0.5 for n in (1, 2)]
    return np.array(rows, dtype)


def _probes(size: int, start: int, extent: Array) -> Array:
    """Return rows of unit length that take second differences of single pixels, of pairs of them, and a sum.

    Those that reach beyond the extent are zero.
    """
    xp, index = namespace(extent), np.arange(size, dtype=extent.dtype)
    end = xp.minimum(extent - start, size)
    fits = index[None] + np.array([[3], [6]], index.dtype) <= end
    total = (index < end).astype(index.dtype) / xp.sqrt(xp.maximum(end, 1))
    bends = xp.where(fits[..., None], _second_differences(size, index.dtype), 0)
    return xp.concatenate([bends.reshape(-1, size), total[None]])


@portable()
def _deviations(volumes: Sequence[Volume]) -> Array:
    """Return the deviation of the pattern of the pixels, and of those that are constant along each axis."""
    xp, extent = namespace(volumes), namespace(volumes).minimum(*(x.extent for x in volumes))
    shape = np.min([x.data.shape[1:] for x in volumes], 0)
    starts, sizes = np.maximum(shape - _WINDOW, 0) // 2, np.minimum(shape, _WINDOW)
    window = [slice(start, start + size) for start, size in zip(starts, sizes, strict=True)]
    probes = [_probes(int(n), int(start), end) for n, start, end in zip(sizes, starts, extent, strict=True)]
    first, second = separable(probes, xp.stack([x.data[:, *window].mean(0) for x in volumes]))

    def averaging(rows: Array) -> Array:
        kinds = np.arange(len(rows))[None] // rows.shape[1] == np.arange(3)[:, None]
        used = (kinds & (rows != 0).any(1)[None]).astype(rows.dtype)
        return trees.divide(used, used.sum(1, keepdims=True))

    shared = separable(list(map(averaging, probes)), first * second)
    lengths = xp.minimum(extent - starts.astype(extent.dtype), sizes.astype(extent.dtype))
    fine, coarse = (xp.stack([shared[n, n], shared[2, n] / lengths[0], shared[n, 2] / lengths[1]]) for n in (0, 1))
    # What chance leaves of unshared noise has either sign in either octave. A variance of n samples is off by √(2 / n).
    sure = 1 - 3 * xp.sqrt(2 / xp.stack([lengths.prod(), lengths[1], lengths[0]]))
    return xp.sqrt(xp.maximum(sure * fine - abs(coarse - fine), 0) * xp.sign(xp.maximum(sure, 0)))


def _cleaned(data: Array, extent: Array, deviations: Array) -> Array:
    xp, axes = namespace(data, extent, deviations), geometry.index_axes(data.shape[1:], data)
    within = [(x < end).astype(data.dtype) for x, end in zip(geometry.mesh(axes), extent, strict=True)]
    for axis, (inside, end) in enumerate(zip(within, extent, strict=True), 1):
        means = (data * inside[None]).sum(axis, keepdims=True) / end
        level = (means * within[2 - axis][None]).sum((1, 2), keepdims=True) / extent[2 - axis]
        data = data - xp.where(deviations[axis] > _HARMLESS, means - level, 0)
    # A Gaussian of σ pixels lowers the deviation of white noise by 2σ√π.
    sigmas = xp.full(2, deviations[0] / (2 * np.pi**0.5 * _HARMLESS), data.dtype)
    return separable(averaging_matrices(data.shape[1:], extent, axes, xp.ones_like(sigmas), sigmas), data)


@portable()
def _clean(volume: Volume, deviations: Array) -> Volume:
    found = deviations.max() > _HARMLESS
    return volume.replace(data=apply_if(found, _cleaned, volume.data, volume.extent, deviations))


def without_pattern(volumes: Sequence[Volume]) -> tuple[Sequence[Volume], Any]:
    """Return some normalised pictures without the pattern that they share, and its deviation if it was removed."""
    if volumes[0].ndim > 2:  # A volume is reconstructed, and has none.
        return volumes, np.zeros((), volumes[0].data.dtype)
    # Of a movie, three pairs from far apart speak for all. A blank frame in one of them is outvoted.
    half, held = len(volumes) // 2, stop_gradient(volumes)
    measured = [_deviations([held[n], held[n + half]]) for n in sorted({0, half // 2, half - 1})]
    deviations = measured[0] if half == 1 else namespace(measured).median(namespace(measured).stack(measured), 0)
    xp, found = namespace(deviations), deviations.max() > _HARMLESS
    cleaned = map_alike(lambda volume: _clean(volume, deviations), volumes) if may_hold(found) else volumes
    return cleaned, xp.where(found, xp.sqrt(deviations @ deviations), 0)
