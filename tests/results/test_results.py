import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.base.wrapper import ResultsWrapper

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import TwoWayNonparametricPanel
from statsmodels_twoway.exceptions import TwoWayWarning


@pytest.fixture
def fit(data):
    return twf.twoway(FORMULA, data).fit()


def test_is_a_statsmodels_result(fit):
    assert isinstance(fit, ResultsWrapper)
    assert isinstance(fit._results, LikelihoodModelResults)
    assert repr(fit) == str(fit.summary) == str(fit.summary()) == fit.summary().as_text()


def test_aliases(fit):
    for first, second in [("bse", "std_errors"), ("tvalues", "tstats"), ("resid", "resids")]:
        pd.testing.assert_series_equal(getattr(fit, first), getattr(fit, second))
    pd.testing.assert_frame_equal(fit.cov, fit.cov_params())
    assert fit.cov_params(r_matrix=[[1, 1]]) == pytest.approx(fit.cov.sum().sum())
    assert (fit.entity_info["total"], fit.time_info["total"], fit.nobs) == (30, 22, 660)


def test_the_parts_add_up_to_the_outcome(model, holey):
    fit = model(FORMULA, holey, weights="w").fit()
    np.testing.assert_allclose(fit.fittedvalues + fit.resid, holey.y)
    np.testing.assert_allclose(
        fit.fitted_values + fit.estimated_effects + fit.idiosyncratic, holey.y
    )
    np.testing.assert_allclose(fit.fitted_values, holey[["x1", "x2"]] @ fit.params)
    assert fit.heterogeneity.notna().all().all()


def test_intervals(fit):
    bounds = fit.conf_int(0.1)
    assert list(bounds) == [0, 1]
    np.testing.assert_allclose(
        bounds[1] - fit.params, stats.t.isf(0.05, fit.df_resid_inference) * fit.bse
    )
    pd.testing.assert_frame_equal(bounds, fit.conf_int(level=0.9))
    with pytest.warns(TwoWayWarning, match="level=0.95"):
        fit.conf_int(0.95)
    with pytest.raises(ValueError, match="between 0 and 1"):
        fit.conf_int(level=95)
    fit.use_t = False
    np.testing.assert_allclose(fit.conf_int()[1] - fit.params, stats.norm.isf(0.025) * fit.bse)


@pytest.mark.parametrize("use_t", [True, False])
def test_tests_equal_those_of_statsmodels(data, use_t):
    fit = twf.twoway(FORMULA, data).fit(use_t=use_t)
    theirs = LikelihoodModelResults(
        fit.model, fit.params.to_numpy(), fit.cov.to_numpy(), use_t=use_t
    )
    theirs.df_resid = fit.df_resid_inference
    text = "x1 = 2, x1 + x2 = 1"
    for ours, expected in [
        (fit.t_test(text), theirs.t_test(text)),
        (fit.f_test(text), theirs.f_test(text)),
        (fit.wald_test(text), theirs.wald_test(text, scalar=True)),
    ]:
        np.testing.assert_allclose(ours.stat, expected.statistic)
        np.testing.assert_allclose(ours.pval, expected.pvalue)
        assert str(ours)
    np.testing.assert_allclose(fit.pvalues, theirs.pvalues)
    np.testing.assert_allclose(fit.t_test("x1").conf_int()[0], fit.conf_int().loc["x1"])


def test_every_way_to_state_a_restriction(fit):
    tests = [
        fit.wald_test("x1 + x2 = 1"),
        fit.wald_test(formula="x1 + x2 = 1"),
        fit.wald_test(([[1, 1]], [1])),
        fit.wald_test(np.array([[1, 1]]), value=[1]),
        fit.wald_test(restriction=pd.DataFrame({"x2": [1], "x1": [1]}), value=np.ones(1)),
        fit.wald_test(["x1 + x2 = 1", "2 * x1 + 2 * x2 = 2"]),
    ]
    np.testing.assert_allclose([test.pval for test in tests], tests[0].pvalue)
    with pytest.raises(ValueError, match=r"\['x1', 'x2'\]"):
        fit.wald_test("x3 = 0")


def test_terms_are_tested_with_all_their_columns(data):
    fit = twf.twoway("y ~ C(kind) + x1 + x1:x2", data).fit()
    table = fit.wald_test_terms(combine_terms=["x1"]).table
    assert table["df_constraint"].tolist() == [2, 1, 1, 2]
    assert table["pvalue"].iloc[0] == pytest.approx(fit.wald_test(np.eye(4)[:2]).pval)
    assert list(fit.wald_test_terms(skip_single=True).table.index) == ["C(kind)"]
    assert "C(kind)" in str(fit.wald_test_terms())


@pytest.mark.parametrize("formula", [FORMULA, "y ~ center(x1) + kind * x2"])
def test_predict_gives_one_value_per_row(model, data, formula):
    fit = model(formula, data).fit()
    pd.testing.assert_series_equal(fit.predict(), fit.fittedvalues)
    new = data.drop(columns="y").iloc[[50, 3, 3, 7, 9]].reset_index()
    new.loc[3, "firm"], new.loc[4, "x1"] = 999, np.nan
    expected = fit.fittedvalues.iloc[[50, 3, 3]].tolist() + [np.nan] * 2
    np.testing.assert_allclose(fit.predict(new), expected)
    np.testing.assert_allclose(fit.predict(new.set_index(["firm", "year"])), expected)
    plain = fit.predict(new.drop(columns=["firm", "year"]), effects=False)
    np.testing.assert_allclose(plain[:4], fit.fitted_values.iloc[[50, 3, 3, 7]])


def test_predict_with_lags_and_without_a_formula(data):
    lagged = twf.twoway("y ~ lag(x1)", data).fit()
    np.testing.assert_allclose(lagged.predict(data).dropna(), lagged.fittedvalues)
    plain = TwoWayNonparametricPanel(data.y, data.x1).fit()
    slope = plain.params["x1"]
    np.testing.assert_allclose(plain.predict(data.x1), plain.fittedvalues)
    np.testing.assert_allclose(plain.predict([1, 2], effects=False), slope * np.r_[1, 2])
    with pytest.raises(ValueError, match="effects=False"):
        plain.predict([1, 2])


def test_summary_shows_the_method_and_its_tuning(fit):
    text = " ".join(str(fit.summary(alpha=0.1, title="Mine")).split())
    for part in [
        "Mine",
        "Entities: 30",
        "Time periods: 22",
        "Proxy: eigenfunction",
        "Smoother: ridge",
    ]:
        assert part in text
    for part in ["Factors: 6", "Effective df", "Clustered (entity, time)", "Lower 90% CI"]:
        assert part in text
    assert f"{fit.variation_left['x1']:.1%}" in text
    assert "x1" in fit.summary().as_csv()


def test_names_stay_text_in_html_and_latex(data):
    name = r"<b>a_1 & 5% \input{x}$"
    summary = TwoWayNonparametricPanel(data.y, data.x1.rename(name)).fit().summary()
    for html in (summary.as_html(), summary.tables[1].as_html()):
        assert "&lt;b&gt;a_1 &amp; 5%" in html
        assert "<b>" not in html
    assert (
        r"\textless{}b\textgreater{}a\_1 \& 5\% \textbackslash{}input\{x\}\$" in summary.as_latex()
    )
