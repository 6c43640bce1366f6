"""What the benchmarks share: the data, timing, and writing their tables into the manual."""

import importlib.metadata
import json
import os
import platform
import re
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from nibabel.affines import apply_affine

import jaxreg
from jaxreg import evaluation
from jaxreg.backend.limits import cores
from jaxreg.io.writing import write_text
from jaxreg.transforms import Transform

DOCS = Path(__file__).parents[1] / "docs"


def data() -> Path:
    if "JAXREG_DATA" not in os.environ:
        sys.exit("Set JAXREG_DATA to the folder of real scans; docs/benchmarks.md describes it.")
    return Path(os.environ["JAXREG_DATA"]).absolute()


def cases(collection: str = "cases") -> dict[str, dict[str, str]]:
    folder = data() / collection
    listed = json.loads((folder / "cases.json").read_text(encoding="utf-8"))
    return {
        name: {k: v if k in ("model", "contrasts") else str(folder / v) for k, v in case.items()}
        for name, case in listed.items()
    }


def images(case: dict[str, str]) -> dict[str, jaxreg.Image]:
    return {role: jaxreg.load_image(case[role]) for role in ("fixed", "moving", "fixed_mask") if role in case}


def landmarks(case: dict[str, str], fixed: jaxreg.Image, moving: jaxreg.Image) -> tuple[np.ndarray, np.ndarray]:
    """Return a case's fixed and moving landmarks as world points. Those of pictures are stored in pixels."""
    points, targets = np.hsplit(np.loadtxt(case["landmarks"], delimiter=",", skiprows=1), 2)
    if fixed.ndim == 2:
        return apply_affine(fixed.affine, points), apply_affine(moving.affine, targets)
    return points, targets


def best_affine_error(points: np.ndarray, targets: np.ndarray) -> float:
    """Return the mean error of the least-squares affine between landmarks."""
    design = np.c_[points, np.ones(len(points))]
    return float(np.linalg.norm(design @ np.linalg.lstsq(design, targets)[0] - targets, axis=1).mean())


def unit(moving: jaxreg.Image) -> float:
    """Return the length in which errors are given: a picture's pixel, or a millimetre."""
    return float(moving.spacing.mean()) if moving.ndim == 2 else 1.0


def accuracy(case: dict[str, str], transform: Transform) -> float:
    """Return the mean landmark error in millimetres or pixels, or the mean Dice of the fixed image's labels."""
    if "landmarks" in case:
        moving = jaxreg.load_image(case["moving"])
        points, targets = landmarks(case, jaxreg.load_image(case["fixed"]), moving)
        return float(evaluation.landmark_error(transform, points, targets).mean() / unit(moving))
    wanted = jaxreg.load_image(case["fixed_labels"])
    scores = evaluation.dice(wanted, jaxreg.warp_labels(case["moving_labels"], transform, wanted))
    return float(np.mean([scores[int(label)] for label in np.unique(wanted.data) if label]))


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return jax.block_until_ready(call()), time.perf_counter() - start


def warm(call: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """Return a call's result and its least time, after a first call that compiles."""
    return timed(call)[0], min(timed(call)[1] for _ in range(repeats))


def peak_gigabytes() -> float:
    """Return this process's peak resident memory. Linux's `ru_maxrss` would include the parent's."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text(encoding="utf-8").partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_new_process(module: str, function: str, *arguments: Any, **environment: str) -> Any:
    """Call a function of a benchmark in a process of its own, so that its memory and compile time are its own."""
    script = f"import json; from bench import {module}; print(json.dumps({module}.{function}(*{arguments!r})))"
    done = subprocess.run(
        [sys.executable, "-c", script], check=True, stdout=subprocess.PIPE, text=True, env=os.environ | environment
    )
    return json.loads(done.stdout.splitlines()[-1])


def processor() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text(encoding="utf-8")) if info.exists() else None
    return f"{cores()} cores of {found[1] if found else platform.machine()}"


def machine() -> str:
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("jaxreg", "jax"))
    return f"{processor()}, no GPU used; Python {platform.python_version()}, {versions}"


def table(heading: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [heading, ["---"] * len(heading), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page: str, name: str, text: str) -> None:
    """Print a result, and put it between its two markers in a page of the manual."""
    print(text, flush=True)
    before, start, rest = (DOCS / page).read_text(encoding="utf-8").partition(f"<!-- {name} -->\n")
    if not start:
        raise ValueError(f"docs/{page} has no marker for {name}.")
    write_text(DOCS / page, f"{before}{start}{text}\n{rest[rest.index('<!-- end -->') :]}")
