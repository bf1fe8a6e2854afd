"""What is passed beside the frame is matched by name and label; files as people save them."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import FORMULA, assert_same_fit, make_counts, make_panel
from policies import block

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import CommonCorrelatedEffects

INDEX = ("firm", "year")


@pytest.fixture
def square():
    """Entities and periods with the same labels, so that only the names tell them apart."""
    return make_panel(20, 20).rename(lambda year: year - 1990, level="year")


def swapped(values):
    return values.swaplevel().sort_index()


def test_swapped_levels_are_matched_by_name(square):
    flags, outside = square.w > 0.7, swapped(square.x2)  # noqa: F841
    expected = twf.cce(FORMULA, square, weights="w", subset=flags).fit(clusters="kind")
    options = {"weights": swapped(square.w), "subset": swapped(flags)}
    for model in (
        CommonCorrelatedEffects(square.y, swapped(square[["x1", "x2"]]), **options),
        twf.cce("y ~ x1 + outside", square, **options),
        twf.cce(FORMULA, square.reset_index(), index=INDEX, **options),
    ):
        assert_same_fit(model.fit(clusters=swapped(square.kind)), expected)


def test_unnamed_levels_are_matched_by_their_labels(data):
    weights = swapped(data.w).rename_axis([None, None])
    assert_same_fit(*(twf.cce(FORMULA, data, weights=w).fit() for w in (weights, "w")))


def test_a_series_indexed_by_a_column_is_looked_up(data):
    flat, sizes = data.reset_index(), pd.Series([3.0, 1.0, 2.0], pd.Index(list("cab"), name="kind"))
    fits = (
        twf.cce(FORMULA, flat, index=INDEX, weights=w).fit() for w in (sizes, flat.kind.map(sizes))
    )
    assert_same_fit(*fits)


def test_subsets_from_polars_and_as_zeros_and_ones(data):
    flat = data.reset_index()
    table, expected = (
        pl.from_pandas(flat),
        twf.cce(FORMULA, flat[flat.year > 1994], index=INDEX).fit(),
    )
    for subset in (table["year"] > 1994, 1 * (flat.year > 1994)):
        assert_same_fit(twf.cce(FORMULA, table, subset, index=INDEX).fit(), expected)


def read(text, **options):
    return twf.cce(FORMULA, pd.read_csv(io.StringIO(text), **options), index=INDEX).fit()


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.to_csv(index=False) + ",,,,\n,,,,\n",
        lambda d: d.assign(year=d.year.map("31/12/{}".format)).to_csv(index=False),
        lambda d: d.assign(year=d.year.map("31-Dec-{}".format)).to_csv(index=False),
        lambda d: d.assign(year=d.year.map(" {} ".format)).to_csv(index=False, quoting=1),
    ],
)
def test_files_that_give_the_clean_result(data, change):
    flat = data[["y", "x1", "x2"]].reset_index()
    assert_same_fit(read(change(flat)), twf.cce(FORMULA, data).fit())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.to_csv(index=False, sep=";"), "firm;year.*sep=';'"),
        (lambda d: d.to_csv(index=False, sep="\t"), "wrong separator"),
        (lambda d: "Sales by firm,,,,\n" + d.to_csv(index=False), "title row"),
        (lambda d: d.to_csv(index=False, header=False), "no header"),
        (lambda d: d.rename(columns=str.upper).to_csv(index=False), "Did you mean 'FIRM'"),
        (lambda d: d.rename(columns="{} ".format).to_csv(index=False), "stray spaces"),
        (lambda d: d.to_csv(index=False, decimal=","), "stored as text.*decimal="),
        (
            lambda d: d.assign(
                firm=[f"F{i}" + " " * (t > 2000) for i, t in zip(d.firm, d.year, strict=True)]
            ).to_csv(index=False),
            "only by spaces",
        ),
    ],
)
def test_files_that_were_misread_name_the_cause(data, change, message):
    with pytest.raises(ValueError, match=message):
        read(change(data[["y", "x1", "x2"]].reset_index()))


def test_blank_rows_are_counted_and_arrays_still_line_up(data):
    flat = data.reset_index().reindex(range(-2, 660))
    fit = twf.cce(FORMULA, flat, index=INDEX, weights=flat.w.to_numpy()).fit()
    assert_same_fit(fit, twf.cce(FORMULA, data, weights="w").fit())
    assert "Dropped (missing): 2" in " ".join(str(fit.summary).split())
    assert np.isnan(fit.predict(flat)).sum() == 2


def plain(formula, data, **options):
    return twf.twoway(formula, data, smoother="average", **options)


def test_a_series_with_other_level_names_is_refused(data):
    with pytest.raises(ValueError, match=r"(?=.*plant)(?=.*firm)"):
        plain(FORMULA, data, weights=data.w.rename_axis(["plant", "year"]))


def plain_fit(formula, data, **options):
    return twf.twoway(formula, data, smoother="average", **options).fit("robust")


def poisson(data, formula="y ~ x", **options):
    return plain_fit(formula, data, family="poisson", **options)


def test_a_computed_series_is_not_taken_for_the_column_of_its_name():
    data = make_counts()
    results = poisson(data, offset=np.log(data["w"]))
    with pytest.raises(ValueError, match="as offset="):
        results.predict(data)
    predicted = results.predict(data, offset=np.log(data["w"]).swaplevel().sort_index())
    np.testing.assert_allclose(predicted, results.fittedvalues)
    np.testing.assert_allclose(poisson(data, exposure=data["w"]).predict(data), predicted)

    data = block().eval("untreated = 1 - law")
    effects = twf.treatment_effects("y ~ 1", data, treatment=1 - data["untreated"]).fit()
    np.testing.assert_allclose(effects.predict(data), effects.predict())
