"""Threads change no result, and nothing outlives a call."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import FORMULA
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import compare_estimators
from statsmodels_twoway.linalg.threads import run_tasks, threads_for
from statsmodels_twoway.messages import holding
from statsmodels_twoway.simulation import simulate
from statsmodels_twoway.smoothers import AverageSmoother


def test_fits_that_overlap_give_back_the_blas_threads(data):
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    class Waiting:
        def __init__(self, entered, leave):
            self.entered, self.leave = entered, leave

        def fit(self, *given):
            self.entered.set()
            assert self.leave.wait(30)
            return AverageSmoother().fit(*given)

    def fit(*events):
        twf.twoway(FORMULA, data, smoother=Waiting(*events), refresh=0).fit()

    with threadpool_limits(2), ThreadPoolExecutor(2) as pool:
        before = threadpool_info()
        first = pool.submit(fit, first_in, second_in)
        assert first_in.wait(30)
        second = pool.submit(fit, second_in, first_out)
        first.result()
        first_out.set()
        second.result()
        assert threadpool_info() == before


def test_comparisons_in_threads_add_no_warning_filter(data):
    compare_estimators(FORMULA, data, ["twfe"])
    with warnings.catch_warnings(), ThreadPoolExecutor(2) as pool:
        before = list(warnings.filters)
        list(pool.map(lambda _: compare_estimators(FORMULA, data, ["twfe"]), range(8)))
        assert not [entry for entry in warnings.filters if entry not in before]


@pytest.mark.filterwarnings("ignore::statsmodels_twoway.exceptions.TwoWayWarning")
@pytest.mark.parametrize("model", [twf.twoway, twf.interactive_fe])
@pytest.mark.parametrize("has_spells", [False, True])
def test_own_threads_change_no_result_and_end_with_the_fit(model, has_spells, monkeypatch):
    monkeypatch.setattr("statsmodels_twoway.linalg.threads._SMALL_PANEL", 0)
    draw = simulate("three-regressors", 1500, 24)
    entity, period = draw.data.index.codes
    data = draw.data[(period - entity % 24) % 24 < 10] if has_spells else draw.data
    running, fits = threading.active_count(), []
    for count in (1, 3):
        with threadpool_limits(count):
            fits.append(model(draw.formula, data).fit())
    assert threading.active_count() == running
    np.testing.assert_allclose(fits[0].params, fits[1].params, rtol=1e-8)
    np.testing.assert_allclose(fits[0].bse, fits[1].bse, rtol=1e-7)


@pytest.mark.parametrize(("n_jobs", "threads"), [(None, 2), (1, 1)])
def test_tasks_keep_the_fits_threads_unless_workers_are_asked_for(n_jobs, threads):
    meeting = threading.Barrier(threads, timeout=30)

    def name(_):
        meeting.wait()
        return threading.get_ident()

    def task(_):
        return len(set(parallel_map(name, range(2))))

    with ThreadPoolExecutor(1) as helpers, holding(_helpers, helpers):
        assert run_tasks(task, range(3), n_jobs=n_jobs, progress=False, label="") == [threads] * 3


def test_each_nests_keeps_order_and_passes_errors_on():
    with threadpool_limits(2), threads_for(10**6):
        table = parallel_map(
            lambda row: parallel_map(lambda column: 10 * row + column, range(10)), range(10)
        )
        assert [cell for row in table for cell in row] == list(range(100))
        with pytest.raises(ZeroDivisionError):
            parallel_map(lambda number: 1 / number, [3, 2, 1, 0])


@given(st.integers(0, 600), st.sampled_from([0, 100]), st.integers(1, 8))
def test_runs_hold_every_task_once_and_end_with_single_ones(count, fewest, workers):
    runs = list(_runs(range(count), fewest, workers))
    assert [task for run in runs for task in run] == list(range(count))
    assert all(len(run) == 1 for run in runs[-workers:])
