"""The score tests and the warnings that several models share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np

from ..covariance.clustering import Clusters, has_few_periods, largest_leverage, whole_units
from ..covariance.instruments import ReducedForm
from ..covariance.matrices import two_sided
from ..covariance.sandwich import CovarianceRequest
from ..exceptions import CovarianceWarning, IdentificationWarning
from ..linalg.dummies import group_sums
from ..linalg.grids import Array, observed, period_pairs, side_sums
from ..linalg.rank import generous_rank, proxy_rank
from ..messages import share_text, some, some_flagged, warn
from ..moment.estimate import Estimate
from ..panel.table import Sample
from ..proxies.spectra import Exogenous, Regressors, outcome_factors, probed_rank
from ..results.record import Findings
from ..tuning import TUNING, ramp

SHIFTS = {"lead": -1, "lag": 1, "second lag": 2}
SLOPE = "equal slopes"
ROUGH = "slope where rough"


def score_statistics(
    estimate: Estimate,
    described: Regressors,
    remove: Callable[[Array, Array], Array],
    groups: Array | None,
) -> dict[str, Array]:
    """Return, for each check, a t statistic per regressor.

    Each asks whether the residuals are correlated with another function of the regressor: a lead
    or a lag of it; the part of its leading factors that the fit does not `remove`; or its product
    with its `_roughness`. Heterogeneity that the fit missed lies in the last two, and gives them a
    slope of their own.
    """
    weights = estimate.weights
    resid = estimate.resid if weights is None else estimate.resid * weights
    rank = probed_rank(resid.shape)
    pairs = [_shift(estimate.problem.steps, shift) for shift in SHIFTS.values()]

    def probes(x: Exogenous, own: Array) -> Iterator[Array]:
        for target, source in pairs:
            shifted = np.zeros(own.shape)
            shifted[:, target] = own[:, source]
            yield shifted
        left = x.spectrum.left[:, :rank]
        right = x.spectrum.right[:, :rank]
        yield remove(left[None], (right * _probed_values(x, rank))[None])[0]
        yield _roughness(left, right) * own

    found = np.full((len(estimate.regressors), len(pairs) + 2), np.nan)
    for x in described.exogenous:
        own = estimate.regressors[x.position - 1]
        found[x.position - 1] = _score_tests(own, probes(x, own), resid, weights, groups)
    return dict(zip([*SHIFTS, SLOPE, ROUGH], found.T, strict=True))


def _probed_values(x: Exogenous, rank: int) -> Array:
    """Return the singular values of a regressor's probe: its own, or cubed if it has no floor.

    The fit then leaves its strongest directions in, and a faint factor would bias β through them.
    """
    squares = x.spectrum.squares[:rank]
    return np.sqrt(squares) * (x.floor + (1 - x.floor) * squares / (squares[:1] + 1e-300))


def _roughness(left: Array, right: Array) -> Array:
    """Return where the structure of a variable changes fast, as along a jump.

    There its singular vectors, the weak like the strong, all add up. Their squared sum is
    smoothed on the stronger half of them.
    """
    rank = generous_rank((len(left), len(right)))
    squared = (left[:, :rank] @ right[:, :rank].T) ** 2
    left = left[:, : rank // 2]
    right = right[:, : rank // 2]
    return left @ (left.T @ squared @ right @ right.T)


def _score_tests(
    own: Array, probes: Iterable[Array], resid: Array, weights: Array | None, groups: Array | None
) -> Array:
    """Return the t statistic of adding each probe to the regression on `own`.

    The variance is the larger of those by period and by entity, or by `groups` of entities.
    """
    weighted = observed(own, weights)

    def sums_of(probe: Array) -> tuple[Any, Array, Array]:
        return np.vdot(probe, weighted), *side_sums(probe * resid)

    sums = map(sums_of, chain([own], probes))
    overlap, by_entity, by_period = map(np.array, zip(*sums, strict=True))
    used = overlap[1:, None] / overlap[0]  # what fitting β has taken from each probe

    def variance_of(sums: Array) -> Array:
        return (sums[1:] - used * sums[0]).var(axis=1) * sums.shape[1]

    over_time = variance_of(by_period)
    if has_few_periods(resid.shape):  # a factor that is left would pass for the periods' shocks
        over_time[len(SHIFTS)] = 0.0
    variance = np.maximum(variance_of(group_sums(by_entity.T, groups).T), over_time)
    # A probe that is a multiple of the regressor leaves only rounding error.
    rounding = 1e-16 * used[:, 0] ** 2 * (by_entity[0] @ by_entity[0])
    total = (by_period[1:] - used * by_period[0]).sum(axis=1)
    return total / np.sqrt(variance + rounding + 1e-300)


def _shift(steps: Array, shift: int) -> tuple[Array | slice, Array | slice]:
    """Return the periods that have a value `shift` steps earlier, and where it stands."""
    later, earlier = period_pairs(steps, abs(shift))
    return (later, earlier) if shift > 0 else (earlier, later)


def factor_shares(described: Regressors) -> dict[int, float]:
    """Return the share that R₁ factors explain of each variable that lacks a full noise floor.

    The keys count the regressors and then the instruments, from zero.
    """
    rank = generous_rank(described.centred.shape[1:])
    return {
        x.position - 1: x.spectrum.squares[:rank].sum() / x.spectrum.total
        for x in described.exogenous
        if x.floor < 1 and x.spectrum.total
    }


def about_variation(sample: Sample, left: Array, remedy: str) -> list[str]:
    """Warn of regressors that the estimated heterogeneity all but absorbs."""
    if not (thin := left < TUNING.little_variation).any():
        return []
    message = (
        f"Only {share_text(left[thin].max())} of the variation in {sample.named(thin)} is left "
        "once the heterogeneity is removed, so the estimate hinges on how that is fitted. "
        f"{remedy}"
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
    notes = []
    clusterings = sides.get(request.without_refits.kind, [])
    for clusters in clusterings:
        units = whole_units(clusters, estimate.mask)
        by_period = units is not None and units[0] == 1
        if by_period and borrows and len(clusterings) == 2:
            continue
        shares = largest_leverage(estimate, clusters)
        if not (heavy := shares > TUNING.heavy_cluster).any():
            continue
        seen = f"up to {min(shares.max(), 1):.0%} of the information on {sample.named(heavy)}"
        if by_period:
            message = (
                f"One period holds {seen}. Errors that sum by period cannot measure what rests on "
                "so few periods, and are too small. Use cluster_entity=True."
            )
            notes.append(warn(message, CovarianceWarning))
            continue
        by = "" if isinstance(clusters, str) else "by=<your clusters>"
        meaning = "assume that it is as noisy as the others" if borrows else "are too small"
        message = (
            f"One cluster holds {seen}, so the estimate rests on few of them, and the errors "
            f"{meaning}. See results.leave_one_out({by})."
        )
        is_mild = borrows and shares.max() < TUNING.dominant_cluster
        notes.append(message if is_mild else warn(message, IdentificationWarning))
    return notes


def score_checks(
    estimate: Estimate,
    request: CovarianceRequest,
    remove: Callable[[Array, Array], Array],
    described: Regressors,
) -> dict[str, Array]:
    """Return the p-values of `score_statistics`, clustered as coarsely as the fit's errors.

    `remove` takes the fit's heterogeneity out of the grids with these loadings and factors.
    """
    problem = estimate.problem
    groups = request.entity_groups(estimate.mask)
    if problem.data.endogenous:
        return {}
    count = len(estimate.resid) if groups is None else groups.max() + 1
    found = score_statistics(estimate, described, remove, groups)
    found = {name: t for name, t in found.items() if problem.data.ordered or name not in SHIFTS}
    if problem.data.outcome_lags:  # the other probes go with those, and share their correction
        found = {name: t if name == "lead" else np.nan * t for name, t in found.items()}
    return {name: two_sided(values, max(count - 1, 1)) for name, values in found.items()}


def rejected(checks: dict[str, Array], names: list[str]) -> tuple[Array, float]:
    """Flag the regressors that fail any of some checks, by Bonferroni's rule; give its p-value."""
    pvalues = np.array([checks[name] for name in names])
    adjusted = np.nan_to_num(pvalues, nan=1.0).min(axis=0) * max(np.isfinite(pvalues).sum(), 1)
    return adjusted < TUNING.check_level, float(adjusted.min())


def about_lagged_outcomes(
    sample: Sample, estimate: Estimate, corrected: bool, bias: str, remedy: str
) -> list[str]:
    """Warn of a lagged outcome in an estimator that the user has named, unless it is `corrected`.

    `bias` says how far off this estimator is without its correction, and `remedy` names that.
    """
    recursion = estimate.problem.data.recursion
    lagged = [sample.regressors[position] for position in estimate.problem.data.outcome_lags]
    others = [name for name in sample.using_outcome if name not in lagged + sample.instruments]
    periods = sample.entity_info["mean"]
    if corrected and recursion is not None and not others:
        spans = periods * (1 - recursion.persistence(estimate.params))
        if periods >= TUNING.least_dynamic_periods and spans >= TUNING.least_memory_spans:
            return []
        bias = f"{periods:.0f} periods are too few to correct its bias: the estimate is not usable"
        remedy = ""
    if not (lagged or others):
        return []
    message = (
        f"A lagged outcome is among the regressors ({some(lagged + others)}), and {bias}. "
        f"{remedy} For short panels there is twf.dynamic_panel."
    )
    return [warn(message.replace("  ", " "), IdentificationWarning)]


def about_instruments(sample: Sample, form: ReducedForm) -> list[str]:
    """Warn of weak instruments in an estimator that the user has named, and that must stay."""
    statistics = form.effective_f()
    if not (weak := statistics < TUNING.weak_instruments).any():
        return []
    message = (
        f"The instruments for {some_flagged(sample.endogenous, weak)} are weak: "
        f"the effective F is {np.nanmin(statistics):.1f}, under {TUNING.weak_instruments}. β̂ may "
        "be biased and its interval too short. Report results.anderson_rubin(), which stays "
        "valid."
    )
    return [warn(message, IdentificationWarning)]


def allow_for_weakness(findings: Findings[Any], sample: Sample) -> list[str]:
    """Let intervals and tests turn into Anderson and Rubin's as the instruments get weak."""
    assert findings.reduced_form is not None
    least = float(np.nan_to_num(findings.reduced_form.effective_f()).min())
    findings.weakness = ramp(least, 2 * TUNING.weak_instruments, TUNING.weak_instruments)
    if findings.weakness < 1:
        return []
    return [
        f"The instruments are weak: the effective F is {least:.1f}, under "
        f"{TUNING.weak_instruments}. The intervals and p-values of {some(sample.endogenous)} are "
        "Anderson and Rubin's, and other tests are widened to match. Report those, and not the "
        "standard errors; the estimate may be biased."
    ]


def about_skewed_noise(estimate: Estimate, estimator: str) -> list[str]:
    """Warn if an estimator that learns its heterogeneity from all of Y − Xβ meets skewed noise."""
    data = estimate.problem.net_of_absorbed
    found = outcome_factors(data.residual(estimate.params), data.mask, proxy_rank(data.shape))
    if abs(found.skewness) < 2 * TUNING.tolerated_skewness:
        return []
    message = (
        f"The outcome's noise has a skewness of {found.skewness:.1f}, as rare events have. "
        f"{estimator} can take its largest cells for heterogeneity, and lose up to half of an "
        "effect with them. The default proxy and smoother of twf.twoway allow for that."
    )
    return [warn(message, IdentificationWarning)]
