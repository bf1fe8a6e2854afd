import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import FORMULA
from policies import block, fit, staggered

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import compare_estimators, report


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close("all")


def test_coefficients_show_each_fits_own_interval(data, ax):
    table = compare_estimators(FORMULA, data)
    assert report.plot_coefficients(table, "x2", alpha=0.1, ax=ax) is ax.figure
    bars = [container[2][0].get_segments()[0][:, 0] for container in ax.containers]
    plain = twf.twoway(FORMULA, data, smoother="average").fit()
    np.testing.assert_allclose(bars[0], plain.conf_int(0.1).loc["x2"])
    np.testing.assert_allclose(bars[3], table.results["Nonparametric"].conf_int(0.1).loc["x2"])


def test_singular_values(model, data, ax):
    fit = model(FORMULA, data).fit()
    report.plot_singular_values(fit, ax=ax)
    before, after, _ = (line.get_ydata()[0] for line in ax.lines)
    assert before > after == pytest.approx(np.linalg.norm(fit.resid.unstack(), 2))


def test_heterogeneity_is_ordered_by_its_proxies(model, holey, ax):
    report.plot_heterogeneity(model(FORMULA, holey).fit(), ax=ax)
    image = ax.images[0].get_array()
    assert image.shape == (30, 22)
    assert np.diff(image, axis=0).var() < image.var()


@pytest.mark.parametrize("options", [{}, {"proxy": "pseudo-distance"}, {"split": "smoother"}])
@pytest.mark.parametrize(("side", "count"), [("entity", 30), ("time", 22)])
def test_proxies(data, ax, options, side, count):
    report.plot_proxies(twf.twoway(FORMULA, data, **options).fit(), side, ax=ax)
    assert ax.collections[0].get_offsets().shape == (count, 2)


@pytest.mark.parametrize("proxy", ["eigenfunction", "moments"])
def test_sensitivity(data, ax, proxy):
    figure = report.plot_sensitivity(twf.twoway(FORMULA, data, proxy=proxy).fit(), "x2")
    assert figure is not ax.figure
    assert len(figure.axes[0].containers) == 4


def test_one_fit_with_chosen_and_renamed_coefficients(data, ax):
    report.plot_coefficients(twf.cce(FORMULA, data).fit(), keep="x2", labels={"x2": "Price"}, ax=ax)
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["Price"]
    assert ax.get_legend() is None


def test_a_title_that_matplotlib_would_hide_is_in_the_legend(data, ax):
    fit = twf.cce(FORMULA, data).fit()
    report.plot_coefficients({"_first": fit, "$second": fit}, ax=ax)
    assert len(ax.get_legend().get_texts()) == 2


def test_heterogeneity_names_its_periods_and_survives_an_outlier(data, ax):
    def reach(frame):
        ax.figure.clear()
        fit = twf.interactive_fe(FORMULA, frame, n_factors=3).fit()
        drawn = report.plot_heterogeneity(fit, ax=ax.figure.add_subplot()).axes[0]
        years = {str(year) for year in data.index.unique("year")}
        assert {tick.get_text() for tick in drawn.get_xticklabels()} <= years
        return drawn.images[0].norm.vmax

    spoilt = data.copy()
    spoilt.iloc[5, spoilt.columns.get_loc("y")] += 1000
    assert reach(spoilt) < 3 * reach(data)


def test_one_table_and_one_plot_hold_every_estimator():
    table = compare_estimators("y ~ 1", block(), treatment="law")
    assert table.params.columns.tolist()[:4] == [
        "TWFE",
        "Additive",
        "Factor model",
        "Nonparametric",
    ]
    np.testing.assert_allclose(table.params.loc["ATT"], 2, atol=0.5)
    assert table.params["TWFE"].item() == pytest.approx(table.params["Additive"].item())
    legend = report.plot_event_study(table).axes[0].get_legend().get_texts()
    assert {"Additive", "Nonparametric"} <= {text.get_text() for text in legend}
    binned = report.plot_event_study(table, window=(-2, 2), bin=True).axes[0].get_legend()
    assert "Callaway-Sant'Anna (no bins or balance)" in [text.get_text() for text in binned.texts]


@pytest.fixture(scope="module")
def saved():
    return pickle.loads(pickle.dumps(fit(staggered(0.03), weights="w")))


def test_the_plots_draw_what_the_tables_hold(saved):
    found = fit(staggered())
    observed = report.plot_counterfactual(found, window=(-3, 5)).axes[0].lines[0]
    data = staggered().query("-3 <= since <= 5")
    np.testing.assert_allclose(observed.get_ydata(), data.y.groupby(data.since).mean())
    assert len(report.plot_placebos(saved).axes[0].lines) > 20
    assert report.plot_honest_bounds(saved).axes[0].get_ylabel() == "ATT"
    assert saved.placebos().index.names == ["firm", "year"]
