import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import FORMULA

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
