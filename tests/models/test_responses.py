"""Responses over time, against regressions by hand and known paths."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import as_panel, assert_same_fit, make_panel
from scipy.signal import lfilter

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import compare, report
from statsmodels_twoway.report.adapters import to_maketables

PULSE = np.array([1.0, 0.5, 0.25, 0.0])
BY_HAND = "diff(y) ~ diff(x1) + lag(diff(x1)) + lead(diff(x1)) + lag(x1, 2) + diff(x2)"


def slow(seed=0, feedback=0.0, shape=(150, 60)):
    """X is an AR(1) at 0.6 beside a factor, which Y shares."""
    rng = np.random.default_rng(seed)
    g = rng.normal(size=(shape[0], 1)) * rng.normal(size=shape[1])
    errors, shocks = rng.normal(size=(2, *shape))
    x = g + lfilter([1], [1, -0.6], shocks + feedback * np.roll(errors, 1, axis=1))
    return as_panel(
        y=lfilter(PULSE, [1], x) + 2 * g + errors, x=x, state=np.arange(shape[0])[:, None] // 3
    )


def response(data, formula="y ~ x", **options):
    return twf.impulse_response(formula, data, **{"impulse": "x", "horizon": 3} | options)


@pytest.mark.parametrize(
    "options", [{}, {"smoother": "average"}, {"weights": "w", "trend": 1}, {"absorb": "side:year"}]
)
def test_it_is_the_regression_in_changes(options):
    data = make_panel(60, 30, holes=0.02).assign(side=lambda d: d.alpha > 0)
    data.iloc[::41, 0] = np.nan  # X still counts in those rows
    options |= {"subset": data.alpha > -0.9, "bias_correction": "smoother" not in options}
    own = response(data, "y ~ x2 + x1", impulse="x1", horizon=1, leads=1, **options)
    own, by_hand = (m.fit(cluster_entity=True) for m in (own, twf.twoway(BY_HAND, data, **options)))
    assert list(own.params.index) == ["x1[0]", "x1[1]", "x1[-1]", "x1[2+]", "x2"]
    np.testing.assert_allclose([own.params, own.bse], [by_hand.params, by_hand.bse], rtol=1e-4)
    lasting, total = own.irf("lasting").loc[1], by_hand.t_test([1, 1, 0, 0, 0])
    np.testing.assert_allclose(lasting[:2], [total.effect.item(), total.sd.item()], rtol=1e-4)


def test_the_three_responses_are_recovered_and_survive_saving():
    fit = response(slow()).fit(clusters="state")
    saved = pickle.loads(pickle.dumps(fit))
    truths = {"pulse": PULSE, "lasting": PULSE.cumsum(), "shock": lfilter([1], [1, -0.6], PULSE)}
    for kind, truth in truths.items():
        table = fit.irf(kind, alpha=0.01)
        assert (table["band_lower"] < truth).all() and (truth < table["band_upper"]).all()
        assert (table["band_lower"] < table["lower"]).all() and table["std_error"].max() < 0.1
        np.testing.assert_allclose(saved.irf(kind, alpha=0.01), table)
    assert "x[4+]" in compare([saved]).as_text()


def test_the_response_to_a_shock_counts_the_error_in_the_path_of_x():
    data = slow()
    exact = data.assign(y=data.x + 1e-4 * data.y)
    fit = response(exact, smoother="average").fit(cluster_entity=True)
    own = twf.twoway("x ~ lag(x, [1, 2, 3, 4])", data, smoother="average").fit()
    np.testing.assert_allclose(
        fit.irf("shock").iloc[1, :2], [own.params.iloc[0], own.bse.iloc[0]], 0.01
    )


def test_settling_drops_the_last_term_and_leads_show_feedback():
    assert response(slow(), settles=True).exog_names[-1] == "x[3]"
    sound, fed = (response(slow(feedback=f), leads=2).fit().pretrend_test() for f in (0, 0.3))
    assert fed.pvalue < 0.001 and sound.pvalue > 0.01


def test_the_plot_shows_fixed_effects_beside_it():
    pytest.importorskip("matplotlib").use("agg")
    data = slow(shape=(40, 30))
    lines = report.plot_response(response(data).fit(), "lasting").axes[0].lines
    (plain,) = (line for line in lines if line.get_label() == "Two-way FE")
    expected = response(data, smoother="average").fit().irf("lasting")["estimate"]
    np.testing.assert_allclose(plain.get_ydata(), expected)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"horizon": 28}, "Shorten the horizon"),
        ("y ~ x", {"impulse": "z"}, "must name a term"),
        ("y ~ x + lag(y)", {}, "no lagged outcome"),
        ("y ~ [x ~ lag(x)]", {}, "no instruments"),
        ("y ~ x", {"family": "poisson"}, "does not support family"),
    ],
)
def test_refusals_give_the_reason(formula, options, message):
    with pytest.raises(ValueError, match=message):
        response(slow(shape=(40, 30)), formula, **options)


@pytest.mark.parametrize("outcome", ["I(lead(y, 4) - lag(y))", "lead(y)", "diff(y, 3)"])
def test_a_local_projection_by_hand_is_sent_here(outcome):
    with pytest.raises(ValueError, match=r"local projection.*impulse_response"):
        twf.twoway(f"{outcome} ~ x", slow(shape=(40, 30))).fit()


def _responding(n_entities=30, persistence=0.5, seed=0):
    rng = np.random.default_rng(seed)
    x = lfilter([1], [1, -persistence], rng.normal(size=(n_entities, 40)))
    y = 50 + lfilter([1, 0.5], [1], x) + 0.2 * rng.normal(size=x.shape)
    return as_panel(y=y, x=x, z=rng.normal(size=x.shape))


def _response(formula, data, impulse="x", horizon=2, **options):
    return twf.impulse_response(formula, data, impulse=impulse, horizon=horizon, **options).fit()


@pytest.mark.parametrize("term", ["standardize(x)", "np.log(price)", "I(x - x.mean())"])
def test_entities_outside_the_subset_play_no_part(term):
    data = _responding()
    kept = data.index.codes[0] < 15
    data["x"] *= np.where(kept, 1, 4)
    data["price"] = np.exp(data["x"]) * kept
    data["regime"] = np.where(data["z"] > 0, "a", np.where(kept, "b", "c"))
    found = _response(f"y ~ {term} + regime", data, term, subset=kept)
    expected = _response(f"y ~ {term} + regime", data[kept], term)
    pd.testing.assert_frame_equal(found.irf("shock"), expected.irf("shock"))


def test_entities_without_an_outcome_do_not_set_the_path_of_a_shock():
    used = _responding(persistence=0.0)
    others = _responding(persistence=0.9, seed=1).rename(lambda i: i + 30, level=0)
    found = _response("y ~ x", pd.concat([used, others.assign(y=np.nan)]))
    pd.testing.assert_frame_equal(found.irf("shock"), _response("y ~ x", used).irf("shock"))


def test_a_flag_is_its_dummy_also_where_the_outcome_is_missing():
    data = _responding().eval("event = x > 1")
    data["y"] = data["y"].where(data.index.codes[1] > 5)
    dummy = _response("y ~ event", data.astype({"event": int}), "event")
    assert_same_fit(_response("y ~ event", data, "event"), dummy)


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("y ~ x + I(x**2)", {}, "impulse again"),
        ("y ~ x * z", {}, "impulse again"),
        ("y ~ x + past", {}, "lagged outcome"),
        ("y ~ x", {"horizon": 2020}, "horizon"),
        ("y ~ x", {"horizon": 34, "subset": np.arange(1200) < 240}, "horizon"),
    ],
)
def test_what_a_response_cannot_take_is_refused(formula, options, cause):
    data = _responding()
    data["past"] = data.groupby("i")["y"].shift()
    with pytest.raises(ValueError, match=cause):
        _response(formula, data, **options)


def test_a_share_times_a_shock_has_no_usual_path():
    data = _responding()
    entity, period = data.index.codes
    data["x"] = np.sqrt(1.0 + entity) * np.random.default_rng(0).normal(size=40)[period]
    with pytest.raises(ValueError, match="no noise of its own"):
        _response("y ~ x", data).irf("shock")


@pytest.mark.filterwarnings("ignore:.*too few observations")
def test_a_plain_response_takes_a_sparse_grid():
    entity, age = np.divmod(np.arange(2400), 12)
    x, noise = np.random.default_rng(0).normal(size=(2, 2400))
    data = pd.DataFrame({"i": entity, "t": 2 * entity + age, "x": x, "y": x + 0.1 * noise})
    found = _response("y ~ x", data, index=["i", "t"], smoother="average")
    assert found.params["x[0]"] == pytest.approx(1, abs=0.03)


def test_tables_show_the_mean_of_the_level_and_name_the_horizons():
    found = _response("y ~ x", _responding())
    table = compare([found], statistics=["mean"]).to_frame()
    assert float(table.loc["Mean of outcome"].item()) == pytest.approx(50, abs=0.3)
    assert "x, horizon 1" in to_maketables(found).__maketables_coef_table__.index
