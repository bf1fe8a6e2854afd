"""Honest bounds against Rambachan and Roth's own example, and their restriction itself."""

import numpy as np
import pandas as pd
import pytest
from policies import block, fit

# The Medicaid expansion, as in the README of the R package HonestDiD: the event study of 2008 to
# 2012 and of 2014, measured from 2013; its covariance, in millionths; and the published intervals.
MEDICAID = [-0.00528535, -0.01129732, -0.00267599, -0.00141931, 0.00033966, 0.04644685]
COVARIANCE = [
    [74.885, 60.399, 44.446, 33.858, 43.280, 47.659],
    [60.399, 72.665, 37.893, 28.666, 45.433, 44.289],
    [44.446, 37.893, 50.521, 26.737, 27.782, 30.606],
    [33.858, 28.666, 26.737, 40.032, 24.129, 23.809],
    [43.280, 45.433, 27.782, 24.129, 54.627, 36.825],
    [47.659, 44.289, 30.606, 23.809, 36.825, 83.757],
]
HONEST_DID = {0.5: (0.0240, 0.0672), 1: (0.0170, 0.0720), 1.5: (0.00824, 0.0797)}
HONEST_DID[2] = (-0.000916, 0.0881)


def medicaid(size=200):
    """Return a panel whose event study has exactly that estimate and that covariance."""
    noise = np.random.default_rng(0).normal(size=(2, size, 6))
    noise = np.linalg.qr(noise - noise.mean(axis=1, keepdims=True))[0] * np.sqrt(size - 1)
    treated, others = noise @ np.linalg.cholesky(np.multiply(COVARIANCE, size / 2e6)).T
    y = np.insert(np.vstack([treated + MEDICAID, others]), 5, 0.0, axis=1)
    index = pd.MultiIndex.from_product([range(2 * size), range(2008, 2015)], names=["id", "year"])
    law = (index.codes[0] < size) & (index.codes[1] == 6)
    return pd.DataFrame({"y": y.ravel(), "law": law}, index)


def test_the_intervals_hold_those_of_honest_did_and_are_little_wider():
    found = fit(medicaid(), "y ~ 1", heterogeneity="additive")
    bounds, theirs = found.honest_bounds(list(HONEST_DID), leads=6), pd.DataFrame(HONEST_DID).T
    assert (bounds["lower"] <= theirs[0]).all() and (bounds["upper"] >= theirs[1]).all()
    ratios = (bounds["upper"] - bounds["lower"]) / (theirs[1] - theirs[0])
    assert ratios.between(1.105, 1.145).all()
    np.testing.assert_allclose(bounds.loc[2], (-0.006, 0.093), atol=6e-4)


@pytest.mark.parametrize(("start", "jump"), [(3, 1), (3, 2), (6, 1), (6, 3), (11, 3), (11, 6)])
def test_the_largest_change_counts_wherever_it_lies_in_the_history(start, jump):
    data = block(t=start + 1, start=start, noise=1e-6)
    entity, time = data.index.codes
    data["y"] += 0.4 * (entity < 12) * (time >= jump)
    found = fit(data, "y ~ 1", heterogeneity="additive")
    bounds = found.honest_bounds(1.5, leads=start, alpha=1 - 1e-6)  # without any margin
    np.testing.assert_allclose(bounds.iloc[0], (2 - 0.6, 2 + 0.6), atol=1e-4)


def test_honest_bounds_are_anchored_and_break_down_where_they_say():
    data = block()
    found = fit(data, "y ~ 1", heterogeneity="additive")
    bounds, y = found.honest_bounds(), data.y.unstack()
    gaps = y.loc[:11].mean() - y.loc[12:].mean()
    assert bounds.attrs["estimate"] == pytest.approx(gaps.loc[9:].mean() - gaps.loc[8])
    assert bounds.loc[0].mean() == pytest.approx(bounds.attrs["estimate"])
    assert bounds.lower.is_monotonic_decreasing
    assert found.honest_bounds(bounds.attrs["breakdown"]).lower.item() == pytest.approx(0, abs=1e-8)


def test_the_identified_set_is_that_of_diff_diff():
    """HonestDiD of diff-diff 3.13 gives (0.25, 2.75) for these gaps at M = 1.25."""
    data, gaps = block(t=14, start=11, noise=1e-6), [0.1, -0.4, 0.05, 0.0, 1.0, 1.5, 2.0]
    entity, time = data.index.codes
    data["y"] += (entity < 12) * np.append(np.zeros(7), gaps)[time] - 2 * data["law"]
    found = fit(data, "y ~ 1", heterogeneity="additive")
    bounds = found.honest_bounds(1.25, leads=4, alpha=1 - 1e-6)  # without any margin
    np.testing.assert_allclose(bounds.iloc[0], (0.25, 2.75), atol=1e-4)
