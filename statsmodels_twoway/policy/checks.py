"""The warnings of a policy study: what was seen, what it means, and what to try."""

from __future__ import annotations

import numpy as np

from ..exceptions import ConvergenceWarning, CovarianceWarning, IdentificationWarning
from ..linalg.grids import Array
from ..messages import number_of, share_text, some_flagged, warn
from ..tuning import TUNING
from .effect_tables import mean_test
from .estimator import TreatmentFit
from .events import EventStudy, Window, event_study, exit_study
from .factor_model import factor_sample
from .means import Averager
from .timeline import Timeline
from .tuning import POLICY


def about_fit(fit: TreatmentFit, rank: int | None) -> list[str]:
    """Warn if the fit on the untreated cells did not converge, or its factors may extrapolate."""
    notes = []
    if not fit.estimate.converged:
        message = "The fit on the untreated cells did not converge. Try fewer factors."
        notes.append(warn(message, ConvergenceWarning))
    if rank and factor_sample(fit.cells, rank) is None:
        message = (
            "Too few entities are never treated for Xu's estimator, so the factors were fitted on "
            "all untreated cells, as by Liu, Wang and Xu. That extrapolates poorly, and the "
            "errors do not measure by how much. Compare the default heterogeneity."
        )
        notes.append(warn(message, IdentificationWarning))
    return notes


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
    fit, clusters, messages = averager.fit, averager.placebos.clusters, []
    untreated, treated = fit.cells.untreated, fit.cells.treated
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
    cells, carryover = timeline.main.fit.cells, timeline.settings.carryover
    if not (count := int((cells.untreated & (cells.exit_time >= 0)).sum())):
        return []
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
