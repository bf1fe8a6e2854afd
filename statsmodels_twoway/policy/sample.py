"""The treatment column, and the rows and covariates that a policy study can use."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import DroppedDataWarning
from ..linalg.grids import Array, cross_products
from ..linalg.regressions import number_rows
from ..messages import counted, number_of, some, warn
from ..models.poisson_sample import Offsets
from ..moment.absorbed_fit import linked
from ..panel.checks import usable_variables
from ..panel.lags import since_exit
from ..panel.notes import about_calendar
from ..panel.panel import Panel
from ..panel.rows import Rows
from ..panel.table import Selection, Table
from .assignment import (
    Assignment,
    TreatmentSettings,
    fit_on,
    has_shared_effects,
    identified,
    least_untreated,
    supported,
)
from .estimator import untreated_part

SMALLEST = 2  # entities, and periods
MOST_PERIODS = 3000
MOST_ENTRIES = 500_000_000


@dataclass(frozen=True)
class Treatment:
    """The ``treatment`` argument. It puts on the grid itself, the event time, and any traits."""

    column: Any
    offsets: Offsets | None = None

    def read(self, rows: Rows) -> dict[str, Array]:
        found = {"treatment": as_dummy(rows.align_one(self.column, "treatment"))}
        return found | (self.offsets.read(rows) if self.offsets else {})

    def complete(self, table: Table, everything: Rows, rows: Rows, selection: Selection) -> None:
        kept = np.searchsorted(rows.positions, table.rows.positions)
        dates = event_dates(everything, rows, self.column, selection.weights)
        table.beside["event time"], table.beside["exit time"] = dates[:, kept]
        table.auxiliary = ["treatment", "event time", "exit time"]
        table.treatment = rows.column_name(self.column)
        table.notes += _about_missing(table, rows, table.lacking["treatment"])
        if not (table.formula and table.formula.shifts):
            table.notes += about_calendar(everything.index)
        if self.offsets:
            self.offsets.complete(table, everything, rows, selection)
        if not selection.drop_absorbed:
            _set_traits_aside(table)


def _set_traits_aside(table: Table) -> None:
    """Move the covariates that differ between entities, but not over time, to `Table.traits`."""
    entity = table.rows.index.entity
    one_row = np.zeros(entity.max() + 1, dtype=int)
    one_row[entity] = np.arange(len(entity))
    covariates = table.values[1:]
    changes = np.abs(covariates - covariates[:, one_row[entity]]).max(axis=1)
    fixed = changes < 1e-10 * np.ptp(covariates, axis=1)
    table.traits = [name for name, flag in zip(table.names[1:], fixed, strict=True) if flag]
    keys = [f"trait {name}" for name in table.traits]
    table.beside |= dict(zip(keys, covariates[fixed][:, one_row[entity]], strict=True))
    table.auxiliary += keys
    table.keep_variables(~fixed)


def as_dummy(series: pd.Series) -> Array:
    """Return a treatment column as 0, 1 or NaN, and refuse any other value."""
    values = _as_numbers(series)
    odd = series.notna().to_numpy() & ~np.isin(values, [0, 1])
    if not odd.any():
        return values
    fix = "Make it a dummy for the treated cells; for a dose, use twf.twoway."
    if series.nunique() <= 2 and np.isnan(values[odd]).all():
        fix = (
            "If those are value labels, name the treated one, as in treatment=data"
            f"[{series.name!r}] == {series.dropna().unique()[-1]!r}."
        )
    elif ((values[odd] > 0) & (values[odd] < 1)).all():
        fix = (
            "If that is the treated share of the period of adoption, count the period as treated "
            "with treatment=(d > 0), or leave it out with subset=d.isin([0, 1]). For a dose, use "
            "twf.twoway."
        )
    raise ValueError(
        f"The treatment {series.name!r} must be 0 or 1, but holds {some(series[odd].unique())}. "
        f"{fix}"
    )


def _about_missing(table: Table, rows: Rows, flags: Array) -> list[str]:
    """Warn of rows that are lost only because their treatment is missing."""
    if not flags.any():
        return []
    ever_treated = np.bincount(table.rows.index.entity, table.beside["treatment"]) > 0
    lost = rows.index.entities[np.unique(rows.index.entity[flags])].difference(
        table.rows.index.entities
    )
    if ever_treated.all() and len(lost):
        raise ValueError(
            f"The treatment is missing in every row of {counted(lost)}, and all others are "
            "treated. If those are the controls, use .fillna(0); if not, leave them out with "
            "subset=."
        )
    message = (
        f"The treatment is missing in {number_of(flags.sum(), 'row')}, now dropped: "
        f"{rows.index.describe(np.flatnonzero(flags))}. If they are untreated, use .fillna(0)."
    )
    return [warn(message, DroppedDataWarning)]


def event_dates(everything: Rows, rows: Rows, treatment: Any, weights: Any) -> Array:
    """Return, for each of the selected `rows`, its event time and its exit time.

    Both are read from the treatment column, also in rows that lack other data. Among the rows of a
    cell, only those with weight count. Event time
    counts from an entity's first treatment, if it is seen untreated in the period just before.
    Exit time counts from the first untreated period after a treated one. Elsewhere they are NaN.
    """
    rows.index.check_ordered("A treatment effect")
    fits_all = np.ndim(treatment) == 0 or isinstance(treatment, pd.Series | pd.DataFrame)
    # Where a cell has several rows, those outside the subset are other people, or another of some
    # stacked panels, and may have adopted at another date.
    if everything.index.has_duplicates or not (fits_all or len(treatment) > len(rows)):
        everything = rows
    index = everything.index
    assert index.steps is not None
    own = np.searchsorted(everything.positions, rows.positions)
    values = _as_numbers(everything.align_one(treatment, "treatment")).copy()
    if weights is not None and index.has_duplicates:
        values[own[_as_numbers(rows.align_one(weights, "weights")) == 0]] = np.nan

    treated, untreated = np.zeros((2, *index.shape), dtype=bool)
    treated.flat[index.cells[values > 0]] = True
    untreated.flat[index.cells[values == 0]] = True
    first = treated.argmax(axis=1)
    is_dated = (first > 0) & untreated[np.arange(len(first)), first - 1]
    event_time = index.steps - np.where(is_dated, index.steps[first], np.nan)[:, None]
    exit_time = since_exit(treated, untreated & ~treated, index.steps)
    return np.array([event_time.take(index.cells[own]), exit_time.take(index.cells[own])])


def _as_numbers(series: pd.Series) -> Array:
    """Read numbers, flags, and numbers stored as text; anything else becomes NaN."""
    if not (isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf"):
        series = pd.to_numeric(series.astype(object), errors="coerce")
    return series.to_numpy(float, na_value=np.nan)


def with_imputable_cells(panel: Panel, settings: TreatmentSettings) -> Panel:
    """Drop the rows whose untreated outcome cannot be learnt, and say so."""
    cells = Assignment.of(panel.problem, settings)
    if not cells.treated.any():
        raise ValueError("The treatment is 0 in every row that is used. Check it, and subset.")
    _check_size(cells.untreated)
    if settings.anticipation and cells.history.any() and not cells.anticipating.any():
        raise ValueError(
            f"anticipation={settings.anticipation} sets nothing aside: it counts steps of the "
            "calendar, and the last untreated cells are "
            f"{-cells.event_time[cells.history].max():.0f} steps before adoption. Raise it, or "
            "number the periods 1, 2, 3, ..."
        )
    least = least_untreated(settings.rank, panel.sample.trend)
    entities, periods = supported(cells.untreated, least)
    if entities.all() and periods.all():
        kept = cells.untreated | identified(panel.problem, cells)
        cause = (
            "No chain of untreated cells links the entity to the period"
            + (
                ", given the absorbed effects, trends and traits"
                if _has_more_effects(panel)
                else ""
            )
            + ", so nothing tells the effect from what the untreated would have done."
        )
        lost = np.flatnonzero(~kept.take(panel.rows.index.cells))
        dropped = f"{number_of(len(lost), 'treated cell')}: {panel.rows.index.describe(lost)}"
    else:
        kept = np.outer(entities, periods)
        cause = f"An entity needs at least {least[0]}, and a period at least {least[1]}."
        dropped = (
            f"{counted(panel.labels(0)[~entities], panel.labels(1)[~periods])}, holding "
            f"{number_of((cells.treated & ~kept).sum(), 'treated cell')}, with too few "
            "untreated cells"
        )
    if not (cells.treated & kept).any():
        raise ValueError(_nothing_to_impute(cells, settings, cause))
    if (flags := kept.take(panel.rows.index.cells)).all():
        return panel
    table = panel.to_table()
    table.keep_rows(flags)
    table.notes.append(warn(f"Dropped {dropped}. {cause}", DroppedDataWarning))
    return with_imputable_cells(Panel.of(table, "twoway", True, SMALLEST), settings)


def _check_size(untreated: Array) -> None:
    """Refuse a study whose matrices over time would not fit into memory."""
    if untreated.shape[1] > MOST_PERIODS:
        raise ValueError(
            f"A policy study may have {MOST_PERIODS:,} periods, not {untreated.shape[1]:,}: its "
            "memory grows with their square, and its time with their cube. Average them into "
            "longer ones, or keep those around the adoptions with subset=."
        )
    entries = int(((~untreated[number_rows(untreated)[0]]).sum(axis=1) ** 2).sum())
    if entries > MOST_ENTRIES:
        raise ValueError(
            "A policy study keeps a matrix over the missing and treated periods of each distinct "
            f"pattern of them. Here those have {entries:,} entries, and the limit is "
            f"{MOST_ENTRIES:,}. Average the periods into longer ones, or keep fewer with subset=."
        )


def _nothing_to_impute(cells: Assignment, settings: TreatmentSettings, cause: str) -> str:
    if not (cells.untreated & cells.ever_treated[:, None]).any():
        fix = "It must be 1 only from adoption on, as treated * post is."
        if np.isfinite(cells.exit_time).any() or cells.anticipating.any():
            fix = "Lower anticipation or carryover, which set the rest aside."
        return (
            "No treated entity has an untreated period: each is always treated, so its effect "
            f"cannot be told from its level. {fix}"
        )
    fix = "Add entities that are untreated both before and after an adoption."
    if settings.rank != 0 and (cells.treated & linked(cells.untreated)).any():
        fix = "With so few, pass heterogeneity='additive', which needs one in each period."
    return f"Too few untreated cells to impute any treated one. {cause} {fix}"


def with_usable_covariates(panel: Panel, settings: TreatmentSettings, drop: bool) -> Panel:
    """Refuse, or `drop`, the covariates that the effects explain among the untreated cells."""
    if not panel.sample.regressors:
        return panel
    table = panel.to_table()
    within = _within_untreated(panel, settings)
    where = ", as far as the untreated cells show (it must vary among the untreated)"
    gram = cross_products(within)
    if (deviations := panel.within_cells) is not None:
        gram += deviations.weighted(Assignment.of(panel.problem, settings).untreated).gram[1:, 1:]
    usable = usable_variables(table, gram, drop, where)
    if usable.all():
        return panel
    table.keep_variables(usable)
    return Panel.of(table, "twoway", drop, SMALLEST)


def _within_untreated(panel: Panel, settings: TreatmentSettings) -> Array:
    problem = panel.problem
    cells = Assignment.of(problem, settings)
    if has_shared_effects(problem):
        fit = fit_on(problem, cells.untreated)
        return np.array([fit.residuals(grid) for grid in problem.data.x]) * cells.untreated
    controls = untreated_part(problem, problem.data.values, cells)
    return controls.within(controls.data.x) * cells.untreated


def _has_more_effects(panel: Panel) -> bool:
    return panel.absorbed is not None or bool(panel.sample.traits)
