"""Responses over time, against regressions by hand and known paths."""

import pickle

import numpy as np
import pytest
from helpers import as_panel, make_panel
from scipy.signal import lfilter

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import compare, report
from statsmodels_twoway.exceptions import IdentificationWarning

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
    with pytest.warns(IdentificationWarning, match="local projection.*impulse_response"):
        twf.twoway(f"{outcome} ~ x", slow(shape=(40, 30))).fit()
