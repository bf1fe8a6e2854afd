"""Score tests of what the estimate takes for granted. They reuse the fit's own residuals."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from .._arrays import Array, PanelArrays, period_pairs
from .._parallel import each
from ..factors.rank import generous_rank
from ..factors.svd import Spectrum
from .exogenous import exogenous_variables, probed_rank

SHIFTS = {"lead": -1, "lag": 1, "second lag": 2}
SLOPE, ROUGH = "equal slopes", "slope where rough"


def score_statistics(
    data: PanelArrays,
    regressors: Array,
    resid: Array,
    weights: Array | None,
    steps: Array,
    groups: Array | None,
    remove: Callable[[Array, Array], Array],
) -> dict[str, Array]:
    """Return, for each check, a t statistic per regressor.

    Each asks whether the residuals are correlated with another function of the regressor: a lead
    or a lag of it; the part of its leading factors that the fit does not `remove`; or its product
    with its `roughness`. Heterogeneity that the fit missed lies in the last two, and gives them a
    slope of their own.
    """
    resid, rank = resid if weights is None else resid * weights, probed_rank(data.shape)
    variables = exogenous_variables(data, rank)

    def statistics(position: int) -> list[float]:
        grid, spectrum = regressors[position], variables[position].spectrum
        statistic, probe = _score_test(grid, resid, weights, groups), np.empty(grid.shape)
        loadings = spectrum.left[:, :rank] * np.sqrt(spectrum.squares[:rank])
        return [
            *(statistic(_shifted(grid, steps, shift, probe)) for shift in SHIFTS.values()),
            statistic(remove(loadings, spectrum.right[:, :rank])),
            statistic(np.multiply(roughness(spectrum), grid, out=probe)),
        ]

    found = np.array(each(statistics, range(len(regressors))))
    return dict(zip([*SHIFTS, SLOPE, ROUGH], found.T, strict=True))


def roughness(spectrum: Spectrum) -> Array:
    """Return where a variable's structure changes fast, as along a jump.

    There its singular directions, the weak like the strong, all add up. Their squared sum is
    smoothed on the stronger half of them.
    """
    rank = generous_rank(spectrum.shape)
    squared = spectrum.rebuild(np.ones(rank))
    squared *= squared
    left, right = spectrum.left[:, : rank // 2], spectrum.right[:, : rank // 2]
    return np.matmul(left @ (left.T @ squared @ right), right.T, out=squared)


def _score_test(
    grid: Array, resid: Array, weights: Array | None, groups: Array | None
) -> Callable[[Array], float]:
    """Return the map from a probe, which it overwrites, to the t statistic of adding that.

    The variance is the larger of those by period and by entity, or by `groups` of entities.
    """
    weighted, own = grid if weights is None else grid * weights, _sums(grid * resid)
    size = float(np.vdot(weighted, grid))

    def statistic(probe: Array) -> float:
        used = np.vdot(probe, weighted) / size  # what fitting β has taken from the probe
        probe *= resid
        by_entity, by_period = (a - used * b for a, b in zip(_sums(probe), own, strict=True))
        clusters = by_entity if groups is None else np.bincount(groups, by_entity)
        total = float(by_period.sum())
        variance = max(sums @ sums - total**2 / len(sums) for sums in (clusters, by_period))
        # A probe that is a multiple of the regressor leaves only rounding error.
        rounding = 1e-16 * used**2 * (own[0] @ own[0])
        return total / np.sqrt(max(variance, 0.0) + rounding + 1e-300)

    return statistic


def _sums(grid: Array) -> tuple[Array, Array]:
    return grid @ np.ones(grid.shape[1]), np.ones(len(grid)) @ grid


def _shifted(grid: Array, steps: Array, shift: int, out: Array) -> Array:
    later, earlier = period_pairs(steps, abs(shift))
    target, source = (later, earlier) if shift > 0 else (earlier, later)
    unmatched = np.ones(len(steps), bool)
    unmatched[target] = False
    out[:, target], out[:, unmatched] = grid[:, source], 0.0
    return out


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
