"""Run a tool on families of pairs, and keep a row for each pair in bench/records/TOOL.json."""

import argparse
import datetime
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
import PIL.Image
from scipy import ndimage

import jaxreg
from bench import common, families, peers
from bench.families import Case
from jaxreg.io.writing import write_text
from jaxreg.transforms import Affine, Transform, compose
from jaxreg.transforms.composed import parts_of

RECORDS = Path(__file__).with_name("records")
PRESETS = {"jaxreg": "default", "jaxreg-fast": "fast", "jaxreg-accurate": "accurate"}
Row = dict[str, Any]


def read(tool: str) -> dict[str, Row]:
    """Return a tool's recorded rows, by the name of the pair."""
    path = RECORDS / f"{tool}.json"
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def keep(tool: str, rows: dict[str, Row]) -> None:
    rounded = {
        name: {key: float(f"{value:.4g}") if isinstance(value, float) else value for key, value in row.items()}
        for name, row in (read(tool) | rows).items()
    }
    lines = (f"{json.dumps(name)}: {json.dumps(row)}" for name, row in sorted(rounded.items()))
    RECORDS.mkdir(exist_ok=True)
    write_text(RECORDS / f"{tool}.json", "{\n" + ",\n".join(lines) + "\n}\n")


def yardstick() -> float:
    """Time a fixed piece of work, which shows whether rows of different days came from an equally fast machine."""
    volume = np.random.default_rng(0).random((128, 128, 128))
    return min(common.timed(lambda: ndimage.zoom(volume, 1.1, order=1))[1] for _ in range(3))


def _in_grey(case: Case, stem: Path) -> Case:
    """Return a case of pictures as grey NIfTI files in which a pixel's index is its position, as peers need it."""
    if ".nii" in case["fixed"]:
        return case
    paths = {role: f"{stem}-{role}.nii" for role in ("fixed", "moving")}
    for role, path in paths.items():
        grey = np.asarray(PIL.Image.open(case[role]).convert("L"), np.float32).T
        nibabel.save(nibabel.Nifti1Image(grey, np.eye(4)), path)
    return case | paths


def _lines(command: list[str], **environment: str) -> Iterator[Row]:
    """Yield the rows that a process prints. The first gains the seconds since the process was started."""
    start, first = time.perf_counter(), True
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=os.environ | environment) as process:
        assert process.stdout is not None
        for line in (line for line in process.stdout if line.startswith("{")):
            yield json.loads(line) | ({"process": time.perf_counter() - start} if first else {})
            first = False
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command[:3])


def peer_transform(row: Row) -> Transform | None:
    """Return what a peer wrote, or None if that is nothing, or is not finite."""
    paths = row.pop("files", [])
    try:
        parts = [Affine(np.loadtxt(p)) if p.endswith(".ras") else jaxreg.load_transform(p) for p in paths]
    except ValueError as error:
        if "NaN or infinite" not in str(error):  # A file that we cannot read is no fault of the peer's.
            raise
        print(error, file=sys.stderr)
        return None
    return compose(*parts) if parts else None


def run_peer(tool: str, cases: dict[str, Case]) -> dict[str, Row]:
    python = os.environ.get("PEER_PYTHON", sys.executable)
    with tempfile.TemporaryDirectory() as folder:
        given = [_in_grey(case, Path(folder, name)) for name, case in cases.items()]
        # Without -P, bench/profile.py would hide the standard library's module.
        rows = list(_lines([python, "-P", peers.__file__, tool, json.dumps(given), folder]))
        scores = [families.score(case, peer_transform(row)) for case, row in zip(given, rows, strict=True)]
    return {name: score | row for name, score, row in zip(cases, scores, rows, strict=True)}


def run_jaxreg(preset: str, cases: dict[str, Case], demo: Path) -> dict[str, Row]:
    """Run the pairs from an empty cache, and the first pair again from the cache that the demo left."""
    with tempfile.TemporaryDirectory() as folder:

        def run(listed: list[Case], cache: str, *flags: str) -> list[Row]:
            command = [sys.executable, "-m", "bench.own", preset, json.dumps(listed), folder, *flags]
            return list(_lines(command, JAXREG_CACHE=cache, JAX_ENABLE_COMPILATION_CACHE="false"))

        given = list(cases.values())
        (after_demo,) = run(given[:1], str(shutil.copytree(demo, f"{folder}/demo")), "--first-only")
        first, *rows = run(given, f"{folder}/empty")
        rows[0] |= {"process": after_demo["process"], "cold_process": first["process"]}
        for case, row in zip(given, rows, strict=True):
            transform = jaxreg.load_transform(row.pop("file"))
            row |= families.score(case, transform) | {"linear": common.accuracy(case, parts_of(transform)[-1])}
    return dict(zip(cases, rows, strict=True))


def main(scratch: Path) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tool", choices=[*PRESETS, *peers.TOOLS])
    parser.add_argument("names", nargs="*", default=families.FAMILIES, help="Families, or patterns of pairs.")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if not families.members(name)]:
        parser.error(f"No family or pair is named {', '.join(unknown)}.")
    if arguments.tool in PRESETS:
        environment = os.environ | {"JAXREG_CACHE": str(scratch / "cache")}
        subprocess.run([sys.executable, "-m", "jaxreg", "demo", "-o", scratch / "demo"], check=True, env=environment)
    for name in arguments.names:
        setting = {"yardstick": yardstick(), "machine": common.processor(), "date": str(datetime.date.today())}
        if arguments.tool in PRESETS:
            rows = run_jaxreg(PRESETS[arguments.tool], families.members(name), scratch / "cache")
        else:
            rows = run_peer(arguments.tool, families.members(name))
        print(arguments.tool, rows, flush=True)
        keep(arguments.tool, {pair: row | setting for pair, row in rows.items()})


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
