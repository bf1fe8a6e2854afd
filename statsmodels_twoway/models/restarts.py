"""The default from a given β in place of its first step: what that shows, and what it saves."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._arrays import Array, PanelArrays, cross_products, slopes
from .._geometry import Proxies
from ..default.exogenous import centred_stack, exogenous_variables
from ..estimation.estimate import Estimate, Slopes
from ..estimation.learning import find_weights
from ..estimation.orthogonal import Method, fit_orthogonal
from ..estimation.problem import Problem
from ..estimation.resampling import Estimator, Runner
from ..factors.projection import gram_net_of_factors
from ..factors.svd import Spectrum
from ..proxies import EigenfunctionProxy
from ..smoothers.ridge import RidgeForParts, RidgeSmoother

# The largest J at which one step stands in for a whole refit. Beyond it the first step matters.
_MOST_FEEDBACK = 0.15
# The feedback is positive. A J below this is a local kink, and would make the errors too small.
_LEAST_FEEDBACK = -0.05


@dataclass(frozen=True)
class _StartedAt:
    proxy: EigenfunctionProxy
    start: Array

    def fit(self, data: PanelArrays, params: Array | None = None) -> Proxies:
        return self.proxy._weighted(data, params, self.start)


def drift(method: Method, estimate: Estimate) -> Array | None:
    """Return how far β̂ moves when it takes the place of the first step, if that can matter.

    The refresh keeps the first step's coefficient of a regressor without a full noise floor. On
    real panels up to half of its error reaches β̂, and the residuals do not show that.
    """
    if not _has_first_step(method) or _has_full_floors(estimate):
        return None
    return _restart(method, estimate.params, estimate.problem).params - estimate.params


def one_step_refit(
    method: Method, estimate: Estimate, proxies: Proxies, run: Runner
) -> Estimator | None:
    """Return a refit that takes one pass from β̂, or None if that would not do.

    Such a pass moves β only by I − J times what a whole refit would, where J is its derivative
    with respect to its start. So J is measured on the full sample, and the move scaled up. The
    idea is that of Davidson and MacKinnon's (1999) bootstrap for nonlinear models.

    On a large panel the iterative decompositions start from those of the full sample too.
    """
    problem, params, data = estimate.problem, estimate.params, estimate.problem.data
    extras = data.mask, data.instruments, problem.weights, problem.known
    if data.outcome_lags or any(extra is not None for extra in extras):
        return None
    if not (_has_first_step(method) and _has_full_floors(estimate) and estimate.ssr > 0):
        return None
    if type(method.smoother) is not RidgeSmoother:
        return None
    known = {0: proxies.spectrum} | {x.position: x.spectrum for x in exogenous_variables(data, 0)}
    spectra = {at: found for at, found in known.items() if found and found.gram is None}
    method = replace(method, smoother=RidgeForParts(method.smoother, proxies, data))
    step = partial(_one_step, method, spectra)

    errors = _square_root(estimate.bread * estimate.ssr / estimate.nobs)  # a column each
    starts = params + np.vstack([errors.T, -errors.T])
    up, down = np.split(run([partial(step, start, np.eye(len(params))) for start in starts]), 2)
    derivative = np.linalg.solve(errors, (up - down).T) / 2  # in units of those errors
    if not (np.isfinite(derivative).all() and np.linalg.norm(derivative, 2) < _MOST_FEEDBACK):
        return None
    if np.linalg.eigvalsh(derivative + derivative.T)[0] < 2 * _LEAST_FEEDBACK:
        return None
    return partial(step, params, errors @ np.linalg.inv(errors - errors @ derivative))


def _square_root(covariance: Array) -> Array:
    """Return the root that does not depend on the units or the order of the coefficients."""
    errors = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
    return errors[:, None] * (vectors * np.sqrt(np.abs(values))) @ vectors.T


def _one_step(
    method: Method, spectra: dict[int, Spectrum], start: Array, gain: Array, problem: Problem
) -> Slopes:
    problem.data.cache["whole spectra"] = spectra
    found = (_without_residuals if problem.weights is None else _restart)(method, start, problem)
    return Slopes(start + gain @ (found.params - start), found.gram)


def _without_residuals(method: Method, start: Array, problem: Problem) -> Slopes:
    """Return what `_restart` would. Their cross products take half the work of the residuals."""
    assert isinstance(method.proxy, EigenfunctionProxy)
    data, stack = problem.data, centred_stack(problem.data)
    weights = find_weights(method.smoother, method.proxy._weighted(data, None, start), data)
    left, right = weights.entity.square_root(), weights.time.square_root()
    assert left is not None and right is not None
    gram = gram_net_of_factors(stack, cross_products(stack), left, right)
    return Slopes(slopes(gram), gram[1:, 1:])


def _restart(method: Method, start: Array, problem: Problem) -> Estimate:
    assert isinstance(method.proxy, EigenfunctionProxy)
    method = replace(method, proxy=_StartedAt(method.proxy, start), refresh=0)
    return fit_orthogonal(problem, method, start).estimate


def _has_first_step(method: Method) -> bool:
    proxy = method.proxy  # a subclass may have replaced it
    return type(proxy) is EigenfunctionProxy and proxy.n_proxies is None and not method.split


def _has_full_floors(estimate: Estimate) -> bool:
    variables = exogenous_variables(estimate.problem.net_of_known, 0)
    return all(x.floor == 1 for x in variables if x.position <= len(estimate.params))
