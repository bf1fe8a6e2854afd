"""Small-sample factors for the degrees of freedom that the smoother spends."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from ..factors.projection import EFFECTS
from .estimate import Estimate

DF_CORRECTIONS = ("adaptive", "directional", "trace", "wide", "rank", "fixest", "none")


@dataclass(frozen=True)
class Correction:
    """What multiplies a sum of squared scores, by the kind of cluster it is summed over."""

    entity: float
    time: float
    cell: float
    directional: bool = False


def residual_df(estimate: Estimate) -> float:
    """Return the observed cells less those spent on the heterogeneity and the known effects."""
    df = estimate.effective_df
    return _cells_left(estimate, df.entity, df.time) * share_left_by_known(estimate)


def share_left_by_known(estimate: Estimate, within: Array | None = None) -> float:
    """Return the share of the degrees of freedom that the known effects leave.

    Effects that are nested `within` a grid of clusters cost those clusters nothing.
    """
    if (known := estimate.problem.known) is None:
        return 1.0
    per_entity, per_period = EFFECTS[known.effects]
    return max(1 - known.df(within) / _cells_left(estimate, per_period, per_entity), 1e-12)


def correction(estimate: Estimate, kind: str, debiased: bool) -> Correction:
    """Return the factors; with `debiased` they count the coefficients too."""
    n_entities, n_periods = estimate.resid.shape
    df = estimate.effective_df
    entity, time, known = df.entity, df.time, share_left_by_known(estimate)
    if kind == "wide":
        # Half of the observed points at most, on each side.
        entity = min(1.5 * max(entity, df.nominal[0]), estimate.nobs / n_periods / 2)
        time = min(1.5 * max(time, df.nominal[1]), estimate.nobs / n_entities / 2)
    elif kind == "none":
        entity, time, known = 0.0, 0.0, 1.0
    elif kind == "rank":
        if df.n_factors is None:
            raise ValueError(
                "df_correction='rank' counts first-step factors, and this fit has none. "
                "Use df_correction='trace'."
            )
        entity = time = df.n_factors

    left = max(_cells_left(estimate, entity, time) * known, len(estimate.params) + 1)
    cell = estimate.nobs / (left - debiased * len(estimate.params))
    if kind not in ("adaptive", "directional"):
        return Correction(cell, cell, cell)
    # A cluster's sum already reflects the smoothing inside the cluster, so it needs only the
    # factor for the smoothing across clusters.
    across_entities = estimate.nobs / _cells_left(estimate, entity, 0.0)
    across_periods = estimate.nobs / _cells_left(estimate, 0.0, time)
    if estimate.problem.known is not None:
        entities, periods = map(np.asarray, np.indices(estimate.resid.shape))
        across_periods *= share_left_by_known(estimate, entities) / known
        across_entities *= share_left_by_known(estimate, periods) / known
    return Correction(cell / across_periods, cell / across_entities, cell, directional=True)


def _cells_left(estimate: Estimate, entity: float, time: float) -> float:
    """Return (N − tr W₁)(T − tr W₂), or its count over the observed cells."""
    n_entities, n_periods = estimate.resid.shape
    if estimate.mask is None:
        return (n_entities - entity) * (n_periods - time)
    per_period = np.minimum(estimate.mask.sum(axis=0), entity).sum()
    per_entity = np.minimum(estimate.mask.sum(axis=1), time).sum()
    return float(estimate.nobs - per_period - per_entity + entity * time)
