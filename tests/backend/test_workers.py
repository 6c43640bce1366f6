import operator
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl

from jaxreg.backend import kernels, loops, workers


def test_each_keeps_the_order_when_nested_and_passes_on_an_error():
    assert (
        workers.each(lambda n: workers.each(lambda m: n * m, range(3)), range(4))
        == np.outer(range(4), range(3)).tolist()
    )
    with pytest.raises(ZeroDivisionError):
        workers.each(lambda n: 1 / (n - 7), range(20))


def test_an_interruption_ends_jobs_that_would_never_finish():
    started, compiled = threading.Barrier(3), threading.Event()

    def iterate():
        started.wait()
        loops.while_loop(lambda n: True, lambda n: n, 0)

    def wait_for_the_compiler():
        started.wait()
        workers.outcome(workers.in_background(compiled.wait))

    with pytest.raises(KeyboardInterrupt), workers.side_by_side(2) as submit:
        jobs = [submit(iterate), submit(wait_for_the_compiler)]
        started.wait()
        raise KeyboardInterrupt
    compiled.set()
    assert [type(job.exception()) for job in jobs] == [workers.Stopped] * 2


def test_blas_gets_its_threads_back():
    def threads():
        return {library["num_threads"] for library in workers.serial_blas.libraries.info()}

    with threadpoolctl.threadpool_limits(2):
        with kernels.on_host(), kernels.on_host():
            assert threads() == {1}
        assert threads() == {2}


def test_blas_gets_its_threads_back_from_another_thread_than_took_them():
    blas = workers.serial_blas
    with threadpoolctl.threadpool_limits(2), ThreadPoolExecutor(1) as other:
        for first, last in ((other.submit, operator.call), (operator.call, other.submit)):
            for run, step, expected in ((first, blas.__enter__, 1), (last, blas.__exit__, 2)):
                run(step)
                other.submit(int).result()
                assert {library["num_threads"] for library in blas.libraries.info()} == {expected}
