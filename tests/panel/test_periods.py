import io

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, make_panel
from hypothesis import given, settings
from hypothesis import strategies as st
from policies import block, fit

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway.exceptions import (
    DroppedDataWarning,
    PanelStructureWarning,
)
from statsmodels_twoway.panel.calendar import Calendar

MONTHS = pd.date_range("2019-11-01", periods=22, freq="MS")
QUARTERS = pd.period_range("2001Q3", periods=22, freq="Q")
WORDS = list("zyxwvutsrqponmlkjihgfe")
LABELS = {
    "float": np.arange(22) / 10 + 2000,
    "five-yearly": 1900 + 5 * np.arange(22),
    "datetime": MONTHS,
    "month ends": MONTHS + pd.offsets.MonthEnd(),
    "zoned days": pd.date_range("2020-03-20", periods=22, tz="Europe/London"),
    "working days": pd.bdate_range("2020-01-01", periods=22),
    "hours": pd.date_range("2020-01-01", periods=22, freq="h"),
    "date objects": MONTHS.date,
    "period": QUARTERS,
    "ordered": pd.Categorical(WORDS, WORDS, ordered=True),
    "unordered": pd.Categorical([str(number) for number in range(22)]),
    "Int64": pd.array(range(22), dtype="Int64"),
    "9, 10": [str(number) for number in range(22)],
    "2001Q3": QUARTERS.astype(str),
    "Q3 2001": QUARTERS.strftime("Q%q %Y"),
    "2001m7": [f"{month.year}m{month.month}" for month in MONTHS],
    "2020-01-31": (MONTHS + pd.offsets.MonthEnd()).strftime("%Y-%m-%d"),
    "Jan 2020": MONTHS.strftime("%b %Y"),
    "31/01/2020": (MONTHS + pd.offsets.MonthEnd()).strftime("%d/%m/%Y"),
    "wave 10": [f"wave {number}" for number in range(22)],
    "20013": QUARTERS.year * 10 + QUARTERS.quarter,
    "2001.3": QUARTERS.year + QUARTERS.quarter / 10,
    "201911": MONTHS.year * 100 + MONTHS.month,
    "20191101": MONTHS.strftime("%Y%m%d").astype(int),
    "95": (1995 + np.arange(22)) % 100,
    "FY95": [f"FY{(1995 + number) % 100:02d}" for number in range(22)],
    "1995-96": [f"{1995 + number}-{(1996 + number) % 100:02d}" for number in range(22)],
    "Jan-68": pd.date_range("1968-01-01", periods=22, freq="MS").strftime("%b-%y"),
    "t-2, t+1": [f"t{number - 10:+d}" for number in range(22)],
    "negative": np.arange(22) - 30,
    "2020-W53": pd.date_range("2020-10-05", periods=22, freq="7D").strftime("%G-W%V"),
    "2020w52": [f"{2020 + (40 + n) // 52}w{(40 + n) % 52 + 1}" for n in range(22)],
    "six-weekly": pd.date_range("2021-01-02", periods=22, freq="42D"),
    "spreadsheet days": (MONTHS - pd.Timestamp("1899-12-30")).days,
    "ordered years": pd.Categorical(range(2000, 2022), ordered=True),
}


def relabelled(data, labels):
    flat = data.reset_index()
    flat["year"] = pd.Index(labels).take(flat["year"] - 1990)
    return flat.sample(frac=1, random_state=0)


@pytest.mark.parametrize("kind", LABELS)
def test_every_kind_of_time_gives_the_same_fit(data, kind):
    formula, flat = "y ~ x1 + lag(x2)", relabelled(data, LABELS[kind])
    clean = twf.twoway(formula, data).fit("driscoll-kraay")
    indexed = twf.twoway(formula, flat.set_index(["firm", "year"])).fit("driscoll-kraay")
    assert_same_fit(indexed, clean)
    assert_same_fit(twf.twoway(formula, flat, index=("firm", "year")).fit("driscoll-kraay"), clean)
    assert list(indexed.heterogeneity.columns) == list(LABELS[kind][1:])


@pytest.mark.parametrize("kind", [kind for kind in LABELS if kind != "unordered"])
def test_a_missing_period_is_a_gap(kind):
    steps = Calendar.of(pd.Index(LABELS[kind], name="year").delete(5)).steps
    assert np.diff(steps).tolist() == [1] * 4 + [2] + [1] * 15


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([f"{day:02}/04/2020" for day in range(1, 7)], "day first or month first"),
        (["spring", "summer", "autumn", "winter", "monsoon", "harvest"], "ordered categorical"),
        (["1", "01", "2", "3", "4", "5"], "mean one period"),
    ],
)
def test_time_that_cannot_be_ordered_is_refused(labels, message):
    with pytest.raises(ValueError, match=message):
        twf.twoway("y ~ x1", relabelled(make_panel(20, 6), labels), index=("firm", "year"))


@settings(max_examples=40)
@given(st.sampled_from(sorted(LABELS)), st.sets(st.integers(2, 19), max_size=4), st.integers(1, 3))
@pytest.mark.filterwarnings("ignore::statsmodels_twoway.exceptions.TwoWayWarning")
def test_lags_in_any_spelling_with_any_gaps_equal_those_on_plain_integers(kind, gaps, reach):
    data = make_panel(8, holes=0.05)
    data = data[~data.index.get_level_values("year").isin([1990 + gap for gap in gaps])]
    formula = f"y ~ lag(x1, {reach}) + lead(x2)"
    plain = twf.cce(formula, data.reset_index(), index=("firm", "year"))
    spelt = twf.cce(formula, relabelled(data, LABELS[kind]).sort_index(), index=("firm", "year"))
    np.testing.assert_array_equal(spelt.exog, plain.exog)


@pytest.mark.parametrize(
    "labels",
    [[f"t{n - 22}" for n in range(22)], [200100 + n // 4 * 100 + n % 4 + 1 for n in range(22)]],
)
def test_an_ambiguous_calendar_is_refused_only_where_it_matters(data, labels):
    flat = relabelled(data, labels)
    fit = twf.cce("y ~ x1", flat, index=("firm", "year")).fit()
    assert_same_fit(fit, twf.cce("y ~ x1", data).fit())
    with pytest.raises(ValueError, match="ambiguous"):
        twf.cce("y ~ lag(x1)", flat, index=("firm", "year"))


def test_rows_lost_to_gaps_and_irregular_periods_are_reported(data):
    with pytest.warns(DroppedDataWarning, match="30 rows.*2 periods are absent"):
        fit = twf.twoway("y ~ lag(x1)", data.drop([1995, 1996], level="year")).fit()
    assert "step 1, 2 missing" in str(fit.summary)
    with pytest.warns(PanelStructureWarning, match="not evenly spaced"):
        twf.cce("y ~ lag(x1)", relabelled(data, np.arange(22) * 5 // 2), index=("firm", "year"))


@pytest.mark.parametrize("kind", ["20013", "datetime", "FY95", "2020-W53", "period"])
def test_a_lag_reaches_from_a_new_period_into_the_fit(data, kind):
    flat = relabelled(data, LABELS[kind]).sort_index()
    last = flat["year"] == LABELS[kind][21]
    fit = twf.cce("y ~ lag(x1)", flat[~last], index=("firm", "year")).fit()
    expected = fit.params.iloc[0] * flat["x1"].shift()[last]
    np.testing.assert_allclose(fit.predict(flat, effects=False)[last], expected)


def plain(formula, data, **options):
    return twf.twoway(formula, data, smoother="average", **options)


def test_periods_read_from_parquet(data):
    pytest.importorskip("pyarrow")
    flat, file = data.reset_index(), io.BytesIO()
    flat["year"] = pd.period_range("2010-01", periods=22, freq="M")[flat.year - 1990]
    flat.to_parquet(file)
    read = pd.read_parquet(io.BytesIO(file.getvalue()), dtype_backend="pyarrow")
    fit = plain("y ~ lag(x1)", read, index=("firm", "year")).fit()
    assert_same_fit(fit, plain("y ~ lag(x1)", data).fit())


def plain_fit(formula, data, **options):
    return twf.twoway(formula, data, smoother="average", **options).fit("robust")


def relabelled_fit(data, labels):
    return data.set_axis(data.index.set_levels(labels, level=1))


@pytest.mark.parametrize(
    "labels",
    [
        [f"2015W{week}" for week in range(44, 53)] + [f"2016W0{week}" for week in range(1, 6)],
        [*range(1904, 1913), *range(2001, 2006)],
        [int(f"{2019 + k // 12}{k % 12 + 1}") for k in range(14)],
    ],
)
def test_gaps_that_no_entity_fills_are_pointed_out(labels):
    data = relabelled_fit(block(), labels).assign(x=np.sin(np.arange(840) ** 2))
    assert not plain_fit("y ~ x", data).notes
    with pytest.warns(PanelStructureWarning, match="absent from the whole panel"):
        fit(data, "y ~ x")
    with pytest.warns(DroppedDataWarning, match="absent from the whole panel"):
        plain_fit("y ~ lag(x)", data)


def test_an_alphabetical_order_yields_to_labels_that_are_dates():
    labels = [f"{2019 + k // 12}m{k % 12 + 1}" for k in range(14)]
    encoded = relabelled_fit(block(), pd.CategoricalIndex(labels, sorted(labels), ordered=True))
    with pytest.warns(PanelStructureWarning, match="alphabetical"):
        found = fit(encoded, "y ~ 1").event_study()
    pd.testing.assert_frame_equal(found, fit(block(), "y ~ 1").event_study())
