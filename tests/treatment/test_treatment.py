import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import as_panel, assert_same_fit, cigarettes, make_panel
from hypothesis import given
from hypothesis import strategies as st
from maketables import ETable
from scipy import stats
from stargazer.stargazer import Stargazer

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import TwoWayTreatmentEffects, compare, report
from statsmodels_twoway.exceptions import CovarianceWarning, DroppedDataWarning
from statsmodels_twoway.treatment.errors import cell_covariance, satterthwaite_df, selection_biases
from statsmodels_twoway.treatment.forecast import Cohort
from statsmodels_twoway.treatment.history import NOISES, own_forecasts

KINDS = [{}, {"heterogeneity": "additive"}, {"heterogeneity": "interactive", "n_factors": 2}]


def staggered(holes=0.0, seed=0, ends=99):
    """Twelve of 36 firms adopt at three dates; the effect grows by a half each year."""
    data = make_panel(36, 24, seed, holes)
    firm, year = data.index.codes
    since = np.where(firm < 12, year - (14 + 2 * (firm % 3)), -99)
    law = 1 * ((since >= 0) & (since < ends))
    return data.assign(law=law, since=since, effect=law * (since + 1) / 2).eval("y = y + effect")


def fit(data, formula="y ~ x1 + x2", **options):
    return twf.treatment_effects(formula, data, treatment="law", **options).fit()


@pytest.mark.parametrize(("holes", "weights"), [(0.0, None), (0.1, "w")])
def test_additive_equals_two_stage_did(holes, weights):
    flat = staggered(holes).reset_index()
    cells, treated = flat[weights] if weights else 1 + 0 * flat.w, flat.law == 1
    first = smf.wls(
        "y ~ x1 + x2 + C(firm) + C(year)", flat[~treated], weights=cells[~treated]
    ).fit()
    expected = np.average((flat.y - first.predict(flat))[treated], weights=cells[treated])
    found = fit(flat, heterogeneity="additive", weights=weights, index=("firm", "year"))
    np.testing.assert_allclose(found.params, [expected, *first.params[["x1", "x2"]]])


def test_additive_equals_pyfixest():
    pyfixest = pytest.importorskip("pyfixest")
    flat = staggered().reset_index()
    theirs = pyfixest.did2s(flat, "y", "~ 0 | firm + year", "~ law", "law", "firm")
    found = fit(flat, "y ~ 1", heterogeneity="additive", index=("firm", "year"))
    assert found.params["ATT"] == pytest.approx(theirs.coef().iloc[0], rel=1e-5)


@pytest.mark.parametrize("options", KINDS, ids=str)
@given(seed=st.integers(0, 99), holes=st.sampled_from([0, 0.1]), ends=st.sampled_from([3, 99]))
def test_no_treated_outcome_reaches_the_fit(options, seed, holes, ends):
    data = staggered(holes, seed, ends)
    shocks = data.law * np.random.default_rng(seed).normal(5, 100, len(data))
    before, after = (fit(frame, **options) for frame in (data, data.assign(y=data.y + shocks)))
    np.testing.assert_allclose(after.counterfactual, before.counterfactual, atol=1e-9)
    np.testing.assert_allclose(after.bse, before.bse)
    assert after.params["ATT"] - before.params["ATT"] == pytest.approx(shocks[data.law == 1].mean())


@pytest.mark.parametrize(("holes", "ends"), [(0.0, 99), (0.1, 99), (0.0, 3)])
def test_the_default_recovers_effects_that_grow(holes, ends):
    data = staggered(holes, ends=ends)
    found = fit(data)
    assert abs(found.params["ATT"] - data.effect[data.law == 1].mean()) < 3 * found.bse["ATT"] < 0.6
    table = found.event_study()
    truth = np.maximum(table.index + 1, 0) / 2
    assert ((table.band_lower < truth) & (truth < table.band_upper)).all()
    assert (table.band_upper > table.upper).all()
    assert list(table.index[:6]) == [-5, -4, -3, -2, -1, 0]


@pytest.mark.parametrize("by", ["cohort", "time", "entity", "kind"])
def test_aggregates_average_to_the_whole(by):
    found = fit(staggered(0.1))
    table = found.aggregate(by)
    assert np.average(table.estimate, weights=table.n_cells) == pytest.approx(found.params["ATT"])
    assert table.index.name == {"time": "year", "entity": "firm"}.get(by, by)
    whole = found.aggregate(np.zeros(found.nobs))
    assert whole.std_error.item() == pytest.approx(found.bse["ATT"])


@pytest.mark.parametrize("options", KINDS, ids=str)
def test_estimates_before_adoption_are_held_out(options):
    data = staggered()
    early = data.assign(y=data.y + 10 * (data.since == -2))
    before, after = (fit(frame, "I(y - 2 * x1 + x2) ~ 1", **options) for frame in (data, early))
    change = (after.event_study().estimate - before.event_study().estimate).loc[:-1]
    np.testing.assert_allclose(change, [0, 0, 0, 10, 0], atol=1e-8)
    assert after.pretrend_test().pvalue < 0.01 < before.pretrend_test().pvalue


def test_one_treated_state_is_covered_and_beats_fixed_effects():
    y, found = np.log(cigarettes()["sales"]).unstack().to_numpy(), []
    for state in range(46):
        data = as_panel(y=y, law=np.outer(np.arange(46) == state, np.arange(30) >= 23))
        own, plain = (fit(data, "y ~ 1", **options) for options in KINDS[:2])
        found.append([own.params["ATT"] ** 2, plain.params["ATT"] ** 2, own.pvalues["ATT"] > 0.05])
    own, plain, coverage = np.mean(found, axis=0)
    assert own < plain / 2
    assert coverage > 0.9


def test_own_forecasts_are_the_best_linear_ones():
    weights = own_forecasts(np.arange(6), np.array([6, 8]))
    np.testing.assert_allclose(weights[0], 1 / 6)
    np.testing.assert_allclose(weights[NOISES.index((1.0, 0.0, 0.0))][-1], 1)
    smooth = weights[NOISES.index((1.0, 0.6, 0.0))]
    np.testing.assert_allclose(smooth[:, 0].sum(), 1)
    np.testing.assert_allclose(smooth[-2:, 0], [-0.6, 1.6])


def test_it_is_a_result_like_the_others():
    data = staggered(0.05)
    found = fit(data, weights="w")
    loaded = pickle.loads(pickle.dumps(found))
    pd.testing.assert_frame_equal(loaded.event_study(), found.event_study())
    np.testing.assert_allclose(loaded.predict(data), found.fittedvalues)
    np.testing.assert_allclose(found.fitted_values + found.estimated_effects + found.resid, data.y)
    assert_same_fit(
        TwoWayTreatmentEffects(
            data.y, data[["x1", "x2"]], treatment=data.law, weights=data.w
        ).fit(),
        found,
    )
    assert found.t_test("ATT").pvalue == pytest.approx(found.pvalues["ATT"])
    for text in (
        str(found),
        str(compare([found])),
        Stargazer([found]).render_html(),
        ETable([found]).df.to_string(),
    ):
        assert "ATT" in text
    for plot in (report.plot_event_study, report.plot_counterfactual):
        axes = plot(found).axes[0]
        assert axes.get_xlabel() == "Periods since adoption"
        assert "Adoption" in [text.get_text() for text in axes.get_legend().get_texts()]


def test_other_covariances_count_the_spread_of_the_effects():
    data = staggered()
    model = twf.treatment_effects(
        "y ~ 1", data.assign(state=data.index.codes[0] // 4), treatment="law"
    )
    clustered, jackknife = (model.fit(kind).bse["ATT"] for kind in ("clustered", "jackknife"))
    assert clustered == pytest.approx(jackknife, rel=0.4)
    with pytest.warns(CovarianceWarning, match="Only 3 clusters"):
        model.fit(clusters="state")


def test_entities_and_periods_without_untreated_cells_are_reported():
    data = staggered()
    data.loc[0, "law"] = 1
    data.loc[(slice(None), 2013), "law"] = 1
    with pytest.warns(DroppedDataWarning, match=r"1 entity \(0\) and 1 period \(2013\)"):
        assert fit(data).counterfactual.shape == (35, 23)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ 1", {"treatment": "effect"}, "must be 0 or 1"),
        ("y ~ 1", {"treatment": np.zeros(864)}, "0 in every row"),
        ("y ~ 1", {"treatment": np.ones(864)}, "Too few untreated cells"),
        ("y ~ lag(y)", {"treatment": "law"}, "lagged outcome"),
        ("y ~ law", {"treatment": "law"}, "vary among the untreated"),
        ("y ~ 1", {"treatment": "law", "trend": 1}, "no absorb or trend"),
    ],
)
def test_bad_input_is_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        twf.treatment_effects(formula, staggered(), **options).fit()


def cohort_with(placebos, adjustments, found):
    """Four treated entities, and donors whose adjustment found `found` and left `placebos`."""
    blank = np.zeros((4, placebos.shape[1]))
    return Cohort(
        np.arange(4),
        np.arange(placebos.shape[1]),
        blank[None],
        np.vstack([blank * np.nan, placebos]),
        np.ones(4 + len(placebos)),
        blank + adjustments,
        np.vstack([blank, placebos + found]),
    )


@pytest.mark.parametrize(
    ("lasting", "adjustment", "bias"),
    [(0.0, 3, 0.0), (0.5, 3, 0.74), (0.5, 0.4, 0.0), (2, 3, 2.96)],
)
def test_selection_bias_needs_lasting_errors_and_more_than_chance(lasting, adjustment, bias):
    rng = np.random.default_rng(0)
    found, missed = rng.normal(size=(2, 20_000, 1))
    cohort = cohort_with(lasting * missed + rng.normal(size=(20_000, 5)), adjustment, found)
    np.testing.assert_allclose(selection_biases([cohort])[0], bias, atol=0.06)


def test_one_treated_entity_takes_the_donors_tails_and_many_do_not():
    errors = np.where(np.arange(100) < 10, 3.0, 0.1)[:, None]
    cohort = cohort_with(errors, 0.0, 0.0)
    assert stats.t.ppf(0.975, 99) * cell_covariance(cohort, 1).item() ** 0.5 == pytest.approx(3)
    assert cell_covariance(cohort, 10_000).item() == pytest.approx(np.mean(errors**2), rel=1e-3)


def test_few_donors_that_resemble_the_treated_leave_few_degrees_of_freedom():
    scores = np.array([np.ones(100), np.arange(100) < 4])
    assert satterthwaite_df(np.zeros(1), scores[:1], 100) == pytest.approx(99)
    assert satterthwaite_df(np.zeros(2), scores, 100) == pytest.approx(12)
