"""The treatment column of a policy study, and the dates of adoption that it shows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import DroppedDataWarning
from ..linalg.grids import Array
from ..messages import number_of, some, warn
from .rows import Rows


def read_treatment(rows: Rows, treatment: Any) -> Array:
    """Return 0, 1 or NaN for each row."""
    return as_dummy(rows.align_one(treatment, "treatment"))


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


def about_missing(rows: Rows, flags: Array) -> list[str]:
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
