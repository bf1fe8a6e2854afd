import numpy as np
import pytest

from statsmodels_twoway._arrays import cross_products
from statsmodels_twoway.factors.projection import gram_net_of_factors, shrink_both_ways


@pytest.mark.parametrize("shape", [(7, 9), (70, 2100), (30_000, 5)])
def test_products_in_tiles_equal_the_plain_ones(shape):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(2, *shape))
    left, right = (np.linalg.qr(rng.normal(size=(size, 3))).Q for size in shape)
    expected = values - left @ (left.T @ values)
    expected -= expected @ right @ right.T
    np.testing.assert_allclose(shrink_both_ways(values, left, right), expected, atol=1e-12)
    gram = gram_net_of_factors(values, cross_products(values), left, right)
    np.testing.assert_allclose(gram, cross_products(expected))
