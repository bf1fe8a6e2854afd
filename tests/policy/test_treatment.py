import pickle

import numpy as np
import pandas as pd
import patsy
import pyfixest
import pytest
import statsmodels.formula.api as smf
from helpers import as_panel, assert_same_fit, cigarettes
from hypothesis import given, settings
from hypothesis import strategies as st
from maketables import ETable
from policies import KINDS, block, fit, staggered
from policies import fit as policy
from stargazer.stargazer import Stargazer

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import (
    TwoWayTreatmentEffects,
    compare,
    report,
)
from statsmodels_twoway.exceptions import CovarianceWarning, DroppedDataWarning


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
    flat = staggered().reset_index()
    theirs = pyfixest.did2s(flat, "y", "~ 0 | firm + year", "~ law", "law", "firm")
    found = fit(flat, "y ~ 1", heterogeneity="additive", index=("firm", "year"))
    assert found.params["ATT"] == pytest.approx(theirs.coef().iloc[0], rel=1e-5)


@pytest.mark.parametrize("options", KINDS, ids=str)
@settings(max_examples=5)
@given(seed=st.integers(0, 99), holes=st.sampled_from([0, 0.1]), ends=st.sampled_from([3, 99]))
def test_no_treated_outcome_reaches_the_fit(options, seed, holes, ends):
    data = staggered(holes, seed, ends)
    shocks = data.law * np.random.default_rng(seed).normal(5, 100, len(data))
    before, after = (fit(frame, **options) for frame in (data, data.assign(y=data.y + shocks)))
    np.testing.assert_allclose(after.counterfactual, before.counterfactual, atol=1e-9)
    np.testing.assert_allclose(after.bse, before.bse)
    assert after.params["ATT"] - before.params["ATT"] == pytest.approx(shocks[data.law == 1].mean())


@pytest.mark.parametrize(("holes", "ends"), [(0.0, 99), (0.1, 99), (0.0, 3)])
@pytest.mark.filterwarnings("ignore:The date of adoption")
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
    for state in range(0, 46, 2):
        data = as_panel(y=y, law=np.outer(np.arange(46) == state, np.arange(30) >= 23))
        own, plain = (fit(data, "y ~ 1", **options) for options in KINDS[:2])
        found.append([own.params["ATT"] ** 2, plain.params["ATT"] ** 2, own.pvalues["ATT"] > 0.05])
    own, plain, coverage = np.mean(found, axis=0)
    assert own < plain / 2
    assert coverage > 0.9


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


@pytest.mark.filterwarnings("ignore:.*The donors lie")
def test_other_covariances_count_the_spread_of_the_effects():
    data = staggered()
    model = twf.treatment_effects(
        "y ~ 1", data.assign(state=data.index.codes[0] // 4), treatment="law"
    )
    clustered, jackknife = (model.fit(kind).bse["ATT"] for kind in ("clustered", "jackknife"))
    assert clustered == pytest.approx(jackknife, rel=0.4)
    with pytest.warns(CovarianceWarning, match="treated lie in 3 clusters"):
        model.fit("clustered", clusters="state")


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
        ("y ~ 1", {"treatment": np.ones(864)}, "each is always treated"),
        ("y ~ lag(y)", {"treatment": "law"}, "lagged outcome"),
        ("y ~ law", {"treatment": "law"}, "vary among the untreated"),
        ("y ~ 1", {"treatment": np.full(864, 0.5)}, "treated share of the period"),
        ("y ~ 1", {"treatment": "law", "anticipation": -1}, "at least 0"),
    ],
)
def test_bad_input_is_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        twf.treatment_effects(formula, staggered(), **options).fit()


def test_a_treatment_column_as_a_merge_leaves_it():
    data = block()
    ever = data.law.groupby("i").transform("max") == 1
    with pytest.raises(ValueError, match="fillna"):
        policy(data.assign(law=data.law.where(ever)), "y ~ 1")
    assert_same_fit(policy(data.assign(law=data.law.astype(str)), "y ~ 1"), policy(data, "y ~ 1"))


def with_regions(seed=0):
    data, rng = block(seed=seed), np.random.default_rng(seed + 1)
    firm, year = data.index.codes
    region, size = np.where(firm < 12, firm % 2, firm % 5), rng.normal(size=60)[firm] + (firm < 12)
    shocks = 3 * rng.normal(size=(5, 14))[region, year] + size * rng.normal(size=14)[year]
    return data.assign(y=data.y + shocks, region=region, size=size, x=rng.normal(size=len(data)))


@pytest.mark.parametrize(
    ("formula", "options", "dummies"),
    [
        ("y ~ x", {"absorb": "region:t"}, "x + C(region):C(t)"),
        ("y ~ x", {"trend": 1}, "x + C(i):t"),
        ("y ~ size", {}, "C(t):size"),
        (
            "y ~ x + size",
            {"absorb": "region:t", "trend": 1},
            "x + C(t):size + C(region):C(t) + C(i):t",
        ),
    ],
)
def test_specifications_equal_least_squares_with_dummies(formula, options, dummies):
    data = with_regions()
    flat = data.reset_index()
    design, untreated = patsy.dmatrix(f"C(i) + C(t) + {dummies}", flat), flat.law == 0
    slopes = np.linalg.lstsq(design[untreated], flat.y[untreated], rcond=1e-10)[0]
    expected = (flat.y - design @ slopes)[~untreated].mean()
    found = fit(data, formula, heterogeneity="additive", **options)
    assert found.params["ATT"] == pytest.approx(expected, abs=1e-5)
    for kind in (KINDS[0], KINDS[2]):
        other = fit(data, formula, **options, **kind)
        assert abs(other.params["ATT"] - 2) < 3.5 * other.bse["ATT"]
        assert other.event_study().index[0] < 0


def test_a_region_without_donors_is_dropped():
    data = with_regions()
    data.loc[[0, 1], "region"] = 9
    with pytest.warns(DroppedDataWarning, match="10 treated cells"):
        fit(data, "y ~ 1", absorb="region:t")


@pytest.mark.parametrize(("slope", "rank"), [(0.0, 0), (0.6, 1)])
def test_cross_validation_finds_the_rank(slope, rank):
    found = fit(block(80, slope=slope), "y ~ 1", heterogeneity="interactive")
    assert found.tuning.get("factors", 0) == rank


@pytest.fixture(scope="module")
def saved():
    return pickle.loads(pickle.dumps(fit(staggered(0.03), weights="w")))


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("event_study", {"window": (3, -3)}, r"window=\(-5, 10\)"),
        ("event_study", {"bin": True}, "need the ends"),
        ("event_study", {"balance": 40}, "runs up to 9"),
        ("honest_bounds", {"m": [-1]}, "at least 0"),
        ("pretrend_test", {"kind": "all"}, "'joint'"),
        ("placebos", {"cohort": 1900}, "2004, 2006"),
    ],
)
def test_bad_arguments_name_the_valid_ones(saved, method, options, message):
    with pytest.raises(ValueError, match=message):
        getattr(saved, method)(**options)
