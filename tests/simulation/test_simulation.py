import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from dask.distributed import Client, LocalCluster
from linearmodels import PanelOLS

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway.exceptions import TwoWayWarning
from statsmodels_twoway.simulation import DESIGNS, monte_carlo, simulate

SMALL = {"n_entities": 24, "n_draws": 6, "progress": False}


@pytest.mark.parametrize("design", DESIGNS)
def test_a_draw_is_seeded_and_adds_up(design):
    draw = simulate(design, 20, 15, random_state=3)
    pd.testing.assert_frame_equal(draw.data, simulate(design, 20, 15, random_state=3).data)
    assert not draw.data.equals(simulate(design, 20, 15, random_state=4).data)
    errors = [frame.y - frame[draw.params.index] @ draw.params for frame in (draw.data, draw.noise)]
    np.testing.assert_allclose((errors[0] - errors[1]).unstack(), draw.heterogeneity, atol=1e-10)


def test_main_design_has_the_papers_moments():
    draw = simulate("main", 200)
    gaps = draw.entity_effects.to_numpy() - draw.time_effects.to_numpy().T
    bump = np.exp(-4 * gaps**2)
    np.testing.assert_allclose(draw.heterogeneity, 2 * bump / bump.std())
    errors = draw.noise.y - 2 * draw.noise.x
    assert (errors.var(), draw.noise.x.var()) == pytest.approx((1, 1), rel=1e-3)
    serial = errors.corr(errors.groupby("entity").shift())
    assert serial == pytest.approx(1.5 / 2**0.5 / 2.25, abs=0.03)
    assert (errors**2).corr(draw.noise.x**2) > 0.2


@pytest.mark.parametrize("holes", ["random", "late-entry", "latent"])
def test_about_a_quarter_of_the_cells_is_missing(holes):
    assert len(simulate(n_entities=200, holes=holes).data) / 200**2 == pytest.approx(0.75, abs=0.04)


def test_figures_equal_a_plain_loop():
    table = monte_carlo("main", random_state=5, **SMALL).loc["default", "x"]
    draws = [simulate("main", 24, random_state=seed) for seed in np.random.SeedSequence(5).spawn(6)]
    fits = [twf.twoway("y ~ x", draw.data).fit() for draw in draws]
    errors = np.array([fit.params["x"] - 2 for fit in fits])
    assert table.bias == pytest.approx(errors.mean())
    assert table.bias_mcse == pytest.approx(errors.std(ddof=1) / 6**0.5)
    assert table.rmse == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert table.coverage == np.mean([fit.t_test("x = 2").pvalue > 0.05 for fit in fits])


def test_results_of_other_libraries_are_scored():
    estimators = {
        "statsmodels": lambda draw: smf.ols("y ~ 0 + x", draw.noise).fit(),
        "linearmodels": lambda draw: PanelOLS.from_formula("y ~ x", draw.noise).fit(),
    }
    table = monte_carlo("additive", estimators, **SMALL)
    np.testing.assert_allclose(table.iloc[0], table.iloc[1])


@pytest.mark.filterwarnings("ignore:never failed")
def test_failed_draws_are_counted():
    def fragile(draw):
        if draw.data.y.iloc[0] > draw.data.y.iloc[1]:
            raise RuntimeError("no luck")
        return smf.ols(draw.formula, draw.noise).fit()

    with pytest.warns(TwoWayWarning, match="no luck"):
        table = monte_carlo("main", {"fragile": fragile, "never": {"proxy": "?"}}, **SMALL)
    assert 0 < table.n_failed.iloc[0] < 6 == table.n_failed.iloc[1]


def test_workers_make_no_difference():
    alone = monte_carlo("main", n_jobs=1, **SMALL)
    pd.testing.assert_frame_equal(monte_carlo("main", n_jobs=2, **SMALL), alone, check_exact=True)


def test_a_dask_cluster_makes_no_difference():
    fit = twf.twoway("y ~ x", simulate("main", 24).data).fit()
    expected = monte_carlo("main", **SMALL), fit.sensitivity()
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(host="127.0.0.1", **options) as cluster,
        Client(cluster) as client,
        joblib.parallel_config("dask"),
    ):
        found = monte_carlo("main", n_jobs=-1, **SMALL), fit.sensitivity(n_jobs=-1)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    for first, second in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(first, second)


def test_progress_bar(capsys):
    monte_carlo("main", **SMALL | {"progress": True})
    assert "draws" in capsys.readouterr().err
