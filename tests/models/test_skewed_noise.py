"""Rare events and other skewed noise keep their effects."""

import warnings

import numpy as np
import pytest
from helpers import as_panel

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway.exceptions import IdentificationWarning


def rare_event(seed):
    """A shock raises the risk from 1% to 5%."""
    rng = np.random.default_rng(seed)
    x = 1.0 * (rng.random((120, 40)) < 0.3)
    return as_panel(y=1.0 * (rng.random(x.shape) < 0.01 + 0.04 * x), x=x)


def test_a_rare_event_keeps_its_effect():
    estimates = [twf.twoway("y ~ x", rare_event(seed)).fit().params["x"] for seed in range(12)]
    assert np.mean(estimates) == pytest.approx(0.04, abs=0.005)


def said(model, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", IdentificationWarning)
        model.fit(**options)
    return " ".join(str(each.message) for each in caught)


def test_estimators_that_lose_a_rare_events_effect_say_so():
    assert "skewness" in said(twf.twoway("y ~ x", rare_event(0), preset="paper"))
    assert "skewness" in said(twf.interactive_fe("y ~ x", rare_event(0), n_factors=3))
    assert "skewness" not in said(twf.twoway("y ~ x", rare_event(0)))


def test_skewed_noise_does_not_hide_a_factor_that_is_faint_in_x():
    errors = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        factor = rng.normal(size=(100, 1)) * rng.normal(size=50)
        x, noise = 0.1 * factor + rng.normal(size=(100, 50)), rng.exponential(size=(100, 50))
        errors.append(twf.twoway("y ~ x", as_panel(y=factor + noise, x=x)).fit().params["x"])
    assert abs(np.mean(errors)) < 0.02  # fixed effects are off by 0.1
