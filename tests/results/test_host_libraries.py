"""The names of statsmodels and linearmodels work as they do there, or say what stands instead."""

import inspect
import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import FORMULA, make_counts, make_panel
from linearmodels.panel import PanelOLS, compare
from policies import fit as fit_policy
from policies import staggered
from statsmodels.iolib.summary2 import summary_col

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import compare_estimators, report
from statsmodels_twoway.exceptions import CovarianceWarning, TwoWayWarning
from statsmodels_twoway.simulation.designs import simulate

EFFECTS = " + EntityEffects + TimeEffects"
layouts = pytest.mark.parametrize(("holes", "weights"), [(0.0, None), (0.15, "w")])


def plain(data, formula=FORMULA, **options):
    return twf.twoway(formula, data, smoother="average", **options)


def dummies(data, terms="x1 + x2", weights=None):
    flat = data.reset_index()
    cells = 1.0 if weights is None else flat[weights] / flat[weights].mean()
    return smf.wls(f"y ~ {terms} + C(firm) + C(year)", flat, weights=cells)


def test_every_argument_works_or_says_what_stands_in_its_place():
    data = make_panel()
    model = plain(data)
    building = PanelOLS, PanelOLS.from_formula, sm.WLS, sm.OLS.from_formula
    for hosts, call in (
        (building, lambda **given: plain(data, **given)),
        ((PanelOLS.fit, sm.OLS.fit), model.fit),
    ):
        names = {name for host in hosts for name in inspect.signature(host).parameters}
        for name in names - {"self", "endog", "exog", "formula", "data", "args", "kwargs"}:
            try:
                call(**{name: None})
            except (TypeError, ValueError) as error:
                assert name == "cov_config" or "Unknown keyword" not in str(error), name


@pytest.mark.parametrize("name", ["HAC", "HC3", "hac-panel", "fixed scale", "cluster-jk"])
def test_other_covariances_are_not_taken_for_misspellings(name):
    with pytest.raises(ValueError, match="There is no cov_type"):
        plain(make_panel()).fit(name)


@layouts
@pytest.mark.parametrize("constant", ["", "1 + "])
def test_measures_of_fit_equal_those_of_the_hosts(holes, weights, constant):
    data, formula = make_panel(holes=holes), f"y ~ {constant}x1 + x2{EFFECTS}"
    ours = plain(data, formula, weights=weights).fit("robust", df_correction="trace")
    theirs = PanelOLS.from_formula(formula, data, weights=weights and data[weights])
    theirs = theirs.fit(cov_type="robust")
    for kind in ("within", "between", "overall", "inclusive"):
        name = f"rsquared_{kind}"
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name)), name
    assert ours.resid_ss == pytest.approx(theirs.resid_ss)
    assert ours.f_statistic_robust.stat == pytest.approx(theirs.f_statistic_robust.stat)
    assert ours.rsquared_inclusive == pytest.approx(dummies(data, weights=weights).fit().rsquared)
    assert 0 < ours.rsquared - ours.rsquared_adj < 0.01
    shown = compare({"ours": report.to_linearmodels(ours), "theirs": theirs}).f_statistic
    if not (constant and weights):  # for which linearmodels' own value differs between releases
        np.testing.assert_allclose(*shown.to_numpy(), atol=1e-12)


def test_sums_of_squares_count_the_rows_of_a_survey():
    data = make_panel().iloc[np.arange(1980) // 3].assign(x2=np.sin(np.arange(1980)))
    assert plain(data, repeated=True).fit().ssr == pytest.approx(dummies(data).fit().ssr)


@layouts
def test_predictions_and_their_errors_equal_those_with_dummies(holes, weights):
    data = make_panel(holes=holes)
    ours = plain(data, weights=weights).fit("unadjusted", df_correction="trace")
    theirs, new = dummies(data, weights=weights).fit(), make_panel().eval("x1 = x1 + 1").iloc[::7]
    for own, other in (
        (ours.get_prediction(), theirs.get_prediction()),
        (ours.get_prediction(new), theirs.get_prediction(new.reset_index())),
    ):
        np.testing.assert_allclose(own.summary_frame(), other.summary_frame(), rtol=1e-6)
        assert own.counts_error_in_g


@pytest.mark.parametrize("design", ["main", "factor"])
def test_prediction_intervals_cover_the_mean_in_the_fit_and_in_its_holes(design):
    draw = simulate(design, 80, 50, random_state=1)
    seen = draw.data.sample(frac=0.9, random_state=0)
    table = twf.twoway("y ~ x", seen).fit().get_prediction(draw.data).summary_frame()
    truth = draw.data["y"] - draw.noise["y"] + 2 * draw.noise["x"]
    covered = truth.between(table["mean_ci_lower"], table["mean_ci_upper"])
    assert covered[seen.index].mean() > 0.85  # they ignore the bias of the smoother
    assert covered.drop(seen.index).mean() > 0.88


@pytest.mark.parametrize("term", ["kind", "C(kind, Sum)"])
def test_pairwise_tests_equal_those_with_dummies(term):
    data = make_panel(holes=0.1)
    ours = plain(data, f"y ~ x1 + {term}").fit("unadjusted", df_correction="trace")
    found = pickle.loads(pickle.dumps(ours)).t_test_pairwise(term).result_frame
    expected = dummies(data, f"x1 + {term}").fit().t_test_pairwise(term).result_frame
    assert list(found.index) == list(expected.index)
    np.testing.assert_allclose(found.astype(float), expected.astype(float), rtol=1e-6)
    with pytest.raises(ValueError, match="not a categorical term"):
        ours.t_test_pairwise("x1")


def test_summary_col_has_no_gaps_for_any_model():
    fits = [
        twf.twoway(FORMULA, make_panel()).fit(),
        twf.twoway("y ~ x", make_counts(), family="poisson").fit(),
        fit_policy(staggered()),
    ]
    assert "nan" not in str(summary_col(fits))


def test_spellings_that_would_mislead_are_pointed_out():
    model = plain(make_panel())
    with pytest.warns(CovarianceWarning, match="cluster_time=True"):
        assert "time" in str(model.fit("clustered", cluster_entity=False).summary)
    results = model.fit(use_t=False)
    assert not results.get_robustcov_results("HC1").use_t
    with pytest.raises(ValueError, match="cov_p="):
        results.wald_test(np.eye(2), results.cov)
    with pytest.warns(TwoWayWarning, match="cov_p="):
        plain(make_panel(), "y ~ x1").fit().wald_test([[1]], [[4.0]])
    with pytest.raises(ValueError, match="contradict"):
        results.wald_test("x1 = 0, x1 = 2")
    assert results.wald_test(("x1 = 2", "x2 = -1")).df == 2


def test_hc0_has_no_small_sample_factor():
    data = make_panel(40, 4)
    expected = dummies(data).fit(cov_type="HC0").bse[["x1", "x2"]]
    np.testing.assert_allclose(plain(data).fit("HC0").bse, expected)
    with pytest.warns(CovarianceWarning, match="HC0 errors ignore"):
        twf.twoway(FORMULA, make_panel()).fit("HC0")


def test_rsquared_with_instruments_is_one_less_the_residuals_share():
    data = make_panel().eval("z = x1 + w")
    results = plain(data, "y ~ x2 + [x1 ~ z]").fit()
    assert results.rsquared == pytest.approx(1 - results.ssr / dummies(data, "1").fit().ssr)


@pytest.mark.parametrize("n_periods", [8, 22])
def test_two_way_fixed_effects_have_one_error_by_every_route(n_periods):
    data = make_panel(40, n_periods)
    table = compare_estimators(FORMULA, data, ["twfe", "ife"], n_factors=0)
    for column in table.std_errors:
        np.testing.assert_allclose(table.std_errors[column], plain(data).fit().bse)


@pytest.mark.parametrize("options", [{}, {"family": "poisson"}])
def test_results_list_only_the_names_that_they_have(options):
    fit = twf.twoway("y ~ x", make_counts(), **options).fit()
    assert "params" in dir(fit)
    assert [name for name in dir(fit) if name[0] != "_" and not hasattr(fit, name)] == []
