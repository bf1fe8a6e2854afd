"""The default is right on what used to mislead it, or says that it may not be."""

from dataclasses import dataclass

import numpy as np
import pytest
from helpers import (
    FORMULA,
    as_panel,
    assert_same_fit,
    cigarettes,
    grids,
    make_panel,
    two_way_demean,
)
from hypothesis import given
from hypothesis import strategies as st

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import EigenfunctionProxy, RidgeSmoother
from statsmodels_twoway.default.exogenous import _usual_change, exogenous_variables
from statsmodels_twoway.default.start import first_step
from statsmodels_twoway.estimation.orthogonal import Method, fit_orthogonal
from statsmodels_twoway.estimation.problem import Problem
from statsmodels_twoway.models.nonparametric import adaptation_of
from statsmodels_twoway.proxies import PanelArrays, Proxies
from statsmodels_twoway.simulation import simulate

quiet = pytest.mark.filterwarnings("ignore::statsmodels_twoway.exceptions.IdentificationWarning")


@pytest.mark.parametrize("strength", [1, 100])
def test_first_step_follows_its_equations(data, strength):
    def faded(grid, power):
        left, values, right = np.linalg.svd(grid, full_matrices=False)
        return left, values, right, np.minimum(values[6] / values, 1) ** power

    values = [two_way_demean(grid) for grid in grids(data)]
    values[0] += strength * two_way_demean(np.outer(np.sin(np.arange(30)), np.arange(22) % 3))
    instruments = [u * s * kept @ v for u, s, v, kept in (faded(x, 4) for x in values[1:])]
    rows, columns = np.eye(30), np.eye(22)
    fitted, noise = np.inf, 0.0
    for _ in range(4):
        moments = np.array([[np.vdot(z, rows @ v @ columns) for v in values] for z in instruments])
        params = np.linalg.solve(moments[:, 1:], moments[:, 0])
        previous, fitted = fitted, np.tensordot(params, values[1:], 1)
        if np.linalg.norm(fitted - previous) < noise:
            break
        u, s, v, kept = faded(values[0] - fitted, 1)
        noise = s[6]
        rows, columns = (np.eye(len(w)) - w * (1 - kept) @ w.T for w in (u, v.T))
    np.testing.assert_allclose(first_step(PanelArrays.of(np.array(values)), 6), params, rtol=1e-5)


@pytest.mark.parametrize("longer", [0, 1])
def test_proxies_follow_their_equations(longer):
    def weighted(columns, count):
        vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
        return vectors[:, :count] * (values[:count] - values[count] ** 2 / values[:count])

    def own(grid):
        centred, means = two_way_demean(grid), (grid.mean(axis=1) - grid.mean())
        size = min(np.linalg.norm(centred, 2) / np.linalg.norm(means), grid.shape[1] ** 0.5)
        return np.column_stack([size * means, weighted(centred, 4)]) / np.linalg.norm(centred)

    def new(grid, known):
        (u, s, _), (w, d, _) = (np.linalg.svd(two_way_demean(each)) for each in (grid, known))
        loadings, rest = u[:, :4] * s[:4], np.eye(len(w))
        rest -= w[:, :4] * (1 + (d[4] / d[:4]) ** 2) @ w[:, :4].T
        sizes, mix = np.linalg.eigh(loadings.T @ rest @ loadings / s[4] ** 2)
        mix *= 1 - 1 / np.maximum(sizes, 1)
        directions = u[:, :4] * (s[:4] - s[4] ** 2 / s[:4]) / np.linalg.norm(s)
        return np.column_stack([own(grid)[:, 0], directions @ mix])

    values, params = grids(make_panel(50, 20)), np.array([0.7, -0.2])
    arrays = PanelArrays.of(values.swapaxes(1, 2).copy() if longer else values)
    found = EigenfunctionProxy(4).fit(arrays, params)
    residual = values[0] - np.tensordot(params, values[1:], 1)
    long = [own(residual), *(new(x, residual) / 2**0.5 for x in values[1:])]
    short = [own(residual.T), *(own(x.T) / 2**0.5 for x in values[1:])]
    sides = (found.time, found.entity) if longer else (found.entity, found.time)
    for side, columns in zip(sides, (long, short), strict=True):
        np.testing.assert_allclose(
            np.abs(side.values), np.abs(weighted(np.hstack(columns), 4)), atol=1e-9
        )


@quiet
@pytest.mark.parametrize(("design", "rho"), [("factor", 0.5), ("bump", 0.8)])
def test_serial_noise_leaves_no_bias_on_a_long_panel(design, rho):
    errors = []
    for seed in range(6):
        draw = simulate(design, 1500, 30, random_state=seed, rho=rho)
        noise = draw.noise["y"] - 2 * draw.noise["x"]
        for y in (draw.data["y"], draw.data["y"] - 2 * noise):  # the pair cancels most of the noise
            fit = twf.twoway("y ~ x", draw.data.assign(y=y)).fit()
            errors.append((fit.params["x"] - 2) / fit.bse["x"])
    assert abs(np.mean(errors)) < 0.4


@quiet
def test_slopes_that_hide_g_from_the_residual_keep_their_weight():
    """A low slope cancels g in Y − Xβ, so only X shows where such an entity belongs."""
    errors = []
    for seed in range(12):
        rng, draw = np.random.default_rng(seed), simulate("bump", 110, 50, random_state=seed)
        x, slopes = two_way_demean(grids(draw.data, "x")[0]), 0.5 * rng.normal(size=(110, 1))
        rest = draw.heterogeneity.to_numpy() + rng.normal(size=x.shape)
        for own in (slopes, -slopes):
            errors.append(twf.twoway("y ~ x", as_panel(y=own * x + rest, x=x)).fit().params["x"])
    assert abs(np.mean(errors)) < 0.04  # under a standard error


def test_noise_floor_is_one_for_noise_and_zero_for_dummies_and_low_rank():
    rng = np.random.default_rng(0)
    step = 1.0 * (np.arange(30) >= rng.integers(1, 60, (50, 1)))
    shares = rng.normal(size=(50, 3)) @ rng.normal(size=(3, 30))
    values = np.array([step, shares + rng.normal(size=step.shape), step, shares])
    assert [each.floor for each in exogenous_variables(PanelArrays.of(values), 5)] == [1, 0, 0]


@quiet
@pytest.mark.parametrize("options", [{"trend": 2}, {"absorb": "kind"}], ids=str)
@pytest.mark.parametrize("holes", [0.0, 0.1])
def test_known_effects_do_not_make_noise_of_a_dummy(options, holes):
    data = make_panel(60, 30, holes=holes)
    data["law"] = 1.0 * (data.index.codes[1] > 5 + data.index.codes[0] % 35)
    problem = twf.twoway(f"{FORMULA} + law", data, **options)._panel.problem
    whole = problem.net_of_known
    for part in (whole, whole.take(np.arange(50), 0), problem.take(np.arange(25), 1).net_of_known):
        assert [each.floor for each in exogenous_variables(part, 5)] == [1, 1, 0]


@quiet
def test_a_factor_that_is_weak_in_y_leaves_no_bias():
    errors = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        factor, noise = (
            rng.normal(size=(100, 1)) * rng.normal(size=50),
            rng.normal(size=(2, 100, 50)),
        )
        data = as_panel(y=0.1 * factor + noise[0], x=factor + noise[1])
        fits = (twf.twoway("y ~ x", data, bias_correction=flag).fit() for flag in (True, False))
        errors.append([fit.params["x"] for fit in fits])
    guarded, unguarded = np.mean(errors, axis=0)
    assert abs(guarded) < 0.01 < 0.015 < unguarded


@quiet
def test_one_treated_state_is_estimated_better_than_by_fixed_effects_and_covered():
    y, fits = np.log(cigarettes()["sales"]).unstack().to_numpy(), []
    for state in range(46):
        data = as_panel(y=y, x=1.0 * np.outer(np.arange(46) == state, np.arange(30) >= 20))
        fit, plain = (twf.twoway("y ~ x", data, smoother=s).fit() for s in (None, "average"))
        fits.append([fit.params["x"] ** 2, plain.params["x"] ** 2, fit.pvalues["x"] > 0.05])
    own, theirs, coverage = np.mean(fits, axis=0)
    assert own < theirs / 2
    assert coverage >= 0.9


@quiet
def test_the_estimate_stays_within_an_error_as_a_dummy_gains_noise():
    y, rng = np.log(cigarettes()["sales"]).unstack().to_numpy(), np.random.default_rng(0)
    law, noise = 1.0 * (np.arange(30) >= rng.integers(8, 50, (46, 1))), rng.normal(size=y.shape)
    fits = [
        twf.twoway("y ~ x", as_panel(y=y, x=law + s * noise)).fit()
        for s in np.r_[0, np.geomspace(1e-4, 0.1, 25)]
    ]
    params, errors = np.array([[fit.params["x"], fit.bse["x"]] for fit in fits]).T
    assert (np.abs(np.diff(params)) < errors[1:]).all()


@given(st.integers(0, 10**6), st.floats(0.01, 3), st.floats(0, 3))
def test_the_usual_change_is_cut_short_only_where_it_is_enough(seed, enough, trend):
    rng = np.random.default_rng(seed)
    grid, mask = rng.normal(size=(15, 6)) + trend * np.arange(6), rng.random((15, 6)) < 0.9
    quartile = _usual_change(grid, mask, np.inf)
    assert min(_usual_change(grid, mask, enough), enough) == min(quartile, enough)


@dataclass
class ProxiesAt:
    params: np.ndarray

    def fit(self, data, params):
        return EigenfunctionProxy().fit(data, self.params)


@pytest.mark.parametrize("design", ["additive", "main"])
def test_feedback_is_near_the_derivative_that_it_stands_for(design):
    pairs = []
    for seed in range(15):
        problem = Problem.of(
            PanelArrays.of(grids(simulate(design, 60, random_state=seed).data, "yx"))
        )
        methods = (Method(ProxiesAt(np.array([slope])), RidgeSmoother()) for slope in (1.97, 2.03))
        low, high = (fit_orthogonal(problem, method) for method in methods)
        pairs.append(
            [adaptation_of(low).feedback(), (high.estimate.params - low.estimate.params)[0] / 0.06]
        )
    predicted, measured = np.mean(pairs, axis=0)
    assert 0.4 < predicted / measured < 1.5


@pytest.mark.parametrize(("shape", "refreshes"), [((320, 320), 0), ((600, 20), 1)], ids=str)
def test_the_default_refreshes_only_where_that_matters(shape, refreshes):
    draw = simulate("bump", *shape)
    default, *fixed = (twf.twoway("y ~ x", draw.data, refresh=r).fit() for r in (None, 0, 1))
    assert default.tuning["refreshes"] == refreshes
    assert_same_fit(default, fixed[refreshes])
    assert abs(default.params["x"] - fixed[1].params["x"]) < 0.1 * default.bse["x"]


def test_a_subclass_of_the_default_proxy_may_return_less(data):
    class Bare(EigenfunctionProxy):
        def fit(self, data, params):
            found = super().fit(data, params)
            return Proxies(found.entity, found.time)

    fit, default = (twf.twoway(FORMULA, data, proxy=proxy).fit() for proxy in (Bare(), None))
    assert (abs(fit.params - default.params) < default.bse).all()


def test_more_refreshes_do_not_drift_on_a_sparse_panel():
    data, rng = simulate("factor", 600, 40).data, np.random.default_rng(0)
    since = data.index.codes[1] - rng.integers(0, 30, 600)[data.index.codes[0]]
    with pytest.warns(UserWarning, match="short"):
        fits = [
            twf.twoway("y ~ x", data[(since >= 0) & (since < 11)], refresh=r).fit() for r in (1, 5)
        ]
    assert abs(fits[0].params["x"] - fits[1].params["x"]) < 0.2 * fits[0].bse["x"]


@pytest.mark.filterwarnings("ignore::statsmodels_twoway.exceptions.TwoWayWarning")
def test_holes_raise_the_weights_and_so_lower_the_bias(monkeypatch):
    def bias():
        draws = (simulate("radial", 100, random_state=seed) for seed in range(6))
        fits = (twf.twoway("y ~ x", d.data.sample(frac=0.3, random_state=0)).fit() for d in draws)
        return np.mean([fit.params["x"] - 2 for fit in fits])

    boosted = bias()
    monkeypatch.setattr("statsmodels_twoway.default.pruning._boost_for_holes", lambda *given: 1.0)
    assert 0 < boosted < 0.8 * bias()
