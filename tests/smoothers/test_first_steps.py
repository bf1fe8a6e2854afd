"""A first step for each variable, and the paper's pairings of proxies and smoothers."""

import itertools
import pickle

import numpy as np
import pytest
from helpers import FORMULA, additive_means, as_panel, assert_same_fit, grids, make_panel, ols

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import ConditionalMeans, KernelSmoother, MultiIndexSmoother, ObservedProxy
from statsmodels_twoway.models.presets import PROXIES, SMOOTHERS
from statsmodels_twoway.moment.splitting import halve
from statsmodels_twoway.simulation.designs import simulate


def two_factors(grid):
    left, values, right = np.linalg.svd(np.nan_to_num(grid), full_matrices=False)
    return left[:, :2] * values[:2] @ right[:2]


@pytest.mark.parametrize("holes", [0.0, 0.1])
def test_the_estimate_is_least_squares_on_each_variables_own_residual(holes):
    data = make_panel(holes=holes)
    y, *x = (
        (z - two_factors(z.to_numpy())).stack().dropna()
        for z in map(data.unstack().get, ["y", "x1", "x2"])
    )
    found = twf.twoway(FORMULA, data, smoother=ConditionalMeans(two_factors)).fit()
    np.testing.assert_allclose(found.params, np.linalg.lstsq(np.transpose(x), y, rcond=1e-10)[0])
    np.testing.assert_allclose(found.resid, y - found.params @ np.array(x), atol=1e-10)


@pytest.mark.parametrize("kind", ["clustered", "unadjusted", "driscoll-kraay", "jackknife"])
def test_additive_means_give_two_way_fixed_effects_and_their_errors(kind):
    own, plain = (
        twf.twoway(FORMULA, make_panel(), smoother=smoother).fit(kind)
        for smoother in (ConditionalMeans(additive_means), "average")
    )
    np.testing.assert_allclose([own.params, own.bse], [plain.params, plain.bse])


def test_the_degrees_of_freedom_of_a_factor_model_are_measured():
    rng = np.random.default_rng(0)
    y, x = 3 * rng.normal(size=(80, 2)) @ rng.normal(size=(2, 60)) + rng.normal(size=(2, 80, 60))
    found = twf.twoway("y ~ x", as_panel(y=y, x=x), smoother=ConditionalMeans(two_factors)).fit()
    assert 2 < found.effective_df[0] < 3.5  # two factors, and the count allows for additive effects


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda z: z.T, r"returned shape \(22, 30\)"),
        (lambda z: None, "returned None"),
        (lambda z: z - z.mean(), "not finite.*nanmean"),
    ],
)
def test_a_bad_function_is_told_what_is_wrong(function, message):
    with pytest.raises(ValueError, match=message):
        twf.twoway(FORMULA, make_panel(holes=0.1), smoother=ConditionalMeans(function)).fit()


def test_results_open_without_the_function():
    first = twf.twoway(FORMULA, make_panel(), smoother=ConditionalMeans(lambda z: two_factors(z)))
    loaded = pickle.loads(pickle.dumps(first := first.fit()))
    assert str(loaded.summary) == str(first.summary)
    with pytest.raises(ValueError, match="was not restored"):
        loaded.model.fit()


def test_each_variable_finds_its_own_index():
    rng = np.random.default_rng(0)
    entity, time = rng.uniform(-1, 1, (2, 60, 2))
    y, x = (3 * np.sin(2 * entity[:, [k]] * time[:, k]) + rng.normal(size=(60, 60)) for k in (0, 1))
    own, shared = (
        twf.twoway(
            "y ~ x", as_panel(y=y, x=x), proxy=ObservedProxy(entity, time), smoother=each
        ).fit()
        for each in (MultiIndexSmoother(n_indices=1, shared=flag) for flag in (False, True))
    )
    assert own.scale == pytest.approx(1, abs=0.25)
    assert (
        own.variation_left["x"] < 0.5 and max(shared.scale, shared.variation_left["x"] * 2) > 1.25
    )


@pytest.mark.parametrize("preset", ["paper", "paper-appendix"])
@pytest.mark.parametrize(
    ("proxy", "bandwidth"), [("pseudo-distance", (25 / 22) ** 0.25), ("moments", (10 / 22) ** 0.5)]
)
def test_the_presets_give_each_proxy_the_papers_smoother(preset, proxy, bandwidth):
    usual, named = (
        twf.twoway(FORMULA, make_panel(), preset=preset, proxy=proxy, smoother=smoother).fit()
        for smoother in (None, KernelSmoother(bandwidth))
    )
    np.testing.assert_array_equal(usual.params, named.params)


def test_the_presets_take_no_more_proxies_than_factors():
    tuning = twf.twoway(FORMULA, make_panel(), preset="paper").fit().tuning
    assert tuning["proxies"] == tuning["factors"] == 3


@pytest.mark.parametrize("proxy", PROXIES)
@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_every_proxy_runs_with_every_smoother_or_is_told_one_that_does(proxy, smoother):
    model = twf.twoway(FORMULA, make_panel(), proxy=proxy, smoother=smoother)
    if proxy == "pseudo-distance" and smoother in ("additive", "multi-index", "series", "kmeans"):
        with pytest.raises(ValueError, match="work with smoother='ridge', 'kernel' or 'pairs'"):
            model.fit()
    else:
        assert np.isfinite(model.fit().bse).all()


def _two_factors(grid):
    filled = np.where(np.isnan(grid), 0.0, grid)
    for _ in range(60 if np.isnan(grid).any() else 1):
        left, values, right = np.linalg.svd(filled, full_matrices=False)
        fitted = left[:, :2] * values[:2] @ right[:2]
        filled = np.where(np.isnan(grid), fitted, grid)
    return fitted


def test_weights_enter_the_last_regression_alone(data):
    y, x, w = grids(data, ["y", "x1", "w"])
    y, x = y - _two_factors(y), x - _two_factors(x)
    fit = twf.twoway("y ~ x1", data, smoother=ConditionalMeans(_two_factors), weights="w").fit()
    assert fit.params["x1"] == pytest.approx(np.sum(w * x * y) / np.sum(w * x * x))


def test_under_the_standard_split_a_first_step_never_sees_its_own_quarter(data):
    y, x = grids(data, ["y", "x1"])
    rest = np.empty((2, *y.shape))
    for rows, columns in itertools.product(*halve(y.shape, 0)):
        block = np.ix_(rows, columns)
        for grid, left in zip((y, x), rest, strict=True):
            hidden = grid.copy()
            hidden[block] = np.nan
            left[block] = (grid - additive_means(hidden))[block]
    smoother = ConditionalMeans(additive_means)
    fit = twf.twoway("y ~ x1", data, smoother=smoother, split="standard").fit()
    assert fit.params["x1"] == pytest.approx(ols(rest).item())


def test_an_index_for_each_variable_moves_one_for_one_with_the_true_slope():
    data = simulate("main", 40).data
    smoother = MultiIndexSmoother(shared=False)
    low, high = (
        twf.twoway("y ~ x", each, smoother=smoother).fit()
        for each in (data, data.eval("y = y + 5 * x"))
    )
    assert high.params["x"] - low.params["x"] == pytest.approx(5, abs=1e-3)
    assert abs(low.params["x"] - 2) < 0.15


def test_the_papers_preset_keeps_its_bandwidth_when_the_kernel_is_named(data):
    options = {"preset": "paper", "proxy": "moments"}
    named = twf.twoway("y ~ x1", data, smoother="kernel", **options).fit()
    assert_same_fit(named, twf.twoway("y ~ x1", data, **options).fit())
