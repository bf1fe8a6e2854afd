"""Sandwich covariances of a regression on residualised variables."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import fft

from ..linalg.dummies import group_sums
from ..linalg.grids import Array, combine, cross_products, flatten, inverse
from ..moment.estimate import Estimate
from ..moment.orthogonal import OrthogonalFit
from ..moment.rows import RowData
from ..tuning import TUNING
from .allowances import Allowances, design_effect
from .clustering import (
    Clustering,
    Clusters,
    Correction,
    DfCorrection,
    correction,
    residual_df,
    whole_units,
)
from .matrices import Covariance, blended, excess, mean_ratio, ratios

CovarianceKind = Literal[
    "clustered",
    "robust",
    "unadjusted",
    "driscoll-kraay",
    "cs-hac",
    "jackknife",
    "bootstrap",
    "pesaran",
    "placebo",
]
RESAMPLED: tuple[CovarianceKind, ...] = ("jackknife", "bootstrap")
_CHUNK = 2**18  # scores transformed at a time


# The spellings of each kernel, as in linearmodels.
HAC_KERNELS = {
    **dict.fromkeys(["bartlett", "newey-west"], "bartlett"),
    **dict.fromkeys(["parzen", "gallant"], "parzen"),
    **dict.fromkeys(["quadratic-spectral", "qs", "andrews"], "quadratic_spectral"),
}


@dataclass(frozen=True)
class CovarianceRequest:
    """Which covariance to compute."""

    kind: CovarianceKind = "clustered"
    clusters: Sequence[Clusters] = ("entity", "time")
    df_correction: DfCorrection = "directional"
    debiased: bool = True
    kernel: str = "bartlett"
    bandwidth: float | None = None
    reps: int | None = None
    random_state: int = 0
    cluster_names: Sequence[str] = ()  # of the clusters that are neither entities nor periods
    cluster_labels: Sequence[Sequence[str]] = ()  # of each number in those clusters
    row_clusters: Sequence[Array] = ()  # each row's numbers, if some clusters split a cell
    dyadic: bool = False  # whether two-way clusters also join a row with the column of its label
    period_share: float = 1.0  # how far the second way of clustering counts
    nested_levels: int = 0  # the effects that are absorbed by row, and nested in the clusters

    @property
    def sides(self) -> str:
        """The names of its clusters."""
        sides = [side for side in self.clusters if isinstance(side, str)]
        unnamed = len(self.clusters) - len(sides) - len(self.cluster_names)
        return ", ".join([*sides, *self.cluster_names, *["own labels"] * unnamed])

    @property
    def without_refits(self) -> CovarianceRequest:
        """Itself; or, in place of a jackknife or a bootstrap, the sandwich with its clusters."""
        return replace(self, kind="clustered") if self.kind in RESAMPLED else self

    def entity_groups(self, mask: Array | None) -> Array | None:
        """Return each entity's cluster, in the coarsest way that groups entities; or None."""
        ways = (whole_units(clusters, mask) or (1, None) for clusters in self.clusters)
        grouped = (groups for axis, groups in ways if axis == 0 and groups is not None)
        return min(grouped, key=np.max, default=None)


def covariance(
    estimate: Estimate, request: CovarianceRequest, allowances: Allowances | None = None
) -> Covariance:
    """Return the covariance of the coefficients.

    β̂ − β is the sum over cells of the scores sᵢₜ = (Σ X̌X̌′)⁻¹ X̌ᵢₜ εᵢₜ, where X̌ are the
    residualised regressors and ε the errors. `sum_of_squares` estimates the covariance V of that
    sum. With `allowances`, the result is V/(1 − f)² + dd′: f is the share of β̂'s error that feeds
    back through the proxies, and d is its drift when the fit is restarted from it.
    """
    factors = correction(estimate, request.df_correction, request.debiased)
    allowances = allowances if request.df_correction == "adaptive" else None
    if estimate.amplification is not None:
        # The scores of a corrected β do not sum to zero; those of least squares do.
        slopes = np.tensordot(estimate.outcome_weights, estimate.resid, 2)
        resid = estimate.resid - np.tensordot(slopes, estimate.regressors, 1)
        estimate = replace(estimate, resid=resid)
    if request.kind == "unadjusted":
        variance = factors.cell * estimate.ssr / estimate.nobs
        df = residual_df(estimate) - len(estimate.params)
        found = Covariance(variance * estimate.bread, df, "Unadjusted")
    else:
        weights = estimate.outcome_weights
        found = sum_of_squares(weights, estimate.resid, estimate, request, factors, allowances)
    share = allowances.feedback(_design_effects(estimate, request)) if allowances else 0.0
    matrix = found.matrix / (1 - share) ** 2
    if estimate.amplification is not None:
        matrix = estimate.amplification @ matrix @ estimate.amplification.T
    if allowances and allowances.drift is not None:
        matrix = matrix + allowances.drift.T @ allowances.drift
    return replace(found, matrix=(matrix + matrix.T) / 2)


def _design_effects(estimate: Estimate, request: CovarianceRequest) -> list[float]:
    """Return that of the entities, and of the periods: 1, unless the clusters group them."""
    effects = [1.0, 1.0]
    for clusters in request.clusters if request.kind == "clustered" else ():
        axis, groups = whole_units(clusters, estimate.mask) or (0, None)
        if groups is not None:
            effects[axis] = max(
                effects[axis], design_effect(estimate.resid.swapaxes(0, axis), groups)
            )
    return effects


def sum_of_squares(
    weights: Array,
    resid: Array,
    estimate: Estimate,
    request: CovarianceRequest,
    factors: Correction,
    allowances: Allowances | None = None,
    floored: bool = False,
) -> Covariance:
    """Estimate the covariance of the sums of `weights`, of shape (K, N, T), times the errors.

    With the scores sᵢₜ = `weights` × `resid`, and apart from the small-sample `factors`:

        robust          Σ sᵢₜ sᵢₜ′
        clustered       see `Clustering`
        driscoll-kraay  P = Σₜ Σᵤ k(|t − u|) Sₜ Sᵤ′, with Sₜ = Σᵢ sᵢₜ and a kernel k
        cs-hac          ρP + (1 − ρ) Σᵢ Σₜ Σᵤ k(|t − u|) sᵢₜ sᵢᵤ′, with ρ = (n − 1)/(N − 1)
                        and n = ⌊√min(N, T)⌋

    References
    ----------
    Driscoll and Kraay (1998), Consistent covariance matrix estimation with spatially dependent
    panel data, Review of Economics and Statistics.

    Bai and Ng (2006), Confidence intervals for diffusion index forecasts and inference for factor-
    augmented regressions, Econometrica.
    """
    df = residual_df(estimate) - len(weights)
    if request.kind == "robust":
        return Covariance(factors.cell * cross_products(weights, resid * resid), df, "Robust")
    if request.kind == "clustered":
        floored = floored or allowances is not None
        clustering = Clustering(
            weights, resid, estimate, request.clusters, factors, allowances, floored=floored
        )
        as_fixest = request.df_correction == "fixest"
        found = (
            clustering.as_fixest(request.nested_levels) if as_fixest else clustering.covariance()
        )
        if request.period_share < 1:
            by_entity = replace(clustering, clusters=request.clusters[:1]).covariance()
            found = blended(by_entity, found, request.period_share)
        if request.dyadic:
            return replace(clustering.with_pairs(found), label="Dyadic")
        return replace(found, label=f"Clustered ({request.sides})")

    scores = weights * resid
    steps = estimate.problem.steps
    n_entities, n_periods = resid.shape
    lags = default_lags(n_periods) if request.bandwidth is None else request.bandwidth
    pooled = factors.time * long_run(scores.sum(axis=1, keepdims=True), steps, request.kernel, lags)
    if request.kind == "driscoll-kraay":
        label = f"Driscoll-Kraay ({lags:g} lags)"
        worth = equivalent_df(n_periods, request.kernel, lags)
        return Covariance(pooled, n_periods - 1, label, sampling_df=worth)
    # Bai and Ng sum over one subset of entities. Averaging over all subsets of that size, in
    # closed form, frees the result from the order of the entities.
    subset = math.isqrt(min(n_entities, n_periods))
    together = (subset - 1) / (n_entities - 1)
    apart = factors.cell * long_run(scores, steps, request.kernel, lags)
    matrix = together * pooled + (1 - together) * apart
    return Covariance(matrix, df, f"CS-HAC ({lags:g} lags)")


def lag_weights(kernel: str, bandwidth: float, n_periods: int) -> Array:
    """Return linearmodels' weights on the autocovariances, from lag 1 to the last that has one."""
    from linearmodels.iv import covariance  # on first use, since the import is slow

    weights = getattr(covariance, f"kernel_weight_{HAC_KERNELS[kernel]}")(bandwidth, n_periods - 1)
    return np.trim_zeros(weights[1:n_periods], "b")


def default_lags(n_periods: int) -> int:
    """Return Newey and West's (1994) rule of thumb."""
    return int(4 * (n_periods / 100) ** (2 / 9))


def equivalent_df(n_periods: int, kernel: str, bandwidth: float) -> float:
    """Return the number of independent sums whose covariance would be as precise."""
    weights = lag_weights(kernel, bandwidth, n_periods)
    return (n_periods - 1) / (1 + 2 * float(weights @ weights))


def long_run(scores: Array, steps: Array, kernel: str, bandwidth: float) -> Array:
    """Add up the kernel-weighted autocovariances of each row of scores of shape (K, n, T).

    That is Σᵢ Σₜ Σᵤ k(|t − u|) sᵢₜ sᵢᵤ′, with sᵢₜ the K scores of row i in period t and k the
    `lag_weights`. `steps` places the periods in the calendar, so that a gap counts as distance.

    References
    ----------
    Andrews (1991), Heteroskedasticity and autocorrelation consistent covariance matrix estimation,
    Econometrica.
    """
    beyond_reach = 20 * (int(bandwidth) + 1)
    places = np.append(0, np.cumsum(np.minimum(np.diff(steps), beyond_reach)))
    if (n_periods := int(places[-1]) + 1) > len(steps):
        spread = np.zeros((*scores.shape[:2], n_periods))
        spread[:, :, places], scores = scores, spread
    weights = lag_weights(kernel, bandwidth, n_periods)
    # The same sum over frequencies costs no more for many lags than for one. The padding keeps
    # the last periods from wrapping around to the first.
    length = fft.next_fast_len(n_periods + len(weights), real=True)
    window = 1 + 2 * fft.rfft(np.append(0.0, weights), length).real
    window[1 : (length + 1) // 2] *= 2  # these frequencies stand for their mirror images too
    total = np.zeros((len(scores), len(scores)))
    for rows in np.array_split(scores, min(scores.shape[1], 1 + scores.size // _CHUNK), axis=1):
        waves = fft.rfft(rows, length)
        total += (flatten(waves * window) @ flatten(waves).conj().T).real
    return total / length


def row_covariance(
    estimate: Estimate, request: CovarianceRequest, allowances: Allowances | None
) -> Covariance:
    """Return the covariance, with a cell's rows always in one cluster.

    A cell's score has two parts, from its mean and from the deviations within it. Only the first
    is shrunk by the smoothing, so only that gets the usual corrections, whose excess is added.
    """
    if estimate.within_cells is None:
        return covariance(estimate, request, allowances)
    if request.kind == "unadjusted":
        raise ValueError(
            "cov_type='unadjusted' would take a cell's rows for independent. With repeated=True "
            "leave out cov_type, or use 'robust', which clusters by cell."
        )
    shares = ratios(estimate.within_cells.gram[1:, 1:], estimate.gram)[0]
    if residual_df(estimate) - np.count_nonzero(shares < 1e-10) < 1:
        raise ValueError(
            f"The {estimate.nobs} cells are too few: the model fits their means exactly, so "
            "nothing shows how much cells differ. Add entities or periods; or, if you take the "
            "rows for independent, use least squares on them."
        )
    within = within_scores(estimate)
    between = estimate.outcome_weights * estimate.resid
    ones = np.ones(estimate.resid.shape)
    none = Correction(1.0, 1.0, 1.0)
    if request.df_correction == "fixest" and request.kind == "clustered":
        return sum_of_squares(between + within, ones, estimate, request, none)
    found = covariance(estimate, request, allowances)
    if mean_ratio(cross_products(within), cross_products(between) + cross_products(within)) < 1e-12:
        return found
    floored = request.df_correction == "adaptive"
    whole, plain = (
        sum_of_squares(scores, ones, estimate, request, none, floored=floored)
        for scores in (between + within, between)
    )
    return replace(whole, matrix=whole.matrix + excess(found.matrix, plain.matrix))


def within_scores(estimate: Estimate) -> Array:
    """Return what the deviations within each cell contribute to the error of β̂."""
    if estimate.within_cells is None:
        return np.zeros(estimate.regressors.shape)
    residual_weights = np.append(1.0, -estimate.params)
    return combine(estimate.bread, estimate.within_cells.products_with(residual_weights)[1:])


def contrast(fit: OrthogonalFit, simple: Estimate) -> tuple[Array, Covariance]:
    """Return the difference of the estimates, and its two-way clustered covariance.

    Both estimates are weighted sums of the same errors, so the difference of their influence
    functions is the difference of their weights times the error. Neither has to be efficient.
    That difference has two parts. One lies in what the smoother leaves, and takes the
    nonparametric residuals for the errors. The other lies in what it removes, which only the
    simpler model's residuals see. For weights W that are not symmetric, W stands in for W′.
    """
    theirs = simple.outcome_weights
    shared = fit.residualize(theirs)
    kept = fit.residualize(fit.outcome_weights) - shared
    removed = theirs - shared
    request = CovarianceRequest()
    factors, own_factors = (correction(e, request.df_correction, True) for e in (simple, fit))
    influence = kept * fit.resid * (own_factors.cell / factors.cell) ** 0.5 - removed * simple.resid
    influence *= TUNING.contrast_inflation**0.5
    found = sum_of_squares(influence, np.ones(fit.resid.shape), simple, request, factors)
    return fit.params - simple.params, found


def clustered_by_rows(
    rows: RowData, weights: Array, errors: Array, n_params: int, request: CovarianceRequest
) -> Covariance:
    """Return the covariance of plain fixed effects, under clusters that split the cells.

    The scores are (Σ w x̃x̃′)⁻¹ w x̃ e on each of n rows, with x̃ net of the effects. Each sum over G
    clusters gets the factor G/(G − 1) · (n − 1)/(n − K), where K counts the effects too.
    """
    if len(request.row_clusters) > 2:
        raise ValueError("Clustering is one-way or two-way. Give fewer columns.")
    regressors = rows.within(rows.values[1:], weights)
    scores = inverse(regressors * weights @ regressors.T) @ (regressors * weights * errors)

    def one_way(numbers: Array) -> Array:
        sums = group_sums(scores.T, np.unique(numbers, return_inverse=True)[1])
        return len(sums) / (len(sums) - 1) * sums.T @ sums

    first, *second = request.row_clusters
    matrix = one_way(first)
    for other in second:
        matrix += excess(one_way(other), one_way(first * (other.max() + 1) + other))
    factor = (len(errors) - 1) / (len(errors) - n_params)
    df = min(len(np.unique(numbers)) for numbers in request.row_clusters) - 1
    return Covariance(factor * matrix, df, f"Clustered ({request.sides})", sampling_df=df)
