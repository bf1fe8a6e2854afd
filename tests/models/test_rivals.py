import numpy as np
import pytest
from helpers import FORMULA, assert_same_fit, grids, make_panel, net, two_way_demean
from linearmodels import PanelOLS

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import datasets
from statsmodels_twoway.exceptions import (
    CovarianceWarning,
    DroppedDataWarning,
    IdentificationWarning,
)
from statsmodels_twoway.simulation import simulate


@pytest.mark.parametrize(
    ("effects", "terms"), [("entity", "EntityEffects"), ("time", "TimeEffects"), ("none", "1")]
)
def test_no_factors_is_panel_ols(holey, effects, terms):
    theirs = PanelOLS.from_formula(f"y ~ {terms} + x1 + x2", holey).fit(cov_type="robust")
    fit = twf.interactive_fe(FORMULA, holey, n_factors=0, effects=effects).fit("robust")
    np.testing.assert_allclose(fit.params, theirs.params)
    np.testing.assert_allclose(fit.bse, theirs.std_errors)


def test_factors_and_loadings_rebuild_the_interactive_part(data):
    fit = twf.interactive_fe(FORMULA, data, n_factors=2).fit()
    np.testing.assert_allclose(fit.factors.T @ fit.factors / 22, np.eye(2), atol=1e-10)
    common = two_way_demean(fit.heterogeneity.to_numpy())
    np.testing.assert_allclose(fit.loadings @ fit.factors.T, common, atol=1e-8)
    assert (fit.loadings.index.name, fit.factors.index[0]) == ("firm", 1990)


def test_errors_are_those_of_a_regression_on_factors_and_loadings(data):
    fit = twf.interactive_fe(FORMULA, data, n_factors=2).fit("unadjusted")
    controls = np.hstack(
        [
            np.kron(np.eye(30), fit.factors.assign(one=1.0)),
            np.kron(fit.loadings.assign(one=1.0), np.eye(22)),
        ]
    )
    x = data[["x1", "x2"]].to_numpy()
    x = x - controls @ np.linalg.lstsq(controls, x, rcond=1e-10)[0]
    df = 660 - 2 - np.linalg.matrix_rank(controls, 1e-8)
    np.testing.assert_allclose(fit.cov, fit.resid @ fit.resid / df * np.linalg.inv(x.T @ x))


@pytest.mark.parametrize("holes", [None, "random"])
@pytest.mark.parametrize(("design", "rank"), [("additive", 0), ("factor", 2)])
def test_the_default_rule_mostly_finds_the_rank(design, rank, holes):
    draws = [simulate(design, 60, holes=holes, random_state=seed) for seed in range(10)]
    fits = [twf.interactive_fe(draw.formula, draw.data).fit() for draw in draws]
    assert sum(fit.n_factors == rank for fit in fits) >= 7
    assert all(fit.converged and abs(fit.params["x"] - 2) < 0.08 for fit in fits)


def test_whole_weights_repeat_entities(data):
    twice = data.loc[:9].rename(lambda firm: firm + 100, level=0)
    weights = 1.0 + (data.index.get_level_values("firm") < 10)
    repeated = data.combine_first(twice)
    for build in (lambda *a, **k: twf.interactive_fe(*a, n_factors=2, **k), twf.cce):
        weighted = build(FORMULA, data, weights=weights).fit()
        np.testing.assert_allclose(
            weighted.params, build(FORMULA, repeated).fit().params, atol=1e-5
        )


@pytest.mark.filterwarnings("ignore:Dropped 1 entity")
def test_holes_are_anchored_when_least_squares_has_no_minimum():
    formula = "np.log(rgdpna) ~ np.log(rnna) + np.log(emp)"
    with pytest.warns(IdentificationWarning, match="no minimum"):
        fit = twf.interactive_fe(formula, datasets.load_pwt(balanced=False), n_factors=6).fit()
    assert fit.converged
    assert fit.heterogeneity.abs().max().max() < 20


def test_a_search_that_stops_early_is_refused(data):
    with pytest.raises(ValueError, match=r"did not converge.*max_iter"):
        twf.interactive_fe(FORMULA, data, n_factors=3, max_iter=1).fit()
    assert twf.interactive_fe(FORMULA, data, n_factors=3, max_iter=500).fit().converged


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"n_factors": 21}, "at most 19"),
        (FORMULA, {"n_factors": -1}, "at least 0"),
        (FORMULA, {"n_factors": "onatsky"}, "Did you mean 'onatski'"),
        (FORMULA, {"effects": "two-way"}, "Did you mean 'twoway'"),
        (FORMULA, {"bias_correction": True, "weights": "w"}, "bias_correction=False"),
        (FORMULA + " + TimeEffects", {"effects": "entity"}, "Change one"),
    ],
)
def test_bad_interactive_options_are_refused(data, formula, options, message):
    with pytest.raises(ValueError, match=message):
        twf.interactive_fe(formula, data, **options)


def test_cce_equals_its_definition(data):
    values = grids(data)
    controls = np.column_stack([np.ones(22), *values.mean(axis=1)])
    rest = values @ (np.eye(22) - controls @ np.linalg.pinv(controls, 1e-10))
    slopes = np.array(
        [np.linalg.lstsq(rest[1:, i].T, rest[0, i], rcond=1e-10)[0] for i in range(30)]
    )
    mean_group = twf.cce(FORMULA, data, estimator="mean-group").fit()
    np.testing.assert_allclose(mean_group.entity_params, slopes)
    np.testing.assert_allclose(mean_group.cov, np.cov(slopes.T) / 30)
    pooled = twf.cce(FORMULA, data).fit()
    np.testing.assert_allclose(pooled.resid.unstack(), net(rest, pooled.params), atol=1e-10)
    np.testing.assert_allclose(np.tensordot(rest[1:], pooled.resid.unstack(), 2), 0, atol=1e-8)


def test_cce_says_when_entities_lack_slopes_of_their_own(data):
    data.loc[[0, 1], "x2"] = 0.0
    with pytest.warns(CovarianceWarning, match="2 entities"):
        fit = twf.cce(FORMULA, data).fit()
    assert_same_fit(fit, twf.cce(FORMULA, data).fit(cluster_entity=True))
    with pytest.warns(DroppedDataWarning, match="2 entities"):
        fit = twf.cce(FORMULA, data, estimator="mean-group").fit()
    np.testing.assert_allclose(fit.params, fit.entity_params.iloc[2:].mean())


def test_cce_needs_more_periods_than_controls():
    with pytest.raises(ValueError, match="too small"):
        twf.cce(FORMULA, make_panel(30, 4)).fit()


@pytest.mark.filterwarnings("ignore::statsmodels_twoway.exceptions.TwoWayWarning")
@pytest.mark.parametrize("seed", range(6))
def test_rounding_does_not_decide_which_entities_enter_the_mean_group(seed):
    data = make_panel(seed=seed)
    firm, year = data.index.codes
    data = data[(firm > 2) | (year < 2 + firm)]
    disturbed = data.assign(x1=data.x1 * 1e6 * (1 + 1e-15 * np.cos(np.arange(len(data)))))
    first, second = (
        twf.cce("y ~ x1 + x2", each, estimator="mean-group").fit() for each in (data, disturbed)
    )
    assert len(first.entity_params.dropna()) == 27
    np.testing.assert_allclose(first.params, second.params * [1e6, 1], rtol=1e-7)
