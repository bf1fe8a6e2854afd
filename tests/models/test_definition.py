"""The library's default equals its definition in plain numpy."""

import numpy as np
import pytest
from helpers import FORMULA, cigarettes, grids, make_panel
from hypothesis import given
from hypothesis import strategies as st
from models.plain_default import default

import statsmodels_twoway.formula.api as twf


def assert_agrees(data, formula=FORMULA):
    fit, values = twf.twoway(formula, data).fit(), grids(data)
    params, cov = default(values[0], values[1:])
    np.testing.assert_allclose(fit.params, params, rtol=1e-6)
    np.testing.assert_allclose(fit.cov, cov, rtol=1e-4)


@pytest.mark.parametrize("shape", [(30, 22), (120, 18), (16, 60)], ids=str)
@given(seed=st.integers(0, 999))
def test_on_simulated_panels(shape, seed):
    assert_agrees(make_panel(*shape, seed))


def test_on_cigarette_sales_with_a_price_and_a_law():
    data = cigarettes()
    state, year = np.array(data.index.codes, int)
    law = 1.0 * (year > 8 + state % 30)
    assert_agrees(data.assign(y=np.log(data.sales), x1=np.log(data.price / data.cpi), x2=law))


def test_on_a_crisis_and_volatile_entities():
    data = make_panel(60, 16)
    entity, period = np.array(data.index.codes, int)
    noise = np.random.default_rng(0).normal(size=(2, len(data))) * (1 + entity % 5)
    assert_agrees(data.assign(y=data.y + noise[0] * (1 + 4 * (period < 3)), x1=data.x1 + noise[1]))


def test_on_a_rare_event():
    data = make_panel(60, 30)
    risk = 0.02 + 0.05 * (data.x1 > 1)
    assert_agrees(data.assign(y=1.0 * (np.random.default_rng(0).random(len(data)) < risk)))
