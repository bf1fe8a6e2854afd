"""Tests and tables that span several fits."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import FORMULA, make_counts, make_panel

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import compare, equality_test


def plain(formula, data, **options):
    return twf.twoway(formula, data, smoother="average", **options)


@pytest.fixture
def data():
    data, rng = make_panel(holes=0.05), np.random.default_rng(1)
    noise = rng.normal(size=(2, len(data)))
    return data.assign(z=data.x1 + noise[0], y2=data.y + noise[1], region=data.index.codes[0] // 2)


@pytest.mark.parametrize("errors", [{"cluster_entity": True}, {"clusters": "region"}])
def test_two_outcomes_are_tested_as_their_difference_is(data, errors):
    fits = [plain(f"{y} ~ x1 + x2", data).fit(**errors) for y in ("y", "y2", "I(y - y2)")]
    for names, restriction in (("x1", "x1"), (["x1", "x2"], "x1, x2")):
        found, expected = equality_test(fits[:2], names), fits[2].wald_test(restriction)
        assert (found.stat, found.pval) == pytest.approx((expected.stat, expected.pval))


def test_fits_that_share_no_cluster_are_independent():
    data = make_counts(60)
    first = data.index.codes[0] < 30
    models = [twf.twoway("y ~ x", data, subset=rows, family="poisson") for rows in (first, ~first)]
    a, b = (model.fit(cluster_entity=True) for model in models)
    expected = (a.params - b.params) ** 2 / (a.bse**2 + b.bse**2)
    assert equality_test([a, b], "x").stat == pytest.approx(expected["x"])
    with pytest.raises(ValueError, match="no kernel"):
        equality_test([a, models[1].fit("driscoll-kraay")], "x")


def test_the_reduced_form_over_the_first_stage_is_the_estimate(data):
    fit = pickle.loads(pickle.dumps(twf.twoway("y ~ x2 + [x1 ~ z]", data, weights="w").fit()))
    first, reduced, last = fit.stages().values()
    assert reduced.params["z"] / first.params["z"] == pytest.approx(last.params["x1"])
    assert first.tvalues["z"] ** 2 == pytest.approx(fit._record.reduced_form.effective_f()[0])
    assert "Reduced form" in compare(fit.stages()).as_text()
    assert str(pickle.loads(pickle.dumps(first)).summary) == str(first.summary)


def test_the_endogeneity_test_is_that_of_a_control_function(data):
    flat, effects = data.reset_index(), " + C(firm) + C(year)"
    flat["v"] = smf.ols("x1 ~ x2 + z" + effects, flat).fit().resid
    expected = smf.ols("y ~ x1 + x2 + v" + effects, flat).fit().pvalues["v"]
    fit = plain("y ~ x2 + [x1 ~ z]", data).fit("unadjusted")
    assert fit.endogeneity_test().pvalue == pytest.approx(expected)


def test_a_table_takes_more_rows(data):
    fits = [plain(FORMULA, data).fit(clusters="region"), plain(FORMULA, data).fit("robust")]
    options = {"extra_rows": {"Controls": ["No", "Yes"]}, "statistics": ["mean", "clusters"]}
    rows = [line.split() for line in compare(fits, **options).as_text().splitlines()]
    assert ["Controls", "No", "Yes"] in rows and ["Clusters", "15"] in rows
    assert ["Mean", "of", "outcome", *[f"{data.y.mean():.4f}"] * 2] in rows
    with pytest.raises(ValueError, match="each of the 2 columns"):
        compare(fits, extra_rows={"Controls": ["No"]})


def test_fits_are_matched_by_the_clusters_that_they_used(data):
    firm = data.index.codes[0]
    data["code"] = firm.astype(int)
    data["sector"] = firm % 6
    models = [twf.twoway("y ~ x1", data, subset=rows) for rows in (firm < 15, firm >= 15)]
    named = equality_test([model.fit(clusters="sector") for model in models], "x1")
    computed = equality_test([model.fit(clusters=data["code"] % 6) for model in models], "x1")
    assert computed.statistic == pytest.approx(named.statistic)


def test_fits_whose_labels_differ_in_type_are_refused(data):
    fits = [twf.twoway("y ~ x1", each).fit() for each in (data, data.rename(str, level=1))]
    with pytest.raises(ValueError, match="different types"):
        equality_test(fits, "x1")
