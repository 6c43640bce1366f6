"""jaxreg's side of `peers.py`: `python -m bench.own PRESET CASES_JSON FOLDER [--first-only]`.

It prints a line as soon as the first case's transform is on disk, and then one for a warm call on each case.
"""

import functools
import json
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import jaxreg
from bench import common


def measure(case: dict[str, str], preset: str, path: Path) -> dict[str, Any]:
    images = common.images(case)
    result, seconds = common.warm(functools.partial(jaxreg.register, model=case["model"], preset=preset, **images))
    jaxreg.save_transform(result.transform, path)
    return {
        "version": f"jaxreg {jaxreg.__version__}",
        "seconds": seconds,
        "file": str(path),
        "doubts": list(map(str, result.doubts)),
        "least_jacobian": float(np.asarray(result.min_jacobian)),
        "gigabytes": common.peak_gigabytes(),
    }


def main(preset: str, listed: str, folder: str, *flags: str) -> None:
    cases = json.loads(listed)
    first = jaxreg.register(model=cases[0]["model"], preset=preset, **common.images(cases[0]))
    jaxreg.save_transform(first.transform, Path(folder, "first.npz"))
    print("{}", flush=True)
    for number, case in enumerate([] if "--first-only" in flags else cases):
        print(json.dumps(measure(case, preset, Path(folder, f"{number}.npz"))), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxreg.DoubtWarning)
    main(*sys.argv[1:])
