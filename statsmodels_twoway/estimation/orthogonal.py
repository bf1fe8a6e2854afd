"""The one orthogonal routine: proxies, weights, two-way residuals, and pooled least squares."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Array, combine, cross_products, observed, residual
from .._geometry import Proxies
from ..proxies.base import Proxy
from ..smoothers.base import Smoother
from .dynamics import correct_for_lags
from .estimate import Estimate
from .learning import Refresh, learn
from .problem import Problem
from .residuals import TwoWayResidual
from .splitting import SplitResidual, learn_split


@dataclass(frozen=True)
class Method:
    """The interchangeable parts of the routine."""

    proxy: Proxy
    smoother: Smoother
    split: str | None = None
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

    method: Method
    estimate: Estimate
    proxies: list[Proxies]
    transform: TwoWayResidual | SplitResidual
    residuals: Array
    tuning: dict[str, Any]
    correction: Array

    def residualize(self, grids: Array) -> Array:
        """Apply the fit's weights to another stack of grids."""
        return self.transform.on(self.estimate.mask)(grids)[1]


def fit_orthogonal(problem: Problem, method: Method, start: Array | None = None) -> OrthogonalFit:
    """Solve the Neyman-orthogonal moment Σ w Ž (Y̌ − X̌′β) = 0, with Z = X unless instrumented."""
    data, dynamic = problem.data, method.bias_correction and bool(problem.data.outcome_lags)

    # Steps 1 to 3: proxies, weights, and the residuals of every variable.
    transform: TwoWayResidual | SplitResidual
    if method.split is None:
        learnt = learn(problem, method.proxy, method.smoother, method.refresh, dynamic, start)
        transform, proxies, converged = learnt.transform, [learnt.proxies], learnt.converged
        filled, residuals, passes = learnt.filled, learnt.residuals, {"refreshes": learnt.refreshes}
        blocks = [transform]
    else:
        parts = method.proxy, method.smoother, method.refresh, method.split, method.random_state
        transform, proxies, converged = learn_split(problem.net_of_known, *parts)
        filled = problem.net_of_known.stack
        residuals, passes, blocks = transform(filled), {}, list(transform.blocks.values())

    # Step 4: least squares. Regression weights enter here alone, along with the effects.
    if problem.weights is not None:
        residuals = observed(problem.within(residuals), data.mask)
    gram = cross_products(residuals, problem.weights)
    params = uncorrected = data.solve(gram)
    amplification = None
    if dynamic:
        params, amplification = correct_for_lags(
            problem, residuals, gram, blocks[0].time.square_root()
        )
    resid, regressors = residual(residuals, params), residuals[1 : len(data.values)]
    if data.endogenous:
        regressors = combine(data.first_stage(gram).T, residuals)

    df = replace(transform.effective_df(data.density), n_factors=proxies[0].tuning.get("factors"))
    effects = _heterogeneity(problem, residual(filled, params), params) - resid
    estimate = Estimate(problem, params, regressors, resid, effects, df, converged, amplification)
    if not data.endogenous:
        vars(estimate)["gram"] = gram[1 : len(data.values), 1 : len(data.values)]
    tuning = _gather([found.tuning for found in proxies])
    tuning |= _gather([side.tuning for block in blocks for side in (block.entity, block.time)])
    tuning, correction = tuning | passes, params - uncorrected
    return OrthogonalFit(method, estimate, proxies, transform, residuals, tuning, correction)


def _heterogeneity(problem: Problem, filled: Array, params: Array) -> Array:
    """Return Y − Xβ with its holes filled, given the fill of it net of the known effects."""
    if problem.known is None:
        return filled
    whole = problem.data.residual(params)
    if problem.data.mask is None:
        return whole
    gaps = problem.known.residual((whole - filled)[None])[0]
    return np.where(problem.data.mask, whole, whole - gaps)


def _gather(choices: list[dict[str, Any]]) -> dict[str, Any]:
    """Merge dicts; a key that stands in several gets the tuple of its values."""
    keys = dict.fromkeys(key for choice in choices for key in choice)
    gathered = {key: tuple(choice[key] for choice in choices if key in choice) for key in keys}
    return {key: values if len(choices) > 1 else values[0] for key, values in gathered.items()}
