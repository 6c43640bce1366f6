"""The time to a first result: the commands as whole processes."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from bench import common, families
from bench.families import Case

JAXREG = [sys.executable, "-m", "jaxreg"]
CACHES = {"the demo": ["demo", "-o", "demo"], "nothing": None}
"""What has filled the cache. `jaxreg compile` puts in more than the demo does, and --compile adds it."""
if "--compile" in sys.argv:
    CACHES["`jaxreg compile`"] = ["compile"]


def seconds(command: list[str], cache: Path | None = None) -> float:
    """Time a process in an empty folder, with a copy of a cache, so that no run gains from an earlier one."""
    with tempfile.TemporaryDirectory() as folder:
        if cache is not None and cache.exists():
            shutil.copytree(cache, f"{folder}/cache")
        environment = os.environ | {"JAXREG_CACHE": f"{folder}/cache", "JAX_ENABLE_COMPILATION_CACHE": "false"}
        start = time.perf_counter()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, cwd=folder, env=environment)
        return time.perf_counter() - start


def fill(cache: Path, arguments: list[str]) -> float:
    environment, start = os.environ | {"JAXREG_CACHE": str(cache)}, time.perf_counter()
    subprocess.run(JAXREG + arguments, check=True, stdout=subprocess.DEVNULL, cwd=cache.parent, env=environment)
    return time.perf_counter() - start


def until_stopped(command: list[str], after: float) -> float:
    """Return the seconds from Ctrl-C to the end of a process that starts with no cache."""
    options = {"stderr": subprocess.DEVNULL, "env": os.environ | {"JAXREG_CACHE": "off"}}
    signal.signal(signal.SIGINT, signal.default_int_handler)  # Or a background job would pass on that it ignores it.
    with tempfile.TemporaryDirectory() as folder, subprocess.Popen(command, cwd=folder, **options) as process:
        time.sleep(after)
        process.send_signal(signal.SIGINT)
        start = time.perf_counter()
        if process.wait() != 130:
            raise RuntimeError(f"{command} was not interrupted.")
        return time.perf_counter() - start


def register(case: Case) -> list[str]:
    return [*JAXREG, "register", case["fixed"], case["moving"], "-o", "out"]


def cohort(cases: list[Case], table: Path) -> list[str]:
    rows = [f"s{number},{case['fixed']},{case['moving']}" for number, case in enumerate(cases)]
    table.write_text("\n".join(["subject,fixed,moving", *rows]), encoding="utf-8")
    return [*JAXREG, "cohort", "--table", str(table), "-o", "out"]


def main(folder: Path) -> None:
    lung, hearts = common.cases()["lung"], list(families.members("acdc").values())
    runs = {
        "`jaxreg register`, lung": register(lung),
        f"`jaxreg cohort`, {len(hearts)} hearts": cohort(hearts, folder / "hearts.csv"),
    }
    caches = {name: folder / str(number) for number, name in enumerate(CACHES)}
    filling = {name: fill(caches[name], arguments) for name, arguments in CACHES.items() if arguments}
    rows = [[name, *(f"{seconds(command, x):.1f} s" for x in caches.values())] for name, command in runs.items()]
    slow = [*register(lung), "--optimizer", "gradient-descent"]
    stops = [until_stopped(command, after) for command in (*runs.values(), slow) for after in (3, 6)]
    text = f"""{common.table(["whole process", *(f"cache from {name}" for name in CACHES)], rows)}

From an empty cache, {" and ".join(f"{name} takes {took:.0f} s" for name, took in filling.items())}. `jaxreg --help` \
takes {min(seconds([*JAXREG, "--help"]) for _ in range(3)):.2f} s. At {len(stops)} moments of compiling and running, \
Ctrl-C ended the command within {max(stops):.1f} s."""
    common.publish("benchmarks.md", "first-run", text)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
