"""The fit of a policy study: its estimate, its covariance and its checks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NoReturn

import numpy as np

from ..covariance.clustering import whole_units
from ..covariance.matrices import Covariance
from ..covariance.sandwich import RESAMPLED, CovarianceRequest, row_covariance
from ..exceptions import CovarianceWarning, IdentificationWarning
from ..linalg.grids import Array, cell_values
from ..messages import number_of, share_text, some_flagged, warn
from ..models.fitter import ESTIMATED_OTHERWISE, Fitter
from ..moment.data import Problem
from ..moment.estimate import Estimate
from ..results.record import Findings, Record, check_identified
from ..tuning import POLICY, TUNING
from .assignment import TreatmentSettings
from .averages import Averager
from .cohorts import Cohorts
from .donors import factor_sample
from .effect_tables import mean_test
from .estimator import TreatmentFit, fit_treatment
from .timeline import EventStudy, Timeline, Window, event_study, exit_study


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
        panel = self.panel
        settings = self.settings
        fit = fit_treatment(panel.problem, settings)
        rank = settings.rank
        if fit.covariates is not None:
            check_identified(fit.covariates, panel.within, panel.sample.regressors, self.remedy)
        name = "nonparametric" if rank is None else number_of(rank, "factor") if rank else ""
        findings = PolicyFindings(fit.estimate, fit, partial(_refit, settings), "Imputation", name)
        findings.details = {
            "Heterogeneity": name or "additive",
            "Treated entities": str(fit.cells.ever_treated.sum()),
            "Treated cells": str(fit.cells.treated.sum()),
        }
        has_exits = np.isfinite(fit.cells.exit_time).any()
        aside = {
            "Anticipation": settings.anticipation,
            "Carryover": has_exits and settings.carryover,
        }
        findings.details |= {key: f"{n:g}".replace("inf", "all") for key, n in aside.items() if n}
        if fit.counts is not None:
            findings.estimator = "Poisson imputation"
            outcome = cell_values(fit.counts.observed, panel.mask)
            findings.rsquared = 1 - float(
                np.sum(fit.estimate.resid**2) / (outcome.var() * len(outcome))
            )
        findings.tuning = {"donors": fit.n_donors} | ({"factors": rank} if rank else {})
        return findings

    def scores(self, findings: Findings[TreatmentFit]) -> NoReturn:
        raise ValueError(
            "Policy effects are compared within one fit. Use regress() with a dummy for the "
            "subgroup, or fit the difference of the two outcomes."
        )

    def reconcile(self, findings: Findings[TreatmentFit], record: Record) -> None:
        """Let a new fit add tables to a saved study only if it gives the saved ATT and error.

        Formats before 5 hold no tables. They keep each cell's effect, and take the rest anew.
        """
        assert record.cells is not None
        fit = findings.parts
        if record.cells.tables:
            super().reconcile(findings, record)
            request = record.cells.request
            if request.kind not in RESAMPLED:
                variance = self.averager(fit, request).overall().spread.variances[0]
                if not np.isclose(variance, record.cov[0, 0], rtol=0.01, atol=0):
                    raise ValueError(ESTIMATED_OTHERWISE)
        if fit.counts is not None:
            return
        effects = self.panel.problem.data.residual(record.params[1:]) - record.cells.effects
        effects = np.where(fit.cells.untreated | np.isnan(effects), 0.0, effects)
        findings.parts = replace(fit, gaps=np.concatenate([effects[None], fit.gaps[1:]]))

    def averager(self, fit: TreatmentFit, request: CovarianceRequest) -> Averager:
        """Return what averages the effects of a fit, under a covariance."""
        clusters = _entity_clusters(request, self.panel.mask)
        params_cov = np.empty((0, 0))
        if clusters is not None and len(np.unique(clusters[fit.donors.rows])) < 2:
            raise ValueError(
                "All untreated entities are in one cluster, so nothing shows how much clusters "
                "differ. Use finer clusters, or leave clusters= out."
            )
        if fit.covariates is not None:
            (labels,) = request.clusters
            if not isinstance(labels, str):
                part = fit.covariates.problem.data
                labels = labels[np.ix_(part.entities, part.periods)]
            own = CovarianceRequest(clusters=(labels,), df_correction="adaptive")
            allowances = fit.allowances and fit.allowances()
            params_cov = row_covariance(fit.covariates, own, allowances).matrix
        averager = Averager.of(fit, clusters, params_cov, request.kind != "placebo")
        rows = self.panel.row_data
        if rows is None or fit.counts is not None or fit.n_donors >= POLICY.least_donors:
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
        means = averager.overall()
        own = averager.params_cov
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
        if fit.counts is not None:
            fit.counts.check_forecast(fit.gaps[0], fit.cells.treated)
        averager = findings.averager or self.averager(fit, request)
        timeline = Timeline(averager, self.settings)
        findings.notes += [
            *about_fit(fit, self.settings.rank),
            *about_covariates(self.panel.sample.regressors, left[1:], averager),
            *about_errors(averager, request.kind),
            *about_negative_counts(fit),
            *about_pretrend(timeline, findings.details),
            *about_exits(timeline, findings.details),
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


def about_fit(fit: TreatmentFit, rank: int | None) -> list[str]:
    """Warn if the factors of the untreated cells may extrapolate."""
    notes = []

    if rank and factor_sample(fit.cells, rank) is None:
        message = (
            "Too few entities are never treated for Xu's estimator, so the factors were fitted on "
            "all untreated cells, as by Liu, Wang and Xu. That extrapolates poorly, and the "
            "errors do not measure by how much. Compare the default heterogeneity."
        )
        notes.append(warn(message, IdentificationWarning))
    return notes


def about_negative_counts(fit: TreatmentFit) -> list[str]:
    """Warn if an outcome that is never negative has imputed values that are."""
    data = fit.estimate.problem.data
    if fit.counts is not None or (cell_values(data.y, data.mask) < 0).any():
        return []
    imputed = (data.y - fit.gaps[0])[fit.cells.treated]
    if -imputed.clip(max=0).sum() <= TUNING.little_variation * np.abs(imputed).sum():
        return []
    message = (
        f"The outcome is never negative, but {np.mean(imputed < 0):.0%} of its imputed values are. "
        "So the heterogeneity is not additive in levels, and the ATT may be far off. For a "
        "proportional effect, pass family='poisson'."
    )
    return [warn(message, IdentificationWarning)]


def about_covariates(names: list[str], left: Array, averager: Averager) -> list[str]:
    """Warn if covariates that hardly vary among the untreated cells make most of the error."""
    if not (thin := left < TUNING.little_variation).any():
        return []
    effect = averager.overall()
    from_covariates = (effect.slopes @ averager.params_cov @ effect.slopes.T).item()
    if from_covariates < effect.spread.variances[0] / 2:
        return []
    message = (
        f"Only {share_text(left[thin].max())} of the variation in "
        f"{some_flagged(names, thin)} is left among the untreated cells, once the "
        "heterogeneity is removed. The error in the coefficients is most of that in the ATT. "
        "Compare a fit without those covariates."
    )
    return [warn(message, IdentificationWarning)]


def about_errors(averager: Averager, kind: str) -> list[str]:
    """Warn if the errors rest on too few donors, or on too few treated clusters."""
    fit = averager.fit
    clusters = averager.placebos.clusters
    messages = []
    untreated = fit.cells.untreated
    treated = fit.cells.treated
    numbers = np.arange(len(treated)) if clusters is None else clusters
    # For each treated entity's first untreated period, and each period: the entities seen in both.
    spanning = (1.0 * untreated.T @ untreated)[untreated.argmax(axis=1)][treated].mean()
    if averager.cell_variances is not None:
        messages.append(
            f"Too few entities are untreated ({fit.n_donors:.0f} in a treated cell's period) to "
            "measure the shocks that a cell's rows share. The errors take the rows for "
            "independent, and so may be too small. More untreated entities would mend that."
        )
    elif fit.n_donors < POLICY.few_donors:
        messages.append(
            f"A treated cell has only {fit.n_donors:.0f} untreated entities in its period, on "
            "average. The errors are measured on those, so they are rough at best."
        )
    elif spanning < POLICY.least_donors:
        messages.append(
            f"On average only {spanning:.1f} donors are seen both at the start of a treated "
            "entity's history and in its treated periods. Donors that overlap link those periods, "
            "but the errors may miss trends that differ over so long a span. Compare a shorter "
            "window, with subset=."
        )
    elif (count := len(np.unique(numbers[fit.donors.rows]))) < POLICY.few_donors:
        messages.append(
            f"The donors lie in only {number_of(count, 'cluster')}. The errors are measured on "
            "those, so they are rough at best."
        )
    count = len(np.unique(numbers[fit.cells.ever_treated]))
    if kind != "placebo" and count < POLICY.few_donors:
        messages.append(
            f"The treated lie in {number_of(count, 'cluster')}, too few for cov_type={kind!r}: "
            "the error may be far too small. Leave out cov_type; the default takes clusters= too."
        )
    return [warn(message, CovarianceWarning) for message in messages]


def about_pretrend(timeline: Timeline, details: dict[str, str]) -> list[str]:
    """Warn if the held-out periods before adoption show an effect; add the test to `details`."""
    study = event_study(timeline, Window(timeline.first_near_lead, timeline.base_period))
    details["Pre-trend test"] = _shown(study)
    if study is None or not (pvalue := float(mean_test(study).pvalue)) < POLICY.pretrend_level:
        return []
    message = (
        f"The pre-trend test rejects (p = {pvalue:.1g}): held-out periods before adoption show an "
        f"effect of {study.mean().values[0]:.3g}. The ATT may be biased as much or more. See "
        "event_study(), and report honest_bounds()."
    )
    return [warn(message, IdentificationWarning)]


def about_exits(timeline: Timeline, details: dict[str, str]) -> list[str]:
    """Note the controls that follow an exit, and warn if an effect lingers in them."""
    cells = timeline.main.fit.cells
    carryover = timeline.settings.carryover
    if not (count := int((cells.untreated & (cells.exit_time >= 0)).sum())):
        aside = int(np.isfinite(cells.exit_time).sum())
        note = (
            f"{aside} cells after an exit from treatment are set aside, since an effect may "
            "linger. If exit_study() shows when it ends, carryover= makes the later ones controls."
        )
        return [note] if aside else []
    note = (
        f"{count} of the {cells.untreated.sum()} untreated cells follow an exit from treatment. "
        "They serve as controls, which assumes that the effect is over by then; see exit_study()."
    )
    study = exit_study(timeline, Window(carryover, carryover + POLICY.held_out_leads - 1))
    details["Carryover test"] = _shown(study)
    if study is None or not (pvalue := float(mean_test(study).pvalue)) < POLICY.pretrend_level:
        return [note]
    message = (
        f"The carryover test rejects (p = {pvalue:.1g}): periods after an exit, which serve as "
        f"controls, still show an effect of {study.mean().values[0]:.3g}. That biases the ATT. Set "
        "them aside with carryover=; exit_study() shows for how long."
    )
    return [note, warn(message, IdentificationWarning)]


def _shown(study: EventStudy | None) -> str:
    return "too few periods" if study is None else f"p = {mean_test(study).pvalue:.4f}"
