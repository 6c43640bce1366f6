"""The measured stiffness against fixed ones, and the deformable stage's constants with families left out.

`python -m bench.constants [FAMILY...]` runs the variants on those families, keeps the rows in bench/records, and writes
the tables.
"""

import contextlib
import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

import jaxreg
from bench import common, families, record, scoreboard
from jaxreg import Stage
from jaxreg.registration.stages import stiffness
from jaxreg.regularizers import Bending, Hyperelastic, TotalVariation
from jaxreg.regularizers.sums import total
from jaxreg.transforms.composed import parts_of

FAMILIES = families.FOR_THE_WEIGHTS
PAIRS = 4
"""The most of a family."""
FIXED = (0.3, 1, 3, 10, 30, 100)
RECORD = "constants"
Variant = tuple[Callable[[Stage], Stage], dict[str, float]]
"""A change of the default stage, and of the constants of the rule for the stiffness."""


def _weighted(kind: type, factor: float, stage: Stage) -> Stage:
    def scaled(regularizer: Any) -> Any:
        if hasattr(regularizer, "terms"):
            return total(*map(scaled, regularizer.terms))
        return regularizer.replace(weight=factor * regularizer.weight) if type(regularizer) is kind else regularizer

    return stage.replace(levels=[level.replace(regularizer=scaled(level.regularizer)) for level in stage.levels or ()])


def _fixed(value: float, stage: Stage) -> Stage:
    return _weighted(Bending, value, stage).replace(adaptive=False)


def _blurred(factor: float, stage: Stage) -> Stage:
    return stage.replace(levels=[level.replace(smoothing=factor * level.smoothing) for level in stage.levels or ()])


CONSTANTS: dict[str, tuple[Callable[[float], Variant], float]] = {
    "total variation": (lambda x: (functools.partial(_weighted, TotalVariation, x), {}), 2),
    "volume": (lambda x: (functools.partial(_weighted, Hyperelastic, x), {}), 2),
    "blur": (lambda x: (functools.partial(_blurred, x), {}), 1.4),
    "gain by freedom": (lambda x: (lambda stage: stage, {"_BY_FREEDOM": x * stiffness._BY_FREEDOM}), 1.3),
}
"""How to multiply each by a factor, and the factor that is tried each way."""
RIVALS = {f"fixed {value:g}": (functools.partial(_fixed, value), {}) for value in FIXED}
CHOICES: dict[str, Variant] = {"default": (lambda stage: stage, {})} | {
    f"{name} times {x:.2g}": make(x) for name, (make, factor) in CONSTANTS.items() for x in (1 / factor, factor)
}


def pairs_of(family: str) -> list[str]:
    return list(families.members(family))[:PAIRS]


def run(name: str) -> record.Row:
    case = families.members(name)[name]
    images, row = common.images(case), {"dice": "landmarks" not in case}
    *linear, last = jaxreg.plan(images["fixed"], images["moving"]).stages
    for label, (change, constants) in (CHOICES | RIVALS).items():
        with mock.patch.multiple(stiffness, **constants) if constants else contextlib.nullcontext():
            result = jaxreg.register(model=[*linear, change(last)], **images)
        row[label] = common.accuracy(case, result.transform)
        if label == "default":
            row |= {
                "stiffness": float(result.stiffness),
                "affine": common.accuracy(case, parts_of(result.transform)[-1]),
            }
    return row


def publish() -> None:
    rows = record.read(RECORD)
    done = [family for family in FAMILIES if all(name in rows for name in pairs_of(family))]

    def mean(family: str, label: str) -> float:
        return float(np.mean([rows[name][label] for name in pairs_of(family)]))

    def error(label: str, among: list[str] = done) -> float:
        """Return the geometric mean of the families' errors over the default's. That of Dice is 1 - Dice."""
        flips = [rows[pairs_of(family)[0]]["dice"] for family in among]
        ratios = [(flip - mean(x, label)) / (flip - mean(x, "default")) for x, flip in zip(among, flips, strict=True)]
        return float(np.exp(np.mean(np.log(ratios))))

    table, left_out = [], []
    for family in done:
        best = min(CHOICES, key=functools.partial(error, among=[x for x in done if x != family]))
        chosen = [rows[name]["stiffness"] for name in pairs_of(family)]
        figures = [scoreboard.figure(mean(family, label)) for label in ("affine", *RIVALS, "default", best)]
        table.append([family, *figures[:-1], f"{min(chosen):.2g} to {max(chosen):.2g}", f"{figures[-1]} ({best})"])
        left_out.append(error(best, [family]))
    ratios = [f"{error(label):.3f}" for label in ("affine", *RIVALS, "default")]
    table.append(["**error over the default's**", *ratios, "", f"{np.exp(np.mean(np.log(left_out))):.3f}"])
    heading = ["family", "the affine", *RIVALS, "measured", "its range", "constants chosen on the other families"]
    common.publish("benchmarks.md", "constants", common.table(heading, table))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxreg.DoubtWarning)
    for listed in sys.argv[1:] or FAMILIES:
        record.keep(RECORD, {name: run(name) for name in pairs_of(listed)})
    publish()
