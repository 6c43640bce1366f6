"""Write the scoreboard of docs/benchmarks.md, and the README's table, from the rows that `bench.record` kept."""

import functools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from matplotlib.figure import Figure

from bench import common, families, record
from bench.record import Row

OWN = "jaxreg"
DEFAULTS = {"greedy": "greedy", "elastix": "elastix", "ants": "ANTs"}
TUNED = {"ants-cc": "ANTs with CC", "elastix-par0011": "elastix, Par0011", "fireants": "FireANTs"}
NAMES = {OWN: OWN} | DEFAULTS | TUNED
PRESETS = {"jaxreg-fast": "fast", OWN: "default", "jaxreg-accurate": "accurate"}
PLOTTED = ("lung", "liver", "contrast-bspline")
HEADLINE = ("lung", "liver", "brain", "contrast-rigid", "acdc", "jsrt", "retina", "btcv")
ROUGHER = 1.3
"""How many times the roughest peer's SD of log det J counts as a loss."""

recorded = functools.cache(record.read)


def pairs_of(family: str, tools: Iterable[str] = (OWN, *DEFAULTS)) -> list[str]:
    """Return the pairs of a family that all of these tools have run."""
    return [pair for pair in families.members(family) if all(pair in recorded(tool) for tool in tools)]


def rows_of(tool: str, pairs: Sequence[str]) -> list[Row]:
    return [recorded(tool)[pair] for pair in pairs]


def mean(tool: str, pairs: Sequence[str], key: str) -> float:
    """Return the mean over the pairs that have the figure. One that a tool refused has no time."""
    values = [row[key] for row in rows_of(tool, pairs) if key in row]
    return float(np.mean(values)) if values else np.nan


def merit(tool: str, pairs: Sequence[str]) -> float:
    """Return the accuracy with a sign such that more is better."""
    return mean(tool, pairs, "accuracy") * (1 if recorded(tool)[pairs[0]]["measure"] == "Dice" else -1)


def figure(value: float) -> str:
    return f"{value:.3f}" if value < 1 else f"{value:.2f}" if value < 10 else f"{value:.1f}"


def duration(seconds: float) -> str:
    return "refused" if np.isnan(seconds) else f"{seconds:.1f}" if seconds < 10 else f"{seconds:.0f}"


def accuracy(tool: str, pairs: Sequence[str]) -> str:
    rows = rows_of(tool, pairs)
    failed, folds = sum(row["failed"] for row in rows), any(row.get("folds") for row in rows)
    return figure(mean(tool, pairs, "accuracy")) + "†" * folds + (f" ({failed} failed)" if failed else "")


def label(name: str, pairs: Sequence[str]) -> str:
    return f"{name} ({recorded(OWN)[pairs[0]]['measure']})"


def doubted(pairs: Sequence[str]) -> list[str]:
    """Return how many of the failed pairs were doubted, and how many of the others."""
    groups = ([bool(row["doubts"]) for row in rows_of(OWN, pairs) if row["failed"] == kind] for kind in (True, False))
    return [f"{sum(group)} of {len(group)}" if group else "" for group in groups]


def accuracy_table(board: dict[str, list[str]]) -> str:
    tools, rows = (OWN, *DEFAULTS), []
    for family, pairs in board.items():
        whole, best = len(families.members(family)), max(tools, key=lambda tool: merit(tool, pairs))
        cells = [f"**{accuracy(tool, pairs)}**" if tool == best else accuracy(tool, pairs) for tool in tools]
        count = len(pairs) if len(pairs) == whole else f"{len(pairs)} of {whole}"
        rows.append([label(family, pairs), families.FAMILIES[family], count, *cells, *doubted(pairs)])
    every = [pair for pairs in board.values() for pair in pairs]
    for key, title in (("failed", "pairs that fail"), ("folds", "pairs that fold")):
        counts = [sum(bool(row.get(key)) for row in rows_of(tool, every)) for tool in tools]
        shares = [f"{count} ({100 * count / len(every):.0f} %)" for count in counts]
        rows.append([f"**{title}**", "", len(every), *shares, *(doubted(every) if key == "failed" else ["", ""])])
    heading = ["family", "what", "pairs", *map(NAMES.get, tools), "doubted, of the failed", "doubted, of the others"]
    # Named without regard to what the peers have run, so that no choice of pairs hides one.
    failed = ", ".join(pair for pair, row in recorded(OWN).items() if row["failed"])
    return f"{common.table(heading, rows)}\n\njaxreg fails on {failed or 'no pair'}."


def time_table(board: dict[str, list[str]]) -> str:
    rows = []
    for family, pairs in board.items():
        calls = [mean(tool, pairs, "seconds") for tool in (OWN, *DEFAULTS)]
        whole = [mean(OWN, pairs[:1], "cold_process"), *(mean(tool, pairs[:1], "process") for tool in (OWN, *DEFAULTS))]
        rows.append([family, *map(duration, calls), f"{np.nanmin(calls[1:]) / calls[0]:.1f}", *map(duration, whole)])
    peers = list(DEFAULTS.values())
    heading = ["family", "**a call:** jaxreg, warm", *peers, "fastest peer / jaxreg"]
    return common.table([*heading, "**a process:** jaxreg, empty cache", "after the demo", *peers], rows)


def contests(tools: Iterable[str]) -> Iterator[tuple[str, str, list[str]]]:
    """Yield each family with each tool that has run some of it, and those pairs."""
    return (
        (name, tool, pairs) for name in families.FAMILIES for tool in tools if (pairs := pairs_of(name, (OWN, tool)))
    )


def outcome(tool: str, pairs: Sequence[str]) -> str:
    seconds = mean(tool, pairs, "seconds")
    return "no result" if np.isnan(seconds) else f"{accuracy(tool, pairs)}, {duration(seconds)} s"


def tuned_table() -> str:
    rows = [
        [label(family, pairs), len(pairs), NAMES[tool], outcome(tool, pairs), outcome(OWN, pairs)]
        for family, tool, pairs in contests(TUNED)
    ]
    return common.table(["family", "pairs", "peer", "its result and time", "jaxreg's default"], rows)


def losses() -> str:
    found: dict[str, list[list[str]]] = {family: [[] for _ in range(6)] for family in families.FAMILIES}
    for family, tool, pairs in contests(DEFAULTS | TUNED):
        lost, first = sum(merit(tool, [pair]) > merit(OWN, [pair]) for pair in pairs), pairs[:1]
        verdicts = [
            merit(tool, pairs) > merit(OWN, pairs),
            lost > 0 and len(pairs) > 1,
            mean(tool, pairs, "seconds") < mean(OWN, pairs, "seconds"),
            mean(tool, first, "process") < mean(OWN, first, "process"),
            mean(tool, first, "process") < mean(OWN, first, "cold_process"),
            mean(OWN, pairs, "roughness") > ROUGHER * mean(tool, pairs, "roughness") + 1e-3,
        ]
        for column, (names, verdict) in enumerate(zip(found[family], verdicts, strict=True)):
            names += [NAMES[tool] + (f" on {lost} of {len(pairs)}" if column == 1 else "")] * bool(verdict)
    heading = ["family", "more accurate", "more accurate on some pairs", "faster than a warm call"]
    heading += ["finishes first, after the demo", "finishes first, from an empty cache", "smoother"]
    return common.table(heading, [[name, *map("; ".join, lists)] for name, lists in found.items() if any(lists)])


def details_table(board: dict[str, list[str]]) -> str:
    rows = []
    for family, pairs in board.items():
        own = rows_of(OWN, pairs)
        if mean(OWN, pairs, "roughness") > 1e-3:
            spreads = ", ".join(f"{mean(tool, pairs, 'roughness'):.2f}" for tool in (OWN, *DEFAULTS))
            least, memory = min(row["least_jacobian"] for row in own), max(row["gigabytes"] for row in own)
            rows.append(
                [label(family, pairs), figure(mean(OWN, pairs, "linear")), f"{least:.3f}", spreads, f"{memory:.1f}"]
            )
    heading = [
        "family",
        "the affine part alone",
        "proved least det J",
        "SD of log det J: jaxreg, greedy, elastix, ANTs",
    ]
    return common.table([*heading, "peak memory (GB)"], rows)


def presets_table(board: dict[str, list[str]]) -> str:
    rows = [
        [label(family, pairs), *(f"{accuracy(x, pairs)}, {mean(x, pairs, 'seconds'):.1f} s" for x in PRESETS)]
        for family in PLOTTED
        for pairs in [board[family]]
    ]
    return common.table(["family", *PRESETS.values()], rows)


def setting_table() -> str:
    rows = []
    for tool, name in NAMES.items():
        own = list(recorded(tool).values())
        listed = (", ".join(sorted({row[key] for row in own})) for key in ("version", "machine", "date"))
        low, middle, high = 1e3 * np.percentile([row["yardstick"] for row in own], (0, 50, 100))
        rows.append([name, *listed, f"{middle:.0f} ({low:.0f} to {high:.0f})"])
    return common.table(["tool", "version", "machine", "recorded", "yardstick (ms)"], rows)


def headline_table(board: dict[str, list[str]]) -> str:
    rows = []
    for family, pairs in ((family, board[family]) for family in HEADLINE):
        best = max(DEFAULTS, key=lambda tool: merit(tool, pairs))
        own, theirs = ([accuracy(tool, pairs), duration(mean(tool, pairs, "seconds"))] for tool in (OWN, best))
        rows.append([label(families.FAMILIES[family], pairs), *own, f"{NAMES[best]} {theirs[0]}", theirs[1]])
    return common.table(["scans", "jaxreg", "seconds", "the most accurate peer", "seconds"], rows)


def choices_table() -> str:
    """Say which families each part of the defaults was chosen on."""

    def without(names: Sequence[str]) -> list[str]:
        return [name for name in families.FAMILIES if name not in names]

    parts = {
        "the start and the doubts": without(families.LEFT_OUT_OF_THE_START),
        "the deformation's weights and stiffness": list(families.FOR_THE_WEIGHTS),
        "its steps, samples and discrete search": without(families.LEFT_OUT_OF_THE_EFFORT),
    }
    rows = []
    for part, used in parts.items():
        others = without(used)
        rows.append([part, ", ".join(used) if len(used) < 2 * len(others) else "all others", ", ".join(others)])
    return common.table(["part of the defaults", "chosen on", "left out"], rows)


def plot(board: dict[str, list[str]]) -> None:
    picture = Figure(figsize=(11, 3), layout="constrained")
    for axis, family in zip(picture.subplots(1, len(PLOTTED)), PLOTTED, strict=True):
        pairs = board[family]
        tools = {tool: name for tool, name in (NAMES | PRESETS).items() if set(pairs) <= set(recorded(tool))}
        places = {tool: (mean(tool, pairs, "seconds"), mean(tool, pairs, "accuracy")) for tool in tools}
        axis.plot(*zip(*map(places.__getitem__, PRESETS), strict=True), "o-")
        for tool, place in places.items():
            if tool not in PRESETS:
                axis.plot(*place, "s", color="0.4")
            offset = (0, -13 if tool in (OWN, "greedy") else 6)  # Their neighbours' names are above.
            axis.annotate(tools[tool], place, xytext=offset, textcoords="offset points", fontsize=8, ha="center")
        axis.set(title=family, xscale="log", xlabel="seconds a call", ylabel="error in mm")
        axis.margins(0.25)
        axis.xaxis.set_minor_formatter("")
    picture.savefig(common.DOCS / "images" / "tradeoff.png", dpi=90)


def main() -> None:
    board = {family: pairs for family in families.FAMILIES if (pairs := pairs_of(family))}
    tables = {
        "accuracy": accuracy_table(board),
        "choices": choices_table(),
        "times": time_table(board),
        "tuned": tuned_table(),
        "losses": losses(),
        "details": details_table(board),
        "presets": presets_table(board),
        "setting": setting_table(),
    }
    for marker, text in tables.items():
        common.publish("benchmarks.md", marker, text)
    common.publish("../README.md", "headline", headline_table(board))
    plot(board)


if __name__ == "__main__":
    main()
