import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, assert_same_fit, grids, make_panel, naive_residual, net, ols
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.base.model import Model

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import (
    AdditiveSmoother,
    EigenfunctionProxy,
    KernelSmoother,
    RidgeSmoother,
    TwoWayNonparametricPanel,
)
from statsmodels_twoway.models.presets import PRESETS, PROXIES, SMOOTHERS
from statsmodels_twoway.simulation import simulate

OPTIONS = [
    *({"smoother": name} for name in SMOOTHERS if name != "multi-index"),
    *({"proxy": name} for name in PROXIES),
    *({"preset": name} for name in PRESETS if name not in (None, "beyhum-mugnier")),
]
scales = st.floats(-6, 6).map(lambda power: 10**power) | st.just(-3.0)


@pytest.mark.filterwarnings("ignore::statsmodels_twoway.exceptions.CovarianceWarning")
@pytest.mark.parametrize("options", OPTIONS, ids=str)
@given(seed=st.integers(0, 100), y_scale=scales, x_scale=scales, shift=st.floats(-100, 100))
def test_units_order_and_names_make_no_difference(options, seed, y_scale, x_scale, shift):
    data = make_panel(seed=seed)
    rng = np.random.default_rng(seed)
    changed = data.assign(y=(data.y + shift) * y_scale, x1=(data.x1 - shift) * x_scale)
    changed = changed.rename(dict(enumerate(rng.permutation(30))), level=0).iloc[
        rng.permutation(660)
    ]
    fit, other = (twf.twoway(FORMULA, frame, **options).fit() for frame in (data, changed))
    units = y_scale / np.array([x_scale, 1])
    np.testing.assert_allclose(other.params / units, fit.params, rtol=1e-6)
    np.testing.assert_allclose(other.bse / np.abs(units), fit.bse, rtol=1e-6)


@pytest.mark.parametrize("shape", [(400, 300), (1200, 20)])
def test_approximations_do_not_depend_on_the_names_of_entities(shape):
    data = make_panel(*shape)
    renamed = data.rename(dict(enumerate(np.random.default_rng(0).permutation(shape[0]))), level=0)
    assert_same_fit(*(twf.twoway(FORMULA, frame).fit() for frame in (data, renamed)), rtol=1e-6)


@pytest.mark.parametrize("holes", [None, "random", "late-entry", "latent"])
def test_default_recovers_beta_where_fixed_effects_fail(holes):
    draw = simulate("main", 80, holes=holes)
    fit = twf.twoway(draw.formula, draw.data).fit()
    assert fit.converged
    assert fit.nobs == len(draw.data)
    assert abs(fit.params["x"] - 2) < 3 * fit.bse["x"] < 0.1
    assert (
        np.corrcoef(fit.heterogeneity.to_numpy().ravel(), draw.heterogeneity.to_numpy().ravel())[
            0, 1
        ]
        > 0.9
    )
    assert twf.twoway(draw.formula, draw.data, smoother="average").fit().params["x"] > 2.5


@pytest.mark.filterwarnings("ignore::statsmodels_twoway.exceptions.CovarianceWarning")
@pytest.mark.parametrize("smoother", SMOOTHERS)
@pytest.mark.parametrize("proxy", PROXIES)
@pytest.mark.parametrize("split", [None, "smoother", "standard"])
def test_every_pairing_fits_or_names_those_that_do(data, proxy, smoother, split):
    def fit():
        return twf.twoway(FORMULA, data, proxy=proxy, smoother=smoother, split=split).fit()

    if smoother == "pairs" and split == "standard":
        with pytest.raises(ValueError, match="split='smoother'"):
            fit()
    elif proxy == "pseudo-distance" and smoother in ("additive", "multi-index", "series", "kmeans"):
        with pytest.raises(ValueError, match="'ridge', 'kernel' or 'pairs'"):
            fit()
    else:
        np.testing.assert_allclose(fit().params, [2, -1], atol=0.7)


@pytest.mark.filterwarnings("ignore::statsmodels_twoway.exceptions.CovarianceWarning")
@pytest.mark.parametrize("preset", PRESETS)
def test_every_preset_takes_holes(preset):
    fit = twf.twoway(FORMULA, make_panel(60, 50, holes=0.2), preset=preset).fit()
    assert fit.converged
    np.testing.assert_allclose(fit.params, [2, -1], atol=0.6 if preset == "beyhum-mugnier" else 0.1)


@pytest.mark.parametrize("options", [{"split": "smoother"}, {"proxy": "pseudo-distance"}])
def test_an_option_that_cannot_take_holes_names_one_that_can(holey, options):
    with pytest.raises(ValueError, match=r"needs a balanced panel.*Use "):
        twf.twoway(FORMULA, holey, **options)


def test_the_three_ways_to_build_a_model_agree(data):
    model = TwoWayNonparametricPanel(data["y"], data[["x1", "x2"]].assign(const=1.0)[::-1])
    assert isinstance(model, Model)
    assert (model.endog_names, model.exog_names) == ("y", ["x1", "x2"])
    assert_same_fit(model.fit(), TwoWayNonparametricPanel.from_formula(FORMULA, data).fit())
    assert_same_fit(
        model.fit(), twf.twoway(FORMULA, data.reset_index(), index=("firm", "year")).fit()
    )


def test_explicit_arguments_win_over_a_preset(data):
    fit = twf.twoway(FORMULA, data, preset="paper", smoother=KernelSmoother(2.0)).fit("robust")
    assert (fit.cov_type, fit.tuning["bandwidth"], fit.tuning["proxies"]) == (
        "robust",
        (2.0, 2.0),
        3,
    )
    named = twf.twoway(FORMULA, data, preset="paper", proxy="eigenfunction").fit()
    assert_same_fit(named, twf.twoway(FORMULA, data, preset="paper").fit())


def test_beyhum_mugnier_equals_its_definition():
    # Five kinds of entity and two of period, far apart, so that the right groups are plain.
    rng = np.random.default_rng(0)
    kinds, eras = np.arange(30) % 5, np.arange(22) % 2
    level = 5.0 * kinds[:, None] + 5.0 * eras + kinds[:, None] * eras
    x = level + 0.3 * rng.normal(size=level.shape)
    y = x + level + 0.3 * rng.normal(size=level.shape)
    data = make_panel().assign(y=y.ravel(), x=x.ravel())
    fit = twf.twoway("y ~ x", data, preset="beyhum-mugnier").fit()
    sides = [(g[:, None] == g) / np.bincount(g)[g] for g in (kinds, eras)]
    residuals = [naive_residual(grid, *sides) for grid in (y, x)]
    scores = (residuals[1] * net(residuals, ols(residuals))).sum(axis=1)
    error = np.sqrt(scores @ scores * 660 / (25 * 20)) / (residuals[1] ** 2).sum()
    assert fit.tuning["groups"] == (5, 2)
    assert (fit.params["x"], fit.bse["x"]) == pytest.approx((ols(residuals)[0], error))


def test_weights_enter_the_final_regression_alone(data):
    plain, weighted = (twf.twoway(FORMULA, data, weights=w).fit() for w in (None, "w"))
    pd.testing.assert_frame_equal(plain.entity_proxies, weighted.entity_proxies)
    assert plain.effective_df == weighted.effective_df
    assert not np.allclose(plain.params, weighted.params)
    assert_same_fit(weighted, twf.twoway(FORMULA, data, weights=1e6 * data["w"]).fit())


def test_rank_zero_works(data):
    fit = twf.twoway(FORMULA, data, proxy=EigenfunctionProxy(0)).fit()
    assert list(fit.entity_proxies) == ["mean"]
    assert np.isfinite(fit.bse).all()


@pytest.mark.parametrize("options", [{}, {"preset": "paper"}])
@pytest.mark.parametrize("shape", [(8000, 16), (16, 8000)])
def test_a_long_side_needs_no_square_matrix(options, shape):
    data = make_panel(*shape)
    tracemalloc.start()
    fit = twf.twoway(FORMULA, data, **options).fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8000**2 * 8 / 4
    np.testing.assert_allclose(fit.params, [2, -1], atol=0.1 if options else 0.02)


@pytest.mark.parametrize("is_terminal", [False, True])
def test_a_slow_fit_shows_progress_unasked_in_a_terminal(data, capsys, monkeypatch, is_terminal):
    monkeypatch.setattr("statsmodels_twoway.messages._PATIENCE", 0.0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: is_terminal)
    model = twf.twoway("y ~ x1", data)
    model.fit("bootstrap", reps=5, progress=False)
    assert not capsys.readouterr().err
    model.fit("bootstrap", reps=5)
    assert ("bootstrap" in capsys.readouterr().err) == is_terminal


def test_a_quick_fit_shows_progress_only_on_request(data, capsys):
    model = twf.twoway(FORMULA, data, smoother=KernelSmoother("cv"))
    model.fit()
    assert capsys.readouterr().err == ""
    model.fit(progress=True)
    assert "cross-validation" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"proxy": "eigenfunctions"}, ValueError, "Did you mean 'eigenfunction'"),
        ({"smoother": "rigde"}, ValueError, "Did you mean 'ridge'"),
        ({"preset": "papr"}, ValueError, "Did you mean 'paper'"),
        ({"split": True}, ValueError, "Choose from"),
        ({"smother": "ridge"}, TypeError, "Did you mean 'smoother'"),
        ({"smoother": RidgeSmoother}, TypeError, "instance"),
        ({"proxy": EigenfunctionProxy(20)}, ValueError, "at most 19"),
        ({"proxy": "moments", "bias_correction": True}, ValueError, "Leave it out"),
        (
            {"proxy": "moments", "smoother": AdditiveSmoother(start="factors")},
            ValueError,
            "first-step factors",
        ),
        ({"smoother": KernelSmoother(1e-6)}, ValueError, "less flexible"),
    ],
)
def test_bad_options_are_refused(data, options, error, message):
    with pytest.raises(error, match=message):
        twf.twoway(FORMULA, data, **options).fit()


def test_heterogeneity_has_a_row_per_entity_and_a_column_per_period(data):
    fit = twf.twoway(FORMULA, data).fit()
    np.testing.assert_allclose(
        fit.heterogeneity + fit.resid.unstack(), net(grids(data), fit.params)
    )


def test_a_sparse_panel_says_so_and_does_not_mistake_noise_for_factors():
    gaps = []
    for seed in range(8):
        data = simulate("additive", 100, random_state=seed).data.sample(3000, random_state=seed)
        default = twf.twoway("y ~ x", data).fit()
        assert any("Only 30%" in note for note in default.notes)
        plain = twf.twoway("y ~ x", data, smoother="average").fit()
        gaps.append((default.params["x"] - plain.params["x"]) / default.bse["x"])
    assert abs(np.mean(gaps)) < 0.75
