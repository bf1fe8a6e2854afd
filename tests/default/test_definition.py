"""The library's default equals its definition in plain numpy."""

import numpy as np
import pytest
from default.plain_default import default
from helpers import FORMULA, cigarettes, grids, make_panel
from hypothesis import given
from hypothesis import strategies as st

import statsmodels_twoway.formula.api as twf


def assert_agrees(data, formula=FORMULA):
    fit, values = twf.twoway(formula, data).fit(), grids(data)
    params, errors = default(values[0], values[1:])
    np.testing.assert_allclose(fit.params, params, rtol=1e-6)
    np.testing.assert_allclose(fit.bse, errors, rtol=1e-5)


@pytest.mark.parametrize("shape", [(30, 22), (120, 18), (16, 60)], ids=str)
@given(seed=st.integers(0, 999))
def test_on_simulated_panels(shape, seed):
    assert_agrees(make_panel(*shape, seed))


def test_on_cigarette_sales_with_a_price_and_a_law():
    data = cigarettes()
    state, year = np.array(data.index.codes, int)
    law = 1.0 * (year > 8 + state % 30)
    assert_agrees(data.assign(y=np.log(data.sales), x1=np.log(data.price / data.cpi), x2=law))
