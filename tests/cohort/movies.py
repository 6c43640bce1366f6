"""Series with a known motion, and the error of their correction."""

import functools

import numpy as np

from tests import support

COUNT = 8
NULL = 3
"""In this frame of `recovery` the outline is dark, and the only edges are where the signal changes its sign."""
POINTS = support.points(2)


def series_of(pulls, ndim=2, noise=0.0, contrast=lambda values, number: values):
    """Each frame is the scene seen through its pull, so a frame's transform is right if the pull undoes it."""
    rng = np.random.default_rng(0)
    frames = [contrast(support.image(ndim, pull).data, n) for n, pull in enumerate(pulls)]
    data = np.stack(frames, -1) + rng.normal(0, noise, (*frames[0].shape, len(frames)))
    return support.image(ndim).replace(data=np.float32(data))


def errors(transforms, pulls, reference=0, ndim=2):
    target = lambda points: pulls[reference](np.asarray(transforms[reference](points)))  # noqa: E731
    return np.array(
        [
            support.error(lambda x, t=t, p=p: p(np.asarray(t(x))), target, ndim)
            for t, p in zip(transforms, pulls, strict=True)
        ]
    )


def poses(count=COUNT, ndim=2, size=1.0):
    rng = np.random.default_rng(3)
    return [support.linear(ndim, size * rng.normal(0, 0.03, 3), size * rng.normal(0, 1.5, 3)) for _ in range(count)]


def beat(count=COUNT):
    return [functools.partial(support.wave, amplitude=2.5 * np.sin(2 * np.pi * n / count)) for n in range(count)]


def recovery(values, number):
    """Magnitudes after an inversion: each tissue passes through zero at its own time."""
    return np.minimum(values / 0.3, 1) * np.abs(1 - 2 * np.exp(-0.15 * 1.5**number / (0.3 + np.maximum(values, 0.3))))


def with_frame(series, number, values):
    data = series.data.copy()
    data[..., number] = values
    return series.replace(data=data)
