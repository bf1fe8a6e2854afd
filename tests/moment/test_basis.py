"""Slopes that differ by period or by region are estimated, however they are written."""

import numpy as np
import pytest

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway.simulation import simulate

GROUPS = {
    "eras": lambda entity, period: period // 2,
    "periods": lambda entity, period: period,
    "regions": lambda entity, period: entity % 8,
    "small regions": lambda entity, period: entity % 32,
}


def panel(groups):
    data = simulate("bump", 96, 20, random_state=0).data
    entity, period = (codes.astype(int) for codes in data.index.codes)
    law = 1.0 * ((entity % 3 == 0) & (period > 10))
    return data.assign(y=data["y"] + law, law=law, group=GROUPS[groups](entity, period))


@pytest.mark.parametrize("groups", GROUPS)
def test_a_slope_for_each_group_is_about_as_precise_as_its_share_of_the_cells_allows(groups):
    data = panel(groups)
    pooled = twf.twoway("y ~ law + x", data).fit()
    fit = twf.twoway("y ~ law + x:C(group)", data).fit()
    slopes = fit.params.filter(like="x:")
    assert np.sqrt(np.mean((slopes - 2) ** 2)) < 1.5 * np.sqrt(len(slopes)) * pooled.bse["x"]
    assert abs(fit.params["law"] - 1) < 2 * pooled.bse["law"]


@pytest.mark.parametrize("groups", GROUPS)
def test_slopes_and_their_differences_from_a_base_group_give_one_answer(groups):
    data = panel(groups)
    slopes = twf.twoway("y ~ x:C(group)", data).fit().params
    base, *gaps = twf.twoway("y ~ x + x:C(group)", data).fit().params
    np.testing.assert_allclose(base + np.append(0, gaps), slopes, rtol=1e-7)


@pytest.mark.parametrize("split", ["smoother", "standard"])
def test_a_sample_split_fits_regions_that_one_of_its_halves_lacks(split):
    fit = twf.twoway("y ~ x:C(group)", panel("small regions"), split=split).fit()
    assert abs(fit.params.mean() - 2) < 0.25
    assert fit.params.std() < 2 * fit.bse.mean()
