"""Several fits in one table."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..results.tables import Printable, Summary, Table, for_latex, number, row_format
from .columns import (
    PRECISIONS,
    STATISTICS,
    Column,
    Layout,
    canonical,
    cluster_counts,
    column_of,
    entity_count,
    outcome_mean,
)

_PYTHON = re.compile(
    r"\b(results|twf|report|pd|data)\.\w|\w\(\)|\w=|\.\w+\(|[a-z]_[a-z]+ (for|does|in)"
)


class Comparison(Printable):
    """Fits side by side; print it, or read it as frames. Built by `compare`.

    Attributes
    ----------
    results : dict
        The fits, by name.
    notes : list of str
        What stands under the table.

    Examples
    --------
    >>> from statsmodels_twoway import compare_estimators
    >>> from statsmodels_twoway.simulation import simulate
    >>> table = compare_estimators("y ~ x", simulate("factor", 60, 40).data)
    >>> list(table.results)
    ['TWFE', 'IFE', 'CCE', 'Nonparametric']
    >>> latex = table.as_latex(caption="Four estimators")
    """

    def __init__(
        self,
        results: dict[str, Any],
        columns: dict[str, Column],
        layout: Layout,
        failures: Sequence[str] = (),
    ) -> None:
        columns = _on_shared_rows(columns)
        self.results = results
        self._columns = columns
        self._layout = layout
        self._terms = {
            name: column.terms.get(name, name)
            for column in columns.values()
            for name in column.params.index
        }
        self._shown = layout.select(self._terms)
        for title, row in layout.extra_rows.items():
            if np.shape(row) != (len(columns),):
                raise ValueError(
                    f"The extra row {title!r} needs a list with one entry for each of the "
                    f"{len(columns)} columns."
                )
        if layout.notes is True:
            notes = [*failures, *_sample_notes(columns), *_fit_notes(columns)]
            self.notes = [_for_readers(note, layout.labels) for note in notes]
        else:
            self.notes = (
                [layout.notes] if isinstance(layout.notes, str) else list(layout.notes or ())
            )

    def _frame(self, field: str) -> pd.DataFrame:
        series = {name: getattr(column, field) for name, column in self._columns.items()}
        return pd.concat(series, axis=1, sort=False).loc[self._shown]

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
        return Summary([self._table("Model Comparison")], self._foot)

    def as_text(self) -> str:
        """Return the table as text."""
        return self.summary.as_text()

    def as_html(self) -> str:
        """Return the table as HTML."""
        return self.summary.as_html()

    def as_csv(self) -> str:
        """Return the table as comma-separated values."""
        return self.summary.as_csv()

    def as_latex(self, caption: str | None = None, label: str | None = None) -> str:
        """Return the table as LaTeX, which needs the package booktabs.

        With a `caption` or a `label` it is a floating ``table``. The caption is text, not LaTeX.
        """
        if label is not None and not re.fullmatch(r"[A-Za-z0-9:._+/-]+", label):
            raise ValueError(f"The label {label!r} may hold only letters, digits and : . _ + / -")
        floats = caption is not None or label is not None
        lines = [r"\begin{table}[htbp]", r"\centering"] if floats else [r"\begin{center}"]
        if floats:
            lines.append(rf"\caption{{{for_latex(caption or '')}}}")
        if label is not None:
            lines.append(rf"\label{{{label}}}")
        lines.append(self._table("").as_latex_tabular(center=False))
        notes = "\\par\n".join(map(for_latex, self._foot))
        lines += [r"\par\smallskip", rf"\parbox{{0.9\linewidth}}{{\footnotesize {notes}}}"]
        return "\n".join([*lines, r"\end{table}" if floats else r"\end{center}"])

    @property
    def _foot(self) -> list[str]:
        legend = f"{PRECISIONS[self._layout.precision]} in parentheses."
        stars = ", ".join(f"{'*' * n} p<{p:g}" for n, p in enumerate(self._layout.levels, 1))
        return [f"{legend} {stars}." if stars else legend, *self.notes]

    def _table(self, title: str) -> Table:
        blocks = [[["", *self._columns]], *self._blocks()]
        rules = np.cumsum([len(block) for block in blocks])[:-1].tolist()
        return Table(
            [row for block in blocks for row in block], "l" + "r" * len(self._columns), title, rules
        )

    def _blocks(self) -> list[list[list[str]]]:
        layout = self._layout
        columns = self._columns.values()
        params, errors, pvalues, below = _by_label(
            [self.params, self.std_errors, self.pvalues, getattr(self, layout.precision)], layout
        )
        write = partial(number, digits=layout.digits)

        decimals = 4 if layout.digits is None else layout.digits
        body = []
        for name in params.index:
            in_row = write if layout.digits is not None else row_format(errors.loc[name])
            write_below = (
                in_row if layout.precision == "std_errors" else partial(number, digits=decimals)
            )
            stars = ["*" * sum(p < level for level in layout.levels) for p in pvalues.loc[name]]
            body.append(
                [layout.label(name), *map(str.__add__, map(in_row, params.loc[name]), stars)]
            )
            body.append(
                ["", *("" if np.isnan(x) else f"({write_below(x)})" for x in below.loc[name])]
            )

        head = self._text_rows(
            [c.head | {"R-squared": number(c.rsquared, decimals)} for c in columns]
        )
        foot = self._text_rows([column.foot for column in columns])
        texts = {
            "mean": lambda fit: write(outcome_mean(fit)),
            "entities": entity_count,
            "clusters": cluster_counts,
        }
        foot += [
            [STATISTICS[name], *map(texts[name], self.results.values())]
            for name in layout.statistics
        ]
        foot += [[str(title), *map(str, row)] for title, row in layout.extra_rows.items()]
        return [block for block in (head, body, foot) if block]

    def _text_rows(self, entries: list[dict[str, str]]) -> list[list[str]]:
        def relabelled(text: str) -> str:
            parts = [text] if self._layout.label(text) != text else text.split(", ")
            return ", ".join(map(self._layout.label, parts))

        titles = dict.fromkeys(title for entry in entries for title in entry)
        rows = [
            [title, *(relabelled(entry.get(title, "")) for entry in entries)] for title in titles
        ]
        return [row for row in rows if any(row[1:])]


def compare(
    results: Mapping[str, Any] | Sequence[Any],
    *,
    precision: str = "std_errors",
    stars: bool | Sequence[float] = False,
    keep: str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    notes: bool | str | Sequence[str] = True,
    extra_rows: Mapping[str, Sequence[Any]] | None = None,
    statistics: Sequence[str] = (),
) -> Comparison:
    """Set fits side by side, in the style of linearmodels' ``compare``.

    Parameters
    ----------
    results : dict or list
        Any mix of results from this library, linearmodels, statsmodels and pyfixest.
    precision : {"std_errors", "tstats", "pvalues"}
        What stands in parentheses.
    stars : bool or list of float, default False
        Mark significance at 10%, 5% and 1%, or at these levels.
    keep, drop : str or list of str, optional
        The coefficients to show, in this order, or to leave out. Each entry is a name; failing
        that a term such as ``"C(g)"``, a part of a name, or a regular expression.
    labels : dict, optional
        The text to show for a coefficient, an outcome or an effect.
    digits : int, optional
        The number of decimals.
    notes : bool, str or list of str, default True
        Print the fits' warnings under the table, or nothing, or these notes in their place.
    extra_rows : dict, optional
        For each further row's title, an entry for each column.
    statistics : list of {"mean", "entities", "clusters"}, optional
        Add the outcome's mean, or those counts, for the fits that hold their data.

    Examples
    --------
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway import compare
    >>> from statsmodels_twoway.simulation import simulate
    >>> data = simulate("main", 60, 40).data
    >>> fits = {"Default": twf.twoway("y ~ x", data).fit(), "CCE": twf.cce("y ~ x", data).fit()}
    >>> compare(fits).params.round(2)
       Default   CCE
    x     2.03  2.69
    """
    if isinstance(results, list | tuple):
        results = {f"Model {at}": fit for at, fit in enumerate(results)}
    if not isinstance(results, Mapping) or not results:
        raise ValueError("compare needs a dict or a list with at least one result.")
    fits = {str(name): fit for name, fit in results.items()}
    columns = {name: column_of(name, fit) for name, fit in fits.items()}
    layout = Layout(
        precision=precision,
        stars=stars,
        keep=keep,
        drop=drop,
        labels=labels or {},
        digits=digits,
        notes=notes,
        extra_rows=extra_rows or {},
        statistics=statistics,
    )
    return Comparison(fits, columns, layout)


def _on_shared_rows(columns: dict[str, Column]) -> dict[str, Column]:
    """Give coefficients that differ only in spelling, such as x:z and z:x, the first one's name."""
    first: dict[str, str] = {}
    shared = {}
    for title, column in columns.items():
        names = {name: first.setdefault(canonical(name), name) for name in column.params.index}
        if len(set(names.values())) < len(names):  # one fit tells them apart
            names = {}
        shared[title] = replace(
            column,
            params=column.params.rename(names),
            std_errors=column.std_errors.rename(names),
            pvalues=column.pvalues.rename(names),
            terms={names.get(name, name): term for name, term in column.terms.items()},
        )
    return shared


def _by_label(frames: list[pd.DataFrame], layout: Layout) -> list[pd.DataFrame]:
    """Merge the rows that have one label, unless some fit has more than one of them."""
    labels = frames[0].index.map(layout.label)
    clashes = frames[0].notna().groupby(labels).transform("sum").max(axis=1) > 1
    first = frames[0].index.to_series().groupby(labels).transform("first")
    rows = first.where(~clashes, first.index).to_numpy()
    return [frame.groupby(rows, sort=False).first() for frame in frames]


def _sample_notes(columns: dict[str, Column]) -> list[str]:
    columns = {name: column for name, column in columns.items() if column.nobs}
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
            without_estimator = re.sub(r"^(\S+ ){0,2}\S+: ", "", note)  # the column names it
            owners.setdefault(without_estimator, []).append(name)
    return [f"Note ({', '.join(names)}): {note}" for note, names in owners.items()]


def _for_readers(note: str, labels: Mapping[str, str]) -> str:
    """Give a note the table's labels, and drop its advice, which is Python for the author."""
    first, *others = re.split(r"(?<=[.])\s+(?=[A-Z])", note)
    note = " ".join([first, *(each for each in others if not _PYTHON.search(each))])
    names = "|".join(re.escape(str(name)) for name in sorted(labels, key=lambda k: -len(str(k))))
    pattern = rf"(?<![\w(])({names})(\[T\.True\])?(?![\w)])"
    return re.sub(pattern, lambda found: str(labels[found[1]]), note) if labels else note
