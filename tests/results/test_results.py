import copy
import csv
import io
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import FORMULA, as_panel, assert_same_fit
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.base.wrapper import ResultsWrapper

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import (
    InteractiveFixedEffects,
    TwoWayNonparametricPanel,
)
from statsmodels_twoway.exceptions import CovarianceWarning, TwoWayWarning
from statsmodels_twoway.proxies import EigenfunctionProxy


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
@pytest.mark.filterwarnings("ignore:.*Own coefficients")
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
    text = " ".join(str(fit.summary(alpha=0.1, title="Mine", details=True)).split())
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


def test_restrictions_are_matched_by_name_and_in_any_spacing(data):
    fit = twf.twoway("y ~ x1 + lag(x2,2) + C(kind, Treatment('b'))", data).fit()
    expected = fit.params["x1"] + fit.params["lag(x2, 2)"]
    for restriction in ("x1 + lag(x2,2) = 0", pd.Series({"lag( x2 , 2)": 1, "x1": 1})):
        assert fit.t_test(restriction).effect[0] == pytest.approx(expected)
    assert fit.t_test('C(kind,Treatment("b"))[T.a]').effect[0] == fit.params.iloc[0]
    assert fit.t_test("x1", cov_p=fit.cov.iloc[::-1, ::-1]).sd.item() == pytest.approx(
        fit.bse["x1"]
    )
    with pytest.raises(ValueError, match="labels"):
        fit.t_test(pd.Series({"x9": 1}))


def noise_fit(model, seed, count=10):
    grids = np.random.default_rng(seed).normal(size=(count + 1, 100, 50))
    data = as_panel(**{f"z{k}": grid for k, grid in enumerate(grids)})
    return model(data.z0, data.iloc[:, 1:])


@pytest.mark.filterwarnings("ignore::statsmodels_twoway.exceptions.CovarianceWarning")
def test_joint_tests_keep_their_size_under_two_way_clustering():
    model = partial(InteractiveFixedEffects, n_factors=0)
    assert np.mean([noise_fit(model, seed).fit().f_pvalue < 0.05 for seed in range(150)]) <= 0.08


def test_a_joint_test_has_the_critical_value_of_hotelling(data):
    test = twf.cce(FORMULA, data).fit().f_statistic
    hotelling = 29 / 28 * stats.f.isf(0.05, 2, 28)
    assert stats.f.isf(0.05, test.df_num, test.df_denom) == pytest.approx(hotelling)


def test_more_restrictions_than_clusters_have_no_p_value():
    model = noise_fit(partial(InteractiveFixedEffects, n_factors=0), 0)
    fit = model.fit(clusters=np.arange(5000) // 1000)
    with pytest.warns(CovarianceWarning, match="too few clusters.*fewer"):
        test = fit.wald_test(np.eye(10))
    assert np.isnan(test.pvalue)
    assert test.df_num == 10
    assert "too few clusters" in str(fit.summary)


def test_delta_method(fit):
    found = fit.delta_method(lambda b: b["x1"] / (1 - b["x2"]))
    first, second = fit.params
    gradient = np.array([1 / (1 - second), first / (1 - second) ** 2])
    assert found.effect[0] == pytest.approx(first / (1 - second))
    assert found.sd[0] == pytest.approx(np.sqrt(gradient @ fit.cov @ gradient))
    np.testing.assert_allclose(fit.delta_method(lambda b: b).conf_int(), fit.conf_int())
    with pytest.warns(TwoWayWarning, match="far from linear"):
        fit.delta_method(lambda b: 1 / (b["x2"] - second + fit.bse["x2"]))


def test_another_covariance_needs_no_refit(model, holey, monkeypatch):
    built = model(FORMULA, holey, weights="w")
    fit, expected = built.fit(), built.fit("cluster", groups="kind")
    loaded = pickle.loads(pickle.dumps(fit))
    assert_same_fit(loaded.get_robustcov_results("cluster", groups=holey.kind), expected)
    monkeypatch.setattr(type(built._fitter), "estimate", None)
    assert_same_fit(fit.get_robustcov_results("cluster", groups="kind"), expected)


def test_what_statsmodels_users_reach_for(data):
    fit = twf.twoway(FORMULA, data, smoother="average").fit("unadjusted")
    dummies = smf.ols(FORMULA + " + C(firm) + C(year)", data.reset_index()).fit()
    assert fit.scale == pytest.approx(dummies.scale)
    table = fit.summary2().tables[1]
    np.testing.assert_allclose(table, dummies.summary2().tables[1].loc[["x1", "x2"]], atol=1e-9)
    assert "Std.Err." in str(fit.summary2())
    for name in ("llf", "aic", "bic"):
        assert not hasattr(fit, name)
        with pytest.raises(AttributeError):
            getattr(fit, name)


def test_csv_has_cells_and_no_formulas(data):
    regressors = data[["x1", "x2"]].set_axis(["lag(x, 2)", "=1+1"], axis=1)
    text = TwoWayNonparametricPanel(data.y, regressors).fit().summary().as_csv()
    rows = {row[0]: row for row in csv.reader(io.StringIO(text)) if row}
    assert len(rows["lag(x, 2)"]) == 9
    assert float(rows["'=1+1"][1]) < 0


def test_a_copy_keeps_the_columns_that_a_saved_file_drops(data):
    model = twf.twoway(FORMULA, data)
    for twin in (copy.copy(model), copy.deepcopy(model.fit()).model):
        assert_same_fit(twin.fit(clusters="kind"), model.fit(clusters="kind"))


def plain(formula, data, **options):
    return twf.twoway(formula, data, smoother="average", **options)


def test_a_restriction_of_zeros_is_refused(data):
    with pytest.raises(ValueError, match="zero"):
        plain(FORMULA, data).fit().wald_test([[0, 0]])


def test_output_says_what_was_done(data):
    residual = twf.twoway(FORMULA, data, proxy=EigenfunctionProxy(source="residual"))
    assert "proxies from X" not in str(residual.fit().summary)
    fit = plain("y ~ x1 + kind", data.assign(plant=data.index.codes[0] // 3)).fit(clusters="plant")
    assert "Clustered (plant)" in str(fit.summary)
    table = fit.wald_test_terms().table.astype(float)
    tails = stats.f.sf(table.statistic, table.df_constraint, table.df_denom)
    np.testing.assert_allclose(table.pvalue, tails)


def test_the_plain_summary_leaves_the_tuning_to_the_detailed_one(data):
    results = twf.twoway(FORMULA, data).fit()
    plain, detailed = (str(results.summary(details=flag)) for flag in (False, True))
    for line in ("Proxy:", "Smoother:", "Refreshes:", "Df before pruning:", "proxies from X"):
        assert line in detailed and line not in plain
    assert "Factors:" in str(twf.interactive_fe(FORMULA, data).fit().summary())
    assert "Preset:" in str(twf.twoway(FORMULA, data, preset="paper").fit().summary())
