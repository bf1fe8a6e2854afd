"""Ordinary input on which other panel software has been reported to go wrong in silence."""

import io
import pickle
import time
import tracemalloc
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyfixest
import pytest
from helpers import FORMULA, assert_same_fit, make_panel
from linearmodels.iv import IV2SLS
from policies import block
from policies import fit as policy
from scipy import stats

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import compare, exceptions, load_results
from statsmodels_twoway.proxies import EigenfunctionProxy


def plain(formula, data, **options):
    return twf.twoway(formula, data, smoother="average", **options)


@pytest.fixture
def market(data):
    z1, z2, c1, c2, c3 = np.random.default_rng(3).normal(size=(5, len(data)))
    return data.assign(z1=z1 + data.x2, z2=z2 + data.x2, c1=c1, c2=c2, c3=c3)


@pytest.mark.filterwarnings("ignore::statsmodels_twoway.exceptions.TwoWayWarning")
def test_more_instruments_than_needed_beside_controls_of_low_rank(market):
    formula = "y ~ x1 + c1 + c2 + c3 + I(alpha * gamma) + [x2 ~ z1 + z2]"
    theirs = IV2SLS.from_formula(formula + " + 1 + C(firm) + C(year)", market.reset_index()).fit()
    assert plain(formula, market).fit().params["x2"] == pytest.approx(theirs.params["x2"])
    fit = twf.twoway(formula, market).fit()
    assert abs(fit.params["x2"] + 1) < 3 * fit.bse["x2"]


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y ~ I(x2 ** 2) + [x2 ~ z1]", "endogenous"),
        ("y ~ [x2 ~ z1 + np.exp(x2 / 9)]", "endogenous"),
        ("y ~ [x2 ~ z1 + I(y > 0)]", "outcome"),
    ],
)
@pytest.mark.filterwarnings("error::statsmodels_twoway.exceptions.TwoWayWarning")
def test_endogenous_variables_cannot_hide_in_other_terms(market, formula, cause):
    with pytest.raises((ValueError, exceptions.TwoWayWarning), match=cause):
        plain(formula, market).fit()


@pytest.mark.filterwarnings("ignore::statsmodels_twoway.exceptions.IdentificationWarning")
@pytest.mark.parametrize("strength", [0, 0.05, 1])
@pytest.mark.parametrize("cov_type", ["robust", "clustered"])
def test_the_anderson_rubin_set_inverts_its_test(market, strength, cov_type):
    fit = plain("y ~ [d ~ c1]", market.eval("d = c2 + @strength * c1")).fit(cov_type)
    pieces = fit.anderson_rubin().conf_set
    for value in np.sinh(np.linspace(-7, 7, 29)):
        inside = any(low <= value <= high for low, high in pieces)
        assert inside == (fit.anderson_rubin(value).pvalue > 0.05)


def test_predictions_follow_absorbed_levels(holey):
    fit = plain(FORMULA, holey, absorb="kind").fit()
    dummies = plain(FORMULA + " + kind", holey).fit()
    moved = holey.assign(kind=holey.kind.map({"a": "c", "b": "a", "c": "c"}))
    np.testing.assert_allclose(fit.predict(moved), dummies.predict(moved), atol=1e-3)


def test_predictions_follow_the_treatment():
    data = block()
    fit = policy(data, "y ~ 1")
    change = fit.predict(data) - fit.predict(data.assign(law=0))
    assert change[data.law == 1].mean() == pytest.approx(fit.params["ATT"])
    assert not change[data.law == 0].any()


def test_a_treatment_column_as_a_merge_leaves_it():
    data = block()
    ever = data.law.groupby("i").transform("max") == 1
    with pytest.warns(exceptions.DroppedDataWarning, match="fillna"), pytest.raises(ValueError):
        policy(data.assign(law=data.law.where(ever)), "y ~ 1")
    assert_same_fit(policy(data.assign(law=data.law.astype(str)), "y ~ 1"), policy(data, "y ~ 1"))


def test_a_restriction_of_zeros_is_refused(data):
    with pytest.raises(ValueError, match="zero"):
        plain(FORMULA, data).fit().wald_test([[0, 0]])


@pytest.mark.parametrize("term", ["x1.rolling(2).sum()", "x1.cumsum()", "x1.ewm(3).mean()"])
def test_windows_that_cross_entities_are_warned_of(data, term):
    with pytest.warns(exceptions.TwoWayWarning) as caught:
        plain(f"y ~ {term}", data)
    assert any("groupby" in str(item.message) for item in caught)


def test_a_series_with_other_level_names_is_refused(data):
    with pytest.raises(ValueError, match=r"(?=.*plant)(?=.*firm)"):
        plain(FORMULA, data, weights=data.w.rename_axis(["plant", "year"]))


def test_terms_that_mean_the_same_share_a_row(data):
    fits = {f: plain(f, data).fit() for f in ("y ~ x1:x2 + I(w**2)", "y ~ x2:x1 + w")}
    table = compare(fits, labels={"I(w**2)": "Size", "w": "Size"}).to_frame()
    assert all(table.loc["Size"]) and all(table.loc["x1:x2"])


def test_output_says_what_was_done(data):
    residual = twf.twoway(FORMULA, data, proxy=EigenfunctionProxy(source="residual"))
    assert "proxies from X" not in str(residual.fit().summary)
    fit = plain("y ~ x1 + kind", data.assign(plant=data.index.codes[0] // 3)).fit(clusters="plant")
    assert "Clustered (plant)" in str(fit.summary)
    table = fit.wald_test_terms().table.astype(float)
    tails = stats.f.sf(table.statistic, table.df_constraint, table.df_denom)
    np.testing.assert_allclose(table.pvalue, tails)


@pytest.mark.parametrize("clusters", ["firm", "state"])
def test_fixest_errors_with_state_by_year_effects(holey, clusters):
    flat = holey.reset_index().eval("state = firm // 5").eval("cell = 10000 * state + year")
    ours = plain(FORMULA, flat, index=("firm", "year"), absorb="state:year")
    theirs = pyfixest.feols(FORMULA + " | firm + year + cell", flat, {"CRV1": clusters})
    fit = ours.fit(clusters=clusters, df_correction="fixest")
    np.testing.assert_allclose(fit.bse, theirs.se(), rtol=1e-4)


def test_periods_read_from_parquet(data):
    pytest.importorskip("pyarrow")
    flat, file = data.reset_index(), io.BytesIO()
    flat["year"] = pd.period_range("2010-01", periods=22, freq="M")[flat.year - 1990]
    flat.to_parquet(file)
    read = pd.read_parquet(io.BytesIO(file.getvalue()), dtype_backend="pyarrow")
    fit = plain("y ~ lag(x1)", read, index=("firm", "year")).fit()
    assert_same_fit(fit, plain("y ~ lag(x1)", data).fit())


def test_files_of_the_wrong_kind(data, tmp_path):
    with pytest.raises((ValueError, TypeError), match="sheet"):
        twf.twoway(FORMULA, {"2019": data, "2020": data})
    data.to_csv(tmp_path / "firms.csv")
    with pytest.raises(ValueError, match="saved results"):
        load_results(tmp_path / "firms.csv")


class Limits(NamedTuple):
    top: float


def test_a_named_tuple_in_a_formula_is_saved(data):
    limits = Limits(1.0)  # noqa: F841
    fit = twf.twoway("y ~ np.minimum(x1, limits.top)", data).fit()
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).predict(data), fit.predict(data))


def test_absurd_sizes_cost_nothing():
    data, start = make_panel(), time.process_time()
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
