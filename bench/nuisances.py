"""How the default deformable call holds up under what should not matter: `python -m bench.nuisances [TOOL...]`.

Each tool's rows are kept in bench/records, so that greedy need not be run again.
"""

import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

import jaxreg
from bench import common, families, record, scoreboard
from bench.families import Case
from jaxreg import Image, evaluation

TOOLS = ("jaxreg", "greedy")
REAL = ("lung", "dirlab-05", "liver-18a", "hippocampus-003", "oasis-455-456", "acdc-001", "mscmr-01")
KNOWN = {"T1 to T1, known map": "t1", "T1 to T2, known map": "t2"}
VOXELS = 500_000
"""A larger image is first resampled to about this size."""


class Pair(NamedTuple):
    """Each tuple has the fixed side first. The truth is either points or labels."""

    images: tuple[Image, ...]
    points: tuple[np.ndarray, ...] = ()
    labels: tuple[Image, ...] = ()
    contrasts: str = "same"

    def with_moving(self, change: Callable[[np.ndarray], np.ndarray]) -> "Pair":
        fixed, moving = self.images
        return self._replace(images=(fixed, Image(np.float32(change(_voxels(moving))), moving.affine)))


def _voxels(image: Image) -> np.ndarray:
    return np.asarray(image.data, np.float32).reshape(image.shape)


def resampled(image: Image, factor: float) -> Image:
    """Return an image with larger or smaller voxels. An axis of few slices keeps them."""
    factors = np.where(np.array(image.shape) < 30, 1, factor)
    shape, offset = np.round(image.shape / factors).astype(int), (factors - 1) / 2
    blurred = ndimage.gaussian_filter(_voxels(image), 0.35 * np.sqrt(np.maximum(factors**2 - 1, 0)))
    data = ndimage.affine_transform(blurred, factors, offset, tuple(shape), order=1, mode="nearest")
    return Image(data, image.affine @ from_matvec(np.diag(factors), offset))


def _of_usual_size(images: tuple[Image, ...]) -> tuple[Image, ...]:
    shape = np.array(images[0].shape)
    factor = (shape.prod() / VOXELS) ** (1 / np.sum(shape >= 30))
    return tuple(resampled(image, factor) for image in images) if factor > 1.2 else images


def real_pair(name: str) -> Pair:
    case = families.members(name)[name]
    images = tuple(common.images(case).values())
    pair = Pair(_of_usual_size(images), contrasts=case.get("contrasts", "same"))
    if "landmarks" in case:
        return pair._replace(points=common.landmarks(case, *images))
    return pair._replace(labels=tuple(jaxreg.load_image(case[f"{role}_labels"]) for role in ("fixed", "moving")))


def known_pair(contrast: str) -> Pair:
    paths = (common.data() / f"cases/atlas/{name}.nii.gz" for name in (contrast, "t1"))
    source, moving = _of_usual_size(tuple(map(jaxreg.load_image, paths)))
    truth = evaluation.random_deformation(moving)
    fixed = jaxreg.warp(source, truth, moving, interpolation="cubic")
    points = apply_affine(fixed.affine, np.argwhere(_voxels(fixed) > 0.2 * np.percentile(fixed.data, 99))[::29])
    return Pair(
        (fixed, moving), (points, np.asarray(truth(points))), contrasts="same" if contrast == "t1" else "differ"
    )


def _with_voxels(factor: float) -> Callable[[Pair], Pair]:
    return lambda pair: pair._replace(images=tuple(resampled(image, factor) for image in pair.images))


def _noisy(pair: Pair) -> Pair:
    def noisy(image: Image, seed: int) -> Image:
        data = _voxels(image)
        noise = np.random.default_rng(seed).normal(0, 0.05 * np.ptp(np.percentile(data, (1, 99))), data.shape)
        return Image(np.float32(data + noise), image.affine)

    return pair._replace(images=tuple(map(noisy, pair.images, (0, 1))))


def _shaded(data: np.ndarray) -> np.ndarray:
    return (data - np.percentile(data, 1)) * np.geomspace(1, 0.1, data.shape[1])[:, None]


def _turned(pair: Pair) -> Pair:
    turn = from_matvec(Rotation.from_rotvec([0.3, -0.4, 0.35]).as_matrix(), [20, -30, 10])
    images, labels = (tuple(Image(x.data, turn @ x.affine) for x in both) for both in (pair.images, pair.labels))
    return Pair(images, tuple(apply_affine(turn, x) for x in pair.points), labels, pair.contrasts)


NUISANCES: dict[str, Callable[[Pair], Pair]] = {
    "none": lambda pair: pair,
    "larger voxels": _with_voxels(1.4),
    "smaller voxels": _with_voxels(0.75),
    "noise": _noisy,
    "shading": lambda pair: pair.with_moving(_shaded),
    "reversed contrast": lambda pair: pair.with_moving(lambda data: data.max() - data)._replace(contrasts="differ"),
    "both headers turned": _turned,
    "swapped roles": lambda pair: Pair(pair.images[::-1], pair.points[::-1], pair.labels[::-1], pair.contrasts),
}


def as_case(pair: Pair, folder: Path) -> Case:
    """Write a pair's files, so that every tool reads the same ones."""
    case = {"model": "bspline", "contrasts": pair.contrasts}
    for key, image in zip(
        ("fixed", "moving", "fixed_labels", "moving_labels"), pair.images + pair.labels, strict=False
    ):
        case[key] = str(folder / f"{key}.nii")
        jaxreg.save_image(image, case[key])
    if pair.points:
        case["landmarks"] = str(folder / "landmarks.csv")
        np.savetxt(case["landmarks"], np.hstack(pair.points), delimiter=",", header="fixed points, moving points")
    return case


def run(tool: str, name: str) -> None:
    pair = known_pair(KNOWN[name]) if name in KNOWN else real_pair(name)
    with tempfile.TemporaryDirectory() as folder:
        cases = {
            f"{name}: {x}": as_case(change(pair), Path(tempfile.mkdtemp(dir=folder))) for x, change in NUISANCES.items()
        }
        if tool == "jaxreg":
            rows = {key: families.score(x, jaxreg.register(**common.images(x)).transform) for key, x in cases.items()}
        else:
            rows = record.run_peer(tool, cases)
    print(tool, name, *(f"{row['accuracy']:.3f}" for row in rows.values()), flush=True)
    record.keep(f"nuisances-{tool}", rows)


def _summary(rows: dict[str, record.Row], name: str) -> list[str]:
    found = {nuisance: rows[f"{name}: {nuisance}"]["accuracy"] for nuisance in NUISANCES}
    worst = (min if rows[f"{name}: none"]["measure"] == "Dice" else max)(found, key=found.__getitem__)
    figures = map(scoreboard.figure, (found["none"], float(np.mean(list(found.values()))), found[worst]))
    return [" / ".join(figures), worst]


def publish() -> None:
    records = [record.read(f"nuisances-{tool}") for tool in TOOLS]
    rows = [
        [f"{name} ({records[0][f'{name}: none']['measure']})", *(x for own in records for x in _summary(own, name))]
        for name in (*REAL, *KNOWN)
    ]
    heading = ["pair", *(text for tool in TOOLS for text in (f"{tool}: as given / mean / worst", "worst under"))]
    ours, theirs = records
    lost = [x for x, row in ours.items() if (row["accuracy"] < theirs[x]["accuracy"]) == (row["measure"] == "Dice")]
    text = f"greedy is the more accurate in {len(lost)} of {len(ours)} runs" + f" ({'; '.join(lost)})" * bool(lost)
    common.publish("benchmarks.md", "nuisances", f"{common.table(heading, rows)}\n\n{text}.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxreg.DoubtWarning)
    for chosen in sys.argv[1:] or TOOLS[:1]:
        for listed in (*REAL, *KNOWN):
            run(chosen, listed)
    publish()
