"""Scans of many kinds, each deformed by a known map, so that the error is known at every point."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

import jaxreg
from bench import common, families
from jaxreg import Image, evaluation
from jaxreg.transforms import Affine, Transform, compose

SOURCES = {
    "brain, T1 to T2": ("cases/atlas/t1.nii.gz", "cases/atlas/t2.nii.gz", 2),
    "brain, T1": ("oasis", None, 2),
    "hippocampus": ("hippocampus", None, 1),
    "lung CT": ("lung", None, (2, 2, 1)),
    "abdominal CT": ("btcv", None, (3, 3, 2)),
    "liver MR": ("liver", None, 1),
    "cardiac MR": ("acdc", None, 1),
    "chest radiograph": ("jsrt", None, 1),
    "skull radiograph": ("ceph", None, 2),
    "histology": ("histology", None, 2),
    "retina": ("retina", None, 1),
    "echocardiogram": ("camus", None, 2),
    "smooth phantom": ("", None, 1),
}
"""For each family: a file or a family of pairs, any second contrast, and by how much they are shrunk."""
TRIALS = ((0.1, 0.02), (0.25, 0.03), (0.25, 0.08))
"""The strength of the deformation, and the deviation of the noise as a share of the intensities' range."""


class Known(NamedTuple):
    fixed: Image
    moving: Image
    truth: Transform


def _scan(source: str, shrink: int | tuple[int, ...]) -> Image:
    if not source:
        return jaxreg.normalize(jaxreg.smooth(np.random.default_rng(0).random((48, 56, 40), np.float32), 2.5))
    path = common.data() / source if "/" in source else next(iter(families.members(source).values()))["fixed"]
    return jaxreg.normalize(jaxreg.pyramid(path, [shrink])[0])


def pairs(family: str) -> Iterator[Known]:
    """Yield a pair for each of `TRIALS`. Its map has wide bumps and narrow ones, and its images their own noise."""
    first, second, shrink = SOURCES[family]
    moving, other = _scan(first, shrink), _scan(second or first, shrink)
    for number, (strength, noise) in enumerate(TRIALS):
        seed = 10 * list(SOURCES).index(family) + number
        wide, narrow = jax.random.split(jax.random.key(seed))
        truth = compose(
            evaluation.random_deformation(moving, narrow, count=40, strength=strength, radius=(0.04, 0.12)),
            evaluation.random_deformation(moving, wide, strength=strength),
            Affine.translation(1.5 * np.asarray(moving.spacing)),
        )
        fixed = jaxreg.warp(other, truth, other, interpolation="cubic", fill=np.nan)
        random = np.random.default_rng(seed)
        noisy = (x.replace(data=np.float32(x.data + random.normal(0, noise, x.data.shape))) for x in (fixed, moving))
        yield Known(*noisy, truth)
