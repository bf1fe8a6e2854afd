from itertools import product

import numpy as np
import pytest
from helpers import FORMULA, assert_same_fit, grids, make_panel, naive_residual, naive_weights, ols

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import KernelSmoother, SeriesSmoother
from statsmodels_twoway.models.presets import PROXIES
from statsmodels_twoway.moment.orthogonal import Method
from statsmodels_twoway.moment.splitting import halve, learn_split
from statsmodels_twoway.proxies import PanelArrays
from statsmodels_twoway.smoothers import RidgeSmoother

SHAPE = 31, 25  # odd both ways


@pytest.fixture
def odd():
    return make_panel(*SHAPE)


def blocks():
    entities, periods = halve(SHAPE, 0)
    for row, column in product((0, 1), repeat=2):
        yield entities[row], periods[column], entities[1 - row], periods[1 - column]


@pytest.mark.parametrize("split", ["smoother", "standard"])
@pytest.mark.parametrize("proxy", PROXIES)
@pytest.mark.parametrize("smoother", [RidgeSmoother(), KernelSmoother("cv")])
@pytest.mark.parametrize("block", [(0, 0), (1, 0), (1, 1)])
def test_a_blocks_own_data_never_reaches_its_weights(odd, split, proxy, smoother, block):
    values = grids(odd)
    entities, periods = halve(SHAPE, 0)
    changed = values.copy()
    inside = np.s_[:, entities[block[0]][:, None], periods[block[1]]]
    changed[inside] += np.random.default_rng(0).normal(3, 2, changed[inside].shape)
    before, after = (
        learn_split(PanelArrays.of(v), Method(PROXIES[proxy](), smoother, split, 1))[0]
        for v in (values, changed)
    )
    np.testing.assert_array_equal(before(values)[inside], after(values)[inside])
    assert not np.allclose(before(values), after(values))


def test_smoother_split_equals_theorem_3(odd):
    values = grids(odd)
    residuals = np.empty_like(values)
    for rows, columns, other_rows, other_columns in blocks():
        entity = naive_weights(values[:, rows][:, :, other_columns].mean(axis=2).T, 0.9)
        time = naive_weights(values[:, other_rows][:, :, columns].mean(axis=1).T, 0.9)
        for grid, result in zip(values, residuals, strict=True):
            result[np.ix_(rows, columns)] = naive_residual(
                grid[np.ix_(rows, columns)], entity, time
            )
    fit = twf.twoway(
        FORMULA, odd, proxy="moments", smoother=KernelSmoother(0.9), split="smoother"
    ).fit()
    np.testing.assert_allclose(fit.params, ols(residuals), rtol=0, atol=1e-10)


def test_standard_split_equals_theorem_2(odd):
    def predictor(points, target, source):
        columns = np.column_stack([np.ones(len(points)), points])
        return columns[target] @ np.linalg.pinv(columns[source])

    values = grids(odd)
    residuals = np.empty_like(values)
    for rows, columns, other_rows, other_columns in blocks():
        entity = predictor(values[:, :, other_columns].mean(axis=2).T, rows, other_rows)
        time = predictor(values[:, other_rows].mean(axis=1).T, columns, other_columns)
        for grid, result in zip(values, residuals, strict=True):
            result[np.ix_(rows, columns)] = (
                grid[np.ix_(rows, columns)]
                - entity @ grid[np.ix_(other_rows, columns)]
                - grid[np.ix_(rows, other_columns)] @ time.T
                + entity @ grid[np.ix_(other_rows, other_columns)] @ time.T
            )
    fit = twf.twoway(
        FORMULA, odd, proxy="moments", smoother=SeriesSmoother(1), split="standard"
    ).fit()
    np.testing.assert_allclose(fit.params, ols(residuals), rtol=0, atol=1e-8)


@pytest.mark.parametrize("split", ["smoother", "standard"])
def test_the_halves_follow_the_labels_and_the_seed(odd, split):
    fit = twf.twoway(FORMULA, odd, split=split).fit()
    assert_same_fit(fit, twf.twoway(FORMULA, odd.sample(frac=1, random_state=0), split=split).fit())
    assert not fit.params.equals(twf.twoway(FORMULA, odd, split=split, random_state=1).fit().params)
    assert list(fit.entity_proxies.columns.levels[0]) == ["half 1", "half 2"]


@pytest.mark.parametrize("split", ["smoother", "standard"])
@pytest.mark.parametrize("terms", ["late", "x1 + late", "x1 + late + I(x1 + early)"])
def test_regressors_that_a_half_cannot_identify(split, terms):
    """In the early half `late` never switches on, and in the late half `early` is off again."""
    data = make_panel(40, 24)
    entity, time = data.index.codes
    late, early = 1.0 * (time == 16 + entity % 5), 1.0 * (time == 2 + entity % 7)
    data = data.assign(y=data.y + data.x2 + 3 * late - 2 * data.x1 * ("x1" not in terms))

    def fit(shift):
        frame = data.assign(late=late + shift * np.sqrt(entity), early=early)
        return twf.twoway(f"y ~ {terms}", frame, split=split).fit()

    found = fit(0.0)
    assert abs(found.params["late"] - 3) < 3 * found.bse["late"] < 1
    # What additive effects leave of the shifted regressor in a half is rounding error, not zero.
    assert fit(1e-3).params["late"] == pytest.approx(found.params["late"], abs=0.01)
