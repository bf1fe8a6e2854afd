"""The model's variables as numbers, on the usable rows, from a formula or from pandas objects."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._messages import check_choice, some, warn
from ..exceptions import DroppedDataWarning, IdentificationWarning, PanelStructureWarning
from .columns import numbers
from .formula import Formula, is_complete
from .index import as_frame
from .rows import Rows
from .terms import Terms

LAGGED_OUTCOME = (
    "A lagged outcome is among the regressors. The method needs strictly exogenous regressors, "
    "so expect a bias of order (degrees of freedom)/T. Drop the lag or use a dynamic estimator."
)


@dataclass(frozen=True)
class FormulaInput:
    """What `from_formula` was given."""

    formula: str
    data: Any
    index: Any
    scope: Mapping[str, Any]


@dataclass
class Table:
    """The outcome and the regressors, each a row of `values`, on the selected rows."""

    rows: Rows
    values: Array
    names: list[str]
    terms: list[str]
    weights: Array | None
    formula: Formula | None = None
    n_missing: int = 0
    notes: list[str] = field(default_factory=list)

    def keep_rows(self, flags: Array) -> None:
        if not flags.all():
            self.rows, self.values = self.rows.keep(flags), self.values[:, flags]
            self.weights = None if self.weights is None else self.weights[flags]

    def keep_regressors(self, flags: Array) -> None:
        if not flags.all():
            self.values = self.values[np.append(True, flags)]
            self.names = [self.names[0], *np.array(self.names[1:], dtype=object)[flags]]
            self.terms = list(np.array(self.terms, dtype=object)[flags])


def read_table(
    endog: Any, exog: Any, *, weights: Any, subset: Any, missing: str, keep_intercept: bool
) -> Table:
    """Select the rows, evaluate the variables and check that they are finite."""
    check_choice("missing", missing, ["drop", "raise", "none"])
    formula = None
    if isinstance(endog, FormulaInput):
        rows = Rows.of(as_frame(endog.data), endog.index)
        formula = Formula(endog.formula, endog.scope, force_intercept=not keep_intercept)
        whole = rows.index
        columns = formula.read(rows.frame, lambda: whole)
    else:
        rows, columns = _join(endog, exog)
    notes = rows.index.warn_if_swapped()
    rows = rows.subset(subset)
    rows.index.check_unique()

    usable = rows.select(is_complete(columns, len(rows.frame)))
    row_weights = _weights(rows, weights)
    if row_weights is not None:
        usable = usable & ~np.isnan(row_weights)
    n_missing = int((~usable).sum())
    if n_missing and missing != "drop":
        _refuse_missing(rows, ~usable, "The data has missing values in")
    if row_weights is not None:
        if n_zero := int((row_weights[usable] == 0).sum()):
            notes.append(f"{n_zero} rows of weight zero were dropped.")
        usable = usable & (row_weights > 0)
        row_weights = row_weights[usable]
    rows = rows.keep(usable)
    _check_any_left(len(rows), columns)

    if formula is None:
        values = np.array([numbers(rows.select(part), "variable") for part in columns.values()])
        names = list(columns)
        terms = names[1:]
    else:
        values, names, terms = formula.fit(columns, rows.positions)
        if not np.isfinite(values).all():  # center() spreads one inf over all rows: find the source
            for series in columns.values():
                if series.dtype.kind == "f" and series.name in formula.column_names:
                    _refuse_infinite(rows, series.name, numbers(rows.select(series), "variable"))
        notes += _formula_notes(formula.terms, formula.column_names)
    table = Table(rows, values, names, terms, row_weights, formula, n_missing, notes)
    if not keep_intercept:
        table.keep_regressors(~_is_intercept(table))
    if len(table.names) == 1:
        raise ValueError(
            "The model has no regressors; the effects absorb the intercept. Add at least one."
        )
    _check_finite(table, missing)
    return table


def _join(endog: Any, exog: Any) -> tuple[Rows, dict[str, pd.Series]]:
    """Line the regressors up with the outcome, by their labels."""
    if not all(isinstance(part, pd.Series | pd.DataFrame) for part in (endog, exog)):
        raise TypeError(
            "endog and exog must be pandas objects with an (entity, time) MultiIndex. "
            "For a formula, use from_formula."
        )
    outcome, regressors = as_named_frame(endog, "y"), as_named_frame(exog, "x")
    if outcome.shape[1] != 1:
        raise ValueError(f"The outcome must be one column, not {outcome.shape[1]}.")
    names = [*outcome.columns, *regressors.columns]
    if len(set(names)) < len(names):
        raise ValueError(f"The variables need distinct names, but are {some(names, 8)}.")
    rows = Rows.of(outcome)
    if not regressors.index.equals(outcome.index):
        Rows.of(regressors).index.check_unique()
        if len(regressors) != len(outcome) or not regressors.index.isin(outcome.index).all():
            raise ValueError(
                "endog and exog have different (entity, time) pairs in their index. "
                "Match them first: y, X = y.align(X, join='inner', axis=0)."
            )
    aligned = [outcome.iloc[:, 0], *rows.align(regressors, "exog")]
    return rows, dict(zip(names, aligned, strict=True))


def as_named_frame(values: pd.Series | pd.DataFrame, default: str) -> pd.DataFrame:
    """Return a frame whose columns have text for names."""
    if isinstance(values, pd.Series):
        values = values.to_frame(default if values.name is None else values.name)
    return values.set_axis([str(name) for name in values.columns], axis=1)


def _weights(rows: Rows, weights: Any) -> Array | None:
    if weights is None:
        return None
    columns = rows.align(weights, "weights")
    if len(columns) != 1:
        raise ValueError(f"weights must be one column, not {len(columns)}.")
    values = numbers(columns[0], "weight")
    if (bad := np.flatnonzero((values < 0) | np.isinf(values))).size:
        raise ValueError(
            f"The weights are negative or infinite in {bad.size} rows: {rows.index.describe(bad)}. "
            "Make them finite and at least zero."
        )
    return values


def _refuse_missing(rows: Rows, flags: Array, subject: str) -> None:
    raise ValueError(
        f"{subject} {flags.sum()} rows: {rows.index.describe(np.flatnonzero(flags))}. "
        "Fill them in, or pass missing='drop'."
    )


def _check_any_left(count: int, columns: dict[str, pd.Series]) -> None:
    if count == 0:
        empty = [str(series.name or "a lag") for series in columns.values() if series.isna().all()]
        cause = f"Every value of {some(empty)} is missing." if empty else "Check subset and lags."
        raise ValueError(f"No rows are left once subset and missing values are applied. {cause}")


def _formula_notes(terms: Terms, columns: list[str]) -> list[str]:
    notes = []
    if terms.crosses_entities:
        message = (
            "The formula uses .shift(), .diff() or .pct_change(), which cross from one entity to "
            "the next. Write lag(x) or diff(x) instead."
        )
        notes.append(warn(message, PanelStructureWarning))
    outcome = terms.outcome_names & {*columns, *terms.quoted}
    if outcome and any(outcome <= names for names in terms.shifted):
        notes.append(warn(LAGGED_OUTCOME, IdentificationWarning))
    return notes


def _is_intercept(table: Table) -> Array:
    named = [name.lower() in ("intercept", "const", "constant") for name in table.names[1:]]
    pairs = zip(named, table.values[1:], strict=True)
    return np.array([flag and (row == 1).all() for flag, row in pairs], dtype=bool)


def _refuse_infinite(rows: Rows, name: str, values: Array) -> None:
    if (bad := np.flatnonzero(np.isinf(values))).size:
        raise ValueError(
            f"{name} is infinite (inf, or the log of zero) in {bad.size} rows: "
            f"{rows.index.describe(bad)}. Only finite values can be used: drop those rows, or "
            "change the transformation."
        )


def _check_finite(table: Table, missing: str) -> None:
    if np.isfinite(table.values).all():
        return
    for name, row in zip(table.names, table.values, strict=True):
        _refuse_infinite(table.rows, name, row)
    undefined = np.isnan(table.values)
    names = some(name for name, row in zip(table.names, undefined, strict=True) if row.any())
    flags = np.asarray(undefined.any(axis=0))
    if missing != "drop" or flags.all():
        _refuse_missing(table.rows, flags, f"{names} is NaN in")
    message = (
        f"{names} is NaN in {flags.sum()} rows whose data is complete, as the log of a negative "
        f"number would be: {table.rows.index.describe(np.flatnonzero(flags))}. They were dropped."
    )
    table.notes.append(warn(message, DroppedDataWarning))
    table.n_missing += int(flags.sum())
    table.keep_rows(~flags)
