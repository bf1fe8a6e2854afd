"""Score tests of what the estimate takes for granted. They reuse the fit's own residuals."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import chain

import numpy as np

from .._arrays import Array, PanelArrays, period_pairs
from .exogenous import exogenous_variables, probed_rank

SHIFTS = {"lead": -1, "lag": 1, "second lag": 2}
SLOPE = "equal slopes"


def score_statistics(
    regressors: Array,
    resid: Array,
    weights: Array | None,
    steps: Array,
    groups: Array | None,
    structure: Callable[[int], Array],
) -> dict[str, Array]:
    """Return, for each check, a t statistic per regressor.

    Each asks whether the residuals are correlated with another function of the regressor: a lead
    or a lag of it, or its `structure`, the part of its leading factors that was not removed.
    Heterogeneity that the fit missed lies there, and gives it a slope of its own. The variance
    is the larger of those by period and by entity, or by `groups` of entities.
    """
    resid = resid if weights is None else resid * weights
    found = {name: np.zeros(len(regressors)) for name in (*SHIFTS, SLOPE)}
    for position, grid in enumerate(regressors):
        weighted, own = grid if weights is None else grid * weights, _sums(grid * resid)
        size = float(np.vdot(weighted, grid))
        probes = (_shifted(grid, steps, shift) for shift in SHIFTS.values())
        for name, probe in zip(found, chain(probes, [structure(position)]), strict=True):
            used = np.vdot(probe, weighted) / size  # what fitting β has taken from the probe
            by_entity, by_period = (
                a - used * b for a, b in zip(_sums(probe * resid), own, strict=True)
            )
            by_entity = by_entity if groups is None else np.bincount(groups, by_entity)
            total = float(by_period.sum())
            variance = max(sums @ sums - total**2 / len(sums) for sums in (by_entity, by_period))
            # A probe that is a multiple of the regressor leaves only rounding error.
            rounding = 1e-16 * used**2 * (own[0] @ own[0])
            found[name][position] = total / np.sqrt(max(variance, 0.0) + rounding + 1e-300)
    return found


def _sums(grid: Array) -> tuple[Array, Array]:
    return grid @ np.ones(grid.shape[1]), np.ones(len(grid)) @ grid


def _shifted(grid: Array, steps: Array, shift: int) -> Array:
    later, earlier = period_pairs(steps, abs(shift))
    target, source = (later, earlier) if shift > 0 else (earlier, later)
    result = np.zeros(grid.shape)
    result[:, target] = grid[:, source]
    return result


def leading_factors(data: PanelArrays, position: int) -> tuple[Array, Array]:
    """Return the loadings and the factors of a regressor's leading singular directions."""
    rank = probed_rank(data.shape)
    spectrum = exogenous_variables(data, rank)[position].spectrum
    return spectrum.left[:, :rank] * np.sqrt(spectrum.squares[:rank]), spectrum.right[:, :rank]


def switches_on_for_good(grid: Array, mask: Array | None) -> bool:
    """Say whether a variable has two values, and no entity ever goes back from one of them."""
    seen = grid.ravel() if mask is None else grid[mask]
    if len(np.unique(seen[:200])) > 2:
        return False
    low, high = seen.min(), seen.max()
    if not ((seen == low) | (seen == high)).all():
        return False
    return any(not went_back for went_back in _returns(grid, mask, low, high))


def _returns(grid: Array, mask: Array | None, low: float, high: float) -> Iterator[bool]:
    seen = True if mask is None else mask
    for before, after in ((low, high), (high, low)):
        switched = np.maximum.accumulate((grid == after) & seen, axis=1)
        yield bool((switched & (grid == before) & seen).any())
