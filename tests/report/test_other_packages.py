"""Our results inside the real table packages."""

import linearmodels.panel
import maketables
import statsmodels.formula.api as smf
from helpers import FORMULA
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import compare_estimators
from statsmodels_twoway.report import to_linearmodels


def test_summary_col(model, data):
    fit = model(FORMULA, data).fit()
    text = summary_col([smf.ols(FORMULA, data).fit(), fit], stars=True).as_text()
    assert f"{fit.params['x1']:.4f}***" in text
    assert f"({fit.bse['x2']:.4f})" in text


def test_stargazer(model, data):
    fit = model(FORMULA, data).fit()
    table = Stargazer([smf.ols(FORMULA, data).fit(), fit])
    for text in (table.render_html(), table.render_latex()):
        assert f"{fit.params['x1']:.3f}" in text
        assert f"({fit.bse['x2']:.3f})" in text


def test_maketables_shows_the_true_fixed_effects(data):
    fits = [
        smf.ols(FORMULA, data).fit(),
        twf.interactive_fe(FORMULA, data, n_factors=2, effects="entity").fit(),
        twf.twoway(FORMULA, data).fit(),
    ]
    rows = {label[-1]: list(row) for label, row in maketables.ETable(fits).df.iterrows()}
    assert rows["firm"] == ["-", "x", "x"]
    assert rows["year"] == ["-", "-", "x"]
    assert rows["2 factors"] == ["-", "x", "-"]
    assert f"{fits[2].params['x1']:.3f}"[:4] in rows["x1"][2]


def test_linearmodels_compare(model, data):
    fit = model(FORMULA, data).fit()
    theirs = linearmodels.PanelOLS.from_formula(FORMULA + " + EntityEffects", data).fit()
    table = linearmodels.panel.compare({"FE": theirs, "Ours": to_linearmodels(fit)}, stars=True)
    assert table.std_errors["Ours"].tolist() == fit.bse.tolist()
    assert f"{fit.params['x1']:.4f}***" in str(table)


def test_stargazer_prints_the_f_tests_own_degrees_of_freedom(model, data):
    fit = model(FORMULA, data).fit()
    assert f"(df=2; {fit.f_statistic.df_denom:.0f})" in Stargazer([fit]).render_html()


def test_every_fit_behind_a_comparison_goes_into_maketables(data):
    fits = list(compare_estimators(FORMULA, data).results.values())
    assert maketables.ETable(fits).df.shape[1] == 4
