import pickle
import warnings

import numpy as np
import pytest
from helpers import as_panel, cigarettes, grids, make_panel
from linearmodels import IV2SLS

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import exceptions
from statsmodels_twoway.exceptions import IdentificationWarning, TwoWayWarning
from statsmodels_twoway.messages import muted
from statsmodels_twoway.simulation import simulate


def instrumented(holes=0.0, strength=1.0):
    data, rng = make_panel(holes=holes), np.random.default_rng(1)
    z = rng.normal(size=(3, len(data)))
    data = data.assign(z1=z[0], z2=z[1], z3=z[2])
    return data.assign(d1=data.x2 + strength * (z[0] + z[2]), d2=data.w + strength * z[1])


def test_cigar_equals_pyfixest():
    """pyfixest 0.60, clustered by state."""
    formula = "np.log(sales) ~ np.log(ndi / cpi) + [np.log(price / cpi) ~ np.log(pimin / cpi)]"
    with pytest.warns(IdentificationWarning, match="effective F is 6.9.*anderson_rubin"):
        fit = twf.twoway(formula, cigarettes(), smoother="average").fit(
            cluster_entity=True, df_correction="fixest"
        )
    assert (fit.params.iloc[1], fit.bse.iloc[1]) == pytest.approx((-1.717075, 0.566657), abs=1e-6)
    assert fit.first_stage.effective_f.iloc[0] == pytest.approx(6.913764, abs=1e-6)


@pytest.mark.parametrize(("holes", "weights"), [(0.0, None), (0.2, "w")])
@pytest.mark.parametrize("cov_type", ["unadjusted", "robust"])
def test_plain_averaging_equals_linearmodels(holes, weights, cov_type):
    data, formula = instrumented(holes), "y ~ x1 + [d1 + d2 ~ z1 + z2 + z3]"
    flat = data.reset_index()
    model = IV2SLS.from_formula(
        formula + " + 1 + C(firm) + C(year)", flat, weights=weights and flat.w
    )
    theirs = model.fit(cov_type=cov_type, debiased=True)
    fit = twf.twoway(formula, data, smoother="average", weights=weights).fit(cov_type)
    np.testing.assert_allclose(fit.params, theirs.params[fit.params.index], rtol=1e-7)
    np.testing.assert_allclose(fit.bse, theirs.std_errors[fit.params.index], rtol=1e-7)
    stage, first = theirs.first_stage.individual["d2"], pickle.loads(pickle.dumps(fit)).first_stage
    np.testing.assert_allclose(first.params["d2"], stage.params[["z1", "z2", "z3"]], rtol=1e-6)
    np.testing.assert_allclose(
        first.std_errors["d2"], stage.std_errors[["z1", "z2", "z3"]], rtol=1e-6
    )
    if cov_type == "unadjusted" and weights is None:  # linearmodels 6.0 differs with weights
        assert fit.j_stat.stat == pytest.approx(theirs.basmann.stat, rel=0.01)


def test_anderson_rubin_is_the_test_of_the_instruments_in_the_reduced_form():
    data = instrumented()
    fit = twf.twoway("y ~ x1 + [d1 ~ z1 + z3]", data, smoother="average").fit(cluster_entity=True)
    reduced = twf.twoway("I(y - 0.3 * d1) ~ x1 + z1 + z3", data, smoother="average")
    expected = reduced.fit(cluster_entity=True).f_test("z1 = 0, z3 = 0")
    found = fit.anderson_rubin(0.3)
    assert (found.stat, found.pval) == pytest.approx((expected.stat, expected.pval))
    ((low, high),) = found.conf_set
    assert [fit.anderson_rubin(end).pvalue for end in (low, high)] == pytest.approx([0.05, 0.05])
    assert "95% set" in str(found)
    assert "Effective F" in str(fit.first_stage)


def test_an_irrelevant_instrument_gives_an_unbounded_set():
    with pytest.warns(IdentificationWarning, match="One cluster"):
        fit = twf.twoway("y ~ x1 + [d1 ~ z2]", instrumented(strength=0)).fit()
    assert np.isinf(fit.conf_int()).all(axis=None)
    assert np.isinf(fit.anderson_rubin().conf_set).sum() == 2


@pytest.mark.parametrize(
    "options", [{}, {"preset": "paper"}, {"proxy": "moments", "smoother": "ridge"}]
)
def test_an_instrument_that_is_valid_only_given_g(options):
    draw, rng = simulate("bump", 100, 60), np.random.default_rng(1)
    g, (z,), errors = (
        draw.heterogeneity.to_numpy(),
        grids(draw.data, "x"),
        rng.normal(size=(100, 60)),
    )
    data = as_panel(y=g + errors, z=z, d=z / 2 + g / 2 + errors)
    plain, fit = (
        twf.twoway("y ~ [d ~ z]", data, **o).fit() for o in ({"smoother": "average"}, options)
    )
    assert abs(fit.params["d"]) < (0.1 if "proxy" not in options else plain.params["d"])
    assert plain.params["d"] > 0.5


def test_pooled_cce_takes_instruments_and_predicts_without_them():
    data = instrumented()
    fit = twf.cce("y ~ x1 + x2 + [d2 ~ z2]", data).fit()
    assert abs(fit.params["d2"]) < 3 * fit.bse["d2"]
    np.testing.assert_allclose(fit.predict(data.drop(columns="z2")), fit.fittedvalues)


@pytest.mark.parametrize(
    ("model", "formula", "message"),
    [
        (twf.twoway, "y ~ [d1 + d2 ~ z1]", "2 endogenous regressors but only 1"),
        (twf.twoway, "y ~ d1 + [d1 ~ z1]", "d1 is endogenous"),
        (twf.twoway, "y ~ x1:[d1 ~ z1]", "in one block"),
        (twf.twoway, "y ~ x1 + [d1 ~ alpha]", "alpha is absorbed"),
        (twf.interactive_fe, "y ~ [d1 ~ z1]", "take no instruments"),
    ],
)
def test_bad_specifications_are_refused(model, formula, message):
    with pytest.raises(ValueError, match=message):
        model(formula, instrumented())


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


def said(model, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", IdentificationWarning)
        model.fit(**options)
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("instrument", "is_lag"),
    [("lag(x1)", True), ("lag(y, 2)", True), ("earlier", True), ("z", False), ("lag(z)", False)],
)
def test_lagged_instruments_are_recognised_by_name_or_by_value(instrument, is_lag):
    data = make_panel(40, 24)
    data["earlier"] = 3 * data.x1.groupby("firm").shift(2) + 1
    data["z"] = data.x1 + np.random.default_rng(0).normal(size=len(data))
    with muted(TwoWayWarning):
        message = " ".join(twf.fixed_effects(f"y ~ x2 + [x1 ~ {instrument}]", data).fit().notes)
    assert ("not strictly exogenous" in message) == is_lag
