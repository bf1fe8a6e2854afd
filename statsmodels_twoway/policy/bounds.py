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

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import brentq

from ..linalg.grids import Array
from .means import Averager, Means
from .timeline import Part, Timeline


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

        parts = list(_changes_before_adoption(timeline, leads))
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


def _changes_before_adoption(timeline: Timeline, leads: int) -> Iterator[Part]:
    """Yield every change from one of so many leads to the next.

    A change comes from the leads of the event study if one fit holds out both of its periods. Any
    other, as in a short history, comes from a fit that holds out just those two.
    """
    cells = timeline.main.fit.cells
    times = _later_times(cells.history, cells.event_time)
    wanted = set(times[times > timeline.base_period + 1 - leads].tolist())

    def fits() -> Iterator[Averager | None]:
        yield timeline.near_leads
        if wanted and min(wanted) < timeline.first_near_lead:
            yield timeline.far_leads
        for time in sorted(wanted):
            yield timeline.holding_out([time - 1, time])

    for averager in filter(None, fits()):
        times = _later_times(averager.fit.cells.treated, averager.fit.cells.event_time)
        if (chosen := np.isin(times, list(wanted))).any():
            before = np.broadcast_to(np.arange(times.shape[1]) - 1, times.shape)
            wanted -= set(times[chosen].tolist())
            yield averager, _differences(averager, times, chosen, before)


def _later_times(cells: Array, times: Array) -> Array:
    """Where a cell and the one to its left are adjacent `cells`, return their later event time."""
    own, left = (np.where(cells, times, np.nan), np.full(times.shape, np.nan))
    left[:, 1:] = own[:, :-1]
    return np.where(np.abs(own - left) == 1, np.maximum(own, left), np.nan)


def _differences(averager: Averager, labels: Array, chosen: Array, bases: Array) -> Means:
    """Average, by label, each `chosen` cell less the same entity's cell in the period `bases`."""
    weights, n_periods = averager.shares(labels, chosen).tocoo(), chosen.shape[1]
    others = weights.col - weights.col % n_periods + bases.flat[weights.col]
    subtracted = sparse.csr_array((weights.data, (weights.row, others)), weights.shape)
    return averager.sums(sparse.csr_array(weights - subtracted))
