"""Small-sample factors for the degrees of freedom that the smoother spends."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .estimate import Estimate

DF_CORRECTIONS = ("adaptive", "directional", "trace", "wide", "rank", "none")


@dataclass(frozen=True)
class Correction:
    """What multiplies a sum of squared scores, by the kind of cluster it is summed over.

    With `floor`, neither direction of two-way clustering may lower a variance by much.
    """

    entity: float
    time: float
    cell: float
    directional: bool = False
    floor: bool = False


def residual_df(estimate: Estimate) -> float:
    """Return the observed cells less those spent on the heterogeneity."""
    return _cells_left(estimate, estimate.spent.entity, estimate.spent.time)


def correction(estimate: Estimate, kind: str, debiased: bool) -> Correction:
    """Return the factors; with `debiased` they count the coefficients too."""
    n_entities, n_periods = estimate.resid.shape
    entity, time = estimate.spent.entity, estimate.spent.time
    if kind == "wide":
        # Half of the observed points at most, on each side.
        entity = min(1.5 * max(entity, estimate.spent.nominal[0]), estimate.nobs / n_periods / 2)
        time = min(1.5 * max(time, estimate.spent.nominal[1]), estimate.nobs / n_entities / 2)
    elif kind == "adaptive":
        entity += estimate.spent.searched[0]
        time += estimate.spent.searched[1]
    elif kind == "none":
        entity = time = 0.0
    elif kind == "rank":
        if estimate.spent.n_factors is None:
            raise ValueError(
                "df_correction='rank' counts first-step factors, and this fit has none. "
                "Use df_correction='trace'."
            )
        entity = time = estimate.spent.n_factors

    left = max(_cells_left(estimate, entity, time), len(estimate.params) + 1)
    cell = estimate.nobs / (left - debiased * len(estimate.params))
    if kind not in ("adaptive", "directional"):
        return Correction(cell, cell, cell)
    # A cluster's sum already reflects the smoothing inside the cluster, so it needs only the
    # factor for the smoothing across clusters.
    across_entities = estimate.nobs / _cells_left(estimate, entity, 0.0)
    across_periods = estimate.nobs / _cells_left(estimate, 0.0, time)
    rest = cell / (across_entities * across_periods)
    if kind == "directional" or entity + time < 2 + 1e-9:  # plain averaging adapts to nothing
        return Correction(across_entities * rest, across_periods * rest, cell, directional=True)
    # Noise that shaped the weights is missing from the sums along either side.
    plain = correction(estimate, "directional", debiased)
    cell /= (1 - estimate.spent.feedback) ** 2
    more = cell / plain.cell
    return Correction(plain.entity * more, plain.time * more, cell, directional=True, floor=True)


def _cells_left(estimate: Estimate, entity: float, time: float) -> float:
    """Return (N − tr W₁)(T − tr W₂), or its count over the observed cells."""
    n_entities, n_periods = estimate.resid.shape
    if estimate.mask is None:
        return (n_entities - entity) * (n_periods - time)
    per_period = np.minimum(estimate.mask.sum(axis=0), entity).sum()
    per_entity = np.minimum(estimate.mask.sum(axis=1), time).sum()
    return float(estimate.nobs - per_period - per_entity + entity * time)
