"""What `jaxreg.uncertainty` is worth: `python -m bench.uncertainty`.

It is scored on real landmarks and on known maps. Each family's figures use constants that were chosen without it.
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage, stats

import jaxreg
from bench import common, families, known_maps
from jaxreg import Image, reliability
from jaxreg.evaluation.expected_error import BOUND, Signs, Weights
from jaxreg.evaluation.measures import spread_over
from jaxreg.evaluation.regions import means, volume_margins
from jaxreg.job import Job

DEFORMABLE = {
    "dirlab": ["dirlab"],
    "ceph and histology": ["ceph", "histology"],
    "liver": ["liver"],
    "lung": ["lung"],
    "contrast-bspline": ["contrast-bspline"],
}
LINEAR = {name: [name] for name in ("retina", "mrpet", "shg")}
STRAINS = (0, 2.5, 5, 10, 20, 40)
LENGTHS = (1.0, 1.5, 2.0, 3.0, 4.0, 6.0)


class Scored(NamedTuple):
    """The errors of one pair at its measured points, and the signs there.

    Attributes:
        cost: the time of the uncertainty over that of the registration.
        volumes: for each region of a known map, the error of its volume as a share, and its margin for each of
            `LENGTHS`.
    """

    errors: np.ndarray
    signs: Signs
    unmeasured: int
    cost: float
    volumes: Any = None


def regions(like: Image) -> Image:
    """Return labels of many sizes and shapes: the connected parts of three bands of a blurred image's intensities."""
    grey = np.asarray(like.data).reshape(*like.shape, -1).mean(-1)
    bands = np.digitize(ndimage.gaussian_filter(np.nan_to_num(grey), 1.5), [0.15, 0.4, 0.65])
    labels = np.zeros(like.shape, np.int32)
    for band in (1, 2, 3):
        parts = ndimage.label((bands == band) & ndimage.binary_erosion(np.isfinite(grey), iterations=3))[0]
        sizes = np.bincount(parts.ravel())
        for part in [n for n in np.argsort(-sizes) if n and sizes[n] >= 5**like.ndim][:10]:
            labels[parts == part] = labels.max() + 1
    return Image(labels, like.affine)


def score(
    images: Mapping[str, Image], model: str, points: np.ndarray, targets: np.ndarray, truth: Any = None
) -> Scored:
    result, registering = common.timed(lambda: jaxreg.register(**images, model=model))

    def estimate() -> tuple[reliability.Measured, Image]:
        measured = reliability.measure(Job.of(**images), result.transform, model)
        return measured, measured.on(images["fixed"])

    (measured, expected), estimating = common.timed(estimate)
    kept = np.isfinite(jaxreg.sample(expected, points, "nearest", np.nan))
    signs = Signs(*(np.asarray(jaxreg.sample(Image(x, measured.affine), points[kept])) for x in measured.signs))
    errors = np.asarray(jaxreg.evaluation.landmark_error(result.transform, points[kept], targets[kept]))
    found = Scored(errors, signs, int((~kept).sum()), estimating / registering)
    if truth is None:
        return found
    labels = regions(images["fixed"])
    ratios = means(
        labels, *(np.asarray(jaxreg.jacobian_determinant(x, labels).data) for x in (result.transform, truth))
    )
    margins = [volume_margins(expected, labels, length) for length in LENGTHS]
    rows = np.array([[abs(np.log(a / b)), *(own[n] for own in margins)] for n, (a, b) in ratios.items()])
    return found._replace(volumes=rows[np.isfinite(rows).all(1)])


def real(names: Sequence[str]) -> Iterator[Scored]:
    for number, case in enumerate(case for name in names for case in families.members(name).values()):
        images = common.images(case)
        if not number:  # It compiles.
            jaxreg.uncertainty(**images, result=jaxreg.register(**images, model=case["model"]))
        yield score(images, case["model"], *common.landmarks(case, images["fixed"], images["moving"]))


def known(family: str) -> Iterator[Scored]:
    for fixed, moving, truth in known_maps.pairs(family):
        points = spread_over(fixed)[:2000]
        index = apply_affine(np.linalg.inv(fixed.affine), points)
        points = points[np.all((index >= 0) & (index <= np.array(fixed.shape) - 1), 1)]
        yield score({"fixed": fixed, "moving": moving}, "bspline", points, np.asarray(truth(points)), truth)


def area(predicted: np.ndarray, errors: np.ndarray) -> float:
    """Return the area under the ROC curve, for telling the worst twentieth of the errors from the rest."""
    worst = errors >= np.quantile(errors, 0.95)
    return float(stats.mannwhitneyu(predicted[worst], predicted[~worst]).statistic / worst.sum() / (~worst).sum())


def pooled_area(pairs: Sequence[Scored], weights: Weights) -> float:
    return area(np.concatenate([x.signs.expected(weights) for x in pairs]), np.concatenate([x.errors for x in pairs]))


def covered(pairs: Sequence[Scored], weights: Weights) -> float:
    return float(np.mean([np.mean(x.errors <= BOUND * x.signs.expected(weights)) for x in pairs]))


def choose(ranked: Sequence[Sequence[Scored]], calibrated: Sequence[Sequence[Scored]]) -> Weights:
    """Take the least weight of strain that ranks the first families' errors as well as any, to 0.005.

    The scale is the one whose bound holds for 90 % of the second families' errors.
    """
    areas = np.array([np.mean([pooled_area(pairs, Weights(1, strain)) for pairs in ranked]) for strain in STRAINS])
    best = Weights(1, STRAINS[np.argmax(areas > areas.max() - 0.005)])
    ratios = [np.resize(x.errors / x.signs.expected(best), 2000) for pairs in calibrated for x in pairs]
    return best._replace(scale=float(np.quantile(ratios, 0.9) / BOUND))


def volumes_covered(pairs: Sequence[Scored]) -> np.ndarray:
    """Return, for each of `LENGTHS`, the share of the regions whose true volume lies within the interval."""
    rows = np.concatenate([x.volumes for x in pairs])
    return np.mean(rows[:, :1] <= rows[:, 1:], 0)


def landmark_row(pairs: Sequence[Scored], left_out: Weights) -> list[str]:
    errors = np.concatenate([x.errors for x in pairs])
    areas = (
        pooled_area(pairs, Weights()),
        pooled_area(pairs, left_out),
        area(np.concatenate([x.signs.disagreement for x in pairs]), errors),
        np.mean([pooled_area([x], Weights()) for x in pairs]),
    )
    counts, cost = f"{len(errors)} ({sum(x.unmeasured for x in pairs)})", np.median([x.cost for x in pairs])
    return [counts, *(f"{x:.3f}" for x in areas), f"{covered(pairs, Weights()):.0%}", f"{cost:.1f}"]


def publish(landmarks: Mapping[str, list[Scored]], maps: Mapping[str, list[Scored]]) -> None:
    def chosen_without(family: str) -> Weights:
        ranked = [landmarks[name] for name in DEFORMABLE if name != family]
        return choose(ranked, [pairs for name, pairs in maps.items() if name != family])

    heading = ["family", "landmarks (unmeasured)", "area", "left out", "disagreement alone", "within a pair"]
    rows: list[list[Any]] = [[name, *landmark_row(pairs, chosen_without(name))] for name, pairs in landmarks.items()]
    common.publish("uncertainty.md", "landmarks", common.table([*heading, "under the bound", "time"], rows))

    rows, shares = [], {name: volumes_covered(pairs) for name, pairs in maps.items()}
    for name, pairs in maps.items():
        weights, others = chosen_without(name), np.mean([x for other, x in shares.items() if other != name], 0)
        sizes = np.mean([[x.errors.mean(), x.signs.expected(weights).mean()] for x in pairs], 0)
        volumes = shares[name][abs(others - 0.9).argmin()]
        rows.append([name, *sizes, pooled_area(pairs, weights), covered(pairs, weights), volumes])
    rows.append(["mean of the families", None, None, *np.mean([row[3:] for row in rows], 0)])
    heading = ["family", "mean error", "mean estimate", "area", "errors under the bound", "volumes in their interval"]
    forms = ("{}", "{:.2f}", "{:.2f}", "{:.2f}", "{:.0%}", "{:.0%}")
    cells = [["" if x is None else form.format(x) for form, x in zip(forms, row, strict=True)] for row in rows]
    common.publish("uncertainty.md", "known-maps", common.table(heading, cells))
    print("With all families:", chosen_without(""), LENGTHS, np.mean(list(shares.values()), 0).round(3))


def main() -> None:
    warnings.simplefilter("ignore", jaxreg.DoubtWarning)
    landmarks = {name: list(real(members)) for name, members in (DEFORMABLE | LINEAR).items()}
    publish(landmarks, {family: list(known(family)) for family in known_maps.SOURCES})


if __name__ == "__main__":
    main()
