"""The default call on lung and brain: by step, and its finest level by kind of loop."""

import collections
import itertools
import math
import re
import statistics
import tempfile
import time
from pathlib import Path
from typing import Any

import jax

import jaxreg
from bench import common
from jaxreg.image.kernels import UNDERSTUDY

KINDS = {
    "interpolation": r"pad_reduce|convert_add",
    "matrix products and sums: spline, regulariser, constraint": r"ynn|dot",
    "window sums": r"reduce-window",
    "other elementwise loops": r"",
}


def by_step(call: Any) -> list[tuple[str, float, Any]]:
    """Run a call with each kernel timed on its own. Return their names, seconds and calls."""
    steps = []

    def stopwatch(compiled: Any, *args: Any) -> Any:
        result, seconds = common.timed(lambda: compiled(*args))
        steps.append((compiled.__name__, seconds, lambda: compiled(*args)))
        return result

    token, start = UNDERSTUDY.set(stopwatch), time.perf_counter()
    call()
    UNDERSTUDY.reset(token)
    return [*steps, ("host", time.perf_counter() - start - sum(seconds for _, seconds, _ in steps), None)]


def by_loop(call: Any) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(call())
        trace = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    lines = (line for plane in trace.planes for line in plane.lines if "XLA" in line.name)
    started, totals = {}, dict.fromkeys(KINDS, 0.0)
    for moment, name in sorted((event.start_ns, event.name) for line in lines for event in line.events):
        if not name.startswith("end: "):
            started[name] = moment
        elif name[5:] in started and not re.match("while|call|conditional", name[5:]):
            totals[next(k for k, pattern in KINDS.items() if re.search(pattern, name))] += (
                moment - started.pop(name[5:])
            ) / 1e9
    return totals


def profile(name: str) -> dict[str, str]:
    images = common.images(common.cases()[name])
    result, voxels = jaxreg.register(**images), math.prod(images["fixed"].shape)
    steps, levels = by_step(lambda: jaxreg.register(**images)), iter(result.history)
    totals: dict[str, float] = collections.defaultdict(float)
    for kernel, seconds, _ in steps:
        if kernel == "run_level":
            level = next(levels)
            kernel = "affine levels" if level.model == "affine" else f"B-spline, shrink {level.shrink}"
        names = {"shrink": "pyramid", "host": "reorienting and checks, on the host"}
        names |= dict.fromkeys(["_sample", "_quantiles", "_rescale"], "scaling intensities")
        totals[names.get(kernel, kernel if " " in kernel else "search, and the rest")] += seconds
    totals["**whole call**"] = sum(totals.values())
    finest = [call for kernel, _, call in steps if kernel == "run_level"][-1]
    rows = itertools.chain(
        totals.items(), ((f"of shrink 1: {kind}", seconds) for kind, seconds in by_loop(finest).items())
    )
    found = {step: f"{seconds:.2f} s, {1e9 * seconds / voxels:.0f} ns" for step, seconds in rows}
    *first, last = jaxreg.plan(images["fixed"], images["moving"]).stages
    variants = [[*first, last], [*first, last.replace(constraint=False)]]
    jaxreg.register(model=variants[1], **images)

    def seconds_of(stages: list) -> float:
        # Without the constraint, the last kernel still proves a bound for `min_jacobian`. It is left out.
        steps = by_step(lambda: jaxreg.register(model=stages, **images))
        return sum(seconds for kernel, seconds, _ in steps if kernel != "judge")

    # They take turns, so that a change in the machine's speed falls on both.
    ratio = statistics.median(seconds_of(variants[0]) / seconds_of(variants[1]) for _ in range(5))
    return found | {
        "evaluations at shrink 1": str(int(result.history[-1].evaluations)),
        "added by the constraint and its proof": f"{ratio - 1:.0%}",
    }


if __name__ == "__main__":
    lung, brain = profile("lung"), profile("brain")
    heading = ["step", "lung: time, and for each voxel", "brain"]
    common.publish(
        "benchmarks.md", "profile", common.table(heading, [[step, lung[step], brain[step]] for step in lung])
    )
