"""Sandwich covariances of a regression on residualised variables."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..estimation.estimate import Estimate
from ..linalg.grids import Array, cross_products
from .allowances import Allowances, design_effect
from .clustering import Clustering, Clusters, whole_units
from .corrections import Correction, DfCorrection, correction, residual_df
from .hac import default_lags, equivalent_df, long_run
from .matrices import Covariance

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
    dyadic: bool = False  # whether two-way clusters also join a row with the column of its label
    nested_levels: int = 0  # the effects that are absorbed by row, and nested in the clusters

    @property
    def sides(self) -> str:
        """The names of its clusters."""
        names = iter(self.cluster_names)
        return ", ".join(
            side if isinstance(side, str) else next(names, "own labels") for side in self.clusters
        )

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
    if estimate.amplification is not None and np.isfinite(estimate.amplification).all():
        matrix = estimate.amplification @ matrix @ estimate.amplification.T
    if allowances and allowances.drift is not None:
        matrix = matrix + np.outer(allowances.drift, allowances.drift)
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
        if request.dyadic:
            return replace(clustering.with_pairs(found), label="Dyadic")
        return replace(found, label=f"Clustered ({request.sides})")

    scores, steps = weights * resid, estimate.problem.steps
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
