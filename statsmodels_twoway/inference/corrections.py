"""Small-sample factors for the degrees of freedom that the smoother spends."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..estimation.estimate import Estimate
from ..linalg.grids import Array
from ..linalg.projection import EFFECTS

DfCorrection = Literal["adaptive", "directional", "trace", "wide", "rank", "fixest", "none"]


@dataclass(frozen=True)
class Correction:
    """What multiplies a sum of squared scores, by the kind of cluster it is summed over."""

    entity: float
    time: float
    cell: float
    directional: bool = False


def residual_df(estimate: Estimate) -> float:
    """Return the observed cells less those spent on the heterogeneity and the absorbed effects."""
    df = estimate.effective_df
    return _cells_left(estimate, df.entity, df.time) * share_left_by_absorbed(estimate)


def share_left_by_absorbed(estimate: Estimate, within: Array | None = None) -> float:
    """Return the share of the degrees of freedom that the absorbed effects leave.

    Effects that are nested `within` a grid of clusters cost those clusters nothing.
    """
    if (absorbed := estimate.problem.absorbed) is None:
        return 1.0
    per_entity, per_period = EFFECTS[absorbed.effects]
    return max(1 - absorbed.df(within) / _cells_left(estimate, per_period, per_entity), 1e-12)


def correction(estimate: Estimate, kind: DfCorrection, debiased: bool) -> Correction:
    """Return the factors; with `debiased` they count the coefficients too."""
    n_entities, n_periods = estimate.resid.shape
    df = estimate.effective_df
    entity, time, absorbed = df.entity, df.time, share_left_by_absorbed(estimate)
    if kind == "wide":
        # Half of the observed points at most, on each side.
        entity = min(1.5 * max(entity, df.nominal[0]), estimate.nobs / n_periods / 2)
        time = min(1.5 * max(time, df.nominal[1]), estimate.nobs / n_entities / 2)
    elif kind == "none":
        entity, time, absorbed = 0.0, 0.0, 1.0
    elif kind == "rank":
        if df.n_factors is None:
            raise ValueError(
                "df_correction='rank' counts first-step factors, and this fit has none. "
                "Use df_correction='trace'."
            )
        entity = time = df.n_factors

    left = max(_cells_left(estimate, entity, time) * absorbed, len(estimate.params) + 1)
    cell = estimate.nobs / (left - debiased * len(estimate.params))
    if kind not in ("adaptive", "directional"):
        return Correction(cell, cell, cell)
    # A cluster's sum already reflects the smoothing inside the cluster, so it needs only the
    # factor for the smoothing across clusters.
    across_entities = estimate.nobs / _cells_left(estimate, entity, 0.0)
    across_periods = estimate.nobs / _cells_left(estimate, 0.0, time)
    if estimate.problem.absorbed is not None:
        entities, periods = map(np.asarray, np.indices(estimate.resid.shape))
        across_periods *= share_left_by_absorbed(estimate, entities) / absorbed
        across_entities *= share_left_by_absorbed(estimate, periods) / absorbed
    return Correction(cell / across_periods, cell / across_entities, cell, directional=True)


def _cells_left(estimate: Estimate, entity: float, time: float) -> float:
    """Return (N − tr W₁)(T − tr W₂), or its count over the observed cells."""
    n_entities, n_periods = estimate.resid.shape
    if estimate.mask is None:
        return (n_entities - entity) * (n_periods - time)
    per_period = np.minimum(estimate.mask.sum(axis=0), entity).sum()
    per_entity = np.minimum(estimate.mask.sum(axis=1), time).sum()
    return float(estimate.nobs - per_period - per_entity + entity * time)
