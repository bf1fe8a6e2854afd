"""Threads change no result, and nothing outlives a call."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

from helpers import FORMULA
from threadpoolctl import threadpool_info, threadpool_limits

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import compare_estimators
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
