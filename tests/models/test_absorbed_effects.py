"""absorb= and trend=."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import FORMULA, assert_same_fit, make_panel

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway.exceptions import DroppedDataWarning

CASES = {
    "C(region):C(year)": {"absorb": "region:year"},
    "C(kind)": {"absorb": ["kind"]},
    "C(firm):t + C(firm):I(t**2)": {"trend": 2},
    "C(region):C(year) + C(kind) + C(firm):t": {
        "absorb": ["region:year", "kind", "region"],
        "trend": 1,
    },
}


def panel(holes=0.0):
    data = make_panel(holes=holes).drop(1995, level="year")  # a trend must step over the gap
    return data.assign(region=data.index.codes[0] % 3, t=data.index.get_level_values("year") - 2000)


@pytest.mark.parametrize("dummies", CASES)
@pytest.mark.parametrize(("holes", "weights"), [(0.0, None), (0.15, None), (0.15, "w")])
def test_plain_averaging_equals_the_regression_on_dummies(dummies, holes, weights):
    data = panel(holes)
    formula = f"{FORMULA} + C(firm) + C(year) + {dummies}"
    theirs = smf.wls(
        formula, data.reset_index(), weights=data.w.to_numpy() if weights else 1.0
    ).fit()
    options = CASES[dummies] | {"weights": weights}
    for model in (
        twf.twoway(FORMULA, data, smoother="average", **options),
        twf.interactive_fe(FORMULA, data, n_factors=0, **options),
    ):
        fit = model.fit("unadjusted")
        np.testing.assert_allclose(fit.params, theirs.params[["x1", "x2"]], rtol=1e-7)
        np.testing.assert_allclose(fit.bse, theirs.bse[["x1", "x2"]], rtol=1e-7)
        assert fit.df_resid == pytest.approx(theirs.df_resid)


@pytest.mark.parametrize("holes", [0.0, 0.1])
def test_what_is_absorbed_makes_no_difference_and_is_predicted(model, holes):
    data, rng = panel(holes), np.random.default_rng(0)
    shocks = rng.normal(size=30)[data.index.codes[0]] * data.t + 3.0 * (data.kind == "a")
    fit, moved = (
        model(FORMULA, frame, absorb="kind", trend=1).fit()
        for frame in (data, data.assign(y=data.y + shocks))
    )
    if model != twf.cce:  # its period means are those of the raw variables
        np.testing.assert_allclose(moved.params, fit.params, atol=1e-5)
        np.testing.assert_allclose(fit.params, [2, -1], atol=0.25)
    loaded = pickle.loads(pickle.dumps(moved))
    np.testing.assert_allclose(loaded.predict(data) + moved.resid, data.y + shocks)
    assert_same_fit(loaded.model.fit("jackknife", reps=3), moved.model.fit("jackknife", reps=3))


def test_interactive_effects_absorb_as_dummies_would():
    data = panel()
    absorbed = twf.interactive_fe(FORMULA, data, n_factors=2, absorb="kind").fit()
    dummies = twf.interactive_fe(FORMULA + " + kind", data, n_factors=2).fit()
    np.testing.assert_allclose(absorbed.params, dummies.params[["x1", "x2"]], atol=1e-4)


@pytest.mark.filterwarnings("ignore:Dropped")
def test_many_small_levels_do_not_pass_g_on_as_a_bias():
    gaps = []
    for seed in range(8):
        data = make_panel(80, 50, seed)
        levels = np.random.default_rng(seed).integers(400, size=len(data))
        plain, fit = (twf.twoway(FORMULA, data, absorb=a).fit() for a in (None, levels))
        gaps.append((fit.params - plain.params) / plain.bse)
    assert np.abs(np.mean(gaps, axis=0)).max() < 0.7


def test_singletons_missing_levels_and_absorbed_regressors(model):
    data = panel()
    data.iloc[:2, data.columns.get_loc("kind")] = ["alone", None]
    with pytest.warns(DroppedDataWarning, match="1 row in absorbed levels"):
        assert model(FORMULA, data, absorb="kind").fit().nobs == len(data) - 2
    with pytest.raises(ValueError, match="absorbed effects and trends"):
        model("y ~ x1 + I(alpha * t)", data, trend=1)
    with pytest.raises(ValueError, match="Did you mean 'region'"):
        model(FORMULA, data, absorb="regoin:year")
