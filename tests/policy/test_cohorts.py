"""The donors' weights, and placebos."""

import pickle

import numpy as np
import pytest
from policies import KINDS, block, fit, staggered


@pytest.mark.parametrize(
    ("options", "slope", "remainder"), [(KINDS[0], 0.3, 0.1), (KINDS[1], 0, 1e-7)]
)
def test_donor_and_period_weights_reproduce_the_counterfactual(options, slope, remainder):
    data = block(slope=slope)
    found, y = fit(data, "y ~ 1", **options), data.y.unstack()
    donors, periods = found.donor_weights()[9], found.period_weights()[9]
    synthetic, own = donors @ y.loc[donors.index], y.loc[:11].mean()
    implied = synthetic.loc[9:].mean() + periods @ (own - synthetic)[periods.index]
    assert implied == pytest.approx(
        found.counterfactual.loc[:11, 9:].mean(axis=None), abs=remainder
    )


@pytest.fixture(scope="module")
def saved():
    return pickle.loads(pickle.dumps(fit(staggered(0.03), weights="w")))


def test_weights_sum_to_one_in_each_cohort(saved):
    for weights in (saved.donor_weights(), saved.period_weights()):
        assert weights.columns.tolist()[:3] == [2004, 2006, 2008]
        np.testing.assert_allclose(weights.sum(), 1, atol=1e-6)


def test_additive_placebos_are_differences_in_differences_among_the_donors():
    data = block()
    placebos = fit(data, "y ~ 1", heterogeneity="additive").placebos()
    y = data.y.unstack().loc[12:]
    changes = y.loc[:, 9:].sub(y.loc[:, :8].mean(axis=1), axis=0)
    expected = changes.loc[20] - changes.drop(20).mean()
    np.testing.assert_allclose(placebos.loc[20], expected, atol=1e-6)


def test_one_treated_entity_is_ranked_among_its_donors():
    data = block(treated=1)
    assert fit(data.eval("y = y + 9 * law"), "y ~ 1").placebo_test().pvalue == pytest.approx(1 / 60)
    pvalues = [
        fit(block(30, 8, 6, 5, s).eval("y = y - 2 * law"), "y ~ 1").placebo_test().pvalue
        for s in range(12)
    ]
    assert 0.25 < np.mean(pvalues) < 0.75
