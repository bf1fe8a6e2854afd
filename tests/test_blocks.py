"""Products made in blocks, and panels that put off their copies, equal the plain ones."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from threadpoolctl import threadpool_limits

from statsmodels_twoway._arrays import PanelArrays
from statsmodels_twoway._blocks import gram_of, inner, times
from statsmodels_twoway._parallel import threads_for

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
        product, inners = times(tall, small), inner(tall, other)
    np.testing.assert_allclose(product, tall @ small, atol=1e-12)
    np.testing.assert_allclose(inners, tall.swapaxes(-1, -2) @ other, atol=1e-9)


@pytest.mark.parametrize("order", "CF")
def test_a_product_is_written_into_a_view_and_nowhere_else(order):
    rng = np.random.default_rng(0)
    tall, small = rng.normal(size=(30_011, 20)), rng.normal(size=(20, 7))
    target = np.zeros((30_011, 9), order=order)
    with threads_for(10**6, thin=True):
        times(tall, small, target[:, 1:8])
    np.testing.assert_allclose(target, np.pad(tall @ small, [(0, 0), (1, 1)]), atol=1e-12)


@given(HEIGHTS, WIDTHS)
@example(30_011, 2)
def test_a_gram_matrix_in_blocks_is_exactly_symmetric(height, width):
    tall = np.random.default_rng(width).normal(size=(height, width))
    with threads_for(10**6, thin=True):
        gram = gram_of(tall)
    np.testing.assert_allclose(gram, tall.T @ tall, atol=1e-9)
    np.testing.assert_array_equal(gram, gram.T)


def test_a_panel_net_of_its_regressors_acts_as_any_other():
    stack, params = np.random.default_rng(0).normal(size=(4, 6, 5)), np.array([2.0, -1.0])
    data = replace(PanelArrays.of(stack[:3]), instruments=stack[3:], endogenous=(0,))
    np.testing.assert_array_equal(data.stack, stack)
    expected = np.concatenate([[stack[0] - 2 * stack[1] + stack[2]], stack[1:]])
    for net in (data.net_of(params), pickle.loads(pickle.dumps(data.net_of(params)))):
        np.testing.assert_allclose(net.y, expected[0])
        np.testing.assert_allclose(net.stack, expected)
        np.testing.assert_allclose(net.take(np.array([1, 4]), 0).y, expected[0, [1, 4]])
        np.testing.assert_allclose(net.with_stack(3 * stack).x, 3 * stack[1:3])
        np.testing.assert_allclose(net.net_of(-params).values, stack[:3])
