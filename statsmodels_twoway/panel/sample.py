"""What a summary says about the data."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from ..linalg.grids import Array
from ..messages import some_flagged
from .table import Table


@dataclass(frozen=True)
class Sample:
    """The names and counts of a fit; small enough to keep when the data is removed."""

    outcome: str
    regressors: list[str]
    terms: list[str]
    formula: str | None
    index_names: list[str]
    nobs: int
    n_missing: int
    weighted: bool
    entity_info: dict[str, float]
    time_info: dict[str, float]
    notes: list[str]
    calendar: str = ""
    absorbed: list[str] = field(default_factory=list)
    trend: int = 0
    endogenous: list[str] = field(default_factory=list)
    instruments: list[str] = field(default_factory=list)
    using_outcome: list[str] = field(default_factory=list)  # terms that read it in other periods
    traits: list[str] = field(default_factory=list)
    treatment: str | None = None  # the name of its column
    offsets: dict[str, str] = field(default_factory=dict)
    has_constant: bool = False  # whether the user wrote one, though the effects absorb it

    def named(self, flags: Array) -> str:
        """List the first few of the flagged regressors."""
        return some_flagged(self.regressors, flags)

    @property
    def labels(self) -> pd.Index:
        """The regressors' names, as an index that the caller may rename."""
        return self._labels.copy()

    @cached_property
    def _labels(self) -> pd.Index:
        return pd.Index(self.regressors)  # slow, for text


def describe(table: Table) -> Sample:
    index = table.rows.index
    entity, period = (
        np.divmod(index.distinct_cells, index.shape[1])
        if table.by_row
        else (index.entity, index.period)
    )
    regressors = [variable for variable in table.variables if variable.role != "instrument"]
    return Sample(
        outcome=table.outcome,
        regressors=[variable.name for variable in regressors],
        terms=[variable.term for variable in regressors],
        formula=None if table.formula is None else table.formula.text,
        index_names=[str(index.entities.name), str(index.periods.name)],
        nobs=len(table.rows),
        n_missing=table.n_missing,
        weighted="weights" in table.beside,
        entity_info=_counts(entity),
        time_info=_counts(period),
        notes=table.notes,
        calendar="unordered" if index.calendar is None else index.calendar.describe(),
        absorbed=table.absorbed,
        trend=table.trend,
        endogenous=[variable.name for variable in regressors if variable.role == "endogenous"],
        instruments=[variable.name for variable in table.variables[len(regressors) :]],
        using_outcome=[variable.name for variable in table.variables if variable.uses_outcome],
        traits=table.traits,
        treatment=table.treatment,
        offsets=table.offsets,
        has_constant=table.has_constant,
    )


def _counts(codes: Array) -> dict[str, float]:
    counts = np.bincount(codes)
    summary = [counts.mean(), np.median(counts), counts.max(), counts.min(), len(counts)]
    return dict(zip(["mean", "median", "max", "min", "total"], map(float, summary), strict=True))
