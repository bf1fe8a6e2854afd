"""Mean effects by periods since adoption, and by periods since an exit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..linalg.grids import Array
from .absorbed import identified
from .means import Averager
from .timeline import Part, Timeline


@dataclass(frozen=True)
class Window:
    """The event times to show.

    Attributes
    ----------
    bin : bool
        Whether the two ends also hold everything beyond them.
    balance : (float, float) or None
        If given, only the entities that are seen in all these event times count.
    """

    first: float
    last: float = np.inf
    bin: bool = False
    balance: tuple[float, float] | None = None


@dataclass(frozen=True)
class EventStudy:
    """Mean effects, a row for each group and event time.

    Attributes
    ----------
    counts, masses : ndarray
        The number of cells behind each, and the sum of their weights.
    dfs : ndarray
        The degrees of freedom of each one's error.
    """

    groups: Array
    times: Array
    values: Array
    cov: Array
    counts: Array
    masses: Array
    dfs: Array

    @property
    def df(self) -> float:
        """The degrees of freedom of a joint test."""
        return float(self.dfs.min())

    def merged(self, keys: Array) -> EventStudy:
        """Average the rows that share a key by their masses, in the order of the keys."""
        _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
        members = np.equal.outer(np.arange(len(first)), numbers)
        masses = members @ self.masses
        shares = members * self.masses / masses[:, None]
        return replace(
            self,
            groups=self.groups[first],
            times=self.times[first],
            values=shares @ self.values,
            cov=shares @ self.cov @ shares.T,
            counts=members @ self.counts,
            masses=masses,
            dfs=1 / (shares @ (1 / self.dfs)),
        )

    def mean(self) -> EventStudy:
        """Average all rows."""
        return self.merged(np.zeros(len(self.times)))


# A fit, the cells that it contributes, and each cell's place in time.
_Source = tuple[Averager, Array, Array]


def event_study(
    timeline: Timeline, window: Window, groups: Array | None = None
) -> EventStudy | None:
    """Return the means in a window of event times; None if it holds no cell.

    `groups` numbers each cell's subgroup from zero, and is −1 where it has none.
    """
    main, reach = timeline.main, -np.inf if window.bin and window.first < 0 else window.first
    held_out = [
        timeline.far_leads if reach < timeline.first_near_lead else None,
        timeline.near_leads if reach <= timeline.base_period else None,
    ]
    sources = [(fit, fit.fit.cells.treated, fit.fit.cells.event_time) for fit in held_out if fit]
    cells = main.fit.cells
    imputed = cells.treated | (cells.anticipating & identified(main.fit.estimate.problem, cells))
    sources.append((main, imputed & cells.ever_treated[:, None], cells.event_time))
    return _study(timeline, sources, window, groups)


def exit_study(timeline: Timeline, window: Window) -> EventStudy | None:
    """Return the means by periods since an exit, of which the first untreated one is 0."""
    if (fit := timeline.after_exits) is None:
        return None
    cells = fit.fit.cells
    imputed = (cells.exit_time >= 0) & identified(fit.fit.estimate.problem, cells)
    return _study(timeline, [(fit, imputed & cells.ever_treated[:, None], cells.exit_time)], window)


def _study(
    timeline: Timeline, sources: list[_Source], window: Window, groups: Array | None = None
) -> EventStudy | None:
    entities = _balanced(sources, window, len(timeline.main.fit.grid))
    n_groups, parts = 1 if groups is None else int(groups.max()) + 1, list[Part]()
    for averager, chosen, times in sources:
        if window.bin:
            times = times.clip(window.first if window.first < 0 else None, window.last)
        chosen = chosen & (times >= window.first) & (times <= window.last)
        chosen &= entities[averager.fit.estimate.problem.data.entities, None]
        labels = times * n_groups
        if groups is not None:
            own = averager.on_own_cells(groups)
            averager, chosen, labels = averager.for_groups(own), chosen & (own >= 0), labels + own
        if chosen.any():
            parts.append((averager, averager(labels, chosen)))
    if not parts:
        return None
    labels, values, counts, masses, dfs = (
        np.concatenate([getattr(means, name) for _, means in parts])
        for name in ("labels", "values", "counts", "masses", "dfs")
    )
    times, numbers = np.divmod(labels.astype(int), n_groups)
    study = EventStudy(numbers, times, values, timeline.covariance(parts), counts, masses, dfs)
    return study.merged(numbers * (np.ptp(times) + 1) + times)


def _balanced(sources: list[_Source], window: Window, n_entities: int) -> Array:
    """Flag the entities that have a cell at every event time of `window.balance` that any has."""
    if window.balance is None:
        return np.ones(n_entities, dtype=bool)
    (first, last), counts, found = window.balance, np.zeros(n_entities), []
    for averager, chosen, times in sources:
        inside = chosen & (times >= first) & (times <= last)
        counts[averager.fit.estimate.problem.data.entities] += inside.sum(axis=1)
        found.append(np.unique(times[inside]))
    times = np.concatenate(found)
    return (counts == len(times)) & (times.max(initial=-np.inf) >= last)
