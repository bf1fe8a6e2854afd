"""Event studies, and the tests of the periods before adoption."""

import pickle

import numpy as np
import pandas as pd
import pytest
from policies import block, fit, staggered


def test_windows_bins_and_balance():
    found = fit(staggered())
    whole, binned = found.event_study(), found.event_study(window=(-3, 4), bin=True)
    assert found.event_study(window=(-2, 3)).index.tolist() == [-2, -1, 0, 1, 2, 3]
    late = whole.loc[4:]
    assert binned.estimate[4] == pytest.approx(np.average(late.estimate, weights=late.n_cells))
    assert binned.n_cells[-3] > binned.n_cells[-2] == 12
    assert found.event_study(balance=7).n_cells.tolist() == [8] * 13
    assert set(found.event_study(window=(-4, 9), balance=True).n_cells) == {4}


@pytest.fixture(scope="module")
def saved():
    return pickle.loads(pickle.dumps(fit(staggered(0.03), weights="w")))


def test_the_event_covariance_goes_with_the_table(saved):
    table, cov = saved.event_study(window=(-3, 5)), saved.event_covariance(window=(-3, 5))
    pd.testing.assert_index_equal(cov.columns, table.index)
    np.testing.assert_allclose(np.diag(cov), table.std_error**2)
    assert np.linalg.eigvalsh(cov)[0] > 0


def test_estimates_before_and_after_adoption_share_persistent_noise():
    data = block(600, 8, 60, 6, noise=0)
    walk = np.random.default_rng(1).normal(size=(600, 8)).cumsum(axis=1).ravel()
    cov = fit(data.assign(y=data.y + walk), "y ~ 1", heterogeneity="additive").event_covariance(1)
    before = np.array([-0.2] * 5 + [1, 0, 0])
    after = np.array([-1 / 6] * 6 + [1, 0])
    walk = np.minimum.outer(np.arange(8), np.arange(8))
    expected = before @ walk @ after / (after @ walk @ after)
    assert cov.loc[-1, 0] / cov.loc[0, 0] == pytest.approx(expected, rel=0.2)


def test_the_joint_test_sees_a_zigzag_and_equivalence_needs_precision():
    data = block(200, 14, 60)
    firm, year = data.index.codes
    zigzag = fit(data.assign(y=data.y + (firm < 60) * (1.0 * (year == 7) - (year == 8))), "y ~ 1")
    assert zigzag.pretrend_test(kind="joint").pvalue < 0.001 < zigzag.pretrend_test().pvalue
    found = fit(data, "y ~ 1")
    wide, narrow = (found.pretrend_test(kind="equivalence", margin=m) for m in (1.0, 0.05))
    assert wide.pvalue < 0.01 < 0.5 < narrow.pvalue
    assert "equivalence" in str(wide)


def test_anticipated_periods_teach_nothing_and_are_shown():
    data = block()
    firm, year = data.index.codes
    early = data.assign(y=data.y + 5 * ((firm < 12) & (year == 8)))
    before, after = (fit(frame, "y ~ 1", anticipation=1) for frame in (data, early))
    assert after.params["ATT"] == pytest.approx(before.params["ATT"])
    change = after.event_study(3).estimate - before.event_study(3).estimate
    np.testing.assert_allclose(change.loc[:0], [0, 0, 5, 0], atol=1e-8)
