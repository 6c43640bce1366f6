"""How often the default call is right on hard pairs, and whether it says so."""

import collections
import warnings
from typing import NamedTuple

import numpy as np

import jaxreg
from bench import common, trials

HALVES = {"tuning": range(126), "held out": range(126, 252)}


class Run(NamedTuple):
    kind: str
    solvable: bool
    right: bool
    doubted: bool


def run_trial(number: int) -> Run:
    kind, trial = trials.make(number)
    try:
        result = jaxreg.register(trial.fixed, trial.moving, trial.model)
        miss, doubts = trial.miss(result.transform), list(map(str, result.doubts))
    except jaxreg.RegistrationError:  # That is not silent either.
        miss, doubts = np.inf, ["failed"]
    if (miss > 1 and trial.points is not None) or bool(doubts) != (miss > 1):
        print(f"trial {number}, {kind}: {miss:.3g} times the tolerance; doubts: {doubts}", flush=True)
    return Run(kind, trial.points is not None, miss <= 1, bool(doubts))


def _shares(runs: list[Run]) -> list[str]:
    answers = (
        [run.right for run in runs if run.solvable],
        [run.doubted for run in runs if not run.right],
        [run.doubted for run in runs if run.right],
    )
    return [f"{sum(x)} of {len(x)} ({100 * np.mean(x):.0f} %)" if x else "" for x in answers]


def known_answers() -> None:
    halves = {name: list(map(run_trial, numbers)) for name, numbers in HALVES.items()}
    kinds = collections.defaultdict(list)
    for run in halves["held out"]:
        kinds[run.kind].append(run)
    groups = kinds | {"**all held out**": halves["held out"], "the tuning half": halves["tuning"]}
    rows = [[name, *_shares(runs)] for name, runs in groups.items()]
    heading = ["trials", "right, of the solvable", "doubted, of the wrong", "doubted, of the right"]
    common.publish("benchmarks.md", "trials", common.table(heading, rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxreg.DoubtWarning)
    known_answers()
