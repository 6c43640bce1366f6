"""What a Dask cluster does with subjects. Stand-ins take the place of the registration."""

import os
import threading
import time

import pytest

from jaxreg.cohort import Subject, cluster, register_cohort, worker
from jaxreg.job import Job
from tests import support

pytest.importorskip("distributed")
dask = pytest.importorskip("dask")


def statuses(client, folder, names, **limits):
    rows = register_cohort([Subject(name, "f.nii", "m.nii") for name in names], folder, client=client, **limits)
    return {row["subject"]: (row["status"], row["cause"]) for row in rows}


def test_a_subject_that_kills_its_worker_fails_alone(tmp_path, monkeypatch):
    def process(subject, folder, settings):
        started = folder.parent / "healthy-started"
        if subject.name == "huge":
            while not started.exists():
                time.sleep(0.01)
            os._exit(137)
        if not started.exists():
            started.touch()
            time.sleep(600)
        return {"status": "ok"}

    monkeypatch.setattr(worker, "process", process)
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        support.dask_client(n_workers=1, threads_per_worker=2) as client,
    ):
        found = statuses(client, tmp_path, ["huge", "healthy"])
    assert found["healthy"] == ("ok", None)
    assert found["huge"][0] == "error" and "worker died" in found["huge"][1]


def test_a_worker_that_the_cluster_gave_up_on_is_started_again(tmp_path, monkeypatch):
    monkeypatch.setattr(worker, "process", lambda *task: {"status": "ok"})
    monkeypatch.setattr(cluster, "_POLL", 0.05)
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "10ms"}),
        support.dask_client(n_workers=1, processes=False) as client,
    ):
        client.retire_workers(list(client.nthreads()))  # As a job does at its time limit.
        assert not client.nthreads()
        assert statuses(client, tmp_path, ["a"]) == {"a": ("ok", None)}


@pytest.mark.parametrize(("limits", "at_once"), [({}, 2), ({"memory": 1}, 1), ({"jobs": 1}, 1)])
def test_the_limits_hold_on_each_worker(tmp_path, monkeypatch, limits, at_once):
    job, both = Job.of(*support.pair(2, None)), threading.Barrier(2)
    # A worker of this process finds these here, where it would get copies of what a function encloses.
    monkeypatch.setattr(worker, "shared", (job, both), raising=False)

    def process(*task):
        job, both = worker.shared
        with worker._GATE.get().admit(job, job.plan("rigid")):
            try:
                both.wait(60 if at_once == 2 else 0.3)
            except threading.BrokenBarrierError:
                return {"status": "ok", "cause": "1"}
        return {"status": "ok", "cause": "2"}

    monkeypatch.setattr(worker, "process", process)
    with support.dask_client(n_workers=1, threads_per_worker=2, processes=False) as client:
        assert set(statuses(client, tmp_path, "ab", **limits).values()) == {("ok", str(at_once))}
