"""The deformable models and inputs beyond the default call: `python -m bench.deformable [PART]`."""

import argparse
import functools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

import jaxreg
from bench import common, families
from bench.families import Case
from jaxreg import evaluation
from jaxreg.transforms import Transform

BETWEEN_PEOPLE = ("brain", "oasis", "btcv", "chaos", "mrct")


def members(family: str) -> list[Case]:
    return list(families.members(family).values())


def _mean(cases: Sequence[Case], transforms: Sequence[Transform]) -> str:
    return f"{np.mean([common.accuracy(*pair) for pair in zip(cases, transforms, strict=True)]):.3f}"


def _timed(cases: Sequence[Case], model: str) -> tuple[list[Transform], float]:
    calls = (functools.partial(jaxreg.register, model=model, **common.images(case)) for case in cases)
    results, times = zip(*map(common.warm, calls), strict=True)
    assert all(result.min_jacobian > 0 for result in results)
    return [result.transform for result in results], sum(times)


def elastic() -> None:
    rows = []
    for name in ("lung", "liver"):
        cases = members(name)
        (transforms, seconds), (_, default) = (_timed(cases, model) for model in ("elastic", "bspline"))
        rows.append([name, _mean(cases, transforms), f"{seconds / default:.1f}"])
    common.publish("benchmarks.md", "elastic", common.table(["family", "error (mm)", "warm time over bspline's"], rows))


def _both_ways(case: Case) -> tuple[Transform, float, float]:
    """Return the transform, the seconds of the second call, and the mean miss of there and back, in voxels."""
    fixed, moving = common.images(case).values()
    back = jaxreg.register(moving, fixed, "symmetric").transform
    result, seconds = common.timed(lambda: jaxreg.register(fixed, moving, "symmetric"))
    points = evaluation.measures.spread_over(fixed)
    misses = (np.asarray(back(result.transform(points))) - points) @ np.linalg.inv(fixed.affine[:-1, :-1]).T
    return result.transform, seconds, float(np.linalg.norm(misses, axis=1).mean())


def symmetric() -> None:
    rows = []
    for name in BETWEEN_PEOPLE:
        cases = members(name)
        transforms, times, misses = zip(*map(_both_ways, cases), strict=True)
        rows.append([name, _mean(cases, transforms), f"{np.mean(times):.0f}", f"{np.mean(misses):.3f}"])
        print(rows[-1], flush=True)
    heading = ["family", "Dice", "warm seconds", "there and back (voxels)"]
    common.publish("benchmarks.md", "symmetric", common.table(heading, rows))


def _noisy_row(sigma: float) -> list[Any]:
    """Register the atlas at 2 mm to itself through a known map, with noise."""
    rng, pairs, truth = np.random.default_rng(0), [], None
    for name in ("t1", "t2"):
        whole = jaxreg.load_image(common.data() / f"cases/atlas/{name}.nii.gz")
        data = np.asarray(whole.data, np.float32).reshape(whole.shape)[::2, ::2, ::2]
        image = jaxreg.Image(data / np.percentile(data, 99), whole.affine @ np.diag([2, 2, 2, 1]))
        truth = truth or evaluation.random_deformation(image)
        clean = jaxreg.warp(image, truth, image, interpolation="cubic"), image
        pairs.append([x.replace(data=np.float32(x.data + rng.normal(0, sigma, x.shape))) for x in clean])
    points = np.argwhere(image.data > 0.2)[::17] @ image.affine[:-1, :-1].T + image.affine[:-1, -1]
    results = [jaxreg.register(*pair) for pair in pairs] + [jaxreg.register(*pairs[0], also=pairs[1:])]
    errors = [evaluation.landmark_error(x.transform, points, truth(points)).mean() for x in results]
    return [sigma, f"{results[0].stiffness:.0f}", *(f"{error:.2f}" for error in errors)]


def further() -> None:
    cases = members("hippocampus")
    plain, guided = (
        _mean(cases, [jaxreg.register(**common.images(case), labels=labels(case)).transform for case in cases])
        for labels in (lambda _: None, lambda case: (case["fixed_labels"], case["moving_labels"]))
    )
    heading = ["noise", "stiffness chosen for T1", "T1", "T2", "both"]
    text = f"On {len(cases)} hippocampus pairs, Dice is {plain} from the images, and {guided} on labels that are given."
    common.publish("benchmarks.md", "further", f"{common.table(heading, map(_noisy_row, (0.03, 0.08, 0.2)))}\n\n{text}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (elastic, symmetric, further)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts)
    chosen = parser.parse_args().part
    warnings.simplefilter("ignore", jaxreg.DoubtWarning)
    for part in [chosen] if chosen else parts:
        parts[part]()
