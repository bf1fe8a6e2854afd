"""Sensitivity, diagnostics and the specification test."""

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, as_panel

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import EigenfunctionProxy, RidgeSmoother
from statsmodels_twoway.exceptions import TwoWayWarning
from statsmodels_twoway.simulation import simulate


def test_each_cell_of_the_grid_is_that_fit(data):
    grid = twf.twoway(FORMULA, data).fit("robust").sensitivity([2, 4], [0.5, 1])
    parts = {"proxy": EigenfunctionProxy(4), "smoother": RidgeSmoother(flexibility=0.5)}
    direct = twf.twoway(FORMULA, data, **parts).fit("robust")
    cell = grid.query("n_factors == 4 and flexibility == 0.5").set_index("regressor")
    assert len(grid) == 8
    np.testing.assert_allclose(cell["estimate"], direct.params)
    np.testing.assert_allclose(cell[["lower", "upper"]], direct.conf_int())


def test_the_grid_does_not_depend_on_the_workers(data):
    fit = twf.twoway(FORMULA, data).fit()
    pd.testing.assert_frame_equal(fit.sensitivity([2, 4]), fit.sensitivity([2, 4], n_jobs=2))


@pytest.mark.parametrize("holes", [None, "random"])
def test_the_grid_leaves_later_fits_as_they_were(holes):
    draw = simulate("main", 330, 320, holes=holes)  # large enough for the iterative SVD
    fit = twf.twoway(draw.formula, draw.data).fit()
    fit.sensitivity([25], [1])
    np.testing.assert_allclose(fit.model.fit().params, fit.params, rtol=1e-12)


def test_a_setting_that_cannot_be_fitted_is_reported(data):
    with pytest.warns(TwoWayWarning, match="n_factors=50"):
        grid = twf.twoway(FORMULA, data).fit().sensitivity([2, 50], [1])
    assert grid["estimate"].isna().tolist() == [False, True] * 2


def test_only_what_exists_is_varied(data):
    assert len(twf.twoway(FORMULA, data, proxy="moments").fit().sensitivity()) == 8
    with pytest.raises(ValueError, match="no flexibility"):
        twf.twoway(FORMULA, data, smoother="pairs").fit().sensitivity(flexibility=[2])


@pytest.mark.parametrize("holes", [None, "late-entry"])
def test_diagnostics_tell_a_good_fit_from_a_bad_one(holes):
    draw = simulate("factor", 80, holes=holes)
    good = twf.twoway(draw.formula, draw.data).fit().diagnostics()
    bad = twf.twoway(draw.formula, draw.data, smoother="average").fit().diagnostics()
    assert good.n_factors_left == 0 < bad.n_factors_left
    assert good.singular_value_ratio < 1.25 < bad.singular_value_ratio
    assert good.correlation == pytest.approx(good.correlation_if_independent, rel=0.2)
    assert bad.correlation > 1.5 * bad.correlation_if_independent
    assert good.to_frame().loc["Variation left: x", "value"] == good.variation_left["x"]
    assert "Factors left" in str(good)


def test_weighted_cd_is_standard_normal_without_dependence():
    draws = [simulate("additive", 40, random_state=seed) for seed in range(60)]
    fits = [twf.interactive_fe(d.formula, d.data, n_factors=0).fit() for d in draws]
    values = [fit.diagnostics().cd_statistic for fit in fits]
    assert abs(np.mean(values)) < 0.4
    assert 0.7 < np.std(values) < 1.3


@pytest.mark.parametrize("holes", [None, "random"])
@pytest.mark.parametrize(
    ("design", "against", "rejects"),
    [("additive", "twfe", False), ("factor", "twfe", True), ("factor", "ife", False)],
)
def test_specification_test(design, against, rejects, holes):
    draw = simulate(design, 70, holes=holes)
    fit = twf.twoway(draw.formula, draw.data).fit()
    simple = twf.interactive_fe(draw.formula, draw.data, n_factors=2 * (against == "ife")).fit()
    test = fit.specification_test(against)
    assert (test.pvalue < 0.01) == rejects
    np.testing.assert_allclose(test.table["difference"], fit.params - simple.params)
    assert fit.specification_test(simple).statistic == pytest.approx(test.statistic)
    assert "Difference" in str(test)


def test_specification_test_needs_one_sample(data):
    other = twf.interactive_fe(FORMULA, data.iloc[1:], n_factors=0).fit()
    with pytest.raises(ValueError, match="same"):
        twf.twoway(FORMULA, data).fit().specification_test(other)


@pytest.mark.parametrize(("strength", "low", "high"), [(0, 0.0, 0.15), (10, 0.5, 1.0)])
def test_the_weighted_cd_test_has_its_size_and_power(strength, low, high):
    rejected = []
    for rng in map(np.random.default_rng, range(30)):
        x, noise = rng.normal(size=(2, 50, 100))
        y = x + noise + strength * np.outer(rng.normal(size=50), rng.normal(size=100))
        fit = twf.fixed_effects("y ~ x", as_panel(y=y, x=x)).fit()
        rejected.append(fit.diagnostics().cd_pvalue < 0.05)
    assert low <= np.mean(rejected) <= high
