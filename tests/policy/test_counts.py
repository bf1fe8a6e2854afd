"""Policies whose effect on a count is proportional."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import as_panel

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import compare_estimators, load_results, report
from statsmodels_twoway.exceptions import IdentificationWarning


def counts(seed=0, level=2.0, n_treated=30, drift=0.0, effect=0.3):
    rng = np.random.default_rng(seed)
    is_treated = np.arange(90)[:, None] < n_treated
    start = np.where(is_treated, 9 + 2 * (np.arange(90)[:, None] % 2), 99) + np.zeros(16)
    law, x = 1.0 * (np.arange(16) >= start), rng.normal(size=start.shape)
    people = np.exp(0.2 * rng.normal(size=start.shape))
    path = drift * (rng.normal(size=(90, 1)) + is_treated) * np.linspace(-1, 1, 16)
    logs = level + 0.7 * rng.normal(size=(90, 1)) + path + 0.2 * x + effect * law
    y = rng.poisson(people * np.exp(logs) * rng.gamma(20, 0.05, start.shape))
    return as_panel(y=1.0 * y, x=x, law=law, people=people, start=start, w=1 + start % 2)


def study(data, formula="y ~ x", **options):
    options = {"treatment": "law", "family": "poisson", "exposure": "people"} | options
    return twf.treatment_effects(formula, data, **options).fit()


@pytest.fixture(scope="module")
def data():
    return counts().sample(frac=0.93, random_state=0)


@pytest.fixture(scope="module")
def fit(data):
    return study(data)


def test_the_att_is_the_log_of_the_total_over_the_imputed_total(data, fit):
    treated = data[data["law"] == 1]
    imputed = fit.counterfactual.stack().loc[treated.index]
    assert fit.rate_ratios().loc["ATT", "rate_ratio"] == pytest.approx(
        treated.y.sum() / imputed.sum()
    )
    assert (np.abs(fit.params - [0.3, 0.2]) < 2.5 * fit.bse).all()
    by_period = np.log(treated.y.groupby(level=1).sum() / imputed.groupby(level=1).sum())
    np.testing.assert_allclose(fit.aggregate("time")["estimate"], by_period)


def test_additive_effects_give_wooldridges_regression():
    pyfixest = pytest.importorskip("pyfixest")
    flat = (data := counts()).rename_axis(["unit", "t"]).reset_index()
    flat["cell"] = (flat.law * (100 * flat.start + flat.t)).astype(int)
    theirs = pyfixest.fepois("y ~ i(cell, ref=0) | unit + t", flat, iwls_tol=1e-12, fixef_tol=1e-12)
    effects = theirs.coef().set_axis(np.unique(flat.cell)[1:])
    treated = flat[flat.law == 1]
    imputed = treated.y / np.exp(effects[treated.cell].to_numpy())
    ours = study(data, "y ~ 1", heterogeneity="additive", exposure=None)
    assert ours.params["ATT"] == pytest.approx(np.log(treated.y.sum() / imputed.sum()), abs=1e-6)


def test_a_drift_of_the_treated_is_no_effect():
    frames = [counts(seed, level=3, drift=0.3) for seed in range(6)]
    ours, plain = (
        np.mean([study(data, heterogeneity=kind).params["ATT"] for data in frames])
        for kind in ("nonparametric", "additive")
    )
    assert abs(ours - 0.3) < 0.08 < 0.25 < plain - 0.3


@pytest.mark.parametrize(("level", "n_treated"), [(-1.5, 30), (2.0, 1)])
def test_intervals_cover_with_small_counts_and_with_one_treated_entity(level, n_treated):
    fits = [study(counts(seed, level, n_treated), "y ~ 1") for seed in range(20)]
    assert np.mean([abs(fit.params["ATT"] - 0.3) < 2.1 * fit.bse["ATT"] for fit in fits]) >= 0.85
    assert all(fit.nobs == 1440 and fit.counterfactual.min(axis=None) >= 0 for fit in fits)


def test_units_labels_and_the_form_of_the_exposure_play_no_part(data, fit):
    other = data.assign(y=data.y * 1e3, logs=np.log(data.people * 7)).sort_index()
    other = study(other.rename(lambda i: f"c{-i}", level=0), exposure=None, offset="logs")
    np.testing.assert_allclose([other.params, other.bse], [fit.params, fit.bse], rtol=1e-4)


def test_every_table_and_plot_works_and_is_saved():
    data = counts()
    fit = study(data.assign(law=data.law * (data.index.codes[1] < 14)), weights="w")
    events = fit.event_study()
    assert (np.abs(events.estimate - 0.3 * (events.index >= 0)) < 3 * events.std_error).all()
    assert fit.pretrend_test().pvalue > 0.01 > fit.placebo_test().pvalue
    assert fit.honest_bounds([0]).iloc[0].pipe(lambda ends: ends.lower < 0.3 < ends.upper)
    for plot in ("event_study", "counterfactual", "placebos", "honest_bounds", "exit_study"):
        assert getattr(report, f"plot_{plot}")(fit).axes
    fit.save(file := io.BytesIO())
    loaded = load_results(io.BytesIO(file.getvalue()))
    pd.testing.assert_frame_equal(loaded.event_study(), events)
    pd.testing.assert_frame_equal(loaded.event_study(3), fit.event_study(3))
    with pytest.raises(ValueError, match="aggregate"):
        fit.regress("x")


def test_the_estimators_stand_side_by_side(data, fit):
    table = compare_estimators("y ~ x", data, treatment="law", family="poisson", exposure="people")
    assert list(table.params) == ["Two-way Poisson", "Additive", "Nonparametric"]
    np.testing.assert_allclose(table.params["Nonparametric"], fit.params)
    np.testing.assert_allclose(table.params.loc["ATT"], 0.3, atol=0.08)


def test_a_study_in_levels_says_when_it_imputes_negative_counts():
    rng = np.random.default_rng(0)
    is_large = np.arange(80)[:, None] >= 30
    y = rng.poisson(np.where(is_large, 50, 1) * np.linspace(2, 0.2, 12))
    data = as_panel(y=1.0 * y, law=1.0 * ~is_large * (np.arange(12) > 5))
    with pytest.warns(IdentificationWarning) as caught:
        twf.treatment_effects("y ~ 1", data, treatment="law", heterogeneity="additive").fit()
    assert any("family='poisson'" in str(each.message) for each in caught)
    lower, upper = study(data, "y ~ 1", exposure=None).conf_int().loc["ATT"]
    assert lower < 0 < upper


def test_a_donor_that_grows_out_of_zeros_does_not_decide_the_forecast():
    data = counts().query("i >= 60 or i < 25").copy()
    data["law"] = 1.0 * ((data["start"] < 99) & (data.index.codes[1] >= 4))
    usual = study(data, "y ~ 1")
    data.loc[89, "y"] = 60.0 * (np.arange(16) >= 4)
    grown = study(data, "y ~ 1")
    assert abs(grown.params["ATT"] - usual.params["ATT"]) < grown.bse["ATT"] < 0.5


def test_a_forecast_that_is_largely_negative_is_refused(monkeypatch, data):
    monkeypatch.setattr(
        "statsmodels_twoway.policy.imputation.Imputer.gaps", lambda self, grid, *rest: grid + 3
    )
    with pytest.raises(ValueError, match="largely negative"):
        study(data, "y ~ 1")
