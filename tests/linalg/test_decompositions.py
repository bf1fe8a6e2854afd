import numpy as np
import pytest

from statsmodels_twoway.linalg.decompositions import leading_svd, rough_svd, top_square


def signal_and_noise(shape, rank=3):
    rng = np.random.default_rng(0)
    return rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1])) + rng.normal(
        size=shape
    )


@pytest.mark.parametrize("shape", [(40, 25), (25, 40), (400, 300), (300, 400)])
@pytest.mark.parametrize("svd", [leading_svd, rough_svd])
def test_clear_factors_equal_numpy(shape, svd):
    matrix = signal_and_noise(shape)
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    spectrum = svd(matrix, 3)
    tolerance = 1e-5 if svd is leading_svd else 0.1
    np.testing.assert_allclose(
        spectrum.rebuild(np.sqrt(spectrum.squares[:3])),
        left[:, :3] * values[:3] @ right[:3],
        atol=tolerance,
    )
    assert spectrum.total == pytest.approx((matrix**2).sum())
    assert top_square(matrix) == pytest.approx(values[0] ** 2)


def test_iteration_does_not_depend_on_the_order_of_rows_or_columns():
    matrix = signal_and_noise((400, 300))
    shuffled = np.random.default_rng(1).permutation(matrix)[:, ::-1]
    np.testing.assert_allclose(leading_svd(shuffled, 10).squares, leading_svd(matrix, 10).squares)


@pytest.mark.parametrize("shape", [(20, 10), (400, 300)])
def test_vectors_past_the_rank_are_zero(shape):
    spectrum = leading_svd(np.outer(np.arange(shape[0]), np.arange(shape[1])) * 1.0, 4)
    assert spectrum.squares[0] > 0
    assert not spectrum.squares[1:].any()
    assert not spectrum.left[:, 1:].any()
