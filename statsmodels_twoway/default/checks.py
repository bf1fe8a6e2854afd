"""Score tests of what the estimate takes for granted. They reuse the fit's own residuals."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..estimation.estimate import Estimate
from ..factors.rank import generous_rank
from ..inference.clustering import has_few_periods
from ..linalg.grids import Array, flatten, observed, period_pairs
from ..linalg.groups import group_sums
from .regressors import Exogenous, Regressors, probed_rank

SHIFTS = {"lead": -1, "lag": 1, "second lag": 2}
SLOPE, ROUGH = "equal slopes", "slope where rough"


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

    found = []
    for own, x in zip(estimate.regressors, described.exogenous, strict=False):
        left = x.spectrum.left[:, :rank]
        right = x.spectrum.right[:, :rank]
        probes = np.zeros((3 + len(pairs), *own.shape))
        probes[0] = own
        for probe, (target, source) in zip(probes[1:], pairs, strict=False):
            probe[:, target] = own[:, source]
        probes[-2] = remove(left[None], (right * _probed_values(x, rank))[None])[0]
        probes[-1] = _roughness(left, right) * own
        found.append(_score_tests(probes, resid, weights, groups))
    return dict(zip([*SHIFTS, SLOPE, ROUGH], np.transpose(found), strict=True))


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


def _score_tests(probes: Array, resid: Array, weights: Array | None, groups: Array | None) -> Array:
    """Return the t statistic of adding each probe to the regression.

    `probes` holds a regressor and then its probes, and is overwritten. The variance is the larger
    of those by period and by entity, or by `groups` of entities.
    """
    overlap = flatten(probes) @ observed(probes[0], weights).ravel()
    used = overlap[1:, None] / overlap[0]  # what fitting β has taken from each probe
    probes *= resid
    by_entity = probes @ np.ones(resid.shape[1])
    by_period = np.ones(resid.shape[0]) @ probes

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
