import numpy as np
import pytest

from statsmodels_twoway.linalg.grids import cross_products
from statsmodels_twoway.linalg.projection import demean, gram_net_of_factors, two_way_residual


@pytest.mark.parametrize("shape", [(7, 9), (70, 2100), (30_000, 5)])
def test_products_in_tiles_equal_the_plain_ones(shape):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(2, *shape))
    left, right = (np.linalg.qr(rng.normal(size=(size, 3))).Q for size in shape)
    expected = values - left @ (left.T @ values)
    expected -= expected @ right @ right.T
    np.testing.assert_allclose(two_way_residual(values, left, right), expected, atol=1e-12)
    gram = gram_net_of_factors(values, cross_products(values), left, right)
    np.testing.assert_allclose(gram, cross_products(expected))


@pytest.mark.parametrize("effects", ["entity", "time", "twoway"])
@pytest.mark.parametrize("varying", [(8, 1), (1, 6), (8, 6)])
def test_weighted_demeaning_is_the_regression_on_dummies(effects, varying):
    rng = np.random.default_rng(0)
    values, weights = rng.normal(size=(8, 6)), rng.integers(1, 5, varying) * np.ones((8, 6))
    entities, periods = np.kron(np.eye(8), np.ones((6, 1))), np.kron(np.ones((8, 1)), np.eye(6))
    dummies = np.hstack([entities * (effects != "time"), periods * (effects != "entity")])
    roots = np.sqrt(weights.reshape(-1, 1))
    fitted = dummies @ np.linalg.lstsq(roots * dummies, roots * values.reshape(-1, 1), 1e-10)[0]
    expected = values - fitted.reshape(8, 6)
    np.testing.assert_allclose(demean(values, effects, weights), expected, atol=1e-7)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_tall_grid_is_demeaned_in_pieces_as_it_would_be_whole(weighted):
    rng = np.random.default_rng(0)
    values, copies = rng.normal(size=(2, 9000, 70)), 1.0 + weighted * rng.integers(3, size=9000)
    expected = values - values.mean(axis=2, keepdims=True)
    expected -= np.average(expected, 1, copies, keepdims=True)
    weights = np.outer(copies, np.ones(70)) if weighted else None
    np.testing.assert_allclose(demean(values, weights=weights), expected, atol=1e-12)
