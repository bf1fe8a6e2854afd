"""New rows are coded and placed by what the fit learnt."""

import numpy as np
import pytest
from helpers import FORMULA, make_panel
from policies import block
from policies import fit as policy

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import compare


def plain(formula, data, **options):
    return twf.twoway(formula, data, smoother="average", **options)


def test_predictions_follow_absorbed_levels(holey):
    fit = plain(FORMULA, holey, absorb="kind").fit()
    dummies = plain(FORMULA + " + kind", holey).fit()
    moved = holey.assign(kind=holey.kind.map({"a": "c", "b": "a", "c": "c"}))
    np.testing.assert_allclose(fit.predict(moved), dummies.predict(moved), atol=1e-3)


def test_predictions_follow_the_treatment():
    data = block()
    fit = policy(data, "y ~ 1")
    change = fit.predict(data) - fit.predict(data.assign(law=0))
    assert change[data.law == 1].mean() == pytest.approx(fit.params["ATT"])
    assert not change[data.law == 0].any()


def plain_fit(formula, data, **options):
    return twf.twoway(formula, data, smoother="average", **options).fit("robust")


def test_a_row_may_be_a_series_and_a_cluster_may_be_left_out():
    data = make_panel().assign(region=lambda d: d.index.codes[0] % 5)
    results, means = plain_fit("y ~ x1 + x2", data), data[["x1", "x2"]].mean()
    assert results.predict(means, effects=False).item() == pytest.approx(means @ results.params)
    without = plain_fit("y ~ x1 + x2", data[data.region != 2]).params
    np.testing.assert_allclose(results.leave_one_out("region").loc[2], without)
    assert "*** p<0.001" in compare([results], stars=[0.05, 0.01, 0.001]).as_text()
