"""The default estimator restarted at a given β, for the drift allowance and for quick refits."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..estimation.estimate import Estimate, Slopes
from ..estimation.orthogonal import OrthogonalFit
from ..estimation.problem import Problem
from ..inference.resampling import Estimator, Runner
from ..linalg.grids import Array, cross_products, slopes
from ..linalg.projection import gram_net_of_factors
from ..tuning import TUNING
from .basis import Basis
from .fit import DefaultOptions, fit_default, learn_weights, split_regressors
from .regressors import Regressors
from .ridge import side_landmarks
from .warm_start import WarmStart


def restart(options: DefaultOptions, start: Array, problem: Problem) -> Estimate:
    """Fit the default with proxies that are built from Y − X·`start`."""
    return fit_default(problem, replace(options, refresh=0), start)[0].estimate


def drift(options: DefaultOptions, estimate: Estimate, regressors: Regressors) -> Array | None:
    """Return how far β̂ moves when the fit is restarted from it; None if that cannot matter.

    The refresh keeps the first step's coefficient of a regressor without a full noise floor. On
    real panels up to half of its error reaches β̂, and the residuals do not show that.
    """
    if regressors.all_noisy:
        return None
    options = replace(options, warm=WarmStart(regressors.basis))
    return restart(options, estimate.params, estimate.problem).params - estimate.params


def one_step_refit(
    options: DefaultOptions, fit: OrthogonalFit, regressors: Regressors, run: Runner
) -> Estimator | None:
    """Return a refit that takes one pass from β̂, or None where the first step may matter.

    Such a pass moves β only by I − J times what a whole refit would, where J is its derivative
    with respect to its start. So J is measured on the full sample, and the move scaled up. The
    idea is that of Davidson and MacKinnon's (1999) bootstrap for nonlinear models.
    """
    estimate, (proxies,) = fit.estimate, fit.proxies
    problem, params, data = estimate.problem, estimate.params, estimate.problem.data
    extras = data.mask, data.instruments, problem.weights, problem.absorbed, options.smoother
    if data.outcome_lags or any(extra is not None for extra in extras):
        return None
    if not regressors.all_noisy or estimate.ssr == 0:
        return None
    spectra = {0: proxies.spectrum} | {x.position: x.spectrum for x in regressors.exogenous}
    iterative = {at: found for at, found in spectra.items() if found and found.gram is None}
    landmarks = side_landmarks(proxies, data, options.ridge, extra=False)
    warm = WarmStart(regressors.basis, iterative, landmarks)
    step = partial(_scaled_step, replace(options, warm=warm))

    # A root of the usual covariance, whose columns no recoding of the regressors changes.
    mix = regressors.basis.mix[1:, 1:]
    cov = np.linalg.inv(mix @ estimate.gram @ mix.T) * estimate.ssr / estimate.nobs
    errors = mix.T @ np.linalg.cholesky(cov)
    starts = params + np.vstack([errors.T, -errors.T])
    up, down = np.split(run([partial(step, start, np.eye(len(params))) for start in starts]), 2)
    derivative = np.linalg.solve(errors, (up - down).T) / 2  # J, in units of those errors
    if not np.isfinite(derivative).all():
        return None
    largest = np.linalg.norm(derivative, 2)
    least = np.linalg.eigvalsh(derivative + derivative.T)[0] / 2
    if largest >= TUNING.most_one_step_pull or least < TUNING.least_one_step_pull:
        return None
    return partial(step, params, errors @ np.linalg.inv(errors - errors @ derivative))


def _scaled_step(options: DefaultOptions, start: Array, gain: Array, problem: Problem) -> Slopes:
    """Restart at `start`, and multiply the move by the matrix `gain`."""
    found = (_restart_for_slopes if problem.weights is None else restart)(options, start, problem)
    return Slopes(start + gain @ (found.params - start), found.gram)


def _restart_for_slopes(options: DefaultOptions, start: Array, problem: Problem) -> Slopes:
    """Return the slopes of `restart` from cross products alone, which is half the work."""
    basis = options.warm.basis or Basis.of(problem.data)
    regressors = split_regressors(problem.data, options, basis)
    weights = learn_weights(problem.data, regressors, start, options, is_first=True)[1]
    left, right = (side.square_root() for side in weights.sides)
    assert left is not None and right is not None
    stack = regressors.centred
    back = np.linalg.inv(basis.mix)
    gram = back @ gram_net_of_factors(stack, cross_products(stack), left, right) @ back.T
    return Slopes(slopes(gram), gram[1:, 1:])
