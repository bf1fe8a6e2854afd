"""Seasons follow the calendar, and those that drift are found."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import as_panel

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway.exceptions import (
    IdentificationWarning,
)


def plain(formula, data, **options):
    return twf.twoway(formula, data, smoother="average", **options).fit("robust")


def relabelled(data, labels):
    return data.set_axis(data.index.set_levels(labels, level=1))


WEEKS = pd.date_range("2012-01-08", periods=417, freq="W")


HOURS = pd.date_range("2020-03-24", periods=240, freq="h", tz="Europe/Berlin")


@pytest.mark.parametrize(
    ("labels", "season", "cycle"),
    [
        (WEEKS, WEEKS.isocalendar()["week"].to_numpy(int).clip(max=52), True),
        (WEEKS.strftime("%G-W%V"), WEEKS.isocalendar()["week"].to_numpy(int).clip(max=52), True),
        (pd.date_range("2010-01-01", periods=96, freq="SMS"), np.arange(96) % 24, True),
        (WEEKS[np.cumsum([4, 5, 4] * 20)], np.arange(60) % 12, True),
        (2010 + np.arange(60) / 12, np.arange(60) % 12, True),
        (HOURS, HOURS.hour.to_numpy(), 24),
    ],
)
def test_seasons_follow_the_labels(labels, season, cycle):
    rng = np.random.default_rng(0)
    pattern = rng.normal(size=(8, 53))[:, season]
    data = as_panel(y=pattern, x=pattern + rng.normal(size=pattern.shape))
    found = plain("y ~ x", relabelled(data, labels), seasons=cycle)
    assert found.params["x"] == pytest.approx(0, abs=1e-6)


def said(model, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", IdentificationWarning)
        model.fit(**options)
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("drifts", [True, False])
def test_seasons_that_drift_are_warned_of(drifts):
    rng = np.random.default_rng(1)
    steps = 0.25 * rng.normal(size=(60, 8, 12)) * drifts + (np.arange(8) == 0)[:, None] / 2 * (
        rng.normal(size=(60, 1, 12))
    )
    y, x = steps.cumsum(axis=1).reshape(60, 96) + rng.normal(size=(2, 60, 96))
    months = pd.period_range("2010-01", periods=96, freq="M")
    data = as_panel(y=y, x=x).rename(index=dict(enumerate(months)), level="t")
    assert ("seasonal patterns" in said(twf.twoway("y ~ x", data))) == drifts
