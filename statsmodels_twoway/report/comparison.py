"""Several fits in one table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._messages import check_choice
from ..results.tables import Printable, Summary, Table, number
from .columns import Column, column_of

_PRECISIONS = {"std_errors": "Standard errors", "tstats": "T-stats", "pvalues": "P-values"}
_STARS = (0.1, 0.05, 0.01)


class Comparison(Printable):
    """Fits side by side; print it, or read it as frames. Built by `compare`.

    Attributes
    ----------
    results : dict
        The fits, by name.
    notes : list of str
        What stands under the table.
    """

    def __init__(
        self, results: dict[str, Any], columns: dict[str, Column], precision: str, stars: bool
    ) -> None:
        precision = precision.lower().replace("-", "_")
        check_choice("precision", precision, _PRECISIONS)
        self.results = results
        self._columns, self._precision, self._stars = columns, precision, stars
        self.notes = _sample_notes(columns) + _fit_notes(columns)

    def _frame(self, field: str) -> pd.DataFrame:
        series = {name: getattr(column, field) for name, column in self._columns.items()}
        return pd.concat(series, axis=1, sort=False)

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, a column per fit."""
        return self._frame("params")

    @property
    def std_errors(self) -> pd.DataFrame:
        """The standard errors."""
        return self._frame("std_errors")

    @property
    def tstats(self) -> pd.DataFrame:
        """The t statistics."""
        return self.params / self.std_errors

    @property
    def pvalues(self) -> pd.DataFrame:
        """The p-values."""
        return self._frame("pvalues")

    @property
    def nobs(self) -> pd.Series:
        """The rows that each fit used."""
        return pd.Series({name: column.nobs for name, column in self._columns.items()}, name="nobs")

    def to_frame(self) -> pd.DataFrame:
        """Return the printed table as a frame of text."""
        rows = [row for block in self._blocks() for row in block]
        return pd.DataFrame(
            [row[1:] for row in rows], [row[0] for row in rows], list(self._columns)
        )

    @property
    def summary(self) -> Summary:
        """The table with its notes; ``summary()`` works too."""
        blocks = [[["", *self._columns]], *self._blocks()]
        rules = np.cumsum([len(block) for block in blocks])[:-1].tolist()
        rows = [row for block in blocks for row in block]
        legend = f"{_PRECISIONS[self._precision]} in parentheses."
        legend += " * p<0.1, ** p<0.05, *** p<0.01." * self._stars
        table = Table(rows, "l" + "r" * len(self._columns), "Model Comparison", rules)
        return Summary([table], [legend, *self.notes])

    def as_text(self) -> str:
        """Return the table as text."""
        return self.summary.as_text()

    def as_html(self) -> str:
        """Return the table as HTML."""
        return self.summary.as_html()

    def as_latex(self) -> str:
        """Return the table as LaTeX, which needs no package."""
        return self.summary.as_latex()

    def _blocks(self) -> list[list[list[str]]]:
        params, pvalues, below = self.params, self.pvalues, getattr(self, self._precision)
        write = "{:.4f}".format if self._precision == "pvalues" else number
        body = []
        for name in params.index:
            stars = [
                "*" * sum(p < level for level in _STARS) * self._stars for p in pvalues.loc[name]
            ]
            body.append([name, *map(str.__add__, map(number, params.loc[name]), stars)])
            body.append(["", *("" if np.isnan(x) else f"({write(x)})" for x in below.loc[name])])
        head, foot = (self._text_rows(part) for part in ("head", "foot"))
        return [block for block in (head, body, foot) if block]

    def _text_rows(self, part: str) -> list[list[str]]:
        entries = [getattr(column, part) for column in self._columns.values()]
        rows = [[label, *(entry[label] for entry in entries)] for label in entries[0]]
        return [row for row in rows if any(row[1:])]


def compare(
    results: Mapping[str, Any] | Sequence[Any],
    *,
    precision: str = "std_errors",
    stars: bool = False,
) -> Comparison:
    """Set fits side by side, in the style of linearmodels' ``compare``.

    Parameters
    ----------
    results : dict or list
        Any mix of results from this library, linearmodels and statsmodels.
    precision : {"std_errors", "tstats", "pvalues"}
        What stands in parentheses.
    stars : bool, default False
        Mark significance at 10%, 5% and 1%.
    """
    if isinstance(results, list | tuple):
        results = {f"Model {at}": fit for at, fit in enumerate(results)}
    if not isinstance(results, Mapping) or not results:
        raise ValueError("compare needs a dict or a list with at least one result.")
    fits = {str(name): fit for name, fit in results.items()}
    columns = {name: column_of(name, fit) for name, fit in fits.items()}
    return Comparison(fits, columns, precision, stars)


def _sample_notes(columns: dict[str, Column]) -> list[str]:
    if len({column.nobs for column in columns.values()}) > 1:
        counts = ", ".join(f"{name} {column.nobs}" for name, column in columns.items())
        return [f"Note: The samples differ in their numbers of observations: {counts}."]
    samples = [column.rows for column in columns.values() if column.rows is not None]
    for rows in samples[1:]:
        first = next(other for other in samples if other.nlevels == rows.nlevels)
        # No label in common means other labels, such as dates for text, not other rows.
        if not rows.equals(first) and 0 < rows.isin(first).mean() < 1:
            return ["Note: The samples differ: they are of one size, but not the same rows."]
    return []


def _fit_notes(columns: dict[str, Column]) -> list[str]:
    owners: dict[str, list[str]] = {}
    for name, column in columns.items():
        for note in column.notes:
            owners.setdefault(note, []).append(name)
    return [f"Note ({', '.join(names)}): {note}" for note, names in owners.items()]
