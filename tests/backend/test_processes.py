"""Helper processes do a share of the work, and never change what comes of it."""

import os
import signal
import subprocess
import sys
import time

import jax
import pytest

from jaxreg.backend import processes, workers


@pytest.fixture(autouse=True)
def no_helper_is_left():
    yield
    processes.end_helpers()


@pytest.fixture
def helper():
    """One that has started, and is resting."""
    processes.end_helpers()
    assert list(processes.in_order(abs, [-1], 2)) == [1]
    (found,) = processes._resting
    assert found.ready.result()
    return found


def describe(item):
    print("This is no answer.")
    time.sleep(0.2)
    return item, os.getpid(), workers.own_cores(), jax.config.jax_numpy_rank_promotion


def die_unless_in(pid):
    if os.getpid() != pid:
        os.kill(os.getpid(), signal.SIGKILL)
    time.sleep(0.2)
    return pid


def refuse(item):
    raise ValueError(f"No {item} in {os.getpid()}.")


def test_both_processes_work_with_the_callers_settings_and_a_share_of_the_cores(helper):
    items, pids, widths, settings = zip(
        *workers.on_cores(6, list, processes.in_order(describe, range(6), 2)), strict=True
    )
    assert items == tuple(range(6)) and set(pids) == {os.getpid(), helper.process.pid}
    assert set(widths) == {3} and set(settings) == {"raise"}


def test_the_caller_takes_over_from_a_helper_that_dies(helper):
    assert list(processes.in_order(die_unless_in, [os.getpid()] * 4, 2)) == [os.getpid()] * 4
    assert processes._resting == [helper] and helper.process.poll() == -signal.SIGKILL


def test_a_jobs_error_is_raised_by_the_caller(helper):
    with pytest.raises(ValueError, match=f"No 0 in {os.getpid()}"):
        list(processes.in_order(refuse, range(4), 2))


def test_leaving_early_ends_a_helper_that_is_at_work(helper):
    with workers.side_by_side(1) as submit:
        submit(helper.run, time.sleep, 600)
        time.sleep(0.5)
    assert helper.process.poll() == -signal.SIGKILL


def test_a_helper_is_replaced_when_the_settings_change(helper):
    with jax.numpy_rank_promotion("warn"):
        list(processes.in_order(abs, [1], 2))
        (other,) = processes._resting
        assert other.ready.result() and other.run(describe, 0)[-1] == "warn"
    assert helper.process.poll() is not None


def test_a_helper_of_other_code_gets_no_work(monkeypatch):
    monkeypatch.setattr(processes, "BUILD", "0.0.1")
    list(processes.in_order(abs, [1], 2))
    assert not processes._resting[0].ready.result()
    assert {pid for _, pid, *_ in processes.in_order(describe, range(3), 2)} == {os.getpid()}


def test_a_helper_without_work_ends():
    script = "from jaxreg.backend import processes; processes._IDLE = 0.1; processes.serve()"
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as process:
        assert process.wait(120) == 0


def test_a_system_that_starts_no_process_loses_nothing(monkeypatch):
    monkeypatch.setattr(sys, "executable", "/no/such/python")
    assert list(processes.in_order(abs, [-1, -2], 3)) == [1, 2]


def test_a_program_that_embeds_python_is_not_started_again(monkeypatch):
    assert processes.can_share([1.0])
    monkeypatch.setattr(sys, "executable", "/opt/Viewer")
    assert not processes.can_share([1.0])


def test_a_helper_keeps_to_the_cpu(helper):
    assert helper.run(os.getenv, "JAX_PLATFORMS") == "cpu"
