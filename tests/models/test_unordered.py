"""``ordered=False``: neither index is time."""

import numpy as np
import pytest
from helpers import FORMULA, as_panel, assert_same_fit, make_panel
from hypothesis import given
from hypothesis import strategies as st

import statsmodels_twoway.formula.api as twf


@pytest.mark.filterwarnings("ignore::statsmodels_twoway.exceptions.TwoWayWarning")
@given(
    seed=st.integers(0, 999),
    holes=st.sampled_from([0, 0.15]),
    shape=st.sampled_from([(30, 22), (25, 90), (60, 9)]),
    formula=st.sampled_from([FORMULA, "y ~ x1 + I(1.0 * (alpha * gamma > 0.1))", "n ~ x1"]),
)
def test_nothing_reads_the_order(seed, holes, shape, formula):
    data, rng = make_panel(*shape, seed, holes), np.random.default_rng(seed)
    data["n"] = rng.poisson(np.exp(1 + 0.1 * data.y))
    names = dict(zip(range(1990, 2990), rng.permutation(1000).astype(str), strict=True))
    options = {"ordered": False, "family": "poisson" if formula[0] == "n" else "gaussian"}
    first, second = (
        twf.twoway(formula, frame, **options).fit()
        for frame in (data, data.rename(names, level=1).sort_index())
    )
    assert_same_fit(first, second, 1e-4)
    assert first.notes == second.notes


@pytest.mark.parametrize(
    "call",
    [
        lambda d: twf.twoway("y ~ lag(x1)", d, ordered=False),
        lambda d: twf.twoway("y ~ diff(x1)", d, ordered=False),
        lambda d: twf.twoway(FORMULA, d, ordered=False, trend=1),
        lambda d: twf.twoway(FORMULA, d, ordered=False, seasons=4),
        lambda d: twf.twoway(FORMULA, d, ordered=False).fit("driscoll-kraay"),
        lambda d: twf.twoway(FORMULA, d, ordered=False).fit("cs-hac"),
        lambda d: twf.twoway(FORMULA, d, ordered=False).fit().by_span(),
    ],
)
def test_what_needs_time_is_refused(data, call):
    with pytest.raises(ValueError, match="ordered=False"):
        call(data)


def test_labels_without_an_order_point_to_the_option(data):
    named = data.rename(lambda year: f"port {chr(year - 1990 + 97)}", level=1)
    with pytest.raises(ValueError, match="ordered=False"):
        twf.twoway("y ~ lag(x1)", named).fit()
    assert np.isfinite(twf.twoway(FORMULA, named, ordered=False).fit().bse).all()


def test_a_pair_counts_once_if_its_two_directions_are_the_same():
    y, x = (z + z.T for z in np.random.default_rng(0).normal(size=(2, 60, 60)))
    data = as_panel(y=np.where(np.eye(60) > 0, np.nan, y), x=x).dropna()
    model = twf.twoway("y ~ x", data, ordered=False, smoother="average")
    assert model.fit().bse["x"] == pytest.approx((60 * 59 / 2) ** -0.5, rel=0.2)
    assert model.fit(cov_type="robust").bse["x"] == pytest.approx((60 * 59) ** -0.5, rel=0.1)
