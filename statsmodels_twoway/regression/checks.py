"""The warnings that only the nonparametric regression gives."""

from __future__ import annotations

import ast
import math

import numpy as np

from ..default.checks import ROUGH, SHIFTS, SLOPE, factor_shares
from ..default.regressors import Regressors
from ..default.seasons import shared_season_pvalues
from ..estimation.estimate import Estimate
from ..exceptions import IdentificationWarning
from ..fitting.checks import rejected
from ..linalg.grids import Array, cell_values, seen_cells
from ..messages import share_text, some, warn
from ..panel.sample import Sample
from ..tuning import TUNING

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
            x, p = sample.named(np.any(flags, axis=0)), f"p = {min(pvalues):.1g}"
            text = message.format(advice=advice, timing=timing, x=x, p=p, where=where)
            is_new = (np.any(flags, axis=0) & ~warned).any()
            notes.append(warn(text, IdentificationWarning) if is_new else text)
    return notes


def about_local_projection(sample: Sample) -> list[str]:
    """Warn if the outcome reaches into later periods, or over more than one earlier period."""
    try:
        calls = [n for n in ast.walk(ast.parse(sample.outcome)) if isinstance(n, ast.Call)]
    except SyntaxError:
        return []
    for call in calls:
        name = getattr(call.func, "attr", None) or getattr(call.func, "id", "")
        given = [*call.args[isinstance(call.func, ast.Name) :], *(k.value for k in call.keywords)]
        steps = [ast.unparse(each) for each in given]
        if name == "lead" or (name in ("lag", "diff", "shift") and steps not in ([], ["1"], ["0"])):
            message = (
                f"{sample.outcome} looks like the outcome of a local projection. It holds the "
                "effects of X in neighbouring periods, which the smoother takes for heterogeneity, "
                "so much of the response is lost. Use twf.impulse_response."
            )
            return [warn(message, IdentificationWarning)]
    return []


def about_policy_dummies(sample: Sample, estimate: Estimate) -> list[str]:
    """Warn of a dummy that switches on for good, unless it is the last of some event dummies."""
    data = estimate.problem.data
    flags = [
        _switches_on_for_good(x, data.mask) and not _ends_event_dummies(x, data.x, data.mask)
        for x in data.x
    ]
    if not (data.ordered and any(flags)):
        return []
    subject = "is a dummy or dose that switches" if sum(flags) == 1 else "are terms that switch"
    message = (
        f"{sample.named(np.array(flags))} {subject} on for good. An effect that builds up is "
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
                (is_on.any(axis=1) & is_off.any(axis=1)).any() and 2 * stays.sum() >= len(stays)
            )
    return False


def all_structure(estimate: Estimate, left: Array, described: Regressors) -> dict[int, float]:
    """Find the variables with too little noise of their own to tell them from heterogeneity.

    Returns the share of each that is structure, by its place among the regressors and then the
    instruments. With instruments only those count, since they alone identify β. Dummies that
    switch on for good have a warning of their own.
    """
    data, thin = estimate.problem.data, left < TUNING.little_variation
    shares = {
        at: s for at, s in factor_shares(described).items() if s > 1 - TUNING.little_variation
    }
    if data.within_cells is not None:  # variation within cells is noise too
        within = np.diag(data.within_gram)[1:] > 1e-10 * np.diag(estimate.gram)
        shares, thin = {at: s for at, s in shares.items() if not within[at]}, thin & ~within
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
    names, thin = [*sample.regressors, *sample.instruments], left < TUNING.little_variation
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
    cause, remedy = "that change over the years", "Fit shorter spans of years"
    if not removed:
        cause, remedy = "that were not removed", "With two full cycles, pass seasons={cycle}"
    message = (
        f"{sample.named(shared)} and the outcome share seasonal patterns {cause} (p = "
        f"{pvalues.min() * len(pvalues):.1g}). They differ by entity, and bias β. "
        f"{remedy.format(cycle=cycle)}, or use seasonally adjusted data."
    )
    return [warn(message, IdentificationWarning)]
