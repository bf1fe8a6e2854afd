"""Lagged outcomes in every model, and the other corrections of interactive fixed effects."""

import numpy as np
import pytest
from helpers import as_panel, assert_same_fit, grids, two_way_demean
from scipy.optimize import brentq, minimize_scalar
from scipy.signal import lfilter

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway.exceptions import IdentificationWarning, TwoWayWarning
from statsmodels_twoway.simulation import simulate


def autoregression(rho, n_entities=100, n_periods=50, seed=0, design="bump"):
    draw = simulate(design, n_entities, n_periods + 40, random_state=seed)
    shocks = draw.heterogeneity.to_numpy() + np.random.default_rng([seed, 1]).normal(
        size=(n_entities, n_periods + 40)
    )
    return as_panel(y=lfilter([1], [1, -rho], shocks, axis=1)[:, 39:])


@pytest.mark.parametrize("holes", [0.0, 0.05])
def test_the_default_corrects_for_a_lagged_outcome(holes, recwarn):
    panels = [
        autoregression(0.6, seed=seed).sample(frac=1 - holes, random_state=0) for seed in range(6)
    ]
    fits = [twf.twoway("y ~ lag(y)", data).fit() for data in panels]
    assert np.mean([fit.params.iloc[0] for fit in fits]) == pytest.approx(0.6, abs=0.02)
    assert all(fit.tuning["correction"][0] > 0.01 for fit in fits)
    assert not recwarn.list


def test_a_lag_made_by_hand_is_recognised():
    data = autoregression(0.6)
    data["before"] = data.groupby("i").y.shift()
    assert_same_fit(*(twf.twoway(f"y ~ {term}", data).fit() for term in ("lag(y)", "before")))


@pytest.mark.parametrize("options", [{"preset": "paper"}, {"smoother": "average"}])
def test_an_estimator_that_is_named_stays_as_it_is_and_warns(options):
    with pytest.warns(IdentificationWarning, match="the estimate is not usable"):
        twf.twoway("y ~ lag(y)", autoregression(0.6), **options).fit()


def test_with_entity_effects_alone_the_correction_solves_nickells_equation():
    data = autoregression(0.5, design="additive")
    (y,), size = grids(data, "y"), 50
    now, before = two_way_demean(y[:, 1:]), two_way_demean(y[:, :-1])

    def moment(rho):
        errors = now - rho * before
        trace = -sum((size - lag) * rho ** (lag - 1) for lag in range(1, size)) / size
        return np.vdot(before, errors) - np.vdot(errors, errors) / (size - 1) * trace

    fit = twf.interactive_fe("y ~ lag(y)", data, n_factors=0, bias_correction="dynamic").fit()
    assert fit.params.iloc[0] == pytest.approx(brentq(moment, 0, 0.9))


def test_moon_and_weidner_follows_its_equations():
    data = simulate("factor", 30, 24, rho=0.5).data
    options = {"n_factors": 2, "effects": "none"}
    plain = twf.interactive_fe("y ~ 0 + x", data, **options).fit()
    fit = twf.interactive_fe(
        "y ~ 0 + x", data, bias_correction="dynamic", bandwidth=2, **options
    ).fit()
    (x,), e, loadings, f = (
        grids(data, "x"),
        plain.resid.unstack().to_numpy(),
        plain.loadings.to_numpy(),
        plain.factors.to_numpy(),
    )
    left, right = (np.eye(len(a)) - a @ np.linalg.pinv(a) for a in (loadings, f))
    g, ahead = (
        np.linalg.pinv(loadings).T @ np.linalg.pinv(f),
        np.arange(24) - np.arange(24)[:, None],
    )
    terms = [
        np.sum((np.eye(24) - right) * (e.T @ x) * ((ahead > 0) & (ahead <= 2))),
        np.trace(x.T @ left @ np.diag(np.diag(e @ e.T)) @ g),
        np.trace((e.T @ e) * (abs(ahead) <= 2) @ right @ x.T @ g),
    ]
    expected = plain.params["x"] + sum(terms) / np.sum((left @ x @ right) ** 2)
    assert fit.params["x"] == pytest.approx(expected)


def test_armstrong_weidner_and_zeleneev_follows_its_equations():
    data = simulate("factor", 40, 30).data
    y, x = map(two_way_demean, grids(data, "yx"))
    u, s, v = np.linalg.svd(x, full_matrices=False)

    def weights(cap):
        return u * np.minimum(s, cap) @ v / (np.minimum(s, cap) @ s)

    def loss(cap):
        return (4 * (40**0.5 + 30**0.5) * np.linalg.norm(weights(cap), 2)) ** 2 + np.sum(
            weights(cap) ** 2
        )

    a = weights(minimize_scalar(loss, bounds=(1e-3, s[0]), options={"xatol": 1e-9}).x)
    plain = twf.interactive_fe("y ~ x", data, n_factors=2).fit()
    first = plain.params["x"] + np.vdot(a, plain.resid.unstack())
    left, values, right = np.linalg.svd(y - first * x, full_matrices=False)
    rest = left[:, 2:] * values[2:] @ right[2:]
    error, bound = np.linalg.norm(a * rest), 2 * 2 * values[2] * np.linalg.norm(a, 2)
    fit = twf.interactive_fe("y ~ x", data, n_factors=2, bias_correction="weak-factors").fit()
    expected = first + np.vdot(a, rest) + np.array([-1, 1]) * (bound + 1.959964 * error)
    np.testing.assert_allclose(fit.conf_int().loc["x"], expected, rtol=1e-5)
    with pytest.warns(TwoWayWarning, match="ignores the bias"):
        fit.t_test("x")


def test_bias_aware_weights_ignore_the_other_regressors(data):
    fits = [
        twf.interactive_fe("y ~ x1 + x2", frame, n_factors=2, bias_correction="weak-factors").fit()
        for frame in (data, data.assign(y=data.y + 3 * data.x2))
    ]
    np.testing.assert_allclose(fits[1].params - fits[0].params, [0, 3], atol=1e-5)


def test_cce_with_lagged_means_equals_a_regression_for_each_entity():
    data = autoregression(0.5, 12, 30)
    data["x"] = np.random.default_rng(0).normal(size=len(data))
    with pytest.warns(IdentificationWarning, match="lagged outcome"):
        fit = twf.cce("y ~ lag(y) + x", data, estimator="mean-group", mean_lags=2).fit()
    y, x = grids(data, "yx")
    means = [grid.mean(axis=0)[3 - lag : 31 - lag] for grid in (y, x) for lag in range(3)]
    slopes = [
        np.linalg.lstsq(
            np.column_stack([y[i, 2:-1], x[i, 3:], np.ones(28), *means]), y[i, 3:], rcond=None
        )[0][:2]
        for i in range(12)
    ]
    np.testing.assert_allclose(fit.params, np.mean(slopes, axis=0))
    assert fit.nobs == 12 * 28


def test_the_rank_rule_warns_when_outliers_hide_the_factors():
    data = simulate("factor", 60, 40).data
    assert not twf.interactive_fe("y ~ x", data).fit().notes
    data.iloc[np.random.default_rng(0).choice(2400, 25), 0] += 80
    with pytest.warns(IdentificationWarning, match="factors are left in the residuals"):
        twf.interactive_fe("y ~ x", data).fit()


def test_joint_steps_on_spells_reach_the_minimum_of_alternating_regressions(monkeypatch):
    data, rng = simulate("factor", 600, 30, rank=1).data, np.random.default_rng(0)
    since = data.index.codes[1] - rng.integers(0, 17, 600)[data.index.codes[0]]
    model = twf.interactive_fe("y ~ x", data[(since >= 0) & (since < 14)], n_factors=1)
    joint = model.fit()
    monkeypatch.setattr(
        "statsmodels_twoway.linalg.factor_objective.WeightedProfile.has_spells", False
    )
    assert abs(model.fit().params["x"] - joint.params["x"]) < 0.1 * joint.bse["x"]
