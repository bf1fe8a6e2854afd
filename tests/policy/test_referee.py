"""Weights, placebos, event windows, bounds and specifications of a policy study."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from policies import KINDS, block, fit, staggered

from statsmodels_twoway import compare_estimators, report
from statsmodels_twoway.exceptions import DroppedDataWarning


@pytest.fixture(scope="module")
def saved():
    return pickle.loads(pickle.dumps(fit(staggered(0.03), weights="w")))


@pytest.mark.parametrize(
    ("options", "slope", "remainder"), [(KINDS[0], 0.3, 0.1), (KINDS[1], 0, 1e-7)]
)
def test_donor_and_period_weights_reproduce_the_counterfactual(options, slope, remainder):
    data = block(slope=slope)
    found, y = fit(data, "y ~ 1", **options), data.y.unstack()
    donors, periods = found.donor_weights()[9], found.period_weights()[9]
    synthetic, own = donors @ y.loc[donors.index], y.loc[:11].mean()
    implied = synthetic.loc[9:].mean() + periods @ (own - synthetic)[periods.index]
    assert implied == pytest.approx(
        found.counterfactual.loc[:11, 9:].mean(axis=None), abs=remainder
    )


def test_weights_sum_to_one_in_each_cohort(saved):
    for weights in (saved.donor_weights(), saved.period_weights()):
        assert weights.columns.tolist()[:3] == [2004, 2006, 2008]
        np.testing.assert_allclose(weights.sum(), 1, atol=1e-6)


def test_additive_placebos_are_differences_in_differences_among_the_donors():
    data = block()
    placebos = fit(data, "y ~ 1", heterogeneity="additive").placebos()
    y = data.y.unstack().loc[12:]
    changes = y.loc[:, 9:].sub(y.loc[:, :8].mean(axis=1), axis=0)
    expected = changes.loc[20] - changes.drop(20).mean()
    np.testing.assert_allclose(placebos.loc[20], expected, atol=1e-6)


def test_one_treated_entity_is_ranked_among_its_donors():
    data = block(treated=1)
    assert fit(data.eval("y = y + 9 * law"), "y ~ 1").placebo_test().pvalue == pytest.approx(1 / 60)
    pvalues = [
        fit(block(30, 8, 6, 5, s).eval("y = y - 2 * law"), "y ~ 1").placebo_test().pvalue
        for s in range(12)
    ]
    assert 0.25 < np.mean(pvalues) < 0.75


def test_windows_bins_and_balance():
    found = fit(staggered())
    whole, binned = found.event_study(), found.event_study(window=(-3, 4), bin=True)
    assert found.event_study(window=(-2, 3)).index.tolist() == [-2, -1, 0, 1, 2, 3]
    late = whole.loc[4:]
    assert binned.estimate[4] == pytest.approx(np.average(late.estimate, weights=late.n_cells))
    assert binned.n_cells[-3] > binned.n_cells[-2] == 12
    assert found.event_study(balance=7).n_cells.tolist() == [8] * 13
    assert set(found.event_study(window=(-4, 9), balance=True).n_cells) == {4}


def test_the_event_covariance_goes_with_the_table(saved):
    table, cov = saved.event_study(window=(-3, 5)), saved.event_covariance(window=(-3, 5))
    pd.testing.assert_index_equal(cov.columns, table.index)
    np.testing.assert_allclose(np.diag(cov), table.std_error**2)
    assert np.linalg.eigvalsh(cov)[0] > 0


def test_estimates_before_and_after_adoption_share_persistent_noise():
    data = block(600, 8, 60, 6, noise=0)
    walk = np.random.default_rng(1).normal(size=(600, 8)).cumsum(axis=1).ravel()
    cov = fit(data.assign(y=data.y + walk), "y ~ 1", heterogeneity="additive").event_covariance(1)
    before = np.array([-0.2] * 5 + [1, 0, 0])
    after = np.array([-1 / 6] * 6 + [1, 0])
    walk = np.minimum.outer(np.arange(8), np.arange(8))
    expected = before @ walk @ after / (after @ walk @ after)
    assert cov.loc[-1, 0] / cov.loc[0, 0] == pytest.approx(expected, rel=0.2)


def test_the_joint_test_sees_a_zigzag_and_equivalence_needs_precision():
    data = block(200, 14, 60)
    firm, year = data.index.codes
    zigzag = fit(data.assign(y=data.y + (firm < 60) * (1.0 * (year == 7) - (year == 8))), "y ~ 1")
    assert zigzag.pretrend_test(kind="joint").pvalue < 0.001 < zigzag.pretrend_test().pvalue
    found = fit(data, "y ~ 1")
    wide, narrow = (found.pretrend_test(kind="equivalence", margin=m) for m in (1.0, 0.05))
    assert wide.pvalue < 0.01 < 0.5 < narrow.pvalue
    assert "equivalence" in str(wide)


def test_honest_bounds_are_anchored_and_break_down_where_they_say():
    data = block()
    found = fit(data, "y ~ 1", heterogeneity="additive")
    bounds, y = found.honest_bounds(), data.y.unstack()
    gaps = y.loc[:11].mean() - y.loc[12:].mean()
    assert bounds.attrs["estimate"] == pytest.approx(gaps.loc[9:].mean() - gaps.loc[8])
    assert bounds.loc[0].mean() == pytest.approx(bounds.attrs["estimate"])
    assert bounds.lower.is_monotonic_decreasing
    assert found.honest_bounds(bounds.attrs["breakdown"]).lower.item() == pytest.approx(0, abs=1e-8)


def test_the_identified_set_is_that_of_diff_diff():
    """HonestDiD of diff-diff 3.13 gives (0.25, 2.75) for these gaps at M = 1.25."""
    data, gaps = block(t=14, start=11, noise=1e-6), [0.1, -0.4, 0.05, 0.0, 1.0, 1.5, 2.0]
    entity, time = data.index.codes
    data["y"] += (entity < 12) * np.append(np.zeros(7), gaps)[time] - 2 * data["law"]
    found = fit(data, "y ~ 1", heterogeneity="additive")
    bounds = found.honest_bounds(1.25, leads=4, alpha=1 - 1e-6)  # without any margin
    np.testing.assert_allclose(bounds.iloc[0], (0.25, 2.75), atol=1e-4)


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


def test_anticipated_periods_teach_nothing_and_are_shown():
    data = block()
    firm, year = data.index.codes
    early = data.assign(y=data.y + 5 * ((firm < 12) & (year == 8)))
    before, after = (fit(frame, "y ~ 1", anticipation=1) for frame in (data, early))
    assert after.params["ATT"] == pytest.approx(before.params["ATT"])
    change = after.event_study(3).estimate - before.event_study(3).estimate
    np.testing.assert_allclose(change.loc[:0], [0, 0, 5, 0], atol=1e-8)


@pytest.mark.parametrize(("slope", "rank"), [(0.0, 0), (0.6, 1)])
def test_cross_validation_finds_the_rank(slope, rank):
    found = fit(block(80, slope=slope), "y ~ 1", heterogeneity="interactive")
    assert found.tuning.get("factors", 0) == rank


def test_one_table_and_one_plot_hold_every_estimator():
    table = compare_estimators("y ~ 1", block(), treatment="law")
    assert table.params.columns.tolist()[:4] == [
        "TWFE",
        "Additive",
        "Factor model",
        "Nonparametric",
    ]
    np.testing.assert_allclose(table.params.loc["ATT"], 2, atol=0.5)
    assert table.params["TWFE"].item() == pytest.approx(table.params["Additive"].item())
    legend = report.plot_event_study(table).axes[0].get_legend().get_texts()
    assert {"Additive", "Nonparametric"} <= {text.get_text() for text in legend}
    binned = report.plot_event_study(table, window=(-2, 2), bin=True).axes[0].get_legend()
    assert "Callaway-Sant'Anna (no bins or balance)" in [text.get_text() for text in binned.texts]


def test_the_plots_draw_what_the_tables_hold(saved):
    found = fit(staggered())
    observed = report.plot_counterfactual(found, window=(-3, 5)).axes[0].lines[0]
    data = staggered().query("-3 <= since <= 5")
    np.testing.assert_allclose(observed.get_ydata(), data.y.groupby(data.since).mean())
    assert len(report.plot_placebos(saved).axes[0].lines) > 20
    assert report.plot_honest_bounds(saved).axes[0].get_ylabel() == "ATT"
    assert saved.placebos().index.names == ["firm", "year"]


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
