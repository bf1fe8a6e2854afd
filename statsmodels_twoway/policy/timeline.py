"""Effects by periods since adoption or exit, and the bounds that rest on them.

Which cells a fit holds out depends on the data alone, never on what is displayed.

Intervals that allow a bounded violation of the model, after Rambachan and Roth (2023).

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

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.optimize import brentq

from ..linalg.grids import Array, whitener
from ..moment.absorbed_fit import free_terms
from ..moment.data import Problem
from ..results.saving import saveable
from ..tuning import POLICY
from .assignment import TreatmentSettings, identified, least_untreated
from .averages import Averager, Means
from .estimator import NothingToImputeError, fit_treatment

# Means of one fit's cells.
Part = tuple[Averager, Means]


@dataclass(frozen=True)
class Timeline:
    """The main fit, and its refits. Each of those is None if it can impute nothing."""

    main: Averager
    settings: TreatmentSettings

    @property
    def base_period(self) -> int:
        """The last event time that the treatment cannot have reached."""
        return -1 - self.settings.anticipation

    @property
    def first_near_lead(self) -> int:
        """The first event time that `near_leads` holds out."""
        return self.base_period + 1 - POLICY.held_out_leads

    @cached_property
    def near_leads(self) -> Averager | None:
        """The last periods before adoption, forecast together from the history before them."""
        return self._refit(self._before_adoption(self._last_of_history(self.first_near_lead)))

    @cached_property
    def far_leads(self) -> Averager | None:
        """All earlier periods, imputed backwards in time from those last ones."""
        cells = self.main.fit.cells
        problem = self._before_adoption(cells.history & (cells.event_time < self.first_near_lead))
        backwards = problem.take(np.arange(problem.data.shape[1])[::-1], 1)
        return self._refit(replace(backwards, steps=backwards.steps[0] - backwards.steps))

    @cached_property
    def anchored(self) -> Averager | None:
        """The treated cells and the base period, forecast together."""
        base = self._last_of_history(self.base_period)
        fit = self.main.fit
        mask = fit.cells.untreated | fit.cells.treated
        return self._refit(_pretending(fit.estimate.problem, fit.cells.treated | base, mask))

    @cached_property
    def after_exits(self) -> Averager | None:
        """The fit in which no period after an exit serves as a control."""
        if np.isinf(self.settings.carryover):
            return self.main
        settings = replace(self.settings, carryover=np.inf)
        return self._refit(self.main.fit.estimate.problem, settings)

    def holding_out(self, times: Sequence[int]) -> Averager | None:
        """Return the fit that imputes these event times from the rest of the history."""
        cells = self.main.fit.cells
        return self._refit(self._before_adoption(cells.history & np.isin(cells.event_time, times)))

    def _last_of_history(self, first: int) -> Array:
        """Flag the history from an event time on, but never over half of an entity's."""
        fit = self.main.fit
        degree = free_terms(fit.estimate.problem).shape[1] - 1
        history = fit.cells.history
        least = least_untreated(self.settings.rank, degree)[0]
        kept = np.maximum((history.sum(axis=1, keepdims=True) + 1) // 2, least)
        return history & (fit.cells.event_time >= first) & (history.cumsum(axis=1) > kept)

    def _before_adoption(self, pretended: Array) -> Problem:
        fit = self.main.fit
        mask = fit.cells.untreated & ~(fit.cells.event_time >= 0)
        return _pretending(fit.estimate.problem, pretended, mask)

    def _refit(
        self, problem: Problem, settings: TreatmentSettings | None = None
    ) -> Averager | None:
        main = self.main
        settings = settings or replace(self.settings, anticipation=0, carryover=0)
        try:
            fit = fit_treatment(problem, settings, main.fit)
        except NothingToImputeError:
            return None
        folds = main.folds if fit.donors.forecast is main.fit.donors.forecast else None
        averager = Averager.of(fit, main.clusters, main.params_cov, main.counts_spread, folds)
        if main.cell_variances is None:
            return averager
        return replace(averager, cell_variances=averager.on_own_cells(main.cell_variances))

    def covariance(self, parts: Sequence[Part]) -> Array:
        """Return the joint covariance of means from several fits, which share their noise."""
        blocks = [means.spread.matrix for _, means in parts]
        ends = np.cumsum([0, *map(len, blocks)])
        cross = np.zeros((ends[-1],) * 2)
        for first, second in combinations(range(len(parts)), 2):
            rows, columns = (slice(*ends[at : at + 2]) for at in (first, second))
            cross[rows, columns] = self._cross_covariance(parts[first], parts[second])
        cross += cross.T
        # Each block has allowances of its own, so the correlations between them could reach one.
        whiten = block_diag(*(whitener(block, 1e-10) for block in blocks))
        strongest = -np.linalg.eigvalsh(whiten @ cross @ whiten.T)[0]
        return block_diag(*blocks) + cross / max(strongest / POLICY.most_correlation, 1.0)

    def _cross_covariance(self, first: Part, second: Part) -> Array:
        """Return the covariance of two fits' means.

        Both are linear in the data. So one mean's covariance with every cell, put through the other
        imputation, is its covariance with the other means.
        """
        if len(first[1].values) > len(second[1].values):
            return self._cross_covariance(second, first).T
        (own, means) = first
        (other, theirs) = second
        main = self.main
        matrix = main.fit.imputer.forecast.covariance.matrix
        data = own.fit.estimate.problem.data
        noise = matrix @ main.placebos.spread @ matrix
        rows = []
        for number in range(len(means.values)):
            weights = np.zeros(main.fit.grid.shape)
            on_gaps = means.weights[[number]].toarray()
            on_cells = own.fit.imputer.cell_weights(on_gaps.reshape(data.shape))
            weights[np.ix_(data.entities, data.periods)] = on_cells
            if main.cell_variances is None:
                with_cells = main.placebos.scales[:, None] * weights @ noise
            else:
                with_cells = weights * main.cell_variances
            rows.append(
                theirs.weights @ other.fit.imputer.gaps(other.on_own_cells(with_cells)).ravel()
            )
        return np.array(rows) + means.slopes @ main.params_cov @ theirs.slopes.T


def _pretending(problem: Problem, treated: Array, mask: Array) -> Problem:
    """Return the study in which these cells are treated, and only those of the `mask` are seen."""
    assert problem.auxiliary is not None
    return replace(
        problem,
        data=replace(problem.data, values=problem.data.values * mask, mask=mask),
        weights=None if problem.weights is None else problem.weights * mask,
        absorbed=problem.absorbed and replace(problem.absorbed, mask=mask),
        auxiliary=np.concatenate([1.0 * treated[None], problem.auxiliary[1:]]),
    )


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


@saveable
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
    main = timeline.main
    reach = -np.inf if window.bin and window.first < 0 else window.first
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
    n_groups = 1 if groups is None else int(groups.max()) + 1
    parts = list[Part]()
    for averager, chosen, times in sources:
        if window.bin:
            times = times.clip(window.first if window.first < 0 else None, window.last)
        chosen = chosen & (times >= window.first) & (times <= window.last)
        chosen &= entities[averager.fit.estimate.problem.data.entities, None]
        labels = times * n_groups
        if groups is not None:
            own = averager.on_own_cells(groups)
            averager = averager.for_groups(own)
            chosen = chosen & (own >= 0)
            labels = labels + own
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
    (first, last) = window.balance
    counts = np.zeros(n_entities)
    found = []
    for averager, chosen, times in sources:
        inside = chosen & (times >= first) & (times <= last)
        counts[averager.fit.estimate.problem.data.entities] += inside.sum(axis=1)
        found.append(np.unique(times[inside]))
    times = np.concatenate(found)
    return (counts == len(times)) & (times.max(initial=-np.inf) >= last)


@saveable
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
        anchored = timeline.anchored
        near = timeline.near_leads
        base = timeline.base_period
        if anchored is None or near is None:
            return None
        cells = anchored.fit.cells.treated
        times = anchored.fit.cells.event_time
        is_base = cells & (times == base)
        later = cells & (times >= 0) & is_base.any(axis=1, keepdims=True)
        if not later.any():
            return None
        bases = np.broadcast_to(is_base.argmax(axis=1)[:, None], later.shape)
        effect = _differences(anchored, np.zeros(later.shape), later, bases)
        shares = effect.weights.maximum(0)
        lever = shares @ np.nan_to_num(times - base).ravel() / shares.sum()

        parts = list(_changes_before_adoption(timeline, leads))
        if not parts:  # a single lead is itself the change from the history before it
            held_out = near.fit.cells.treated
            times = near.fit.cells.event_time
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
    own = np.where(cells, times, np.nan)
    left = np.full(times.shape, np.nan)
    left[:, 1:] = own[:, :-1]
    return np.where(np.abs(own - left) == 1, np.maximum(own, left), np.nan)


def _differences(averager: Averager, labels: Array, chosen: Array, bases: Array) -> Means:
    """Average, by label, each `chosen` cell less the same entity's cell in the period `bases`."""
    weights = averager.shares(labels, chosen).tocoo()
    n_periods = chosen.shape[1]
    others = weights.col - weights.col % n_periods + bases.flat[weights.col]
    subtracted = sparse.csr_array((weights.data, (weights.row, others)), weights.shape)
    return averager.sums(sparse.csr_array(weights - subtracted))
