"""The fit of ``TwoWayNonparametricPanel(family="poisson")``."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ..estimation.estimate import Estimate
from ..estimation.orthogonal import Method, OrthogonalFit
from ..estimation.problem import Problem
from ..estimation.rows import RowData
from ..exceptions import IdentificationWarning
from ..fitting.findings import Findings
from ..fitting.record import Record
from ..inference.covariance import CovarianceRequest
from ..inference.matrices import Covariance
from ..inference.rows import row_covariance
from ..linalg.grids import Array, combine, observed
from ..messages import share_text, warn
from ..proxies import MomentProxy
from ..regression.fitter import OrthogonalFitter, fit_by
from ..regression.presets import method_for
from ..smoothers import AverageSmoother
from ..tuning import TUNING
from .moment import PoissonFit, fit_additive, fit_poisson, noise_sizes


class PoissonFitter(OrthogonalFitter[PoissonFit]):
    """Fits a Poisson regression, by a few steps of the linear routine."""

    about_timing = "For a response that builds up, add lags of X."

    @cached_property
    def method(self) -> Method:
        method = method_for(self.settings.method, self.panel.problem.data)
        if isinstance(method.smoother, AverageSmoother):
            return Method(MomentProxy(), AverageSmoother())  # whose proxies cost next to nothing
        return method

    @property
    def name(self) -> str:
        return "Two-way Poisson" if self.is_plain else "Nonparametric Poisson"

    def needs_periods(self, findings: Findings[PoissonFit]) -> bool:
        """Cluster by period even if they are few, unless the fit is two-way Poisson.

        Counts are noisy proxies. What a short panel leaves of g is shared within periods, and
        errors by entity alone then cover only 80% to 85% of the time.
        """
        return not self.is_plain

    def estimate(self) -> Findings[PoissonFit]:
        rows, problem = self.panel.row_data, self.panel.problem
        assert rows is not None
        found = _fit(self.method, rows, problem)
        findings = self.findings_of(found.linear, found)
        findings.refit = partial(_refit, self.method, rows)

        findings.fixed_effects = None if self.is_plain else found.two_way
        findings.tuning.pop("correction", None)
        offset = 0.0 if rows.offset is None else rows.offset
        findings.row_effects = found.log_means - offset - found.params @ rows.values[1:]
        effects, resid = rows.means(
            np.array([findings.row_effects, rows.values[0] - np.exp(found.log_means)])
        )
        findings.estimate = replace(
            findings.estimate,
            params=found.params,
            resid=observed(resid, problem.data.mask),
            effects=np.where(rows.counts > 0, effects, np.nan),
            converged=found.converged,
        )
        findings.rsquared = _deviance_rsquared(rows, found.log_means)
        return findings

    def linear(self, findings: Findings[PoissonFit]) -> OrthogonalFit:
        return findings.parts.linear

    def scored(self, findings: Findings[PoissonFit]) -> Estimate:
        found = findings.parts
        return replace(found.linear, resid=found.moment.resid * found.rates)

    def scores(self, findings: Findings[PoissonFit]) -> Array:
        found = findings.parts
        return combine(found.sensitivity, super().scores(replace(findings, estimate=found.moment)))

    def analytic(self, findings: Findings[PoissonFit], request: CovarianceRequest) -> Covariance:
        if request.kind == "unadjusted":
            raise ValueError(
                "family='poisson' does not support cov_type='unadjusted', which would take the "
                "variance to follow the mean. Leave out cov_type, or use 'robust'."
            )
        found = findings.parts
        estimate, allowances = found.moment, findings.allowances
        allowances = allowances and replace(allowances, noise_sizes=noise_sizes(estimate))
        linear = row_covariance(estimate, request, allowances)
        matrix = found.sensitivity @ linear.matrix @ found.sensitivity.T
        findings.details["Df correction"] = request.df_correction
        return replace(linear, matrix=matrix)

    def check(
        self,
        findings: Findings[PoissonFit],
        request: CovarianceRequest,
        found: Covariance,
        left: Array,
    ) -> Covariance:
        """Also warn if the moment's derivative is so noisy that β is weakly identified."""
        found = super().check(findings, request, found, left)
        if self.is_plain:
            return found
        derivative = np.linalg.inv(findings.parts.sensitivity)
        variances = np.diag(derivative @ found.matrix @ derivative.T)
        errors = np.sqrt(variances * self.within / findings.estimate.nobs)
        if (weak := errors > TUNING.most_derivative_error).any():
            message = (
                f"The coefficient of {self.sample.named(weak)} "
                f"is weakly identified: {share_text(left[weak].max())} of the variation is left, "
                "which is too little for these noisy outcomes. Neither the estimate nor its error "
                "can be trusted. Report two-way Poisson, with smoother='average'."
            )
            findings.notes.append(warn(message, IdentificationWarning))
        return found

    def estimate_again(self, record: Record) -> Findings[PoissonFit]:
        assert record.cells is not None
        return replace(super().estimate_again(record), row_effects=record.cells.row_effects)


def _fit(method: Method, rows: RowData, problem: Problem) -> PoissonFit:
    solve = fit_additive if isinstance(method.smoother, AverageSmoother) else fit_poisson
    return solve(rows, problem, partial(fit_by, method))


def _refit(method: Method, rows: RowData, problem: Problem) -> Estimate:
    found = _fit(method, rows.part(problem), problem)
    if not found.converged:
        raise ArithmeticError("The refit did not converge.")
    return replace(found.linear, params=found.params)


def _deviance_rsquared(rows: RowData, log_means: Array) -> float:
    """Return the share of the deviance of a constant rate that the fit explains."""
    y, weights = rows.values[0], rows.weights
    saturated = weights @ (y * np.log(np.where(y > 0, y, 1.0)) - y)
    offset = np.zeros(len(y)) if rows.offset is None else rows.offset - rows.offset.max()
    constant = offset + np.log(weights @ y / (weights @ np.exp(offset)))
    fitted, null = (saturated - weights @ (y * v - np.exp(v)) for v in (log_means, constant))
    return float(1 - fitted / (null or 1.0))
