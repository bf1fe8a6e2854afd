from itertools import combinations

import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.api as sm
from helpers import (
    FORMULA,
    assert_same_fit,
    grids,
    make_panel,
    naive_residual,
    naive_weights,
    net,
    ols,
    two_way_demean,
)
from linearmodels import PanelOLS

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import KernelSmoother
from statsmodels_twoway.covariance.clustering import _two_way_with_floor
from statsmodels_twoway.covariance.matrices import clear_excess
from statsmodels_twoway.exceptions import CovarianceWarning

EFFECTS = FORMULA + " + EntityEffects + TimeEffects"


def regions(data):
    return pd.Series(data.index.get_level_values("firm") % 7, data.index)


@pytest.mark.parametrize("holes", [0.0, 0.25])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "unadjusted"},
        {"cov_type": "robust"},
        {"cov_type": "robust", "debiased": False},
        {"cov_type": "clustered", "cluster_entity": True},
        {"cov_type": "clustered", "cluster_time": True},
        {"cov_type": "clustered", "cluster_entity": True, "cluster_time": True},
        {"cov_type": "clustered", "clusters": regions},
        {"cov_type": "clustered", "clusters": regions, "cluster_time": True},
        {"cov_type": "kernel"},
        {"cov_type": "kernel", "kernel": "parzen", "bandwidth": 4},
        {"cov_type": "kernel", "kernel": "qs", "bandwidth": 3},
    ],
)
def test_plain_averaging_equals_panel_ols(holes, weighted, options):
    data = make_panel(holes=holes)
    options = {key: value(data) if callable(value) else value for key, value in options.items()}
    weights = data["w"] if weighted else None
    theirs = PanelOLS.from_formula(EFFECTS, data, weights=weights).fit(**options)
    for ours in (
        twf.twoway(FORMULA, data, smoother="average", weights=weights),
        twf.interactive_fe(FORMULA, data, n_factors=0, weights=weights),
    ):
        fit = ours.fit(df_correction="trace", **options)
        np.testing.assert_allclose(fit.params, theirs.params, rtol=1e-9)
        np.testing.assert_allclose(fit.cov, theirs.cov, rtol=1e-7)
        np.testing.assert_allclose(fit.resid, theirs.idiosyncratic.iloc[:, 0], atol=1e-7)
        assert fit.df_resid == pytest.approx(theirs.df_resid)


class Naive:
    """A kernel fit on 9 entities, with its sandwich written out."""

    def __init__(self):
        self.data = make_panel(9, 20)
        values = grids(self.data)
        sides = [naive_weights(values.mean(axis=axis).T, 1.5) for axis in (2, 1)]
        residuals = np.array([naive_residual(grid, *sides) for grid in values])
        self.traces = [np.trace(side) for side in sides]
        self.scores = residuals[1:] * net(residuals, ols(residuals))
        self.bread = np.linalg.inv(np.einsum("kit,lit->kl", residuals[1:], residuals[1:]))

    def sandwich(self, weight):
        meat = sum(
            weight(i, t, j, s) * np.outer(self.scores[:, i, t], self.scores[:, j, s])
            for i, t, j, s in np.ndindex(9, 20, 9, 20)
        )
        return self.bread @ meat @ self.bread

    def fit(self, **options):
        model = twf.twoway(FORMULA, self.data, proxy="moments", smoother=KernelSmoother(1.5))
        return model.fit(debiased=False, **options)


@pytest.fixture(scope="module")
def naive():
    return Naive()


def test_directional_correction(naive):
    a, c = 9 / (9 - naive.traces[0]), 20 / (20 - naive.traces[1])
    expected = naive.sandwich(
        lambda i, t, j, s: a * (i == j) + c * (t == s) - a * c * (i == j and t == s)
    )
    np.testing.assert_allclose(naive.fit(df_correction="directional").cov, expected)


@pytest.mark.parametrize("regressor", ["x1", "x2"])
def test_adaptive_correction_lets_no_direction_lower_a_variance(naive, regressor):
    cell, entity, time = (
        naive.fit(**options).cov.loc[[regressor], [regressor]].to_numpy()
        for options in ({"cov_type": "robust"}, {"cluster_entity": True}, {"cluster_time": True})
    )
    for overlap in (cell, 0.1 * cell, 10 * cell):
        found = _two_way_with_floor([entity, time], [30, 22], overlap)[0]
        np.testing.assert_allclose(found, np.max([entity + time - overlap, entity, time]))


def test_the_floor_adds_no_more_to_ten_coefficients_than_to_one():
    rng = np.random.default_rng(0)

    def bias(count):
        sums = rng.normal(size=(400, 30, count))
        added = [clear_excess(s.T @ s / 30, np.eye(count), 30)[0, 0] for s in sums]
        return np.mean(added)

    assert bias(10) < bias(1) < 0.15


def test_shocks_that_one_of_many_regressors_shares_by_period_are_counted():
    sums = np.random.default_rng(0).normal(size=(200, 30, 10)) * np.append(2.0, np.ones(9))
    added = [clear_excess(s.T @ s / 30, np.eye(10), 30)[0, 0] for s in sums]
    assert np.mean(added) == pytest.approx(3, rel=0.15)


def test_cs_hac_averages_the_partial_sums_of_all_subsets(naive):
    subsets = list(combinations(range(9), 3))
    together = np.array(
        [[sum(i in s and j in s for s in subsets) for j in range(9)] for i in range(9)]
    )
    together = together / len(subsets) * 9 / 3
    expected = naive.sandwich(lambda i, t, j, s: together[i, j] * max(1 - abs(t - s) / 3, 0))
    np.testing.assert_allclose(naive.fit(cov_type="cs-hac", df_correction="none").cov, expected)


def test_the_papers_three_corrections(data):
    model = twf.twoway(FORMULA, data, preset="paper")
    plain = model.fit(df_correction="none")
    entity, time = plain.effective_df
    sides = plain.entity_proxies, plain.time_proxies
    wide = [1.5 * np.trace(naive_weights(side.to_numpy(), (25 / 22) ** 0.5)) for side in sides]
    wide = np.maximum(wide, [1.5 * entity, 1.5 * time])
    cells_left = {
        "rank": (30 - 3) * (22 - 3),
        "trace": (30 - entity) * (22 - time),
        "wide": (30 - min(wide[0], 15)) * (22 - min(wide[1], 11)),
    }
    for name, left in cells_left.items():
        np.testing.assert_allclose(model.fit(df_correction=name).cov, plain.cov * 660 / left)
    assert_same_fit(model.fit(), model.fit("cs-hac", df_correction="wide"))


def test_spellings_of_both_libraries_agree(data):
    model = twf.twoway(FORMULA, data.assign(name=[f"é{i}" for i in data.index.codes[0]]))
    firms = data.index.get_level_values("firm")
    pairs = [
        ({"cov_type": "HC1"}, {"cov_type": "heteroskedastic"}),
        ({"cov_type": "nonrobust"}, {"cov_type": "unadjusted"}),
        ({"cov_type": "cluster", "cov_kwds": {"groups": firms}}, {"cluster_entity": True}),
        ({"clusters": "name"}, {"cluster_entity": True, "cluster_time": False}),
        ({"clusters": ["firm", "year"]}, {}),
        (
            {"cov_type": "hac-groupsum", "cov_kwds": {"maxlags": 3}},
            {"cov_type": "kernel", "bandwidth": 3},
        ),
    ]
    for first, second in pairs:
        assert_same_fit(model.fit(**first), model.fit(**second))


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + z"])
def test_a_negative_two_way_variance_is_repaired(formula):
    # Scores that cancel along every row and column make V_entity + V_time − V_cell negative.
    index = pd.MultiIndex.from_product([range(16), range(16)], names=["i", "t"])
    i, t = index.codes
    x, error = (-1.0) ** (i + t), (-1.0) ** (i // 2 + t // 2)
    z = np.random.default_rng(0).normal(size=256)
    data = pd.DataFrame({"y": x + error, "x": x, "z": z}, index)
    model = twf.twoway(formula, data, smoother="average")
    with pytest.warns(CovarianceWarning, match="repaired"):
        fit = model.fit()
    assert (fit.bse >= model.fit("robust").bse * (1 - 1e-12)).all()
    assert np.linalg.eigvalsh(fit.cov).min() > 0
    assert "repaired" in str(fit.summary)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"cov_type": "clusterd"}, ValueError, "Did you mean 'clustered'"),
        ({"cluster_entitiy": True}, TypeError, "Did you mean 'cluster_entity'"),
        ({"cov_type": "robust", "cluster_entity": True}, ValueError, "does not apply"),
        ({"cov_type": "kernel", "bandwidth": 22}, ValueError, "0 to 21"),
        ({"clusters": np.ones(660)}, ValueError, "two clusters"),
        ({"clusters": np.ones(7)}, ValueError, "660 rows"),
        ({"clusters": np.append(np.nan, np.arange(659))}, ValueError, "missing in 1 row"),
        ({"clusters": ["kind", "firm", "year"]}, ValueError, "two-way"),
    ],
)
def test_bad_options_are_refused(data, options, error, message):
    with pytest.raises(error, match=message):
        twf.twoway(FORMULA, data).fit(**options)


@pytest.mark.parametrize("gaps", [False, True])
def test_driscoll_kraay_equals_statsmodels_with_gaps_in_the_calendar(data, gaps):
    flat = data.reset_index()
    flat["year"] = (flat["year"] - 1990).map(lambda t: t // 2 * 20 + t % 2 if gaps else t)
    model = twf.twoway(FORMULA, flat, index=("firm", "year"), smoother="average")
    options = {"df_correction": "none", "debiased": False, "maxlags": 3, "time": flat["year"]}
    y, *x = (two_way_demean(grid).ravel() for grid in grids(data))
    own = {"time": flat["year"].to_numpy(), "maxlags": 3, "use_correction": False}
    theirs = sm.OLS(y, np.transpose(x)).fit(cov_type="hac-groupsum", cov_kwds=own)
    np.testing.assert_allclose(model.fit("hac-groupsum", **options).bse, theirs.bse)
    with pytest.raises(ValueError, match="time= differs"):
        model.fit("hac-groupsum", time=flat["year"] // 5)


def test_a_fractional_bandwidth_is_read_as_panel_ols_reads_it(data):
    theirs = PanelOLS.from_formula(EFFECTS, data).fit(cov_type="kernel", bandwidth=2.5)
    model = twf.twoway(FORMULA, data, smoother="average")
    fit = model.fit("kernel", bandwidth=2.5, df_correction="trace")
    np.testing.assert_allclose(fit.bse, theirs.std_errors)


@pytest.mark.parametrize("options", [{"cov_type": "driscoll-kraay"}, {"cluster_time": True}])
def test_errors_by_period_warn_about_a_dummy_for_one_period(data, options):
    with pytest.warns(CovarianceWarning, match="One period holds.*cluster_entity"):
        twf.twoway("y ~ x1 + I((firm < 15) * (year == 2000) * 1)", data).fit(**options)


def plain(formula, data, **options):
    return twf.twoway(formula, data, smoother="average", **options)


@pytest.mark.parametrize("clusters", ["firm", "state"])
def test_fixest_errors_with_state_by_year_effects(holey, clusters):
    flat = holey.reset_index().eval("state = firm // 5").eval("cell = 10000 * state + year")
    ours = plain(FORMULA, flat, index=("firm", "year"), absorb="state:year")
    theirs = pyfixest.feols(FORMULA + " | firm + year + cell", flat, {"CRV1": clusters})
    fit = ours.fit(clusters=clusters, df_correction="fixest")
    np.testing.assert_allclose(fit.bse, theirs.se(), rtol=1e-4)


def test_fixest_does_not_count_effects_that_are_nested_in_the_clusters():
    index = pd.MultiIndex.from_product([range(9), range(9), range(4)], names=["o", "m", "year"])
    data = index.to_frame(index=False).eval("pair = 9 * o + m")
    data[["y", "x"]] = np.random.default_rng(0).normal(size=(len(data), 2))
    flows = {"index": ["o", "m"], "ordered": False, "repeated": True, "absorb": ["year", "pair"]}
    first, second = (
        twf.twoway("y ~ x", data, smoother="average", **layout).fit(
            clusters="pair", df_correction="fixest"
        )
        for layout in (flows, {"index": ["pair", "year"]})
    )
    assert first.bse["x"] == pytest.approx(second.bse["x"], rel=0.04)
