"""First stages, and the reduced form behind the tests of a regression with instruments."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..linalg.grids import Array, cross_products, inverse, observed, residual
from ..moment.estimate import Estimate
from .allowances import Allowances
from .clustering import correction
from .matrices import Covariance, with_blocks
from .sandwich import CovarianceRequest, covariance, sum_of_squares


@dataclass(frozen=True)
class ReducedForm:
    """The regressions of Y − Xβ̂, and of each endogenous regressor, on the instruments.

    Attributes
    ----------
    coefficients : ndarray of shape (1 + M, L)
        On the excluded instruments, a row for each of those regressions.
    cov : ndarray of shape (1 + M, L, 1 + M, L)
        Their joint covariance.
    gram : ndarray of shape (L, L)
        The cross products of the instruments, net of the exogenous regressors.
    partial_rsquared : ndarray of shape (M,)
        The share of each endogenous regressor, net of the exogenous ones, that they explain.
    cov_label : str
        The name of the covariance.
    """

    coefficients: Array
    cov: Array
    gram: Array
    partial_rsquared: Array
    df: float
    sampling_df: float | None
    cov_label: str = ""

    def combined(self, weights: Array) -> tuple[Array, Array]:
        """Return the coefficients of a combination of the regressions, and their covariance."""
        return weights @ self.coefficients, np.einsum("a,albm,b->lm", weights, self.cov, weights)

    def for_one(self, position: int) -> ReducedForm:
        """Return the form of one endogenous regressor; the others are fitted at its values."""
        others = np.delete(np.arange(1, len(self.coefficients)), position)
        first = self.coefficients[others]
        rows = np.eye(len(self.coefficients))[[0, 1 + position]]
        slopes = (
            rows @ self.coefficients @ self.gram @ first.T @ inverse(first @ self.gram @ first.T)
        )
        rows[:, others] = -slopes
        spare = np.linalg.svd(first)[2][len(others) :] if len(others) else np.eye(len(self.gram))
        cov = np.einsum("ja,kl,albm,ib,hm->jkih", rows, spare, self.cov, rows, spare, optimize=True)
        coefficients = rows @ self.coefficients @ spare.T
        return replace(self, coefficients=coefficients, cov=cov, gram=spare @ self.gram @ spare.T)

    def effective_f(self) -> Array:
        """Return the effective F of Montiel Olea and Pflueger (2013) for each regressor.

        With several, each is first purged of the others as in Sanderson and Windmeijer (2016),
        so that instruments which move them all alike count as weak.

        With first-stage coefficients π, their covariance V and the instruments' cross products Q,
        it is π′Qπ / tr(VQ).

        References
        ----------
        Montiel Olea and Pflueger (2013), A robust test for weak instruments, Journal of Business &
        Economic Statistics.
        """
        count = len(self.coefficients) - 1
        n_instruments = len(self.gram)
        fitted = self.coefficients[1:] @ self.gram @ self.coefficients[1:].T
        statistics = []
        for row in inverse(fitted):
            coefficients, cov = self.combined(np.append(0.0, row))
            noise = np.vdot(cov, self.gram) * (n_instruments - count + 1) / n_instruments
            statistics.append(coefficients @ self.gram @ coefficients / (noise or np.nan))
        return np.array(statistics)

    def overidentification(self) -> float:
        """Return Hansen's J: the least Wald statistic over the endogenous coefficients."""
        own = self.coefficients[0]
        first = self.coefficients[1:]
        precision = inverse(self.cov[0, :, 0])
        gaps = own - inverse(first @ precision @ first.T) @ (first @ precision @ own) @ first
        return float(gaps @ precision @ gaps)


def reduced_form(
    estimate: Estimate, residuals: Array, request: CovarianceRequest, allowances: Allowances | None
) -> ReducedForm:
    """Fit it on the residualised outcome, regressors and instruments."""
    data = estimate.problem.data
    weights = estimate.weights
    residuals = observed(residuals, data.mask)
    n_instruments = len(data.stack) - len(data.values)
    endogenous = residuals[[1 + position for position in data.endogenous]]
    outcomes = np.concatenate([residual(residuals, estimate.params)[None], endogenous])
    regressors = residuals[data.predetermined]
    stage = replace(
        estimate, params=np.zeros(len(regressors)), regressors=regressors, amplification=None
    )
    coefficients = np.tensordot(outcomes, stage.outcome_weights, ((1, 2), (1, 2)))
    errors = outcomes - np.tensordot(coefficients, regressors, 1)

    def block(resid: Array, drift: Array | None = None) -> Covariance:
        own = allowances and replace(allowances, drift=drift)
        found = covariance(replace(stage, resid=resid), request, own)
        return replace(found, matrix=found.matrix[-n_instruments:, -n_instruments:])

    drift = None
    if allowances is not None and allowances.drift is not None:
        # A drift of β̂ moves Y − Xβ̂, and so its coefficients, but not those of the first stages.
        moved = np.tensordot(allowances.drift, residuals[1 : len(data.values)], 1)
        drift = np.tensordot(moved, stage.outcome_weights, ((1, 2), (1, 2)))
    blocks = [block(errors[0], drift), *map(block, errors[1:])]
    gram = inverse(stage.bread[-n_instruments:, -n_instruments:])
    coefficients = coefficients[:, -n_instruments:]
    explained = np.einsum("al,lm,am->a", coefficients, gram, coefficients)
    rsquared = explained / (explained + np.diag(cross_products(errors, weights)) + 1e-300)
    cov = with_blocks(
        _joint(stage, errors, n_instruments, request), [each.matrix for each in blocks]
    )
    first = blocks[0]
    return ReducedForm(
        coefficients,
        cov,
        gram,
        partial_rsquared=rsquared[1:],
        df=first.df,
        sampling_df=first.sampling_df,
        cov_label=first.label,
    )


def _joint(stage: Estimate, errors: Array, count: int, request: CovarianceRequest) -> Array:
    """Return the covariance of all the regressions' coefficients, without any allowance."""
    if request.kind == "unadjusted":
        return np.kron(cross_products(errors, stage.weights), stage.bread[-count:, -count:])
    scores = (errors[:, None] * stage.outcome_weights[-count:]).reshape(-1, *errors.shape[1:])
    factors = correction(stage, request.df_correction, request.debiased)
    return sum_of_squares(scores, np.ones(errors.shape[1:]), stage, request, factors).matrix
