"""Where the design shows that the default would be wrong, it is made right or refused."""

import numpy as np
import pandas as pd
import pytest
from helpers import as_panel, make_panel
from models.test_dynamic_panel import with_feedback
from scipy.signal import lfilter

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway.exceptions import IdentificationWarning
from statsmodels_twoway.simulation import simulate


def covers(fit, term, truth):
    lower, upper = fit.conf_int().loc[term]
    return lower < truth < upper


@pytest.fixture(scope="module")
def long():
    rng = np.random.default_rng(0)
    g = np.outer(rng.normal(size=80), rng.normal(size=60))
    x = g + rng.normal(size=g.shape)
    y = lfilter([1], [1, -0.6], x + g + rng.normal(size=g.shape))
    data = as_panel(y=y[:, 15:], x=x[:, 15:])
    return data.assign(before=data.groupby(level=0)["y"].shift(), change=lambda d: d.y - d.before)


@pytest.mark.parametrize(
    ("formula", "scale", "shift"),
    [
        ("diff(y) ~ lag(y) + x", 1, 1),
        ("change ~ before + x", 1, 1),
        ("y ~ I(before / 100 + 3) + x", 0.01, 0),
    ],
)
def test_a_lagged_outcome_is_corrected_however_it_is_written(long, formula, scale, shift):
    usual, other = (twf.twoway(each, long).fit() for each in ("y ~ lag(y) + x", formula))
    assert usual.params["lag(y)"] == pytest.approx(0.6, abs=0.03)
    np.testing.assert_allclose(other.params * [scale, 1] + np.array([shift, 0]), usual.params, 1e-5)
    np.testing.assert_allclose(other.bse * [scale, 1], usual.bse, rtol=1e-3)


def test_a_lagged_change_beside_the_level_is_a_second_lag(long):
    levels = twf.twoway("y ~ lag(y, [1, 2]) + x", long).fit().params
    changes = twf.twoway("diff(y) ~ lag(y) + lag(diff(y)) + x", long).fit().params
    expected = [levels.iloc[:2].sum() - 1, -levels.iloc[1], levels["x"]]
    np.testing.assert_allclose(changes, expected, atol=1e-5)


@pytest.mark.parametrize(
    "formula", ["y ~ lag(y) + x", "y ~ before + x", "y ~ lag(y) + [x ~ lag(x)]"]
)
def test_a_short_dynamic_panel_is_sent_to_the_model_that_gets_it_right(formula):
    data = with_feedback(n=800)
    data["before"] = data.groupby(level=0)["y"].shift()
    with pytest.raises(ValueError, match="dynamic_panel"):
        twf.twoway(formula, data).fit()
    assert covers(twf.dynamic_panel(formula, data).fit(), "x", 1)


def test_feedback_is_found_beside_a_lagged_outcome_and_the_advice_works():
    data = with_feedback(n=150, t=40, factor=0)
    with pytest.warns(IdentificationWarning, match="dynamic_panel"):
        twf.twoway("y ~ lag(y) + x", data).fit()
    assert covers(twf.dynamic_panel("y ~ lag(y) + x", data).fit(), "x", 1)


@pytest.mark.parametrize("outcome", ["lead(y, 3)", "ahead", "gain"])
def test_a_local_projection_is_sent_to_the_model_that_gets_it_right(long, outcome):
    data = long.assign(
        ahead=long.groupby(level=0)["y"].shift(-3), gain=lambda d: d.ahead - d.before
    )
    with pytest.raises(ValueError, match="impulse_response"):
        twf.twoway(f"{outcome} ~ x", data).fit()
    response = twf.impulse_response("y ~ x", data, impulse="x", horizon=5).fit()
    assert covers(response, "x[3]", 0.6**3)


@pytest.mark.filterwarnings("ignore::statsmodels_twoway.exceptions.IdentificationWarning")
@pytest.mark.parametrize("formula", ["diff(y, 4) ~ diff(x, 4)", "y ~ x"])
def test_long_differences_and_an_unused_lag_are_no_local_projection(long, formula):
    assert twf.twoway(formula, long).fit().params.iloc[0] > 0.5


@pytest.mark.filterwarnings("ignore::statsmodels_twoway.exceptions.PanelStructureWarning")
def test_lags_are_refused_where_the_order_of_time_is_in_doubt():
    data = make_panel(30, 24)
    months = data.rename(lambda t: 10000 * (t % 12 + 1) + 1840 + t // 12, level=1)
    for frame, fix in ((data.swaplevel(), "swaplevel"), (months, "year comes last")):
        with pytest.raises(ValueError, match=fix):
            twf.twoway("y ~ lag(x1)", frame)


def instrumented(seed, strength):
    rng = np.random.default_rng(seed)
    *z, shocks, own, other = rng.normal(size=(7, 60, 20))
    x, second = strength * sum(z[:3]) + shocks, z[3] + other
    named = {f"z{k}": grid for k, grid in enumerate(z)}
    return as_panel(y=x + second + 0.95 * shocks + 0.3 * own, x=x, second=second, **named)


@pytest.mark.filterwarnings("ignore::statsmodels_twoway.exceptions.IdentificationWarning")
@pytest.mark.parametrize(
    "terms", ["second + [x ~ z0 + z1 + z2]", "[x + second ~ z0 + z1 + z2 + z3]"]
)
def test_intervals_and_tests_hold_under_weak_instruments(terms):
    fits = [twf.twoway(f"y ~ {terms}", instrumented(seed, 0.03)).fit() for seed in range(20)]
    assert np.mean([abs(fit.params["x"] - 1) < 2 * fit.bse["x"] for fit in fits]) < 0.8
    assert np.mean([covers(fit, "x", 1) for fit in fits]) >= 0.9
    assert np.mean([fit.t_test("x = 1").pvalue > 0.05 for fit in fits]) >= 0.9


def test_with_one_weak_instrument_they_are_anderson_and_rubins():
    fit = twf.twoway("y ~ second + [x ~ z0]", instrumented(0, 0.15)).fit()
    assert 5 < fit.first_stage.effective_f["x"] < 23
    np.testing.assert_allclose(fit.conf_int().loc["x"], fit.anderson_rubin().conf_set[0])
    assert fit.pvalues["x"] == pytest.approx(fit.anderson_rubin().pvalue)


def test_scattered_holes_widen_the_interval_by_what_they_may_hide():
    frames = (simulate("main", 200, 40, random_state=seed).data for seed in range(8))
    fits = [twf.twoway("y ~ x", data.sample(frac=0.15, random_state=0)).fit() for data in frames]
    assert np.mean([fit.params["x"] for fit in fits]) > 2.08
    assert sum(covers(fit, "x", 2) for fit in fits) >= 7


def test_the_periods_after_an_exit_are_set_aside():
    rng = np.random.default_rng(0)
    since = np.arange(20) - np.where(np.arange(80) < 40, 8, 99)[:, None]
    y = (since >= 0) + 0.3 * rng.normal(size=since.shape)
    data = as_panel(y=y, law=1.0 * ((since >= 0) & (since < 4)))
    effects = twf.treatment_effects("y ~ 1", data, treatment="law").fit()
    assert covers(effects, "ATT", 1)
    assert effects.carryover_test().pvalue < 0.01


def test_a_subgroup_that_goes_with_a_faint_cycle_shows_no_effect():
    found = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        size = rng.normal(size=(300, 1)) + np.zeros(16)
        y = 0.3 * size * np.linspace(-1, 1, 16) + rng.normal(size=size.shape)
        law = 1.0 * np.outer(np.arange(300) < 100, np.arange(16) >= 9)
        data = as_panel(y=y, law=law, large=1 * (size > 0.4))
        table = twf.treatment_effects("y ~ 1", data, treatment="law").fit().aggregate("large")
        found.append(pd.Series(table.iloc[-1]))
    assert abs(np.mean([row["estimate"] for row in found])) < 0.15  # additive effects give 0.35
