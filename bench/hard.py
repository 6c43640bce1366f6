"""How often the default call is right, on real pairs and on hard made ones, and whether it says when it is not.

`python -m bench.hard [NAME...]` runs those families, or the halves "tuning" and "held-out" of the made pairs. It keeps
the rows in bench/records, and writes the tables.
"""

import itertools
import sys
from collections.abc import Callable, Iterable
from typing import Any
from unittest import mock

import numpy as np

import jaxreg
from bench import common, families, record, scoreboard, trials
from jaxreg.registration import diagnosis
from jaxreg.start import choice

RECORD = "hard"
FAMILIES = (*families.FAMILIES, "dirlab", "mscmr", "jsrt", "ceph", "camus", "mrpet", "shg", "cortex")
HELD_OUT = families.LEFT_OUT_OF_THE_START
"""No constant of the start or of the doubts was chosen with their pairs in view."""
HALVES = {"tuning": (trials.TUNING, range(126)), "held-out": (trials.HELD_OUT, range(126, 224))}
_MARKED = 4
"""The truth of a picture is marked to within so many pixels, which a right result may add to the scoreboard's limit."""
_CHANCES, _TIES = (0.7, 0.85, 1, 1.2, 1.4), (0, 0.05, 0.1, 0.2, 0.3)
"""The factors on the level of chance, and the margins over a rival, that the other families choose from."""


def _solve(model: str, **images: Any) -> tuple[jaxreg.Result, record.Row]:
    """Return the default call's result, and the merits that its doubts rest on."""
    with (
        mock.patch.object(choice, "clearly_below", wraps=choice.clearly_below) as compared,
        mock.patch.object(diagnosis, "_doubts", wraps=diagnosis._doubts) as judged,
    ):
        result = jaxreg.solve(jaxreg.plan(images["fixed"], images["moving"], model), **images)
    runner_up, best = map(float, compared.call_args.args)
    doubts = list(map(str, result.doubts)) if result.ok else [str(result.status)]  # A failure is not silent either.
    merit = float(judged.call_args.args[0].merit) / judged.call_args.args[1]
    return result, {"doubts": doubts, "over_chance": merit, "best": best, "runner_up": max(runner_up, -99.0)}


def run_pair(family: str, case: families.Case) -> record.Row:
    images = common.images(case)
    result, row = _solve(case["model"], **images)
    accuracy, fixed = common.accuracy(case, result.transform), images["fixed"]
    if "landmarks" in case:
        right = accuracy <= families.greatest_error(case, fixed, images["moving"]) + _MARKED * (fixed.ndim == 2)
    else:
        right = accuracy >= families.LEAST_DICE
    return row | {"family": family, "right": bool(right), "accuracy": accuracy}


def run_trial(half: str, number: int) -> record.Row:
    kind, trial = trials.make(number, HALVES[half][0])
    result, row = _solve(trial.model, fixed=trial.fixed, moving=trial.moving)
    return row | {"family": half, "kind": kind, "right": trial.miss(result.transform) <= 1}


def _count(answers: Iterable[Any]) -> str:
    found = list(map(bool, answers))
    return f"{sum(found)} of {len(found)}" if found else ""


def _counts(rows: list[record.Row], doubted: Callable[[record.Row], Any] = lambda row: row["doubts"]) -> list[str]:
    return [_count(doubted(row) for row in rows if row["right"] == right) for right in (False, True)]


def _is_doubted(row: record.Row, chance: float, tie: float) -> bool:
    rival = row["runner_up"] >= row["best"] - 1 - tie * abs(row["best"]) and "mirrored" not in row["doubts"]
    return bool(row["over_chance"] < chance or rival or {*row["doubts"]} - {"chance", "rival"})


def _chosen_on(rows: list[record.Row]) -> tuple[float, float]:
    """Return the thresholds that least often miss a wrong result or doubt a right one, which counts double."""

    def loss(thresholds: tuple[float, float]) -> float:
        missed = np.mean([not _is_doubted(row, *thresholds) for row in rows if not row["right"]])
        return float(missed + 2 * np.mean([_is_doubted(row, *thresholds) for row in rows if row["right"]]))

    return min(itertools.product(_CHANCES, _TIES), key=loss)


def publish() -> None:
    rows = list(record.read(RECORD).values())
    groups = {name: [row for row in rows if row["family"] == name] for name in (*FAMILIES, *HALVES)}
    thresholds = {name: _chosen_on([row for row in rows if row["family"] != name]) for name in groups}

    def line(name: str, middle: str, own: list[record.Row]) -> list[str]:
        crossed = _counts(own, lambda row: _is_doubted(row, *thresholds[row["family"]]))
        return [name, middle, *_counts(own), "; ".join(x or "none" for x in crossed)]

    doubted = ["doubted, of the wrong", "doubted, of the right", "both, by thresholds from the other families"]
    table = [
        line(name + " (held out)" * (name in HELD_OUT), scoreboard.figure(np.mean([x["accuracy"] for x in own])), own)
        for name, own in groups.items()
        if name in FAMILIES and own
    ]
    table.append(line("**all real pairs**", "", [row for row in rows if row["family"] in FAMILIES]))
    common.publish("benchmarks.md", "doubts", common.table(["family", "error or Dice", *doubted], table))

    kinds = {
        kind: [x for x in groups["held-out"] if x["kind"] == kind] for kind in [x["kind"] for x in groups["held-out"]]
    }
    kinds |= {"**all held out**": groups["held-out"], "the tuning half": groups["tuning"]}
    table = [line(k, _count(x["right"] for x in own if x["kind"] != "unrelated"), own) for k, own in kinds.items()]
    common.publish("benchmarks.md", "trials", common.table(["made pairs", "right, of the solvable", *doubted], table))


if __name__ == "__main__":
    for listed in sys.argv[1:] or (*FAMILIES, *HALVES):
        if listed in HALVES:
            record.keep(RECORD, {f"{listed}-{n}": run_trial(listed, n) for n in HALVES[listed][1]})
        else:
            record.keep(RECORD, {name: run_pair(listed, case) for name, case in families.members(listed).items()})
    publish()
