"""The routine against loop-by-loop rewrites of the paper's equations."""

import numpy as np
import pytest
from helpers import (
    FORMULA,
    assert_same_fit,
    grids,
    make_panel,
    naive_backfit,
    naive_factor_model,
    naive_residual,
    naive_weights,
    net,
    ols,
)

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import AdditiveSmoother, EigenfunctionProxy, KernelSmoother
from statsmodels_twoway.moment.data import Problem
from statsmodels_twoway.moment.orthogonal import Method, fit_orthogonal
from statsmodels_twoway.proxies import PanelArrays
from statsmodels_twoway.smoothers import RidgeSmoother


def test_paper_preset(data):
    values = grids(data)
    residuals = naive_backfit(values, naive_factor_model(values, 3), 3, (25 / 22) ** 0.5, start=4)
    fit = twf.twoway(FORMULA, data, preset="paper").fit()
    np.testing.assert_allclose(fit.params, ols(residuals), rtol=0, atol=1e-8)
    np.testing.assert_allclose(fit.resid, net(residuals, ols(residuals)).ravel(), atol=1e-7)


def test_appendix_preset():
    data = make_panel(45, 40)
    values = grids(data)
    bandwidth = (25 / 40) ** 0.5
    residuals = naive_backfit(
        values, naive_factor_model(values, 7), 5, bandwidth, start=0.8 / bandwidth
    )
    fit = twf.twoway(FORMULA, data, preset="paper-appendix").fit()
    np.testing.assert_allclose(fit.params, ols(residuals), rtol=0, atol=1e-8)


def test_backfitting_from_the_first_step_factors():
    data = make_panel(45, 40)
    values = grids(data)
    residuals = naive_backfit(values, naive_factor_model(values, 7), 5, (25 / 40) ** 0.5, project=7)
    smoother = AdditiveSmoother(start="factors")
    fit = twf.twoway(FORMULA, data, preset="paper-appendix", smoother=smoother).fit()
    np.testing.assert_allclose(fit.params, ols(residuals), rtol=0, atol=1e-8)


@pytest.mark.parametrize(("sweeps", "refresh"), [(2, 0), (1, 2), (1, True)])
def test_sweeps_and_refreshes(data, sweeps, refresh):
    values = grids(data)
    params = naive_factor_model(values, 3)
    for _ in range(15 if refresh is True else 1 + refresh):
        params = ols(naive_backfit(values, params, 2, 0.5, sweeps))
    parts = {"proxy": EigenfunctionProxy(3, 2), "smoother": AdditiveSmoother(0.5, sweeps=sweeps)}
    fit = twf.twoway(FORMULA, data, refresh=refresh, **parts).fit()
    assert fit.converged
    np.testing.assert_allclose(fit.params, params, rtol=0, atol=1e-6 if refresh is True else 1e-8)


def test_two_way_kernel_regression_on_moments(data):
    values = grids(data)
    sides = [naive_weights(values.mean(axis=axis).T, 0.8) for axis in (2, 1)]
    fit = twf.twoway(FORMULA, data, proxy="moments", smoother=KernelSmoother(0.8)).fit()
    expected = ols([naive_residual(grid, *sides) for grid in values])
    np.testing.assert_allclose(fit.params, expected, rtol=0, atol=1e-10)
    assert fit.effective_df == pytest.approx([np.trace(side) for side in sides])


def test_default_is_least_squares_on_its_own_weights(data):
    values = grids(data)
    fit = fit_orthogonal(
        Problem.of(PanelArrays.of(values)), Method(EigenfunctionProxy(), RidgeSmoother(), refresh=1)
    )
    sides = fit.transform.entity.apply(np.eye(30)), fit.transform.time.apply(np.eye(22))
    expected = ols([naive_residual(grid, *sides) for grid in values])
    np.testing.assert_allclose(fit.params, expected, rtol=0, atol=1e-10)
    public = twf.twoway(FORMULA, data).fit()
    np.testing.assert_allclose(public.params, expected, rtol=0, atol=1e-10)
    on_outcome = fit.residualize(fit.outcome_weights)
    np.testing.assert_allclose(np.tensordot(on_outcome, values[0], 2), expected)


def test_a_users_smoother_may_return_matrices(data):
    class Flat:
        def __init__(self, total):
            self.total = total

        def fit(self, proxies, data):
            return tuple(np.full((size, size), self.total / size) for size in data.shape)

    own, built_in = (twf.twoway(FORMULA, data, smoother=s).fit() for s in (Flat(1), "average"))
    np.testing.assert_allclose(own.cov, built_in.cov)
    with pytest.raises(ValueError, match="sum to one"):
        twf.twoway(FORMULA, data, smoother=Flat(2)).fit()


class SameProxy(EigenfunctionProxy):
    def fit(self, data, params):
        return super().fit(data, params)


class SameSmoother(RidgeSmoother):
    def fit(self, proxies, data):
        return super().fit(proxies, data)


@pytest.mark.parametrize("holes", [0.0, 0.2])
@pytest.mark.parametrize("formula", [FORMULA, "y ~ x1 + I(alpha * year > 0)", "y ~ x1 + lag(y)"])
def test_subclasses_that_only_call_the_default_give_its_answer(formula, holes):
    data = make_panel(40, 60, holes=holes)
    data["alpha"] *= np.sign(data["gamma"])
    own = twf.twoway(formula, data, proxy=SameProxy(), smoother=SameSmoother()).fit()
    assert_same_fit(own, twf.twoway(formula, data).fit(), rtol=1e-12)


def test_the_default_calls_its_proxy_and_its_smoother_in_each_pass(data, monkeypatch):
    calls = []

    def counted(fit):
        return lambda self, *given: calls.append(type(self)) or fit(self, *given)

    for part in (EigenfunctionProxy, RidgeSmoother):
        monkeypatch.setattr(part, "fit", counted(part.fit))
    twf.twoway(FORMULA, data).fit()
    assert calls == [EigenfunctionProxy, RidgeSmoother] * 2
