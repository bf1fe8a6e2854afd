"""Marginal effects and curves against derivatives by hand, and first differences."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, MODELS, make_counts, make_panel
from linearmodels.panel import FirstDifferenceOLS

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import TwoWayNonparametricPanel, compare_estimators, report


def assert_combination(row, fit, weights):
    test = fit.t_test(np.array(weights, float))
    expected = [test.effect.item(), test.sd.item(), *test.conf_int()[0]]
    np.testing.assert_allclose(row[["estimate", "std_error", "lower", "upper"]], expected, 1e-5)


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_polynomials_logs_and_interactions(model):
    data = make_panel(holes=0.05)
    fit = model("y ~ x1 + I(x1**2) + x1:x2 + np.log(w)", data, weights="w").fit()
    fit = pickle.loads(pickle.dumps(fit))
    table = fit.marginal_effects("x1", at={"x1": [0, 2], "x2": [-1, 3]})
    assert_combination(table.loc[(2, -1)], fit, [1, 4, -1, 0])
    means = np.average([data.x1, data.x2, 1 / data.w], axis=1, weights=data.w)
    assert_combination(fit.marginal_effects("x1").iloc[0], fit, [1, 2 * means[0], means[1], 0])
    assert_combination(fit.marginal_effects("w").iloc[0], fit, [0, 0, 0, means[2]])
    assert_combination(fit.curve("x1", 1, points=[3]).loc[3], fit, [2, 8, 2 * means[1], 0])


def test_splines_categories_and_lags():
    fit = twf.twoway("y ~ kind + bs(x1, df=5) + x2 + lag(x2)", make_panel()).fit()
    rise = fit.curve("x1", 1, points=[1.001])["estimate"].item() / 0.001
    assert fit.marginal_effects("x1", {"x1": 1})["estimate"].item() == pytest.approx(rise, rel=1e-3)
    assert fit.marginal_effects("x1")["estimate"].item() == pytest.approx(2, abs=0.1)
    np.testing.assert_allclose(fit.marginal_effects("kind")["estimate"], fit.params.iloc[:2])
    assert_combination(fit.marginal_effects("x2").iloc[0], fit, [0] * 7 + [1, 1])


def test_poisson_and_models_without_a_formula():
    data = make_counts()
    poisson = twf.twoway("y ~ x + I(x**2)", data, family="poisson").fit()
    assert_combination(poisson.marginal_effects("x", {"x": 1.5}).iloc[0], poisson, [1, 3])
    arrays = TwoWayNonparametricPanel(data["y"], data[["x", "z"]]).fit()
    assert_combination(arrays.marginal_effects("z").iloc[0], arrays, [0, 1])


def test_what_has_no_slope_is_refused():
    fit = twf.twoway("y ~ x1 + I(x1 > 1)", make_panel()).fit()
    with pytest.raises(ValueError, match="Unknown variable 'w'"):
        fit.marginal_effects("w")
    with pytest.raises(ValueError, match="jumps"):
        fit.marginal_effects("x1", {"x1": 1})


def test_the_plot_draws_the_curve():
    pytest.importorskip("matplotlib").use("agg")
    fit = twf.twoway("y ~ x1 + I(x1**2)", make_panel()).fit()
    drawn = report.plot_curve(fit, "x1", reference=2).axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(drawn, fit.curve("x1", 2)["estimate"])


def test_first_differences_equal_those_of_linearmodels():
    data = make_panel()
    years = pd.get_dummies(data.index.codes[1], drop_first=True, dtype=float).set_axis(data.index)
    theirs = FirstDifferenceOLS(data.y, data[["x1", "x2"]].join(years.rename(columns=str)))
    theirs = theirs.fit(cov_type="clustered", cluster_entity=True)
    table = compare_estimators(FORMULA, data, ["fd"], cluster_entity=True)
    np.testing.assert_allclose(table.params["First differences"], theirs.params[:2])
    np.testing.assert_allclose(table.std_errors["First differences"], theirs.std_errors[:2])
