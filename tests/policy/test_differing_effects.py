"""Leads that no display moves; effects by dose and subgroup; policies that end; the rivals."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import as_panel, assert_same_fit
from policies import KINDS, block, fit, staggered

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import compare_estimators, report
from statsmodels_twoway.exceptions import DroppedDataWarning, IdentificationWarning


def growing_with_size(seed):
    """Adoption is random and has no effect, but large entities grow faster."""
    rng = np.random.default_rng(seed)
    size = rng.normal(size=(300, 1))
    law = (np.arange(300)[:, None] < 120) & (np.arange(10) >= 6)
    y = 0.1 * size * np.arange(10) + rng.normal(size=law.shape)
    return as_panel(y=y, law=1 * law, size=size, w=np.exp(size), large=size > 0)


def repealed(seed=0):
    """The law lasts four periods. Half of its effect of 2 lingers for two more."""
    rng, since = np.random.default_rng(seed), np.arange(20) - np.arange(80)[:, None] % 3 - 8
    since = np.where(np.arange(80)[:, None] < 30, since, -99)
    law = (since >= 0) & (since < 4)
    y = 2 * law + np.isin(since, (4, 5)) + 0.3 * rng.normal(size=law.shape)
    return as_panel(y=y, law=1 * law, state=np.arange(80)[:, None] // 2, w=1 + rng.random((80, 1)))


@pytest.mark.parametrize("options", KINDS)
def test_no_display_moves_an_estimate(options):
    found = fit(staggered(0.03), **options)
    whole = found.event_study(window=(-12, 8))[["estimate", "std_error"]]
    for display in ({"leads": 2}, {"window": (-7, 1)}, {"window": (-4, 3), "bin": True}):
        shown = found.event_study(**display)["estimate"].iloc[1:-1]
        pd.testing.assert_series_equal(shown, whole["estimate"].loc[shown.index], rtol=1e-6)
    leads = found.event_study(window=(-3, -1), bin=False)
    cov = found.event_covariance(window=(-3, -1))
    wald = leads["estimate"] @ np.linalg.solve(cov, leads["estimate"]) / 3
    assert found.pretrend_test(3, kind="joint").statistic == pytest.approx(wald)


def test_a_drift_looks_like_one_in_near_and_far_leads():
    data = block(t=20, start=16, noise=0.01)
    data["y"] += 0.1 * data.index.codes[1] * (data.index.codes[0] < 12)
    leads = fit(data, "y ~ 1", heterogeneity="additive").event_study(10)["estimate"]
    for part in (leads.loc[-10:-6], leads.loc[-5:-1]):
        np.testing.assert_allclose(np.diff(part), 0.1, atol=0.02)


def test_weights_subgroups_and_doses_that_go_with_the_loadings_show_no_effect():
    found = []
    for seed in range(8):
        data = growing_with_size(seed)
        plain = fit(data, "y ~ 1")
        found.append(
            [
                fit(data, "y ~ 1", weights="w").params["ATT"],
                plain.aggregate("large").loc[True, "estimate"],
                plain.event_study(0, by="large").loc[True, "estimate"].mean(),
                plain.regress("size").params["size"],
            ]
        )
    assert np.abs(np.mean(found, axis=0)).max() < 0.15  # additive effects give 0.4 to 0.5


def test_under_additive_effects_regress_is_least_squares_on_the_gaps():
    data = staggered(0.03)
    found = fit(data, heterogeneity="additive", weights="w")
    treated = data.assign(gap=data.y - found.counterfactual.stack()).query("law == 1")
    expected = smf.wls("gap ~ since + alpha", treated, weights=treated.w).fit().params
    np.testing.assert_allclose(found.regress("event_time + alpha").params, expected)


@pytest.mark.parametrize("options", KINDS)
def test_a_regression_on_a_constant_is_the_att_and_one_on_dummies_the_subgroups(options):
    data = staggered(0.03).assign(west=lambda d: d.alpha > 0)
    found = fit(data, **options)
    constant = found.regress("1")
    assert constant.params.iloc[0] == pytest.approx(found.params["ATT"])
    assert constant.bse.iloc[0] == pytest.approx(found.bse["ATT"])
    groups = found.aggregate("west")["estimate"]
    np.testing.assert_allclose(found.regress("0 + west").params, groups, atol=0.02)


def test_regress_on_saved_results_asks_for_the_columns_that_they_lack():
    data = staggered()
    found = fit(data)
    saved = pickle.loads(pickle.dumps(found))
    with pytest.raises(ValueError, match="pass data="):
        saved.regress("alpha")
    again = pickle.loads(pickle.dumps(saved.regress("alpha", data)))
    np.testing.assert_allclose(again.conf_int(), found.regress("alpha").conf_int(), rtol=1e-6)


def test_regress_reports_the_rows_that_lack_a_term_and_refuses_a_constant_one():
    data = staggered().assign(dose=lambda d: d.w.where(d.since != 2))
    found = fit(data)
    with pytest.warns(DroppedDataWarning, match="12 treated rows"):
        assert found.regress("dose").nobs == data.law.sum() - 12
    with pytest.raises(ValueError, match="constant or collinear"):
        found.regress("law")


def test_a_lingering_effect_is_warned_of_and_carryover_sets_it_aside():
    with pytest.warns(IdentificationWarning, match="carryover test rejects"):
        naive = fit(repealed(), "y ~ 1", carryover=0)
    assert any("follow an exit" in note for note in naive.notes)
    told = twf.treatment_effects("y ~ 1", repealed(), treatment="law", carryover=2, weights="w")
    told = pickle.loads(pickle.dumps(told.fit(clusters="state")))
    assert naive.params["ATT"] < 1.92 < told.params["ATT"] < 2.08
    np.testing.assert_allclose(told.exit_study(4)["estimate"], [1, 1, 0, 0], atol=0.2)
    assert naive.carryover_test().pvalue < 0.01 < told.carryover_test().pvalue


@pytest.mark.parametrize(("carryover", "last"), [(2, 1), ("all", 99)])
def test_carryover_is_the_same_as_dropping_those_rows(carryover, last):
    data = staggered(ends=3)
    kept = data[~data.since.between(3, 3 + last)]
    ours = fit(data, heterogeneity="additive", carryover=carryover)
    np.testing.assert_allclose(ours.params, fit(kept, heterogeneity="additive", carryover=0).params)


def test_exits_and_subgroups_are_plotted():
    pytest.importorskip("matplotlib").use("agg")
    found = fit(repealed().assign(odd=lambda d: d.state % 2), "y ~ 1", carryover=2)
    lines = report.plot_exit_study(found).axes[0].containers
    drawn = next(line for line in lines if line.get_label().startswith("Effect")).lines[0]
    np.testing.assert_allclose(drawn.get_ydata().astype(float), found.exit_study()["estimate"])
    labels = report.plot_event_study(found, by="odd").axes[0].get_legend_handles_labels()[1]
    assert {"odd = 0", "odd = 1"} <= set(labels)
    with pytest.raises(ValueError, match="never switches off"):
        fit(block(), "y ~ 1").exit_study()


def test_the_factor_model_learns_from_the_never_treated_however_few_they_are():
    data = block(treated=40, slope=0.3)
    changed = data.assign(y=data.y + 3 * np.sin(data.index.codes[1]) * (data.index.codes[0] == 0))
    first, second = (fit(each, "y ~ 1", **KINDS[2]).counterfactual for each in (data, changed))
    np.testing.assert_allclose(first.loc[1:39], second.loc[1:39], atol=1e-6)


def test_the_rivals_say_where_they_depart_from_the_other_columns():
    pytest.importorskip("diff_diff")
    data = block(n=15, noise=0.1)
    data["x"] = np.cos(np.arange(len(data))) + data.law
    table = compare_estimators("I(y + 5 * x) ~ x", data, ["sdid", "cs"], treatment="law")
    assert table.params.loc["ATT", "Synthetic DID"] == pytest.approx(2, abs=0.3)
    for phrase in ("Kranz", "number only 3", "does not adjust"):
        assert phrase in " ".join(table.notes)
    assert table.results["Callaway-Sant'Anna"].event_study().loc[-1, "estimate"] == 0


def test_a_donor_without_a_logarithm_is_only_left_out():
    rng = np.random.default_rng(0)
    loading = rng.normal(size=(60, 1))
    y = 0.25 * loading * np.arange(12) + rng.normal(size=(60, 12))
    law = (np.arange(60)[:, None] < 12) & (np.arange(12) >= 5)
    data = as_panel(y=y, law=law, zero=np.exp(loading) * (np.arange(60) < 59)[:, None])
    data["gap"] = data["zero"].replace(0, np.nan)
    effects = twf.treatment_effects("y ~ 1", data, treatment="law").fit()
    assert_same_fit(effects.regress("np.log(zero)"), effects.regress("np.log(gap)"))
    newer = effects.regress("gap", data=data.eval("gap = 100 * gap"))
    assert 100 * newer.params["gap"] == pytest.approx(effects.regress("gap").params["gap"])


def test_without_t_no_table_uses_it():
    model = twf.treatment_effects("y ~ 1", block(), treatment="law")
    normal, student = model.fit(use_t=False), model.fit()
    widths = [each.event_study().eval("band_upper - band_lower") for each in (normal, student)]
    assert (widths[0] < widths[1]).all()
    assert normal.t_test("ATT = 0").df is None
    assert normal.pretrend_test().distribution == "chi2"
