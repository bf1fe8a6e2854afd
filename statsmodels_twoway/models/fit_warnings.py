"""Warnings that a fit may not be right: what was seen, what it means for β, and what to try."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..default.checks import (
    ROUGH,
    SHIFTS,
    SLOPE,
    score_statistics,
    switches_on_for_good,
    without_noise,
)
from ..default.regressors import Regressors, describe_regressors
from ..estimation.dynamics import largest_root
from ..estimation.estimate import Estimate
from ..exceptions import CovarianceWarning, IdentificationWarning
from ..inference.clustering import Clusters, largest_leverage, whole_units
from ..inference.covariance import RESAMPLED, CovarianceRequest
from ..inference.instruments import ReducedForm
from ..linalg.grids import Array, cross_products
from ..messages import some, warn
from ..panel.sample import Sample
from ..results.hypotheses import two_sided
from ..tuning import TUNING
from .outcome import Outcome

_AFTER_A_CHECK = [
    (
        list(SHIFTS),
        "Leads or lags of {x} predict the residuals ({p}). Smoothing removes slow movements, so β "
        "is at best an impact effect, not a long-run one; and if a lead matters, X may respond to "
        "the outcome, which biases β. Add lag() terms, or an instrument as [x ~ z]. "
        "results.diagnostics() shows each test.",
    ),
    (
        [SLOPE],
        "The slope on {x} is not the same along its leading directions as along the others ({p}). "
        "Either heterogeneity is left in the data and biases β, or the slope varies and β is a "
        "weighted mean. See whether results.sensitivity() settles, and compare "
        "cov_type='jackknife'.",
    ),
    (
        [ROUGH],
        "The slope on {x} differs in the cells where its structure changes fastest ({p}). Either g "
        "is too rough there to be removed, as at a jump, which biases β; or the slope varies and β "
        "is a weighted mean. See whether results.sensitivity() settles, and try "
        "absorb='group:period' if known groups differ.",
    ),
]


def _named(sample: Sample, flags: Array) -> str:
    return some(np.array(sample.regressors, dtype=object)[flags])


def about_variation(sample: Sample, left: Array, remedy: str) -> list[str]:
    if not (thin := left < TUNING.little_variation).any():
        return []
    message = (
        f"Almost none (under {TUNING.little_variation:.0%}) of the variation in {_named(sample, thin)} "
        "survives the removal of the heterogeneity. Its coefficient describes short-run movements, "
        "where measurement error matters most, and can hinge on the fit of the heterogeneity: "
        f"compare cov_type='jackknife'. A model in diff() may say more. {remedy}"
    )
    return [warn(message, IdentificationWarning)]


def about_clusters(
    sample: Sample, estimate: Estimate, request: CovarianceRequest, borrows: bool
) -> list[str]:
    """Warn if one cluster holds much of what identifies a coefficient.

    `borrows` says that the covariance makes up for that from the other clusters' residuals.
    """
    sides: dict[str, Sequence[Clusters]] = {
        "driscoll-kraay": ["time"],
        "clustered": request.clusters,
    }
    sides |= dict.fromkeys(RESAMPLED, request.clusters)
    notes, clusterings = [], sides.get(request.kind, [])
    for clusters in clusterings:
        units = whole_units(clusters, estimate.mask)
        by_period = units is not None and units[0] == 1
        if by_period and borrows and len(clusterings) == 2:
            continue
        shares = largest_leverage(estimate, clusters)
        if not (heavy := shares > TUNING.heavy_cluster).any():
            continue
        seen = f"up to {min(shares.max(), 1):.0%} of the information on {_named(sample, heavy)}"
        if by_period:
            message = (
                f"One period holds {seen}. Errors that sum by period cannot measure what rests on "
                "so few periods, and are too small. Use cluster_entity=True."
            )
            notes.append(warn(message, CovarianceWarning))
            continue
        meaning = "assume that it is as noisy as the others" if borrows else "are too small"
        message = (
            f"One cluster holds {seen}, so the estimate rests on few of them, and the errors "
            f"{meaning}. See results.leave_one_out(); for a policy, use twf.treatment_effects."
        )
        notes.append(warn(message, IdentificationWarning))
    return notes


def score_checks(
    estimate: Estimate,
    request: CovarianceRequest,
    remove: Callable[[Array, Array], Array],
    described: Regressors | None,
) -> dict[str, Array]:
    """Return the p-values of `score_statistics`, clustered as coarsely as the fit's errors.

    `remove` takes the fit's heterogeneity out of the grids with these loadings and factors.
    `described` is what the fit learnt about the regressors as they were observed, if anything.
    """
    problem, groups = estimate.problem, None
    if problem.data.endogenous or problem.data.outcome_lags:
        return {}
    for clusters in request.clusters:
        if (units := whole_units(clusters, estimate.mask)) and units[0] == 0:
            groups = units[1]
    parts = estimate.regressors, estimate.resid, estimate.weights, problem.steps
    count = len(estimate.resid) if groups is None else groups.max() + 1
    described = described or describe_regressors(problem.net_of_absorbed)
    found = score_statistics(described, *parts, groups, remove)
    return {name: two_sided(values, max(count - 1, 1)) for name, values in found.items()}


def rejected(checks: dict[str, Array], names: list[str]) -> tuple[Array, float]:
    """Flag the regressors that fail any of some checks, by Bonferroni's rule; give its p-value."""
    adjusted = np.min([checks[name] for name in names], axis=0) * len(names) * len(checks[SLOPE])
    return adjusted < TUNING.check_level, float(adjusted.min())


def about_checks(sample: Sample, checks: dict[str, Array]) -> list[str]:
    notes = []
    for names, message in _AFTER_A_CHECK if checks else ():
        flags, pvalue = rejected(checks, names)
        if flags.any():
            text = message.format(x=_named(sample, flags), p=f"p = {pvalue:.1g}")
            notes.append(warn(text, IdentificationWarning))
    return notes


def about_policy_dummies(sample: Sample, estimate: Estimate) -> list[str]:
    data = estimate.problem.data
    if not (flags := np.array([switches_on_for_good(x, data.mask) for x in data.x])).any():
        return []
    message = (
        f"{_named(sample, flags)} is a dummy that switches on for good. An effect that builds up "
        "is taken for heterogeneity, so β is an impact effect, near the date of the switch. For "
        "the average effect on the treated, use twf.treatment_effects."
    )
    return [warn(message, IdentificationWarning)]


def about_noise(
    sample: Sample, estimate: Estimate, left: Array, described: Regressors
) -> list[str]:
    """Warn of regressors and instruments that are all structure, unless another warning has."""
    data, names = estimate.problem.data, [*sample.regressors, *sample.instruments]

    def is_warned_of(at: int) -> bool:
        if at >= len(left):  # an instrument
            return False
        return left[at] < TUNING.little_variation or switches_on_for_good(data.x[at], data.mask)

    positions = without_noise(described)
    flagged = [names[position - 1] for position in positions if not is_warned_of(position - 1)]
    if not flagged:
        return []
    message = (
        f"A few factors explain over {1 - TUNING.little_variation:.0%} of {some(flagged)}, as they do a "
        "share times a shock, or a dose times a date. Such a pattern cannot be told from "
        "heterogeneity, so β is right only if g is unrelated to it. Argue for that as you would "
        "under fixed effects, and see whether results.sensitivity() settles."
    )
    return [warn(message, IdentificationWarning)]


def about_lagged_outcomes(
    sample: Sample, estimate: Estimate, corrected: bool, bias: str, remedy: str
) -> list[str]:
    """Warn unless the lags were `corrected` for, on a panel that is long enough for that.

    `bias` says how far off this estimator is without its correction, and `remedy` names that.
    """
    lags = estimate.problem.data.outcome_lags
    exact = [sample.regressors[position] for position in lags]
    if others := [name for name in sample.using_outcome if name not in exact]:
        message = (
            f"{some(others)} reads a lagged outcome, but is not simply the outcome of an earlier "
            "period, so its bias cannot be corrected and the estimate is not usable. Write the "
            "model with plain lags of its outcome, as in y ~ lag(y)."
        )
    elif not lags:
        return []
    elif not corrected:
        message = f"A lagged outcome is among the regressors, and {bias}. {remedy}"
    else:
        problem, periods = estimate.problem, sample.entity_info["mean"]
        # Near a unit root the corrected estimate is too low, and that of fixed effects less so.
        plain = problem.data.solve(
            cross_products(problem.within(problem.data.stack), problem.cell_weights)
        )
        root = max(largest_root(lags, params) for params in (estimate.params, plain))
        solved = estimate.amplification is None or np.isfinite(estimate.amplification).all()
        spans = periods * (1 - max(root, 0.9 * (periods < TUNING.least_dynamic_periods)))
        if solved and spans >= TUNING.least_memory_spans:
            return []
        message = (
            f"With a persistence of up to {root:.2f}, {periods:.0f} periods per entity are too few "
            "to correct the bias from the lagged outcome: the estimate is not usable, least of all "
            "for a long-run effect. Try the outcome in diff(), or a dynamic-panel GMM estimator."
        )
    return [warn(message, IdentificationWarning)]


def about_difference(sample: Sample, outcome: Outcome, errors: Array, left: Array) -> list[str]:
    """Note the coefficient that is furthest from two-way fixed effects, if that is far."""
    if (theirs := outcome.fixed_effects) is None:
        return []
    distances = np.abs(outcome.estimate.params - theirs) / (errors + 1e-300)
    if distances[at := int(distances.argmax())] < TUNING.notable_difference:
        return []
    name = sample.regressors[at]
    return [
        f"Two-way fixed effects give {theirs[at]:.3g} for {name}, against {outcome.estimate.params[at]:.3g} "
        f"here, which rests on {left[at]:.1%} of the variation that they use. See "
        f"results.decomposition({name!r}) and results.by_span({name!r})."
    ]


def about_instruments(sample: Sample, form: ReducedForm) -> list[str]:
    statistics = form.effective_f()
    if not (weak := statistics < TUNING.weak_instruments).any():
        return []
    message = (
        f"The instruments for {some(np.array(sample.endogenous, dtype=object)[weak])} are weak: "
        f"the effective F is {np.nanmin(statistics):.1f}, under {TUNING.weak_instruments}. β̂ may be "
        "biased and its interval too short. Report results.anderson_rubin(), which stays valid."
    )
    return [warn(message, IdentificationWarning)]
