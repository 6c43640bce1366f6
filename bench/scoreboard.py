"""jaxreg's default call beside greedy, elastix and ANTs. It writes the scoreboard of docs/benchmarks.md."""

import argparse
import fnmatch
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jaxreg
from bench import common
from jaxreg import evaluation
from jaxreg.transforms import Affine, Transform, compose

GROUPS = {
    "lung": "lung",
    "lung-masked": "lung-masked",
    "liver, mean of 4": "liver-*",
    "brain": "brain",
    "ibsr-03": "ibsr-03",
    "ibsr-04": "ibsr-04",
    "hippocampus, mean of 16": "hippocampus-*",
    "contrast-bspline": "contrast-bspline",
    "contrast-rigid": "contrast-rigid",
    "contrast-affine": "contrast-affine",
}
PEERS = ("greedy", "elastix", "ants")
PRESETS = ("fast", "accurate")
PLOTTED = ("lung", "liver, mean of 4", "contrast-bspline")
RESULTS = Path(__file__).parent / "results" / "scoreboard.json"
Row = dict[str, Any]


def members(group: str) -> list[dict[str, str]]:
    return [case for name, case in common.cases().items() if fnmatch.fnmatch(name, GROUPS[group])]


def score(group: str, transforms: list[Transform]) -> Row:
    pairs = list(zip(members(group), transforms, strict=True))
    volumes = [
        np.asarray(jaxreg.jacobian_determinant(transform, case["fixed"]).data)[1:-1, 1:-1, 1:-1]
        for case, transform in pairs
    ]
    return {
        "accuracy": np.mean([common.accuracy(*pair) for pair in pairs]),
        "roughness": float(np.mean([np.log(v.clip(1e-3)).std() for v in volumes])),
        "folds": bool(min(v.min() for v in volumes) <= 0),
    }


def run_jaxreg(group: str, preset: str) -> Row:
    """Register a group twice. Sixteen small pairs go as a batch; the others one at a time."""
    cases = members(group)
    loaded = [common.images(case) for case in cases]

    def call() -> list[jaxreg.Result]:
        if len(cases) > 4:
            return jaxreg.register_batch(
                [one["fixed"] for one in loaded], [one["moving"] for one in loaded], preset=preset
            )
        return [
            jaxreg.register(model=case["model"], preset=preset, **one) for case, one in zip(cases, loaded, strict=True)
        ]

    (results, first), (_, seconds) = common.timed(call), common.timed(call)
    row = {"seconds": seconds / len(cases), "compile": first - seconds, "memory": common.peak_gigabytes()}
    row["bound"] = min(float(result.min_jacobian) for result in results)
    if preset == "default":
        transform, fixed = results[0].transform, loaded[0]["fixed"]
        points = evaluation.measures.spread_over(fixed)
        misses = (np.asarray(transform.inverse()(transform(points))) - points) @ np.linalg.inv(fixed.affine[:3, :3]).T
        row["inverse"] = np.percentile(np.linalg.norm(misses, axis=1), 99.9)
    return row | score(group, [result.transform for result in results])


def peer_results(
    cases: list[dict[str, str]], tool: str, python: str = sys.executable
) -> tuple[list[Transform], float, str]:
    """Return another tool's transforms, its mean time and its version."""
    with tempfile.TemporaryDirectory() as folder:
        command = [python, str(Path(__file__).with_name("peers.py")), tool, json.dumps(cases), folder]
        found = json.loads(
            subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()[-1]
        )
        chains = [
            [Affine(np.loadtxt(p)) if p.endswith(".ras") else jaxreg.load_transform(p) for p in paths]
            for _, paths in found["runs"]
        ]
    seconds = float(np.mean([seconds for seconds, _ in found["runs"]]))
    return [compose(*chain) for chain in chains], seconds, found["version"]


def run_peer(group: str, tool: str, python: str = sys.executable) -> Row:
    transforms, seconds, version = peer_results(members(group), tool, python)
    return {"seconds": seconds, "version": version} | score(group, transforms)


def is_dice(group: str) -> bool:
    return "landmarks" not in members(group)[0]


def losses(results: dict[str, dict[str, Row]]) -> list[str]:
    found = []
    for group, rows in results.items():
        ours, peers = rows["default"], {tool: rows[tool] for tool in PEERS if tool in rows}
        for tool, theirs in peers.items():
            if (theirs["accuracy"] > ours["accuracy"]) == is_dice(group):
                found.append(f"- {group}: {tool} is more accurate.")
            if theirs["seconds"] < ours["seconds"]:
                found.append(f"- {group}: {tool} is faster than a warm call.")
        roughest = max((row["roughness"] for row in peers.values()), default=np.inf)
        if ours["roughness"] > 1.3 * roughest + 1e-3:
            found.append(
                f"- {group}: the SD of log det J is {ours['roughness'] / roughest:.1f} times that of the "
                "roughest peer that was run."
            )
        if quicker := [
            tool
            for tool, row in peers.items()
            if row["seconds"] < ours["seconds"] + ours["compile"] / len(members(group))
        ]:
            found.append(
                f"- {group}: {' and '.join(quicker)} would finish before a first call with an empty compile cache."
            )
    return found or ["None."]


def write(results: dict[str, dict[str, Row]]) -> None:
    def cell(row: Row | None) -> str:
        return (
            "not run"
            if row is None
            else f"{row['accuracy']:.3f}{'†' * row['folds']}, {row['seconds']:.2f} s, SD {row['roughness']:.2f}"
        )

    def speedup(rows: dict[str, Row]) -> str:
        return ", ".join(
            f"{tool} {rows[tool]['seconds'] / rows['default']['seconds']:.1f}×" for tool in PEERS if tool in rows
        )

    versions = sorted({row["version"] for rows in results.values() for row in rows.values() if "version" in row})
    names = {group: f"{group} ({'Dice' if is_dice(group) else 'mm'})" for group in results}
    main = [
        [names[g], *(cell(rows.get(tool)) for tool in ("default", *PEERS)), speedup(rows)]
        for g, rows in results.items()
    ]
    details = [
        [g, f"{r['compile']:.0f}", f"{r['memory']:.2f}", f"{r['bound']:.3f}", f"{r['inverse']:.1e}"]
        for g, rows in results.items()
        for r in [rows["default"]]
    ]
    presets = [
        [names[g], *(cell(results[g].get(name)) for name in ("fast", "default", "accurate"))]
        for g in PLOTTED
        if g in results
    ]
    parts = [
        f"{common.machine()}; {', '.join(versions)}.",
        common.table(["case", "jaxreg", "greedy", "elastix", "ANTs", "jaxreg is faster by"], main),
        common.table(
            [
                "case",
                "compiling, empty cache (s)",
                "peak memory (GB)",
                "proved least det J",
                "inverse error, 99.9 % (voxels)",
            ],
            details,
        ),
        "### Where jaxreg loses\n\n" + "\n".join(losses(results)),
        "### Presets\n\n" + common.table(["case", "fast", "default", "accurate"], presets),
    ]
    common.publish("benchmarks.md", "scoreboard", "\n\n".join(parts))

    figure = Figure(figsize=(11, 3), layout="constrained")
    for axis, group in zip(figure.subplots(1, len(PLOTTED)), PLOTTED, strict=True):
        rows = results.get(group, {})
        ours = [rows[name] for name in ("fast", "default", "accurate") if name in rows]
        axis.plot([row["seconds"] for row in ours], [row["accuracy"] for row in ours], "-", color="C0")
        for name, row in rows.items():
            axis.plot(
                row["seconds"], row["accuracy"], "s" if name in PEERS else "o", color="0.4" if name in PEERS else "C0"
            )
            axis.annotate(
                name, (row["seconds"], row["accuracy"]), xytext=(4, 4), textcoords="offset points", fontsize=8
            )
        axis.set(
            title=group,
            xscale="log",
            xlabel="warm seconds",
            ylabel="Dice (higher is better)" if is_dice(group) else "error in mm",
        )
        axis.margins(0.25)
    figure.savefig(common.DOCS / "images" / "tradeoff.png", dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--tools",
        nargs="*",
        default=["default", *PRESETS, *PEERS],
        help="Presets and peers; the rest keep their last figures.",
    )
    parser.add_argument("--cases", nargs="*", default=["*"], help="Patterns of the rows to run.")
    parser.add_argument("--ants-python", default=sys.executable, help="The interpreter that has antspyx.")
    arguments = parser.parse_args()
    results = json.loads(RESULTS.read_text(encoding="utf-8")) if RESULTS.exists() else {}
    RESULTS.parent.mkdir(exist_ok=True)
    for group in (g for g in GROUPS if any(fnmatch.fnmatch(g, pattern) for pattern in arguments.cases)):
        for tool in (tool for tool in arguments.tools if tool not in PRESETS or group in PLOTTED):
            if tool in PEERS:
                row = run_peer(group, tool, arguments.ants_python if tool == "ants" else sys.executable)
            else:
                cache = {"JAXREG_CACHE": "off", "JAX_ENABLE_COMPILATION_CACHE": "false"} if tool == "default" else {}
                row = common.in_new_process("scoreboard", "run_jaxreg", group, tool, **cache)
            print(group, tool, row, flush=True)
            results.setdefault(group, {})[tool] = row
            RESULTS.write_text(json.dumps(results))
    if finished := {group: results[group] for group in GROUPS if "default" in results.get(group, {})}:
        write(finished)


if __name__ == "__main__":
    main()
