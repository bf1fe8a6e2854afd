"""The treatment column of a policy study, and the dates of adoption that it shows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import DroppedDataWarning
from ..linalg.grids import Array
from ..messages import number_of, some, warn
from ..panel.notes import about_calendar
from ..panel.rows import Rows
from ..panel.table import Selection, Table


@dataclass(frozen=True)
class Treatment:
    """The ``treatment`` argument. It puts on the grid itself, the event time, and any traits."""

    column: Any

    def read(self, rows: Rows) -> dict[str, Array]:
        return {"treatment": as_dummy(rows.align_one(self.column, "treatment"))}

    def complete(self, table: Table, everything: Rows, rows: Rows, selection: Selection) -> None:
        kept = np.searchsorted(rows.positions, table.rows.positions)
        table.beside["event time"] = event_times(everything, rows, self.column)[kept]
        table.auxiliary, table.treatment = (
            ["treatment", "event time"],
            rows.column_name(self.column),
        )
        table.notes += _about_missing(rows, table.lacking["treatment"])
        if not (table.formula and table.formula.shifts):
            table.notes += about_calendar(everything.index)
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


def _about_missing(rows: Rows, flags: Array) -> list[str]:
    """Warn of rows that are lost only because their treatment is missing."""
    if not flags.any():
        return []
    message = (
        f"The treatment is missing in {number_of(flags.sum(), 'row')}, now dropped: "
        f"{rows.index.describe(np.flatnonzero(flags))}. If they are untreated, use .fillna(0)."
    )
    return [warn(message, DroppedDataWarning)]


def event_times(everything: Rows, rows: Rows, treatment: Any) -> Array:
    """Return, for each of the selected `rows`, the periods since its entity's first treatment.

    The date is read from all the rows of the frame. It is known only if the entity is seen
    untreated in the period just before; otherwise, and if it is never treated, the result is NaN.
    """
    rows.index.check_ordered("A treatment effect")
    fits_all = np.ndim(treatment) == 0 or isinstance(treatment, pd.Series | pd.DataFrame)
    # Where a cell has several rows, those outside the subset are other people, or another of some
    # stacked panels, and may have adopted at another date.
    if everything.index.has_duplicates or not (fits_all or len(treatment) > len(rows)):
        everything = rows
    index, values = everything.index, _as_numbers(everything.align_one(treatment, "treatment"))
    assert index.steps is not None
    first = np.full(index.shape[0], index.shape[1])
    np.minimum.at(first, index.entity[values > 0], index.period[values > 0])
    is_eve = (values == 0) & (index.period == first[index.entity] - 1)
    dated = np.bincount(index.entity, is_eve) > 0
    adoption = np.where(dated, np.append(index.steps, np.nan)[first], np.nan)
    since = index.steps[index.period] - adoption[index.entity]
    return since[np.searchsorted(everything.positions, rows.positions)]


def _as_numbers(series: pd.Series) -> Array:
    """Read numbers, flags, and numbers stored as text; anything else becomes NaN."""
    if not (isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf"):
        series = pd.to_numeric(series.astype(object), errors="coerce")
    return series.to_numpy(float, na_value=np.nan)
