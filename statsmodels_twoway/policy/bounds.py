"""Intervals that allow a bounded violation of the model, after Rambachan and Roth (2023).

Let δₜ be the bias at event time t, less that in the base period, which is the last before adoption.
Their restriction on relative magnitudes says that after the base period, δ changes from one period
to the next by at most M times its largest change before. With Δₛ those earlier changes, the effect
lies within θ ± M · lever · maxₛ |Δₛ|. Here θ is the mean effect less the gap in the base period,
and the lever is the treated cells' mean number of periods since then.

Each end is the extreme of the linear forms θ ± M · lever · Δₛ. The union of their usual intervals
therefore covers it, whichever change is truly the largest.

References
----------
Rambachan and Roth (2023), A more credible approach to parallel trends, Review of Economic Studies.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import brentq

from ..linalg.grids import Array
from .means import Averager, Means
from .timeline import Timeline


@dataclass(frozen=True)
class RelativeMagnitudes:
    """The estimates of θ and then of each Δₛ, with their covariance and its degrees of freedom."""

    values: Array
    cov: Array
    lever: float
    df: float

    @classmethod
    def of(cls, timeline: Timeline, leads: int) -> RelativeMagnitudes | None:
        """Use the changes among so many leads; None if no period can be held out.

        Every difference is taken within entities, so that none comes from who is observed.
        """
        anchored, near, base = timeline.anchored, timeline.near_leads, timeline.base_period
        if anchored is None or near is None:
            return None
        cells, times = anchored.fit.cells.treated, anchored.fit.cells.event_time
        is_base = cells & (times == base)
        later = cells & (times >= 0) & is_base.any(axis=1, keepdims=True)
        if not later.any():
            return None
        bases = np.broadcast_to(is_base.argmax(axis=1)[:, None], later.shape)
        effect = _differences(anchored, np.zeros(later.shape), later, bases)
        lever = effect.weights.maximum(0) @ np.nan_to_num(times - base).ravel()

        first = base + 1 - leads
        fits = [near, timeline.far_leads if first < timeline.first_near_lead else None]
        found = [(fit, _changes(fit, first)) for fit in fits if fit is not None]
        parts = [(fit, means) for fit, means in found if means is not None]
        if not parts:  # a single lead is itself the change from the history before it
            held_out, times = near.fit.cells.treated, near.fit.cells.event_time
            parts = [(near, near(times, held_out & (times == np.nanmax(times[held_out]))))]
        parts.insert(0, (anchored, effect))
        values = np.concatenate([means.values for _, means in parts])
        return cls(values, timeline.covariance(parts), lever.item(), effect.df)

    def interval(self, magnitude: float, critical: float) -> tuple[float, float]:
        """Return the interval at M = `magnitude`."""
        effect, *changes = np.eye(len(self.values))
        forms = effect + magnitude * self.lever * np.vstack([changes, np.negative(changes)])
        centres = forms @ self.values
        margins = critical * np.sqrt(np.einsum("fj,jk,fk->f", forms, self.cov, forms).clip(0))
        return float((centres - margins).min()), float((centres + margins).max())

    def breakdown(self, critical: float) -> float:
        """Return the least M at which the interval holds zero."""

        def distance(magnitude: float) -> float:
            lower, upper = self.interval(magnitude, critical)
            return max(lower, -upper)

        if distance(0.0) <= 0:
            return 0.0
        enough = next((m for m in 4.0 ** np.arange(30) if distance(m) < 0), None)
        return np.inf if enough is None else float(brentq(distance, 0.0, enough))


def _changes(averager: Averager, first: int) -> Means | None:
    """Return the mean change between adjacent held-out leads, from the event time `first` on."""
    cells, times = averager.fit.cells.treated, averager.fit.cells.event_time
    cells, chosen = cells & (times >= first), np.zeros(cells.shape, dtype=bool)
    chosen[:, 1:] = cells[:, 1:] & cells[:, :-1] & (np.abs(np.diff(times, axis=1)) == 1)
    before = np.broadcast_to(np.arange(cells.shape[1]) - 1, cells.shape)
    return _differences(averager, times, chosen, before) if chosen.any() else None


def _differences(averager: Averager, labels: Array, chosen: Array, bases: Array) -> Means:
    """Average, by label, each `chosen` cell less the same entity's cell in the period `bases`."""
    weights, n_periods = averager.shares(labels, chosen).tocoo(), chosen.shape[1]
    others = weights.col - weights.col % n_periods + bases.flat[weights.col]
    subtracted = sparse.csr_array((weights.data, (weights.row, others)), weights.shape)
    return averager.sums(sparse.csr_array(weights - subtracted))
