"""The fills of the holes against dense linear algebra."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import grids, make_panel, ols

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import AdditiveSmoother, KernelSmoother, datasets
from statsmodels_twoway.moment.data import Problem
from statsmodels_twoway.moment.orthogonal import Method, fit_orthogonal
from statsmodels_twoway.moment.parts import Dense, Foreign, Symmetric
from statsmodels_twoway.moment.residuals import TwoWayResidual
from statsmodels_twoway.proxies import ObservedProxy, PanelArrays
from statsmodels_twoway.smoothers import RidgeSmoother


def fit_with_holes(smoother):
    """Return β̂, the residual as a matrix on all cells, each variable's cells, and those seen."""
    data = make_panel(30, 22)
    alpha, gamma = grids(data, ["alpha", "gamma"])
    mask = np.random.default_rng(0).random(alpha.shape) > 0.2
    values = grids(data) * mask
    method = Method(ObservedProxy(alpha[:, 0], gamma[0]), smoother)
    fit = fit_orthogonal(Problem.of(PanelArrays.of(values, mask)), method)
    assert fit.converged
    entity, time = fit.transform.entity.apply(np.eye(30)), fit.transform.time.apply(np.eye(22))
    whole = np.kron(np.eye(30) - entity, np.eye(22) - time)
    return fit.params, whole, values.reshape(3, -1), mask.ravel()


def estimate_by_hand(whole, condition, values, seen):
    """Fill the holes so that `condition` gives zero in them."""
    fill = np.linalg.solve(condition[~seen][:, ~seen], condition[~seen][:, seen])
    reduced = whole[seen][:, seen] - whole[seen][:, ~seen] @ fill
    return ols([reduced @ cells[seen] for cells in values])


class OwnOperators:
    """Kernel weights that can only be applied, as a user's smoother may return them."""

    def fit(self, proxies, data):
        sides = KernelSmoother(0.4).fit(proxies, data)
        return [SimpleNamespace(trace=side.trace, apply=side.apply) for side in sides]


@pytest.mark.parametrize("smoother", [RidgeSmoother(), OwnOperators()])
def test_holes_are_filled_so_that_their_residual_is_zero(smoother):
    params, whole, values, seen = fit_with_holes(smoother)
    np.testing.assert_allclose(params, estimate_by_hand(whole, whole, values, seen), atol=1e-4)


BACKFITTING = AdditiveSmoother(0.4, start=KernelSmoother(0.8))


@pytest.mark.parametrize(
    ("smoother", "exact_up_to"),
    [(KernelSmoother(0.4), 1000), (BACKFITTING, 1000), (BACKFITTING, 10)],
)
def test_kernels_fill_them_so_that_the_residual_is_least(smoother, exact_up_to, tune):
    tune(exact_kernel_limit=exact_up_to)
    params, whole, values, seen = fit_with_holes(smoother)
    normal = whole.T @ whole + 1e-3 * np.kron(np.eye(30) - 1 / 30, np.eye(22) - 1 / 22)
    np.testing.assert_allclose(params, estimate_by_hand(whole, normal, values, seen), atol=1e-4)


@pytest.mark.filterwarnings("ignore::statsmodels_twoway.exceptions.TwoWayWarning")
@pytest.mark.parametrize(
    "method", [{}, {"preset": "paper"}, {"preset": "paper-appendix"}, {"smoother": "series"}]
)
def test_the_tolerance_does_not_matter_on_a_real_panel(method, tune):
    data = datasets.load_pwt(balanced=False).dropna(subset=["emp", "pop"])
    fit = partial(twf.twoway, "np.log(emp) ~ np.log(pop)", data, **method)
    usual = fit().fit()
    tune(fill_tolerance=1e-7)
    exact = fit().fit()
    assert usual.converged
    assert abs(usual.params - exact.params).iloc[0] < 0.1 * exact.bse.iloc[0]


def test_a_fill_that_inflates_the_residuals_has_not_converged():
    rest = np.array([[1e-3, 0.5, -0.501], [-0.5, 1, -0.5], [-0.5, -0.5, 1]])
    transform = TwoWayResidual(Foreign(Dense(np.eye(3) - rest)), Dense(np.full((4, 4), 1 / 4)))
    values, mask = np.random.default_rng(0).normal(size=(1, 3, 4)), np.ones((3, 4), dtype=bool)
    mask[0, 0] = False
    assert not transform.on(mask)(values)[2]
    assert transform.on(mask[::-1])(values)[2]


@pytest.mark.parametrize("transposed", [False, True])
def test_the_direct_solver_for_spells_leaves_no_residual_in_the_holes(transposed, tune):
    tune(fill_tolerance=1e-9)
    rng = np.random.default_rng(0)
    first = rng.integers(0, 8, (600, 1))
    mask = (np.arange(12) >= first) & (np.arange(12) < first + 5)
    mask = mask.T if transposed else mask
    roots = [
        np.linalg.qr(np.column_stack([np.ones(n), rng.normal(size=(n, 2))]))[0] * [1, 0.9, 0.5]
        for n in mask.shape
    ]
    transform = TwoWayResidual(*map(Symmetric, roots))
    filled, residuals, converged = transform.on(mask)(rng.normal(size=(1, *mask.shape)))
    assert converged
    np.testing.assert_allclose(transform(filled), residuals, atol=1e-6)
