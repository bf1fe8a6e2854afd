"""A formula means what it means in statsmodels, or is refused with the spelling that works."""

import pickle
import time
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same_fit, make_panel
from hypothesis import given, settings
from hypothesis import strategies as st

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import exceptions
from statsmodels_twoway.exceptions import (
    DroppedDataWarning,
)

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_twoway.exceptions.TwoWayWarning")
NAMES = {"a": "North", "b": "South"}
ROW_BY_ROW = [
    "x1", "np.log(w)", "np.sqrt(x2)", "x2.fillna(0)", "I(x1 > 0)", "C(kind)", "x2:kind", "w:x1",
    "C(kind.map(NAMES)):w", "pd.cut(x2, [-1, 0, 1])", "np.where(x2.isna(), 0, x2**2)",
    "I(count**2)",
]  # fmt: skip
ACROSS_ROWS = ["x1.groupby(firm).shift()", "I((w - w.mean())**2)", "x2.rank()"]
REMEMBERED = [
    "lag(x1)",
    "lead(np.log(w), 2)",
    "diff(center(x2))",
    "lag(standardize(w), [1, 2])",
    "I(center(w)**3)",
    "bs(w, df=3)",
    "C(lag(kind))",
]


def untidy(seed):
    flat, rng = make_panel(20, 16, seed).reset_index(), np.random.default_rng(seed)
    flat["count"] = rng.integers(9, size=len(flat))
    for name in ("y", "x1", "x2", "kind"):
        flat[name] = flat[name].mask(rng.random(len(flat)) < 0.03)
    return flat


def plain(formula, data, **options):
    flat = not isinstance(data.index, pd.MultiIndex)
    return twf.interactive_fe(
        formula, data, n_factors=0, index=("firm", "year") if flat else None, eval_env=1, **options
    )


def terms_from(choices):
    return st.lists(st.sampled_from(choices), min_size=1, max_size=3, unique=True)


@settings(max_examples=50)
@given(terms_from(ROW_BY_ROW + ACROSS_ROWS), st.integers(0, 999), st.booleans())
def test_rows_and_columns_equal_those_of_statsmodels(terms, seed, subset):
    data, formula = untidy(seed).astype({"kind": object}), "y ~ " + " + ".join(terms)
    rows = data.firm > 2 if subset else None
    ours = plain(formula, data, subset=rows, effects="none", drop_absorbed=True)
    with np.errstate(all="ignore"):
        theirs = smf.ols(formula, data, subset=rows)
        if any(">" in term for term in terms):  # statsmodels takes a missing value for False there
            assert set(ours.data.row_labels) <= set(theirs.data.row_labels)
            return
    assert list(ours.data.row_labels) == list(theirs.data.row_labels)
    # A level that only dropped rows have is a column of zeros in statsmodels.
    expected = pd.DataFrame(theirs.exog, columns=theirs.exog_names)
    np.testing.assert_allclose(ours.exog, expected[ours.exog_names])
    assert np.linalg.matrix_rank(theirs.exog) == len(ours.exog_names)


@settings(max_examples=50)
@given(
    terms_from(ROW_BY_ROW + ACROSS_ROWS + REMEMBERED),
    st.integers(0, 999),
    st.sampled_from([0.05, 0.5, 1]),
)
def test_predictions_on_any_subset_are_the_fitted_values_or_nan(terms, seed, share):
    data = untidy(seed)
    fit = plain("y ~ " + " + ".join(terms), data, drop_absorbed=True, subset=data.year > 1991).fit()
    rows = data.loc[fit.fittedvalues.index].sample(frac=share, random_state=seed)
    for results in (fit, pickle.loads(pickle.dumps(fit))):
        predicted = results.predict(rows).dropna()
        np.testing.assert_allclose(predicted, fit.fittedvalues[predicted.index], atol=1e-8)
        assert len(predicted) == len(rows) or any(
            "lag" in t or "lead" in t or "diff" in t or "shift" in t for t in terms
        )


def test_fillna_keeps_the_never_treated_and_a_bare_comparison_drops_them(data):
    firm, year = (data.index.get_level_values(level) for level in (0, 1))
    data["start"] = np.where(firm < 15, 1995 + firm % 8, np.nan)
    expected = plain("y ~ post", data.assign(post=1 * (year >= data.start))).fit()
    assert_same_fit(plain("y ~ I(1 * (year >= start.fillna(9999)))", data).fit(), expected)
    with pytest.warns(DroppedDataWarning, match="count as False"):
        assert plain("y ~ I(1 * (year >= start))", data).fit().nobs == 330
    assert plain("y ~ I(lag(x1) > 0)", data).fit().nobs == 630
    assert plain("y ~ lag(x1).fillna(0)", data).fit().nobs == 660


def test_lists_of_lags_and_leads(data):
    for lag in (range(1, 3), [1, 2]):  # noqa: B007
        fit = plain("y ~ lag(x1, lag) + lead(x2)", data).fit()
        assert list(fit.params.index) == ["lag(x1, 1)", "lag(x1, 2)", "lead(x2)"]
        assert_same_fit(fit, plain("y ~ lag(x1) + lag(x1, 2) + lag(x2, -1)", data).fit())


def test_names_of_functions_and_odd_names(data):
    name = "gdp pc"
    odd = data.assign(C=1.0, I=2.0, diff=0.0, np=3.0).rename(
        columns={"x1": name, "x2": "gdp.pc", "w": "pm_\u00b5g"}
    )
    fit = plain("y ~ Q(name) + diff(gdp.pc) + I(np.log(pm_\u00b5g)) + C(kind)", odd).fit()
    assert_same_fit(fit, plain("y ~ x1 + diff(x2) + np.log(w) + kind", data).fit())


def test_large_integers_do_not_overflow(data):
    data["sales"] = np.random.default_rng(0).integers(10**9, 9 * 10**9, len(data))
    formula = "y ~ I(sales**2 / 1e18) + lag(sales * sales) + I(sales**-1)"
    assert_same_fit(plain(formula, data).fit(), plain(formula, data.astype({"sales": float})).fit())


def test_the_reference_level_is_the_one_dropped(data):
    names = plain("y ~ C(year, Treatment(2000)):alpha", data, drop_absorbed=True).exog_names
    assert len(names) == 21
    assert not any("[2000]" in name for name in names)


def test_five_hundred_terms():
    data = make_panel(60, 30)
    many = pd.DataFrame(np.random.default_rng(0).normal(size=(1800, 520)), data.index).add_prefix(
        "v"
    )
    formula = f"y ~ {' + '.join(many)} - v3"
    assert plain(formula, data.join(many)).exog_names == list(many.columns.drop("v3"))


def test_too_many_dummies_are_refused_before_they_are_built():
    data = make_panel(5000, 10)
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"limits are 1,000 regressors.*absorb="):
        twf.twoway("y ~ x1 + C(firm)", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


def in_float32(data):
    a, b = 20 + 0.1 * data.x1, 15 + 0.1 * data.x2
    return data.assign(a=a, b=b, c=a - b).astype(dict.fromkeys("abc", "float32"))


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ I(year^2)", None, r"I\(x\*\*2\)"),
        ("y ~ x1 + x1**2", None, r"I\(x1\*\*2\)"),
        ("y ~ x1 * x1", None, r"I\(x1\*\*2\)"),
        ("y ~ x1 | firm + year", None, "absorb="),
        ("y ~ x1 | firm | x2 ~ w", None, r"\[d ~ z\]"),
        ("y ~ L.x1", None, r"lag\(x\)"),
        ("y ~ log(w)", None, r"np.log"),
        ("y ~ lag(C(kind))", None, r"C\(lag"),
        ("y ~ lag(x1, 0.5)", None, "whole number"),
        ("y ~ a + b + c", in_float32, "c is collinear"),
        ("y ~ a", lambda d: d.assign(a=pd.Categorical([1, 2, "3 or more"] * 220)), "value label"),
        (
            "a ~ x1",
            lambda d: d.assign(a=pd.Categorical(["no", "yes"] * 330)),
            "'a' must be numeric",
        ),
        ("y ~ a", lambda d: d.assign(a=pd.to_timedelta(d.w, "D")), "durations"),
        ("y ~ a", lambda d: d.assign(a=["u", "v", "v "] * 220), "only by spaces"),
    ],
)
def test_slips_are_refused_with_the_fix(data, formula, change, message):
    with pytest.raises(ValueError, match=message):
        plain(formula, change(data) if change else data)


def test_predict_uses_only_what_the_fit_learnt(data):
    data["on"] = 1 * (data.x2 > 0)
    fit = plain("y ~ np.log(w) + on + lag(x1)", data).fit()
    assert fit.predict(data.loc[(slice(None), [1995, 2000, 2005]), :]).isna().all()
    np.testing.assert_allclose(fit.predict(data.assign(on=True)), fit.predict(data.assign(on=1)))
    w = data["w"]  # noqa: F841
    with pytest.raises(ValueError, match="no column 'w'"):
        fit.predict(data.drop(columns="w"))
    before = fit.predict(data, effects=False)
    fit.remove_data()
    np.testing.assert_allclose(fit.predict(data, effects=False), before)


def plain_fit(formula, data, **options):
    return twf.twoway(formula, data, smoother="average", **options).fit("robust")


@pytest.mark.parametrize(
    "term", ["x1.rolling(2).sum()", "x1.cumsum()", "x1.ewm(3).mean()", "x1.shift()"]
)
def test_windows_that_cross_entities_are_refused(data, term):
    with pytest.raises(ValueError, match="from one entity to the next"):
        plain_fit(f"y ~ {term}", data)


def test_absurd_sizes_cost_nothing():
    data, start = make_panel(30, 40), time.process_time()
    with pytest.raises(ValueError, match="regressors"):
        twf.twoway("y ~ lag(x1, range(30000))", data)
    assert time.process_time() - start < 2

    far = data.rename(lambda year: year + 10**8 * (year > 2000), level=1)
    tracemalloc.start()
    with pytest.warns(exceptions.TwoWayWarning):
        twf.twoway("y ~ lag(y) + x1", far).fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8


@pytest.mark.parametrize("term", ["I(big & (x2 > 0))", "I(~big)", "np.where(big, 1, 0)"])
@pytest.mark.parametrize("dtype", ["boolean", object])
def test_a_missing_flag_drops_its_row_and_logic_works(term, dtype):
    data = make_panel().assign(big=lambda d: (d.w > 2).astype(dtype).mask(d.w > 2.9))
    complete = data.dropna().astype({"big": bool})
    np.testing.assert_allclose(
        *(plain_fit(f"y ~ {term}", each).params for each in (data, complete))
    )


def test_text_in_a_formula_does_not_choose_the_rows():
    data = make_panel().replace({"kind": {"a": "landfill"}})
    assert plain_fit("y ~ I((lag(x1) > 0) & (kind == 'landfill'))", data).nobs == 630
