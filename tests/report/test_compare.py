import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import FORMULA, as_panel, assert_same_fit, make_panel
from linearmodels import PanelOLS

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import compare, compare_estimators
from statsmodels_twoway.exceptions import TwoWayWarning


def panel_ols(data, **options):
    model = PanelOLS.from_formula(FORMULA + " + EntityEffects + TimeEffects", data, **options)
    return model.fit(cov_type="clustered", cluster_entity=True, cluster_time=True)


@pytest.fixture
def fits(data):
    return {
        "OLS": smf.ols("y ~ x1", data).fit(),
        "TWFE": panel_ols(data),
        "Ours": twf.twoway(FORMULA, data).fit(),
    }


def test_any_mix_of_results(fits):
    table = compare(fits, stars=True)
    assert list(table.params.index) == ["Intercept", "x1", "x2"]
    np.testing.assert_allclose(table.std_errors["TWFE"].dropna(), fits["TWFE"].std_errors)
    np.testing.assert_allclose(table.tstats["Ours"].dropna(), fits["Ours"].tvalues)
    frame = table.to_frame()
    assert frame.loc["x1", "Ours"] == f"{fits['Ours'].params['x1']:.4f}***"
    assert frame.loc["x2", "OLS"] == ""
    assert frame.loc["Effects"].tolist() == ["", "Entity, Time", "Entity, Time"]
    assert frame.loc["Cov. Est.", "TWFE"] == "Clustered"
    assert str(table) == str(table.summary) == str(table.summary())
    assert table.notes == []


@pytest.mark.parametrize("precision", ["std_errors", "tstats", "pvalues"])
def test_what_stands_in_parentheses(fits, precision):
    table = compare(list(fits.values()), precision=precision)
    assert f"({getattr(table, precision).loc['x2', 'Model 2']:.4f})" in table.as_text()


def test_different_samples_are_noted(data):
    whole, early, late = (twf.twoway(FORMULA, part).fit() for part in (data, data[:-22], data[22:]))
    assert "660, b 638" in str(compare({"a": whole, "b": early}))
    assert "not the same rows" in str(compare({"a": late, "b": panel_ols(data[:-22])}))


def test_titles_stay_text(fits):
    table = compare({"<i>50%_": fits["Ours"]})
    assert "&lt;i&gt;50%_" in table.as_html()
    assert r"50\%\_" in table.as_latex()


def test_an_unfitted_model_is_refused(data):
    with pytest.raises(TypeError, match=r"call .fit\(\)"):
        compare([twf.twoway(FORMULA, data)])


@pytest.mark.parametrize("weights", [None, "w"])
def test_compare_estimators_fits_all_on_the_same_rows(holey, weights):
    holey.iloc[0, 0] = np.nan
    table = compare_estimators(FORMULA, holey.rename(str, level=1), weights=weights)
    assert list(table.params) == ["TWFE", "IFE", "CCE", "Nonparametric"]
    assert set(table.nobs) == {len(holey) - 1}

    theirs = panel_ols(holey[1:], weights=None if weights is None else holey["w"][1:])
    np.testing.assert_allclose(table.results["TWFE"].std_errors, table.std_errors["TWFE"])
    np.testing.assert_allclose(table.params["TWFE"], theirs.params)
    for title, build in {
        "IFE": twf.interactive_fe,
        "CCE": twf.cce,
        "Nonparametric": twf.twoway,
    }.items():
        assert_same_fit(table.results[title], build(FORMULA, holey, weights=weights).fit())


def test_the_list_can_be_changed(data):
    def double(values):
        return 2 * values

    plan = {"One": ("ife", {"n_factors": 1}), "Two": "ife", "Paper": "paper", "FE": "twfe"}
    table = compare_estimators("y ~ double(x1)", data, plan, n_factors=2, cov_type="robust")
    assert [table.results[title].n_factors for title in ("One", "Two")] == [1, 2]
    assert set(table.to_frame().loc["Cov. Est."]) == {"Robust"}
    assert list(compare_estimators(FORMULA, data, ["cce-mg"]).params) == ["CCE-MG"]
    with pytest.raises(ValueError, match="Did you mean 'twfe'"):
        compare_estimators(FORMULA, data, ["twfx"])


def test_extreme_units_give_a_valid_two_way_column():
    data = make_panel()
    scaled = compare_estimators(FORMULA, data.assign(x1=data.x1 * 1e9, x2=data.x2 * 1e-9), ["twfe"])
    np.testing.assert_allclose(scaled.params["TWFE"] * [1e9, 1e-9], panel_ols(data).params)


def test_keep_drop_labels_digits_and_notes(data):
    formula, labels = FORMULA + " + kind + lag(y)", {"x2": "Second", "y": "Output"}
    with pytest.warns(TwoWayWarning):
        table = compare_estimators(
            formula, data, keep=["x2", "kind"], drop="T.c", labels=labels, digits=2, notes=False
        )
    frame = table.to_frame()
    assert list(table.params.index) == ["x2", "kind[T.b]"]
    assert frame.loc["Second", "CCE"] == f"{table.params.loc['x2', 'CCE']:.2f}"
    assert set(frame.loc["Dep. Variable"]) == {"Output", ""}
    assert "Note" not in table.as_latex()
    assert "Note" in compare(table.results).as_latex()
    assert compare(table.results, notes="Mine").notes == ["Mine"]
    with pytest.raises(ValueError, match="Did you mean 'lag"):
        compare(table.results, keep="lag(yy)")


def test_latex_uses_booktabs_and_keeps_all_text_as_text(fits):
    table = compare({"US$": fits["Ours"], "A$": fits["OLS"]}, notes=["β of 5% & $2"])
    latex = table.as_latex(caption=r"R&D \input{x}", label="tab:main")
    for part in (r"\toprule", r"\label{tab:main}", r"\caption{R\&D \textbackslash{}input\{x\}}"):
        assert part in latex
    assert r"\ensuremath{\beta} of 5\% \& \$2" in latex
    assert "$" not in table.as_html().replace("<span>$</span>", "")
    with pytest.raises(ValueError, match="only letters"):
        table.as_latex(label="a}b")


def test_an_estimator_that_fails_leaves_the_others(data):
    data = data.assign(z=data.x2 + 0.1 * data.w, region=data.index.codes[0] % 3)
    with pytest.warns(TwoWayWarning, match="IFE is left empty"):
        table = compare_estimators("y ~ x1 + [x2 ~ z]", data, absorb="region:year", trend=1)
    assert table.params["IFE"].isna().all()
    frame = table.to_frame().drop(columns="IFE")
    assert list(frame) == ["TWFE", "CCE", "Nonparametric"]
    assert "IFE is left empty" in str(table)
    assert "samples differ" not in str(table)
    assert set(frame.loc["Absorbed"]) == {"region:year"}
    assert set(frame.loc["Entity trends"]) == {"linear"}
    assert (frame.loc["First-stage F"].astype(float) > 100).all()


def test_the_two_way_column_has_a_valid_covariance(data):
    dummies = " + ".join(f"I((firm < 15) * (year == {year}) * 1)" for year in range(1995, 2005))
    with pytest.warns(TwoWayWarning):
        table = compare_estimators(f"y ~ {dummies}", data, ["twfe"])
    assert np.linalg.eigvalsh(table.results["TWFE"].cov).min() > 0


def plain(formula, data, **options):
    return twf.twoway(formula, data, smoother="average", **options)


def test_terms_that_mean_the_same_share_a_row(data):
    fits = {f: plain(f, data).fit() for f in ("y ~ x1:x2 + I(w**2)", "y ~ x2:x1 + w")}
    table = compare(fits, labels={"I(w**2)": "Size", "w": "Size"}).to_frame()
    assert all(table.loc["Size"]) and all(table.loc["x1:x2"])


def test_an_estimate_and_its_error_share_one_notation(data):
    table = compare([twf.fixed_effects("y ~ x1", data.eval("y = y / 1000")).fit()]).to_frame()
    estimate, error = table.iloc[table.index.get_loc("x1") :, 0].iloc[:2]
    assert "e" not in estimate + error
    assert len(error.strip("()")) == len(estimate) > 6


def test_labels_reach_flags_and_footnotes_which_hold_no_python(data):
    firm, year = data.index.codes
    data["law"] = (firm < 10) & (year > 12)
    text = compare([twf.twoway("y ~ x1 + law", data).fit()], labels={"law": "Reform"}).as_text()
    assert text.count("Reform") >= 2
    assert "law" not in text and "twf." not in text


def test_a_fit_of_pyfixest_is_a_column(data):
    theirs = pytest.importorskip("pyfixest").feols("y ~ x1 | firm + year", data.reset_index())
    table = compare([theirs, twf.fixed_effects("y ~ x1", data).fit()])
    assert table.params.iloc[0, 0] == pytest.approx(table.params.iloc[0, 1])
    assert table.std_errors.iloc[0, 0] == theirs.se()["x1"]
    assert table.to_frame().loc["Dep. Variable"].tolist() == ["y", "y"]


def test_callaway_and_santanna_give_no_error_for_one_treated_entity():
    y = np.random.default_rng(0).normal(size=(40, 12))
    data = as_panel(y=y, law=(np.arange(40) == 0)[:, None] & (np.arange(12) >= 8))
    table = compare_estimators("y ~ 1", data, ["cs"], treatment="law")
    assert table.std_errors.isna().all(axis=None)
    assert "no standard error" in " ".join(table.notes)
