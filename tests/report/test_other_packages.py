"""Our results inside the real table packages."""

import linearmodels.panel
import maketables
import pytest
import statsmodels.formula.api as smf
from helpers import FORMULA
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import compare_estimators
from statsmodels_twoway.report import to_linearmodels, to_maketables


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
    table = maketables.ETable([fits[0], *map(to_maketables, fits[1:])])
    rows = {label[-1]: list(row) for label, row in table.df.iterrows()}
    assert rows["firm"] == ["-", "x", "x"]
    assert rows["year"] == ["-", "-", "x"]
    assert rows["2 factors"] == ["-", "x", "-"]
    assert f"{fits[2].params['x1']:.3f}"[:4] in rows["x1"][2]


def test_maketables_shows_what_the_results_know(model, data):
    fit = model(FORMULA, data).fit()
    keys = ["N", "n_entities", "n_periods", "mean", "se_type"]
    table = maketables.ETable([to_maketables(fit)], model_stats=keys, coef_fmt="b:.4f ci95u:.4f")
    rows = {label[-1]: row.iloc[0] for label, row in table.df.iterrows()}
    assert rows["x1"] == f"{fit.params['x1']:.4f} {fit.conf_int().iloc[0, 1]:.4f}"
    assert (int(rows["Entities"]), int(rows["Periods"])) == data.index.levshape
    assert float(rows["Mean of outcome"]) == pytest.approx(data["y"].mean(), abs=1e-3)
    assert rows["S.E. type"] in str(fit.summary)

    fit.remove_data()
    assert maketables.ETable([to_maketables(fit)], model_stats=keys).df.shape == table.df.shape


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


def test_stargazer_takes_the_stages_of_a_fit_with_instruments(data):
    stages = twf.fixed_effects("y ~ [x1 ~ z]", data.eval("z = x1 + x2")).fit().stages()
    text = Stargazer(list(stages.values())).render_latex()
    assert f"{stages['First stage: x1'].params['z']:.3f}" in text
