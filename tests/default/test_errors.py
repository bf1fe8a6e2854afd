"""The default's errors allow for what its residuals do not show."""

from dataclasses import replace
from functools import partial

import joblib
import numpy as np
import pytest
from helpers import FORMULA, as_panel, cigarettes, make_panel

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway.default import restarts
from statsmodels_twoway.estimation.data import PanelArrays
from statsmodels_twoway.estimation.estimate import EffectiveDF, Estimate
from statsmodels_twoway.estimation.problem import Problem
from statsmodels_twoway.inference.allowances import Allowances
from statsmodels_twoway.simulation import simulate

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_twoway.exceptions.TwoWayWarning")


def with_laws():
    y, rng = np.log(cigarettes()["sales"]).unstack().to_numpy(), np.random.default_rng(0)
    first, second = 1.0 * (np.arange(30) >= rng.integers(8, 50, (2, 46, 1)))
    return as_panel(y=y, x1=first, x2=second)


@pytest.mark.parametrize("holes", [0.0, 0.1, 0.6])
def test_the_move_of_a_fit_that_starts_from_itself_is_added_to_the_covariance(monkeypatch, holes):
    data = with_laws().sample(frac=1 - holes, random_state=0)
    fit = twf.twoway(FORMULA, data).fit()
    monkeypatch.setattr("statsmodels_twoway.default.allowances.drift", lambda *given: None)
    without = twf.twoway(FORMULA, data).fit()
    for name in ("first_step", "refreshed_slopes"):
        monkeypatch.setattr(
            f"statsmodels_twoway.default.fit.{name}", lambda *given: fit.params.to_numpy()
        )
    move = twf.twoway(FORMULA, data).fit().params - fit.params
    assert (abs(move) > 1e-3 * fit.bse).all()
    np.testing.assert_allclose(fit.cov - without.cov, np.outer(move, move), rtol=1e-3)


def test_regressors_with_noise_need_no_restart(monkeypatch, data):
    monkeypatch.setattr(restarts, "restart", lambda *given: pytest.fail("It was restarted."))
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
    monkeypatch.setattr("statsmodels_twoway.inference.covariance.design_effect", lambda *given: 1)
    assert least <= counted / model.fit(clusters="state").bse["x"] < most


@pytest.mark.parametrize(("kind", "reps"), [("jackknife", None), ("bootstrap", 40)])
def test_one_step_refits_have_the_spread_of_whole_ones_in_any_units_or_order(kind, reps):
    data = make_panel(60, 40)
    quick, whole = (
        twf.twoway(FORMULA, data, refresh=refresh).fit(kind, reps=reps).bse for refresh in (None, 1)
    )
    assert 1e-6 < abs(quick / whole - 1).max() < 0.06
    scaled = twf.twoway(FORMULA, data.assign(x1=-1e9 * data.x2, x2=1e-9 * data.x1))
    np.testing.assert_allclose(scaled.fit(kind, reps=reps).bse * [1e9, 1e-9], quick[::-1], 1e-5)


@pytest.mark.parametrize(("shape", "passes"), [((700, 30), 1), ((320, 300), 0)])
def test_refits_from_the_whole_samples_spectra_and_landmarks_keep_the_spread(shape, passes):
    draw = simulate("main", *shape)
    model = partial(twf.twoway, draw.formula, draw.data)
    quick, whole = (model(refresh=r).fit("bootstrap", reps=40).bse["x"] for r in (None, passes))
    assert 1e-6 < abs(quick / whole - 1) < 0.1
    with joblib.parallel_config("threading"):
        assert model().fit("bootstrap", reps=40, n_jobs=2).bse["x"] == quick


@pytest.mark.parametrize("shape", [(40, 30), (12, 90)])
def test_cross_products_alone_give_the_step_that_residuals_do(shape):
    data = make_panel(*shape)
    model = twf.twoway(FORMULA, data.assign(y=data.y + 1e6, x1=data.x1 - 1e6))
    given = model._fitter.plan.default, np.array([1.0, -0.4]), model._panel.problem
    quick, whole = restarts._restart_for_slopes(*given), restarts.restart(*given)
    np.testing.assert_allclose(quick.params, whole.params, rtol=1e-8)
    np.testing.assert_allclose(quick.gram, whole.gram, rtol=1e-8)


def test_one_step_undoes_the_pull_of_its_start(monkeypatch, data):
    outcome = twf.twoway(FORMULA, data).fit()._results._findings
    estimate, pull = outcome.estimate, np.array([[0.08, 0.04], [-0.02, 0.1]])

    def linear_pass(method, start, problem):
        goal = estimate.params if problem is estimate.problem else np.array([5.0, 7.0])
        return replace(estimate, params=goal + pull @ (start - goal))

    def run(estimators):
        return np.array([estimator(estimate.problem).params for estimator in estimators])

    monkeypatch.setattr(restarts, "_restart_for_slopes", linear_pass)
    part = estimate.problem.take(np.arange(10), 0)
    np.testing.assert_allclose(outcome.shortcut(run)(part).params, [5.0, 7.0])
    pull *= 3
    assert outcome.shortcut(run) is None
    pull[:] = np.diag([0.1, -0.1])
    assert outcome.shortcut(run) is None


@pytest.mark.parametrize(
    ("data", "options"),
    [(with_laws, {}), (lambda: make_panel(holes=0.1), {}), (make_panel, {"weights": "w"})],
    ids=["dummies", "holes", "weights"],
)
def test_refits_are_whole_where_the_first_step_may_matter(data, options):
    models = (twf.twoway(FORMULA, data(), refresh=refresh, **options) for refresh in (None, 1))
    np.testing.assert_array_equal(*(model.fit("bootstrap", reps=20).cov for model in models))
