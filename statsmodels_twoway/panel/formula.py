"""Evaluating a formula: its factors on the rows of a panel, which patsy then codes."""

from __future__ import annotations

import itertools
import re
from collections import ChainMap
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from ..linalg.grids import Array
from .columns import check_not_mistaken_for_labels, check_width, numbers, plain
from .design import Categories, Design, evaluating
from .index import PanelIndex, column
from .lags import Shifter
from .rows import Rows
from .syntax import FIXEST_BAR
from .terms import CALLED, Expression, Terms, is_stateful, parse

_ALWAYS_KNOWN = {"np": np, "pd": pd}


@dataclass
class Evaluated:
    """A formula's factors on some rows.

    Attributes
    ----------
    rows : pandas Index
        The labels of those rows.
    inputs : dict
        The columns and the lags that the factors read, by their stand-in names.
    values : dict
        By the factors' labels: a Series, a matrix or `Categories`.
    """

    terms: Terms
    rows: pd.Index
    inputs: dict[str, pd.Series]
    values: dict[str, Any] = field(default_factory=dict)

    def lacks_input(self, label: str) -> Array:
        """Flag the rows in which a column or a lag that a factor reads is missing."""
        flags = np.zeros(len(self.rows), dtype=bool)
        for name in self.terms.factors[label].names & self.inputs.keys():
            flags |= np.asarray(pd.isna(self.inputs[name].array))
        return flags

    def lacks_value(self, label: str) -> Array:
        """Flag the rows in which a factor is NaN."""
        value = self.values[label]
        value = value.values if isinstance(value, Categories) else value
        flags = np.asarray(pd.isna(getattr(value, "array", value)))
        return flags if flags.ndim == 1 else np.asarray(flags.any(axis=1))

    def incomplete(self) -> Array:
        """Flag the rows in which a factor is NaN, or would take a missing input for False."""
        flags = np.zeros(len(self.rows), dtype=bool)
        for label in self.values:
            flags |= self.lacks_value(label)
            if not self.terms.factors[label].handles_missing:
                flags |= self.lacks_input(label)
        return flags

    def kept(self, flags: Array) -> dict[str, Any]:
        """Return the factors on some of the rows."""

        def select(value: Any) -> Any:
            if isinstance(value, Categories):
                return value._replace(values=select(value.values))
            value = value if flags.all() else value[flags]
            return plain(value) if isinstance(value, pd.Series) else value

        return {label: select(value) for label, value in self.values.items()}


@dataclass(frozen=True)
class Coded:
    """The outcome, the regressors and then the instruments, each a row of `values`."""

    values: Array
    names: list[str]
    terms: list[Any]
    n_regressors: int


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
        self._transforms: dict[tuple[str, int], Any] = {}  # by factor, in the order of their calls

    def read(self, everything: Rows, rows: Rows) -> Evaluated:
        """Parse the formula, and evaluate it on some of the rows of the data.

        A variable of the caller's with a value for each row is copied into the frame.
        """
        frame = everything.frame
        scope = ChainMap(self.scope, _ALWAYS_KNOWN)  # type: ignore[arg-type]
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

        found, self.shifts = self._inputs(frame, lambda: everything.index, terms.factors, rows)
        self._dtypes = {name: series.dtype for name, series in found.inputs.items()}
        for label in terms.factors:
            found.values[label] = self._factor(label, found, rows, np.ones(len(rows), dtype=bool))
        return found

    def fit(self, found: Evaluated, rows: Rows, flags: Array) -> Coded:
        """Learn the transforms and the coding on the flagged rows; return the variables there."""
        terms = self.terms
        self.fitted_rows = rows.positions[flags]
        for label in {label for label, _ in self._transforms} if not flags.all() else ():
            found.values[label] = self._factor(label, found, rows, flags)
        values = found.kept(flags)

        design = self.design = Design(terms.regressors, values, int(flags.sum()))
        own = [at for at, t in enumerate(design.terms) if t.factors or not self.force_intercept]
        names = [design.names[at] for at in own]
        of_terms = [design.terms[at] for at in own]
        columns = [_outcome(terms.outcome, values[terms.outcome]), *design.columns(values, own)]
        if terms.instruments:
            first = Design([*terms.exogenous, *terms.instruments], values, design.n_rows)
            excluded = [at for at, term in enumerate(first.terms) if term in terms.instruments]
            names += [first.names[at] for at in excluded]
            of_terms += [first.terms[at] for at in excluded]
            columns += first.columns(values, excluded)
        return Coded(np.array(columns), [terms.outcome, *names], of_terms, len(own))

    def evaluate(
        self,
        frame: pd.DataFrame,
        index: Callable[[], PanelIndex],
        labels: Collection[str],
        rows: Rows | None = None,
    ) -> Evaluated:
        """Return some factors on other data, with the transforms as the fit learnt them."""
        found, _ = self._inputs(frame, cache(index), labels, rows)
        for label in labels:
            found.values[label] = self._factor(label, found, rows, None)
        return found

    def regressors(
        self,
        frame: pd.DataFrame,
        index: Callable[[], PanelIndex],
        names: list[str],
        rows: Rows | None = None,
    ) -> Array:
        """Return some regressors on other data, as a row each; NaN where their data is missing.

        Only the factors behind them are evaluated: lags on the whole frame, the rest on any `rows`.
        """
        assert self.design is not None
        found = self.evaluate(frame, index, self.design.labels_in(names), rows)
        complete = ~found.incomplete()
        values = np.full((len(names), len(complete)), np.nan)
        if complete.any() and names:
            wanted = [self.design.names.index(name) for name in names]
            kept = found.kept(complete)
            values[:, complete] = self.design.columns(kept, wanted) if kept else 1.0
        return values

    def outcome(self, everything: Rows, rows: Rows) -> Array:
        """Return the outcome on some rows of the fit's frame; NaN where its data is missing."""
        label = self.terms.outcome
        found = self.evaluate(rows.frame, lambda: everything.index, [label], rows)
        return np.where(found.incomplete(), np.nan, _outcome(label, found.values[label]))

    def _inputs(
        self,
        frame: pd.DataFrame,
        index: Callable[[], PanelIndex],
        labels: Collection[str],
        rows: Rows | None,
    ) -> tuple[Evaluated, list[list[int]]]:
        """Compute the lags on the whole frame, then select the `rows`; also give their reach."""
        terms = self.terms
        inputs = {name: column(frame, terms.columns[name]) for name in sorted(terms.reads(labels))}
        for name, series in inputs.items():
            if series.dtype == bool and self._dtypes.get(name, series.dtype).kind in "fi":
                inputs[name] = series.astype(self._dtypes[name])  # a flag for the fit's dummy
        read = {name for label in labels for name in terms.factors[label].names}
        shifts = []
        for name in sorted(read & terms.lags.keys()):
            shifter = Shifter(index(), frame.index, self.memory.setdefault(name, []))
            own = {CALLED + k: f for k, f in shifter.functions().items() if _is_ours(terms, k)}
            cleaned = {key: plain(inputs[key]) for key in terms.lags[name].names & inputs.keys()}
            inputs[name] = plain(_run(terms.lags[name], terms.names | own, cleaned))
            shifts.append(shifter.shifts)
        if rows is None:
            return Evaluated(terms, frame.index, inputs), shifts
        selected = {name: rows.select(series) for name, series in inputs.items()}
        return Evaluated(terms, rows.labels, selected), shifts

    def _factor(
        self, label: str, found: Evaluated, rows: Rows | None, learn_on: Array | None
    ) -> Any:
        """Evaluate a factor. Its stateful transforms learn anew on any rows that are flagged."""
        factor = self.terms.factors[label]
        calls = ((label, number) for number in itertools.count())

        def transformed(function: Any, *arguments: Any, **options: Any) -> Any:
            key = next(calls)
            check_width(int(options.get("df") or 0), len(found.rows))
            if learn_on is not None:
                self._transforms[key] = function.__patsy_stateful_transform__()
            return _apply(self._transforms[key], arguments, options, found.rows, learn_on)

        names = {name: self.terms.names[name] for name in factor.names & self.terms.names.keys()}
        for name, function in names.items():
            if is_stateful(function):
                names[name] = partial(transformed, function)
            elif function is patsy.builtins.C:
                names[name] = _categories
        own = factor.names & found.inputs.keys()
        value = _run(
            factor, names, {name: _input(factor, name, found.inputs[name]) for name in own}
        )
        if isinstance(value, Categories):
            return value._replace(values=_on_rows(value.values, label, found.rows, rows))
        value = _on_rows(value, label, found.rows, rows)
        if isinstance(value, pd.Series) and value.dtype != float:
            check_not_mistaken_for_labels(plain(value).rename(value.name or label))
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


def _input(factor: Expression, name: str, series: pd.Series) -> pd.Series:
    """Return a column in the type in which a factor can compute with it, though some is missing."""
    if factor.codes(name):
        return series  # whole numbers make better labels
    cleaned = plain(series)
    if cleaned.dtype == float and pd.api.types.infer_dtype(series, skipna=True) == "boolean":
        return cleaned.astype("boolean") if factor.handles_missing else cleaned == 1
    return cleaned


def _run(expression: Expression, names: dict[str, Any], columns: dict[str, pd.Series]) -> Any:
    """Evaluate code on some columns."""
    if expression.code in columns:
        return columns[expression.code]
    is_product = re.search(r"\*|square|pow|prod|multiply", expression.code)
    if is_product and not expression.code.startswith(f"{CALLED}C("):  # integers would overflow
        columns = {k: s.astype(float) if s.dtype.kind == "i" else s for k, s in columns.items()}
    try:
        with evaluating(expression.label):
            return eval(expression.code, names | columns | {"_bar": _bar, "_caret": _caret})
    except ValueError:
        for series in columns.values():
            check_not_mistaken_for_labels(series)
        raise


def _apply(
    transform: Any, arguments: Any, options: Any, labels: pd.Index, learn_on: Array | None
) -> Any:
    """Apply a stateful transform where its data is finite, since it would spread any NaN."""
    data = [at for at, value in enumerate(arguments) if np.shape(value)[:1] == (len(labels),)]
    sizes = np.column_stack([np.asarray(arguments[at], float) for at in data]).sum(axis=1)
    usable = np.isfinite(sizes) if learn_on is None else np.isfinite(sizes) & learn_on
    if not usable.any():
        return pd.Series(sizes, labels)
    given = [value[usable] if at in data else value for at, value in enumerate(arguments)]
    if learn_on is not None:
        transform.memorize_chunk(*given, **options)
        transform.memorize_finish()
    known = np.asarray(transform.transform(*given, **options))
    result = np.full((len(labels), *known.shape[1:]), np.nan)
    result[usable] = known
    result[np.isinf(sizes)] = np.inf
    return pd.Series(result, labels) if result.ndim == 1 else result


def _categories(data: Any, *arguments: Any, **options: Any) -> Categories:
    return Categories(data, lambda kept: patsy.builtins.C(kept, *arguments, **options))


def _on_rows(value: Any, label: str, labels: pd.Index, rows: Rows | None) -> Any:
    """Line a factor up with its rows. It may have been computed from another frame."""
    if isinstance(value, pd.Series) and value.index.is_(labels):
        return value
    if rows is not None and np.ndim(value) == 1 and len(value) in (len(rows), len(rows.frame)):
        return rows.align_one(value, label).set_axis(labels)
    if np.shape(value)[:1] != (len(labels),):
        raise ValueError(f"The term {label} does not give a value for each row.")
    if np.ndim(value) > 1:
        return value
    value = value if isinstance(value, pd.Series) else pd.Series(value, labels)
    return value if value.index.equals(labels) else value.reindex(labels)


def _outcome(label: str, value: Any) -> Array:
    if isinstance(value, Categories) or np.shape(value)[1:] not in ((), (1,)):
        raise ValueError(f"The outcome must be one column of numbers, and {label} is not.")
    series = value if isinstance(value, pd.Series) else pd.Series(np.ravel(value))
    return numbers(series, "outcome", label)


def _is_ours(terms: Terms, name: str) -> bool:
    """Say whether a function is one that a lag replaces, rather than the user's own."""
    function = terms.names.get(CALLED + name)
    return function is None or function is getattr(patsy.builtins, name, None)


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
