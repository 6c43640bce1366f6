"""`solve` under `jit`: how long it takes to compile, and how it then compares with the plain call."""

import time
from typing import Any

import jax
import numpy as np

import jaxreg
from bench import common, families

PAIRS = {
    "lung, the default": ("lung", "bspline"),
    "retina, a hard start": ("retina", "affine"),
    "hippocampus, symmetric": ("hippocampus", "symmetric"),
}


def compiled(function: Any, *arguments: Any) -> tuple[Any, list[str]]:
    """Return the program, with the seconds of tracing and of compiling, and the CPU seconds of both."""
    clock, processor = time.perf_counter(), time.process_time()
    lowered = jax.jit(function).lower(*arguments)
    traced = time.perf_counter()
    program = lowered.compile()
    seconds = traced - clock, time.perf_counter() - traced, time.process_time() - processor
    return program, [f"{x:.0f}" for x in seconds]


def pair(family: str, model: str) -> list[str]:
    case = next(iter(families.members(family).values()))
    images = list(common.images(case).values())
    plan = jaxreg.plan(*images, model)
    program, seconds = compiled(lambda *own: jaxreg.solve(plan, *own), *images)
    found = [common.warm(call, 3) for call in (lambda: program(*images), lambda: jaxreg.solve(plan, *images))]
    (ours, run), (theirs, plain) = found
    agree = ours.doubts == theirs.doubts and (ours.stiffness > 1) == (theirs.stiffness > 1)
    accuracies = " and ".join(f"{common.accuracy(case, result.transform):.4g}" for result, _ in found)
    return [*seconds, f"{run / plain:.1f}", accuracies, "the same" if agree else "differ"]


def slices() -> list[str]:
    """Eight axial slices of the lung pair, in one spline stage."""
    images = common.images(common.cases()["lung"]).values()
    stacks = [np.float32(np.moveaxis(image.data[10:106, 30:126, 40:80:5], -1, 0)) for image in images]
    like = jaxreg.Image(stacks[0][0])
    plan = jaxreg.plan(like, like, [jaxreg.Stage("bspline")])

    def solve(fixed: Any, moving: Any) -> jaxreg.Result:
        return jaxreg.solve(plan, like.replace(data=fixed), like.replace(data=moving))

    program, seconds = compiled(jax.vmap(solve), *stacks)
    run, plain = (common.warm(call, 3)[1] for call in (lambda: program(*stacks), lambda: list(map(solve, *stacks))))
    return [*seconds, f"{run / plain:.1f}", "", ""]


if __name__ == "__main__":
    rows = [[name, *common.in_new_process("traced", "pair", *choice)] for name, choice in PAIRS.items()]
    rows.append(["8 slices of 96² under `vmap`, one spline stage", *common.in_new_process("traced", "slices")])
    heading = ["under `jit`", "trace, s", "compile, s", "both, CPU s", "warm time over plain"]
    heading += ["accuracy, traced and plain", "doubts and stiffness"]
    common.publish("benchmarks.md", "traced", common.table(heading, rows))
