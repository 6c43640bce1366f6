"""Large images, and cohorts."""

import functools
import sys
import tempfile

import numpy as np

import jaxreg
from bench import common, families
from jaxreg import cohort
from jaxreg.cohort.batch import bucket
from jaxreg.image import geometry
from jaxreg.job import Job
from jaxreg.transforms import Affine

_TURNS = 3


def resampled(image: jaxreg.Image, shape: tuple[int, ...]) -> jaxreg.Image:
    """Return an image on a finer grid, in whole numbers. It is made in slabs, so as not to decide the peak."""
    affine = geometry.zoomed(image.affine, np.divide(image.shape, shape))
    data = np.empty(shape + image.data.shape[image.ndim :], np.uint8 if image.ndim == 2 else np.int16)
    for start in range(0, shape[0], 64):
        slab, shift = data[start : start + 64], Affine.translation(start * affine[:-1, 0]).matrix
        slab[...] = jaxreg.warp(image, Affine.identity(image.ndim), jaxreg.Image(slab, shift @ affine)).data
    return jaxreg.Image(data, affine)


def measured(name: str, shape: tuple[int, ...] | None, model: str) -> list[str]:
    if name == "noise":
        fixed = jaxreg.smooth(np.random.default_rng(0).random(shape, np.float32), 2)
        pair, points = (
            [fixed, fixed.replace(data=np.roll(fixed.data, 2, 1))],
            jaxreg.evaluation.measures.spread_over(fixed),
        )
    else:
        case = next(iter(families.members(name).values()))
        pair = [resampled(image, shape) if shape else image for image in common.images(case).values()]
    result, seconds = common.warm(lambda: jaxreg.register(*pair, model))
    peak = common.peak_gigabytes()
    if name == "noise":
        error = float(jaxreg.evaluation.landmark_error(result.transform, points, np.add(points, [0, 2])).mean())
    else:
        error = common.accuracy(case, result.transform)
    return [name, "×".join(map(str, pair[0].data.shape)), model, f"{error:.2f}", f"{seconds:.1f}", f"{peak:.1f}"]


def sizes() -> None:
    runs = [("lung", shape, "bspline") for shape in (None, (512, 512, 300))]
    runs += [("histology", shape, model) for model in ("rigid", "bspline") for shape in (None, (8000, 8000))]
    runs += [("noise", shape, "bspline") for shape in ((400, 400), (16, 10_000), (16, 40_000))]
    rows = [common.in_new_process("scale", "measured", *run) for run in runs]
    heading = ["pair", "size", "model", "error", "warm seconds", "peak memory (GB)"]
    common.publish("benchmarks.md", "sizes", common.table(heading, rows))


def cohort_of(count: int) -> list[float]:
    cases = list(families.members("hippocampus").values())
    subjects = [cohort.Subject(f"s{n}", cases[0]["fixed"], cases[n % len(cases)]["moving"]) for n in range(count)]
    with tempfile.TemporaryDirectory() as folder:
        cohort.register_cohort(subjects[:2], f"{folder}/warm-up")
        rows, seconds = common.timed(lambda: cohort.register_cohort(subjects, f"{folder}/out"))
    assert all(row["status"] == "ok" for row in rows)
    return [seconds, common.peak_gigabytes()]


def cohorts() -> None:
    loaded = [common.images(case) for case in families.members("hippocampus").values()]
    fixed, movings = loaded[0]["fixed"], [one["moving"] for one in loaded]
    buckets = {bucket(job, job.plan("bspline")) for job in (Job.of(fixed, moving) for moving in movings)}
    calls = {"a loop over `register`": lambda: [jaxreg.register(fixed, moving) for moving in movings]}
    calls |= {
        title: functools.partial(jaxreg.register_batch, fixed, movings, strategy=name)
        for name, title in (("auto", "`register_batch`"), *((x, f"with `strategy={x!r}`") for x in ("threads", "vmap")))
    }
    jaxreg.register(fixed, movings[0])
    # They take turns, so that a change in the machine's speed falls on all. The first starts helpers, or compiles.
    first, *turns = np.array([[common.timed(call)[1] for call in calls.values()] for _ in range(1 + _TURNS)])
    gains = np.median([turn[0] / turn for turn in turns], 0)
    rows = [
        [name, f"{cold:.1f}", f"{warm:.1f}", f"{gain:.2f}"]
        for name, cold, warm, gain in zip(calls, first, np.median(turns, 0), gains, strict=True)
    ]
    heading = [f"16 hippocampus pairs, in {len(buckets)} bucket", "first call, seconds", "warm", "times a loop's speed"]
    (few, few_memory), (many, many_memory) = (common.in_new_process("scale", "cohort_of", count) for count in (20, 200))

    text = f"""{common.table(heading, rows)}

- A cohort of 200 such files takes {many:.0f} s and {many_memory:.2f} GB; one of 20 takes {few:.1f} s and
  {few_memory:.2f} GB."""
    common.publish("benchmarks.md", "cohorts", text)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["sizes", "cohorts"]:
        {"sizes": sizes, "cohorts": cohorts}[part]()
