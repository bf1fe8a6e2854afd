"""The course of a fit, which all models share: estimate, covariance, checks, record."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar, Generic

import numpy as np

from ..covariance.clustering import has_few_periods, residual_df
from ..covariance.instruments import reduced_form
from ..covariance.matrices import Covariance
from ..covariance.resampling import Refitter, resampled_covariance
from ..covariance.sandwich import RESAMPLED, CovarianceRequest, covariance, within_scores
from ..exceptions import CovarianceWarning, IdentificationWarning, TwoWayWarning
from ..linalg.grids import Array, cross_products, observed
from ..linalg.threads import threads_for
from ..messages import muted, showing_progress, speaking_for, warn
from ..panel.panel import Panel
from ..panel.table import Sample
from ..results.record import Findings, Parts, Record, above_rounding, check_identified, to_record
from . import checks
from .covariance_options import CLUSTER_OPTIONS, covariance_request
from .refusals import lagged_instruments

_ABOUT_HC0 = (
    "HC0 errors ignore the degrees of freedom that were spent on the heterogeneity, and so are too "
    "small. cov_type='robust' counts them."
)

ESTIMATED_OTHERWISE = (
    "These results were saved by a release that estimated them otherwise, and do not hold this. "
    "Call results.model.fit() first."
)


class Fitter(Generic[Parts]):
    """One model's estimator on one panel. Each model has a subclass.

    `Parts` is the type in which the model keeps its own account of a fit.

    Attributes
    ----------
    sample : Sample
        The names of the coefficients, and the counts for the summary.
    remedy : str
        What to try when the model removes too much, or does not converge.
    learns_neighbours : bool
        See `Refitter`.
    """

    remedy: ClassVar[str]
    learns_neighbours: ClassVar[bool] = False

    def __init__(self, panel: Panel, settings: object, sample: Sample) -> None:
        self.panel = panel
        self.settings = settings
        self.sample = sample

    def fit(
        self,
        findings: Findings[Parts] | None,
        cov_type: str | None,
        use_t: bool | None,
        progress: bool | None,
        options: dict[str, Any],
    ) -> tuple[Record, Findings[Parts]]:
        """Estimate, unless the `findings` are given; then add the covariance."""
        request = covariance_request(self.panel, self.default_request(), cov_type, options)
        with (
            showing_progress(progress),
            threads_for(self.panel.shape),
            speaking_for(self.name),
        ):
            faults = self.faults()
            if faults and not self.is_named and findings is None:
                raise ValueError(faults[0])
            estimated = findings or self.estimate()
            check_identified(estimated.estimate, self.within, self.sample.regressors, self.remedy)
            if not estimated.estimate.converged:
                raise ValueError(
                    f"{self.name} did not converge, so it has no estimate. {self.remedy}"
                )
            findings = replace(
                estimated, details=dict(estimated.details), notes=list(estimated.notes)
            )

            findings.notes += [warn(fault, IdentificationWarning) for fault in faults]

            if cov_type is None and all(options.get(name) is None for name in CLUSTER_OPTIONS):
                request = self.refined(request, findings)
            if request.kind in RESAMPLED:
                refitter = self.refitter(findings, options.get("n_jobs"), progress)
                found = _resampled(refitter, request, findings)
            elif not self.sample.regressors:  # a Poisson model of the effects alone
                found = Covariance(np.empty((0, 0)), residual_df(findings.estimate), "None")
            elif request.row_clusters:
                found = self.by_rows(findings, request)
            else:
                found = self.analytic(findings, request)
            if str(cov_type).lower() == "hc0" and findings.heterogeneity:
                findings.notes.append(warn(_ABOUT_HC0, CovarianceWarning))

            left = self.variation_left(findings)
            found = self.check(findings, request, above_rounding(found, findings.estimate), left)
            use_t = request.debiased if use_t is None else bool(use_t)
            return to_record(findings, found, request, use_t, left), estimated

    @property
    def name(self) -> str:
        """The estimator's name, with which its warnings begin."""
        raise NotImplementedError

    @property
    def is_named(self) -> bool:
        """Whether it is someone's estimator that the user asked for, and must stay as it is."""
        return True

    @property
    def within(self) -> Array:
        """Each coefficient's sum of squares before the heterogeneity is removed."""
        return self.panel.within

    def faults(self) -> list[str]:
        """Return what the design shows to be wrong with this estimator."""
        return list(filter(None, [lagged_instruments(self.panel, is_plain=False)]))

    def default_request(self) -> CovarianceRequest:
        """Return the covariance to use if the user names none."""
        return CovarianceRequest()

    def refined(self, request: CovarianceRequest, findings: Findings[Parts]) -> CovarianceRequest:
        """Return the default covariance, in the light of the estimate."""
        is_two_way = request.kind == "clustered" and len(request.clusters) == 2
        if is_two_way and self.panel.problem.data.partners is not None:
            return replace(request, dyadic=True)
        if is_two_way and has_few_periods(self.panel.shape):
            share = self.needs_periods(findings)
            return (
                replace(request, period_share=share)
                if share
                else replace(request, clusters=("entity",))
            )
        return request

    def needs_periods(self, findings: Findings[Parts]) -> float:
        """Say how far, from 0 to 1, to cluster by period even though the periods are few."""
        return 0.0

    def estimate(self) -> Findings[Parts]:
        """Estimate the coefficients."""
        raise NotImplementedError

    def analytic(self, findings: Findings[Parts], request: CovarianceRequest) -> Covariance:
        """Return a covariance that needs no refit."""
        findings.details["Df correction"] = request.df_correction
        return covariance(findings.estimate, request)

    def by_rows(self, findings: Findings[Parts], request: CovarianceRequest) -> Covariance:
        """Return the covariance under clusters that split the cells."""
        raise ValueError(
            "The cluster label differs between the rows of a cell, but this estimator lets a "
            "cell's rows share a shock. Use clusters of whole cells, or twf.fixed_effects."
        )

    def variation_left(self, findings: Findings[Parts]) -> Array:
        """Return the share of each regressor's sum of squares, `within`, that the fit leaves."""
        estimate = findings.estimate
        within = self.within
        if findings.residuals is None:
            return np.diag(estimate.gram) / within
        regressors = observed(findings.residuals[1 : 1 + len(within)], estimate.mask)
        return np.diag(cross_products(regressors, estimate.weights)) / within

    def check(
        self, findings: Findings[Parts], request: CovarianceRequest, found: Covariance, left: Array
    ) -> Covariance:
        """Add the warnings that every regression shares, and return the final covariance.

        `left` is the `variation_left`.
        """
        estimate = findings.estimate
        sample = self.sample

        if found.repaired:
            message = (
                "The two-way clustered covariance was not positive semi-definite. It was repaired "
                "upwards, by limiting how far each direction of clustering can lower a variance. "
                "One-way clustering (cluster_entity=True) never needs this."
            )
            findings.notes.append(warn(message, CovarianceWarning))
        borrows = findings.allowances is not None and request.df_correction == "adaptive"
        findings.notes += checks.about_clusters(
            sample, estimate, request, borrows and request.kind == "clustered"
        )
        if findings.residuals is not None:
            form = reduced_form(
                estimate, findings.residuals, request.without_refits, findings.allowances
            )
            findings.reduced_form = form
            if self.is_named:
                findings.notes += checks.about_instruments(sample, form)
            else:
                findings.notes += checks.allow_for_weakness(findings, sample)
        return found

    def scores(self, findings: Findings[Parts]) -> Array:
        """Return what each cell contributes to the error of β̂, of shape (K, N, T)."""
        estimate = findings.estimate
        return estimate.outcome_weights * estimate.resid + within_scores(estimate)

    def refitter(
        self, findings: Findings[Parts], n_jobs: int | None, progress: bool | None
    ) -> Refitter:
        """Return what fits the estimator again on parts of the panel."""
        return Refitter(
            self.panel.problem.without_caches(),
            findings.refit,
            self.within,
            self.learns_neighbours,
            n_jobs=n_jobs,
            progress=progress,
        )

    def estimate_again(self, record: Record) -> Findings[Parts]:
        """Recover what a saved result does not hold, and keep the estimates that it does."""
        assert record.cells is not None
        with muted(TwoWayWarning), threads_for(self.panel.shape):
            findings = self.estimate()
        self.reconcile(findings, record)
        saved = replace(
            findings.estimate,
            params=record.params,
            resid=record.cells.resid,
            effects=record.cells.effects,
        )
        return replace(findings, estimate=saved)

    def reconcile(self, findings: Findings[Parts], record: Record) -> None:
        """Refuse a new fit that is over a tenth of a standard error from the saved one."""
        margins = 0.1 * np.sqrt(np.diag(record.cov)) + 1e-5 * np.abs(record.params)
        if (np.abs(findings.estimate.params - record.params) > margins).any():
            raise ValueError(ESTIMATED_OTHERWISE)


def _resampled(
    refitter: Refitter, request: CovarianceRequest, findings: Findings[Parts]
) -> Covariance:
    found, refits, failed = resampled_covariance(refitter, request)
    findings.details |= {"Refits": str(refits), "Failed refits": str(failed)}
    if failed:
        message = (
            f"{failed} of the {refits} refits failed and were left out. They are usually those "
            "without the few clusters that identify a coefficient, whose error is then too small. "
            "Compare the default covariance, and see results.leave_one_out()."
        )
        findings.notes.append(warn(message, CovarianceWarning))
    return found
