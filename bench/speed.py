"""jaxreg beside its fastest rival, in one run: `python -m bench.speed [warm] [command]`.

The records say who the rival is. Here the two take turns, so that a change in the machine's speed falls on both.
"""

import functools
import statistics
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import jaxreg
from bench import common, families, first_result, record, scoreboard
from bench.families import Case

PAIRS, _LONG = 4, 5.0
"""The most pairs of a family. A rival that takes over so many seconds gets the first alone."""
AGAINST_GREEDY = ("lung", "brain")
SOMETIMES_SOUND = {"hippocampus": "ants"}
"""A rival that fails in some runs only, and counts whatever its record says."""
TURNS = 3


def fastest_sound_peer(family: str) -> str | None:
    """Return the fastest peer that fails on no more of a family's pairs than jaxreg does."""
    pairs = scoreboard.pairs_of(family)

    def failures(tool: str) -> int:
        return sum(row["failed"] for row in scoreboard.rows_of(tool, pairs))

    sound = [tool for tool in scoreboard.DEFAULTS if failures(tool) <= failures(scoreboard.OWN)]
    return min(sound, key=lambda tool: scoreboard.mean(tool, pairs, "seconds"), default=None)


def _own_seconds(cases: dict[str, Case]) -> float:
    calls = [functools.partial(jaxreg.register, model=x["model"], **common.images(x)) for x in cases.values()]
    return float(np.mean([common.timed(call)[1] for call in calls]))


def _contest(family: str, tool: str) -> list[str]:
    is_slow = scoreboard.mean(tool, scoreboard.pairs_of(family), "seconds") > _LONG
    cases = dict(list(families.members(family).items())[: 1 if is_slow else PAIRS])
    _, *own = (_own_seconds(cases) for _ in range(2))
    theirs = np.mean([row["seconds"] for row in record.run_peer(tool, cases).values()])
    ours = statistics.median([*own, *(_own_seconds(cases) for _ in range(TURNS - 1))])
    return [family, scoreboard.NAMES[tool], f"{theirs:.2f}", f"{ours:.2f}", f"{theirs / ours:.1f}"]


def warm() -> None:
    rivals = {family: fastest_sound_peer(family) for family in families.FAMILIES} | SOMETIMES_SOUND
    contests = [(family, tool) for family, tool in rivals.items() if tool]
    contests += [(family, "greedy") for family in AGAINST_GREEDY if rivals[family] != "greedy"]
    rows = [_contest(*contest) for contest in sorted(contests, key=lambda x: list(rivals).index(x[0]))]
    unrivalled = ", ".join(family for family, tool in rivals.items() if not tool)
    table = common.table(["family", "rival", "its seconds", "jaxreg's", "times as fast"], rows)
    common.publish("benchmarks.md", "rivals", f"{table}\n\nEvery peer fails more often on {unrivalled}.")


def command() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        first_result.fill(cache := Path(folder, "cache"), first_result.register(common.cases()["brain"])[3:])
        for family in ("liver", "lung"):
            name, case = next(iter(families.members(family).items()))
            turns = [
                (record.run_peer("greedy", {name: case})[name]["process"], first_result.seconds(own, cache))
                for own in [first_result.register(case)] * TURNS
            ]
            theirs, ours = np.median(turns, 0)
            rows.append([family, f"{theirs:.1f}", f"{ours:.1f}", f"{theirs / ours:.1f}"])
    heading = ["pair", "greedy's process, seconds", "`jaxreg register`", "times as fast"]
    common.publish("benchmarks.md", "commands", common.table(heading, rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxreg.DoubtWarning)
    for part in sys.argv[1:] or ["warm", "command"]:
        {"warm": warm, "command": command}[part]()
