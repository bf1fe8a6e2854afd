"""The warnings that only the nonparametric regression gives."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..covariance.clustering import has_few_periods
from ..covariance.matrices import Covariance, critical_f, ratios
from ..covariance.resampling import Refitter
from ..exceptions import IdentificationWarning, ShortPanelWarning
from ..linalg.grids import Array, cell_values, inverse, seen_cells
from ..messages import share_text, some, warn
from ..moment.estimate import Estimate, regressor_gram
from ..moment.orthogonal import OrthogonalFit
from ..panel.panel import Panel
from ..panel.table import Sample
from ..proxies.spectra import Regressors
from ..results.record import Findings
from ..tuning import TUNING, ramp
from .checks import ROUGH, SHIFTS, SLOPE, factor_shares, rejected
from .seasons import shared_season_pvalues

_AFTER_A_CHECK = [
    (
        [list(SHIFTS)],
        "Leads or lags of {x} predict the residuals ({p}). So β is at best an impact effect, and "
        "it is biased if X responds to the outcome. See which of them matters in "
        "results.diagnostics(). {timing}",
    ),
    (
        [[SLOPE], [ROUGH]],
        "The slope on {x} is not the same {where} as elsewhere ({p}). Either heterogeneity is left "
        "in the data and biases β, or the slope varies and β is a weighted mean. {advice}",
    ),
]
_WHERE = {SLOPE: "along its leading directions", ROUGH: "where its structure changes fastest"}


def about_size(panel: Panel) -> list[str]:
    """Warn if the panel shows too little of which entities, and which periods, are alike."""
    periods = panel.sample.entity_info["mean"]
    entities = panel.sample.time_info["mean"]
    if min(panel.shape) < TUNING.fewest_for_factors:
        message = (
            f"With {panel.shape[0]} entities and {panel.shape[1]} periods, nothing beyond additive "
            "effects can be learnt, so these are two-way fixed effects. Use twf.fixed_effects to "
            "ask for them."
        )
        return [warn(message, ShortPanelWarning)]
    if (density := panel.problem.data.density) < TUNING.sparse_below:
        return [
            f"Only {density:.0%} of the entity-period cells are observed. The errors allow for "
            "heterogeneity that so few cells may hide."
        ]
    if min(periods, entities) < TUNING.short_panel:
        return [
            f"With {periods:.0f} periods per entity and {entities:.0f} entities per period, only "
            "the strongest heterogeneity can be learnt."
        ]
    return []


def about_checks(
    sample: Sample, checks: dict[str, Array], warned: Array, advice: str, timing: str
) -> list[str]:
    """Warn once for each cause that the score tests point to.

    If the regressors have all been `warned` of as having too little noise, it is only a note.
    """
    notes = []
    for families, message in _AFTER_A_CHECK:
        if families[0][0] not in checks:
            continue
        flags, pvalues = zip(*(rejected(checks, names) for names in families), strict=True)
        if np.any(flags):
            where = _WHERE.get(families[int(np.argmin(pvalues))][0])
            x = sample.named(np.any(flags, axis=0))
            p = f"p = {min(pvalues):.1g}"
            text = message.format(advice=advice, timing=timing, x=x, p=p, where=where)
            is_new = (np.any(flags, axis=0) & ~warned).any()
            notes.append(warn(text, IdentificationWarning) if is_new else text)
    return notes


def about_policy_dummies(sample: Sample, estimate: Estimate) -> list[str]:
    """Warn of a dummy that switches on for good, unless it is the last of some event dummies.

    Agreement with fixed effects does not show that its effect is constant: both can miss alike.
    """
    data = estimate.problem.data
    flags = np.array(
        [
            _switches_on_for_good(x, data.mask) and not _ends_event_dummies(x, data.x, data.mask)
            for x in data.x
        ]
    )
    if not (data.ordered and flags.any()):
        return []
    subject = "is a dummy or dose that switches" if flags.sum() == 1 else "are terms that switch"
    message = (
        f"{sample.named(flags)} {subject} on for good. An effect that builds up is "
        "taken for heterogeneity, so β is an impact effect, near the date of the switch. For the "
        "average effect on the treated, use twf.treatment_effects."
    )
    return [warn(message, IdentificationWarning)]


def _ends_event_dummies(grid: Array, regressors: Array, mask: Array | None) -> bool:
    """Say whether another regressor is a dummy for just the period next to this one's switch."""
    seen = seen_cells(mask, grid.shape)
    switches = (grid[:, 1:] != grid[:, :-1]) & seen[:, 1:] & seen[:, :-1]
    return switches.any() and any(
        np.isin(other[seen], [0, 1]).all()
        and (other[:, 1:] != other[:, :-1])[switches].all()
        and (other * seen).sum(axis=1).max() == 1
        for other in regressors
    )


def _switches_on_for_good(grid: Array, mask: Array | None) -> bool:
    """Say whether a variable leaves one common value for good, wherever it leaves it.

    That is a dummy which never switches back, or a dose that is zero until it starts and then
    seldom changes.
    """
    seen = seen_cells(mask, grid.shape)
    values = cell_values(grid, mask)
    ends = values.min(), values.max()
    is_dummy = ((values == ends[0]) | (values == ends[1])).all()
    if not is_dummy and np.count_nonzero(values) > 0.95 * len(values):
        return False
    for before in ends if is_dummy else [0.0]:
        is_off = (grid == before) & seen
        is_on = seen & ~is_off
        if not (np.maximum.accumulate(is_on, axis=1) & is_off).any():
            stays = (grid[:, 1:] == grid[:, :-1])[is_on[:, 1:] & is_on[:, :-1]]
            return bool(
                (is_on.any(axis=1) & is_off.any(axis=1)).any()
                and 2 * stays.sum() >= max(len(stays), not is_dummy)
            )
    return False


def all_structure(estimate: Estimate, left: Array, described: Regressors) -> dict[int, float]:
    """Find the variables with too little noise of their own to tell them from heterogeneity.

    Returns the share of each that is structure, by its place among the regressors and then the
    instruments. With instruments only those count, since they alone identify β. Dummies that
    switch on for good have a warning of their own.
    """
    data = estimate.problem.data
    thin = left < TUNING.little_variation
    shares = {
        at: s for at, s in factor_shares(described).items() if s > 1 - TUNING.little_variation
    }
    if data.within_cells is not None:  # variation within cells is noise too
        within = np.diag(data.within_gram)[1:] > 1e-10 * np.diag(estimate.gram)
        shares = {at: s for at, s in shares.items() if not within[at]}
        thin = thin & ~within
    quiet = [x.position - 1 for x in described.exogenous if x.floor < 1]
    shares |= {at: 1 - left[at] for at in quiet if at < len(left) and thin[at]}
    return {
        at: share
        for at, share in sorted(shares.items())
        if at >= len(left)
        or not (data.endogenous or (data.ordered and _switches_on_for_good(data.x[at], data.mask)))
    }


def about_noise(sample: Sample, left: Array, suspects: dict[int, float], advice: str) -> list[str]:
    """Warn of the variables that are `all_structure`, and note others with little variation."""
    names = [*sample.regressors, *sample.instruments]
    thin = left < TUNING.little_variation
    notes = []
    if suspects:
        message = (
            f"A few factors explain over {math.floor(100 * min(*suspects.values(), 0.99))}% of "
            f"{some(names[at] for at in suspects)}, as they do a share times a shock, or a smooth "
            "trend. Such variation cannot be told from heterogeneity, so the coefficient is right "
            f"only if g is unrelated to it. {advice}"
        )
        notes.append(warn(message, IdentificationWarning))
    if (others := thin & ~np.isin(np.arange(len(left)), list(suspects))).any():
        notes.append(
            f"At most {share_text(left[others].max())} of the variation in "
            f"{sample.named(others)} is used. It is short-run movement, in which measurement "
            "error matters most."
        )
    return notes


def about_seasons(sample: Sample, estimate: Estimate, cycle: int, removed: bool) -> list[str]:
    """Warn if a regressor and the residuals share seasonal patterns that the fit has left in."""
    steps = estimate.problem.steps
    pvalues = shared_season_pvalues(estimate, steps - steps[0], cycle, removed)
    level = TUNING.drift_level if removed else TUNING.check_level
    if not (shared := pvalues * len(pvalues) < level).any():
        return []
    cause = "that change over the years"
    remedy = "Fit shorter spans of years"
    if not removed:
        cause = "that were not removed"
        remedy = "With two full cycles, pass seasons={cycle}"
    message = (
        f"{sample.named(shared)} and the outcome share seasonal patterns {cause} (p = "
        f"{pvalues.min() * len(pvalues):.1g}). They differ by entity, and bias β. "
        f"{remedy.format(cycle=cycle)}, or use seasonally adjusted data."
    )
    return [warn(message, IdentificationWarning)]


def thinness(fit: OrthogonalFit) -> float:
    """Return, from 0 to 1, how little the fit of a short panel leaves of some combination of X."""
    data = fit.problem.data
    if not (data.ordered and has_few_periods(data.shape)) or data.endogenous or data.outcome_lags:
        return 0.0
    if data.shape[1] <= TUNING.fewest_for_factors:
        return 0.0
    left = ratios(fit.gram, regressor_gram(fit.problem))[0][0]
    return ramp(left, *TUNING.thin_variation)


def allow_for_hinging(
    findings: Findings[Any], found: Covariance, refitter: Refitter, names: list[str], share: float
) -> Covariance:
    """Fit again without each period, and add this `share` of the covariance of those estimates.

    So few periods settle the weights only roughly, and errors at fixed weights miss that.
    """
    params = findings.estimate.params
    moves = refitter.leaving_out(1, np.arange(refitter.problem.data.shape[1])) - params
    moves = moves[np.isfinite(moves).all(axis=1)]
    if not len(moves):
        return found
    distances = np.einsum("tk,kl,tl->t", moves, inverse(found.matrix), moves) / len(params)
    if distances.max() > critical_f(TUNING.check_level, len(params), found.df):
        worst = int((np.abs(moves).max(axis=0) / np.sqrt(np.diag(found.matrix))).argmax())
        estimates = params[worst] + np.append(moves[:, worst], 0.0)
        message = (
            "The estimate hinges on single periods. As each is left out in turn, the coefficient "
            f"of {names[worst]} runs from {estimates.min():.3g} to {estimates.max():.3g}. "
            + ("The errors include that spread. " if share else "")
            + "See results.leave_one_out('time')."
        )
        findings.notes.append(message if share else warn(message, IdentificationWarning))
    moves = moves - moves.mean(axis=0)
    return replace(found, matrix=found.matrix + share * moves.T @ moves / len(moves))
