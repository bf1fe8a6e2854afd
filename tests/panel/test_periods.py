import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, make_panel

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway.panel.periods import clock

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
    steps = clock(pd.Index(LABELS[kind]).delete(5))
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
