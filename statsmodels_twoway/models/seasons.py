"""Seasonal patterns that differ by entity: the tests for them, and the ``seasons`` argument.

A monthly pattern is eleven factors, each too faint for the proxies to find. But the calendar knows
them: such a pattern makes an entity's values correlated at every multiple of twelve months.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import fft, special

from ..covariance.matrices import ratios
from ..linalg.decompositions import leading_svd
from ..linalg.grids import (
    Array,
    combine,
    cross_products,
    inverse,
    period_pairs,
    residual,
    seen_cells,
    slopes,
)
from ..linalg.rank import generous_rank, onatski
from ..linalg.threads import threads_for
from ..messages import check_count
from ..moment.basis import basis_of
from ..moment.data import PanelArrays
from ..moment.estimate import Estimate, regressor_gram
from ..moment.orthogonal import Method
from ..panel.panel import Panel
from ..smoothers import ConditionalMeans
from ..tuning import TUNING, evidence
from .presets import is_default, method_for


def seasons_pvalue(data: PanelArrays, steps: Array, cycle: int) -> float:
    """Test Y − Xβ, each regressor, and all of them together, by Bonferroni's rule.

    Each is tested whole, and again without its clear factors, whose chance correlations could
    hide a faint pattern.
    """
    whole = combine(basis_of(data).mix, data.centred)
    most = generous_rank(data.shape)
    rest = whole.copy()
    for grid in rest:
        spectrum = leading_svd(grid, most + TUNING.edge_points)
        grid -= spectrum.rebuild(np.sqrt(spectrum.squares[: onatski(spectrum, most)]))
    rest[0] = residual(rest, slopes(cross_products(rest)))
    statistic = partial(seasonal_statistic, mask=data.mask, steps=steps, cycle=cycle)
    found = []
    for stack in (whole, rest):
        own = [statistic(z) for z in stack]
        # What biases β is a pattern that Y − Xβ shares with X, so their sum shows it best.
        pair = stack[[0, 1 + int(np.argmax(own[1:]))]]
        pair /= pair.std(axis=(1, 2), keepdims=True) + 1e-300
        shared = [statistic(pair[0] + sign * pair[1]) for sign in (1, -1)]
        found += [*own, sum(own) / len(own) ** 0.5, *shared]
    df = max(len(steps) - len(steps) // cycle - 2, 1)
    return float(special.stdtr(df, -max(found)) * len(found))


def seasonal_statistic(grid: Array, mask: Array | None, steps: Array, cycle: int) -> float:
    """Return a t statistic for the autocovariances of a variable at seasonal lags.

    It is first whitened by its first autocorrelation. The standard error comes from the other
    lags, once each entity's pattern is removed.
    """
    seen, levels = np.zeros((2, len(grid), steps[-1] + 1))
    seen[:, steps] = 1.0 * seen_cells(mask, grid.shape)
    levels[:, steps] = grid
    seen = seen[:, 1:] * seen[:, :-1]
    now = levels[:, 1:] * seen
    before = levels[:, :-1] * seen
    changes = now - np.clip(np.vdot(now, before) / (np.vdot(before, before) or 1.0), 0, 1) * before
    members = np.eye(cycle)[np.arange(seen.shape[1]) % cycle]
    counts = seen @ members
    rest = changes - (changes @ members / np.maximum(counts, 1)) @ members.T * seen

    pairs = _lag_products(seen).round()
    lags = np.flatnonzero(pairs > 0)
    seasonal = (lags % cycle == 0) & (lags > 0)
    others = (lags % cycle > 0) & (lags > 1)
    spare = 1 - np.count_nonzero(counts) / max(seen.sum(), 1)
    if not (seasonal.any() and others.any() and spare > 0):
        return 0.0
    # Removing means and factors lowers every autocovariance, so the other lags set the zero.
    products = np.array([_lag_products(changes), _lag_products(rest)])[:, lags]
    pairs = pairs[lags]
    usual = products[:, others].sum(axis=1, keepdims=True) / pairs[others].sum()
    whole, without = (products - usual * pairs) / np.sqrt(pairs)
    error = np.sqrt(seasonal.sum() * np.mean(without[others] ** 2) / spare)
    return float(whole[seasonal].sum() / (error + 1e-9 * whole[0] + 1e-300))


def shared_season_pvalues(estimate: Estimate, steps: Array, cycle: int, removed: bool) -> Array:
    """Test, for each regressor, that it shares no seasonal pattern with the residuals.

    A shared pattern makes X̌ correlated with the residual a whole cycle earlier or later. If fixed
    patterns were `removed`, only their drift is left, which makes that correlation fall with the
    number of cycles between the two. Drift is faint, but it shows in the two autocorrelations too.
    So it is sought in the sum of the two variables, provided that their cross term agrees.
    """
    lags = np.arange(cycle, steps[-1] + 1, cycle)[: None if removed else 1]
    seen = 1.0 * seen_cells(estimate.mask, estimate.resid.shape)
    weights = np.ones((1, 1))
    if len(lags) <= removed:
        return np.ones(len(estimate.regressors))

    def at_lags(first: Array, second: Array, shift: int = 0) -> Array:
        """Return each entity's sum of products at each seasonal lag, plus a shift."""
        pairs = (period_pairs(steps, lag + shift) for lag in lags)
        return np.array([np.einsum("it,it->i", first[:, a], second[:, b]) for a, b in pairs])

    def products(first: Array, second: Array) -> Array:
        """The lags next to a seasonal one share its serial noise, but not its drift."""
        beside = (at_lags(first, second, -1) + at_lags(first, second, 1)) / 2 if removed else 0.0
        return at_lags(first, second) - beside

    if removed:  # weights that sum to zero over each entity's pairs
        counts = at_lags(seen, seen)
        years = np.arange(len(lags))
        weights = years @ counts / np.maximum(counts.sum(axis=0), 1) - years[:, None]

    def statistic(sums: Array) -> float:
        scores = (weights * sums).sum(axis=0)
        return float(scores.sum() / (np.sqrt(len(scores) * scores.var()) + 1e-9))

    pvalues = []
    resid = estimate.resid / (estimate.resid.std() + 1e-300)
    for x in estimate.regressors:
        x = x / x.std()
        cross = statistic(products(x, resid) + products(resid, x))
        both = x + np.sign(cross) * resid
        if not removed:
            pvalues.append(2 * special.stdtr(len(resid) - 1, -abs(cross)))
        else:  # drift can only make this statistic positive
            size = statistic(products(both, both)) if abs(cross) > 1 else -np.inf
            pvalues.append(special.stdtr(len(resid) - 1, -size))
    return np.array(pvalues)


def _lag_products(grid: Array) -> Array:
    """Return Σ zᵢₜ zᵢ,ₜ₋ₕ for each lag h."""
    length = grid.shape[1]
    return fft.irfft((np.abs(fft.rfft(grid, 2 * length)) ** 2).sum(axis=0))[:length]


def with_seasons(panel: Panel, method: Method, seasons: Any) -> Panel:
    """Return the panel with the seasons that the user names, or that the default finds."""
    index = panel.rows.index
    if seasons is False or (seasons == 0 and seasons is not None):
        return panel
    cycle = 0 if index.calendar is None else index.calendar.cycle
    if seasons is None:
        return _if_found(panel, method, cycle) if cycle else panel
    index.check_ordered("seasons")
    if isinstance(method.smoother, ConditionalMeans):
        raise ValueError("ConditionalMeans takes no seasons. Fit them within your function.")
    if seasons is True and not cycle:
        raise ValueError("The calendar does not show a cycle. Give its length, as in seasons=12.")
    check_count("seasons", cycle := cycle if seasons is True else seasons, 2)
    if not _repeats(panel, cycle):
        raise ValueError(f"seasons={cycle} needs each season at least twice. Leave it out.")
    return replace(panel, seasons=int(cycle))


def _if_found(panel: Panel, method: Method, cycle: int) -> Panel:
    """Remove seasons if the test finds them, unless that would remove a regressor with them."""
    steps = panel.rows.index.steps
    assert steps is not None
    if not (
        is_default(method_for(method, panel.problem.data)) and _repeats(panel, cycle)
    ) or np.ptp(steps) > 20 * len(steps):
        return panel
    with threads_for(panel.shape):
        data = panel.problem.net_of_absorbed
        share = evidence(seasons_pvalue(data, steps - steps[0], cycle), TUNING.blended_levels)
        if not share:
            return panel
        seasonal = replace(panel, seasons=cycle, season_share=share)
        left = regressor_gram(seasonal.problem)
        whole = regressor_gram(panel.problem)
    shares, directions = ratios(left, whole)
    if shares[0] >= TUNING.little_variation:
        return seasonal
    loadings = np.abs(inverse(whole) @ directions[:, 0]) * np.sqrt(np.diag(whole))
    lost = loadings > 0.1 * loadings.max()
    note = (
        "Seasonal patterns differ by entity. They were not removed, since nothing would be left of "
        f"{panel.sample.named(lost)}."
    )
    return replace(panel, sample=replace(panel.sample, notes=[*panel.sample.notes, note]))


def _repeats(panel: Panel, cycle: int) -> bool:
    """Say whether the panel sees several seasons, each at least twice for a typical entity."""
    assert panel.rows.index.steps is not None
    count = len(np.unique(panel.rows.index.steps % cycle))
    return count > 1 and panel.sample.entity_info["mean"] >= 2 * count
