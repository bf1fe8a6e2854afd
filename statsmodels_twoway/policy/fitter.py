"""The fit of a policy study: its estimate, its covariance and its checks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NoReturn

import numpy as np

from ..estimation.estimate import Estimate
from ..estimation.problem import Problem
from ..fitting.findings import Findings, check_identified
from ..fitting.fitter import Fitter
from ..fitting.record import Record
from ..inference.clustering import whole_units
from ..inference.covariance import RESAMPLED, CovarianceRequest
from ..inference.matrices import Covariance
from ..inference.rows import row_covariance
from ..linalg.grids import Array
from ..messages import number_of
from . import checks
from .assignment import TreatmentSettings
from .cohorts import Cohorts
from .estimator import TreatmentFit, fit_treatment
from .means import Averager
from .timeline import Timeline
from .tuning import POLICY


@dataclass
class PolicyFindings(Findings[TreatmentFit]):
    """The findings of a policy study, and what averaged its effects under the chosen covariance."""

    averager: Averager | None = None


class TreatmentFitter(Fitter[TreatmentFit]):
    """Fits `TwoWayTreatmentEffects`."""

    remedy = "Each covariate must vary among the untreated cells."
    learns_neighbours = True
    settings: TreatmentSettings

    @property
    def within(self) -> Array:
        assert self.panel.auxiliary is not None
        return np.append(self.panel.auxiliary[0].sum(), self.panel.within)

    @property
    def name(self) -> str:
        kind = {None: "Nonparametric", 0: "Additive"}.get(self.settings.rank, "Factor")
        return f"{kind} imputation"

    def default_request(self) -> CovarianceRequest:
        return CovarianceRequest("placebo", clusters=("entity",))

    def estimate(self) -> Findings[TreatmentFit]:
        panel, settings = self.panel, self.settings
        fit, rank = fit_treatment(panel.problem, settings), settings.rank
        if fit.covariates is not None:
            check_identified(fit.covariates, panel.within, panel.sample.regressors, self.remedy)
        name = "nonparametric" if rank is None else number_of(rank, "factor") if rank else ""
        findings = PolicyFindings(fit.estimate, fit, partial(_refit, settings), "Imputation", name)
        findings.details = {
            "Heterogeneity": name or "additive",
            "Treated entities": str(fit.cells.ever_treated.sum()),
            "Treated cells": str(fit.cells.treated.sum()),
        }
        aside = {"Anticipation": settings.anticipation, "Carryover": settings.carryover}
        findings.details |= {key: f"{n:g}".replace("inf", "all") for key, n in aside.items() if n}
        findings.tuning = {"donors": fit.n_donors} | ({"factors": rank} if rank else {})
        return findings

    def scores(self, findings: Findings[TreatmentFit]) -> NoReturn:
        raise ValueError(
            "Policy effects are compared within one fit. Use regress() with a dummy for the "
            "subgroup, or fit the difference of the two outcomes."
        )

    def reconcile(self, findings: Findings[TreatmentFit], record: Record) -> None:
        """Keep each cell's saved effect, so that only the errors come from the new fit."""
        assert record.cells is not None
        fit = findings.parts
        effects = self.panel.problem.data.residual(record.params[1:]) - record.cells.effects
        effects = np.where(fit.cells.untreated | np.isnan(effects), 0.0, effects)
        findings.parts = replace(fit, gaps=np.concatenate([effects[None], fit.gaps[1:]]))

    def averager(self, fit: TreatmentFit, request: CovarianceRequest) -> Averager:
        """Return what averages the effects of a fit, under a covariance."""
        clusters, params_cov = _entity_clusters(request, self.panel.mask), np.empty((0, 0))
        if clusters is not None and len(np.unique(clusters[fit.donors.rows])) < 2:
            raise ValueError(
                "All untreated entities are in one cluster, so nothing shows how much clusters "
                "differ. Use finer clusters, or leave clusters= out."
            )
        if fit.covariates is not None:
            (labels,) = request.clusters
            if not isinstance(labels, str):
                labels = labels[fit.covariates.problem.data.entities]
            own = CovarianceRequest(clusters=(labels,), df_correction="adaptive")
            allowances = fit.allowances and fit.allowances()
            params_cov = row_covariance(fit.covariates, own, allowances).matrix
        averager = Averager.of(fit, clusters, params_cov, request.kind != "placebo")
        rows = self.panel.row_data
        if rows is None or fit.n_donors >= POLICY.least_donors:
            return averager
        return replace(averager, cell_variances=rows.sampling_variances(fit.estimate.params[1:]))

    def analytic(self, findings: Findings[TreatmentFit], request: CovarianceRequest) -> Covariance:
        if request.df_correction != self.default_request().df_correction:
            raise ValueError(
                "Treatment effects take no df_correction: their errors come from untreated "
                "entities that are left out of the fit. Leave it out."
            )
        assert isinstance(findings, PolicyFindings)
        averager = findings.averager = self.averager(findings.parts, request)
        means, own = averager.overall(), averager.params_cov
        cross = means.slopes @ own
        matrix = np.block([[means.spread.variances[None], cross], [cross.T, own]])
        label = "Placebo" if request.kind == "placebo" else "Clustered"
        if averager.placebos.clusters is not None:
            label += f" ({request.sides})"
        return Covariance(matrix, means.df, label, sampling_df=means.df)

    def variation_left(self, findings: Findings[TreatmentFit]) -> Array:
        """That of the covariates among the untreated cells; the policy itself has none."""
        fit = findings.parts.covariates
        return np.append(np.nan, [] if fit is None else np.diag(fit.gram) / self.panel.within)

    def check(
        self,
        findings: Findings[TreatmentFit],
        request: CovarianceRequest,
        found: Covariance,
        left: Array,
    ) -> Covariance:
        fit = findings.parts
        assert isinstance(findings, PolicyFindings)
        averager = findings.averager or self.averager(fit, request)
        timeline = Timeline(averager, self.settings)
        findings.notes += [
            *checks.about_fit(fit, self.settings.rank),
            *checks.about_covariates(self.panel.sample.regressors, left[1:], averager),
            *checks.about_errors(averager, request.kind),
            *checks.about_pretrend(timeline, findings.details),
            *checks.about_exits(timeline, findings.details),
            *filter(None, [Cohorts.of(self.panel, fit.cells).note]),
        ]
        return found


def _refit(settings: TreatmentSettings, problem: Problem) -> Estimate:
    return fit_treatment(problem, settings).estimate


def _entity_clusters(request: CovarianceRequest, mask: Array | None) -> Array | None:
    """Return each entity's cluster, or None if each entity is its own."""
    units = whole_units(request.clusters[0], mask)
    known = request.kind in ("placebo", "clustered", *RESAMPLED)
    if not known or request.clusters[1:] or not units or units[0]:
        raise ValueError(
            "Treatment effects take cov_type='placebo', the default, or 'clustered', 'jackknife' "
            "or 'bootstrap'; each by entity, or by one column of clusters of whole entities."
        )
    return units[1]
