"""Running some work for each subject, in this machine's threads or on a Dask cluster."""

import contextlib
import shutil
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import as_completed
from pathlib import Path
from typing import Any, NamedTuple

from jaxreg.backend.limits import cores
from jaxreg.backend.progress import progress_bar
from jaxreg.backend.workers import side_by_side
from jaxreg.cohort.batch import usual_memory
from jaxreg.cohort.cluster import Finished, on_cluster
from jaxreg.cohort.review import pictures, places
from jaxreg.cohort.subjects import Subject
from jaxreg.cohort.worker import Gate, draw_place
from jaxreg.io.writing import SCRATCH_PREFIX


def _locally(process: Callable[..., Any], tasks: Sequence[Any], jobs: int, memory: int) -> Finished:
    # One thread more than may compute, so that the next subject is being read meanwhile.
    gate = Gate(jobs, memory)
    with side_by_side(jobs + 1, min(jobs, len(tasks))) as submit:
        futures = {submit(gate.run, process, *task): index for index, task in enumerate(tasks)}
        for future in as_completed(futures):
            yield futures[future], future.result()


class Resources(NamedTuple):
    """The arguments of `register_cohort` that say where and how to run."""

    client: Any
    jobs: int | None
    memory: int | None
    progress: bool

    def check(self) -> None:
        if self.jobs is not None and self.jobs < 1:
            raise ValueError(f"jobs must be at least 1, not {self.jobs}.")

    def run(self, process: Callable[..., Any], tasks: Sequence[Any], title: str | None = None) -> list[dict[str, Any]]:
        """Return `process(*task)` for each task, in order."""
        if self.client is None:
            memory = usual_memory() if self.memory is None else self.memory
            finished = _locally(process, tasks, self.jobs or cores(), memory)
        else:
            finished = on_cluster(process, tasks, self.client, self.jobs, self.memory)
        reports = {}
        shown = progress_bar(self.progress, total=len(tasks), unit="subject", desc=title)
        with shown as bar, contextlib.closing(finished):
            for index, report in finished:
                reports[index] = report
                bar.update()
        return [reports[index] for index in range(len(tasks))]


def with_worst_places(
    reports: Sequence[dict[str, Any]],
    sources: Sequence[tuple[Subject, Path, str]],
    output: Path,
    detect_padding: bool,
    resources: Resources,
) -> list[dict[str, Any]]:
    """Find each subject's worst place, and draw those that have moved or are new.

    `sources` has each subject, the file of its transform, and the path of its picture within `output`.
    """
    found, tasks = places.located(reports), []
    placed = [(report, *source) for report, source in zip(found, sources, strict=True) if "worst_place" in report]
    for report, subject, transform, path in placed:
        if not pictures.shows(output / path, report["worst_place"]):
            tasks.append((subject, transform, detect_padding, report["worst_place"], output / path))
    drawn = resources.run(draw_place, tasks, "pictures") if tasks else []
    causes = {task[-1]: outcome.get("cause") for task, outcome in zip(tasks, drawn, strict=True)}
    for report, _, _, path in placed:
        if cause := causes.get(output / path):
            report["warnings"] = [*report["warnings"], f"Its worst place could not be drawn. {cause}"]
        else:
            report["pictures"] = [*report["pictures"], path]
    return found


def sweep(folders: Iterable[Path]) -> None:
    """Remove the scratch folders that a killed process left, on any machine. The output is locked, so none is live."""
    for folder in folders:
        for leftover in folder.glob(f"{SCRATCH_PREFIX}*"):
            shutil.rmtree(leftover, ignore_errors=True)
