"""The paper's orthogonal routine: proxies, weights, two-way residuals, and pooled least squares."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from ..linalg.grids import Array, combine, cross_products, observed, residual
from ..messages import track
from .data import PanelArrays
from .dynamics import correct_for_lags
from .estimate import Estimate
from .geometry import Proxies, Proxy
from .passes import Pass, Refresh, count_passes, residualize, update_slopes
from .problem import Problem
from .residuals import Transform, TwoWayResidual
from .weights import Smoother, as_weights

Split = Literal["smoother", "standard"]


@dataclass(frozen=True)
class Method:
    """The interchangeable parts of the routine; see `TwoWayNonparametricPanel`."""

    proxy: Proxy
    smoother: Smoother
    split: Split | None = None
    refresh: Refresh = 0
    bias_correction: bool = False
    random_state: int = 0
    n_splits: int = 1


@dataclass(frozen=True)
class OrthogonalFit:
    """An estimate, and what led to it.

    Attributes
    ----------
    proxies : list of Proxies
        One, or under a split those of the four training halves.
    residuals : ndarray
        The residualised outcome, regressors and instruments.
    tuning : dict
        What the proxy and the smoother chose; a tuple holds one value per side or per block.
    correction : ndarray
        What the correction for lagged outcomes added to β.
    """

    estimate: Estimate
    proxies: list[Proxies]
    transform: Transform
    residuals: Array
    tuning: dict[str, Any]
    correction: Array

    def residualize(self, grids: Array) -> Array:
        """Apply the fit's weights to another stack of grids."""
        return self.transform.on(self.estimate.mask)(grids)[1]


def fit_orthogonal(problem: Problem, method: Method) -> OrthogonalFit:
    """Run the paper's Algorithm 1 with any proxy and any smoother.

    The smoother gives weights W₁ over entities and W₂ over periods. Each variable Z, an N × T
    matrix, becomes Ž = (I − W₁) Z (I − W₂)′, and β̂ solves Σ X̌ (Y̌ − X̌′β) = 0.

    References
    ----------
    Freeman and Kristensen, Inference on linear regressions with two-way unobserved heterogeneity,
    section 2.
    """
    corrects_lags = method.bias_correction and bool(problem.data.outcome_lags)
    done, n_passes = Pass.before_any(problem), count_passes(problem, method.refresh)
    for _ in track(range(n_passes), "passes"):
        # Step 1: proxies for the unobserved effects α and γ.
        proxies = find_proxies(method.proxy, done.data, done.params)
        # Step 2: weights W₁ over entities and W₂ over periods.
        weights = find_weights(method.smoother, proxies, done.data)
        # Step 3: the two-way residual of every variable.
        done = residualize(problem, weights, done)
        done = replace(done, converged=done.converged and proxies.converged)
        if done.count < n_passes:
            done = update_slopes(problem, done, corrects_lags)
        if method.refresh is True and done.settled:
            break
    # Step 4: least squares on the residuals.
    return solve_moment(problem, done, [proxies], corrects_lags, method.refresh is True)


def with_same_weights(fit: OrthogonalFit, problem: Problem) -> OrthogonalFit:
    """Solve the moment for other variables on the same cells, with the weights of a fit."""
    data = problem.net_of_absorbed
    assert isinstance(fit.transform, TwoWayResidual)
    start = Pass(data, np.eye(len(data.stack)), data.stack, data.stack)
    return solve_moment(problem, residualize(problem, fit.transform, start), fit.proxies, False)


def find_proxies(proxy: Proxy, data: PanelArrays, params: Array | None) -> Proxies:
    """Call the proxy, which may be the user's own, and check its answer."""
    proxies = proxy.fit(data, params)
    if not isinstance(proxies, Proxies):
        raise TypeError(
            f"{type(proxy).__name__}.fit returned a {type(proxies).__name__}. "
            "Return Proxies(entity, time), from statsmodels_twoway.proxies."
        )
    if (sizes := (len(proxies.entity), len(proxies.time))) != data.shape:
        raise ValueError(
            f"The proxy describes {sizes[0]} entities and {sizes[1]} periods, but the data it was "
            f"given has {data.shape[0]} and {data.shape[1]}. Return one row for each."
        )
    return proxies


def find_weights(smoother: Smoother, proxies: Proxies, data: PanelArrays) -> TwoWayResidual:
    """Call the smoother, which may be the user's own, and check its answer."""
    entity, time = smoother.fit(proxies, data.net_of(proxies.params))
    return TwoWayResidual(as_weights(entity, data.shape[0]), as_weights(time, data.shape[1]))


def solve_moment(
    problem: Problem,
    last: Pass,
    proxies: list[Proxies],
    corrects_lags: bool,
    must_settle: bool = False,
) -> OrthogonalFit:
    """Solve the Neyman-orthogonal moment Σ w Ž (Y̌ − X̌′β) = 0, with Z = X unless instrumented.

    Regression weights w enter here alone, along with the additive and absorbed effects.
    """
    data, filled, residuals, transform = problem.data, last.filled, last.residuals, last.transform
    assert transform is not None
    if problem.weights is not None:
        residuals = problem.within(residuals)
        if problem.absorbed is None and data.mask is not None:  # the holes follow those effects
            filled = filled - residuals * ~data.mask
        residuals = observed(residuals, data.mask)
    gram = cross_products(residuals, problem.weights)
    params = uncorrected = data.solve(gram)
    amplification = None
    if corrects_lags:
        root = transform.sides[1].square_root()
        params, amplification = correct_for_lags(problem, residuals, gram, root)
    resid, regressors = residual(residuals, params), residuals[1 : len(data.values)]
    if data.endogenous:
        regressors = combine(data.first_stage(gram).T, residuals)

    df = replace(transform.effective_df(data.density), n_factors=proxies[0].tuning.get("factors"))
    effects = _with_absorbed_effects(problem, residual(filled, params), params) - resid
    converged = last.converged and (last.settled or not must_settle)
    estimate = Estimate(
        problem,
        params,
        regressors,
        resid,
        effects,
        df,
        converged=converged,
        amplification=amplification,
        within_cells=data.within_cells,
    )
    tuning = _gather([found.tuning for found in proxies])
    tuning |= _gather([side.tuning for side in transform.sides])
    tuning |= {"refreshes": last.count - 1} if last.count else {}
    return OrthogonalFit(estimate, proxies, transform, residuals, tuning, params - uncorrected)


def _with_absorbed_effects(problem: Problem, filled: Array, params: Array) -> Array:
    """Return Y − Xβ with its holes filled, given the fill of it net of the absorbed effects."""
    if problem.absorbed is None:
        return filled
    whole = problem.data.residual(params)
    if problem.data.mask is None:
        return whole
    gaps = problem.absorbed.residual((whole - filled)[None])[0]
    return np.where(problem.data.mask, whole, whole - gaps)


def _gather(choices: list[dict[str, Any]]) -> dict[str, Any]:
    """Merge dicts; a key that stands in several gets the tuple of its values."""
    keys = dict.fromkeys(key for choice in choices for key in choice)
    gathered = {key: tuple(choice[key] for choice in choices if key in choice) for key in keys}
    return {key: values if len(choices) > 1 else values[0] for key, values in gathered.items()}
