import numpy as np
import pytest
from helpers import grids, make_panel, naive_factor_model

from statsmodels_twoway.linalg.factor_model import fit_factor_model
from statsmodels_twoway.linalg.projection import project_out


@pytest.mark.parametrize("rank", [0, 1, 3])
def test_equals_bais_iteration(data, rank):
    fit = fit_factor_model(grids(data), rank)
    assert fit.converged
    np.testing.assert_allclose(fit.params, naive_factor_model(grids(data), rank), atol=1e-9)


def test_truncated_svd_reaches_the_same_minimum(tune):
    values = grids(make_panel(300, 280))
    truncated = fit_factor_model(values, 3)
    tune(exact_svd_limit=1000)
    np.testing.assert_allclose(truncated.params, fit_factor_model(values, 3).params, atol=1e-8)


@pytest.mark.parametrize("effects", ["twoway", "entity", "time", "none"])
def test_equal_weights_give_the_balanced_fit(data, effects):
    values = grids(data)
    weighted = fit_factor_model(values, 2, effects=effects, weights=np.ones(values.shape[1:]))
    plain = fit_factor_model(values, 2, effects=effects)
    assert weighted.converged
    np.testing.assert_allclose(weighted.params, plain.params, atol=1e-5)


def test_holes_give_the_fixed_point_of_the_em_algorithm(data):
    values = grids(data)
    mask = np.random.default_rng(0).random(values.shape[1:]) > 0.2
    fit = fit_factor_model(values, 2, weights=mask * 1.0)
    values[0] -= np.where(mask, 0, fit.resid)  # the outcome in a hole becomes its prediction
    np.testing.assert_allclose(fit.params, naive_factor_model(values, 2), atol=1e-5)


def test_a_second_start_escapes_a_local_minimum():
    # With one factor to spend, the objective has a minimum for each of the two structures.
    rng = np.random.default_rng(0)
    own, shared = (np.outer(rng.normal(size=40), rng.normal(size=30)) for _ in range(2))
    x = 3 * own + shared + 0.2 * rng.normal(size=own.shape)
    values = np.array([x + 2 * shared + 0.2 * rng.normal(size=own.shape), x])
    best = fit_factor_model(values, 1)
    slopes = np.linspace(-2, 5, 141)
    centred = values - values.mean(1, keepdims=True)
    centred -= centred.mean(2, keepdims=True)
    ssr = [(np.linalg.svd(centred[0] - b * centred[1])[1][1:] ** 2).sum() for b in slopes]
    assert (np.diff(np.sign(np.diff(ssr))) > 0).sum() == 2
    assert best.params[0] == pytest.approx(slopes[np.argmin(ssr)], abs=0.05)


def test_weighted_projection_equals_a_regression_on_dummies():
    rng = np.random.default_rng(0)
    grid, weights = rng.normal(size=(9, 7)), rng.random((9, 7))
    loadings, factors = rng.normal(size=(9, 1)), rng.normal(size=(7, 1))
    columns = np.hstack(
        [
            np.kron(np.eye(9), np.column_stack([np.ones(7), factors])),
            np.kron(np.column_stack([np.ones(9), loadings]), np.eye(7)),
        ]
    )
    root = np.sqrt(weights.ravel())
    slopes = np.linalg.lstsq(columns * root[:, None], grid.ravel() * root, rcond=None)[0]
    found = project_out(grid, loadings, factors, "twoway", weights)
    np.testing.assert_allclose(found.ravel(), grid.ravel() - columns @ slopes, atol=1e-8)
