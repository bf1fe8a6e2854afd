"""Crises and volatile entities must not pass for factors, and no result may jump."""

import numpy as np
import pandas as pd
import pytest
from helpers import as_panel

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway.covariance.matrices import clear_excess
from statsmodels_twoway.linalg.projection import demean
from statsmodels_twoway.proxies.noise import find_noise

SHAPE = 100, 12
CRISIS = np.where(np.arange(12) // 2 == 2, 5.0, 1.0) / 2.2


def with_a_crisis(seed):
    rng = np.random.default_rng(seed)
    g = 0.5 * rng.normal(size=(100, 2)) @ rng.normal(size=(2, 12))
    error, own, other = rng.normal(size=(3, *SHAPE)) * CRISIS
    x = g + own
    weights = rng.uniform(1, 3, (100, 1)) * np.ones(12)
    region = np.arange(100)[:, None] % 4 * 12 + np.arange(12)
    return as_panel(
        y=x + g + error, x=x, d=x + other, yd=x + other + g + error, w=weights, r=region
    )


@pytest.mark.parametrize(
    "fit",
    [
        lambda data: twf.twoway("y ~ x", data),
        lambda data: twf.twoway("y ~ x + w:d", data, weights="w"),
        lambda data: twf.twoway("y ~ x", data.sample(frac=0.9, random_state=0), absorb="r"),
        lambda data: twf.twoway("yd ~ [d ~ x]", data),
        lambda data: twf.twoway("y ~ x", pd.concat([data, data.iloc[::3]]), repeated=True),
    ],
    ids=["plain", "weights", "holes and effects", "instruments", "rows"],
)
def test_a_crisis_leaves_no_bias(fit):
    slopes = [fit(with_a_crisis(seed)).fit().params.iloc[0] for seed in range(12)]
    assert np.mean(slopes) == pytest.approx(1, abs=0.08)  # fixed effects give 1.3


def test_the_scales_are_those_of_the_noise_and_not_of_the_factors():
    rng = np.random.default_rng(0)
    factor = np.outer(rng.normal(size=400), np.where(np.arange(12) > 8, 6.0, 0.5))
    noise = rng.normal(size=(400, 12)) * CRISIS
    found = find_noise(demean(factor + noise), None, 4).scales.time
    np.testing.assert_allclose(found[4:6] / np.median(found), 5, rtol=0.2)
    assert found[9:].max() < 1.5 * np.median(found)


def test_a_few_loud_entities_set_the_degrees_of_freedom():
    rng = np.random.default_rng(0)
    sizes = np.where(np.arange(60) < 6, 8.0, 1.0)[:, None]
    noise = rng.normal(size=(2, 60, 10))
    even, uneven = (
        twf.twoway("y ~ x", as_panel(y=y, x=x)).fit() for y, x in (noise, noise * sizes)
    )
    assert uneven.df_resid_inference < 10 < 25 < even.df_resid_inference


def test_slopes_by_year_are_nearly_as_precise_as_with_known_effects():
    errors = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        g = np.outer(rng.normal(size=60), 1 + rng.normal(size=10))
        x = g + rng.normal(size=g.shape)
        slopes = np.linspace(0.5, 1.5, 10)
        data = as_panel(y=slopes * x + g + rng.normal(size=g.shape), x=x, t=0 * x + np.arange(10))
        errors.append(twf.twoway("y ~ x:C(t)", data).fit().params.to_numpy() - slopes)
    assert np.sqrt(np.mean(np.square(errors))) < 2 / 60**0.5


def along(path, steps=160):
    """Return the largest move of β̂, and of the log of its error, between neighbours on a path."""
    fits = [path(share).fit() for share in np.linspace(0, 1, steps)]
    params, errors = np.array([[fit.params.iloc[0], fit.bse.iloc[0]] for fit in fits]).T
    return (np.abs(np.diff(params)) / errors[1:]).max(), np.abs(np.diff(np.log(errors))).max(), fits


def test_nothing_jumps_as_seasons_appear():
    rng = np.random.default_rng(0)
    y, x = rng.normal(size=(2, 30, 24))
    pattern = np.tile(rng.normal(size=(30, 4)), 6)
    quarters = pd.period_range("2000Q1", periods=24, freq="Q")

    def path(share):
        data = as_panel(y=y + 0.4 * share * pattern, x=x + 0.4 * share * pattern)
        return twf.twoway("y ~ x", data.rename(lambda t: quarters[t], level=1))

    moved, widened, fits = along(path)
    assert ["Seasons" in str(fit.summary()) for fit in (fits[0], fits[-1])] == [False, True]
    assert moved < 0.2 and widened < 0.05


def test_nothing_jumps_as_shocks_by_period_appear():
    rng = np.random.default_rng(0)
    error, x = rng.normal(size=(2, 200, 10))
    slopes = rng.normal(size=10)
    moved, widened, fits = along(
        lambda s: twf.twoway("y ~ x", as_panel(y=0.25 * s * slopes * x + error, x=x))
    )
    assert fits[-1].bse.iloc[0] > 1.5 * fits[0].bse.iloc[0]
    assert moved < 0.2 and widened < 0.15


def test_a_response_does_not_jump_as_its_impulse_gains_a_factor():
    rng = np.random.default_rng(0)
    error, own = rng.normal(size=(2, 40, 30))
    factor = np.outer(rng.normal(size=40), rng.normal(size=30))

    def path(share):
        x = np.cumsum(own + 0.8 * share * factor, axis=1)
        return twf.impulse_response("y ~ x", as_panel(y=x + error, x=x), impulse="x", horizon=2)

    moved, widened, fits = along(path)
    assert [fit.model._settings.method.proxy.regressor_weight for fit in (fits[0], fits[-1])] == [
        0,
        1,
    ]
    assert moved < 0.3 and widened < 0.1


def test_a_ratio_leaves_the_noise_of_the_others_gradually():
    added = [
        clear_excess(np.diag([top, 1, 1, 1.0]), np.eye(4), 30)[0, 0]
        for top in np.arange(1, 6, 0.01)
    ]
    assert np.diff(added).max() < 0.05
    assert added[-1] == pytest.approx(4.99)
