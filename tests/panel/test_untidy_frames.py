"""Frames as users bring them give the result of the clean frame, in every model class."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import FORMULA, assert_same_fit

import statsmodels_twoway.formula.api as twf

INDEX = ("firm", "year")


def test_rows_come_back_in_the_users_order_with_the_users_labels(model, holey):
    shuffled = holey.rename(lambda firm: f"Société {99 - firm}", level=0).sample(
        frac=1, random_state=0
    )
    before = shuffled.copy()
    fit, clean = model(FORMULA, shuffled).fit(), model(FORMULA, holey).fit()
    assert_same_fit(fit, clean, rtol=1e-5)
    assert fit.resid.index.equals(shuffled.index)
    np.testing.assert_allclose(fit.resid, clean.resid.sample(frac=1, random_state=0), atol=1e-4)
    pd.testing.assert_frame_equal(shuffled, before)


def test_a_flat_frame_keeps_its_own_row_labels(model, data):
    flat = data.reset_index().rename(lambda row: f"row {row}")
    assert model(FORMULA, flat, index=INDEX).fit().fittedvalues.index.equals(flat.index)


def test_unused_levels_are_ignored(model, data):
    flat = data.reset_index().astype({"firm": "category", "kind": "category"})
    kept = flat.set_index(list(INDEX)).query("firm != 3 and year != 1995 and kind != 'a'")
    clean = kept.reset_index().astype({"firm": int, "kind": str}).set_index(list(INDEX))
    formula = "y ~ x1 + C(kind)"
    fit = model(formula, kept).fit(cluster_entity=True)
    assert list(fit.params.index) == ["C(kind)[T.c]", "x1"]
    assert fit.entity_info["total"] == 29
    assert_same_fit(fit, model(formula, clean).fit(cluster_entity=True))


@pytest.mark.parametrize(
    "dtype", ["Int64", "Float64", "float32", "int8", object, "int64[pyarrow]", "double[pyarrow]"]
)
@pytest.mark.parametrize("formula", [FORMULA, "y ~ center(x1) + np.abs(x2)"])
def test_storage_types_of_numbers(model, data, dtype, formula):
    clean = (3 * data[["y", "x1", "x2"]]).round()
    stored = clean.astype(dtype)
    if dtype != "int8":
        stored.iloc[5, 1] = np.nan if dtype == "float32" else pd.NA
        clean = clean.drop(clean.index[5])
    fit = model(formula, stored).fit()
    assert_same_fit(fit, model(formula, clean).fit())
    assert f"Dropped (missing): {int(dtype != 'int8')}" in " ".join(str(fit.summary).split())


@pytest.mark.parametrize(
    ("text", "flag"), [("string", "boolean"), ("string[pyarrow]", "bool[pyarrow]")]
)
def test_storage_types_of_text_and_flags(model, data, text, flag):
    data = data.assign(high=data.y > data.y.median(), on=data.x2 > 0)
    stored = data.astype({"kind": text, "on": flag, "high": flag})
    stored.loc[stored.index[[1, 2, 3]], "kind"] = pd.NA
    stored.loc[stored.index[4], "on"] = pd.NA
    clean = data.drop(data.index[1:5]).astype({"high": float, "on": bool})
    formula = "high ~ x1 + on + kind"
    assert_same_fit(model(formula, stored).fit(), model(formula, clean).fit())


def test_missing_values_in_unused_columns_change_nothing(model, data):
    assert_same_fit(model(FORMULA, data.assign(w=np.nan)).fit(), model(FORMULA, data).fit())


def test_formula_features(model, data):
    def cube(values):
        return values**3

    outside = data["w"].to_numpy()  # noqa: F841
    named = data.rename(columns={"x2": "odd name"})
    fit = model(
        "y ~ C(kind):x1 + Q('odd name') + cube(w) + I(outside * (year - 2000))", named
    ).fit()
    year = data.index.get_level_values("year")
    columns = {f"x{kind}": data.x1 * (data.kind == kind) for kind in "abc"}
    by_hand = data.assign(**columns, cubed=data.w**3, trend=data.w * (year - 2000))
    assert_same_fit(fit, model("y ~ xa + xb + xc + x2 + cubed + trend", by_hand).fit(), rtol=1e-6)
    assert list(fit.params.index[2:5]) == ["C(kind)[c]:x1", "Q('odd name')", "cube(w)"]


@pytest.mark.parametrize("extra", ["1 +", "0 +", "1 + EntityEffects + TimeEffects +"])
def test_intercepts_and_effect_terms_change_nothing(model, data, extra):
    assert_same_fit(model(f"y ~ {extra} kind + x1", data).fit(), model("y ~ kind + x1", data).fit())


@pytest.mark.parametrize("frame", ["data", "holey"])
def test_extreme_units(model, frame, request):
    data = request.getfixturevalue(frame)
    clean = model(FORMULA, data).fit()
    scaled = model(FORMULA, data.assign(x1=data.x1 * 1e9, x2=data.x2 * 1e-9)).fit()
    np.testing.assert_allclose(scaled.params * [1e9, 1e-9], clean.params, rtol=1e-6)
    np.testing.assert_allclose(scaled.bse * [1e9, 1e-9], clean.bse, rtol=1e-5)
    assert scaled.fvalue == pytest.approx(clean.fvalue, rel=1e-5)
    assert_same_fit(model(FORMULA, data.assign(x1=data.x1 + 1e6)).fit(), clean, rtol=1e-5)


def test_weights_in_every_form_and_with_a_missing_row(model, data):
    clean = model(FORMULA, data.iloc[1:], weights="w").fit()
    data.iloc[0, data.columns.get_loc("w")] = np.nan
    for weights in (
        "w",
        data["w"],
        data["w"].iloc[:0:-1],
        data["w"].to_numpy(),
        data["w"].fillna(0),
    ):
        assert_same_fit(model(FORMULA, data, weights=weights).fit(), clean)


def test_cluster_labels_follow_dropped_rows(model, data):
    data["state"] = [f"s{firm % 8}" for firm in data.index.codes[0]]
    clean = model(FORMULA, data.iloc[3:]).fit(clusters="state")
    data.iloc[:3, 0] = np.nan
    for clusters in ("state", data["state"], data["state"].to_numpy(), data[["state"]][::-1]):
        assert_same_fit(model(FORMULA, data).fit(clusters=clusters), clean)


@pytest.mark.parametrize(
    "convert", [pl.from_pandas, pa.Table.from_pandas, lambda f: f.to_dict("list")]
)
def test_other_tables(model, data, convert):
    table = convert(data.reset_index())
    assert_same_fit(
        model("y ~ x1 + kind", table, index=INDEX).fit(), model("y ~ x1 + kind", data).fit()
    )


def test_lags_stay_within_entity_stop_at_gaps_and_precede_the_subset(model, holey):
    wide = holey[["x1", "x2", "w"]].unstack("firm")
    lags = {"a": wide["x1"].shift(), "b": np.log(wide["w"]).shift(2), "c": wide["x2"].diff()}
    by_hand = holey.assign(**{name: grid.unstack() for name, grid in lags.items()})
    late = holey.index.get_level_values("year") >= 1992
    shuffled = holey.sample(frac=1, random_state=0)
    flags = pd.Series(late, holey.index)
    fit = model("y ~ lag(x1) + lag(np.log(w), 2) + diff(x2)", shuffled, subset=flags)
    assert fit.exog_names == ["lag(x1)", "lag(np.log(w), 2)", "diff(x2)"]
    expected = by_hand[late].dropna()
    assert len(fit.exog) == len(expected)
    np.testing.assert_allclose(fit.exog, expected.loc[fit.data.row_labels, ["a", "b", "c"]])
    assert 1992 in fit.data.row_labels.get_level_values("year")


def test_a_missing_value_does_not_spread_inside_a_lag(model, data):
    data.iloc[40, 1] = np.nan
    assert_same_fit(model("y ~ lag(center(x1))", data).fit(), model("y ~ lag(x1)", data).fit())


def test_subset_by_labels(model, data):
    assert_same_fit(
        model(FORMULA, data, subset=list(range(20))).fit(), model(FORMULA, data.loc[:19]).fit()
    )


def test_entities_with_identical_data(model, data):
    fit = model(FORMULA, pd.concat([data, data.loc[:9].rename(lambda i: i + 50, level=0)])).fit()
    np.testing.assert_allclose(fit.params, model(FORMULA, data).fit().params, atol=0.1)
    np.testing.assert_allclose(fit.resid.loc[50], fit.resid.loc[0], atol=1e-8)
    assert (fit.bse > 0).all()


@pytest.mark.filterwarnings("ignore::statsmodels_twoway.exceptions.CovarianceWarning")
@pytest.mark.parametrize("frame", ["data", "holey"])
@pytest.mark.parametrize("effects", [0.0, 1.0])
def test_a_perfect_fit(model, frame, effects, request):
    data = request.getfixturevalue(frame)
    fit = model(FORMULA, data.assign(y=2 * data.x1 - data.x2 + effects * data.alpha)).fit()
    np.testing.assert_allclose(fit.params, [2, -1], atol=1e-6)
    assert fit.converged
    assert (fit.bse < 1e-6).all()
    assert "x1" in str(fit.summary)


@pytest.mark.parametrize("is_empty", [True, False])
def test_a_stray_period_does_no_harm_in_rows_that_are_not_used(data, is_empty):
    flat = data.reset_index().astype({"year": str})
    extra = flat.drop_duplicates("firm").assign(year="Total")
    whole = pd.concat(
        [flat, extra[["firm", "year", "kind"]] if is_empty else extra], ignore_index=True
    )
    subset = None if is_empty else whole["year"] != "Total"
    found = twf.twoway("y ~ lag(x1)", whole, subset, index=["firm", "year"]).fit()
    assert_same_fit(found, twf.twoway("y ~ lag(x1)", data).fit())


def test_a_filled_flag_stays_a_flag_and_amounts_are_no_categories(data):
    data["flag"] = (data["x2"] > 0).astype("boolean").mask(data["w"] > 2.8)
    found = twf.twoway("y ~ I(~flag.fillna(True))", data).fit()
    assert_same_fit(found, twf.twoway("y ~ I((x2 <= 0) & (w <= 2.8))", data).fit())
    data["price"] = "kr " + data["w"].round().astype(int).astype(str) + ",95"
    with pytest.raises(ValueError, match="stored as text"):
        twf.twoway("y ~ price", data)
