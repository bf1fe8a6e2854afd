"""Products made in pieces equal the plain ones."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from threadpoolctl import threadpool_limits

from statsmodels_twoway.linalg.products import gram_of, inner, tall_product
from statsmodels_twoway.linalg.threads import threads_for

HEIGHTS, WIDTHS = st.sampled_from([1, 999, 8192, 8193, 16_384, 30_011]), st.integers(0, 40)


@pytest.mark.parametrize("stacks", [((), ()), ((2,), ()), ((), (2,)), ((2,), (2,))])
@given(HEIGHTS, WIDTHS, WIDTHS, st.sampled_from("CF"))
@example(30_011, 40, 33, "C")
@example(16_384, 1, 1, "F")
def test_products_in_blocks_equal_the_plain_ones(stacks, height, width, other_width, order):
    rng = np.random.default_rng(height)
    tall = np.asarray(rng.normal(size=(*stacks[0], height, width)), order=order)
    small, other = (rng.normal(size=(*stacks[1], rows, other_width)) for rows in (width, height))
    with threadpool_limits(2), threads_for(10**6, thin=True):
        product, inners = tall_product(tall, small), inner(tall, other)
    np.testing.assert_allclose(product, tall @ small, atol=1e-12)
    np.testing.assert_allclose(inners, tall.swapaxes(-1, -2) @ other, atol=1e-9)


@pytest.mark.parametrize("order", "CF")
def test_a_product_is_written_into_a_view_and_nowhere_else(order):
    rng = np.random.default_rng(0)
    tall, small = rng.normal(size=(30_011, 20)), rng.normal(size=(20, 7))
    target = np.zeros((30_011, 9), order=order)
    with threads_for(10**6, thin=True):
        tall_product(tall, small, target[:, 1:8])
    np.testing.assert_allclose(target, np.pad(tall @ small, [(0, 0), (1, 1)]), atol=1e-12)


@given(HEIGHTS, WIDTHS)
@example(30_011, 2)
def test_a_gram_matrix_in_pieces_equals_the_plain_one(height, width):
    tall = np.random.default_rng(width).normal(size=(height, width))
    with threads_for(10**6, thin=True):
        gram = gram_of(tall)
    np.testing.assert_allclose(gram, tall.T @ tall, atol=1e-9)
