"""The cohorts of a policy study, with their donors' weights and placebos."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import TwoWayWarning
from ..linalg.grids import Array
from ..messages import counted, some, track, warn
from ..panel.layout import cell_constants
from ..panel.panel import Panel
from .assignment import Assignment
from .averages import Averager
from .estimator import TreatmentFit
from .forecast import Forecast
from .patterns import Patterns
from .time_covariance import TimeCovariance

_PERMUTATIONS = 999


def placebo_errors(averager: Averager, members: Array) -> Array:
    """Return the donors' errors had they been treated like the flagged entities, as a grid.

    A donor keeps only the history that most of those have. In the periods of that history its
    error is that of a forecast from the rest of it. Other cells, and other entities, have NaN.
    """
    fit = averager.fit
    donors = averager.fit.donors
    targets = fit.cells.treated[members].any(axis=0)
    history = ~targets & (fit.cells.untreated[members].mean(axis=0) >= 0.5)
    residuals = np.zeros(fit.grid.shape)
    residuals[donors.rows] = donors.residuals * (1 + 1 / donors.count)
    if found := fit.imputer.neighbours.get(int(fit.imputer.groups[members].min())):
        residuals[found.donors] = found.left_out(residuals)

    errors = np.full(fit.grid.shape, np.nan)
    n_free = donors.candidates.contrasts.free.shape[1]
    for fold in averager.folds:
        rows = donors.rows[fold.members]
        rows = rows[~members[rows] & ((fit.cells.untreated[rows] & history).sum(axis=1) >= n_free)]
        if len(rows):
            seen = fit.cells.untreated[rows] & history
            errors[rows] = forecast_errors(fold.covariance, residuals[rows], seen)
    return np.where(fit.cells.untreated & (targets | history), errors, np.nan)


def forecast_errors(covariance: TimeCovariance, residuals: Array, seen: Array) -> Array:
    """Return each cell less its forecast from the other seen cells of its row."""
    patterns = Patterns(seen)
    precision = covariance.precision
    forecast = Forecast.of(covariance, patterns)
    first = np.unique(patterns.numbers, return_index=True)[1]
    each = Forecast.of(covariance, Patterns(seen[first])).error_covariances
    unseen = [each.times(np.tile(row, (len(first), 1))) @ row for row in precision]
    diagonal = (np.diag(precision) - np.transpose(unseen))[patterns.numbers]  # that of Pᵢ
    diagonal = np.where(diagonal > 1e-9 * np.diag(precision), diagonal, np.nan)
    return np.where(seen, forecast.scores(residuals) / diagonal, forecast.errors(residuals))


def permutation_pvalue(averager: Averager, cohorts: list[Array]) -> tuple[float, float]:
    """Return the treated entities' mean effect less the donors', and its two-sided p-value.

    Each never-treated donor is given the dates of one treated entity. Under the null, and with
    adoption at random, its placebo effect and theirs are exchangeable.
    """
    fit = averager.fit
    treated = fit.cells.treated
    never = ~fit.cells.ever_treated
    sizes = np.array([members.sum() for members in cohorts])
    ranking = np.argsort((fit.grid**2).sum(axis=1), kind="stable")  # free of the labels
    assigned = np.random.default_rng(0).choice(len(sizes), len(ranking), p=sizes / sizes.sum())
    assigned = assigned[np.argsort(ranking)]
    theirs = []
    for number, members in enumerate(track(cohorts, "placebos")):
        errors = placebo_errors(averager, members)[never & (assigned == number)]
        errors = errors[:, treated[members].any(axis=0)]
        theirs.append(np.nanmean(errors[np.isfinite(errors).any(axis=1)], axis=1))
    own = (fit.gaps[0] * treated).sum(axis=1)[~never] / treated.sum(axis=1)[~never]
    pool = np.sort(np.concatenate([own, *theirs]))
    if len(pool) == len(own):
        raise ValueError(
            "The permutation test needs entities that are never treated, and seen both before and "
            "after an adoption. Use results.pvalues instead."
        )
    difference = own.mean() - np.concatenate(theirs).mean()
    own = own.mean() - pool.mean()
    pool = pool - pool.mean()
    if sizes.sum() == 1:
        return float(difference), float(np.mean(np.abs(pool) >= abs(own) * (1 - 1e-12)))
    rng = np.random.default_rng(0)
    draws = track(range(_PERMUTATIONS), "permutations")
    means = np.array([rng.choice(pool, sizes.sum(), replace=False).mean() for _ in draws])
    return float(difference), float((1 + np.sum(np.abs(means) >= abs(own))) / (1 + len(means)))


@dataclass(frozen=True)
class Cohorts:
    """The treated entities, by the period in which they adopt.

    Attributes
    ----------
    labels : Index
        Those periods.
    numbers : ndarray of int
        Each entity's position among them; −1 if it is never treated, or its date is unknown.
    undated : ndarray of bool
        The treated entities whose date is unknown.
    """

    panel: Panel
    labels: pd.Index
    numbers: Array
    undated: Array

    @classmethod
    def of(cls, panel: Panel, cells: Assignment) -> Cohorts:
        index = panel.rows.index
        assert index.calendar is not None
        adoption = np.fmax.reduce(index.steps - cells.event_time, axis=1)
        dated = cells.ever_treated & np.isfinite(adoption)
        numbers = np.full(len(adoption), -1)
        steps, numbers[dated] = np.unique(adoption[dated], return_inverse=True)
        labels = index.calendar.labels[np.searchsorted(index.calendar.steps, steps)]
        return cls(panel, labels.rename("cohort"), numbers, cells.ever_treated & ~dated)

    @property
    def note(self) -> str:
        """What to say of the entities whose date is unknown; empty if there are none."""
        if not self.undated.any():
            return ""
        return (
            "The date of adoption is unknown for "
            f"{counted(self.panel.labels(0)[self.undated])}, as the period "
            "before the first treated one is not in the data. Their effects count in the ATT, but "
            "are left out of event time."
        )

    @property
    def members(self) -> list[Array]:
        """Flags for the entities of each cohort, and last for the undated if there are any."""
        dated = [self.numbers == number for number in range(len(self.labels))]
        return [*dated, self.undated] if self.undated.any() else dated

    @property
    def names(self) -> pd.Index:
        """A label for each of the `members`."""
        unknown = pd.Index([*self.labels, "unknown"], name="cohort")
        return unknown if self.undated.any() else self.labels

    def named(self, cohort: Any) -> Array:
        """Flag the entities of one cohort."""
        (number,) = self.labels.get_indexer([cohort])
        if number < 0:
            raise ValueError(f"Unknown cohort {cohort!r}. Choose from {some(self.labels, 10)}.")
        return self.numbers == number

    def weights(self, fit: TreatmentFit, axis: int) -> pd.DataFrame:
        """Return each cohort's weights on the donors (axis 0) or on its own periods (axis 1)."""
        cells = fit.cells
        columns = []
        used = np.zeros(self.panel.shape[axis], dtype=bool)
        for members in track(self.members, "cohorts"):
            target = cells.treated * members[:, None] * self._cell_weights
            weights = -fit.imputer.cell_weights(target / target.sum())
            among = cells.untreated & (members[:, None] if axis else target.any(axis=0))
            columns.append((weights * among).sum(axis=1 - axis))
            used |= among.any(axis=1 - axis)
        return pd.DataFrame(np.transpose(columns), self.panel.labels(axis), self.names)[used]

    def placebos(self, averager: Averager, cohort: Any, history: bool) -> pd.Series:
        """See `TreatmentResults.placebos`."""
        treated = averager.fit.cells.treated
        cohorts = self.members if cohort is None else [self.named(cohort)]
        before = ~treated[np.any(cohorts, axis=0)].any(axis=0)
        total, mass = np.zeros((2, *treated.shape))
        for members in track(cohorts, "placebos"):
            shares = (treated * self._cell_weights)[members].sum(axis=0) + history * before
            errors = placebo_errors(averager, members)
            total += shares * np.nan_to_num(errors)
            mass += shares * np.isfinite(errors)
        index = pd.MultiIndex.from_product([self.panel.labels(0), self.panel.labels(1)])
        index = index[mass.ravel() > 0].remove_unused_levels()
        return pd.Series(total[mass > 0] / mass[mass > 0], index, name="placebo")

    @property
    def _cell_weights(self) -> Array | float:
        return 1.0 if self.panel.weights is None else self.panel.weights


def subgroups(cohorts: Cohorts, cells: Assignment, by: Any) -> tuple[Array, pd.Index]:
    """Return the number of each cell's subgroup, or −1 if it has none, and the subgroups' labels.

    See `TreatmentResults.aggregate` for `by`.
    """
    panel = cohorts.panel
    index = cohorts.panel.rows.index
    in_cohort = np.where(cells.ever_treated, cohorts.numbers % len(cohorts.names), -1)
    built_in = {
        "cohort": (in_cohort[index.entity], cohorts.names),
        "entity": (index.entity, index.entities),
        "time": (index.period, index.periods),
    }
    name = "cohort" if by is None else by if isinstance(by, str) else None
    is_column = by is not None and name in panel.rows.frame.columns
    if name in built_in and not is_column:
        codes, labels = built_in[name]
    else:
        series = panel.rows.align_one(by, "by")
        codes, labels = pd.factorize(series, sort=True)
        labels = pd.Index(labels, name=series.name)
        if (lacking := np.flatnonzero((codes < 0) & cells.treated.take(index.cells))).size:
            raise ValueError(
                f"by is missing in treated rows: {index.describe(lacking)}. Fill it in."
            )
        if name == "cohort":
            message = "Used the data's column 'cohort'. For the dates of adoption, leave out by."
            warn(message, TwoWayWarning)
    groups = cell_constants(panel.rows, codes + 1, "by") - 1
    # What stays the same during treatment, such as a dose, describes the entity before it too.
    own = np.where(cells.treated, groups, -1).max(axis=1, keepdims=True)
    if name != "time" and (groups == own)[cells.treated].all():
        groups = np.where(cells.ever_treated[:, None] & (cells.event_time < 0), own, groups)
    return groups, labels
