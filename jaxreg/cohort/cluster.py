"""Running subjects on a Dask cluster, whose workers may die."""

import functools
import queue
import threading
import warnings
from collections.abc import Callable, Generator, Mapping, Sequence
from typing import Any

from jaxreg.cohort import worker
from jaxreg.cohort.batch import OF_THE_LIMIT, usual_memory
from jaxreg.io.files import optional

Finished = Generator[tuple[int, dict[str, Any]], None, None]

_POLL = 1.0
_RESTORE_AFTER, _WARN_AFTER = 8, 600
"""Polls with no worker. Dask takes up to 5 s to close one, and refuses another of its name until then."""
_KILLED = (
    "Its worker died each time that it ran, even with no other subject. It probably needs more memory or time than a "
    "worker has."
)

_MAKING_A_GATE = threading.Lock()
_shared_gate = functools.lru_cache(8)(worker.Gate)


def _on_worker(process: Callable[..., Any], task: Any, jobs: int | None, memory: int | None) -> Any:
    """Run a subject within the limits that it shares with the other threads of its worker."""
    own = optional("distributed", "cluster", "Running on a cluster").get_worker()
    if memory is None:
        memory = int(OF_THE_LIMIT * (own.memory_manager.memory_limit or 0)) or usual_memory()
    with _MAKING_A_GATE:
        gate = _shared_gate(jobs or own.state.nthreads, memory)
    return gate.run(process, *task)


def _restore(cluster: Any) -> None:
    """Start again the workers that a cluster was scaled to, and has given up on.

    Dask gives up on a job that reaches its time limit, and on a local worker that it twice finds restarting.
    """
    if cluster is not None and cluster.plan - cluster.requested:
        try:
            cluster.sync(lambda: cluster)  # Awaiting a cluster is what makes it meet its plan.
        except Exception as error:
            warnings.warn(f"The cluster has no worker, and could not start one: {error}", stacklevel=1)


def _as_done(client: Any, futures: Mapping[Any, int]) -> Generator[Any, None, None]:
    done: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(done.put)
    remaining, unattended = len(futures), 0
    while remaining:
        try:
            yield done.get(timeout=_POLL)
            remaining, unattended = remaining - 1, 0
        except queue.Empty:
            unattended = 0 if client.nthreads() else unattended + 1
            if unattended and not unattended % _RESTORE_AFTER:
                _restore(client.cluster)
            if unattended == _WARN_AFTER:
                warnings.warn(
                    "The cluster has no worker, and subjects are waiting. Its jobs may be queued. If they have ended, "
                    "start more.",
                    stacklevel=1,
                )


def on_cluster(
    process: Callable[..., Any], tasks: Sequence[Any], client: Any, jobs: int | None, memory: int | None
) -> Finished:
    """Yield each subject's index and report.

    Dask blames a worker's death on all the subjects that it held. So those that it gives up on run again at the end,
    one at a time, and only one that kills its worker alone has failed.
    """
    distributed = optional("distributed", "cluster", "Running on a cluster")
    suspects: list[int] = []

    def run(indices: Sequence[int]) -> Finished:
        futures = {client.submit(_on_worker, process, tasks[n], jobs, memory, pure=False): n for n in indices}
        try:
            for future in _as_done(client, futures):
                index = futures.pop(future)
                try:
                    report = future.result()
                except distributed.KilledWorker:
                    if len(indices) > 1:
                        suspects.append(index)
                        continue
                    report = {"status": "error", "cause": _KILLED}
                except Exception as error:
                    report = worker.failure(error)
                finally:
                    future.release()  # Dask would compute a result again that is lost with its worker.
                for message in report.get("warnings", ()):
                    warnings.warn(message, stacklevel=1)
                yield index, report
        finally:
            client.cancel(list(futures))

    yield from run(range(len(tasks)))
    for index in suspects:
        yield from run([index])
