"""Errors that name the cause and the fix, and named warnings, in every model class."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, assert_same_fit, make_panel
from policies import block, fit

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import TwoWayNonparametricPanel, exceptions
from statsmodels_twoway.exceptions import (
    PanelStructureWarning,
)


def with_value(data, name, value, dtype=float):
    column = data[name].astype(dtype)
    column.iloc[23] = value
    return data.assign(**{name: column})


def without_a_year(data):
    flat = data.reset_index()
    return with_value(flat, "year", np.nan).set_index(["firm", "year"])


def scattered(data):
    rows = np.arange(len(data))
    return data.set_axis(pd.MultiIndex.from_arrays([rows // 2, rows]))


ERRORS = {
    "flat index": (FORMULA, lambda d: d.reset_index(), {}, "MultiIndex.*set_index"),
    "three levels": (FORMULA, lambda d: d.set_index("kind", append=True), {}, "has 3"),
    "NaN in the index": (FORMULA, without_a_year, {}, "'year' is missing"),
    "duplicates": (FORMULA, lambda d: pd.concat([d, d.iloc[[23]]]), {}, r"duplicate.*\(1, 1991\)"),
    "inf": (FORMULA, lambda d: with_value(d, "x1", np.inf), {}, r"x1 is infinite.*\(1, 1991\)"),
    "centred inf": (
        "y ~ center(x1)",
        lambda d: with_value(d, "x1", np.inf),
        {},
        r"x1.*\(1, 1991\)",
    ),
    "log of zero": ("y ~ np.log(w)", lambda d: with_value(d, "w", 0), {}, r"np.log\(w\) is inf"),
    "commas": (FORMULA, lambda d: with_value(d, "x1", "1,234", str), {}, "as text.*'1,234'"),
    "a dot": ("y ~ np.exp(x1)", lambda d: with_value(d, "x1", ".", object), {}, "as text.*'.'"),
    "n/a": (FORMULA, lambda d: with_value(d, "y", "n/a", str), {}, "as text.*'n/a'"),
    "dates": (FORMULA, lambda d: d.assign(x2=pd.Timestamp("2020")), {}, "holds dates"),
    "text outcome": ("kind ~ x1", None, {}, "numeric"),
    "entity constant": ("y ~ x1 + alpha", None, {}, "alpha is absorbed.*drop_absorbed"),
    "period constant": ("y ~ x1 + year", None, {}, "year is absorbed"),
    "collinear": (FORMULA + " + I(x1 - x2 + gamma)", None, {}, "collinear with x1, x2"),
    "too small": (FORMULA, lambda d: d.loc[:0], {}, "too small"),
    "no rows": (FORMULA, lambda d: d.iloc[:0], {}, "no rows"),
    "all missing": (FORMULA, lambda d: d.assign(x2=np.nan), {}, "No rows.*x2"),
    "empty subset": (FORMULA, None, {"subset": np.zeros(660, bool)}, "No rows"),
    "no regressors": ("y ~ 1", None, {}, "no regressors"),
    "no outcome": ("~ x1", None, {}, "one outcome"),
    "unknown column": ("y ~ x11", None, {}, "Did you mean 'x1'"),
    "unknown index": (FORMULA, None, {"index": ("firm", "yaer")}, "Did you mean 'year'"),
    "negative weights": (FORMULA, None, {"weights": "x1"}, "negative"),
    "raise on missing": (
        FORMULA,
        lambda d: with_value(d, "y", np.nan),
        {"missing": "raise"},
        "1 row",
    ),
    "mostly holes": (FORMULA, scattered, {}, "almost all holes"),
}


@pytest.mark.parametrize("case", ERRORS)
def test_errors(model, data, case):
    formula, change, options, message = ERRORS[case]
    with pytest.raises(ValueError, match=message):
        model(formula, change(data) if change else data, **options)


def test_a_misspelt_keyword_gets_a_suggestion(model, data):
    with pytest.raises(TypeError, match="Did you mean 'weights'"):
        model(FORMULA, data, weight="w")


def test_absorbed_regressors_are_found_with_holes_too(model, holey):
    with pytest.warns(exceptions.DroppedDataWarning, match="alpha is absorbed"):
        fit = model("y ~ x1 + I(alpha) + alpha + x2 + I(2 * x2)", holey, drop_absorbed=True).fit()
    assert list(fit.wald_test_terms().table.index) == ["x1", "x2"]
    assert_same_fit(fit, model(FORMULA, holey).fit())


def disconnected(data):
    firm, year = data.index.codes
    return data[(firm < 15) == (year < 11)]


WARNINGS = {
    "swapped": (FORMULA, lambda d: d.swaplevel(), "PanelStructure", "swaplevel"),
    "swapped text": (
        FORMULA,
        lambda d: d.rename(lambda i: "abcdef"[i % 6] + "uvxyz"[i % 5], level=0).swaplevel(),
        "PanelStructure",
        "swaplevel",
    ),
    "singleton": (FORMULA, lambda d: d.iloc[21:], "DroppedData", r"1 entity \(0\)"),
    "disconnected": (FORMULA, disconnected, "PanelStructure", "2 parts"),
    "negative log": ("y ~ np.log(w)", lambda d: with_value(d, "w", -1), "DroppedData", "NaN in 1"),
}


@pytest.mark.parametrize("case", WARNINGS)
def test_warnings_are_named_and_noted(model, data, case):
    formula, change, category, message = WARNINGS[case]
    with pytest.warns(exceptions.TwoWayWarning) as caught:
        fit = model(formula, change(data) if change else data).fit()
    matching = [item for item in caught if item.category.__name__ == f"{category}Warning"]
    notes = pd.Series([str(item.message) for item in matching])
    assert notes.str.contains(message).sum() == 1
    assert set(notes) <= set(fit.notes)
    assert "statsmodels_twoway" not in matching[0].filename.rsplit("tests", 1)[-1]


def test_a_nearly_empty_entity_is_only_a_note(model, data, recwarn):
    assert "nearly empty" in str(model(FORMULA, data.iloc[19:]).fit().summary)
    assert not recwarn.list


def test_a_clean_frame_gives_no_warning(model, recwarn):
    model("y ~ x1 + x2 + lag(x2 / w) + kind", make_panel(60, 50, holes=0.1)).fit()
    assert not recwarn.list


def test_a_regressor_that_the_smoothing_nearly_absorbs():
    data = make_panel(60, 50)
    data["x3"] = data.alpha * data.gamma + 1e-3 * data.w
    with pytest.warns(exceptions.IdentificationWarning, match="over 99% of x3"):
        twf.twoway(FORMULA + " + x3", data).fit()


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda d: (d.y.to_numpy(), d[["x1"]].to_numpy()), TypeError, "pandas objects"),
        (lambda d: (d.y, d[["x1"]].iloc[1:]), ValueError, "different"),
        (lambda d: (d[["y", "w"]], d.x1), ValueError, "one column"),
        (lambda d: (d.y, d[["x1", "kind"]]), ValueError, "'kind' must be numeric"),
        (lambda d: (d.y, d[["x1", "x1"]]), ValueError, "distinct names"),
        (lambda d: (d.y, d[[]]), ValueError, "no regressors"),
    ],
)
def test_errors_of_the_pandas_constructor(data, build, error, message):
    with pytest.raises(error, match=message):
        TwoWayNonparametricPanel(*build(data))


def plain(formula, data, **options):
    return twf.twoway(formula, data, smoother="average", **options).fit("robust")


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ `x 1`", {}, r"Q\('x 1'\)"),
        ("y ~ x1 + offset(w)", {}, "exposure="),
        ("y ~ x1 + bs(x2, df=3000)", {}, "limits are"),
        ("y ~ x1 + z", {"z": 0.0}, "zero in every row"),
        *(
            ("y ~ z", {"z": [form.format(k % 4) for k in range(660)]}, "stored as text")
            for form in ("−{}", "({})", "{} kg")
        ),
    ],
)
def test_a_refusal_names_the_true_cause(formula, change, message):
    with pytest.raises(ValueError, match=message):
        plain(formula, make_panel().assign(**change))


def relabelled(data, labels):
    return data.set_axis(data.index.set_levels(labels, level=1))


def test_a_refusal_names_the_label_at_fault():
    with pytest.raises(ValueError, match=r"'13\*' is unlike"):
        fit(relabelled(block(), [*map(str, range(13)), "13*"]), "y ~ 1")
    with pytest.raises(ValueError, match="== 'Yes'"):
        fit(block().assign(law=lambda d: np.where(d.law, "Yes", "No")), "y ~ 1")
    text = (
        make_panel().rename(index=lambda firm: "NA" if firm == 3 else f"C{firm}", level=0).to_csv()
    )
    with pytest.raises(ValueError, match="keep_default_na"):
        plain("y ~ x1", pd.read_csv(io.StringIO(text)), index=["firm", "year"])


def test_what_was_read_otherwise_than_meant_is_warned_of():
    data = make_panel()
    with pytest.warns(PanelStructureWarning, match="only EntityEffects"):
        plain("y ~ x1 + EntityEffects", data)
    twins = data.rename(index=lambda firm: "FIRM 1" if firm == 0 else f"Firm {firm}", level=0)
    with pytest.warns(PanelStructureWarning, match="'FIRM 1'"):
        results = plain("y ~ x1", twins)
    with pytest.warns(PanelStructureWarning, match="same type"):
        assert results.predict(data).isna().all()


def test_one_wild_cell_is_named_and_kept():
    data = make_panel(holes=0.1)
    assert not any("typing error" in note for note in plain("y ~ x1", data).notes)
    data.loc[(4, 1995), "x1"] = -9999
    results = plain("y ~ x1", data)
    assert any("x1 is -9999 in (4, 1995)" in note for note in results.notes)
    assert results.nobs == len(data)
