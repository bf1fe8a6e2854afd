"""The default's errors allow for what its residuals do not show."""

import numpy as np
import pytest
from helpers import FORMULA, as_panel, cigarettes

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway.covariance.allowances import Allowances
from statsmodels_twoway.moment.data import PanelArrays, Problem
from statsmodels_twoway.moment.estimate import EffectiveDF, Estimate

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_twoway.exceptions.TwoWayWarning")


def with_laws():
    y, rng = np.log(cigarettes()["sales"]).unstack().to_numpy(), np.random.default_rng(0)
    first, second = 1.0 * (np.arange(30) >= rng.integers(8, 50, (2, 46, 1)))
    return as_panel(y=y, x1=first, x2=second)


@pytest.mark.parametrize("holes", [0.0, 0.1, 0.6])
def test_the_move_of_a_fit_that_starts_from_itself_is_added_to_the_covariance(monkeypatch, holes):
    data = with_laws().sample(frac=1 - holes, random_state=0)
    fit = twf.twoway(FORMULA, data).fit()
    monkeypatch.setattr("statsmodels_twoway.covariance.allowances._drift", lambda *given: None)
    without = twf.twoway(FORMULA, data).fit()
    for name in ("FirstStep.slopes", "refreshed_slopes"):
        target = f"statsmodels_twoway.proxies.eigenfunction.{name}"
        monkeypatch.setattr(target, lambda *given: fit.params.to_numpy())
    move = twf.twoway(FORMULA, data).fit().params - fit.params
    assert (abs(move) > 1e-3 * fit.bse).all()
    leeway = 0.2 if holes else 1e-3  # with holes, a whole fit makes two passes and the restart one
    np.testing.assert_allclose(
        fit.cov - without.cov, np.outer(move, move), atol=leeway * move @ move
    )


def test_regressors_with_noise_need_no_restart(monkeypatch, data):
    monkeypatch.setattr(
        "statsmodels_twoway.covariance.allowances.restarted",
        lambda *given: pytest.fail("It was restarted."),
    )
    assert (twf.twoway(FORMULA, data).fit().bse > 0).all()


def test_a_single_treated_cluster_borrows_the_residuals_of_the_others():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(20, 9)) * (np.arange(20) < 1)[:, None], rng.normal(size=(20, 9))
    slope = np.vdot(x, y) / np.vdot(x, x)
    problem, resid = Problem.of(PanelArrays.of(np.array([y, x]))), y - slope * x
    estimate = Estimate(problem, np.array([slope]), x[None], resid, 0 * y, EffectiveDF(0, 0))
    placebo_slopes = resid @ x[0] / np.vdot(x, x)
    found = Allowances().cluster_matrix(estimate, 0, None)[0]
    assert found[0, 0] == pytest.approx(np.mean(placebo_slopes**2))


@pytest.mark.parametrize(("spread", "least", "most"), [(0.0, 1.0, 1.002), (1.0, 1.015, 1.2)])
@pytest.mark.parametrize("by_period", [False, True])
def test_shocks_that_a_cluster_shares_raise_the_feedback(
    monkeypatch, spread, least, most, by_period
):
    rng, state = np.random.default_rng(0), np.arange(240) // 8
    y, x = spread * rng.normal(size=(2, 30, 25))[:, state] + rng.normal(size=(2, 240, 25))
    data = as_panel(y=y, x=x, state=state[:, None])
    model = twf.twoway("y ~ x", data.swaplevel() if by_period else data)
    counted = model.fit(clusters="state").bse["x"]
    monkeypatch.setattr("statsmodels_twoway.covariance.sandwich.design_effect", lambda *given: 1)
    assert least <= counted / model.fit(clusters="state").bse["x"] < most
