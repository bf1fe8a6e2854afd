"""Evaluating a formula on the rows of a panel."""

from __future__ import annotations

import ast
import re
from collections import ChainMap
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from ..linalg.grids import Array
from .columns import check_not_mistaken_for_labels, check_spelling, numbers, plain
from .design import Design, evaluating
from .index import PanelIndex, column
from .lags import Shifter
from .parsing import parse
from .rows import Rows
from .syntax import FIXEST_BAR
from .terms import CALLED, Part, Terms, names_in

_ALWAYS_KNOWN = {"np": np, "pd": pd}
_MISSING_HANDLERS = re.compile(
    r"[bf]?fill(na|_null|_nan)?|(is|not)_?(na|nan|null)|nan_to_num|combine_first|interpolate"
)


@cache
def _handles_missing(code: str) -> bool:
    """Say whether an expression calls a function that deals with missing values."""
    called = (node.func for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Call))
    names = (getattr(each, "attr", None) or getattr(each, "id", "") for each in called)
    return any(_MISSING_HANDLERS.search(name.removeprefix(CALLED)) for name in names)


@dataclass
class Evaluated:
    """A formula's columns, lags and parts on some rows, by their stand-in names."""

    terms: Terms
    inputs: dict[str, pd.Series]
    parts: dict[str, Any]
    n_rows: int
    stored: dict[str, pd.Series]  # the columns, in their own types
    flags: list[str]  # those of them that are True, False or missing

    def missing(self, name: str) -> Array:
        """Flag the rows in which a part has no value."""
        value, part = self.parts[name], self.terms.parts[name]
        if np.ndim(value) == 0 or len(value) != self.n_rows:
            return np.zeros(self.n_rows, dtype=bool)
        flags = np.asarray(pd.isna(value.array if isinstance(value, pd.Series) else value))
        flags = flags if flags.ndim == 1 else np.asarray(flags.any(axis=1))
        if not _handles_missing(part.code):  # a comparison or logic would turn it into False
            for source in part.names & {*self.terms.lags, *self.flags}:
                flags = flags | self.inputs[source].isna().to_numpy()
        return flags

    def incomplete(self) -> Array:
        """Flag the rows in which any part has no value."""
        flags = np.zeros(self.n_rows, dtype=bool)
        for name in self.parts:
            flags |= self.missing(name)
        return flags

    def lacks_input(self, name: str) -> Array:
        """Flag the rows in which a column or a lag that a part reads is missing."""
        flags = np.zeros(self.n_rows, dtype=bool)
        for source in self.terms.parts[name].names & self.inputs.keys():
            flags |= self.inputs[source].isna().to_numpy()
        return flags

    def overlooks_missing(self, name: str) -> Array:
        """Flag the rows in which a part has a value only because NaN compares as False."""
        if _handles_missing(self.terms.parts[name].code):
            return np.zeros(self.n_rows, dtype=bool)
        return self.lacks_input(name) & ~self.missing(name)

    def kept(self, flags: Array) -> dict[str, Any]:
        """Return the parts on some of the rows."""
        found = dict(self.parts)
        for name, value in () if flags.all() else found.items():
            if np.ndim(value) and len(value) == self.n_rows:
                # Whole numbers are whole again, once NaN is gone.
                value = self.stored.get(self.terms.parts[name].code, value)
                found[name] = plain(value[flags]) if isinstance(value, pd.Series) else value[flags]
        return found


@dataclass
class Formula:
    """A patsy formula with lags and instruments, and what it learnt from the fitted data.

    Attributes
    ----------
    scope : mapping
        The caller's names.
    force_intercept : bool
        Code categoricals as if there were an intercept, even in ``y ~ 0 + ...``.
    column_names : list
        The columns of the data that the formula reads.
    seen_rows, fitted_rows : ndarray of int
        The rows of the frame on which the terms were evaluated, and their coding was learnt.
    variables : list of str
        Those columns that came from the caller's scope.
    memory : dict
        For each lag, what the stateful transforms inside it learnt.
    shifts : list of lists of int
        For each lag, how far it and the lags inside it reach.
    """

    text: str
    scope: Mapping[str, Any]
    force_intercept: bool
    column_names: list[Any] = field(default_factory=list)
    fitted_rows: Array = field(default_factory=lambda: np.empty(0, dtype=int))
    seen_rows: Array | None = None
    variables: list[str] = field(default_factory=list)
    memory: dict[str, list[float]] = field(default_factory=dict)
    shifts: list[list[int]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.terms = Terms()
        self.design: Design | None = None
        self._dtypes: dict[str, Any] = {}
        self._constants: dict[str, Any] = {}

    def read(self, everything: Rows, rows: Rows) -> Evaluated:
        """Parse the formula, and evaluate it on some of the rows of the data.

        A variable of the caller's with a value for each row is copied into the frame.
        """
        frame, scope = everything.frame, ChainMap(self.scope, _ALWAYS_KNOWN)  # type: ignore[arg-type]
        terms = self.terms = parse(self.text, frame, scope, self.force_intercept)
        self.column_names = list(terms.columns.values())
        self.variables = [
            label for label in self.column_names if label in terms.names and label not in frame
        ]
        for label in self.variables:
            frame[label] = everything.align(terms.names.pop(label), label)[0].array
        used = {name.removeprefix(CALLED) for name in terms.names}
        self.scope = {name: scope[name] for name in used if name in scope}
        self.seen_rows = rows.positions
        found = self._evaluate(frame, lambda: everything.index, list(terms.parts), rows)
        self._dtypes = {name: series.dtype for name, series in found.inputs.items()}
        self._constants = {
            name: value
            for name, value in found.parts.items()
            if np.ndim(value) == 0 or len(value) != len(rows)
        }
        return found

    def fit(self, found: Evaluated, flags: Array) -> Coded:
        """Learn the coding on the flagged rows, and return the variables there."""
        assert self.seen_rows is not None
        terms, parts, n_rows = self.terms, found.kept(flags), int(flags.sum())
        self.fitted_rows = self.seen_rows[flags]
        for name, value in parts.items():
            if isinstance(value, pd.Series) and value.dtype.kind == "O":
                check_spelling(value.unique(), f"The values of {terms.parts[name].label}")
        design = Design(terms.regressors, parts, terms.names, n_rows)
        own = [
            at for at, term in enumerate(design.terms) if term.factors or not self.force_intercept
        ]
        self.design, designs = design, [(design, own)]
        if terms.instruments:
            exogenous = [term for term in terms.regressors if term not in terms.endogenous]
            first = Design([*exogenous, *terms.instruments], parts, terms.names, n_rows)
            designs.append(
                (first, [at for at, t in enumerate(first.terms) if t in terms.instruments])
            )

        chosen = [(each.names[at], each.terms[at]) for each, wanted in designs for at in wanted]
        values = np.empty((1 + len(chosen), n_rows))
        values[0] = self._outcome(parts, n_rows)
        for (each, wanted), target in zip(designs, np.split(values[1:], [len(own)]), strict=False):
            each.write(parts, target, wanted)
        return Coded(
            values,
            [terms.outcome.label, *(name for name, _ in chosen)],
            [term for _, term in chosen],
            len(own),
        )

    def regressors(
        self, frame: pd.DataFrame, index: Callable[[], PanelIndex], names: list[str]
    ) -> Array:
        """Return some regressors of new rows, as a row each; NaN where their data is missing."""
        assert self.design is not None
        factors = {factor for term in self.terms.regressors for factor in term.factors}
        read = {name for factor in factors for name in names_in(factor.code)}
        wanted = [name for name in self.terms.parts if name in read - self._constants.keys()]
        found = self._evaluate(frame, cache(index), wanted, None)
        complete, values = ~found.incomplete(), np.full((len(names), len(frame)), np.nan)
        if complete.any():
            parts = {
                name: value.astype(object)
                if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)
                else value
                for name, value in found.kept(complete).items()
            }  # new rows need not have the fit's categories
            known = np.empty((len(names), int(complete.sum())))
            self.design.write(
                parts | self._constants, known, [self.design.names.index(name) for name in names]
            )
            values[:, complete] = known
        return values

    def _outcome(self, parts: dict[str, Any], n_rows: int) -> Array:
        outcome = self.terms.outcome
        if isinstance(value := parts.get(outcome.code), pd.Series):
            return numbers(value, "outcome", outcome.label)
        design = Design([patsy.Term([outcome])], parts, self.terms.names, n_rows)
        if len(design.names) != 1:
            raise ValueError(f"The outcome must be one column, not {len(design.names)}.")
        values = np.empty((1, n_rows))
        design.write(parts, values, [0])
        return values[0]

    def _evaluate(
        self,
        frame: pd.DataFrame,
        index: Callable[[], PanelIndex],
        wanted: list[str],
        rows: Rows | None,
    ) -> Evaluated:
        """Compute lags on the whole frame, then parts on `rows`; None stands for new data."""
        terms = self.terms
        stored = {
            name: column(frame, terms.columns[name]) for name in sorted(terms.columns_of(wanted))
        }
        inputs = {name: self._cleaned(name, series) for name, series in stored.items()}
        read = {name for part in wanted for name in terms.parts[part].names}
        shifts = []
        for name in sorted(read & terms.lags.keys()):
            shifter = Shifter(index(), frame.index, self.memory.setdefault(name, []))
            inputs[name] = plain(self._value(terms.lags[name], inputs, shifter))
            shifts.append(shifter.shifts)
        if rows is not None:
            self.shifts = shifts
            inputs, stored = (
                {k: rows.select(v) for k, v in each.items()} for each in (inputs, stored)
            )
        labels = frame.index if rows is None else rows.labels
        parts, flags = {}, [name for name in stored if _is_gappy_flag(stored[name], inputs[name])]
        logical = inputs | {name: inputs[name] == 1 for name in flags}
        for name in wanted:
            if terms.parts[name].code in inputs:
                parts[name] = inputs[terms.parts[name].code]
                continue
            part, label = terms.parts[name], terms.parts[name].label
            value = self._value(part, inputs if _handles_missing(part.code) else logical)
            is_series = isinstance(value, pd.Series)
            if rows is not None and np.ndim(value) == 1 and len(value) in (len(rows), len(frame)):
                if not (is_series and value.index is labels):
                    value = rows.align(value, label)[0].set_axis(labels)
            elif np.ndim(value) == 1 and len(value) == len(labels):
                value = value if is_series else pd.Series(value, labels)
                value = value if value.index.equals(labels) else value.reindex(labels)
            elif rows is None and (np.ndim(value) == 0 or len(value) != len(labels)):
                raise ValueError(f"The term {label} does not give a value for each new row.")
            parts[name] = (
                plain(value)
                if isinstance(value, pd.Series) and len(value) == len(labels)
                else value
            )
        return Evaluated(terms, inputs, parts, len(labels), stored, flags)

    def _cleaned(self, name: str, series: pd.Series) -> pd.Series:
        series = plain(series)
        if name in self.terms.as_numbers:
            check_not_mistaken_for_labels(series)
        was_number = name in self._dtypes and self._dtypes[name].kind in "fi"
        return series.astype(self._dtypes[name]) if was_number and series.dtype == bool else series

    def _value(
        self, part: Part, inputs: dict[str, pd.Series], shifter: Shifter | None = None
    ) -> Any:
        own = {} if shifter is None else shifter.functions()
        own = {
            CALLED + name: function for name, function in own.items() if _is_ours(self.terms, name)
        }

        def run(columns: dict[str, pd.Series]) -> Any:
            names = self.terms.names | own | columns | {"_bar": _bar, "_caret": _caret}
            with evaluating(part.label):
                return eval(part.code, names)  # as patsy would, but visible inside lambdas too

        whole = {
            name: s.astype(float)
            for name, s in inputs.items()
            if name in part.names and s.dtype.kind == "i"
        }
        if not (whole and re.search(r"\*|square|pow|prod|multiply", part.code)):
            return run(inputs)
        # Integers make better labels, but their powers overflow, and negative ones are refused.
        try:
            value = run(inputs)
        except ValueError:
            return run(inputs | whole)
        with suppress(ValueError, TypeError):
            if shifter is not None:
                shifter.rewind()
            if not np.allclose(
                value, exact := run(inputs | whole), rtol=1e-9, atol=0, equal_nan=True
            ):
                return exact
        return value

    def saved(self, kept: Array) -> Formula:
        """Return what is worth saving along with these rows of the frame.

        That is the constants and arrays of the scope, but no function or module.
        """
        kinds = bool | int | float | str | list | tuple | dict | range | np.number | np.ndarray
        seen = self.fitted_rows if self.seen_rows is None else self.seen_rows
        return replace(
            self,
            scope={name: value for name, value in self.scope.items() if isinstance(value, kinds)},
            fitted_rows=np.searchsorted(kept, self.fitted_rows),
            seen_rows=np.searchsorted(kept, seen),
        )


@dataclass(frozen=True)
class Coded:
    """The outcome, the regressors and then the instruments, each a row of `values`."""

    values: Array
    names: list[str]
    terms: list[Any]
    n_regressors: int


def _is_ours(terms: Terms, name: str) -> bool:
    """Say whether a function is one that a lag replaces, rather than the user's own."""
    function = terms.names.get(CALLED + name)
    return function is None or function is getattr(patsy.builtins, name, None)


def _is_gappy_flag(stored: pd.Series, cleaned: pd.Series) -> bool:
    """Say whether a column of flags became floats, because some are missing."""
    is_converted = cleaned.dtype == float and stored.dtype.kind in "bO"
    return is_converted and pd.api.types.infer_dtype(stored, skipna=True) == "boolean"


def _is_flags(value: Any) -> bool:
    return np.ndim(value) == 1 and bool(np.isin(value, [0, 1]).all())


def _bar(first: Any, second: Any) -> Any:
    if not (_is_flags(first) and _is_flags(second)):
        raise ValueError(FIXEST_BAR)
    return first | second


def _caret(first: Any, second: Any) -> Any:
    if not (_is_flags(first) and _is_flags(second)):
        raise ValueError("In a formula ^ is not a power. Write I(x**2), or a:b for an interaction.")
    return first ^ second
