"""Short, narrow and seasonal panels."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, as_panel, assert_same_fit, make_panel
from linearmodels import PanelOLS

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway.exceptions import IdentificationWarning, ShortPanelWarning

pytestmark = pytest.mark.filterwarnings("error::statsmodels_twoway.exceptions.TwoWayWarning")


@pytest.mark.parametrize("shape", [(200, 4), (200, 7), (12, 40)])
def test_short_and_narrow_panels_cover_and_seldom_warn(shape, recwarn):
    def error(rng):
        common = rng.normal(size=(shape[0], 1)) * rng.normal(size=shape[1])
        x, noise = rng.normal(size=(2, *shape))
        data = as_panel(y=x + 4 * common + noise, x=x + 2 * common)
        low, high = twf.twoway("y ~ x", data).fit().conf_int().loc["x"]
        return not low < 1 < high

    assert sum(error(np.random.default_rng(seed)) for seed in range(30)) <= 4
    assert len(recwarn) <= 4


def test_few_periods_are_not_clusters_unless_they_share_shocks():
    data = make_panel(300, 7)
    assert_same_fit(*(twf.twoway(FORMULA, data).fit(**o) for o in ({}, {"cluster_entity": True})))
    data["y"] += data.x1 * (data.index.codes[1] % 3 - 1)
    with pytest.warns(IdentificationWarning, match="slope on x1 is not the same"):
        fit = twf.twoway(FORMULA, data).fit()
    assert "time" in str(fit.summary.tables[0]).split("Cov.")[1]


@pytest.mark.parametrize("shape", [(50, 2), (50, 3), (3, 30)])
def test_two_or_three_periods_give_fixed_effects_and_say_so_once(shape):
    data = make_panel(*shape)
    with pytest.warns(UserWarning) as caught:
        fit = twf.twoway(FORMULA, data).fit()
    assert [item.category for item in caught].count(ShortPanelWarning) == 1
    theirs = PanelOLS.from_formula(FORMULA + " + EntityEffects + TimeEffects", data).fit()
    np.testing.assert_allclose(fit.params, theirs.params)


@pytest.mark.parametrize(("shape", "holes"), [((50, 2), 0), ((80, 6), 0), ((200, 30), 0.7)])
def test_averaging_is_named_two_way_and_does_not_warn(shape, holes):
    fit = twf.twoway(FORMULA, make_panel(*shape, holes=holes), smoother="average").fit()
    assert "Two-way FE" in str(fit.summary)
    assert "Nonparametric " not in str(fit.summary)


def monthly(size, seed=0):
    rng = np.random.default_rng(seed)
    pattern = size * rng.normal(size=(60, 12))[:, np.arange(72) % 12]
    x, noise = rng.normal(size=(2, 60, 72))
    data = as_panel(y=x + 2 * pattern + noise, x=x + pattern)
    months = pd.period_range("2001-01", periods=72, freq="M")
    return data, data.set_axis(data.index.set_levels(months, level=1))


def test_seasons_are_found_in_the_calendar_or_named():
    numbered, dated = monthly(0.4)
    fit = twf.twoway("y ~ x", dated).fit()
    assert "12, by entity" in str(fit.summary)
    assert abs(fit.params["x"] - 1) < 2 * fit.bse["x"]
    assert_same_fit(fit, twf.twoway("y ~ x", numbered, seasons=12).fit())
    dummies = numbered.assign(month=numbered.index.codes[1] % 12)
    assert_same_fit(fit, twf.twoway("y ~ x", dummies, absorb="i:month").fit(), 1e-3)


@pytest.mark.filterwarnings("ignore::statsmodels_twoway.exceptions.TwoWayWarning")
@pytest.mark.parametrize(("size", "options"), [(0, {}), (0.4, {"seasons": False})])
def test_nothing_changes_without_seasons_or_with_them_turned_off(size, options):
    numbered, dated = monthly(size)
    with pytest.warns(IdentificationWarning, match="not removed") if size else nullcontext():
        fit = twf.twoway("y ~ x", dated, **options).fit()
    assert_same_fit(fit, twf.twoway("y ~ x", numbered).fit())


@pytest.mark.parametrize(("seasons", "message"), [(True, "seasons=12"), (1, "2"), (60, "twice")])
def test_bad_seasons_are_refused(seasons, message):
    with pytest.raises(ValueError, match=message):
        twf.twoway("y ~ x", monthly(0)[0], seasons=seasons)


def test_event_dummies_are_not_told_that_they_miss_a_growing_effect():
    data = make_panel(60, 30)
    firm, year = data.index.codes
    data["since"] = np.where(firm < 30, np.clip(year - 10 - firm % 10, -1, 3), -1)
    assert not twf.twoway("y ~ x1 + x2 + C(since)", data).fit().notes


def test_scattered_holes_cost_a_noiseless_regressor_little():
    def error(holes, rng):
        alpha, gamma = rng.uniform(-1, 1, (80, 1)), rng.uniform(-1, 1, 50)
        x = rng.normal(size=(80, 2)) @ rng.normal(size=(2, 50))
        data = as_panel(y=x + 2 * alpha * gamma + 0.1 * rng.normal(size=x.shape), x=x)
        return twf.twoway("y ~ x", data[rng.random(x.size) >= holes]).fit().params["x"] - 1

    with pytest.warns(UserWarning, match="A few factors"):
        errors = [[error(holes, np.random.default_rng(s)) for s in range(5)] for holes in (0, 0.1)]
    balanced, with_holes = np.linalg.norm(errors, axis=1)
    assert with_holes < 3 * balanced
