"""Marginal effects and curves against derivatives by hand, and first differences."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, MODELS, make_counts, make_panel
from hypothesis import assume, given, settings
from hypothesis import strategies as st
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


def _slope_of(formula, data, variable, **options):
    fit = twf.fixed_effects(formula, data, **options).fit()
    return fit, fit.marginal_effects(variable)["estimate"]


# Each term in a positive x, with its derivative.
CALCULUS = {
    "x": lambda d: 1.0,
    "I(x ** 2)": lambda d: 2 * d.x,
    "np.log(x)": lambda d: 1 / d.x,
    "np.log1p(x)": lambda d: 1 / (1 + d.x),
    "np.sqrt(x)": lambda d: 0.5 / np.sqrt(d.x),
    "np.arcsinh(x):w": lambda d: d.w / np.hypot(1, d.x),
    "x:x2": lambda d: d.x2,
    "I(w / x)": lambda d: -d.w / d.x**2,
    "center(x):w": lambda d: d.w,
}


@settings(max_examples=40)
@given(
    st.lists(st.sampled_from(sorted(CALCULUS)), min_size=1, max_size=3, unique=True),
    st.integers(-6, 9),
    st.floats(0.2, 2.5),
)
@pytest.mark.filterwarnings("ignore::statsmodels_twoway.exceptions.TwoWayWarning")
def test_slopes_equal_derivatives_by_hand_on_any_scale(terms, power, skew):
    data = make_panel()
    data["x"] = 10.0**power * np.exp(skew * data["x1"])
    try:
        fit = twf.fixed_effects("y ~ " + " + ".join(terms), data).fit()
    except ValueError:  # on a small scale log1p(x) is x
        assume(False)
    parts = [fit.params[term] * np.mean(CALCULUS[term](data)) for term in terms]
    found = fit.marginal_effects("x")["estimate"].item()
    assert found == pytest.approx(sum(parts), abs=1e-6 * np.abs(parts).sum())


def test_slopes_with_zeros_among_large_amounts_or_a_value_next_to_zero(data):
    data["aid"] = np.exp(15 + data["x1"]).round() * (data["x2"] > -1)
    fit, slope = _slope_of("y ~ np.log1p(aid)", data, "aid")
    assert slope.item() == pytest.approx((fit.params.item() / (1 + data["aid"])).mean())
    data["share"] = data["w"].rank(pct=True).mask(data["w"] == data["w"].min(), 5e-17)
    fit, slope = _slope_of("y ~ share + I(share**2)", data, "share")
    assert slope.item() == pytest.approx(fit.params @ [1, 2 * data["share"].mean()])


@pytest.mark.parametrize("term", ["d", "I(d == 1)", "C(d)", "I(d > 0.5)", "np.log1p(d)"])
@pytest.mark.parametrize("dtype", [int, bool, float])
def test_a_variable_with_two_values_gets_its_contrast(data, term, dtype):
    data["d"] = (data["x2"] > 0).astype(dtype)
    expected = _slope_of("y ~ x1 + d", data.astype({"d": int}), "d")[0].params["d"]
    assert _slope_of(f"y ~ x1 + {term}", data, "d")[1].item() == pytest.approx(expected, 1e-3)


@pytest.mark.parametrize(
    ("formula", "variable", "cause"),
    [
        ("y ~ x1 + I(x2 > 0)", "x2", "jumps"),
        ("y ~ x2 + I(x2 > 0)", "x2", "jumps"),
        ("y ~ C(pd.cut(x1, [-99, 0, 1, 99]))", "x1", "jumps"),
        ("diff(y) ~ diff(x1)", "x1", "as a change"),
        ("y ~ I(x1 - lag(x1))", "x1", "no slope|No term moves"),
        ("y ~ x1 + x1:alpha", "alpha", "absorb"),
        ("y ~ I(x1 - x1.mean())", "x1", "other rows"),
    ],
)
def test_steps_changes_and_absorbed_traits_are_refused(data, formula, variable, cause):
    with pytest.raises(ValueError, match=cause):
        _slope_of(formula, data, variable)


def test_other_terms_do_not_stand_in_the_way(data):
    data["odd name"] = (2 * data["w"]).round()
    formula = "y ~ x1 + x2.clip(x2.quantile(0.05), x2.quantile(0.95)) + C(Q('odd name'))"
    fit, slope = _slope_of(formula, data, "x1")
    assert slope.item() == pytest.approx(fit.params["x1"])
    contrasts = fit.marginal_effects("odd name")["estimate"]
    np.testing.assert_allclose(contrasts, fit.params.filter(like="odd"))
