"""Whether a study shows its faults, and how good its template is: `python -m bench.study [faults] [holes] [template]`.

ANTs runs with the Python in PEER_PYTHON, or else with this one.
"""

import csv
import os
import re
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
from nibabel.affines import apply_affine

import jaxreg
from bench import atlases, common
from jaxreg import Image, cohort, evaluation
from jaxreg.cohort.review.inspection import Inspection
from jaxreg.cohort.review.outliers import deviations, flagged
from jaxreg.cohort.review.places import located
from jaxreg.io.results import read_measures
from jaxreg.job import Job
from jaxreg.transforms import Affine, compose

_ANTS = """
import ants, sys, time
images = [ants.image_read(path) for path in sys.argv[2:]]
start = time.perf_counter()
template = ants.build_template(image_list=images)
print(time.perf_counter() - start, file=sys.stderr)
ants.image_write(template, sys.argv[1])
"""


def _hole_in(image: Image) -> tuple[np.ndarray, float]:
    """Return the index of a hole's centre, and its radius in voxels."""
    return np.array(image.shape) * [0.45, 0.4, 0.65], np.prod(image.shape) ** (1 / 3) / 9


def _hole(image: Image) -> Image:
    centre, radius = _hole_in(image)
    away = np.linalg.norm(np.moveaxis(np.indices(image.shape), 0, -1) - centre, axis=-1)
    return image.replace(data=image.data * (away > radius))


def _cut(image: Image) -> Image:
    return image.replace(data=image.data[:, : round(0.6 * image.shape[1])])


FAULTS: dict[str, Callable[[Image], Image]] = {
    "voxels stated 20 % too large": lambda x: x.replace(affine=x.affine @ np.diag([1.2, 1.2, 1.2, 1])),
    "40 % of the scan missing": _cut,
    "a hole": _hole,
    "a mirror": lambda x: x.replace(data=x.data[::-1]),
    "a ghost of 40 %": lambda x: x.replace(data=x.data + 0.4 * np.roll(x.data, x.shape[1] // 2, 1)),
}


def hippocampi() -> Iterator[tuple[Image, Image]]:
    """Yield the atlas and then the subjects, each with its labels."""
    for image, labels in atlases.scans("hippocampus").items():
        yield jaxreg.normalize(image), jaxreg.load_image(labels)


def brains() -> Iterator[tuple[Image, Image]]:
    """Likewise: one brain at 3 mm, and 28 simulated people who differ from it in shape, size, pose and noise."""
    path = common.data() / "wide/oasis/455"
    atlas = jaxreg.normalize(jaxreg.pyramid(f"{path}.nii.gz", [3])[0])
    yield atlas, (labels := jaxreg.warp_labels(f"{path}_labels.nii.gz", np.eye(4), atlas))
    centre, random = apply_affine(atlas.affine, np.array(atlas.shape) / 2), np.random.default_rng(0)
    for number in range(28):
        pose = Affine.rigid(random.normal(0, 0.04, 3), random.normal(0, 3, 3), center=centre)
        shape = evaluation.random_deformation(atlas, jax.random.key(number), count=40, strength=0.1, radius=(0.06, 0.2))
        data = np.asarray(jaxreg.warp(atlas, compose(shape, pose), atlas, interpolation="cubic").data)
        data = np.float32(abs(data + random.normal(0, random.uniform(0.02, 0.04), data.shape)))
        yield Image(data, atlas.affine @ np.diag([*random.normal(1, 0.025) * random.normal(1, 0.02, 3), 1])), labels


def planted(scans: Iterator[tuple[Image, Image]], folder: Path) -> list[str]:
    """Plant each fault in one subject. Return its row on the page and what is said of it, and then the false alarms."""
    for image, name in zip(next(scans), ("atlas.nii", "labels.nii"), strict=True):
        jaxreg.save_image(image, folder / name)
    images, faults = [image for image, _ in scans], dict(zip(range(1, 99, 3), FAULTS, strict=False))
    paths = [folder / f"s{number}.nii" for number in range(len(images))]
    for number, (image, path) in enumerate(zip(images, paths, strict=True)):
        image = image.replace(data=np.asarray(image.data))
        jaxreg.save_image(FAULTS[faults[number]](image) if number in faults else image, path)
    rows = cohort.register_cohort(paths, folder / "out", fixed=folder / "atlas.nii", fixed_labels=folder / "labels.nii")
    order, cells = re.findall(r'"row">s(\d+)<', (folder / "out/report.html").read_text(encoding="utf-8")), []
    for number, fault in faults.items():
        said = dict.fromkeys(re.sub(r"_\d+", "_N", f"{rows[number]['doubts']} {rows[number]['flags']}").split())
        cells.append(f"{order.index(str(number)) + 1}: {', '.join(f'`{x}`' for x in said) or 'nothing'}")
        if FAULTS[fault] is _hole:
            worst = located([read_measures(folder / f"out/{path.stem}") for path in paths])[number]["worst_place"]
            place = jaxreg.load_transform(folder / f"out/s{number}/transform.npz")(worst)
            centre, radius = _hole_in(images[number])
            away = np.linalg.norm(apply_affine(np.linalg.inv(images[number].affine), np.asarray(place)) - centre)
            cells[-1] += f"; the ring is {away / radius:.1f} radii from its centre"
    others = [bool(row["flags"] or row["doubts"]) for number, row in enumerate(rows) if number not in faults]
    return [*cells, f"{sum(others)} of {len(others)}"]


def faults() -> None:
    with tempfile.TemporaryDirectory() as folder:
        kept = Path(os.environ.get("KEEP", folder))
        columns = [planted(scans(), kept / scans.__name__) for scans in (hippocampi, brains)]
    rows = zip([*FAULTS, "others that are flagged"], *columns, strict=True)
    common.publish(
        "benchmarks.md", "faults", common.table(["fault", "16 real hippocampi", "28 simulated brains"], rows)
    )


def _with_any_hole(image: Image, random: np.random.Generator) -> tuple[Image, np.ndarray, float]:
    """Return an image with a ball of noise somewhere in its bright middle, and the ball's centre and radius."""
    data, index = np.asarray(image.data), np.moveaxis(np.indices(image.shape), 0, -1)
    centre = apply_affine(
        image.affine, random.choice(index[(data > 0.35) & (abs(index / data.shape - 0.5) < 0.3).all(-1)])
    )
    radius = np.prod(np.multiply(image.spacing, image.shape)) ** (1 / image.ndim) / {2: 15, 3: 9}[image.ndim]
    inside = np.linalg.norm(apply_affine(image.affine, index) - centre, axis=-1) < radius
    return (
        image.replace(data=np.float32(np.where(inside, abs(random.normal(0, 0.02, data.shape)), data))),
        centre,
        radius,
    )


def holes_in(family: str, shrink: int) -> list[str]:
    """Give one subject at a time a hole, and return how often its mismatch is the cohort's highest, and so on."""
    atlas, *images = (jaxreg.normalize(path) for path in atlases.scans(family))
    atlas, *images = (jaxreg.pyramid(x, [shrink])[0] if shrink > 1 else x for x in (atlas, *images))
    random, count, found = np.random.default_rng(0), len(images), []
    holed = [_with_any_hole(image, random) for image in images * max(14 // count, 1)]
    images += [image for image, *_ in holed]
    results = jaxreg.register_batch(atlas, images)
    reports = [
        Inspection.of(Job.of(atlas, image), result.transform, True).measures() | {"status": "ok"}
        for image, result in zip(images, results, strict=True)
    ]
    for number, (_, centre, radius) in enumerate(holed, count):
        rows = located([reports[number], *(x for n, x in enumerate(reports[:count]) if n != number % count)])
        own, *others = ("mismatch" in flagged(x) for x in deviations(rows))
        away = np.linalg.norm(results[number].transform(rows[0]["worst_place"]) - centre) / radius
        found.append([away < 1.25, np.argmax([row["mismatch"] for row in rows]) == 0, own, np.mean(others)])
    return [f"{family}, {count} subjects", str(len(holed)), *(f"{100 * x:.0f} %" for x in np.mean(found, 0))]


def holes() -> None:
    rows = [holes_in(*case) for case in (("hippocampus", 1), ("jsrt", 1), ("chaos", 1), ("ibsr", 2))]
    headings = ["cohort", "holes", "the ring is on it", "highest `mismatch`", "flagged", "others flagged"]
    common.publish("benchmarks.md", "holes", common.table(headings, rows))


def sharpness(image: Image) -> float:
    """Return the mean slope per millimetre, over the deviation, away from the edges where ANTs' template fades."""
    inner = np.asarray(image.data)[6:-6, 6:-6, 6:-6]
    return float(np.linalg.norm(np.gradient(inner, *image.spacing), axis=0).mean() / inner.std())


def template_of(count: int, folder: str) -> list[float]:
    """Return the seconds and the peak memory for so many hippocampi, after a run that compiles."""
    scans = list(atlases.scans("hippocampus").items())
    group = [
        cohort.Subject(f"s{n}", "", scans[n % len(scans)][0], moving_labels=scans[n % len(scans)][1])
        for n in range(count)
    ]
    cohort.write_template(group[:2], f"{folder}/warm-up")
    return [common.timed(lambda: cohort.write_template(group, f"{folder}/{count}"))[1], common.peak_gigabytes()]


def template() -> None:
    paths = list(atlases.scans("hippocampus"))
    with tempfile.TemporaryDirectory() as folder:
        command = [os.environ.get("PEER_PYTHON", sys.executable), "-c", _ANTS, f"{folder}/ants.nii", *paths]
        theirs = float(subprocess.run(command, check=True, capture_output=True, text=True).stderr.split()[-1])
        counts = len(paths), 3 * len(paths)
        (ours, memory), (_, more) = (common.in_new_process("study", "template_of", n, folder) for n in counts)
        built = Path(folder) / str(len(paths))
        image = jaxreg.load_image(built / "template.nii.gz")
        points = evaluation.measures.spread_over(image)
        moves = np.array([jaxreg.load_transform(path)(points) for path in (built / "transforms").iterdir()]) - points
        with (built / "summary.csv").open(encoding="utf-8") as file:
            dice = np.mean([float(row["dice"]) for row in csv.DictReader(file)])
        rows = [
            ["`jaxreg template`", f"{sharpness(image):.3f}", f"{ours:.0f}"],
            ["ANTs' `build_template`", f"{sharpness(jaxreg.load_image(f'{folder}/ants.nii')):.3f}", f"{theirs:.0f}"],
            ["the single scans", f"{np.mean([sharpness(jaxreg.load_image(path)) for path in paths]):.3f}", ""],
        ]
    each, mean = np.linalg.norm(moves, axis=2).mean(), np.linalg.norm(moves.mean(0), axis=1).mean()
    text = f"""{common.table([f"{len(paths)} hippocampi", "sharpness", "warm seconds"], rows)}

- The transforms move a point by {each:.1f} mm, and their mean by {mean:.2f} mm.
- The carried labels have a Dice of {dice:.3f} with their vote.
- The process peaks at {memory:.2f} GB, and at {more:.2f} GB with {counts[1]} images."""
    common.publish("templates.md", "template", text)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxreg.DoubtWarning)
    for part in sys.argv[1:] or ["faults", "holes", "template"]:
        {"faults": faults, "holes": holes, "template": template}[part]()
