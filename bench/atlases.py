"""Segmenting one scan from the others of its family: `python -m bench.atlases`.

Each family is also scored with the weighting that is best on the other families.
"""

import itertools
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

import jaxreg
from bench import common, families
from jaxreg.cohort.segmentation import Weighting, elect, votes
from jaxreg.image.ballot import Ballot

LEFT_OUT = {"hippocampus": 6, "ibsr": 2, "jsrt": 4, "chaos": 2}
"""How many of each family's scans are segmented, each from all the others."""
TRIED = [Weighting(power=x, floor=y) for x, y in itertools.product((0.5, 1.0, 2.0), (0.02, 0.3))]

Votes = list[tuple[np.ndarray, np.ndarray]]


def scans(family: str) -> dict[str, str]:
    """Return the path of each scan, and that of its labels."""
    cases = families.members(family).values()
    return {case[role]: case[f"{role}_labels"] for case in cases for role in ("fixed", "moving")}


def trials(family: str) -> Iterator[tuple[jaxreg.Image, jaxreg.Image, Votes]]:
    loaded = [(jaxreg.load_image(image), jaxreg.load_image(labels)) for image, labels in scans(family).items()]
    for number, (image, truth) in enumerate(loaded[: LEFT_OUT[family]]):
        others = loaded[:number] + loaded[number + 1 :]
        results = jaxreg.register_batch(image, [atlas for atlas, _ in others])
        yield image, truth, [votes(image, *pair, result) for pair, result in zip(others, results, strict=True)]


def scores(image: jaxreg.Image, truth: jaxreg.Image, cast: Votes, tried: Sequence[Weighting]) -> list[float]:
    """Return the mean Dice of the mean atlas, the best one, a plain vote, and each weighting."""

    def score(labels: np.ndarray) -> float:
        found = jaxreg.evaluation.dice(truth, labels)
        return float(np.mean([found[int(name)] for name in np.unique(truth.data) if name]))

    singles, plain = [score(labels) for labels, _ in cast], Ballot(image.shape)
    for labels, warped in cast:
        plain.add(labels, np.isfinite(warped))
    weighted = [score(elect(image, cast, weighting)[0].data) for weighting in tried]
    return [np.mean(singles), max(singles), score(plain.count()[0]), *weighted]


def main() -> None:
    warnings.simplefilter("ignore", jaxreg.DoubtWarning)
    found = {name: np.mean([scores(*x, [Weighting(), *TRIED]) for x in trials(name)], 0) for name in LEFT_OUT}
    rows = []
    for name, own in found.items():
        chosen = np.mean([x[4:] for other, x in found.items() if other != name], 0).argmax()
        rows.append([f"{name}, {len(scans(name)) - 1} atlases", *(f"{x:.3f}" for x in (*own[:4], own[4 + chosen]))])
    heading = ["Dice", "mean atlas", "best atlas", "plain vote", "`segment`", "with its family left out"]
    common.publish("templates.md", "atlases", common.table(heading, rows))
    print("With all families:", TRIED[np.mean([x[4:] for x in found.values()], 0).argmax()])


if __name__ == "__main__":
    main()
