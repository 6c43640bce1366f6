"""The default call on lung and brain, by step."""

import collections
import contextlib
import math
import statistics
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jaxreg
from bench import common
from jaxreg.objective import constrained, minimize
from jaxreg.objective.tiled import solver
from jaxreg.registration import driver
from jaxreg.registration.stages import deformable, levels, linear

STEPS = [
    ("search", driver, "scene_of"),
    ("search", driver, "run_search"),
    ("pyramid", levels, "_images"),
    ("affine", linear, "run_in_turn"),
    ("coarse", deformable, "_run_coarse_levels"),
    ("level", levels, "run_level"),
    ("tiles", minimize, "tiled_solver"),
    ("evaluations", solver, "_evaluate"),
    ("proof", constrained, "relax"),
]


@contextlib.contextmanager
def stopwatches() -> Iterator[dict[str, list[float]]]:
    """Give the seconds of each call of each step."""
    laps = collections.defaultdict(list)

    def timing(name: str, function: Any) -> Any:
        def timed(*arguments: Any, **options: Any) -> Any:
            start, result = time.perf_counter(), function(*arguments, **options)
            laps[name].append(time.perf_counter() - start)
            return result

        return timed

    with contextlib.ExitStack() as stack:
        for name, owner, attribute in STEPS:
            stack.enter_context(mock.patch.object(owner, attribute, timing(name, getattr(owner, attribute))))
        yield laps


def by_step(images: dict[str, jaxreg.Image]) -> dict[str, float]:
    with stopwatches() as laps:
        result, whole = common.timed(lambda: jaxreg.register(**images))
    totals = {step: sum(laps[step]) for step in ("search", "pyramid")} | {
        "affine levels": sum(laps["affine"]),
        "B-spline, coarse levels": sum(laps["coarse"]),
        "B-spline, last level": laps["level"][-1],
    }
    count = int(result.history[-1].evaluations)
    parts = {
        "choosing and filling tiles": laps["tiles"][-1],
        "evaluating the cost": sum(laps["evaluations"][-count:]),
        "the proof, and smoothing out folds": sum(laps["proof"]),
    }
    parts["L-BFGS's own steps"] = laps["level"][-1] - sum(parts.values())
    rest = {"reorienting, scaling intensities and checks": whole - sum(totals.values()), "**whole call**": whole}
    return totals | rest | {f"of the last level: {name}": seconds for name, seconds in parts.items()}


def profile(name: str) -> dict[str, str]:
    images = common.images(common.cases()[name])
    result, voxels = jaxreg.register(**images), math.prod(images["fixed"].shape)
    steps = min((by_step(images) for _ in range(5)), key=lambda steps: steps["**whole call**"])
    *first, last = jaxreg.plan(images["fixed"], images["moving"]).stages

    def seconds_of(stage: jaxreg.Stage) -> float:
        # Without the constraint, the verdict still proves a bound for `min_jacobian`. It is left out.
        with stopwatches() as laps:
            jaxreg.register(model=[*first, stage], **images)
        return sum(laps["affine"] + laps["coarse"]) + laps["level"][-1]

    # They take turns, so that a change in the machine's speed falls on both.
    ratio = statistics.median(seconds_of(last) / seconds_of(last.replace(constraint=False)) for _ in range(5))
    return {step: f"{seconds:.2f} s, {1e9 * seconds / voxels:.0f} ns" for step, seconds in steps.items()} | {
        "evaluations on the last level": str(int(result.history[-1].evaluations)),
        "added to the levels by the constraint and its proof": f"{ratio - 1:.0%}",
    }


if __name__ == "__main__":
    lung, brain = profile("lung"), profile("brain")
    heading = ["step", "lung: time, and for each voxel", "brain"]
    common.publish(
        "benchmarks.md", "profile", common.table(heading, [[step, lung[step], brain[step]] for step in lung])
    )
