"""Evaluating a formula on the rows of a panel."""

from __future__ import annotations

import builtins
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from .._arrays import Array
from .._messages import suggestion
from .columns import check_not_mistaken_for_labels, numbers, plain
from .index import PanelIndex, column
from .terms import names_in, parse

Columns = dict[str, pd.Series]

_KEEP_NAN = patsy.NAAction(NA_types=[])
_ALWAYS_KNOWN = {"np": np, "pd": pd}


class Formula:
    """A patsy formula with ``lag`` and ``diff``, bound to the names that it uses.

    Parameters
    ----------
    text : str
        The formula.
    scope : mapping
        The caller's names.
    force_intercept : bool
        Code categoricals as if there were an intercept, even in ``y ~ 0 + ...``.
    """

    def __init__(self, text: str, scope: Mapping[str, Any], force_intercept: bool) -> None:
        self.text, self.force_intercept = text, force_intercept
        self.terms = parse(text, force_intercept, lambda name: callable(scope.get(name)))
        names = self.terms.direct | self.terms.lagged
        self.scope = _ALWAYS_KNOWN | {name: scope[name] for name in names if name in scope}
        self.column_names: list[str] = []  # of the data, as far as the formula has read them
        self.fitted_rows: Array = np.empty(0, dtype=int)
        self._design: Any = None

    def read(
        self, frame: pd.DataFrame, index: Callable[[], PanelIndex], *, outcome: bool = True
    ) -> Columns:
        """Return what the terms read, for every row: columns, and lags already computed."""
        terms = self.terms
        wanted = terms.direct if outcome else self._regressor_names()
        lags = {name: code for name, code in terms.lags.items() if name in wanted}
        needed = wanted | {name for code in lags.values() for name in names_in(code)}
        found = {
            name: series
            for name in sorted(needed - set(lags))
            if (series := self._find(frame, name, name in terms.as_numbers)) is not None
        }
        if lags:
            clean = {name: plain(series) for name, series in found.items()}
            layers = [clean, _lag_functions(index(), frame.index), self.scope, vars(patsy.builtins)]
            with _evaluating():
                found |= {
                    name: pd.Series(patsy.EvalEnvironment(layers).eval(code), index=frame.index)
                    for name, code in lags.items()
                }
        return {name: series for name, series in found.items() if name in wanted}

    def fit(self, columns: Columns, rows: Array) -> tuple[Array, list[str], list[str]]:
        """Learn the coding on some rows; return the variables there, their names and terms."""
        self.fitted_rows = rows
        data = {
            name: plain(series if len(rows) == len(series) else series.take(rows))
            for name, series in columns.items()
        }
        if self._is_plain(data):  # patsy would only copy these, slowly
            self._design = description = self.terms.description
            terms = [term.name() for term in description.rhs_termlist if term.factors]
            names = [description.lhs_termlist[0].name(), *terms]
            return np.array([data[name].to_numpy(float) for name in names]), names, terms
        with _evaluating():
            environment = patsy.EvalEnvironment([self.scope])
            outcome, regressors = patsy.dmatrices(
                self.terms.description, data, environment, _KEEP_NAN
            )
        if outcome.shape[1] != 1:
            raise ValueError(f"The outcome must be one column, not {outcome.shape[1]}.")
        design = self._design = regressors.design_info
        names = [*outcome.design_info.column_names, *design.column_names]
        terms = [term for term, at in design.term_name_slices.items() for _ in names[1:][at]]
        values = np.empty((len(names), len(outcome)))
        values[0], values[1:] = outcome[:, 0], regressors.T
        return values, names, terms

    @property
    def is_fitted(self) -> bool:
        return self._design is not None

    def regressors(self, columns: Columns) -> pd.DataFrame:
        """Return the regressors of new rows, coded as in the fit."""
        data = {name: plain(series) for name, series in columns.items()}
        if self._design is self.terms.description:
            return pd.DataFrame(
                {name: numbers(series, "regressor") for name, series in data.items()}
            )
        for name, series in data.items():
            if isinstance(series.dtype, pd.CategoricalDtype):  # its levels need not be the fit's
                data[name] = series.astype(object)
        with _evaluating():
            matrix = patsy.build_design_matrices([self._design], data, _KEEP_NAN)[0]
        return pd.DataFrame(np.asarray(matrix), columns=self._design.column_names)

    def _state(self) -> dict[str, Any]:
        """Save constants and arrays of the scope, but no function or module."""
        kinds = bool | int | float | str | list | tuple | np.number | np.ndarray
        scope = {name: value for name, value in self.scope.items() if isinstance(value, kinds)}
        fields = ("text", "force_intercept", "column_names", "fitted_rows")
        return {name: getattr(self, name) for name in fields} | {"scope": scope}

    @classmethod
    def _from_state(cls, column_names: list[str], fitted_rows: Array, **arguments: Any) -> Formula:
        formula = cls(**arguments)
        formula.column_names, formula.fitted_rows = column_names, fitted_rows
        return formula

    def _is_plain(self, data: Columns) -> bool:
        """Say whether every term is a numeric column, and an intercept would be dropped."""
        description = self.terms.description
        terms = [
            term for term in description.lhs_termlist + description.rhs_termlist if term.factors
        ]
        kinds = [data[term.name()].dtype.kind if term.name() in data else "" for term in terms]
        return self.force_intercept and all(kind in ("f", "i") for kind in kinds)

    def _regressor_names(self) -> set[str]:
        factors = [part for term in self.terms.description.rhs_termlist for part in term.factors]
        return {name for part in factors for name in names_in(part.code)}

    def _find(self, frame: pd.DataFrame, name: str, as_number: bool) -> pd.Series | None:
        """Return the column behind a name; None if it is a function, a module or a constant."""
        label = self.terms.quoted.get(name, name)
        if label in frame.columns or label in frame.index.names:
            series = column(frame, label)
            if label not in self.column_names:
                self.column_names.append(label)
            if as_number and series.dtype.kind in "OUM" and label in frame.columns:
                check_not_mistaken_for_labels(plain(series))
            return series
        value = self.scope.get(name)
        if isinstance(value, pd.Series) and len(value) == len(frame):
            return value if value.index.equals(frame.index) else value.reindex(frame.index)
        if isinstance(value, np.ndarray) and value.shape == (len(frame),):
            return pd.Series(value, index=frame.index)
        provided = name in ("lag", "diff") or hasattr(patsy.builtins, name)
        if name in self.scope or provided or hasattr(builtins, name) or self._is_local(name):
            return None
        raise ValueError(
            f"The formula uses {label!r}, which is neither a column of the data nor a name "
            f"defined where the formula was given.{suggestion(label, frame.columns)}"
        )

    def _is_local(self, name: str) -> bool:
        """Say whether the formula itself binds the name, in a lambda or a comprehension."""
        return name not in self.terms.quoted and ("lambda" in self.text or " for " in self.text)


def is_complete(columns: Columns, size: int) -> Array:
    """Flag the rows in which no column is missing."""
    flags = np.ones(size, dtype=bool)
    for series in columns.values():
        flags &= ~pd.isna(series.array)
    return flags


def _lag_functions(index: PanelIndex, labels: pd.Index) -> dict[str, Callable[..., pd.Series]]:
    def lag(values: Any, periods: int = 1) -> pd.Series:
        if periods != int(periods):
            raise ValueError(f"lag and diff take a whole number of periods, not {periods!r}.")
        series = pd.Series(values).reset_index(drop=True)
        series = series.astype(float) if series.dtype == bool else series
        return series.reindex(index.earlier(int(periods))).set_axis(labels)

    def diff(values: Any, periods: int = 1) -> pd.Series:
        return 1.0 * values - lag(values, periods)

    # Inside a lag all rows are still there, and patsy's versions would spread one NaN over them.
    def center(values: pd.Series) -> pd.Series:
        return values - values.mean()

    def standardize(values: pd.Series) -> pd.Series:
        return center(values) / values.std(ddof=0)

    return {"lag": lag, "diff": diff, "center": center, "standardize": standardize}


@contextmanager
def _evaluating() -> Iterator[None]:
    """Leave log(0) to the check for infinite values, and report failures as ValueError."""
    try:
        with np.errstate(all="ignore"):
            yield
    except patsy.PatsyError as error:
        raise ValueError(
            f"The formula cannot be evaluated: {error.message}. Check that the outcome and "
            "every column inside a function are numeric, and that new data has no new category."
        ) from error
