"""What a change of volume that a registration reports is worth: `python -m bench.volumes`.

One labelled brain is scanned twice by simulation, with or without a known loss in one structure. Two people's brains
are registered both ways. greedy is run if it is installed.
"""

import functools
import importlib.util
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation

import jaxreg
from bench import common, families, nuisances, peers, record
from jaxreg import Image, evaluation
from jaxreg.transforms import Transform

WHITE, CORTEX = (1, 20), (2, 21)
SHRINKING = {"hippocampus": 14, "thalamus": 7, "ventricle": 3}
LEFT = (1, 2, 3, 7, 8, 9, 10, 13, 14, 15)
"""The larger structures of one side, and the brain stem."""
NOISE, LOSS, SEEDS = 0.03, 0.1, (1, 2)
Tool = Callable[[Image, Image], Transform]


class Brain(NamedTuple):
    """A scan at 1 mm with its labels, and the grid at 2 mm on which it is scanned again."""

    source: Image
    source_labels: Image
    labels: Image

    @classmethod
    def load(cls, name: str) -> "Brain":
        scan, labels = (jaxreg.load_image(common.data() / f"wide/oasis/{name}{x}.nii.gz") for x in ("", "_labels"))
        data, names = np.asarray(scan.data, np.float32), np.asarray(labels.data)
        source = Image(ndimage.gaussian_filter(data / np.median(data[np.isin(names, WHITE)]), 0.75), scan.affine)
        return cls(source, labels, Image(names[::2, ::2, ::2], scan.affine @ np.diag([2, 2, 2, 1])))

    @property
    def points(self) -> np.ndarray:
        return families.voxel_points(self.labels)

    def within(self, *names: int) -> np.ndarray:
        return np.isin(self.labels.data, names) if names else np.asarray(self.labels.data) > 0

    def scan(self, points: np.ndarray, noise: float = 0.0, seed: int = 0) -> Image:
        """Put the anatomy at `points` into the voxels, with Rician noise."""
        index = np.moveaxis(apply_affine(np.linalg.inv(self.source.affine), points), -1, 0)
        real, imaginary = np.random.default_rng(seed).normal(0, noise, (2, *self.labels.shape))
        data = np.hypot(ndimage.map_coordinates(self.source.data, index) + real, imaginary)
        return Image(np.float32(data), self.labels.affine)

    def swelling(self, name: int) -> np.ndarray:
        """Return the displacements without curl whose divergence is about 1 in a structure, and 0 away from it."""
        spectrum = fft.fftn(ndimage.gaussian_filter(self.within(name).astype(float), 1))
        waves = np.meshgrid(*(2 * np.pi * fft.fftfreq(n) for n in spectrum.shape), indexing="ij", sparse=True)
        potential = -spectrum / np.maximum(sum(k**2 for k in waves), 1e-9)
        return np.stack([fft.ifftn(1j * k * potential).real for k in waves], -1) @ self.labels.affine[:3, :3].T

    def volumes(self, positions: np.ndarray) -> np.ndarray:
        return families.volumes_by_differences(positions, self.labels)


def _greedy(fixed: Image, moving: Image) -> Transform:
    with tempfile.TemporaryDirectory() as folder:
        case = nuisances.as_case(nuisances.Pair((fixed, moving)), Path(folder))
        found = record.peer_transform({"files": peers.greedy(case, Path(folder))[1]})
    assert found is not None
    return found


def _own(model: str, stiffness: float = 1.0) -> Tool:
    return lambda fixed, moving: jaxreg.register(fixed, moving, model, stiffness=stiffness).transform


TOOLS: dict[str, Tool] = {
    "`bspline`": _own("bspline"),
    "`bspline`, `stiffness=0.1`": _own("bspline", 0.1),
    "`elastic`": _own("elastic"),
    "`symmetric`": _own("symmetric"),
    "`symmetric`, `stiffness=0.1`": _own("symmetric", 0.1),
} | ({"greedy": _greedy} if importlib.util.find_spec("picsl_greedy") else {})


@functools.cache
def _brain(name: str = "455") -> Brain:
    return Brain.load(name)


@functools.cache
def _visits(seed: int, shrinking: int | None = None) -> tuple[Image, Image, np.ndarray]:
    """Return two scans, with the head moved between them, and where each voxel of the first has gone."""
    brain, rng = _brain(), np.random.default_rng(seed)
    turn, centre = Rotation.from_rotvec(rng.normal(0, 0.04, 3)).as_matrix(), brain.points.mean((0, 1, 2))
    pose = from_matvec(turn, centre - turn @ centre + rng.normal(0, 2, 3))
    moves = 0 * brain.points if shrinking is None else -LOSS * brain.swelling(shrinking)
    # The moves are a fraction of a voxel, so their inverse is their negative but for second order.
    before = apply_affine(np.linalg.inv(pose), brain.points)
    origin = before - jaxreg.sample(Image(np.float32(moves), brain.labels.affine), np.float32(before))
    scans = brain.scan(brain.points, NOISE, 2 * seed), brain.scan(np.asarray(origin), NOISE, 2 * seed + 1)
    return *scans, apply_affine(pose, brain.points + moves)


def _positions(transform: Transform, points: np.ndarray) -> np.ndarray:
    return np.asarray(transform(np.float32(points)), float)


def one_person(tool: Tool) -> list[str]:
    brain = _brain()

    def measure(seed: int, shrinking: int | None = None) -> tuple[np.ndarray, np.ndarray, float]:
        fixed, moving, truth = _visits(seed, shrinking)
        found = _positions(tool(fixed, moving), brain.points)
        miss = np.linalg.norm(found - truth, axis=-1)[brain.within()].mean()
        return brain.volumes(found) - 1, brain.volumes(truth) - 1, miss

    changes, _, misses = zip(*map(measure, SEEDS), strict=True)
    bias = np.mean([x[brain.within(*CORTEX)].mean() for x in changes])
    scatter = np.sqrt(np.mean([x[brain.within(name)].mean() ** 2 for x in changes for name in LEFT]))
    slopes = []
    for name in SHRINKING.values():
        (found, true, _), inside = measure(SEEDS[0], name), brain.within(name)
        slopes.append((found - changes[0])[inside].mean() / true[inside].mean())
    return [f"{100 * bias:+.1f}", f"{100 * scatter:.1f}", f"{np.mean(misses):.2f}", *(f"{x:.2f}" for x in slopes)]


def two_people(tool: Tool) -> list[str]:
    brains = _brain(), _brain("456")
    scans = [brain.scan(brain.points) for brain in brains]
    there, back = tool(*scans), tool(*scans[::-1])
    overlaps = [
        evaluation.dice(fixed.labels, jaxreg.warp_labels(moving.source_labels, transform, fixed.labels))[name]
        for (fixed, moving), transform in ((brains, there), (brains[::-1], back))
        for name in LEFT
    ]
    found, inside = _positions(there, brains[0].points), brains[0].within()
    miss = np.linalg.norm(_positions(back, found) - brains[0].points, axis=-1)[inside].mean()
    spread = np.log(brains[0].volumes(found)[inside].clip(1e-3)).std()
    return [f"{np.mean(overlaps):.3f}", f"{miss:.2f}", f"{spread:.3f}"]


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxreg.DoubtWarning)
    false = ["bias of cortex (%)", "false change (%)", "false displacement (mm)"]
    for marker, measures, heading in (
        ("one-person", one_person, [*false, *(f"slope: {name}" for name in SHRINKING)]),
        ("two-people", two_people, ["Dice", "there and back (mm)", "SD of log det J"]),
    ):
        rows = [[name, *measures(tool)] for name, tool in TOOLS.items()]
        common.publish("benchmarks.md", marker, common.table(["", *heading], rows))
