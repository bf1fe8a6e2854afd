"""The model's variables as numbers, on the usable rows, from a formula or from pandas objects."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, Protocol

import numpy as np
import pandas as pd

from ..exceptions import DroppedDataWarning, PanelStructureWarning
from ..linalg.grids import Array
from ..messages import check_choice, check_flag, number_of, some, some_flagged, warn
from .columns import check_width, numbers
from .formula import Coded, Formula
from .index import as_frame
from .lags import count_lost_to_gaps
from .notes import about_calendar, about_formula, undefined
from .rows import Rows
from .terms import labels_of

Role = Literal["exogenous", "endogenous", "instrument"]


@dataclass(frozen=True)
class FormulaInput:
    """What `from_formula` was given."""

    formula: str
    data: Any
    index: Any
    scope: Mapping[str, Any]


class Extras(Protocol):
    """What one estimator reads beside the formula."""

    def read(self, rows: Rows) -> dict[str, Array]:
        """Return values for `Table.beside`. A row in which one is NaN counts as incomplete."""

    def complete(self, table: Table, everything: Rows, rows: Rows, selection: Selection) -> None:
        """Check the finished table, and add to it. It holds the usable ones among `rows`."""


@dataclass(frozen=True, kw_only=True)
class Selection:
    """The keywords that say which rows and columns a model reads, and how."""

    weights: Any = None
    subset: Any = None
    missing: str = "drop"
    drop_absorbed: bool = False
    absorb: Any = None
    trend: int = 0
    repeated: bool = False
    ordered: bool = True
    may_be_sparse: bool = False
    drop_infinite: bool = False
    extras: Extras | None = None


@dataclass(frozen=True)
class Variable:
    """A regressor or an instrument.

    Attributes
    ----------
    is_reference : bool
        Whether it is the dummy of a level that the user named as the reference.
    uses_outcome : bool
        Whether its term reads the outcome of other periods; or, in an instrument, an endogenous
        regressor of other periods.
    """

    name: str
    term: str
    role: Role = "exogenous"
    is_reference: bool = False
    uses_outcome: bool = False


@dataclass
class Table:
    """The outcome and then the `variables`, each a row of `values`, on the selected rows.

    Attributes
    ----------
    beside : dict
        Further values for each row: "weights", the numbers of absorbed levels, and any `Extras`.
    lacking : dict
        For each of those, flags for the selected rows that lack it but have the variables.
    auxiliary : list of str
        The keys of those that go on the grid, as `Panel.auxiliary`.
    traits, treatment, offsets
        The names of what the `Extras` read, for the `Sample`.
    by_row : bool
        Whether the model needs the rows themselves, and not only a grid.
    precision : float
        The relative rounding error of the least precise column.
    """

    rows: Rows
    values: Array
    outcome: str
    variables: list[Variable]
    beside: dict[str, Array] = field(default_factory=dict)
    absorbed: list[str] = field(default_factory=list)
    trend: int = 0
    formula: Formula | None = None
    precision: float = 0.0
    n_missing: int = 0
    notes: list[str] = field(default_factory=list)
    traits: list[str] = field(default_factory=list)
    treatment: str | None = None
    by_row: bool = False
    offsets: dict[str, str] = field(default_factory=dict)
    may_be_sparse: bool = False
    has_constant: bool = False
    auxiliary: list[str] = field(default_factory=list)
    lacking: dict[str, Array] = field(default_factory=dict)
    everything: Rows = field(init=False)  # all rows of the frame, if it was just read

    @property
    def names(self) -> list[str]:
        return [self.outcome, *(variable.name for variable in self.variables)]

    @property
    def levels(self) -> list[Array]:
        return [self.beside[f"absorb {number}"] for number in range(len(self.absorbed))]

    def keep_rows(self, flags: Array) -> None:
        if not flags.all():
            self.rows = self.rows.keep(flags)
            self.values = self.values[:, flags]
            self.beside = {name: values[flags] for name, values in self.beside.items()}

    def keep_variables(self, flags: Array) -> None:
        if not flags.all():
            self.values = self.values[np.append(True, flags)]
            self.variables = [
                each for each, flag in zip(self.variables, flags, strict=True) if flag
            ]


def read_table(endog: Any, exog: Any, selection: Selection, keep_intercept: bool) -> Table:
    """Select the rows, evaluate the variables and check that they are finite."""
    for name in ("repeated", "ordered"):
        check_flag(name, getattr(selection, name))
    check_choice("missing", selection.missing, ["drop", "raise", "none"])
    if isinstance(endog, FormulaInput):
        everything = Rows.of(as_frame(endog.data), endog.index, selection.ordered, selection.subset)
    else:
        everything, columns = _join(endog, exog, selection.ordered)
    said = [warn(text, PanelStructureWarning) for text in [everything.index.swapped] if text]
    rows = everything.subset(selection.subset)
    if not selection.repeated:
        rows.index.check_unique()
    formula = None
    if isinstance(endog, FormulaInput):
        formula = Formula(endog.formula, endog.scope, force_intercept=not keep_intercept)
        found = formula.read(everything, rows)
        columns = {str(formula.terms.columns.get(k, "a lag")): s for k, s in found.inputs.items()}
        incomplete = found.incomplete()
    else:
        columns = {name: rows.select(series) for name, series in columns.items()}
        incomplete = np.any([series.isna().to_numpy() for series in columns.values()], axis=0)

    absorbed, beside = _beside(rows, selection)
    beside |= selection.extras.read(rows) if selection.extras else {}
    lacking = {name: np.isnan(values) & ~incomplete for name, values in beside.items()}
    for values in beside.values():
        incomplete |= np.isnan(values)
    if incomplete.any() and selection.missing != "drop":
        _refuse_missing(rows, incomplete, "The data has missing values in")
    usable = ~incomplete
    if "weights" in beside:
        if n_zero := int((beside["weights"][usable] == 0).sum()):
            said.append(f"Dropped {number_of(n_zero, 'row')} of weight zero.")
        usable &= beside["weights"] > 0
    _check_any_left(int(usable.sum()), columns)

    if formula is None:
        check_width(len(columns) - 1, int(usable.sum()))
        values = np.array([numbers(series[usable], "variable") for series in columns.values()])
        outcome, *names = columns
        table = Table(rows.keep(usable), values, outcome, [Variable(name, name) for name in names])
    else:
        said += about_formula(found, rows)
        shifts = [shift for each in formula.shifts for shift in each]
        lost_rows = count_lost_to_gaps(everything.index, rows.positions[~usable], shifts)
        coded = formula.fit(found, rows, usable)
        variables = _variables(formula, coded)
        table = Table(rows.keep(usable), coded.values, coded.names[0], variables, formula=formula)

    table.beside = {name: values[usable] for name, values in beside.items()}
    table.lacking = lacking
    table.everything = everything
    table.absorbed = absorbed
    table.trend = selection.trend
    table.notes = said
    table.may_be_sparse = selection.may_be_sparse
    table.by_row = table.rows.index.has_duplicates
    table.n_missing = int(incomplete.sum()) + (
        everything.n_blank if selection.subset is None else 0
    )
    if any(s.dtype.kind == "f" and s.dtype.itemsize <= 4 for s in columns.values()):
        table.precision = float(np.finfo(np.float32).eps)
    is_written = formula is not None and re.search(r"[~+]\s*1\s*(\+[^)]*(\(|$)|$)", formula.text)
    table.has_constant = bool(is_written or _is_intercept(table).any())
    if not keep_intercept:
        table.keep_variables(~_is_intercept(table))
    if selection.drop_infinite:
        table.keep_rows(np.asarray(np.isfinite(table.values).all(axis=0)))
    _check_finite(table, selection.missing)
    if formula is not None and formula.shifts:
        table.notes += about_calendar(everything.index, lost_rows)
    if selection.extras:
        selection.extras.complete(table, everything, rows, selection)
    return table


def _variables(formula: Formula, coded: Coded) -> list[Variable]:
    terms = formula.terms
    outcome = terms.reads([terms.outcome])
    given = terms.reads_now(labels_of(*terms.exogenous))
    moved = [
        terms.reads([label]) - given for label in [terms.outcome, *labels_of(*terms.endogenous)]
    ]
    variables = []
    for at, (name, term) in enumerate(zip(coded.names[1:], coded.terms, strict=True)):
        role: Role = "endogenous" if term in terms.endogenous else "exogenous"
        sources = [outcome]
        if at >= coded.n_regressors:
            role = "instrument"
            sources += moved
        is_reference = any(reference in name for reference in terms.references)
        uses_outcome = any(terms.shifts(labels_of(term), source) for source in sources)
        variables.append(Variable(name, term.name(), role, is_reference, uses_outcome))
    return variables


def _join(endog: Any, exog: Any, ordered: bool) -> tuple[Rows, dict[str, pd.Series]]:
    """Line the regressors up with the outcome, by their labels."""
    if exog is None and isinstance(endog, pd.Series | pd.DataFrame):
        exog = pd.DataFrame(index=endog.index)
    if not all(isinstance(part, pd.Series | pd.DataFrame) for part in (endog, exog)):
        raise TypeError(
            "endog and exog must be pandas objects with an (entity, time) MultiIndex. "
            "For a formula, use from_formula."
        )
    outcome = as_named_frame(endog, "y")
    regressors = as_named_frame(exog, "x")
    if outcome.shape[1] != 1:
        raise ValueError(f"The outcome must be one column, not {outcome.shape[1]}.")
    names = [*outcome.columns, *regressors.columns]
    if len(set(names)) < len(names):
        raise ValueError(f"The variables need distinct names, but are {some(names, 8)}.")
    rows = Rows.of(outcome, None, ordered)
    regressors = rows.with_our_level_order(regressors)
    if not regressors.index.equals(outcome.index):
        Rows.of(regressors, None, ordered).index.check_unique()
        if len(regressors) != len(outcome) or not regressors.index.isin(outcome.index).all():
            raise ValueError(
                "endog and exog have different (entity, time) pairs in their index. "
                "Match them first: y, X = y.align(X, join='inner', axis=0)."
            )
    aligned = [rows.frame.iloc[:, 0], *rows.align(regressors, "exog")]
    return rows, dict(zip(names, aligned, strict=True))


def as_named_frame(values: pd.Series | pd.DataFrame, default: str) -> pd.DataFrame:
    """Return a frame whose columns have text for names."""
    if isinstance(values, pd.Series):
        values = values.to_frame(default if values.name is None else values.name)
    return values.set_axis([str(name) for name in values.columns], axis=1)


def _beside(rows: Rows, selection: Selection) -> tuple[list[str], dict[str, Array]]:
    """Return the names of the absorbed terms, and `Table.beside` with NaN where it is missing."""
    beside = {}
    absorbed: list[str] = []
    if selection.weights is not None:
        values = beside["weights"] = numbers(rows.align_one(selection.weights, "weights"), "weight")
        if (bad := np.flatnonzero((values < 0) | np.isinf(values))).size:
            raise ValueError(
                f"The weights are negative or infinite in {number_of(bad.size, 'row')}: "
                f"{rows.index.describe(bad)}. Make them finite and at least zero."
            )
    terms = selection.absorb
    for term in [] if terms is None else terms if isinstance(terms, list | tuple) else [terms]:
        name, levels = rows.levels(term, "absorb")
        beside[f"absorb {len(absorbed)}"] = np.where(levels < 0, np.nan, levels)
        absorbed.append(name)
    return absorbed, beside


def _refuse_missing(rows: Rows, flags: Array, subject: str) -> None:
    raise ValueError(
        f"{subject} {number_of(flags.sum(), 'row')}: {rows.index.describe(np.flatnonzero(flags))}. "
        "Fill them in, or pass missing='drop'."
    )


def _check_any_left(count: int, columns: dict[str, pd.Series]) -> None:
    if count == 0:
        empty = [name for name, series in columns.items() if len(series) and series.isna().all()]
        cause = f"Every value of {some(empty)} is missing." if empty else "Check subset and lags."
        raise ValueError(f"No rows are left once subset and missing values are applied. {cause}")


def _is_intercept(table: Table) -> Array:
    named = [name.lower() in ("intercept", "const", "constant") for name in table.names[1:]]
    pairs = zip(named, table.values[1:], strict=True)
    return np.array([flag and (row == 1).all() for flag, row in pairs], dtype=bool)


def _refuse_infinite(rows: Rows, name: str, values: Array) -> None:
    if (bad := np.flatnonzero(np.isinf(values))).size:
        raise ValueError(
            f"{name} is infinite (inf, or the log of zero) in {number_of(bad.size, 'row')}: "
            f"{rows.index.describe(bad)}. Only finite values can be used: drop those rows, or "
            "change the transformation."
        )


def _check_finite(table: Table, missing: str) -> None:
    if np.isfinite(table.values).all():
        return
    for name, row in zip(table.names, table.values, strict=True):
        _refuse_infinite(table.rows, name, row)
    is_nan = np.isnan(table.values)
    names = some(name for name, row in zip(table.names, is_nan, strict=True) if row.any())
    flags = np.asarray(is_nan.any(axis=0))
    if missing != "drop" or flags.all():
        _refuse_missing(table.rows, flags, f"{names} is NaN in")
    table.notes.append(warn(undefined(names, table.rows, flags), DroppedDataWarning))
    table.n_missing += int(flags.sum())
    table.keep_rows(~flags)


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


def earlier_values(values: Array, sources: Array) -> Array:
    """Return the values, in the last axis, of the rows `sources`; NaN where that is −1."""
    return np.where(sources >= 0, values[..., sources], np.nan)


def pair_levels(table: Table, before: list[Array]) -> None:
    """Absorb each pair of a level and the level `before`, as a change of their effects requires."""
    for number, (now, then) in enumerate(zip(table.levels, before, strict=True)):
        table.beside[f"absorb {number}"] = pd.factorize(now * (then.max() + 2) + then)[0]


def first_differences(table: Table) -> Table:
    """Replace every variable by its change, and drop the rows that have no period before them."""
    sources = table.rows.index.earlier(1)
    table.values = table.values - earlier_values(table.values, sources)
    table.formula = None
    pair_levels(table, [levels[sources] for levels in table.levels])
    table.keep_rows(sources >= 0)
    return table
