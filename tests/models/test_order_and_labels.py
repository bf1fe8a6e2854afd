"""No estimate, error or warning depends on the order or on the labels of the entities."""

import numpy as np
import pytest
from helpers import FORMULA, assert_same_fit, make_panel
from hypothesis import given, settings
from hypothesis import strategies as st

import statsmodels_twoway.formula.api as twf

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_twoway.exceptions.TwoWayWarning")

# Long enough for landmarks, for iterative decompositions and for sampled noise floors.
LONG, SQUARE = (2600, 16), (300, 270)
CASES = {
    "default": (twf.twoway, FORMULA, {}, LONG, 0),
    "square": (twf.twoway, FORMULA, {}, SQUARE, 0),
    "holes": (twf.twoway, FORMULA, {"weights": "w"}, LONG, 0.1),
    "dummy": (twf.twoway, FORMULA + " + law", {}, LONG, 0),
    "lag": (twf.twoway, "y ~ x1 + before", {}, (600, 40), 0),
    "instruments": (twf.twoway, "y ~ [x1 ~ I(alpha * gamma + w)] + x2", {}, LONG, 0),
    "paper": (twf.twoway, FORMULA, {"preset": "paper"}, (1100, 16), 0),
    "poisson": (twf.twoway, "count ~ x1", {"family": "poisson"}, LONG, 0),
    "interactive": (twf.interactive_fe, FORMULA, {}, SQUARE, 0),
    "cce": (twf.cce, FORMULA, {}, LONG, 0.05),
    "policy": (twf.treatment_effects, "y ~ x1", {"treatment": "law"}, LONG, 0),
    "policy with holes": (twf.treatment_effects, "y ~ 1", {"treatment": "law"}, (600, 16), 0.1),
    "factor imputation": (
        twf.treatment_effects,
        "y ~ x1",
        {"treatment": "law", "heterogeneity": "interactive"},
        (600, 16),
        0,
    ),
}


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=2)
@given(seed=st.integers(0, 999))
def test_entities_may_be_renamed_and_shuffled(case, seed):
    model, formula, options, shape, holes = CASES[case]
    data, rng = make_panel(*shape, seed, holes), np.random.default_rng(seed)
    firm, year = data.index.codes
    data["law"] = 1 * ((firm % 5 == 0) & (year > 9 + firm % 3))
    data["count"] = rng.poisson(np.exp(1 + 0.1 * data.y))
    data["before"] = data.y.groupby("firm").shift().where(firm >= 250)
    names = dict(enumerate(f"firm {number}" for number in rng.permutation(shape[0])))
    other = data.rename(names, level=0).sample(frac=1, random_state=seed)
    first, second = (model(formula, frame, **options).fit() for frame in (data, other))
    assert (abs(first.params - second.params) < 1e-3 * first.bse).all()
    assert_same_fit(first, second, 1e-3)
    assert [note[:25] for note in first.notes] == [note[:25] for note in second.notes]
