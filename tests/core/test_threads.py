"""Threads change the time that a fit takes, and nothing else."""

import multiprocessing
import os
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import survform as sf
from survform.core.parallel import threads
from survform.core.times import count_up_to, move_times
from tests.benchmarks.workloads import cohort


@pytest.fixture(autouse=True)
def four_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 2, 4, 6}, raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(threads, "_limit", None)


@pytest.mark.parametrize(
    ("omp", "setting", "count"),
    [("", None, 4), ("2", None, 2), ("3,1", None, 3), ("64", None, 4), ("0", None, 4),
     ("many", None, 4), ("", 2, 2), ("1", 3, 3), ("", 64, 4)],
)  # fmt: skip
def test_the_count_respects_the_affinity_the_environment_and_the_setting(
    omp, setting, count, monkeypatch
):
    monkeypatch.setenv("OMP_NUM_THREADS", omp)
    sf.set_threads(setting)
    assert threads.thread_count() == count


@pytest.mark.parametrize("count", [0, -1, 1.5, "2", True])
def test_a_bad_setting_is_refused_and_the_old_one_kept(count):
    sf.set_threads(2)
    with pytest.raises(sf.SurvformError, match="whole number of 1 or more"):
        sf.set_threads(count)
    assert sf.set_threads(None) == 2


def test_work_that_is_already_shared_out_starts_no_threads():
    assert set(threads.in_order(lambda _: threads.thread_count(), range(5))) == {1}
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(threads.thread_count).result() == 1


@pytest.mark.slow
def test_a_pool_of_processes_has_one_thread_in_each():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(threads.thread_count).result() == 1


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_a_forked_process_does_not_wait_for_its_parents_threads():
    sf.set_threads(2)
    threads.for_each(abs, range(9))
    child = multiprocessing.get_context("fork").Process(target=threads.for_each, args=(abs, [1, 2]))
    child.start()
    child.join(30)
    child.kill()
    assert child.exitcode == 0


def test_results_come_in_order_and_few_wait():
    begun, names = [], set()

    def slow_at_first(k):
        begun.append(k)
        names.add(threading.current_thread().name)
        time.sleep(0.02 * (k < 2))
        return k

    for k, result in enumerate(threads.in_order(slow_at_first, range(50))):
        assert result == k
        assert len(begun) <= k + 9
    assert len(names) > 1


def test_a_block_has_the_callers_floating_point_rules_and_its_error_leaves_nothing_behind():
    def blas():
        return (threads._openblas() or [int])[0]()

    before = blas()
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        threads.for_each(lambda k: np.log(np.array([float(k)])), [3, 2, 1, 0])
    assert blas() == before


@pytest.mark.parametrize(
    ("tied", "formula"),
    [
        (True, "Surv(entry, time, event) ~ x1 + x2 + region + cluster(family)"),
        (False, "Surv(time, event) ~ x1 + x2 + region + strata(x3 > 0) + cluster(family)"),
    ],
)
def test_a_large_fit_is_the_same_to_the_last_bit(tied, formula):
    data, fits = cohort(450_000, tied=tied), []
    for count in (1, 3):
        sf.set_threads(count)
        fits.append(sf.coxph(formula, data).fit())
    assert fits[0].llf == fits[1].llf
    np.testing.assert_array_equal(fits[0].params, fits[1].params)
    np.testing.assert_array_equal(fits[0].cov_params(), fits[1].cov_params())
    whole = fits[0].model.likelihood.evaluate(fits[0].params.to_numpy())
    np.testing.assert_allclose(whole.loglike, fits[0].llf, rtol=1e-12)
    np.testing.assert_allclose(whole.score, 0, atol=1e-6)


def test_many_times_are_ranked_and_moved_in_blocks():
    times = np.random.default_rng(0).random(600_000)
    grid = np.sort(times[:5000])
    np.testing.assert_array_equal(count_up_to(grid, times), np.searchsorted(grid, times, "right"))
    expected = np.append(-times[:5000], times[5000:])
    np.testing.assert_array_equal(move_times(times, grid, -grid), expected)


def test_a_loop_that_was_interrupted_leaves_blas_its_threads(monkeypatch):
    counts = [4]
    monkeypatch.setattr(threads, "_openblas", lambda: (lambda: counts[-1], counts.append))
    with threads.one_blas_thread():
        unfinished = threads.in_order(abs, range(50))
        next(unfinished)
    unfinished.close()  # as when the traceback that held it is dropped
    assert counts == [4, 1, 4]
