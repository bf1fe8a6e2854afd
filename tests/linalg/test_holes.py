"""Each way to solve a regression with holes, against dense least squares."""

from functools import partial

import numpy as np
import pytest
from scipy import sparse

from statsmodels_twoway.linalg import holes as completion
from statsmodels_twoway.linalg import two_way
from statsmodels_twoway.linalg.decompositions import thin_root
from statsmodels_twoway.linalg.dummies import DummyRegression
from statsmodels_twoway.linalg.holes import RidgeFill
from statsmodels_twoway.linalg.projection import demean
from statsmodels_twoway.linalg.regressions import EXACT, minimize_quadratics
from statsmodels_twoway.linalg.two_way import TwoWayRegression


def root(rng, size, rank):
    columns = np.linalg.qr(np.column_stack([np.ones(size), rng.normal(size=(size, rank))]))[0]
    return columns * np.append(1.0, rng.uniform(0.3, 0.97, rank))


def spell_mask(rng, shape):
    first, last = rng.integers(-3, 3, (2, shape[0], 1))
    return (np.arange(shape[1]) >= first) & (np.arange(shape[1]) < shape[1] - last)


@pytest.mark.parametrize(
    ("shape", "ranks", "count", "way"),
    [
        ((600, 8), (5, 3), 3, "direct"),
        ((40, 12), (6, 4), 3, "elimination"),
        ((12, 40), (4, 6), 2, "elimination"),
        ((70, 60), (40, 40), 1, "search"),
    ],
)
def test_the_fill_leaves_no_residual_in_the_holes(shape, ranks, count, way):
    rng = np.random.default_rng(0)
    left, right = (root(rng, *side) for side in zip(shape, ranks, strict=True))
    mask = spell_mask(rng, shape) if way == "direct" else rng.random(shape) > 0.04
    values = rng.normal(size=(count, *shape)) * 10.0 ** np.arange(count)[:, None, None]
    fill = RidgeFill(left, right, mask, 1e-7)
    filled, residuals, solved = fill(values)

    first, second = (np.eye(len(side)) - side @ side.T for side in (left, right))
    rows, columns = np.nonzero(~mask)
    system = first[np.ix_(rows, rows)] * second[np.ix_(columns, columns)]
    expected = values.copy()
    expected[:, ~mask] -= np.linalg.solve(system, (first @ values @ second)[:, ~mask].T).T
    assert solved
    np.testing.assert_allclose(filled, expected, atol=1e-3)
    np.testing.assert_allclose(residuals, first @ expected @ second, atol=1e-3)
    regression = vars(fill).get("_regression")
    taken = "search" if not regression else "elimination" if regression.system is None else "direct"
    assert taken == way


@pytest.mark.parametrize("shape", [(14, 9), (9, 14)])
@pytest.mark.parametrize("effects", ["twoway", "entity", "time"])
def test_additive_effects_with_weights_on_a_disconnected_grid(shape, effects):
    rng = np.random.default_rng(1)
    entity, period = np.indices(shape)
    weights = ((entity < 4) == (period < 4)) * np.exp(3 * rng.normal(size=shape))
    grid = 1e4 * rng.normal(size=(shape[0], 1)) + rng.normal(size=shape)
    sides = {"twoway": [entity, period], "entity": [entity], "time": [period]}[effects]
    dummies = np.hstack([np.eye(side.max() + 1)[side.ravel()] for side in sides])
    scale = np.sqrt(weights.ravel())
    found = np.linalg.lstsq(dummies * scale[:, None], grid.ravel() * scale, rcond=1e-10)[0]
    expected = grid - (dummies @ found).reshape(shape)
    seen = weights > 0
    np.testing.assert_allclose(demean(grid, effects, weights)[seen], expected[seen], atol=1e-6)


@pytest.mark.parametrize("shape", [(80, 12), (12, 80)])
def test_the_completion_is_the_same_for_the_transposed_grid(shape):
    rng = np.random.default_rng(2)
    grid = 3 * rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1]))
    grid, mask = 50 + grid + rng.normal(size=shape), rng.random(shape) > 0.3
    filled = completion.complete(grid, mask)
    np.testing.assert_allclose(filled, completion.complete(grid.T, mask.T).T, atol=1e-9)
    assert np.abs(filled - grid)[~mask].mean() > 0.3


@pytest.mark.parametrize(("size", "is_factorised"), [(40, False), (1500, True)])
def test_a_chain_of_dummies_is_factorised_once_the_search_is_slow(size, is_factorised):
    links = sparse.diags_array([1.0, 1.0], offsets=[0, 1], shape=(size - 1, size), format="csr")
    outcome = np.random.default_rng(3).normal(size=size - 1)
    solve = DummyRegression(links, np.ones(size - 1))
    np.testing.assert_allclose(solve.residuals(outcome), 0, atol=1e-7)
    assert (solve.factors is not None) == is_factorised


@pytest.mark.parametrize("seed", range(3))
def test_moments_that_are_only_rounding_error_need_no_factorisation(seed):
    rng = np.random.default_rng(seed)
    dummies = np.hstack([np.eye(40)[rng.integers(40, size=600)] for _ in range(3)])
    rest, solve = rng.normal(size=600), DummyRegression(sparse.csr_array(dummies), np.ones(600))
    rest -= dummies @ np.linalg.lstsq(dummies, rest, rcond=1e-10)[0]
    np.testing.assert_allclose(solve.coefficients(rest), 0, atol=1e-10)
    assert solve.factors is None


def test_the_root_of_a_singular_matrix_is_thin():
    tall = np.random.default_rng(4).normal(size=(3, 101, 150))
    singular = tall[0, :, :4] @ tall[0, :, :4].T
    found = thin_root(singular)
    assert found.shape[1] <= 6
    np.testing.assert_allclose(found @ found.T, singular, atol=1e-12)


@pytest.mark.parametrize("shape", [(60, 25), (25, 60)])
def test_nested_holes_are_solved_in_one_step_whatever_their_order(shape, monkeypatch):
    rng = np.random.default_rng(5)
    left, right = (root(rng, size, 9) for size in shape)
    mask = rng.permutation(shape[1]) >= rng.integers(-8, shape[1] - 4, (shape[0], 1))
    grids = rng.normal(size=(2, *shape))
    regression = TwoWayRegression(left, right, mask)
    expected = regression(grids, 1e-12)[0]
    monkeypatch.setattr(two_way, "minimize_quadratics", partial(minimize_quadratics, most=1))
    np.testing.assert_allclose(regression(grids, 1e-12)[0], expected, atol=1e-3)


def test_where_the_search_stops_does_not_depend_on_the_order_of_lines_that_tie():
    rng = np.random.default_rng(6)
    left, right = (np.eye(5)[np.arange(size) % 5] / np.sqrt(size / 5) for size in (150, 40))
    mask, grids = rng.random((150, 40)) > 0.2, rng.normal(size=(1, 150, 40))
    rows, columns = rng.permutation(150), rng.permutation(40)
    expected = TwoWayRegression(left, right, mask)(grids, 1e-2)[0][:, rows][:, :, columns]
    moved = TwoWayRegression(left[rows], right[columns], mask[rows][:, columns])
    np.testing.assert_allclose(moved(grids[:, rows][:, :, columns], 1e-2)[0], expected, atol=1e-9)


@pytest.mark.parametrize("kind", ["spells", "disconnected", "weights"])
def test_projections_on_awkward_grids_equal_least_squares(kind):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        entity, period = np.indices((40, 12))
        since = period - rng.integers(-6, 9, (40, 1)).clip(0)
        weights = {
            "spells": (since >= 0) & (since < rng.integers(6, 13, (40, 1))),
            "disconnected": (entity < 20) == (period < 6),
            "weights": (since >= 0) * np.exp(2 * rng.normal(size=(40, 1))),
        }[kind]
        left = np.linalg.qr(np.column_stack([np.ones(40), rng.normal(size=(40, 3))]))[0]
        right = np.linalg.qr(np.vander(np.linspace(-1, 1, 12), 4, increasing=True))[0]
        grid = rng.normal(size=(40, 12))
        design = np.hstack([np.kron(np.eye(40), right), np.kron(left, np.eye(12))])
        scale = np.sqrt(1.0 * weights)
        fit = np.linalg.lstsq(design * scale.reshape(-1, 1), (grid * scale).ravel(), rcond=1e-9)[0]
        found, converged = TwoWayRegression(left, right, weights)(grid[None], EXACT)
        expected = grid - (design @ fit).reshape(40, 12)
        assert converged
        np.testing.assert_allclose(found[0] * scale, expected * scale, atol=1e-7)
