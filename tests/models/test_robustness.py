"""``decomposition`` and ``by_span``."""

import pytest
import statsmodels.formula.api as smf
from helpers import FORMULA, make_panel

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import report


@pytest.mark.parametrize("holes", [0, 0.2])
@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"absorb": "kind"}, {"trend": 1}])
def test_the_parts_add_up_to_two_way_fixed_effects(holes, options):
    data = make_panel(holes=holes)
    fit = twf.twoway(FORMULA, data, **options).fit()
    plain = twf.twoway(FORMULA, data, smoother="average", **options).fit()
    for name in ("x1", "x2"):
        parts = fit.decomposition(name)
        assert parts["share"] @ parts["slope"] == pytest.approx(plain.params[name], rel=1e-5)
        assert parts["share"].sum() == pytest.approx(1)
        assert parts.loc["kept", "slope"] == fit.params[name]
        assert (parts > 0)[["share", "std_error"]].all(axis=None)


def test_the_spans_add_up_too(data):
    spans = twf.twoway("y ~ x1", data).fit(cluster_entity=True).by_span()
    plain = twf.twoway("y ~ x1", data, smoother="average").fit()
    assert spans["share"] @ spans["slope"] == pytest.approx(plain.params["x1"])
    assert list(spans.index) == list(range(1, 22))


@pytest.mark.parametrize("span", [1, 5])
def test_a_span_is_a_regression_of_differences(holey, span):
    columns = holey[["y", "x1", "x2", "w"]]
    earlier = columns.rename(lambda year: year + span, level=1)
    pairs = (columns - earlier).assign(w=(columns.w + earlier.w) / 2).dropna().reset_index()
    theirs = smf.wls("y ~ x1 + x2 + C(year)", pairs, weights=pairs.w).fit(
        cov_type="cluster", cov_kwds={"groups": pairs.firm, "use_correction": False}
    )
    ours = twf.twoway(FORMULA, holey, weights="w").fit().by_span("x2").loc[span]
    assert ours["slope"] == pytest.approx(theirs.params["x2"])
    assert ours["std_error"] == pytest.approx(theirs.bse["x2"] * (30 / 29) ** 0.5)


def test_the_summary_says_where_to_look(data):
    fit = twf.twoway(FORMULA, data).fit()
    text = " ".join(str(fit.summary).split())
    assert "of the variation that they use. See results.decomposition('x1')" in text
    assert not fit.notes
    assert report.plot_spans(fit, "x1").axes[0].get_xlabel()


def test_bad_arguments_name_the_valid_ones(data):
    fit = twf.twoway(FORMULA, data).fit()
    with pytest.raises(ValueError, match="x1"):
        fit.decomposition("x9")
    with pytest.raises(ValueError, match="1 to 21"):
        fit.by_span(spans=[99])
