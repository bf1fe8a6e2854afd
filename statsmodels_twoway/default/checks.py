"""Score tests of what the estimate takes for granted. They reuse the fit's own residuals."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ..estimation.estimate import Estimate
from ..factors.rank import generous_rank
from ..inference.clustering import has_few_periods
from ..linalg.grids import Array, flatten, period_pairs
from ..linalg.products import grid_blocks, inner, row_blocks, tall_product
from ..linalg.threads import parallel_map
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
    regressors, resid, weights = estimate.regressors, estimate.resid, estimate.weights
    resid, rank = resid if weights is None else resid * weights, probed_rank(resid.shape)
    variables = described.exogenous[: len(regressors)]
    pairs = [_shift(estimate.problem.steps, shift) for shift in SHIFTS.values()]

    def statistics(block: slice) -> Array:
        grids, spectra = regressors[block], [x.spectrum for x in variables[block]]
        left = np.array([spectrum.left[:, :rank] for spectrum in spectra])
        right = np.array([spectrum.right[:, :rank] for spectrum in spectra])
        values = np.array([_probed_values(x, rank) for x in variables[block]])[:, None]
        leading, rough = remove(left, right * values), _roughness(left, right)

        def probes(rows: slice) -> Array:
            own = grids[:, rows]
            stack = np.zeros((len(own), 3 + len(pairs), *own.shape[1:]))
            for at, (target, source) in enumerate(pairs, 1):
                stack[:, at][..., target] = own[..., source]
            stack[:, 0], stack[:, -2] = own, leading[:, rows]
            np.multiply(rough[:, rows], own, out=stack[:, -1])
            return stack

        return _score_tests(probes, resid, weights, groups)

    found = np.vstack(parallel_map(statistics, grid_blocks(regressors.shape)))
    return dict(zip([*SHIFTS, SLOPE, ROUGH], found.T, strict=True))


def _probed_values(x: Exogenous, rank: int) -> Array:
    """Return the singular values of a regressor's probe: its own, or cubed if it has no floor.

    The fit then leaves its strongest directions in, and a faint factor would bias β through them.
    """
    squares = x.spectrum.squares[:rank]
    return np.sqrt(squares) * (x.floor + (1 - x.floor) * squares / (squares[:1] + 1e-300))


def _roughness(left: Array, right: Array) -> Array:
    """Return where the structure of some variables changes fast, as along a jump.

    There their singular vectors, the weak like the strong, all add up. Their squared sum is
    smoothed on the stronger half of them.
    """
    rank, factors = generous_rank((left.shape[1], right.shape[1])), right.swapaxes(1, 2)
    squared = tall_product(left[..., :rank], factors[:, :rank])
    squared *= squared
    left, right, factors = left[..., : rank // 2], right[..., : rank // 2], factors[:, : rank // 2]
    return tall_product(left, inner(left, squared) @ right @ factors, squared)


def _score_tests(
    probes: Callable[[slice], Array], resid: Array, weights: Array | None, groups: Array | None
) -> Array:
    """Return, for each of some regressors, the t statistic of adding each probe to the regression.

    For each regressor, `probes` gives some rows of it and then of its probes. The variance is the
    larger of those by period and by entity, or by `groups` of entities.
    """

    def sums(rows: slice) -> tuple[Array, Array, Array]:
        stack = probes(rows)
        weighted = stack[:, 0] if weights is None else stack[:, 0] * weights[rows]
        overlaps = list(map(np.dot, map(flatten, stack), flatten(weighted)))
        stack *= resid[rows]
        return np.array(overlaps), stack @ np.ones(stack.shape[3]), np.ones(stack.shape[2]) @ stack

    overlaps, by_entity, by_period = zip(*parallel_map(sums, row_blocks(resid.shape)), strict=True)
    overlap, entities = np.sum(overlaps, axis=0), np.concatenate(by_entity, axis=2)
    used = overlap[:, 1:] / overlap[:, :1]  # what fitting β has taken from each probe
    clusters = entities
    if groups is not None:
        clusters = np.apply_along_axis(partial(np.bincount, groups), 2, entities)
    sides = [s[:, 1:] - used[..., None] * s[:, :1] for s in (clusters, np.sum(by_period, axis=0))]
    total = sides[1].sum(axis=2)
    variance, over_time = (np.einsum("kpg,kpg->kp", s, s) - total**2 / s.shape[2] for s in sides)
    if has_few_periods(resid.shape):  # a factor that is left would pass for the periods' shocks
        over_time[:, len(SHIFTS)] = 0.0
    variance = np.maximum(variance, over_time)
    # A probe that is a multiple of the regressor leaves only rounding error.
    rounding = 1e-16 * used**2 * (entities[:, :1] ** 2).sum(axis=2)
    return total / np.sqrt(np.maximum(variance, 0.0) + rounding + 1e-300)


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
